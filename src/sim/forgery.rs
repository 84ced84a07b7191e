//! Damage that comes with a valid checksum, as a bug or bad memory would write it. The pool may
//! refuse it or make nonsense of it, but must not panic, hang or allocate without bound.

use std::collections::BTreeSet;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::model::{Observed, Operation, Tree};
use super::run::Run;
use crate::code::Strategy;
use crate::codec;
use crate::fs::{Fs, FsOptions};
use crate::heal::{Healer, Step};
use crate::meta::Meta;
use crate::node::{Access, Record, RecordKind};
use crate::store::Store;

const WRAPPING: (usize, usize) = (14, 8);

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
    bytes.truncate(bytes.len() - WRAPPING.1);
    let mut body = bytes.split_off(WRAPPING.0);
    mutate(&mut body, rng);
    bytes.append(&mut body);
    codec::append_checksum(bytes);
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
                *bytes = codec::wrap(&record);
            }
        });
    }
}

/// Opens the pool and works it. `None` if it is refused.
fn exercise(run: &Run, forge_journal: bool, rng: &mut SmallRng) -> Option<()> {
    let found = Store::find(&run.environment(), Access::Own).ok()?;
    let mut replay = found.recover(rng.random()).ok()?;
    let mut wrapped: Vec<_> = replay
        .journal
        .iter_mut()
        .chain(&mut replay.metadata)
        .collect();
    if forge_journal {
        let chosen = rng.random_range(0..wrapped.len());
        mutate_wrapped(wrapped[chosen], rng);
    }
    let store = found.store().clone();
    let fs = Fs::new(
        Meta::open(store.clone(), replay).ok()?,
        FsOptions::default(),
    );
    let healer = Healer::new(store.clone());
    found.start();

    Observed::of(&fs);
    fs.meta.check();
    let mut tree = Tree::new();
    for _ in 0..20 {
        let operation = Operation::choose(&tree, 20_000, rng);
        operation.apply_to_model(&mut tree);
        drop(operation.apply_to(&fs));
    }
    (0..20).find(|_| healer.step(Strategy::Trace) == Step::Idle);
    healer.health(None);
    healer
        .ledger
        .repairs()
        .iter()
        .for_each(|repair| drop(repair.to_string()));
    drop(
        fs.tidy(
            &store
                .segments()
                .iter()
                .map(|(id, _)| *id)
                .collect::<BTreeSet<_>>(),
        ),
    );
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
        let (mut run, mut rng) = (Run::new(seed, None), SmallRng::seed_from_u64(seed));
        run.fill_and_kill();
        let kind = kinds.get(seed as usize % 12);
        kind.inspect(|kind| forge_records(&run, **kind, seed));
        exercise(&run, kind.is_none(), &mut rng).is_some()
    });
    // Were all refused at the door, this would test very little.
    assert!(opened.count() as u64 >= (seeds.end - seeds.start) / 4);
}
