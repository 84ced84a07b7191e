//! What the tree should be, and the random operations that change it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;

use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{Rng, RngExt};

use crate::content::{Extents, Run};
use crate::format::{Ino, Kind, Origin};
use crate::fs::{
    self, Allocate, Changes, Credentials, Fs, FsError, NewNode, RenameMode, Size, SnapshotError,
};

const DIRECTORIES: [&str; 2] = ["", "d/"];
const NAMES: [&str; 3] = ["a", "b", "c"];
const SNAPSHOTS: &str = ".snapshots";
const SNAPSHOT_NAMES: [&str; 4] = ["one", "two", "three", KEPT];
/// Its real name has the time in it. There is at most one.
const KEPT: &str = "before-restore";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Item {
    mode: u16,
    /// `None` for a directory.
    contents: Option<Rc<Contents>>,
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

#[derive(Debug)]
pub(super) enum Operation {
    MakeDirectory,
    Create(String),
    Write {
        path: String,
        offset: usize,
        len: usize,
        seed: u64,
    },
    Truncate(String, usize),
    Allocate(String, Range<usize>, Allocate, Size),
    Chmod(String, u16),
    Rename(String, String),
    Unlink(String),
    /// The source may be in a snapshot.
    Copy {
        source: String,
        range: Range<usize>,
        target: String,
        to: usize,
    },
    CreateSnapshot(String),
    DeleteSnapshot(String),
    /// The snapshot that this keeps is known as [`KEPT`].
    RestoreSnapshot(String),
}

fn in_snapshot(name: &str) -> String {
    format!("{SNAPSHOTS}/{name}")
}

fn take_snapshot(tree: &mut Tree, name: &str) {
    let live = tree.iter().filter(|(path, _)| !path.starts_with(SNAPSHOTS));
    let copies = live.map(|(path, item)| (in_snapshot(&format!("{name}/{path}")), item.clone()));
    let root = Item {
        mode: 0o755,
        contents: None,
    };
    let copies: Vec<_> = copies.chain([(in_snapshot(name), root)]).collect();
    tree.extend(copies);
}

fn bytes_for(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    <SmallRng as rand::SeedableRng>::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

impl Operation {
    /// An operation that is valid on `tree`, with sizes of up to about `scale` bytes.
    pub fn choose(tree: &Tree, scale: usize, rng: &mut SmallRng) -> Self {
        let mut any_path = || {
            format!(
                "{}{}",
                DIRECTORIES[rng.random_range(0..2)],
                NAMES[rng.random_range(0..3)]
            )
        };
        let path = any_path();
        let other = any_path();
        let mut size = || match rng.random_range(0..4) {
            0 => rng.random_range(0..200),
            1 => rng.random_range(0..=scale / 4096) * 4096,
            _ => rng.random_range(0..scale),
        };
        let offset = size();
        let len = size().max(1);
        let files = tree
            .iter()
            .filter_map(|(path, it)| Some((path, it.contents.as_ref()?)));
        let source = files.filter(|(other, it)| **other != path && !it.bytes.is_empty());
        let source = source.choose(rng);
        match rng.random_range(0..22) {
            _ if !tree.contains_key("d") => Self::MakeDirectory,
            18.. => Self::choose_for_snapshots(tree, rng),
            _ if !tree.contains_key(&path) => Self::Create(path),
            14.. if source.is_some() => {
                let (source, contents) = source.unwrap();
                let from = rng.random_range(0..contents.bytes.len()) * rng.random_range(0..2);
                Self::Copy {
                    source: source.clone(),
                    range: from..contents.bytes.len().min(from + len),
                    target: path,
                    to: offset,
                }
            }
            0 => Self::Truncate(path, offset),
            1 | 5 | 6 => {
                use Allocate::{Preallocate, Punch, Zero};
                let how = [Preallocate, Zero, Punch][rng.random_range(0..3)];
                let size = [Size::Keep, Size::Extend][rng.random_range(0..2)];
                Self::Allocate(path, offset..offset + len, how, size)
            }
            2 => Self::Chmod(path, rng.random_range(0..0o777)),
            3 => Self::Rename(path, other),
            4 => Self::Unlink(path),
            _ => Self::Write {
                path,
                offset,
                len,
                seed: rng.random(),
            },
        }
    }

    fn choose_for_snapshots(tree: &Tree, rng: &mut SmallRng) -> Self {
        let exists = |name: &str| tree.contains_key(&in_snapshot(name));
        match SNAPSHOT_NAMES[rng.random_range(0..3 + usize::from(exists(KEPT)))] {
            name if !exists(name) => Self::CreateSnapshot(name.into()),
            name if !exists(KEPT) && rng.random() => Self::RestoreSnapshot(name.into()),
            name => Self::DeleteSnapshot(name.into()),
        }
    }

    pub fn apply_to_model(&self, tree: &mut Tree) {
        fn contents<'t>(tree: &'t mut Tree, path: &str) -> &'t mut Contents {
            Rc::make_mut(tree.get_mut(path).unwrap().contents.as_mut().unwrap())
        }
        match self {
            Self::MakeDirectory => drop(tree.insert(
                "d".into(),
                Item {
                    mode: 0o755,
                    contents: None,
                },
            )),
            Self::Create(path) => drop(tree.insert(
                path.clone(),
                Item {
                    mode: 0o644,
                    contents: Some(Rc::default()),
                },
            )),
            Self::Write {
                path,
                offset,
                len,
                seed,
            } => {
                let contents = contents(tree, path);
                contents.grow_to(offset + len);
                contents.bytes[*offset..][..*len].copy_from_slice(&bytes_for(*seed, *len));
                contents.back(*offset..offset + len, |_| Backing::Written);
            }
            Self::Truncate(path, size) => {
                let contents = contents(tree, path);
                if *size <= contents.bytes.len() {
                    contents.back(*size..contents.backing.len().max(*size), |_| Backing::Hole);
                }
                contents.bytes.resize(*size, 0);
            }
            Self::Allocate(path, range, how, size) => {
                let contents = contents(tree, path);
                contents.allocate(range.clone(), *how);
                if *size == Size::Extend {
                    contents.grow_to(range.end);
                }
            }
            Self::Chmod(path, mode) => tree.get_mut(path).unwrap().mode = *mode,
            Self::Rename(from, to) => {
                let item = tree.remove(from).unwrap();
                tree.insert(to.clone(), item);
            }
            Self::Unlink(path) => drop(tree.remove(path)),
            Self::Copy {
                source,
                range,
                target,
                to,
            } => {
                let source = tree[source].contents.clone().unwrap();
                contents(tree, target).copy(&source, range.clone(), *to);
            }
            Self::CreateSnapshot(name) => take_snapshot(tree, name),
            Self::DeleteSnapshot(name) => {
                tree.retain(|path, _| !Path::new(path).starts_with(in_snapshot(name)))
            }
            Self::RestoreSnapshot(name) => {
                take_snapshot(tree, KEPT);
                tree.retain(|path, _| path.starts_with(SNAPSHOTS));
                let prefix = in_snapshot(name) + "/";
                let restored = (tree.iter()).filter_map(|(path, it)| {
                    Some((path.strip_prefix(&prefix)?.into(), it.clone()))
                });
                tree.extend(restored.collect::<Vec<_>>());
            }
        }
    }

    pub fn apply_to(&self, fs: &Fs) -> fs::Result<()> {
        let create = |path: &str, kind, mode| {
            let (directory, name) = place(fs, path)?;
            let new = NewNode {
                kind,
                mode,
                umask: 0,
                owner: Credentials::default(),
                device: 0,
                link_target: &[],
            };
            fs.create(directory, Some(name), &new)
                .map(|made| fs.forget(made.ino, 1))
        };
        let set = |path, changes| {
            fs.set_attributes(find(fs, path)?, &changes, |_| true)
                .map(drop)
        };
        match self {
            Self::MakeDirectory => create("d", Kind::Directory, 0o755),
            Self::Create(path) => create(path, Kind::File, 0o644),
            Self::Write {
                path,
                offset,
                len,
                seed,
            } => fs.write(
                find(fs, path)?,
                *offset as u64,
                &bytes_for(*seed, *len),
                fs::SetId::Keep,
            ),
            Self::Truncate(path, size) => set(
                path,
                Changes {
                    size: Some(*size as u64),
                    ..Changes::default()
                },
            ),
            Self::Chmod(path, mode) => set(
                path,
                Changes {
                    mode: Some(*mode),
                    ..Changes::default()
                },
            ),
            Self::Allocate(path, range, how, size) => fs.allocate(
                find(fs, path)?,
                range.start as u64..range.end as u64,
                *how,
                *size,
            ),
            Self::Rename(from, to) => {
                fs.rename(place(fs, from)?, place(fs, to)?, RenameMode::Replace)
            }
            Self::Unlink(path) => place(fs, path).and_then(|(directory, name)| {
                fs.remove(directory, name, fs::Expected::NonDirectory)
            }),
            Self::Copy {
                source,
                range,
                target,
                to,
            } => {
                let from = (find(fs, source)?, range.start as u64);
                let to = (find(fs, target)?, *to as u64);
                fs.copy(from, to, range.len() as u64).map(drop)
            }
            Self::CreateSnapshot(name) => {
                without_report(fs.create_snapshot(Some(name), Origin::Command))
            }
            Self::DeleteSnapshot(name) => without_report(fs.delete_snapshot(&real_name(fs, name)?)),
            Self::RestoreSnapshot(name) => without_report(fs.restore_snapshot(name)),
        }
    }
}

fn without_report<T>(result: Result<T, SnapshotError>) -> fs::Result<()> {
    result.map(drop).map_err(|error| match error {
        SnapshotError::Fs(error) => error,
        _ => FsError::Refused(libc::EINVAL),
    })
}

fn real_name(fs: &Fs, name: &str) -> fs::Result<String> {
    let mut names = fs.snapshots()?.into_iter().map(|(_, it)| it.name);
    (names.find(|real| real.starts_with(name))).ok_or(FsError::Refused(libc::ENOENT))
}

fn place<'p>(fs: &Fs, path: &'p str) -> fs::Result<(Ino, &'p [u8])> {
    match path.rsplit_once('/') {
        Some((directory, name)) => Ok((find(fs, directory)?, name.as_bytes())),
        None => Ok((Ino::ROOT, path.as_bytes())),
    }
}

fn find(fs: &Fs, path: &str) -> fs::Result<Ino> {
    let (directory, name) = place(fs, path)?;
    let found = match name == KEPT.as_bytes() {
        true => fs.resolve(directory, real_name(fs, KEPT)?.as_bytes()),
        false => fs.resolve(directory, name),
    };
    found?.ok_or(FsError::Refused(libc::ENOENT))
}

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
