//! How much of a hard drive's time goes to seeking and flushing, counted from mock drives' logs.

use std::fs;
use std::path::Path;

use crate::drive::{self, Drive, Kind, mendfs};
use crate::mock_drive::{MockDrive, Operation, Request};
use crate::work::{self, MIB};

const NODES: usize = 14;
/// The images are sparse. On smaller drives, mendfs would make smaller shards than it usually does.
const MIN_DRIVE_BYTES: u64 = 20 << 30;
/// The time of a seek, and of a flush too. It is counted, and not waited for.
const SEEK_SECONDS: f64 = 0.008;
const BYTES_PER_SECOND: f64 = 200e6;
const TARGET_SHARE: f64 = 0.2;

/// What one drive did.
struct Load {
    seeks: usize,
    flushes: usize,
    bytes: u64,
}

impl Load {
    fn of(log: &[Request]) -> Self {
        let is_flush = |request: &&Request| request.operation == Operation::Flush;
        Self {
            seeks: log.iter().filter(|request| request.seeks).count(),
            flushes: log.iter().filter(is_flush).count(),
            bytes: log.iter().map(|request| request.len).sum(),
        }
    }

    fn overhead_seconds(&self) -> f64 {
        (self.seeks + self.flushes) as f64 * SEEK_SECONDS
    }

    fn seconds(&self) -> f64 {
        self.overhead_seconds() + self.bytes as f64 / BYTES_PER_SECOND
    }
}

pub fn run(scratch: &Path, bytes: u64) {
    let scratch = scratch.join("drives");
    let attach = |node| {
        let mount_point = scratch.join(format!("pool/node-{node:02}"));
        MockDrive::new(&mount_point, MIN_DRIVE_BYTES.max(bytes))
    };
    let mut drives: Vec<_> = (0..NODES).map(attach).collect();
    let mut pool = Drive::new(Kind::Mendfs, &scratch);
    let file = pool.mount.join("big");
    let command = |name| drop(drive::run(mendfs().arg(name).arg(scratch.join("pool"))));

    println!("seeking and flushing, as a share of the busiest drive's time:");
    measure("big write", &drives, || {
        work::write_file(&file, bytes);
    });
    pool.unmount();
    pool.mount("defaults");
    measure("cold read", &drives, || {
        work::read_file(&file);
    });
    pool.unmount();

    // A new drive takes the place of the first.
    drives.remove(0);
    drives.insert(0, attach(0));
    measure("heal one node", &drives, || command("heal"));
    measure("scrub", &drives, || command("scrub"));

    drop(drives);
    fs::remove_dir_all(&scratch).unwrap();
}

fn measure(name: &str, drives: &[MockDrive], action: impl FnOnce()) {
    drives.iter().for_each(MockDrive::drop_caches);
    action();
    let loads = drives.iter().map(|drive| Load::of(&drive.take_log()));
    let busiest = loads.max_by(|one, other| one.seconds().total_cmp(&other.seconds()));
    let load = busiest.unwrap();
    let share = load.overhead_seconds() / load.seconds();
    let verdict = if share < TARGET_SHARE {
        "met"
    } else {
        "MISSED"
    };
    println!(
        "{name:<42} {share:>5.3} (under {TARGET_SHARE}: {verdict})  [{} seeks, {} flushes, {:.1} MiB]",
        load.seeks,
        load.flushes,
        load.bytes as f64 / MIB as f64
    );
}
