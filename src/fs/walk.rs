//! Walking the whole tree, and finding the files that damage has hit.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Fs, FsError, Result};
use crate::format::{Entry, Ino, Kind};
use crate::heal::LostStripes;

const ENTRIES_AT_A_TIME: usize = 1024;

impl Fs {
    /// Calls `visit` for every name beneath `top`, whose path is `path`, a directory before what is
    /// in it. For a directory that cannot be listed, `visit` gets the error.
    pub fn walk(
        &self,
        top: Ino,
        path: &Path,
        mut visit: impl FnMut(&Path, std::result::Result<Entry, FsError>),
    ) {
        let mut pending = vec![(top, path.to_owned(), 0)];
        let mut seen = BTreeSet::from([top]);
        while let Some((directory, path, after)) = pending.pop() {
            let entries = match self
                .meta
                .read(|view| view.entries(directory, after, ENTRIES_AT_A_TIME))
            {
                Ok(entries) => entries,
                Err(error) => {
                    visit(&path, Err(error.into()));
                    continue;
                }
            };
            if let Some((_, last)) = entries.get(ENTRIES_AT_A_TIME - 1) {
                pending.push((directory, path.clone(), last.cookie));
            }
            for (name, entry) in entries {
                // A name from disk must not be able to lead a caller out of the tree.
                if let Err(error) = super::names::check_name(&name) {
                    visit(&path, Err(error));
                    continue;
                }
                let path = path.join(OsStr::from_bytes(&name));
                visit(&path, Ok(entry));
                if entry.kind == Kind::Directory && seen.insert(entry.ino) {
                    pending.push((entry.ino, path, 0));
                }
            }
        }
    }

    /// The paths of the files that have bytes in the `lost` stripes, and of the directories that
    /// cannot be listed.
    pub fn files_in(&self, lost: &LostStripes) -> Result<Vec<PathBuf>> {
        let hit = self.content.files_in(lost)?;
        let mut paths = Vec::new();
        if !lost.0.is_empty() {
            self.walk(Ino::ROOT, Path::new("/"), |path, entry| {
                if !entry.is_ok_and(|entry| !hit.contains(&entry.ino)) {
                    paths.push(path.to_owned());
                }
            });
        }
        paths.sort();
        Ok(paths)
    }
}
