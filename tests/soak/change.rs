//! One change to a worker's files: what it does to the model, and how it is made on the mount.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{FallocateFlags, MemfdFlags};

use crate::common::{noise, text};
use crate::tree::Tree;

/// A stretch of a file.
#[derive(Clone, Debug)]
pub struct Span {
    pub name: String,
    pub at: usize,
    pub len: usize,
}

#[derive(Clone, Copy, Debug)]
pub enum Through {
    Offset,
    Append,
    Mapping,
}

#[derive(Clone, Debug)]
pub enum Change {
    Create(String),
    /// The number decides the bytes.
    Write(Span, u64, Through),
    Truncate(String, usize),
    Punch(Span),
    /// From the span, to that offset of the named file.
    Copy(Span, String, usize),
    Rename(String, String),
    Unlink(String),
}

/// Half of all writes can be compressed.
fn bytes_for(seed: u64, len: usize) -> Vec<u8> {
    match seed % 2 {
        0 => noise(seed, len),
        _ => text(seed, len),
    }
}

fn edit<'a>(tree: &'a mut Tree, name: &str) -> &'a mut Vec<u8> {
    Arc::make_mut(tree.get_mut(name).unwrap())
}

fn put(file: &mut Vec<u8>, at: usize, bytes: &[u8]) {
    file.resize(file.len().max(at + bytes.len()), 0);
    file[at..][..bytes.len()].copy_from_slice(bytes);
}

impl Change {
    /// Whether the kernel or the mount may divide this change, so that only part of it takes effect.
    pub fn may_be_split(&self) -> bool {
        matches!(self, Self::Write(..) | Self::Punch(_) | Self::Copy(..))
    }

    pub fn applied_to(&self, before: &Tree) -> Tree {
        let mut tree = before.clone();
        match self {
            Self::Create(name) => drop(tree.insert(name.clone(), Arc::default())),
            Self::Write(Span { name, at, len }, seed, _) => {
                put(edit(&mut tree, name), *at, &bytes_for(*seed, *len));
            }
            Self::Truncate(name, len) => edit(&mut tree, name).resize(*len, 0),
            Self::Punch(Span { name, at, len }) => edit(&mut tree, name)[*at..][..*len].fill(0),
            Self::Copy(Span { name, at, len }, target, to) => {
                put(edit(&mut tree, target), *to, &before[name][*at..][..*len]);
            }
            Self::Rename(from, to) => {
                let file = tree.remove(from).unwrap();
                tree.insert(to.clone(), file);
            }
            Self::Unlink(name) => drop(tree.remove(name)),
        }
        tree
    }

    /// Leaves nothing open or mapped, so that a restore may follow.
    pub fn make_in(&self, directory: &Path) -> io::Result<()> {
        let path = |name: &str| directory.join(name);
        let open = |name: &str| File::options().read(true).write(true).open(path(name));
        match self {
            Self::Create(name) => File::create_new(path(name)).map(drop),
            Self::Write(Span { name, at, len }, seed, through) => {
                let bytes = bytes_for(*seed, *len);
                match through {
                    Through::Offset => open(name)?.write_all_at(&bytes, *at as u64),
                    Through::Append => {
                        (File::options().append(true).open(path(name))?).write_all(&bytes)
                    }
                    Through::Mapping => write_mapped(&open(name)?, *at, &bytes),
                }
            }
            Self::Truncate(name, len) => open(name)?.set_len(*len as u64),
            Self::Punch(Span { name, at, len }) => {
                let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                Ok(rustix::fs::fallocate(
                    open(name)?,
                    flags,
                    *at as u64,
                    *len as u64,
                )?)
            }
            Self::Copy(span, target, to) => copy(&open(&span.name)?, span, &open(target)?, *to),
            Self::Rename(from, to) => fs::rename(path(from), path(to)),
            Self::Unlink(name) => fs::remove_file(path(name)),
        }
    }
}

fn copy(source: &File, span: &Span, target: &File, to: usize) -> io::Result<()> {
    let (mut from, mut to) = (span.at as u64, to as u64);
    let mut left = span.len;
    while left > 0 {
        match rustix::fs::copy_file_range(source, Some(&mut from), target, Some(&mut to), left)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            copied => left -= copied,
        }
    }
    Ok(())
}

/// The kernel fills the mapping, from a file in memory. So a killed mount gives EFAULT, where a store
/// by this process would end it with SIGBUS.
#[allow(unsafe_code)]
fn write_mapped(file: &File, at: usize, bytes: &[u8]) -> io::Result<()> {
    let mut source = File::from(rustix::fs::memfd_create("soak", MemfdFlags::CLOEXEC)?);
    source.write_all(bytes)?;
    let (end, access) = (at + bytes.len(), libc::PROT_READ | libc::PROT_WRITE);
    let anywhere = std::ptr::null_mut();
    // SAFETY: the kernel chooses the address, so the mapping replaces no memory that is in use.
    let map = unsafe { libc::mmap(anywhere, end, access, libc::MAP_SHARED, file.as_raw_fd(), 0) };
    if map == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the bytes from `at` to `end` lie within the mapping, and no reference points into it.
    let stored = unsafe { libc::pread(source.as_raw_fd(), map.byte_add(at), bytes.len(), 0) };
    // SAFETY: this is the whole of the mapping, which is not used again.
    assert_eq!(unsafe { libc::munmap(map, end) }, 0);
    match usize::try_from(stored) == Ok(bytes.len()) {
        true => Ok(()),
        false => Err(io::Error::from_raw_os_error(libc::EFAULT)),
    }
}
