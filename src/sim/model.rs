//! What the tree should be, and the random operations that change it.

use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;

use rand::rngs::SmallRng;
use rand::{Rng, RngExt};

use crate::fs::{self, Allocate, Changes, Credentials, Fs, FsError, NewNode, RenameMode};
use crate::meta::{Ino, Kind};

const DIRECTORIES: [&str; 2] = ["", "d/"];
const NAMES: [&str; 3] = ["a", "b", "c"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Item {
    mode: u16,
    /// `None` for a directory.
    bytes: Option<Rc<Vec<u8>>>,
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
    Punch(String, usize, usize),
    Chmod(String, u16),
    Rename(String, String),
    Unlink(String),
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
        let (path, other) = (any_path(), any_path());
        let mut size = || match rng.random_range(0..4) {
            0 => rng.random_range(0..200),
            1 => rng.random_range(0..=scale / 4096) * 4096,
            _ => rng.random_range(0..scale),
        };
        let (offset, len) = (size(), size().max(1));
        match rng.random_range(0..12) {
            _ if !tree.contains_key("d") => Self::MakeDirectory,
            _ if !tree.contains_key(&path) => Self::Create(path),
            0 => Self::Truncate(path, offset),
            1 => Self::Punch(path, offset, len),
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

    pub fn apply_to_model(&self, tree: &mut Tree) {
        fn bytes<'t>(tree: &'t mut Tree, path: &str) -> &'t mut Vec<u8> {
            Rc::make_mut(tree.get_mut(path).unwrap().bytes.as_mut().unwrap())
        }
        match self {
            Self::MakeDirectory => drop(tree.insert(
                "d".into(),
                Item {
                    mode: 0o755,
                    bytes: None,
                },
            )),
            Self::Create(path) => drop(tree.insert(
                path.clone(),
                Item {
                    mode: 0o644,
                    bytes: Some(Rc::default()),
                },
            )),
            Self::Write {
                path,
                offset,
                len,
                seed,
            } => {
                let bytes = bytes(tree, path);
                bytes.resize(bytes.len().max(offset + len), 0);
                bytes[*offset..][..*len].copy_from_slice(&bytes_for(*seed, *len));
            }
            Self::Truncate(path, size) => bytes(tree, path).resize(*size, 0),
            Self::Punch(path, offset, len) => bytes(tree, path)
                .iter_mut()
                .skip(*offset)
                .take(*len)
                .for_each(|byte| *byte = 0),
            Self::Chmod(path, mode) => tree.get_mut(path).unwrap().mode = *mode,
            Self::Rename(from, to) => {
                let item = tree.remove(from).unwrap();
                tree.insert(to.clone(), item);
            }
            Self::Unlink(path) => drop(tree.remove(path)),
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
                false,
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
            Self::Punch(path, offset, len) => fs.allocate(
                find(fs, path)?,
                *offset as u64,
                *len as u64,
                Allocate {
                    clear: true,
                    check_room: false,
                    extend: false,
                },
            ),
            Self::Rename(from, to) => {
                fs.rename(place(fs, from)?, place(fs, to)?, RenameMode::Replace)
            }
            Self::Unlink(path) => {
                place(fs, path).and_then(|(directory, name)| fs.remove(directory, name, false))
            }
        }
    }
}

fn place<'p>(fs: &Fs, path: &'p str) -> fs::Result<(Ino, &'p [u8])> {
    match path.split_once('/') {
        Some((directory, name)) => Ok((find(fs, directory)?, name.as_bytes())),
        None => Ok((Ino::ROOT, path.as_bytes())),
    }
}

fn find(fs: &Fs, path: &str) -> fs::Result<Ino> {
    let (directory, name) = place(fs, path)?;
    let found = fs
        .lookup(directory, name)?
        .ok_or(FsError::Refused(libc::ENOENT))?;
    fs.forget(found.ino, 1);
    Ok(found.ino)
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
        fs.walk(Ino::ROOT, Path::new(""), |path, entry| {
            let item = entry.and_then(|entry| {
                let bytes = (entry.kind == Kind::File)
                    .then(|| fs.read(entry.ino, 0, 1 << 30))
                    .transpose()?;
                Ok(Item {
                    mode: fs.stat(entry.ino)?.inode.mode,
                    bytes: bytes.map(Rc::new),
                })
            });
            match item {
                Ok(item) => drop(observed.items.insert(path.display().to_string(), item)),
                Err(error) => drop(
                    observed
                        .first_error
                        .get_or_insert(format!("{}: {error}", path.display())),
                ),
            }
        });
        observed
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
