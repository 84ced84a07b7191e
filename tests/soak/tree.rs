//! The files in one worker's directory, as the model has them or as they were read.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use crate::common::read_fresh;

/// Files by their names. Successive trees share the files that are the same in both.
pub type Tree = BTreeMap<String, Arc<Vec<u8>>>;

/// Reads a directory from the mount itself, not from what the kernel has cached of its files.
pub fn read(directory: &Path) -> io::Result<Tree> {
    read_with(directory, |path| read_fresh(path))
}

pub fn read_with(directory: &Path, read: fn(&Path) -> io::Result<Vec<u8>>) -> io::Result<Tree> {
    let file = |entry: io::Result<fs::DirEntry>| {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        Ok((name, Arc::new(read(&entry.path())?)))
    };
    fs::read_dir(directory)?.map(file).collect()
}

/// Like [`read`], for a time when nothing excuses an error.
pub fn must_read(directory: &Path) -> Tree {
    read(directory).unwrap_or_else(|error| panic!("cannot read {directory:?}: {error}"))
}

/// Says briefly how `found` differs from `expected`. `None` if it does not.
pub fn difference(found: &Tree, expected: &Tree) -> Option<String> {
    if !found.keys().eq(expected.keys()) {
        let (found, expected) = (found.keys(), expected.keys());
        return Some(format!("the names are {found:?}, not {expected:?}"));
    }
    let mut pairs = found.iter().zip(expected.values());
    let ((name, found), expected) = pairs.find(|((_, found), expected)| found != expected)?;
    let mut wrong = (0..found.len().min(expected.len())).filter(|at| found[*at] != expected[*at]);
    let (first, last) = (wrong.next(), wrong.next_back());
    Some(format!(
        "{name} has {} bytes for {}, and is wrong from {first:?} to {last:?}",
        found.len(),
        expected.len()
    ))
}
