//! Nodes that alter what they hold, and make the checksums fit.

use std::fs;
use std::io::Write;

use crate::common::{Lab, noise, read_fresh, text, write_synced};
use crate::{KEY, encrypted_pool};

/// The CRC-32C polynomial. No CRC-32C notices if these bits are flipped.
const INVISIBLE_TO_CRC: [u8; 5] = [0xf1, 0x76, 0xec, 0x05, 0x01];
/// That of a chunk, with a parity of 2.
const HEADER_BYTES: usize = 32;
const LEN: usize = 1 << 20;

/// Alters every chunk of a node, and returns what its shards held.
fn forge(lab: &Lab, node: usize) -> Vec<Vec<u8>> {
    forge_with(lab, node, &INVISIBLE_TO_CRC, 0)
}

/// Flips those bits in each chunk that is at least so wide.
fn forge_with(lab: &Lab, node: usize, flips: &[u8], least_width: u32) -> Vec<Vec<u8>> {
    let forge_shard = |shard| {
        let original = fs::read(&shard).unwrap();
        let mut bytes = original.clone();
        let mut at = 0;
        while at < bytes.len() {
            let width = u32::from_le_bytes(bytes[at + 4..][..4].try_into().unwrap());
            let payload = bytes[at + HEADER_BYTES..].iter_mut();
            let flips = flips.iter().filter(|_| width >= least_width);
            (payload.zip(flips)).for_each(|(byte, flip)| *byte ^= flip);
            at += HEADER_BYTES + width as usize;
        }
        fs::write(shard, bytes).unwrap();
        original
    };
    lab.shards(node).into_iter().map(forge_shard).collect()
}

fn assert_holds(lab: &Lab, node: usize, originals: &[Vec<u8>]) {
    let shards = lab.shards(node).into_iter().map(|it| fs::read(it).unwrap());
    assert!(shards.take(originals.len()).eq(originals.iter().cloned()));
}

fn filled_pool() -> Lab {
    let lab = encrypted_pool();
    lab.mount(&["--key-file", "key", "-o", "segment_size=64KiB"]);
    // One write goes into one segment, of which a node may have only parity.
    let mut file = fs::File::create(lab.file("file")).unwrap();
    for part in noise(1, LEN).chunks(64 << 10) {
        file.write_all(part).unwrap();
    }
    drop(file);
    lab.unmount();
    lab
}

#[test]
fn reads_go_around_a_forger_and_it_is_charged() {
    let lab = filled_pool();
    forge(&lab, 2);
    lab.mount(&KEY);
    lab.check("file", 1, LEN);
    let status = lab.status();
    let is_charged = |node: &usize| status["nodes"][*node]["errors"]["checksum"] != 0;
    assert_eq!(Vec::from_iter((0..6).filter(is_charged)), [2]);
}

#[test]
fn a_scrub_undoes_a_forgery_without_the_key() {
    let lab = filled_pool();
    let originals = forge(&lab, 3);
    let report = lab.json("scrub");
    assert_eq!(report["bad_chunks"], report["bad_chunks_by_node"][3]);
    assert_eq!(report["lost_stripes"], 0);
    assert_holds(&lab, 3, &originals);
}

#[test]
fn too_many_forgers_cause_errors_and_never_wrong_bytes() {
    let lab = filled_pool();
    lab.mount(&KEY);
    lab.check("file", 1, LEN);
    for node in [0, 2, 4] {
        forge(&lab, node);
    }
    let error = read_fresh(lab.file("file")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
}

#[test]
fn in_a_plain_pool_a_frame_that_passes_for_sound_gives_eio() {
    let lab = Lab::with_pool(4, 2);
    lab.mount(&["-o", "compression=zstd"]);
    write_synced(lab.file("file"), &text(1, LEN));
    for node in 0..3 {
        forge(&lab, node);
    }
    let error = read_fresh(lab.file("file")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
}

#[test]
fn with_the_key_a_scrub_is_not_misled_by_a_chunk_that_was_rebuilt_from_a_forged_one() {
    let lab = filled_pool();
    // With a byte for each bit of the polynomial, no CRC notices even after decoding.
    let bit = |at: usize| INVISIBLE_TO_CRC[at / 8] >> (at % 8) & 1;
    let flips = Vec::from_iter((0..40).map(|at| 0x5a * bit(at)));
    let originals = forge_with(&lab, 2, &flips, 4128);
    lab.delete_nodes(&[5]);
    lab.ok(&["heal", "pool", "--scheme", "decode"]);
    let report = lab.ok(&["scrub", "pool", "--json", "--key-file", "key"]);
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    let bad = &report["bad_chunks_by_node"];
    assert!(bad[2] != 0 && bad[5] == bad[2] && bad[4] == 0, "{bad}");
    assert_holds(&lab, 2, &originals);
    lab.mount(&KEY);
    lab.check("file", 1, LEN);
}
