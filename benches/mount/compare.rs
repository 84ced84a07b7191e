//! Everyday work, on each filesystem in turn.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::drive::{self, Drive, Kind, disk_bytes};
use crate::report::Samples;
use crate::report::Target::AtLeast;
use crate::work::{self, seconds};

const WRITE: &str = "write, then fsync (MiB/s)";
const READ: &str = "cold read (MiB/s)";
const SCATTERED: &str = "cold read after the random writes (MiB/s)";
const RESTED: &str = "the same after a rest (MiB/s)";
const RANDOM_READS: &str = "cold random 4 KiB reads (/s)";
const PARALLEL_READS: &str = "the same, 8 readers (/s)";
const RANDOM_WRITES: &str = "random 4 KiB writes, then fsync (/s)";
const FSYNC: &str = "4 KiB write + fsync (/s)";
const PARALLEL_FSYNC: &str = "the same, 8 writers (/s)";
const UNTAR: &str = "untar 2,000 headers, durably (files/s)";
const TAR: &str = "cold tar of them (files/s)";
const FIND: &str = "cold find + stat of them (files/s)";
const SMALL_SPACE: &str = "5,000 headers, over the space they take";
const BIG_SPACE: &str = "a big file's size, over the space it takes";

const BARE: &str = "14 plain files in step";

const HEADERS: usize = 2000;
const HEADERS_FOR_SPACE: usize = 5000;
const THREADS: usize = 8;
/// About two seconds' worth. It is a count, so that every filesystem is left equally scattered.
const OVERWRITES: usize = 40_000;
const REST: Duration = Duration::from_secs(12);

type Note<'a> = &'a mut dyn FnMut(&'static str, f64);

pub fn run(scratch: &Path, rounds: u64, bytes: u64) {
    for count in [HEADERS, HEADERS_FOR_SPACE] {
        let script = format!(
            "cd /usr/include; find . -type f | sort | sed -n 1,{count}p | tar -cf \"$0\" -T -"
        );
        drive::run(
            Command::new("sh")
                .args(["-c", &script])
                .arg(archive(scratch, count)),
        );
    }
    let mut kinds = vec![(Kind::Mendfs, "mendfs"), (Kind::Bindfs, "bindfs")];
    let peers: &str = std::env::var("PEERS").unwrap_or_default().leak();
    kinds.extend(
        peers
            .split_whitespace()
            .map(|name| (Kind::Peer(name), name)),
    );

    let mut samples = Samples::default();
    for _ in 0..rounds {
        for work in [big_file, syncs, small_files, space_of_small_files] {
            for &(kind, who) in &kinds {
                let note = &mut |row, sample| samples.add(row, who, sample);
                work(Drive::new(kind, scratch), scratch, bytes, note);
            }
        }
        drive::chill();
        samples.add(FSYNC, BARE, work::append_and_sync_in_step(scratch, 300, 14));
        kinds.reverse();
    }
    for (row, peer, least) in [
        (WRITE, "bindfs", 1.1),
        (READ, "btrfs", 1.0),
        (SCATTERED, "bindfs", 0.7),
        (RANDOM_READS, "bindfs", 1.0),
        (PARALLEL_READS, "bindfs", 1.0),
        (RANDOM_WRITES, "bindfs", 1.5),
        (RANDOM_WRITES, "btrfs", 1.0),
        (FSYNC, "btrfs", 3.0),
        (UNTAR, "bindfs", 1.5),
        (TAR, "bindfs", 1.5),
        (FIND, "bindfs", 1.0),
    ] {
        match kinds.iter().any(|(_, who)| *who == peer) {
            true => samples.print(row, Some(peer), AtLeast(least)),
            false => samples.print_medians(row),
        }
    }
    samples.print(FSYNC, Some(BARE), AtLeast(1.0 / 1.3));
    samples.print_over_row(RESTED, READ, 0.9);
    samples.print_over_row(PARALLEL_FSYNC, FSYNC, 5.0);
    samples.print(SMALL_SPACE, None, AtLeast(1.0 / 1.55));
    samples.print(BIG_SPACE, None, AtLeast(1.0 / 1.42));
}

fn big_file(mut drive: Drive, _: &Path, bytes: u64, note: Note<'_>) {
    let path = drive.mount.join("big");
    drive::chill();
    note(WRITE, work::write_file(&path, bytes));
    drive.chill();
    if drive.has_own_store() {
        note(BIG_SPACE, bytes as f64 / disk_bytes(&drive.backing));
    }
    note(READ, work::read_file(&path));
    for (row, readers) in [(RANDOM_READS, 1), (PARALLEL_READS, THREADS)] {
        drive.chill();
        note(
            row,
            work::read_at_random(&path, 10_000 * readers.min(2), readers),
        );
    }
    drive.chill();
    note(RANDOM_WRITES, work::write_at_random(&path, OVERWRITES));
    drive.chill();
    note(SCATTERED, work::read_file(&path));
    if drive.kind == Kind::Mendfs {
        std::thread::sleep(REST);
        drive.chill();
        note(RESTED, work::read_file(&path));
    }
}

fn syncs(drive: Drive, _: &Path, _: u64, note: Note<'_>) {
    for (row, writers) in [(FSYNC, 1), (PARALLEL_FSYNC, THREADS)] {
        drive::chill();
        note(row, work::append_and_sync(&drive.mount, 300, writers));
    }
}

fn archive(scratch: &Path, headers: usize) -> PathBuf {
    scratch.join(format!("{headers}.tar"))
}

fn small_files(mut drive: Drive, scratch: &Path, _: u64, note: Note<'_>) {
    let archive = &archive(scratch, HEADERS);
    let mount = drive.mount.clone();
    let tar = |arguments: &[&std::ffi::OsStr]| {
        // Neither the archive nor tar itself should have to come from the disk.
        fs::read(archive).unwrap();
        drive::run(Command::new("tar").arg("--version"));
        let mut tar = Command::new("tar");
        tar.arg("-C")
            .arg(&mount)
            .args(arguments)
            .stdout(Stdio::piped());
        seconds(|| assert!(tar.output().unwrap().status.success()))
    };
    drive::chill();
    let taken = tar(&["-xf".as_ref(), archive.as_ref()]) + seconds(|| drive.sync_all());
    note(UNTAR, HEADERS as f64 / taken);
    drive.chill();
    note(TAR, HEADERS as f64 / tar(&["-c".as_ref(), ".".as_ref()]));
    drive.chill();
    let mut found = (0, 0);
    let taken = seconds(|| found = work::stat_all(&drive.mount));
    note(FIND, found.0 as f64 / taken);
}

fn space_of_small_files(mut drive: Drive, scratch: &Path, _: u64, note: Note<'_>) {
    if drive.has_own_store() {
        let archive = archive(scratch, HEADERS_FOR_SPACE);
        drive::run(
            Command::new("tar")
                .arg("-xf")
                .arg(archive)
                .arg("-C")
                .arg(&drive.mount),
        );
        drive.chill();
        note(
            SMALL_SPACE,
            work::stat_all(&drive.mount).1 as f64 / disk_bytes(&drive.backing),
        );
    }
}
