//! Whether costs stay flat as a pool grows tenfold.

use std::fs;
use std::path::Path;

use crate::drive::{Drive, Kind, chill};
use crate::work::{self, seconds};

pub fn run(scratch: &Path, files: u64, gib: u64) {
    for files in [files / 10, files] {
        many_files(Drive::new(Kind::Mendfs, scratch), files);
    }
    for gib in [gib / 10, gib] {
        let mut drive = Drive::new(Kind::Mendfs, scratch);
        let path = drive.mount.join("big");
        chill();
        let write = work::write_file(&path, gib << 30);
        let memory = drive.peak_memory();
        let mounts = mount_times(&mut drive);
        let read = work::read_file(&path);
        println!(
            "{gib} GiB: write {write:.0} MiB/s, cold read {read:.0} MiB/s, peak {:.0} MiB, {mounts}",
            memory.max(drive.peak_memory())
        );
    }
}

/// Files of 100 bytes: a tenth of them in one directory, the rest a thousand to each.
fn many_files(mut drive: Drive, files: u64) {
    let wide = files / 10;
    let create = seconds(|| {
        for number in 0..files {
            let directory = drive.mount.join(if number < wide {
                "wide".into()
            } else {
                (number / 1000).to_string()
            });
            if number == 0 || (number >= wide && number % 1000 == 0) {
                fs::create_dir(&directory).unwrap();
            }
            fs::write(directory.join(format!("file-{number}")), [b'x'; 100]).unwrap();
        }
        drive.sync_all();
    });
    let memory = drive.peak_memory();
    let mounts = mount_times(&mut drive);
    let list = seconds(|| {
        assert_eq!(
            fs::read_dir(drive.mount.join("wide")).unwrap().count() as u64,
            wide
        )
    });
    let stat = seconds(|| assert_eq!(work::stat_all(&drive.mount).0, files));
    let each = |seconds: f64, count: u64| seconds * 1e6 / count as f64;
    println!(
        "{files} files: create {:.0} us each, cold stat {:.1} us each, list {wide} at {:.2} us each, peak {:.0} MiB, {mounts}",
        each(create, files),
        each(stat, files),
        each(list, wide),
        memory.max(drive.peak_memory()),
    );
}

/// Mounts from cold, after a kill and after an unmount. Leaves the drive mounted and cold.
fn mount_times(drive: &mut Drive) -> String {
    drive.kill();
    chill();
    let crashed = drive.mount("defaults");
    drive.unmount();
    chill();
    format!(
        "mount {:.2} s, after a crash {crashed:.2} s",
        drive.mount("defaults")
    )
}
