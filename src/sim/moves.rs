//! Moving a node while things go wrong.

use super::disk::SimDisk;
use super::rig::Rig;
use super::run::Run;
use super::world::{Drive, Shared, World};
use crate::heal::Relocation;
use crate::layout::NodeIndex;
use crate::membership::{Depth, Destination, IfMissing, RelocateError};
use crate::task::{Ending, Task};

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

fn destination(world: &Shared, drive: usize) -> Destination {
    let disk = SimDisk {
        world: world.clone(),
        process: world.lock().process,
        drive,
    };
    let location = disk.into_location("spare".into());
    Destination {
        location,
        scheduling: World::scheduling(world),
        if_missing: IfMissing::Create,
    }
}

#[test]
fn a_node_that_stops_answering_is_not_given_up_and_the_spare_can_still_serve_another() {
    let (run, spare) = pool_and_spare();
    let pool = run.pool();
    let begin = |node| {
        Relocation::begin(
            &pool.healer,
            NodeIndex::new(node),
            destination(&run.world, spare),
        )
    };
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

#[test]
fn rot_in_what_has_been_copied_to_a_new_location_is_mended_if_a_scrub_passes_meanwhile() {
    const SPARE: usize = 3;
    let (mut rig, pool) = Rig::new(2, 1, SPARE);
    let id = rig.write_segment(&pool, "big", 6 << 20);
    rig.world.lock().drives.push(Drive::default());
    let to = destination(&rig.world, SPARE);
    let mut moving = Relocation::begin(&pool.healer, NodeIndex::new(0), to).unwrap();
    while rig.shard_len(SPARE, id) == 0 {
        moving.step().unwrap();
    }
    rig.with_shard(SPARE, id, |file| file.damage(|bytes| bytes[100_000] ^= 1));
    rig.scrub(&pool);
    moving.finish(|| Ok::<_, RelocateError>(())).unwrap();
    assert_eq!(pool.health().can_lose, 0);
    rig.heal(&pool);
    assert_eq!(pool.health().can_lose, 1);
    assert!(rig.scrub(&pool).bad_chunks.is_empty());
}
