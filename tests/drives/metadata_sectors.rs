//! With no parity left, one more bad sector must not take both copies of any metadata.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::common::{Lab, eventually, noise, write_synced};
use crate::mock_drive::SECTOR_BYTES;
use crate::rig::{DATA, NODES, PARITY, name, shards};

const FILES: Range<u64> = 0..6;
const LINES_IN_A_FILE: usize = 1500;
/// No chunk is longer, header included.
const MAX_CHUNK_BYTES: usize = 4096 + 128;

/// One sector of one shard. Shards are numbered by age, so a number is one segment on every node.
#[derive(Clone, Copy, Debug)]
struct Sector {
    node: usize,
    shard: usize,
    offset: usize,
}

/// Every line of a file has this, so its bytes can be found in the shards.
fn mark(file: u64) -> String {
    format!("<file {file}>")
}

fn contents(file: u64) -> Vec<u8> {
    let lines = (0..LINES_IN_A_FILE).map(|line| format!("{}{line:07}\n", mark(file)));
    lines.collect::<String>().into_bytes()
}

/// The files that have bytes in a stripe that the sector may be part of.
fn files_near(lab: &Lab, sector: Sector) -> BTreeSet<u64> {
    let start = sector.offset.saturating_sub(MAX_CHUNK_BYTES);
    let end = sector.offset + SECTOR_BYTES as usize + MAX_CHUNK_BYTES;
    let mut files = BTreeSet::new();
    for node in 0..NODES {
        let shard = fs::read(&shards(&lab.node(node))[sector.shard]).unwrap();
        let text = String::from_utf8_lossy(&shard[start..end.min(shard.len())]);
        files.extend(FILES.filter(|file| text.contains(&mark(*file))));
    }
    files
}

fn remaining_sectors(lab: &Lab) -> Vec<Sector> {
    let mut sectors = Vec::new();
    for node in 0..DATA {
        for (shard, path) in shards(&lab.node(node)).iter().enumerate() {
            let len = path.metadata().unwrap().len() as usize;
            let offsets = (0..len).step_by(SECTOR_BYTES as usize);
            sectors.extend(offsets.map(|offset| Sector {
                node,
                shard,
                offset,
            }));
        }
    }
    sectors
}

/// A copy of the pool without its last `parity` nodes, and with `sector` overwritten.
fn damaged_copy(lab: &Lab, sector: Sector) -> Lab {
    let copy = Lab::empty();
    copy.tmpfs("pool", "size=64m");
    copy.shell(&format!("cp -a {}/. pool", lab.path("pool").display()));
    copy.delete_nodes(&Vec::from_iter(DATA..NODES));
    let path = &shards(&copy.node(sector.node))[sector.shard];
    let shard = File::options().write(true).open(path).unwrap();
    let offset = sector.offset as u64;
    let len = SECTOR_BYTES.min(shard.metadata().unwrap().len() - offset);
    let garbage = noise(offset, len as usize);
    shard.write_all_at(&garbage, offset).unwrap();
    copy
}

/// The files that a mount cannot read, or why there can be no mount.
fn unreadable_files(copy: &Lab) -> Result<BTreeSet<u64>, String> {
    let mount = copy.run(&["mount", "pool", "mnt", "--daemon", "--log=log", "-oro"]);
    if !mount.status.success() {
        return Err(String::from_utf8_lossy(&mount.stderr).trim().into());
    }
    let reads = FILES.map(|file| (file, fs::read(copy.file(name(file)))));
    let reads: Vec<_> = reads.collect();
    // A process that another test is starting holds copies of our descriptors for a moment.
    eventually("it is unmounted", || {
        copy.run(&["unmount", "mnt"]);
        !copy.mounts().contains(&copy.path("mnt"))
    });
    let mut unreadable = BTreeSet::new();
    for (file, read) in reads {
        match read {
            Ok(bytes) => assert!(bytes == contents(file), "file {file} has wrong bytes"),
            Err(_) => drop(unreadable.insert(file)),
        }
    }
    Ok(unreadable)
}

#[test]
fn with_all_parity_lost_any_one_bad_sector_harms_only_the_files_in_its_stripes() {
    let lab = Lab::with_pool(DATA, PARITY);
    lab.mount(&[]);
    FILES.for_each(|file| write_synced(lab.file(name(file)), &contents(file)));
    lab.unmount();

    let sectors = remaining_sectors(&lab);
    let mut ever_harmed = BTreeSet::new();
    let mut failures = Vec::new();
    for &sector in &sectors {
        match unreadable_files(&damaged_copy(&lab, sector)) {
            Ok(harmed) if harmed.is_subset(&files_near(&lab, sector)) => ever_harmed.extend(harmed),
            Ok(harmed) => failures.push(format!("{sector:?} harms files {harmed:?}")),
            Err(said) => failures.push(format!("{sector:?}: {said}")),
        }
    }
    assert!(
        failures.is_empty(),
        "{} of {} sectors:\n{}",
        failures.len(),
        sectors.len(),
        failures.join("\n")
    );
    assert_eq!(ever_harmed, FILES.collect(), "some sectors were not tried");
}
