//! Damage that comes with a valid checksum, as a bug or bad memory would write it. The pool may
//! refuse it or make nonsense of it, but must not panic, hang or allocate without bound.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::model::{Observed, Operation, Tree};
use super::run::Run;
use crate::code::Strategy;
use crate::format::{Record, RecordKind, encoding};
use crate::fs::{FsOptions, Reclaim};
use crate::log::{IfUnreadable, OpeningLog};
use crate::node::Access;
use crate::pool::Pool;
use crate::task::{Step, Task};

fn mutate(body: &mut Vec<u8>, rng: &mut SmallRng) {
    let at = rng.random_range(0..body.len());
    match rng.random_range(0..4) {
        0 => body[at] = rng.random(),
        1 => body[at] ^= 1 << rng.random_range(0..4),
        2 => drop(body.splice(at..=at, [252, 255, 255, 255, 255])),
        _ => drop(body.splice(at..=at, [253, 255, 255, 255, 255, 255, 255, 255, 255])),
    }
}

fn mutate_wrapped(bytes: &mut Vec<u8>, rng: &mut SmallRng) {
    bytes.truncate(bytes.len() - encoding::CHECKSUM_LEN);
    let mut body = bytes.split_off(encoding::HEADER_LEN);
    mutate(&mut body, rng);
    bytes.append(&mut body);
    encoding::append_checksum(bytes);
}

/// Changes one kind of record in the same way on every node.
fn forge_records(run: &Run, kind: RecordKind, seed: u64) {
    for dir in &mut run.world.lock().dirs {
        let Some(&file) = dir.names.get(kind.file_name()) else {
            continue;
        };
        dir.files[file].damage(|bytes| {
            if let Ok(mut record) = Record::parse(bytes, kind) {
                mutate(&mut record.body, &mut SmallRng::seed_from_u64(seed));
                *bytes = record.to_bytes();
            }
        });
    }
}

/// Opens the pool and works it, with forged metadata unless a record has been `forged`.
/// `None` if it is refused.
fn exercise(run: &Run, forged: Option<&RecordKind>, rng: &mut SmallRng) -> Option<()> {
    let found = OpeningLog::find(&run.environment(), Access::Own).ok()?;
    let if_unreadable = if rng.random() {
        IfUnreadable::RollBack
    } else {
        IfUnreadable::Fail
    };
    let mut replay = found.recover(if_unreadable).ok()?;
    let mut wrapped: Vec<_> = replay
        .journal
        .iter_mut()
        .chain(&mut replay.metadata)
        .collect();
    if forged.is_none() {
        let chosen = rng.random_range(0..wrapped.len());
        mutate_wrapped(wrapped[chosen], rng);
    }
    let pool = Pool::assemble(found, replay, FsOptions::default()).ok()?;
    let fs = &pool.fs;

    Observed::of(fs);
    pool.content.check();
    let mut tree = Tree::new();
    for _ in 0..20 {
        let operation = Operation::choose(&tree, 20_000, rng);
        operation.apply_to_model(&mut tree);
        drop(operation.apply_to(fs));
    }
    let mut heal = pool.healer.task(Strategy::Trace);
    (0..20).find(|_| heal.step() == Ok(Step::Idle));
    pool.health();
    for repair in pool.healer.ledger.repairs_from(0) {
        drop(repair.to_string());
    }
    let all = || {
        pool.log
            .catalog
            .list_after(None, usize::MAX)
            .iter()
            .map(|(id, _)| *id)
            .collect()
    };
    drop(Reclaim::new(fs, all).step());
    fs.close().ok()
}

#[test]
fn forged_records_and_metadata_never_cause_a_panic() {
    let kinds = [
        RecordKind::Identity,
        RecordKind::Epoch,
        RecordKind::Anchor,
        RecordKind::Anchor,
        RecordKind::Ledger,
    ];
    let seeds = super::chosen_seeds();
    let opened = seeds.clone().filter(|&seed| {
        println!("seed {seed}");
        let mut run = Run::new(seed, None);
        let mut rng = SmallRng::seed_from_u64(seed);
        run.fill_and_kill();
        let kind = kinds.get(seed as usize % 12);
        kind.inspect(|kind| forge_records(&run, **kind, seed));
        exercise(&run, kind, &mut rng).is_some()
    });
    // Were all refused at the door, this would test very little.
    assert!(opened.count() as u64 >= (seeds.end - seeds.start) / 4);
}
