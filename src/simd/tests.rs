use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};

use super::{BitMatrix, Kernel, LinearMap, MAX_BUFFERS};

/// Bytes on either side of an output, which no kernel may touch.
const MARGIN: usize = 64;

/// Runs a random map on every kernel, at random alignments, against the definition of the map.
fn check(rng: &mut SmallRng, outputs: usize, inputs: usize, len: usize) {
    let columns: Vec<[u8; 8]> = (0..outputs * inputs).map(|_| rng.random()).collect();
    let image = |j: usize, i: usize, byte: u8| {
        let bits = (0..8).filter(|bit| byte >> bit & 1 == 1);
        bits.fold(0, |sum, bit| sum ^ columns[j * inputs + i][bit])
    };
    let mut buffer = |padding: usize| {
        let start = padding + rng.random_range(0..64);
        let mut bytes = vec![0; start + len + padding];
        rng.fill_bytes(&mut bytes);
        (start, bytes)
    };
    let sources: Vec<_> = (0..inputs).map(|_| buffer(0)).collect();
    let sources: Vec<_> = sources
        .iter()
        .map(|(start, bytes)| &bytes[*start..])
        .collect();
    let before: Vec<_> = (0..outputs).map(|_| buffer(MARGIN)).collect();
    let mut expected = before.clone();
    for (j, (start, bytes)) in expected.iter_mut().enumerate() {
        for (at, byte) in bytes[*start..][..len].iter_mut().enumerate() {
            *byte = (0..inputs).fold(0, |sum, i| sum ^ image(j, i, sources[i][at]));
        }
    }
    for kernel in Kernel::supported() {
        let map = LinearMap::new(kernel, outputs, inputs, |j, i| {
            BitMatrix::of(|byte| image(j, i, byte))
        });
        let mut after = before.clone();
        let targets = after
            .iter_mut()
            .map(|(start, bytes)| &mut bytes[*start..][..len]);
        map.apply(&sources, &mut targets.collect::<Vec<_>>());
        assert!(
            after == expected,
            "{kernel:?}, {inputs} to {outputs}, {len} bytes"
        );
    }
}

#[test]
fn every_kernel_is_exact_and_stays_in_bounds_at_every_length() {
    let mut rng = SmallRng::seed_from_u64(1);
    for len in (0..=600).chain([4088, 4095, 4096, 4097, 20_011]) {
        for outputs in 1..=4 {
            check(&mut rng, outputs, 3, len);
        }
    }
}

#[test]
fn every_kernel_is_exact_for_every_shape_of_map() {
    let mut rng = SmallRng::seed_from_u64(2);
    for outputs in (0..=9).chain([MAX_BUFFERS]) {
        for inputs in (0..=13).chain([MAX_BUFFERS]) {
            check(&mut rng, outputs, inputs, 5);
            check(&mut rng, outputs, inputs, 587);
        }
    }
}

#[test]
fn a_kernel_can_be_forced_by_name_and_a_bad_name_gives_the_fastest() {
    let names: Vec<_> = Kernel::supported()
        .iter()
        .map(|k| format!("{k:?}"))
        .collect();
    let chosen = |name| format!("{:?}", Kernel::named_or_fastest(name));
    assert_eq!(names.last().unwrap(), "portable");
    for name in &names {
        assert_eq!(&chosen(name), name);
    }
    assert_eq!(chosen(""), names[0]);
    assert_eq!(chosen("mmx"), names[0]);
}

#[test]
#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
fn arm_runs_the_neon_kernel() {
    assert_eq!(format!("{:?}", Kernel::supported()), "[neon, portable]");
}

fn sum_of_two() -> LinearMap {
    LinearMap::new(Kernel::selected(), 1, 2, |_, _| BitMatrix::of(|byte| byte))
}

#[test]
#[should_panic(expected = "differ in length")]
fn a_short_input_is_refused_rather_than_read_past() {
    sum_of_two().apply(&[&[0; 64], &[0; 63]], &mut [&mut [0; 64]]);
}

#[test]
#[should_panic(expected = "wrong number of buffers")]
fn a_missing_input_is_refused() {
    sum_of_two().apply(&[&[0; 64]], &mut [&mut [0; 64]]);
}
