//! Nodes and columns. Both are small numbers, and mixing them up would put a chunk in the wrong
//! place, so each has a type of its own.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The most nodes that a pool may have. A code has fewer columns than that.
pub(crate) const MAX_POOL_NODES: usize = 256;
const WORD_BITS: usize = u64::BITS as usize;

/// What a [`Set`] can hold.
pub(crate) trait Index: Copy + Ord {
    const NOUN: &'static str;
    const NO_BITS: Self::Bits;
    type Bits: Copy + Ord + AsRef<[u64]> + AsMut<[u64]> + Serialize + DeserializeOwned;

    fn from_number(number: usize) -> Self;

    fn number(self) -> usize;
}

macro_rules! index_type {
    ($(#[$doc:meta])* $name:ident, $noun:literal, $count:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "u8")]
        pub(crate) struct $name(u8);

        impl $name {
            pub const fn new(number: usize) -> Self {
                assert!(number < $count, concat!($noun, " out of range"));
                Self(number as u8)
            }

            pub fn get(self) -> usize {
                self.0.into()
            }
        }

        impl Index for $name {
            const NOUN: &'static str = $noun;
            const NO_BITS: Self::Bits = [0; _];
            type Bits = [u64; $count / WORD_BITS];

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
                (usize::from(number) < $count)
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
    NodeIndex, "node", MAX_POOL_NODES
}

index_type! {
    /// A position in a codeword. It owns an evaluation point, and seeds the checksums of its chunks.
    Column, "column", crate::code::MAX_NODES
}

pub(crate) type NodeSet = Set<NodeIndex>;
pub(crate) type ColumnSet = Set<Column>;

/// Bit `i` stands for number `i`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent, bound = "")]
pub(crate) struct Set<T: Index>(T::Bits);

impl<T: Index> Set<T> {
    pub const EMPTY: Self = Self(T::NO_BITS);

    fn combine(mut self, other: Self, word: impl Fn(u64, u64) -> u64) -> Self {
        for (own, other) in self.0.as_mut().iter_mut().zip(other.0.as_ref()) {
            *own = word(*own, *other);
        }
        self
    }

    /// Numbers `0..count`.
    pub fn first(count: usize) -> Self {
        (0..count).map(T::from_number).collect()
    }

    pub fn only(member: T) -> Self {
        let mut set = Self::EMPTY;
        set.insert(member);
        set
    }

    pub fn contains(self, member: T) -> bool {
        self.0.as_ref()[member.number() / WORD_BITS] >> (member.number() % WORD_BITS) & 1 == 1
    }

    pub fn covers(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    pub fn insert(&mut self, member: T) {
        self.0.as_mut()[member.number() / WORD_BITS] |= 1 << (member.number() % WORD_BITS);
    }

    pub fn remove(&mut self, member: T) {
        *self = *self - Self::only(member);
    }

    pub fn len(self) -> usize {
        let words = self.0.as_ref().iter();
        words.map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    pub fn iter(self) -> impl Iterator<Item = T> + Clone {
        let mut left = self;
        std::iter::from_fn(move || {
            let mut words = left.0.as_mut().iter_mut().enumerate();
            let (at, word) = words.find(|(_, word)| **word != 0)?;
            let lowest = at * WORD_BITS + word.trailing_zeros() as usize;
            *word &= *word - 1;
            Some(T::from_number(lowest))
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
        let mut set = Self::EMPTY;
        members.into_iter().for_each(|member| set.insert(member));
        set
    }
}

impl<T: Index> BitAnd for Set<T> {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        self.combine(other, |own, other| own & other)
    }
}

impl<T: Index> BitOr for Set<T> {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.combine(other, |own, other| own | other)
    }
}

impl<T: Index> Sub for Set<T> {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, |own, other| own & !other)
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
