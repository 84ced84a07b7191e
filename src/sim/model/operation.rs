//! The random operations, and what each does to the model and to the real filesystem.

use std::ops::Range;
use std::path::Path;
use std::rc::Rc;

use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{Rng, RngExt};

use super::{Backing, Contents, Item, KEPT, SNAPSHOTS, Tree, WORD};
use crate::format::{Ino, Kind, Origin};
use crate::fs::{
    self, Allocate, Changes, Credentials, Fs, FsError, NewNode, RenameMode, Size, SnapshotError,
};

const DIRECTORIES: [&str; 2] = ["", "d/"];
const NAMES: [&str; 3] = ["a", "b", "c"];
const SNAPSHOT_NAMES: [&str; 4] = ["one", "two", "three", KEPT];

#[derive(Debug)]
pub(in crate::sim) enum Operation {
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
    let copies: Vec<_> = copies
        .chain([(in_snapshot(name), Item::DIRECTORY)])
        .collect();
    tree.extend(copies);
}

/// Noise, of which a stretch is mixed with words, so that it can be compressed.
fn bytes_for(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let mut rng = <SmallRng as rand::SeedableRng>::seed_from_u64(seed);
    rng.fill_bytes(&mut bytes);
    let from = rng.random_range(0..=len) * rng.random_range(0..2);
    let stretch = bytes[from..].chunks_exact_mut(3 * WORD.len());
    for line in stretch.take(rng.random_range(0..=len / WORD.len())) {
        line[..2 * WORD.len()].copy_from_slice([WORD; 2].as_flattened());
    }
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
            Self::MakeDirectory => drop(tree.insert("d".into(), Item::DIRECTORY)),
            Self::Create(path) => drop(tree.insert(path.clone(), Item::empty_file())),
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
        let set = |path, changes| {
            fs.set_attributes(find(fs, path)?, &changes, |_| true)
                .map(drop)
        };
        match self {
            Self::MakeDirectory => create(fs, "d", Kind::Directory, 0o755),
            Self::Create(path) => create(fs, path, Kind::File, 0o644),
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

fn create(fs: &Fs, path: &str, kind: Kind, mode: u16) -> fs::Result<()> {
    let (directory, name) = place(fs, path)?;
    let new = NewNode {
        kind,
        mode,
        umask: 0,
        owner: Credentials::default(),
        device: 0,
        link_target: &[],
    };
    let made = fs.create(directory, Some(name), &new);
    made.map(|made| fs.forget(made.ino, 1))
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
