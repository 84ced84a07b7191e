use super::*;
use crate::code::step::{Contribution, Step};
use crate::simd::{BitMatrix, Kernel};

/// Repacks the low bits of each byte from one width to another.
fn repack(input: &[u8], from: usize, to: usize) -> Vec<u8> {
    let contribution = Contribution {
        bits: from,
        matrix: BitMatrix::of(|byte| byte),
    };
    let mut out = vec![0xa5; input.len() / from * to];
    Step::new(Kernel::selected(), &[contribution], to).run(&[input], &mut out);
    out
}

#[test]
fn bits_survive_packing_between_any_two_widths() {
    let mut chunk = [0; 568];
    rng().fill_bytes(&mut chunk);
    for first in 1..=8 {
        for second in 1..=8 {
            let packed = repack(&repack(&chunk, 8, first), first, second);
            let kept = chunk.map(|byte| byte & u8::MAX >> (8 - first.min(second)));
            assert_eq!(repack(&packed, second, 8), kept, "{first}, {second}");
        }
    }
}

#[test]
fn six_bits_pack_as_a_plane_of_four_and_then_a_plane_of_two() {
    let chunk = [0x01, 0x12, 0x23, 0x34, 0x35, 0x26, 0x17, 0x08];
    let packed = [0x51, 0x62, 0x73, 0x84, 0b01_11_10_00, 0b00_10_11_01];
    assert_eq!(repack(&chunk, 8, 6), packed);
}
