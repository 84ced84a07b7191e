//! A deterministic simulation: the real filesystem, store and healer, on drives and a network
//! that fail.
//!
//! Everything follows from a seed. `scripts/simulate.sh` runs many, or replays one.

mod bad_sectors;

mod disk;
mod fallbacks;
mod faults;
mod forgery;
mod medium;
mod model;
mod moves;
mod network;
mod rig;
mod run;
mod scenes;
mod two_faults;
mod two_hosts;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use run::{Run, Verdict};
use world::Sabotage;

const QUICK_SEEDS: Range<u64> = 0..400;

/// Returns how it went, what happened, and a digest of what was left on the drives.
fn play(seed: u64, sabotage: Option<Sabotage>) -> (Verdict, Vec<String>, u64) {
    let mut run = Run::new(seed, sabotage);
    let verdict =
        catch_unwind(AssertUnwindSafe(|| run.play())).unwrap_or(Err("it panicked".into()));
    if verdict.is_err() {
        run.log_state();
    }
    let world = run.world.lock();
    let files = world.dirs.iter().flat_map(|dir| &dir.files);
    let digest = files.fold(0, |digest, file| {
        twox_hash::XxHash3_64::oneshot_with_seed(digest, &file.cached)
    });
    drop(world);
    (verdict, std::mem::take(&mut run.trace), digest)
}

/// `MENDFS_SEEDS` is one seed, or a range such as `0..1000`.
fn chosen_seeds() -> Range<u64> {
    let Ok(text) = std::env::var("MENDFS_SEEDS") else {
        return QUICK_SEEDS;
    };
    let number = |text: &str| {
        text.parse::<u64>()
            .expect("MENDFS_SEEDS is a seed or a range")
    };
    text.split_once("..").map_or_else(
        || number(&text)..number(&text) + 1,
        |(first, end)| number(first)..number(end),
    )
}

#[test]
fn the_promises_hold_whatever_happens() {
    if std::env::var_os("RUST_LOG").is_some() {
        env_logger::init();
    }
    let seeds = chosen_seeds();
    let failures = seeds.clone().filter_map(|seed| {
        let (verdict, trace, digest) = play(seed, None);
        if std::env::var_os("MENDFS_DIGESTS").is_some() {
            println!("seed {seed} left {digest:016x}");
        }
        let why = verdict.err()?;
        if seeds.end - seeds.start == 1 {
            println!("{}", trace.join("\n"));
        }
        Some(format!(
            "seed {seed}: {why}\n  replay it with: scripts/simulate.sh {seed}"
        ))
    });
    let failures = failures.inspect(|failure| println!("{failure}"));
    let failures: Vec<_> = failures.take(10).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn a_seed_replays_to_the_last_byte() {
    for seed in 0..20 {
        assert!(play(seed, None) == play(seed, None), "seed {seed}");
    }
}

#[test]
fn a_missing_sync_or_checksum_is_caught() {
    for sabotage in [
        Sabotage::SkipShardSync,
        Sabotage::SkipDirectorySync,
        Sabotage::EvadeChecksum,
    ] {
        assert!(
            QUICK_SEEDS
                .into_iter()
                .any(|seed| play(seed, Some(sabotage)).0.is_err()),
            "{sabotage:?}"
        );
    }
}
