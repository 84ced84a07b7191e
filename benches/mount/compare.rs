//! Everyday work, on each filesystem in turn.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::drive::{self, Drive, Kind, disk_bytes};
use crate::report::Samples;
use crate::report::Target::{AtLeast, AtMost};
use crate::work::{self, seconds};

const WRITE: &str = "write, then fsync (MiB/s)";
const READ: &str = "cold sequential read (MiB/s)";
const RANDOM_READS: &str = "cold random 4 KiB reads (/s)";
const RANDOM_WRITES: &str = "random 4 KiB writes, then fsync (/s)";
const FSYNC: &str = "4 KiB write + fsync (ms)";
const UNTAR: &str = "untar 5,000 headers, durably (s)";
const FIND: &str = "cold find + stat of them (s)";
const SMALL_SPACE: &str = "their size, over the space they take";
const BIG_SPACE: &str = "a big file's size, over the space it takes";

pub fn run(scratch: &Path, rounds: u64, bytes: u64) {
    let archive = scratch.join("headers.tar");
    let script = "cd /usr/include; find . -type f | sort | sed -n 1,5000p | tar -cf \"$0\" -T -";
    drive::run(Command::new("sh").args(["-c", script]).arg(&archive));
    let mut kinds = vec![(Kind::Mendfs, "mendfs"), (Kind::Bindfs, "bindfs")];
    kinds.extend(std::env::var_os("PEER_MOUNT").map(|_| (Kind::Peer, "peer")));

    let mut samples = Samples::default();
    for _ in 0..rounds {
        for &(kind, who) in &kinds {
            big_file(Drive::new(kind, scratch), bytes, &mut |row, sample| {
                samples.add(row, who, sample)
            });
        }
        let bare: Vec<_> = (0..14)
            .map(|number| scratch.join(format!("bare-{number}")))
            .collect();
        drive::chill();
        samples.add(FSYNC, "14 bare syncs", work::append_and_sync(&bare, 500));
        for &(kind, who) in &kinds {
            small_files(Drive::new(kind, scratch), &archive, &mut |row, sample| {
                samples.add(row, who, sample)
            });
        }
        kinds.reverse();
    }
    samples.print(WRITE, Some("bindfs"), AtLeast(1.0));
    samples.print(READ, Some("bindfs"), AtLeast(0.7));
    samples.print(RANDOM_READS, Some("bindfs"), AtLeast(0.8));
    samples.print(RANDOM_WRITES, Some("bindfs"), AtLeast(1.5));
    samples.print(FSYNC, Some("14 bare syncs"), AtMost(1.3));
    samples.print(UNTAR, Some("bindfs"), AtMost(1.0));
    samples.print(FIND, Some("bindfs"), AtMost(1.0));
    samples.print(SMALL_SPACE, None, AtLeast(1.0 / 1.55));
    samples.print(BIG_SPACE, None, AtLeast(1.0 / 1.42));
}

fn big_file(mut drive: Drive, bytes: u64, note: &mut dyn FnMut(&'static str, f64)) {
    let path = drive.mount.join("big");
    drive::chill();
    note(WRITE, work::write_file(&path, bytes));
    drive.chill();
    note(BIG_SPACE, bytes as f64 / disk_bytes(&drive.backing));
    note(READ, work::read_file(&path));
    drive.chill();
    note(RANDOM_READS, work::read_at_random(&path, 10_000));
    drive.chill();
    note(RANDOM_WRITES, work::write_at_random(&path, 20_000));
}

fn small_files(mut drive: Drive, archive: &Path, note: &mut dyn FnMut(&'static str, f64)) {
    drive::chill();
    note(
        FSYNC,
        work::append_and_sync(&[drive.mount.join("log")], 500),
    );
    let kind = drive.kind;
    let scratch = archive.parent().unwrap();
    drop(drive);

    drive = Drive::new(kind, scratch);
    drive::chill();
    // Neither the archive nor tar itself should have to come from the disk.
    fs::read(archive).unwrap();
    drive::run(Command::new("tar").arg("--version"));
    let untar = || {
        drop(drive::run(
            Command::new("tar")
                .arg("-xf")
                .arg(archive)
                .arg("-C")
                .arg(&drive.mount),
        ))
    };
    note(UNTAR, seconds(untar) + seconds(|| drive.sync_all()));
    drive.chill();
    let mut found = (0, 0);
    note(FIND, seconds(|| found = work::stat_all(&drive.mount)));
    note(SMALL_SPACE, found.1 as f64 / disk_bytes(&drive.backing));
}
