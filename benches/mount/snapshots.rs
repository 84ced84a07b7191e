//! What snapshots cost the live tree, how long one takes, and how long a copy does.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::drive::{self, Drive, Kind};
use crate::report::Samples;
use crate::report::Target::{AtLeast, AtMost};
use crate::work::{self, MIB, seconds};

const SNAPSHOTS: u64 = 1000;
const SMALL_FILES: u64 = 10_000;
const WITH: &str = "mendfs";
const WITHOUT: &str = "no snapshots";

const READ: &str = "cold sequential read (MiB/s)";
const RANDOM_READS: &str = "cold random 4 KiB reads (/s)";
const STAT: &str = "cold find + stat (files/s)";
const WRITE: &str = "write a new file, then fsync (MiB/s)";
const RANDOM_WRITES: &str = "random 4 KiB overwrites (/s)";
const REWRITE: &str = "rewrite old small files (/s)";
const CREATE: &str = "create small files (/s)";
const MEMORY: &str = "peak memory (MiB)";

fn take(drive: &Drive) -> f64 {
    let mut command = drive::mendfs();
    command.args(["snapshot", "create"]).arg(&drive.backing);
    seconds(|| drop(drive::run(&mut command)))
}

/// Files per second.
fn write_small_files(drive: &Drive, directory: &str, count: u64) -> f64 {
    let taken = seconds(|| {
        for number in 0..count {
            let directory = drive.mount.join(format!("{directory}/{}", number / 1000));
            if number % 1000 == 0 {
                fs::create_dir_all(&directory).unwrap();
            }
            fs::write(directory.join(number.to_string()), [7; 100]).unwrap();
        }
        drive.sync_all();
    });
    count as f64 / taken
}

/// Both pools get the same changes, but only one has a snapshot after each.
fn with_history(scratch: &Path, who: &str, bytes: u64) -> Drive {
    let drive = Drive::new(Kind::Mendfs, &scratch.join(who.replace(' ', "-")));
    work::write_file(&drive.mount.join("big"), bytes);
    write_small_files(&drive, "old", SMALL_FILES);
    let big = File::options().write(true).open(drive.mount.join("big"));
    let big = big.unwrap();
    for turn in 0..SNAPSHOTS {
        big.write_all_at(&[1; 4096], turn * 7919 * 4096 % bytes)
            .unwrap();
        for number in (turn..SMALL_FILES).step_by(SNAPSHOTS as usize) {
            let path = format!("old/{}/{number}", number / 1000);
            fs::write(drive.mount.join(path), [8; 100]).unwrap();
        }
        match who {
            WITH => drop(take(&drive)),
            _ => drive.sync_all(),
        }
    }
    drive
}

/// Reclaiming what the last round left would otherwise compete with the reads.
fn await_idle(drive: &Drive) {
    let mut before = 0.0;
    while std::mem::replace(&mut before, drive::disk_bytes(&drive.backing)) != before {
        std::thread::sleep(Duration::from_secs(3));
    }
}

fn measure(drive: &mut Drive, who: &'static str, round: u64, bytes: u64, samples: &mut Samples) {
    let big = drive.mount.join("big");
    drive.chill();
    await_idle(drive);
    drive.chill();
    samples.add(READ, who, work::read_file(&big));
    drive.chill();
    samples.add(RANDOM_READS, who, work::read_at_random(&big, 10_000, 1));
    drive.chill();
    let old = drive.mount.join("old");
    samples.add(
        STAT,
        who,
        SMALL_FILES as f64 / seconds(|| _ = work::stat_all(&old)),
    );

    // So that every write is the first to its place since a snapshot, which costs most.
    if who == WITH {
        take(drive);
    }
    drive.chill();
    let new = format!("new-{round}");
    samples.add(WRITE, who, work::write_file(&drive.mount.join(&new), bytes));
    samples.add(REWRITE, who, write_small_files(drive, "old", SMALL_FILES));
    samples.add(
        CREATE,
        who,
        write_small_files(drive, &format!("{new}.d"), SMALL_FILES),
    );
    if who == WITH {
        take(drive);
    }
    let new = drive.mount.join(new);
    samples.add(RANDOM_WRITES, who, work::write_at_random(&new, 20_000));
    samples.add(MEMORY, who, drive.peak_memory());
    // Its reclaiming must not run into the other pool's turn.
    drive.unmount();
}

pub fn cost_to_the_live_tree(scratch: &Path, rounds: u64, bytes: u64) {
    let mut pools = [WITH, WITHOUT].map(|who| (who, with_history(scratch, who, bytes)));
    let mut samples = Samples::default();
    for round in 0..rounds {
        for (who, drive) in &mut pools {
            measure(drive, who, round, bytes, &mut samples);
        }
        pools.reverse();
    }
    for row in [READ, RANDOM_READS, STAT] {
        samples.print(row, Some(WITHOUT), AtLeast(0.9));
    }
    for row in [WRITE, RANDOM_WRITES, REWRITE, CREATE] {
        samples.print(row, Some(WITHOUT), AtLeast(0.7));
    }
    samples.print(MEMORY, Some(WITHOUT), AtMost(2.0));
}

pub fn at_scale(scratch: &Path, files: u64, gib: u64) {
    let drive = Drive::new(Kind::Mendfs, scratch);
    for count in [10, files] {
        write_small_files(&drive, &count.to_string(), count);
        let mut times: Vec<_> = (0..15).map(|_| take(&drive)).collect();
        times.sort_by(f64::total_cmp);
        println!(
            "snapshot create, {count} files: {:.1} ms",
            times[7] * 1000.0
        );
    }
    let [original, copy] = ["original", "copy"].map(|name| drive.mount.join(name));
    work::write_file(&original, gib << 30);
    let before = drive::disk_bytes(&drive.backing);
    let taken = seconds(|| {
        drive::run(Command::new("cp").arg(&original).arg(&copy));
        drive.sync_all();
    });
    let grown = (drive::disk_bytes(&drive.backing) - before) / MIB as f64;
    println!("cp of {gib} GiB, then fsync: {taken:.3} s, and {grown:.2} MiB more on the nodes");
    drive::run(Command::new("cmp").arg(original).arg(copy));
}
