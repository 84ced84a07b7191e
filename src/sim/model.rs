//! What the tree and its snapshots should be, and what they are found to be.

mod operation;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;

use crate::content::{Extents, Run};
use crate::format::{Ino, Kind};
use crate::fs::{self, Allocate, Fs};

pub(super) use operation::Operation;

/// What the compressible parts of files are made of.
pub(super) const WORD: [u8; 8] = *b"a secret";
const SNAPSHOTS: &str = ".snapshots";
/// The snapshot that a restore keeps. Its real name has the time in it. There is at most one.
const KEPT: &str = "before-restore";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Item {
    mode: u16,
    /// `None` for a directory.
    contents: Option<Rc<Contents>>,
}

impl Item {
    pub fn is_file(&self) -> bool {
        self.contents.is_some()
    }

    const DIRECTORY: Self = Self {
        mode: 0o755,
        contents: None,
    };

    fn empty_file() -> Self {
        Self {
            mode: 0o644,
            contents: Some(Rc::default()),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Contents {
    bytes: Vec<u8>,
    /// What stands behind each byte, up to the last that is not in a hole.
    backing: Vec<Backing>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Backing {
    Hole,
    Written,
    Preallocated,
}

impl Contents {
    fn back(&mut self, range: Range<usize>, with: impl Fn(Backing) -> Backing) {
        let backing = &mut self.backing;
        backing.resize(backing.len().max(range.end), Backing::Hole);
        backing[range]
            .iter_mut()
            .for_each(|byte| *byte = with(*byte));
        let last = backing.iter().rposition(|byte| *byte != Backing::Hole);
        backing.truncate(last.map_or(0, |last| last + 1));
    }

    fn grow_to(&mut self, size: usize) {
        self.bytes.resize(self.bytes.len().max(size), 0);
    }

    fn allocate(&mut self, range: Range<usize>, how: Allocate) {
        if how != Allocate::Preallocate {
            let cleared = self.bytes.iter_mut().take(range.end).skip(range.start);
            cleared.for_each(|byte| *byte = 0);
        }
        self.back(range, |old| match (how, old) {
            (Allocate::Preallocate, Backing::Hole) | (Allocate::Zero, _) => Backing::Preallocated,
            (Allocate::Punch, _) => Backing::Hole,
            _ => old,
        });
    }

    fn copy(&mut self, source: &Self, range: Range<usize>, to: usize) {
        self.grow_to(to + range.len());
        self.bytes[to..][..range.len()].copy_from_slice(&source.bytes[range.clone()]);
        self.backing
            .resize(self.backing.len().max(to + range.len()), Backing::Hole);
        for (from, backing) in range.zip(&mut self.backing[to..]) {
            *backing = match (source.backing.get(from), *backing) {
                (Some(Backing::Written), _) => Backing::Written,
                (_, Backing::Preallocated) => Backing::Preallocated,
                _ => Backing::Hole,
            };
        }
        self.back(0..0, |old| old);
    }

    fn observe(fs: &Fs, ino: Ino) -> fs::Result<Self> {
        let mut contents = Self {
            bytes: fs.read(ino, 0, 1 << 30)?,
            backing: Vec::new(),
        };
        for run in fs
            .meta
            .read(|view| Extents(view).runs(ino, 0..u64::MAX, usize::MAX))?
        {
            let Range { start, end } = run.range();
            contents.back(start as usize..end as usize, |_| match run {
                Run::Written(_) => Backing::Written,
                Run::Preallocated(_) => Backing::Preallocated,
            });
        }
        Ok(contents)
    }
}

pub(super) type Tree = BTreeMap<String, Item>;

/// As much of the real tree as can be read.
#[derive(Default)]
pub(super) struct Observed {
    items: Tree,
    pub first_error: Option<String>,
}

impl Observed {
    pub fn of(fs: &Fs) -> Self {
        let mut observed = Self::default();
        observed.add(fs, Ino::ROOT, "");
        observed.add(fs, Ino::SNAPSHOTS, SNAPSHOTS);
        observed
    }

    fn add(&mut self, fs: &Fs, top: Ino, path: &str) {
        fs.walk(top, Path::new(path), |path, entry| {
            let names = path.iter().map(|name| name.to_string_lossy());
            let names = names.map(|it| {
                if it.starts_with(KEPT) {
                    KEPT.into()
                } else {
                    it
                }
            });
            let path = names.collect::<Vec<_>>().join("/");
            let item = entry.and_then(|entry| {
                let contents = (entry.kind == Kind::File)
                    .then(|| Contents::observe(fs, entry.ino))
                    .transpose()?;
                Ok(Item {
                    mode: fs.stat(entry.ino)?.inode.mode,
                    contents: contents.map(Rc::new),
                })
            });
            match item {
                Ok(item) => drop(self.items.insert(path, item)),
                Err(error) => drop(self.first_error.get_or_insert(format!("{path}: {error}"))),
            }
        });
    }

    /// Whether it is `tree`, apart from what gave an error.
    pub fn fits(&self, tree: &Tree) -> bool {
        let agrees = self
            .items
            .iter()
            .all(|(path, item)| tree.get(path) == Some(item));
        agrees && (self.first_error.is_some() || self.items.len() == tree.len())
    }
}
