//! What encryption and compression cost, and what compression saves.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::drive::{self, Drive, Kind, disk_bytes};
use crate::report::Samples;
use crate::report::Target::AtLeast;
use crate::work;

const WRITE: &str = "encrypted: write, then fsync (MiB/s)";
const READ: &str = "encrypted: cold read (MiB/s)";
const WRITE_NOISE: &str = "zstd: write noise (MiB/s)";
const NOISE_SPACE: &str = "zstd: its size, over the space it takes";
const WRITE_TEXT: &str = "zstd: write headers as one file (MiB/s)";
const READ_TEXT: &str = "zstd: cold read of that (MiB/s)";
const ZSTD: &str = "compression=zstd";

pub fn run(scratch: &Path, rounds: u64, bytes: u64) {
    let key = scratch.join("key").display().to_string();
    fs::write(&key, "a passphrase").unwrap();
    let archive = scratch.join("include.tar");
    drive::run(
        Command::new("tar")
            .arg("-cf")
            .arg(&archive)
            .args(["-C", "/usr", "include"]),
    );
    let text = fs::read(&archive).unwrap();
    let encrypted = format!("key_file={key}");
    let mut contenders = [
        (Kind::Mendfs, "defaults", "plain"),
        (Kind::Mendfs, &encrypted, "mendfs"),
        (Kind::Mendfs, ZSTD, "mendfs"),
        (Kind::Gocryptfs, &key, "gocryptfs"),
    ];
    let mut samples = Samples::default();
    for _ in 0..rounds {
        for (kind, options, who) in contenders {
            let mut drive = Drive::with_options(kind, scratch, options);
            let path = drive.mount.join("big");
            drive::chill();
            let written = work::write_file(&path, bytes);
            drive.chill();
            if options != ZSTD {
                samples.add(WRITE, who, written);
                samples.add(READ, who, work::read_file(&path));
            }
            if options == ZSTD || who == "plain" {
                samples.add(WRITE_NOISE, who, written);
                samples.add(NOISE_SPACE, who, bytes as f64 / disk_bytes(&drive.backing));
                let path = drive.mount.join("text");
                samples.add(WRITE_TEXT, who, work::write_repeatedly(&path, &text, bytes));
                drive.chill();
                samples.add(READ_TEXT, who, work::read_file(&path));
            }
        }
        contenders.reverse();
    }
    samples.print(WRITE, Some("plain"), AtLeast(0.8));
    samples.print(READ, Some("plain"), AtLeast(0.8));
    samples.print(WRITE_NOISE, Some("plain"), AtLeast(0.9));
    samples.print(NOISE_SPACE, Some("plain"), AtLeast(0.999));
    samples.print(WRITE_TEXT, Some("plain"), AtLeast(0.0));
    samples.print(READ_TEXT, Some("plain"), AtLeast(0.0));
    for copy in ["cp -r /usr/include .", "tar -xf ../include.tar"] {
        print_space(scratch, copy);
    }
}

fn print_space(scratch: &Path, copy: &str) {
    let mut drive = Drive::with_options(Kind::Mendfs, scratch, ZSTD);
    drive::run(
        Command::new("sh")
            .args(["-c", copy])
            .current_dir(&drive.mount),
    );
    drive.chill();
    let (_, bytes) = work::stat_all(&drive.mount);
    let share = disk_bytes(&drive.backing) / bytes as f64;
    println!("zstd: after `{copy}`, the nodes take {share:.3} of the files' size (under 0.5)");
}
