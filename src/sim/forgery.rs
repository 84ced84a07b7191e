//! Damage that comes with a valid checksum, as a bug or bad memory would write it. The pool may
//! refuse it or make nonsense of it, but must not panic, hang or allocate without bound.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::model::{Observed, Operation, Tree};
use super::run::Run;
use crate::code::{Code, Strategy};
use crate::format::{Anchor, AnchorCopy, Record, RecordKind, Shape, encoding};
use crate::fs::Reclaim;
use crate::heal::Speed;
use crate::layout::NodeSet;
use crate::log::{IfUnreadable, LogError, OpeningLog};
use crate::membership::OpenError;
use crate::node::Access;
use crate::pool::{OpenOptions, Pool};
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
    let found = run.find(&run.environment()).ok()?;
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
    let pool = Pool::assemble(found, replay, OpenOptions::new(Access::Own)).ok()?;
    let fs = pool.fs().ok()?;

    Observed::of(fs);
    pool.unlocked().content.check();
    let mut tree = Tree::new();
    for _ in 0..20 {
        let operation = Operation::choose(&tree, 20_000, rng);
        operation.apply_to_model(&mut tree);
        drop(operation.apply_to(fs));
    }
    let mut heal = pool.healer.task(Strategy::Trace, Speed::Paced);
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

/// An encrypted pool whose last commits are in no checkpoint, and whose anchors name the last of them.
/// One of its nodes has made up a newer anchor.
fn with_made_up_anchor(make_up: impl Fn(&mut Anchor)) -> Run {
    let mut runs = (0..).step_by(8).map(|seed| Run::new(seed, None));
    let mut run = runs.find(|run| run.pool().log.is_encrypted()).unwrap();
    run.restart().unwrap();
    for name in ["a", "b", "c"] {
        let fs = run.pool().unlocked();
        Operation::Create(name.into()).apply_to(fs).unwrap();
        fs.sync().unwrap();
    }
    run.pool().log.finish().unwrap();
    run.kill();
    let mut world = run.world.lock();
    let dir = world.drives[0].dir.unwrap();
    let dir = &mut world.dirs[dir];
    dir.files[dir.names[RecordKind::Anchor.file_name()]].damage(|bytes| {
        let mut record = Record::parse(bytes, RecordKind::Anchor).unwrap();
        let mut copy: AnchorCopy = record.decode().unwrap();
        copy.anchor.sequence += 1;
        make_up(&mut copy.anchor);
        record.body = encoding::encode(&copy);
        *bytes = record.to_bytes();
    });
    drop(world);
    run
}

#[test]
fn one_node_cannot_drop_commits_of_an_encrypted_pool() {
    let replay = |make_up: &dyn Fn(&mut Anchor), if_unreadable| {
        let run = with_made_up_anchor(make_up);
        let found = run.find(&run.environment()).unwrap();
        found.recover(if_unreadable).map(|it| it.journal.len())
    };
    assert_eq!(replay(&|_| (), IfUnreadable::Fail).unwrap(), 3);
    let drop_the_first = |anchor: &mut Anchor| anchor.replay_from = anchor.last_commit;
    let drop_the_last = |anchor: &mut Anchor| {
        let last = std::mem::take(&mut anchor.last_commit);
        anchor.abandoned.push(last..anchor.head);
    };
    let drop_all = |anchor: &mut Anchor| {
        anchor.root = None;
        anchor.replay_from = anchor.head;
        anchor.last_commit = Default::default();
    };
    let leave_out_the_others = |anchor: &mut Anchor| {
        drop_all(anchor);
        anchor.shape = Shape {
            keys: anchor.shape.keys.clone(),
            ..Shape::new(Code::new(1, 1).unwrap().spec(), 2)
        };
        anchor.head_nodes.clear();
        anchor.recent.clear();
        anchor.members = NodeSet::EMPTY;
    };
    for make_up in [
        &leave_out_the_others as &dyn Fn(&mut Anchor),
        &drop_the_first,
        &drop_the_last,
        &drop_all,
    ] {
        let refused = replay(make_up, IfUnreadable::Fail);
        assert!(matches!(refused, Err(LogError::BrokenChain)), "{refused:?}");
    }
    assert_eq!(replay(&drop_the_last, IfUnreadable::RollBack).unwrap(), 2);
}

#[test]
fn one_node_cannot_make_an_encrypted_pool_pass_for_a_plain_one() {
    let run = with_made_up_anchor(|anchor| {
        anchor.shape.keys.clear();
        anchor.root = None;
        anchor.replay_from = anchor.head;
    });
    let refused = OpeningLog::find(&run.environment(), Access::Own, None);
    assert!(matches!(refused, Err(OpenError::EncryptionDisputed)));
}
