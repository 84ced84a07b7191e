//! The keys of the metadata. All that belongs to an inode sorts together, behind the inode.

use std::borrow::Borrow;
use std::ops::Deref;

use smallvec::SmallVec;

use super::{DecodeError, Generation, Ino};
use crate::layout::{Epoch, SegmentId};

type Result<T> = std::result::Result<T, DecodeError>;

/// The first byte of a key.
#[derive(Clone, Copy)]
pub(crate) enum Space {
    /// How many inodes there are, and have ever been.
    Counter = 0,
    /// An inode number, a [`Part`], and what that takes.
    Inode = 1,
    /// A segment, an inode number and a file offset: the extent there refers to that segment.
    Reference = 2,
    /// A segment: the bytes of files in it. Or a segment, a [`SegmentPart`], and what that takes.
    Usage = 3,
    /// An inode number: it has no name left, or has extents beyond its size.
    Leftover = 4,
    /// The bytes that are preallocated in all files.
    Preallocated = 5,
    /// A segment, and 0 or the number of the checkpoint that changed it: its rank is out of date.
    Changed = 6,
    /// A fullness and a segment: that segment is worth emptying.
    Ranked = 7,
    /// How far the segments have been ranked, and the waste in them.
    Ranking = 8,
    /// How many snapshots there have ever been, and whether one is being restored.
    Generations = 9,
    /// A generation: that snapshot.
    Snapshot = 10,
    /// A generation: that snapshot is deleted, and what was saved for it has yet to go.
    DeletedSnapshot = 11,
    /// An inode number, a generation, a [`Part`] and what that takes: what that snapshot saw there.
    Saved = 12,
    /// A generation and an inode number: something of that inode may be saved for that snapshot.
    SavedInode = 13,
    /// What the compressed bytes of all files hold, and take.
    Frames = 14,
}

#[derive(Clone, Copy)]
pub(crate) enum SegmentPart {
    Rank = 0,
    /// The bytes of the tree in the segment.
    TreeBytes = 1,
    /// The level and index of a node of the page map follow: its share of those bytes.
    MapNode = 2,
}

#[derive(Clone, Copy)]
pub(crate) enum Part {
    Attributes = 0,
    LinkTarget = 1,
    /// A name follows.
    Xattr = 2,
    /// A name follows.
    EntryByName = 3,
    /// A cookie follows.
    EntryInOrder = 4,
    /// A file offset follows.
    Extent = 5,
}

/// Most keys fit in line, so searching among them follows no pointers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(SmallVec<[u8; 31]>);

impl Key {
    pub fn new(space: Space) -> Self {
        Self::from(&[space as u8][..])
    }

    pub fn inode(ino: Ino) -> Self {
        Self::new(Space::Inode).number(ino.0)
    }

    pub fn part(ino: Ino, part: Part) -> Self {
        Self::inode(ino).bytes(&[part as u8])
    }

    /// What follows the inode's number in the key of one of its parts.
    pub fn of(part: Part) -> Self {
        Self::from(&[part as u8][..])
    }

    pub fn saved(ino: Ino, generation: Generation) -> Self {
        Self::new(Space::Saved).number(ino.0).number(generation.0)
    }

    pub fn saved_inodes(generation: Generation) -> Self {
        Self::new(Space::SavedInode).number(generation.0)
    }

    pub fn usage(id: SegmentId) -> Self {
        Self::new(Space::Usage).segment(id)
    }

    pub fn segment_part(id: SegmentId, part: SegmentPart) -> Self {
        Self::usage(id).bytes(&[part as u8])
    }

    /// The segment that follows this prefix in `key`.
    pub fn segment_in(&self, key: &[u8]) -> Result<SegmentId> {
        let [epoch, number] = self.numbers_in(key)?;
        segment_id(epoch, number)
    }

    /// A length byte, then the significant bytes: short, and sorted as the numbers are.
    pub fn number(mut self, number: u64) -> Self {
        let skipped = number.leading_zeros() as usize / 8;
        self.0.push(8 - skipped as u8);
        self.bytes(&number.to_be_bytes()[skipped..])
    }

    pub fn segment(self, id: SegmentId) -> Self {
        self.number(id.epoch.0).number(id.number.into())
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// The very next key after `key`.
    pub fn after(key: &[u8]) -> Self {
        Self::from(key).bytes(&[0])
    }

    /// The first key after all those that begin with this one.
    pub fn end(&self) -> Self {
        let mut bytes = self.0.clone();
        while bytes.last() == Some(&u8::MAX) {
            bytes.pop();
        }
        if let Some(last) = bytes.last_mut() {
            *last += 1;
        }
        Self(bytes)
    }

    /// The `N` numbers that follow this prefix in `key`.
    pub fn numbers_in<const N: usize>(&self, key: &[u8]) -> Result<[u64; N]> {
        self.split(key).map(|(numbers, _)| numbers)
    }

    /// Likewise, and what follows those.
    pub fn split<'k, const N: usize>(&self, key: &'k [u8]) -> Result<([u64; N], &'k [u8])> {
        let damaged = || DecodeError::Damaged("metadata key");
        let mut rest = key.strip_prefix(&*self.0).ok_or_else(damaged)?;
        let mut numbers = [0; N];
        for number in &mut numbers {
            let (&len, after) = rest
                .split_first()
                .filter(|(len, _)| **len <= 8)
                .ok_or_else(damaged)?;
            let (digits, later) = after.split_at_checked(len.into()).ok_or_else(damaged)?;
            rest = later;
            *number = digits
                .iter()
                .fold(0, |number, digit| number << 8 | u64::from(*digit));
        }
        Ok((numbers, rest))
    }
}

pub(crate) fn segment_id(epoch: u64, number: u64) -> Result<SegmentId> {
    let number = number
        .try_into()
        .map_err(|_| DecodeError::Damaged("metadata key"))?;
    Ok(SegmentId {
        epoch: Epoch(epoch),
        number,
    })
}

impl From<&[u8]> for Key {
    fn from(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }
}

impl Borrow<[u8]> for Key {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_sort_as_numbers_and_read_back() {
        let prefix = Key::new(Space::Usage);
        let numbers = [0, 1, 255, 256, 65_535, 65_536, 1 << 40, u64::MAX];
        let keys = numbers.map(|number| prefix.clone().number(number));
        assert!(keys.is_sorted_by(|a, b| **a < **b && *a.end() <= **b));
        assert_eq!(
            keys.map(|key| prefix.numbers_in::<1>(&key).unwrap()[0]),
            numbers
        );
    }

    #[test]
    fn the_layout_of_keys_is_pinned() {
        assert_eq!(
            *Key::part(Ino(258), Part::Extent).number(4096),
            [1, 2, 1, 2, 5, 2, 0x10, 0]
        );
    }
}
