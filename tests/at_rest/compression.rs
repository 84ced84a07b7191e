//! `compression = "zstd"`

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::common::{Lab, eventually, noise, read_fresh, text, write_synced};
use crate::shard_bytes;

const ZSTD: [&str; 2] = ["-o", "compression=zstd"];
const LEN: usize = 6 << 20;

fn saved(lab: &Lab) -> u64 {
    lab.status()["compression"]["saved_bytes"].as_u64().unwrap()
}

#[test]
fn the_systems_headers_take_under_half_their_size_with_parity() {
    let lab = Lab::with_pool(10, 4);
    lab.mount(&ZSTD);
    let size = lab.shell(
        "cp -r /usr/include mnt/
         find mnt -type f -printf '%s\\n' | awk '{ sum += $1 } END { print sum }'",
    );
    let half = size.trim().parse::<u64>().unwrap() / 2;
    lab.unmount();
    let stored = shard_bytes(&lab);
    assert!(stored < half, "{stored} is not under {half}");
    lab.mount(&[]);
    lab.shell("diff -r --no-dereference /usr/include mnt/include");
    // The new access times leave waste, and a segment is there twice while that is reclaimed.
    eventually("they take under half again", || shard_bytes(&lab) < half);
}

#[test]
fn metadata_is_compressed_too_and_stays_so_when_compression_is_turned_off() {
    let [plain, compressed] = [&[][..], &ZSTD].map(|options| {
        let lab = Lab::with_pool(4, 2);
        lab.mount(options);
        lab.shell("cd mnt; touch a-name-that-is-much-like-the-others-{1..1000}");
        lab.unmount();
        let stored = shard_bytes(&lab);
        lab.mount(&[]);
        lab.shell("rm mnt/*7");
        lab.remount();
        assert_eq!(fs::read_dir(lab.file("")).unwrap().count(), 900);
        [stored, shard_bytes(&lab)]
    });
    let is_smaller = |when: usize| compressed[when] < plain[when] * 2 / 3;
    assert!(is_smaller(0) && is_smaller(1), "{compressed:?} {plain:?}");
}

#[test]
fn the_setting_applies_to_new_writes_and_status_shows_what_it_saves() {
    let lab = Lab::with_pool(4, 2);
    let mut saved_after = Vec::new();
    for (seed, setting) in ["off", "zstd", "off", "ZSTD-9"].iter().enumerate() {
        lab.mount(&["-o", &format!("compression={setting}")]);
        write_synced(lab.file(seed.to_string()), &text(seed as u64, LEN));
        for seed in 0..=seed {
            assert!(read_fresh(lab.file(seed.to_string())).unwrap() == text(seed as u64, LEN));
        }
        let mounted = saved(&lab);
        lab.unmount();
        assert_eq!(saved(&lab), mounted);
        saved_after.push(mounted * 2 / LEN as u64);
    }
    assert_eq!(saved_after, [0, 1, 1, 2]);
    assert!(lab.ok(&["status", "pool"]).contains("compression saves"));
    lab.mount(&[]);
    lab.shell("truncate -s 0 mnt/1 mnt/3");
    assert_eq!(saved(&lab), 0);
    for wrong in ["zstd-0", "zstd-20", "gzip", "true"] {
        let said = lab.refused(&[
            "mount",
            "pool",
            "other",
            "-o",
            &format!("compression={wrong}"),
        ]);
        assert!(said.contains("\"zstd-1\" to \"zstd-19\""), "{said}");
    }
}

#[test]
fn data_that_will_not_compress_is_stored_just_as_without_compression() {
    let [plain, compressed] = [&[][..], &ZSTD].map(|options| {
        let lab = Lab::with_pool(10, 4);
        lab.mount(options);
        lab.put("noise", 1, LEN);
        lab.check("noise", 1, LEN);
        assert_eq!(lab.status()["compression"]["original_bytes"], 0);
        lab.unmount();
        shard_bytes(&lab)
    });
    // The timer's commits may fall differently.
    assert!(compressed.abs_diff(plain) < plain / 100);
}

#[test]
fn the_remains_of_frames_are_reclaimed_and_stay_compressed_under_a_snapshot() {
    let lab = Lab::with_pool(4, 2);
    lab.mount(&["-o", "compression=zstd,segment_size=256KiB"]);
    let original = text(1, LEN);
    write_synced(lab.file("file"), &original);
    lab.ok(&["snapshot", "create", "pool", "whole"]);
    let whole = shard_bytes(&lab);
    lab.remount();

    let mut expected = original.clone();
    let file = File::options().write(true).open(lab.file("file")).unwrap();
    for at in (0..LEN).step_by(64 << 10) {
        let hole = at + 9000..at + (64 << 10);
        punch_hole(&file, hole.start, hole.len());
        expected[hole].fill(0);
        file.write_all_at(&noise(at as u64, 100), at as u64 + 50)
            .unwrap();
        expected[at + 50..][..100].copy_from_slice(&noise(at as u64, 100));
    }
    drop(file);
    let listed = lab.ok(&["snapshot", "list", "pool", "--json"]);
    let listed: serde_json::Value = serde_json::from_str(&listed).unwrap();
    let would_free = listed["snapshots"][0]["unique_bytes"].as_u64().unwrap();
    assert!((LEN as u64 / 5..LEN as u64 / 2).contains(&would_free));
    assert!(read_fresh(lab.file(".snapshots/whole/file")).unwrap() == original);

    lab.ok(&["snapshot", "delete", "pool", "whole"]);
    eventually("the space is back", || shard_bytes(&lab) < whole / 2);
    lab.remount();
    assert!(fs::read(lab.file("file")).unwrap() == expected);
    assert!(saved(&lab) > expected.len() as u64 / 20);
    lab.ok(&["check", "pool"]);
}

#[test]
fn a_block_that_is_written_piecemeal_leads_to_few_frames() {
    let lab = Lab::with_pool(4, 2);
    lab.mount(&ZSTD);
    let mut expected: Vec<u8> = Vec::new();
    let files = ["truncated", "overwritten"].map(|name| File::create(lab.file(name)).unwrap());
    for at in (0..4000).step_by(40) {
        let bytes = text(at, (64 << 10) - at as usize);
        expected.extend(&bytes[..40]);
        files
            .iter()
            .for_each(|it| it.write_all_at(&bytes, at).unwrap());
        files[0].set_len(at + 40).unwrap();
    }
    files[1].set_len(4000).unwrap();
    drop(files);
    // Only what is left of each file's first frame is compressed.
    assert_eq!(lab.status()["compression"]["original_bytes"], 2 * 40);
    for name in ["truncated", "overwritten"] {
        assert!(read_fresh(lab.file(name)).unwrap() == expected);
    }
}

fn punch_hole(file: &File, at: usize, len: usize) {
    use rustix::fs::FallocateFlags as Flags;
    let flags = Flags::PUNCH_HOLE | Flags::KEEP_SIZE;
    rustix::fs::fallocate(file, flags, at as u64, len as u64).unwrap();
}
