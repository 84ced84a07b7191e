//! One entry to every decoder of stored bytes, for the fuzzer and for seeded tests.

use crate::cipher::{Cipher, MasterKey, Purpose, SegmentKey};
use crate::code::{Code, CodeSpec, Strategy};
use crate::format::encoding::{self, Wrapped};
use crate::format::file_names::ShardName;
use crate::format::keys::{Key, Space};
use crate::format::ledger::LedgerRecord;
use crate::format::{
    AnchorCopy, CatalogPage, ChunkFormat, Entry, FOOTER_BYTES, FrameTotals, Identity, Inode,
    Journal, Linked, ListedEntry, MapNode, PoolId, Rank, RankingTotals, Record, RecordBody,
    RecordKind, Root, Salt, SavedValue, SegmentRun, Snapshot, StoredKey, StoredRun, TreeRoot,
    frame, page,
};
use crate::heal::Repair;
use crate::layout::{Column, Position, SegmentId, ShardOffset};

const DECODERS: [fn(&[u8]); 10] = [
    decode_record,
    use_code,
    scan_chunks,
    decode_catalog,
    show_ledger,
    decode_wrapped_metadata,
    decode_values,
    parse_name,
    unpack_frame,
    decrypt,
];

/// Decodes `bytes` as whatever their first byte chooses. Must neither panic nor allocate much.
pub fn decode_anything(bytes: &[u8]) {
    if let Some((choice, bytes)) = bytes.split_first() {
        DECODERS[usize::from(*choice) % DECODERS.len()](bytes);
    }
}

/// `body` with a valid header and checksum, so that it gets as far as the decoder.
fn forge(magic: [u8; 8], version: u16, body: &[u8]) -> Vec<u8> {
    let no_features = [0; 4];
    let mut bytes = [&magic[..], &version.to_le_bytes(), &no_features, body].concat();
    encoding::append_checksum(&mut bytes);
    bytes
}

fn unwrap_forged<T: Wrapped>(body: &[u8]) -> Option<T> {
    encoding::unwrap(&forge(T::MAGIC, T::VERSION, body)).ok()
}

fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    encoding::decode(bytes, "input").ok()
}

fn decode_record(bytes: &[u8]) {
    let kind = RecordKind::Anchor;
    drop(Record::parse(bytes, kind));
    drop(Record::parse(
        &forge(Record::MAGIC, kind.version(), bytes),
        kind,
    ));
    decode::<Identity>(bytes);
}

fn use_code(bytes: &[u8]) {
    if let Some(Ok(code)) = decode::<CodeSpec>(bytes).map(|spec| Code::from_spec(&spec)) {
        let lost = code.parity().min(3);
        let nodes: Vec<_> = (0..code.nodes()).collect();
        code.plan(&nodes[..lost], &nodes[lost..], Strategy::Trace)
            .expect("a valid code has a plan");
    }
}

fn scan_chunks(bytes: &[u8]) {
    let format = ChunkFormat::new(PoolId([0; 16]), 10, 4).with_encryption(bytes.len() % 2 == 1);
    let chunks = format.scan(bytes, Position::default(), Column::new(0));
    chunks.for_each(drop);
}

fn decode_catalog(bytes: &[u8]) {
    let in_root = unwrap_forged::<Root>(bytes).map(|root| root.segments);
    let in_page = unwrap_forged::<CatalogPage>(bytes).map(|page| page.0);
    drop((Root::from_older(1, bytes), AnchorCopy::from_older(1, bytes)));
    let in_anchor = decode::<AnchorCopy>(bytes).map(|copy| copy.anchor.recent);
    for runs in [in_root, in_page, in_anchor].into_iter().flatten() {
        runs.iter().flat_map(SegmentRun::segments).for_each(drop);
    }
}

fn show_ledger(bytes: &[u8]) {
    for entry in decode::<LedgerRecord>(bytes).unwrap_or_default().repairs {
        drop(Repair::from(&entry).to_string());
    }
}

fn decode_wrapped_metadata(bytes: &[u8]) {
    unwrap_forged::<Journal>(bytes);
    for version in 1..=TreeRoot::VERSION {
        drop(TreeRoot::parse(&forge(TreeRoot::MAGIC, version, bytes)));
    }
}

fn decode_values(bytes: &[u8]) {
    decode::<Inode>(bytes);
    decode::<Entry>(bytes);
    decode::<ListedEntry>(bytes);
    if let Ok((run, _)) = StoredRun::decode_with_tag(bytes) {
        run.source().map(|source| source.stored_len());
    }
    decode::<FrameTotals>(bytes);
    decode::<Snapshot>(bytes);
    decode::<SavedValue>(bytes);
    decode::<MapNode>(bytes);
    decode::<Rank>(bytes).map(Rank::fullness);
    decode::<RankingTotals>(bytes);
    drop(Key::new(Space::Counter).numbers_in::<4>(bytes));
}

fn parse_name(bytes: &[u8]) {
    let name = String::from_utf8_lossy(bytes);
    assert!(ShardName::parse(&name).is_none_or(|shard| shard.file_name() == name));
}

/// The first two bytes say what it should unpack to. It is given zstd's magic number, to get further.
fn unpack_frame(bytes: &[u8]) {
    const MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
    if let Some((len, rest)) = bytes.split_first_chunk() {
        let mut out = vec![0; u16::from_le_bytes(*len).into()];
        drop(frame::unpack(&[&MAGIC, rest].concat(), &mut out));
        drop(page::unpack([&MAGIC, rest].concat()));
    }
}

fn decrypt(bytes: &[u8]) {
    let pool = PoolId([0; 16]);
    let cipher = Cipher::new(pool, &MasterKey::new([0; 32]), Salt([0; 16]));
    assert!(cipher.disclose(Purpose::Commit, bytes).is_none());
    if let Some(salt) = SegmentKey::salt_of(bytes) {
        let key = cipher.segment_key_with(salt, SegmentId::MIN, &ChunkFormat::new(pool, 10, 4));
        let mut out = vec![0; bytes.len() - FOOTER_BYTES];
        assert!(key.decrypt(ShardOffset::ZERO, 0, bytes, &mut out).is_none());
    }
    decode::<Linked>(bytes);
    decode::<StoredKey>(bytes);
}

#[test]
fn random_bytes_upset_no_decoder() {
    use rand::{RngExt, SeedableRng};
    let mut rng = rand::rngs::SmallRng::seed_from_u64(1);
    // Small numbers and the markers of long ones get furthest into a decoder.
    let likely = [0, 0, 0, 1, 1, 2, 3, 4, 251, 252, 253, 255];
    for _ in 0..100_000 {
        let mut bytes = vec![rng.random()];
        for _ in 0..rng.random_range(0..40) {
            bytes.push(
                likely
                    .get(rng.random_range(0..=likely.len()))
                    .copied()
                    .unwrap_or(rng.random()),
            );
        }
        decode_anything(&bytes);
    }
}
