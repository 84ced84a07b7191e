//! Applies the same random operations to a mount and to a local directory, and compares the two.
//!
//! `MENDFS_MODEL_SEEDS=100..200` tries other seeds than the usual ones.

#[path = "../common/mod.rs"]
mod common;
mod description;
mod operation;
mod snapshots;

use std::fs;
use std::os::unix::fs::MetadataExt;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use common::{Lab, walk};
use description::describe;
use operation::{Operation, Tree};
use snapshots::Snapshots;

const MOUNTS: usize = 4;
const OPERATIONS_PER_MOUNT: usize = 700;
const STEPS_PER_RESTORE: usize = 400;

fn seeds() -> std::ops::Range<u64> {
    let asked = std::env::var("MENDFS_MODEL_SEEDS").unwrap_or("0..3".into());
    let (first, end) = asked
        .split_once("..")
        .expect("MENDFS_MODEL_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

fn compare(lab: &Lab, snapshots: &Snapshots, when: &str) {
    compare_trees(lab, ["mnt/tree", "tree"], when);
    for name in snapshots.names() {
        let roots = [&*format!("mnt/.snapshots/{name}/tree"), name];
        compare_trees(lab, roots, &format!("{when}, in {name}"));
    }
}

fn compare_trees(lab: &Lab, roots: [&str; 2], when: &str) {
    let [found, expected] = roots.map(|root| describe(&lab.path(root)));
    assert_eq!(
        Vec::from_iter(found.keys()),
        Vec::from_iter(expected.keys()),
        "{when}"
    );
    for (path, expected) in &expected {
        assert_eq!(&found[path], expected, "{when}: {}", path.display());
    }
}

/// What a local directory cannot predict, but a remount must not change.
fn numbers_and_times(lab: &Lab) -> Vec<(u64, [i64; 4])> {
    let entries = walk(&lab.path("mnt")).into_iter();
    entries
        .map(|(_, m)| {
            (
                m.ino(),
                [m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec()],
            )
        })
        .collect()
}

fn run(seed: u64) {
    let lab = match seed % 3 {
        0 => Lab::with_pool(10, 4),
        _ => Lab::with_both(),
    };
    lab.mount(&[]);
    let mut rng = SmallRng::seed_from_u64(seed);
    let roots = ["mnt/tree", "tree"].map(|root| lab.path(root));
    roots.iter().for_each(|root| fs::create_dir(root).unwrap());
    let mut successes = 0;
    let mut snapshots = Snapshots::default();
    for mount in 0..MOUNTS {
        let mut trees = roots.clone().map(Tree::new);
        for step in 0..OPERATIONS_PER_MOUNT {
            match rng.random_range(0..STEPS_PER_RESTORE) {
                0 => {
                    // The local tree is replaced by a copy, which its open files could not follow.
                    trees = roots.clone().map(Tree::new);
                    snapshots.restore_any(&lab, &mut rng);
                }
                1 | 2 => snapshots.create(&lab),
                3 | 4 => snapshots.delete_any(&lab, &mut rng),
                _ => {}
            }
            let operation = Operation::random(&mut rng, &roots[1]);
            let [found, expected] = trees
                .each_mut()
                .map(|tree| tree.apply(&operation).map_err(|error| error.raw_os_error()));
            assert_eq!(
                found, expected,
                "seed {seed}, mount {mount}, step {step}: {operation:?}"
            );
            successes += usize::from(expected.is_ok());
        }
        drop(trees);
        compare(
            &lab,
            &snapshots,
            &format!("seed {seed}, end of mount {mount}"),
        );

        let before = numbers_and_times(&lab);
        if rng.random_bool(0.5) {
            lab.unmount();
        } else {
            fs::File::open(lab.path("mnt")).unwrap().sync_all().unwrap();
            lab.stop_with("KILL");
        }
        lab.mount(&[]);
        compare(
            &lab,
            &snapshots,
            &format!("seed {seed}, after mount {mount}"),
        );
        assert_eq!(
            numbers_and_times(&lab),
            before,
            "seed {seed}, after mount {mount}"
        );
    }
    lab.ok(&["check", &lab.pool]);
    assert!(
        successes > MOUNTS * OPERATIONS_PER_MOUNT / 3,
        "only {successes} operations did anything"
    );
}

#[test]
fn random_operations_and_remounts_match_a_local_directory() {
    seeds().for_each(run);
}
