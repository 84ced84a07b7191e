//! Walking the whole tree, and finding the files that damage has hit.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Fs, FsError, Result};
use crate::meta::{Entry, Ino, Kind};
use crate::node::{SegmentId, ShardOffset};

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
        let (mut pending, mut seen) = (vec![(top, path.to_owned(), 0)], BTreeSet::from([top]));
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

    /// The paths of the files that have bytes in the given stretches of shards, and of the
    /// directories that cannot be listed.
    pub fn files_in(
        &self,
        stretches: &BTreeMap<SegmentId, Vec<Range<ShardOffset>>>,
    ) -> Result<Vec<PathBuf>> {
        let geometry = &self.meta.store.geometry;
        let mut hit = BTreeSet::new();
        for (segment, stretches) in stretches {
            let mut after = None;
            loop {
                let occupants = self
                    .meta
                    .read(|view| view.occupants(*segment, after, ENTRIES_AT_A_TIME))?;
                let Some((ino, piece)) = occupants.last() else {
                    break;
                };
                after = Some((*ino, piece.offset));
                for (ino, piece) in occupants {
                    let (first, last) = (
                        piece.extent.stripe.offset,
                        geometry.last_stripe(piece.extent).offset,
                    );
                    if stretches
                        .iter()
                        .any(|stretch| first < stretch.end && stretch.start <= last)
                    {
                        hit.insert(ino);
                    }
                }
            }
        }
        let mut paths = Vec::new();
        if !stretches.is_empty() {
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
