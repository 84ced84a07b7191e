//! Two mounts of the same directories, where no lock keeps them apart.

use std::sync::Arc;

use parking_lot::Mutex;

use super::model::Operation;
use super::rig::{Rig, mount_in};
use super::world::Call;
use crate::error::Error;
use crate::format::{AnchorCopy, Ino, RecordKind};
use crate::heal::Advice;
use crate::log::{IfUnreadable, OpeningLog};
use crate::membership::{OpenError, WriteError};
use crate::node::Access;
use crate::pool::{OpenOptions, Pool};

/// Whether the mount acknowledged a new file.
fn commit(pool: &Pool, name: &str) -> bool {
    let fs = pool.unlocked();
    let created = Operation::Create(name.into()).apply_to(fs);
    created.and_then(|()| fs.sync()).is_ok()
}

fn has(pool: &Pool, name: &str) -> bool {
    let found = pool.unlocked().lookup(Ino::ROOT, name.as_bytes());
    found.unwrap().is_some()
}

#[test]
fn a_mount_that_was_superseded_acknowledges_nothing_and_is_told_to_unmount() {
    for (data, parity, nodes) in [(1, 1, 2), (2, 2, 4), (2, 1, 9)] {
        let (rig, first) = Rig::new(data, parity, nodes);
        assert!(commit(&first, "early"));
        let second = rig.mount();
        assert!(!commit(&first, "late"));
        assert_eq!(first.health().advice, [Advice::Unmount]);
        assert!(commit(&second, "later"));

        drop(first);
        let third = rig.restart(second);
        let found = ["early", "late", "later"].map(|name| has(&third, name));
        assert_eq!(found, [true, false, true]);
    }
}

#[test]
fn a_mount_gives_way_to_one_that_commits_while_it_reads_the_pool() {
    let (rig, first) = Rig::new(2, 2, 4);
    assert!(commit(&first, "early"));
    let opening = OpeningLog::find(&rig.environment(), Access::Own, None).unwrap();
    let replay = opening.recover(IfUnreadable::Fail).unwrap();
    assert!(commit(&first, "late"));

    let second = Pool::assemble(opening, replay, OpenOptions::new(Access::Own));
    assert!(matches!(second, Err(Error::Open(OpenError::Raced))));
    assert!(commit(&first, "later"));
}

#[test]
fn a_commit_just_before_the_promise_is_not_built_over() {
    let (rig, first) = Rig::new(2, 2, 4);
    assert!(commit(&first, "early"));
    let first = Arc::new(first);
    let opening = OpeningLog::find(&rig.environment(), Access::Own, None).unwrap();
    let replay = opening.recover(IfUnreadable::Fail).unwrap();

    // An append changes no name, so nothing but the shards' lengths can show it.
    let rival = first.clone();
    rig.before_next(Call::List, move || assert!(commit(&rival, "late")));
    let second = Pool::assemble(opening, replay, OpenOptions::new(Access::Own));
    assert!(matches!(second, Err(Error::Open(OpenError::Raced))));
    assert!(has(&rig.mount(), "late"));
}

#[test]
fn an_anchor_that_is_held_up_past_a_takeover_does_not_land() {
    let (rig, first) = Rig::new(1, 1, 2);
    assert!(commit(&first, "early"));
    let second = Arc::new(Mutex::new(None));
    let (host, slot) = (rig.environment(), second.clone());
    rig.before_next(Call::Rename, move || {
        let pool = mount_in(&host);
        assert!(commit(&pool, "later"));
        *slot.lock() = Some(pool);
    });
    first.log.membership.anchor.set_due();
    assert!(first.log.flush_if_due().is_err());

    let second: Pool = second.lock().take().unwrap();
    let epoch = second.log.membership.anchor.rank().0;
    for member in second.log.nodes().attached().iter() {
        let read = member.read_in_place(|node| node.read_record(RecordKind::Anchor));
        let copy: AnchorCopy = read.unwrap().unwrap().decode().unwrap();
        assert_eq!(copy.anchor.epoch, epoch);
    }
}

#[test]
fn a_mount_that_has_closed_the_pool_does_not_blame_another() {
    let (_rig, pool) = Rig::new(2, 1, 3);
    pool.close().unwrap();
    pool.log.pause().release_nodes();
    let refusal = pool.log.membership.check_may_write();
    assert!(matches!(refusal, Err(WriteError::Closed)));
    assert_eq!(pool.health().problem, None);
}
