//! Moving a node while things go wrong.

use std::sync::Arc;

use super::disk::SimDisk;
use super::run::Run;
use super::world::Drive;
use crate::node::{LocalLocation, NodeIndex, Scheduling};
use crate::store::{Destination, MoveError};

/// A mounted pool of directories with some files, and the number of an empty drive beside it.
fn pool_and_spare() -> (Run, usize) {
    let is_local = |run: &Run| {
        !run.environment()
            .locations
            .iter()
            .any(|location| location.is_remote())
    };
    let mut run = (0..)
        .map(|seed| Run::new(seed, None))
        .find(is_local)
        .unwrap();
    run.fill_and_kill();
    run.restart(false).unwrap();
    let mut world = run.world.lock();
    let spare = world.drives.len();
    world.drives.push(Drive {
        node: spare,
        ..Drive::default()
    });
    drop(world);
    (run, spare)
}

fn destination(run: &Run, drive: usize) -> Destination {
    let disk = SimDisk {
        world: run.world.clone(),
        process: run.world.lock().process,
        drive,
    };
    let location = Arc::new(LocalLocation::new("spare".into(), Box::new(disk)));
    Destination {
        location,
        scheduling: Scheduling::Inline,
        may_create: true,
    }
}

#[test]
fn a_node_that_stops_answering_is_not_given_up_and_the_spare_can_still_serve_another() {
    let (run, spare) = pool_and_spare();
    let store = &run.pool().store;
    let mut moving = store
        .begin_move(NodeIndex::new(1), destination(&run, spare))
        .unwrap();
    run.world.lock().drives[1].hung = true;
    moving.copy(|_, _| true).unwrap();
    assert!(matches!(
        moving.finish(|| Ok(())),
        Err(MoveError::SourceLost(_))
    ));
    assert_ne!(store.roster.view()[1].location, "spare");

    drop(moving);
    run.world.lock().drives[1].hung = false;
    run.world.lock().now += std::time::Duration::from_secs(10);
    store.look();
    let mut moving = store
        .begin_move(NodeIndex::new(0), destination(&run, spare))
        .unwrap();
    moving.finish(|| Ok::<_, MoveError>(())).unwrap();
    assert_eq!(store.roster.view()[0].location, "spare");
}
