//! One entry to every decoder of stored bytes, for the fuzzer and for seeded tests.

use crate::code::{Code, CodeSpec, Strategy};
use crate::codec::{self, Wrapped};
use crate::node::{ChunkFormat, NodeIndex, PoolId, Position, Record};

/// Decodes `bytes` as whatever their first byte chooses. Must neither panic nor allocate much.
pub fn decode_anything(bytes: &[u8]) {
    let Some((choice, bytes)) = bytes.split_first() else {
        return;
    };
    match choice % 8 {
        0 => drop((
            codec::unwrap::<Record>(bytes),
            codec::unwrap::<Record>(&forge::<Record>(bytes)),
        )),
        1 => use_code(bytes),
        2 => {
            let format = ChunkFormat::new(PoolId([0; 16]), 10, 4);
            format
                .scan(bytes, Position::default(), NodeIndex::new(0))
                .for_each(drop);
        }
        3 => crate::store::decode_records(bytes),
        4 => crate::heal::decode_ledger(bytes),
        5 => crate::meta::decode_journal(bytes),
        6 => crate::meta::decode_values(bytes),
        _ => crate::node::decode_name(&String::from_utf8_lossy(bytes)),
    }
}

/// `body` with a valid header and checksum, so that it gets as far as the decoder.
pub(crate) fn forge<T: Wrapped>(body: &[u8]) -> Vec<u8> {
    let mut bytes = [&T::MAGIC[..], &[1, 0, 0, 0, 0, 0], body].concat();
    codec::append_checksum(&mut bytes);
    bytes
}

fn use_code(bytes: &[u8]) {
    if let Ok(Ok(code)) =
        codec::decode::<CodeSpec>(bytes, "code").map(|spec| Code::from_spec(&spec))
    {
        let lost = code.parity().min(3);
        let nodes: Vec<_> = (0..code.nodes()).collect();
        code.plan(&nodes[..lost], &nodes[lost..], Strategy::Trace)
            .expect("a valid code has a plan");
    }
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
