//! All about a tree that two filesystems should agree on.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::common::walk;
use crate::operation::{LATEST_CHOSEN_SECOND, digest};

#[derive(Debug, PartialEq)]
pub struct Described {
    mode: String,
    owner: (u32, u32),
    /// Filesystems differ on these for directories.
    size_and_links: Option<(u64, u64)>,
    /// Shows which names are links to one file.
    first_name: PathBuf,
    /// Only if it was set, rather than taken from the clock.
    modified: Option<(i64, i64)>,
    contents: Option<u64>,
    target: Option<PathBuf>,
    xattrs: BTreeMap<String, Vec<u8>>,
}

pub fn describe(root: &Path) -> BTreeMap<PathBuf, Described> {
    let mut first_names = HashMap::new();
    let describe = |(path, metadata): (PathBuf, fs::Metadata)| {
        let name = path.strip_prefix(root).unwrap().to_owned();
        let described = Described {
            mode: format!("{:o}", metadata.mode()),
            owner: (metadata.uid(), metadata.gid()),
            size_and_links: (!metadata.is_dir()).then(|| (metadata.len(), metadata.nlink())),
            first_name: first_names
                .entry(metadata.ino())
                .or_insert(name.clone())
                .clone(),
            modified: (metadata.mtime() <= LATEST_CHOSEN_SECOND)
                .then(|| (metadata.mtime(), metadata.mtime_nsec())),
            contents: metadata
                .is_file()
                .then(|| digest(&fs::read(&path).unwrap())),
            target: fs::read_link(&path).ok(),
            xattrs: xattrs(&path),
        };
        (name, described)
    };
    walk(root).into_iter().map(describe).collect()
}

fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut names = [0; 1024];
    let len = rustix::fs::llistxattr(path, &mut names[..]).unwrap();
    let names = std::str::from_utf8(&names[..len]).unwrap().split('\0');
    let with_value = |name: &str| {
        let mut value = [0; 1024];
        let len = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        (name.to_owned(), value[..len].to_vec())
    };
    names
        .filter(|name| name.starts_with("user."))
        .map(with_value)
        .collect()
}
