//! Reading without some nodes, and healing them.

use std::fs;
use std::path::Path;

use crate::drive::{self, Drive, Kind, chill, disk_bytes, mendfs};
use crate::report::Samples;
use crate::report::Target::{AtLeast, AtMost};
use crate::work::{self, seconds};

const DEGRADED: &str = "cold read, three nodes gone (MiB/s)";
const WHILE_HEALING: &str = "cold read while a node heals (MiB/s)";
const HEAL: &str = "heal one node (s)";

pub fn run(scratch: &Path, rounds: u64, bytes: u64) {
    let mut samples = Samples::default();
    let mut drive = Drive::new(Kind::Mendfs, scratch);
    let path = drive.mount.join("big");
    work::write_file(&path, bytes);
    // More to heal than to read, so that the healer is at work throughout a read.
    work::write_file(&drive.mount.join("ballast"), 2 * bytes);

    for _ in 0..rounds {
        drive.chill();
        let healthy = work::read_file(&path);
        samples.add(DEGRADED, "healthy", healthy);
        samples.add(WHILE_HEALING, "healthy", healthy);
        drive.unmount();

        let node_bytes = disk_bytes(&drive.node(0)) as u64;
        drive.delete_nodes(&[0]);
        chill();
        let bare = seconds(|| read_survivors(&drive))
            + seconds(|| assert!(work::write_file(&scratch.join("node"), node_bytes) > 0.0));
        samples.add(HEAL, "read + write", bare);
        fs::remove_file(scratch.join("node")).unwrap();
        chill();
        samples.add(HEAL, "mendfs", seconds(|| heal(&drive)));

        drive.delete_nodes(&[3, 7, 12]);
        // At this rate the healer stops after its first window.
        drive.mount("heal_rate=1kB");
        chill();
        samples.add(DEGRADED, "mendfs", work::read_file(&path));
        drive.unmount();
        heal(&drive);

        drive.delete_nodes(&[5]);
        chill();
        drive.mount("defaults");
        samples.add(WHILE_HEALING, "mendfs", work::read_file(&path));
        heal(&drive);
    }
    samples.print(DEGRADED, Some("healthy"), AtLeast(0.7));
    samples.print(WHILE_HEALING, Some("healthy"), AtLeast(0.5));
    samples.print(HEAL, Some("read + write"), AtMost(1.2));
}

/// The speed of healing one node of `node_bytes` with each searched scheme, from cold.
pub fn small_pools(scratch: &Path, rounds: u64, node_bytes: u64) {
    const POOLS: [(&str, u64, u64); 6] = [
        ("10+4", 10, 4),
        ("4+2", 4, 2),
        ("6+2", 6, 2),
        ("6+3", 6, 3),
        ("8+3", 8, 3),
        ("14+2", 14, 2),
    ];
    let fill = |&(name, data, parity): &(&str, u64, u64)| {
        let scratch = scratch.join(name);
        let shape = [format!("--data={data}"), format!("--parity={parity}")];
        drive::run(mendfs().arg("init").arg(scratch.join("pool")).args(shape));
        let mut drive = Drive::new(Kind::Mendfs, &scratch);
        work::write_file(&drive.mount.join("big"), data * node_bytes);
        drive.unmount();
        drive
    };
    let drives = POOLS.each_ref().map(fill);
    let mut samples = Samples::default();
    for round in 0..rounds {
        let speeds = drives.each_ref().map(|drive| {
            drive.delete_nodes(&[round as usize % 6]);
            chill();
            (node_bytes / work::MIB) as f64 / seconds(|| heal(drive))
        });
        for ((name, ..), speed) in POOLS.iter().zip(speeds).skip(1) {
            samples.add(name, "mendfs", speed);
            samples.add(name, "10+4", speeds[0]);
        }
    }
    println!("heal one node (MiB/s rebuilt):");
    POOLS[1..]
        .iter()
        .for_each(|(name, ..)| samples.print(name, Some("10+4"), AtLeast(0.7)));
}

fn heal(drive: &Drive) {
    drive::run(mendfs().arg("heal").arg(&drive.backing));
}

/// All of them at once.
fn read_survivors(drive: &Drive) {
    let read_node = |index| {
        fs::read_dir(drive.node(index))
            .unwrap()
            .map(|file| work::read_file(&file.unwrap().path()))
            .sum::<f64>()
    };
    std::thread::scope(|scope| {
        (1..14).for_each(|index| drop(scope.spawn(move || read_node(index))))
    });
}
