//! Files and directories that know the difference between written and durable.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

/// A power cut tears a write only at multiples of this.
const SECTOR: usize = 512;

pub(super) type FileId = usize;

#[derive(Clone)]
enum Unsynced {
    Write(usize, Vec<u8>),
    SetLen(usize),
}

impl Unsynced {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::SetLen(len) => bytes.resize(*len, 0),
            Self::Write(offset, written) => {
                bytes.resize(bytes.len().max(offset + written.len()), 0);
                bytes[*offset..][..written.len()].copy_from_slice(written);
            }
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct SimFile {
    /// What a read returns.
    pub cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Unsynced>,
    /// A failed sync has left bytes in the cache that will never reach the drive.
    cache_lies: bool,
    /// Blocks that cannot be read until all of each has been written at once.
    bad_blocks: Vec<Range<usize>>,
    /// The drive has no spare sectors, so writing to a bad block only makes the next sync fail.
    pub is_worn_out: bool,
    has_doomed_write: bool,
}

impl SimFile {
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        if self.is_worn_out {
            self.has_doomed_write |= self.fails_to_read(offset, bytes.len());
        } else {
            (self.bad_blocks).retain(|block| block.start < offset || end < block.end);
        }
        self.change(Unsynced::Write(offset, bytes.to_vec()));
    }

    pub fn set_len(&mut self, len: usize) {
        self.bad_blocks.retain(|block| block.start < len);
        self.change(Unsynced::SetLen(len));
    }

    /// Makes the block of `size` bytes that holds a byte unreadable.
    pub fn spoil(&mut self, at: usize, size: usize) {
        let start = at - at % size;
        self.damage(|bytes| (bytes.iter_mut().skip(start).take(size)).for_each(|it| *it = 0xbb));
        (self.bad_blocks).extend((at < self.cached.len()).then_some(start..start + size));
    }

    pub fn fails_to_read(&self, offset: usize, len: usize) -> bool {
        let mut bad = self.bad_blocks.iter();
        len > 0 && bad.any(|block| block.start < offset + len && offset < block.end)
    }

    /// Writing part of a block reads it first.
    pub fn fails_to_write(&self, offset: usize, len: usize) -> bool {
        let cuts_a_bad_block = |at| (self.bad_blocks.iter()).any(|it| it.start < at && at < it.end);
        cuts_a_bad_block(offset) || cuts_a_bad_block(offset + len)
    }

    fn change(&mut self, change: Unsynced) {
        change.apply(&mut self.cached);
        self.unsynced.push(change);
    }

    pub fn sync(&mut self) {
        self.unsynced
            .drain(..)
            .for_each(|change| change.apply(&mut self.durable));
    }

    /// Whether the sync that is about to be made fails.
    pub fn take_doomed_write(&mut self) -> bool {
        std::mem::take(&mut self.has_doomed_write)
    }

    /// As Linux does: the pages are marked clean, so that the next sync succeeds without them.
    pub fn fail_sync(&mut self) {
        self.unsynced = vec![Unsynced::SetLen(self.cached.len())];
        self.cache_lies = true;
    }

    pub fn evict(&mut self) {
        if std::mem::take(&mut self.cache_lies) {
            self.cached.clone_from(&self.durable);
            self.unsynced
                .iter()
                .for_each(|change| change.apply(&mut self.cached));
        }
    }

    /// Changes the file behind everybody's back.
    pub fn damage(&mut self, damage: impl FnOnce(&mut Vec<u8>)) {
        self.sync();
        damage(&mut self.durable);
        (self.bad_blocks).retain(|block| block.start < self.durable.len());
        self.cached.clone_from(&self.durable);
    }

    /// Each unsynced change is kept with probability `survival`, in any order, and perhaps torn.
    fn cut_power(&mut self, survival: f64, rng: &mut SmallRng) {
        if self.unsynced.is_empty() && !self.cache_lies {
            return;
        }
        self.unsynced.shuffle(rng);
        for change in self.unsynced.drain(..) {
            match change {
                _ if !rng.random_bool(survival) => {}
                Unsynced::Write(offset, bytes) if rng.random_bool(0.2) => {
                    let mut at = offset;
                    while at < offset + bytes.len() {
                        let end = (at + 1).next_multiple_of(SECTOR).min(offset + bytes.len());
                        if rng.random_bool(0.7) {
                            Unsynced::Write(at, bytes[at - offset..end - offset].to_vec())
                                .apply(&mut self.durable);
                        }
                        at = end;
                    }
                }
                whole => whole.apply(&mut self.durable),
            }
        }
        self.cached.clone_from(&self.durable);
        self.cache_lies = false;
    }
}

/// One atomic change of names: a name that goes, and one that comes.
#[derive(Clone)]
struct NameChange(Option<String>, Option<(String, FileId)>);

impl NameChange {
    fn apply(&self, names: &mut BTreeMap<String, FileId>) {
        self.0
            .iter()
            .for_each(|gone| names.retain(|name, _| name != gone));
        names.extend(self.1.clone());
    }
}

/// The subdirectory, and the name in it.
fn split(name: &str) -> (&str, &str) {
    name.split_once('/').unwrap_or(("", name))
}

#[derive(Clone, Default)]
pub(super) struct SimDir {
    pub files: Vec<SimFile>,
    pub names: BTreeMap<String, FileId>,
    durable_names: BTreeMap<String, FileId>,
    unsynced: Vec<NameChange>,
    pub stamp: i128,
}

impl SimDir {
    pub fn create(&mut self, name: &str) -> FileId {
        self.files.push(SimFile::default());
        self.change(NameChange(None, Some((name.into(), self.files.len() - 1))));
        self.files.len() - 1
    }

    /// Renames a file, or with no new name, removes it. False if there is no such file.
    pub fn rename(&mut self, from: &str, to: Option<&str>) -> bool {
        let Some(&file) = self.names.get(from) else {
            return false;
        };
        self.change(NameChange(
            Some(from.into()),
            to.map(|to| (to.into(), file)),
        ));
        true
    }

    fn change(&mut self, change: NameChange) {
        change.apply(&mut self.names);
        self.unsynced.push(change);
        self.stamp += 1;
    }

    pub fn sync(&mut self) {
        self.durable_names.clone_from(&self.names);
        self.unsynced.clear();
    }

    /// Makes durable the changes in one subdirectory, and none of the others.
    pub fn sync_directory(&mut self, directory: &str) {
        let is_within = |change: &mut NameChange| {
            let mut names = change.0.iter().chain(change.1.iter().map(|(name, _)| name));
            names.any(|name| split(name).0 == directory)
        };
        for change in self.unsynced.extract_if(.., is_within) {
            change.apply(&mut self.durable_names);
        }
    }

    pub fn list(&self, directory: &str) -> impl Iterator<Item = String> {
        let entries = self.names.keys().filter_map(|name| match split(name) {
            (within, file) if within == directory => Some(file.to_owned()),
            (subdirectory, _) => directory.is_empty().then(|| subdirectory.to_owned()),
        });
        entries.collect::<BTreeSet<_>>().into_iter()
    }

    pub fn used_bytes(&self) -> u64 {
        self.names
            .values()
            .map(|file| self.files[*file].cached.len() as u64)
            .sum()
    }

    /// Names are journalled, so some prefix of their changes survives, whatever the files' do.
    pub fn cut_power(&mut self, survival: f64, rng: &mut SmallRng) {
        let kept = if rng.random_bool(survival) {
            self.unsynced.len()
        } else {
            rng.random_range(0..=self.unsynced.len())
        };
        self.unsynced
            .drain(..)
            .take(kept)
            .for_each(|change| change.apply(&mut self.durable_names));
        self.names.clone_from(&self.durable_names);
        self.files
            .iter_mut()
            .for_each(|file| file.cut_power(survival, rng));
    }
}
