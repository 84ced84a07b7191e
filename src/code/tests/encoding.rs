use rand::RngExt;

use super::*;
use crate::code::{CodeError, CodeSpec};

fn spec(data: u8, parity: u8, field_bits: u8, modulus: u16, subfield_bits: u8) -> CodeSpec {
    CodeSpec {
        data,
        parity,
        field_bits,
        modulus,
        subfield_bits,
        points: (0..data + parity).collect(),
    }
}

/// Pools on disk depend on these bytes. They come from a separate Lagrange interpolation.
#[test]
fn recorded_codes_keep_their_parity_bytes() {
    #[rustfmt::skip]
    let golden: [(CodeSpec, &[u64]); 3] = [
        (spec(2, 2, 2, 0b111, 1), &[0x3819d58ca89d35dc, 0x1ff3ece48343e0e8]),
        (spec(10, 4, 4, 0x13, 2), &[0x60c3eaa26b00f830, 0x25f99b30c24efdb6, 0xc07838aec606f284, 0x5ceac12d6eb8afb3]),
        (spec(17, 3, 8, 0x11d, 8), &[0xa7a5bfd509dfc873, 0xfe299658a0052a59, 0xe2586d9061d0e57d]),
    ];
    for (spec, expected) in golden {
        let code = Code::from_spec(&spec).unwrap();
        let chunk = |i| {
            (0..8)
                .map(|j| (37 * i + 101 * j + i * i * j + 1) as u8)
                .collect()
        };
        let data: Vec<Vec<u8>> = (0..code.data()).map(chunk).collect();
        let mut parity = vec![vec![0; 8]; code.parity()];
        code.encode(&slices(&data), &mut slices_mut(&mut parity));
        let expected: Vec<_> = expected.iter().map(|chunk| chunk.to_be_bytes()).collect();
        assert_eq!(parity, expected);
        assert_eq!(Code::new(code.data(), code.parity()).unwrap().spec(), &spec);
    }
}

#[test]
fn any_data_nodes_of_any_geometry_give_back_all_the_nodes() {
    let mut rng = rng();
    for (data, parity) in geometries(MAX_NODES) {
        let code = Code::new(data, parity).unwrap();
        let stripe = stripe(&code, 9, &mut rng);
        let known = &shuffled_nodes(&code, &mut rng)[..data];
        let inputs: Vec<_> = known.iter().map(|&node| &stripe[node][..]).collect();
        let all: Vec<_> = (0..code.nodes()).collect();
        let mut decoded = vec![vec![0; 9]; code.nodes()];
        code.interpolator(known, &all)
            .apply(&inputs, &mut slices_mut(&mut decoded));
        assert_eq!(decoded, stripe, "{data}+{parity} from {known:?}");
    }
}

#[test]
fn an_impossible_geometry_is_refused() {
    for (data, parity) in [(0, 4), (4, 0), (61, 4), (260, 4), (usize::MAX, 2)] {
        assert_eq!(
            Code::new(data, parity).unwrap_err(),
            CodeError::Geometry { data, parity }
        );
    }
}

#[test]
fn a_damaged_spec_is_refused_with_its_fault() {
    let fault = |damage: fn(&mut CodeSpec)| {
        let mut spec = spec(10, 4, 4, 0x13, 2);
        damage(&mut spec);
        Code::from_spec(&spec).unwrap_err().to_string()
    };
    assert!(fault(|spec| spec.data = 0).contains("geometry"));
    assert!(fault(|spec| spec.parity = 255).contains("geometry"));
    assert!(fault(|spec| spec.field_bits = 6).contains("field is not"));
    assert!(fault(|spec| spec.subfield_bits = 0).contains("subfield"));
    assert!(fault(|spec| spec.subfield_bits = 3).contains("subfield"));
    assert!(fault(|spec| spec.modulus = 0x11d).contains("modulus"));
    assert!(fault(|spec| spec.modulus = 0x15).contains("modulus"));
    assert!(fault(|spec| spec.points.push(14)).contains("one point per node"));
    assert!(fault(|spec| spec.points[3] = 16).contains("outside"));
    assert!(fault(|spec| spec.points[3] = 9).contains("share"));
}

#[test]
fn a_spec_altered_at_random_is_refused_or_repairs_correctly() {
    let mut rng = rng();
    let mut accepted = 0;
    for _ in 0..3000 {
        let (data, parity) = [(2, 2), (4, 2), (10, 4), (8, 8), (18, 16)][rng.random_range(0..5)];
        let mut spec = Code::new(data, parity).unwrap().spec().clone();
        let value = rng.random::<u8>() >> rng.random_range(0..8);
        match rng.random_range(0..6) {
            0 => (spec.data, spec.parity) = (value, (spec.data + spec.parity).wrapping_sub(value)),
            1 => spec.field_bits = value,
            2 => spec.subfield_bits = value,
            3 => spec.modulus ^= u16::from(value),
            4 => spec.points[0] = value,
            _ => spec.points.shuffle(&mut rng),
        }
        let Ok(code) = Code::from_spec(&spec) else {
            continue;
        };
        accepted += 1;
        let lost = rng.random_range(1..=code.parity().min(3));
        let plan = plan_for(
            &code,
            &shuffled_nodes(&code, &mut rng)[..lost],
            Strategy::Trace,
        );
        rebuild(&code, &plan, &stripe(&code, 16, &mut rng));
    }
    assert!((500..2500).contains(&accepted), "{accepted} accepted");
}
