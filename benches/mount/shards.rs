//! Whether opening a pool takes longer as its real files grow tenfold, on drives with 8 ms seeks.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::drive::{Drive, Kind, mendfs, run as run_command};
use crate::mock_drive::MockDrive;
use crate::work::{self, seconds};

const NODES: usize = 3;
/// Small, so that few bytes make many files.
const SEGMENT_BYTES: u64 = 128 << 10;
const SEEK: Duration = Duration::from_millis(8);

pub fn run(scratch: &Path, shards: u64) {
    for shards in [shards / 10, shards] {
        let scratch = scratch.join("drives");
        measure(&scratch, shards);
        fs::remove_dir_all(&scratch).unwrap();
    }
}

fn measure(scratch: &Path, shards: u64) {
    let pool = scratch.join("pool");
    let node = |index| format!("node-{index:02}");
    let attach =
        |index| MockDrive::new(&pool.join(node(index)), shards * SEGMENT_BYTES + (1 << 30));
    let drives: Vec<_> = (0..NODES).map(attach).collect();

    // Filling is quicker in memory.
    let quick = tempfile::tempdir_in("/dev/shm").unwrap();
    fill(quick.path(), shards);
    for index in 0..NODES {
        let from = quick.path().join(node(index));
        run_command(Command::new("cp").arg("-a").arg(from).arg(&pool));
    }
    drop(quick);

    let mut mounted = Drive::new(Kind::Mendfs, scratch);
    let chill = || drives.iter().for_each(MockDrive::drop_caches);
    let status = || seconds(|| drop(run_command(mendfs().arg("status").arg(&pool))));
    work::write_file(&mounted.mount.join("before the crash"), work::MIB);
    mounted.kill();
    chill();
    drives.iter().for_each(|drive| drive.set_seek_time(SEEK));
    let crashed = mounted.mount("defaults");
    mounted.unmount();
    chill();
    let unmounted_status = status();
    chill();
    let mount = mounted.mount("defaults");
    println!(
        "{shards} shards on each drive: mount {mount:.2} s, after a crash {crashed:.2} s, status {:.2} s, unmounted {unmounted_status:.2} s, peak {:.0} MiB",
        status(),
        mounted.peak_memory(),
    );
    mounted.unmount();
    drop(drives);
}

fn fill(directory: &Path, shards: u64) {
    let nodes: Vec<_> = (0..NODES).map(|index| format!("node-{index:02}")).collect();
    let data = NODES - 1;
    let text = format!(
        "data = {data}\nparity = 1\nnodes = {nodes:?}\nsegment_size = \"{SEGMENT_BYTES}B\"\n"
    );
    let file = directory.join("pool.toml");
    let mount = directory.join("mount");
    fs::write(&file, text).unwrap();
    fs::create_dir(&mount).unwrap();
    let mut command = mendfs();
    command
        .args(["mount", "--init", "--daemon"])
        .env("RUST_LOG", "error");
    run_command(command.arg(&file).arg(&mount));
    work::write_file(&mount.join("big"), shards * SEGMENT_BYTES);
    run_command(mendfs().arg("unmount").arg(&mount));
}
