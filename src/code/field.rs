//! Finite fields of up to 256 elements, in any characteristic.
//!
//! This arithmetic only makes plans. Stored bytes go through the kernel.

use std::fmt;

/// The characteristic of every field that a pool uses.
pub(super) const BINARY: usize = 2;
/// A symbol must fit in a byte.
const MAX_SIZE: usize = 256;

/// An element of a field: a polynomial in `x`, with its coefficients as base-`p` digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Symbol(pub(super) u8);

impl Symbol {
    pub(super) const ZERO: Self = Self(0);
    pub(super) const ONE: Self = Self(1);
}

/// GF(p^degree).
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Field {
    characteristic: usize,
    degree: usize,
    /// The powers of `x`, which are all the nonzero symbols.
    powers: Vec<Symbol>,
    logs: Vec<usize>,
}

impl Field {
    /// `None` unless `modulus`, in base-`characteristic` digits, is a monic primitive polynomial
    /// of that degree, and the field has at most 256 elements.
    pub(super) fn new(characteristic: usize, degree: usize, modulus: usize) -> Option<Self> {
        let size = characteristic.checked_pow(degree.try_into().ok()?)?;
        if !(BINARY..=MAX_SIZE).contains(&size) || modulus / size != 1 {
            return None;
        }
        let mut powers = Vec::new();
        let mut logs = vec![0; size];
        let mut power = 1;
        while powers.is_empty() || power != 1 {
            if powers.len() == size - 1 {
                return None;
            }
            logs[power] = powers.len();
            powers.push(Symbol(power as u8));
            let shifted = power * characteristic;
            power = add_scaled(
                characteristic,
                shifted,
                characteristic - shifted / size,
                modulus,
            );
        }
        (powers.len() == size - 1).then_some(Self {
            characteristic,
            degree,
            powers,
            logs,
        })
    }

    pub(super) fn characteristic(&self) -> usize {
        self.characteristic
    }

    pub(super) fn degree(&self) -> usize {
        self.degree
    }

    pub(super) fn size(&self) -> usize {
        self.logs.len()
    }

    pub(super) fn symbols(&self) -> impl Iterator<Item = Symbol> + Clone + use<> {
        (0..self.size()).map(|value| Symbol(value as u8))
    }

    pub(super) fn nonzero(&self) -> impl Iterator<Item = Symbol> + Clone + use<> {
        self.symbols().skip(1)
    }

    /// `x^exponent`.
    pub(super) fn exp(&self, exponent: usize) -> Symbol {
        self.powers[exponent % self.powers.len()]
    }

    pub(super) fn add(&self, a: Symbol, b: Symbol) -> Symbol {
        self.add_times(a, 1, b)
    }

    pub(super) fn sub(&self, a: Symbol, b: Symbol) -> Symbol {
        self.add_times(a, self.characteristic - 1, b)
    }

    pub(super) fn neg(&self, a: Symbol) -> Symbol {
        self.sub(Symbol::ZERO, a)
    }

    pub(super) fn mul(&self, a: Symbol, b: Symbol) -> Symbol {
        if a == Symbol::ZERO || b == Symbol::ZERO {
            return Symbol::ZERO;
        }
        self.exp(self.log(a) + self.log(b))
    }

    pub(super) fn inv(&self, a: Symbol) -> Symbol {
        assert_ne!(a, Symbol::ZERO, "division by zero");
        self.exp(self.powers.len() - self.log(a))
    }

    pub(super) fn div(&self, a: Symbol, b: Symbol) -> Symbol {
        self.mul(a, self.inv(b))
    }

    /// `a^exponent`, for a positive exponent.
    pub(super) fn pow(&self, a: Symbol, exponent: usize) -> Symbol {
        if a == Symbol::ZERO {
            return Symbol::ZERO;
        }
        self.exp(self.log(a) * exponent)
    }

    pub(super) fn sum(&self, terms: impl IntoIterator<Item = Symbol>) -> Symbol {
        terms.into_iter().fold(Symbol::ZERO, |a, b| self.add(a, b))
    }

    pub(super) fn product(&self, factors: impl IntoIterator<Item = Symbol>) -> Symbol {
        factors.into_iter().fold(Symbol::ONE, |a, b| self.mul(a, b))
    }

    /// The value at `x` of the polynomial with these coefficients, constant term first.
    #[cfg(test)]
    pub(super) fn evaluate(&self, coefficients: &[Symbol], x: Symbol) -> Symbol {
        let horner = |value, &coefficient| self.add(self.mul(value, x), coefficient);
        coefficients.iter().rfold(Symbol::ZERO, horner)
    }

    /// `target += scale · addend`, taking missing entries of `addend` as zero.
    pub(super) fn add_multiple(&self, target: &mut [Symbol], scale: Symbol, addend: &[Symbol]) {
        for (entry, &term) in target.iter_mut().zip(addend) {
            *entry = self.add(*entry, self.mul(scale, term));
        }
    }

    fn log(&self, a: Symbol) -> usize {
        self.logs[usize::from(a.0)]
    }

    fn add_times(&self, a: Symbol, times: usize, b: Symbol) -> Symbol {
        Symbol(add_scaled(self.characteristic, a.0.into(), times, b.0.into()) as u8)
    }
}

/// `a + scale · b` for polynomials over GF(p).
fn add_scaled(p: usize, mut a: usize, scale: usize, mut b: usize) -> usize {
    if p == BINARY {
        return a ^ (scale % BINARY * b);
    }
    let mut sum = 0;
    let mut place = 1;
    while a > 0 || b > 0 {
        sum += (a + scale * b) % p * place;
        a /= p;
        b /= p;
        place *= p;
    }
    sum
}

impl fmt::Debug for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "GF({})", self.size())
    }
}
