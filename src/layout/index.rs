//! Nodes and columns. Both are small numbers, and mixing them up would put a chunk in the wrong
//! place, so each has a type of its own.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{BitAnd, BitOr, Sub};

use serde::{Deserialize, Serialize};

use crate::code::MAX_NODES;

/// What a [`Set`] can hold.
pub(crate) trait Index: Copy {
    const NOUN: &'static str;

    fn from_number(number: usize) -> Self;

    fn number(self) -> usize;
}

macro_rules! index_type {
    ($(#[$doc:meta])* $name:ident, $noun:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[serde(try_from = "u8")]
        pub(crate) struct $name(u8);

        impl $name {
            pub fn new(number: usize) -> Self {
                assert!(number < MAX_NODES, concat!($noun, " out of range"));
                Self(number as u8)
            }

            pub fn get(self) -> usize {
                self.0.into()
            }
        }

        impl Index for $name {
            const NOUN: &'static str = $noun;

            fn from_number(number: usize) -> Self {
                Self::new(number)
            }

            fn number(self) -> usize {
                self.get()
            }
        }

        impl TryFrom<u8> for $name {
            type Error = &'static str;

            fn try_from(number: u8) -> Result<Self, Self::Error> {
                (usize::from(number) < MAX_NODES)
                    .then_some(Self(number))
                    .ok_or(concat!("no such ", $noun))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

index_type! {
    /// One of a pool's directories or servers. It keeps its number when it moves to another drive.
    NodeIndex, "node"
}

index_type! {
    /// A position in a codeword. It owns an evaluation point, and seeds the checksums of its chunks.
    Column, "column"
}

pub(crate) type NodeSet = Set<NodeIndex>;
pub(crate) type ColumnSet = Set<Column>;

/// Bit `i` stands for number `i`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent, bound = "")]
pub(crate) struct Set<T> {
    bits: u64,
    #[serde(skip)]
    of: PhantomData<T>,
}

impl<T: Index> Set<T> {
    pub const EMPTY: Self = Self::from_bits(0);

    const fn from_bits(bits: u64) -> Self {
        Self {
            bits,
            of: PhantomData,
        }
    }

    /// Numbers `0..count`.
    pub fn first(count: usize) -> Self {
        (0..count).map(T::from_number).collect()
    }

    pub fn only(member: T) -> Self {
        Self::from_bits(1 << member.number())
    }

    pub fn contains(self, member: T) -> bool {
        self.covers(Self::only(member))
    }

    pub fn covers(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    pub fn insert(&mut self, member: T) {
        *self = *self | Self::only(member);
    }

    pub fn remove(&mut self, member: T) {
        *self = *self - Self::only(member);
    }

    pub fn len(self) -> usize {
        self.bits.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.bits == 0
    }

    pub fn iter(self) -> impl Iterator<Item = T> + Clone {
        let mut left = self.bits;
        std::iter::from_fn(move || {
            let lowest = (left != 0).then(|| T::from_number(left.trailing_zeros() as usize))?;
            left &= left - 1;
            Some(lowest)
        })
    }

    pub fn numbers(self) -> Vec<usize> {
        self.iter().map(T::number).collect()
    }
}

impl<T: Index> Default for Set<T> {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl<T: Index> FromIterator<T> for Set<T> {
    fn from_iter<I: IntoIterator<Item = T>>(members: I) -> Self {
        members
            .into_iter()
            .fold(Self::EMPTY, |set, member| set | Self::only(member))
    }
}

impl<T: Index> BitAnd for Set<T> {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self::from_bits(self.bits & other.bits)
    }
}

impl<T: Index> BitOr for Set<T> {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self::from_bits(self.bits | other.bits)
    }
}

impl<T: Index> Sub for Set<T> {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self::from_bits(self.bits & !other.bits)
    }
}

/// Reads as "node 3" or "nodes 3, 7, 12".
impl<T: Index> fmt::Display for Set<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list: Vec<_> = self.numbers().iter().map(usize::to_string).collect();
        match &list[..] {
            [] => write!(f, "no {}", T::NOUN),
            [only] => write!(f, "{} {only}", T::NOUN),
            _ => write!(f, "{}s {}", T::NOUN, list.join(", ")),
        }
    }
}

impl<T: Index> fmt::Debug for Set<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.numbers()).finish()
    }
}
