//! Repair schemes over GF(16), with the lost node moved to the point at infinity.
//!
//! There, a scheme is four polynomials of degree `parity - 1` whose leading coefficients are a
//! basis over GF(2). A helper sends as many bits per symbol as the rank of their values at its
//! point. Scaling a helper's four values, or squaring everything, leaves that rank alone.

/// The values of the four polynomials at one point, a nibble each.
pub type Values = u16;

/// A set of field elements, a bit each.
pub type Points = u16;

/// The bits of a symbol of GF(16).
pub const BITS: usize = 4;
pub const SIZE: usize = 1 << BITS;
const NONZERO: usize = SIZE - 1;
pub const MODULUS: u8 = 0x13;
const BASIS: Values = 0x8421;
const TOP_BITS: Values = 0x8888;
const NIBBLE: u8 = 0x0f;

pub fn members(points: Points) -> impl Iterator<Item = u8> + Clone {
    (0..SIZE as u8).filter(move |point| points >> point & 1 == 1)
}

pub fn mul(a: u8, b: u8) -> u8 {
    scale(a.into(), b) as u8
}

pub fn pow(a: u8, exponent: usize) -> u8 {
    (0..exponent).fold(1, |power, _| mul(power, a))
}

pub fn inv(a: u8) -> u8 {
    pow(a, NONZERO - 1)
}

pub fn scale(mut values: Values, factor: u8) -> Values {
    let mut product = 0;
    for bit in 0..BITS {
        product ^= values * Values::from(factor >> bit & 1);
        // Multiplies each nibble by x.
        let carries = (values & TOP_BITS) >> (BITS - 1);
        values = ((values & !TOP_BITS) << 1) ^ (carries * Values::from(MODULUS & NIBBLE));
    }
    product
}

fn nibbles(values: Values) -> [u8; BITS] {
    std::array::from_fn(|index| (values >> (index * BITS)) as u8 & NIBBLE)
}

fn pow_each(values: Values, exponent: usize) -> Values {
    let powers = nibbles(values).map(|value| Values::from(pow(value, exponent)));
    powers
        .iter()
        .rfold(0, |packed, power| packed << BITS | power)
}

pub fn rank(values: Values) -> u8 {
    let mut rows = nibbles(values);
    for pivot in 0..BITS {
        for other in pivot + 1..BITS {
            rows[other] = rows[other].min(rows[other] ^ rows[pivot]);
        }
    }
    rows.iter().filter(|&&row| row != 0).count() as u8
}

/// The map `z -> factor · z^power + shift`, which takes schemes to schemes of the same cost.
#[derive(Clone, Copy)]
pub struct Symmetry {
    power: usize,
    images: [u8; SIZE],
}

impl Symmetry {
    pub fn all() -> Vec<Self> {
        let symmetry = |index: usize| {
            let power = 1 << (index / (NONZERO * SIZE));
            let factor = index / SIZE % NONZERO + 1;
            let shift = index % SIZE;
            let image = |z| mul(factor as u8, pow(z as u8, power)) ^ shift as u8;
            Self {
                power,
                images: std::array::from_fn(image),
            }
        };
        (0..BITS * NONZERO * SIZE).map(symmetry).collect()
    }

    fn point(self, z: u8) -> u8 {
        self.images[usize::from(z)]
    }

    pub fn points(self, points: Points) -> Points {
        members(points).map(|z| 1 << self.point(z)).sum()
    }
}

/// A scheme, as its values at all sixteen points.
#[derive(Clone, Copy)]
pub struct Checks(pub [Values; SIZE]);

impl Checks {
    fn from_fn(values: impl Fn(u8) -> Values) -> Self {
        Self(std::array::from_fn(|z| values(z as u8)))
    }

    /// The paper's scheme over the smallest subfield that `parity` allows, as a starting point.
    pub fn trace(parity: usize) -> Self {
        let exponents: &[usize] = match parity {
            8.. => &[1, 2, 4, 8],
            4.. => &[1, 4],
            _ => &[1],
        };
        let term = |z, e| scale(pow_each(BASIS, e), pow(z, parity - e));
        Self::from_fn(|z| exponents.iter().fold(0, |sum, &e| sum ^ term(z, e)))
    }

    pub fn at(&self, z: u8) -> Values {
        self.0[usize::from(z)]
    }

    /// Bits that `helpers` send for one symbol of four.
    pub fn cost(&self, helpers: Points) -> u8 {
        members(helpers).map(|z| rank(self.at(z))).sum()
    }

    /// The same scheme with one more parity node, at `root`, which sends nothing.
    pub fn with_idle_helper(&self, root: u8) -> Self {
        Self::from_fn(|z| scale(self.at(z), z ^ root))
    }

    /// Of this scheme's images under `symmetries`, the cheapest for `helpers`.
    pub fn best_placed(&self, symmetries: &[Symmetry], helpers: Points) -> Self {
        let ranks = self.0.map(rank);
        let cost = |symmetry: &&Symmetry| -> u8 {
            let ranks = ranks.iter().zip(symmetry.images);
            ranks
                .map(|(rank, image)| rank * (helpers >> image & 1) as u8)
                .sum()
        };
        self.moved(
            *symmetries
                .iter()
                .min_by_key(cost)
                .expect("the identity is one"),
        )
    }

    pub fn moved(&self, symmetry: Symmetry) -> Self {
        let mut moved = [0; SIZE];
        for z in 0..SIZE as u8 {
            moved[usize::from(symmetry.point(z))] = pow_each(self.at(z), symmetry.power);
        }
        Self(moved)
    }
}
