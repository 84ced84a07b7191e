//! Walking the whole tree, and finding the files that damage has hit.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Fs, FsError, Result};
use crate::format::{Entry, Ino, Kind};
use crate::heal::LostStripes;

const ENTRIES_AT_A_TIME: usize = 1024;
/// With this many damaged files named, older snapshots are left out.
const MAX_PATHS: usize = 100_000;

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

    /// The paths of the files that have bytes in the `lost` stripes, in snapshots too, and of the
    /// directories that cannot be listed.
    pub fn files_in(&self, lost: &LostStripes) -> Result<Vec<PathBuf>> {
        if lost.0.is_empty() {
            return Ok(Vec::new());
        }
        let damage = self.content.files_in(lost)?;
        let mut known = self.paths_of(Ino::ROOT, &damage.live_files());
        let mut paths = Vec::from_iter(known.iter().map(|path| Path::new("/").join(path)));
        let directory = Path::new("/").join(self.snapshots_directory()?);
        for (generation, snapshot) in self.snapshots()?.into_iter().rev() {
            if paths.len() >= MAX_PATHS {
                break;
            }
            let root = Ino::ROOT.in_snapshot(generation);
            let hit = damage.files_in(generation);
            // Few files move between one snapshot and the next, and a walk of each would take too long.
            known.retain(|path| self.follow(root, path).is_some_and(|it| hit.contains(&it)));
            let names = |ino: &Ino| self.stat(*ino).map_or(0, |it| it.inode.links as usize);
            if known.len() < hit.iter().map(names).sum() {
                known = self.paths_of(root, &hit);
            }
            let top = directory.join(snapshot.name);
            paths.extend(known.iter().map(|path| top.join(path)));
        }
        paths.sort();
        Ok(paths)
    }

    fn paths_of(&self, top: Ino, files: &BTreeSet<Ino>) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        self.walk(top, Path::new(""), |path, entry| {
            if !entry.is_ok_and(|entry| !files.contains(&entry.ino)) {
                paths.push(path.to_owned());
            }
        });
        paths
    }

    fn follow(&self, top: Ino, path: &Path) -> Option<Ino> {
        let step = |directory, name: &OsStr| self.resolve(directory, name.as_bytes()).ok()?;
        path.iter().try_fold(top, step)
    }
}
