//! Moving a node while things go wrong.

use super::disk::SimDisk;
use super::run::Run;
use super::world::{Drive, World};
use crate::heal::Relocation;
use crate::layout::NodeIndex;
use crate::membership::{Depth, Destination, IfMissing, RelocateError};
use crate::task::Ending;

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
    run.restart().unwrap();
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
    let location = disk.into_location("spare".into());
    Destination {
        location,
        scheduling: World::scheduling(&run.world),
        if_missing: IfMissing::Create,
    }
}

#[test]
fn a_node_that_stops_answering_is_not_given_up_and_the_spare_can_still_serve_another() {
    let (run, spare) = pool_and_spare();
    let pool = run.pool();
    let begin =
        |node| Relocation::begin(&pool.healer, NodeIndex::new(node), destination(&run, spare));
    let mut moving = begin(1).unwrap();
    run.world.lock().drives[1].hung = true;
    assert_eq!(pool.run(&mut moving, || true).unwrap(), Ending::Finished);
    assert!(matches!(
        moving.finish(|| Ok(())),
        Err(RelocateError::SourceLost(_))
    ));
    assert_ne!(pool.log.nodes().view()[1].location, "spare");

    drop(moving);
    run.world.lock().drives[1].hung = false;
    run.world.lock().now += std::time::Duration::from_secs(10);
    pool.log.poll_nodes(Depth::Quick);
    let mut moving = begin(0).unwrap();
    moving.finish(|| Ok::<_, RelocateError>(())).unwrap();
    assert_eq!(pool.log.nodes().view()[0].location, "spare");
}
