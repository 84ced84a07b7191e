//! Verifies that the metadata agrees with itself, and with the log.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::keys::{Key, Part, Space};
use super::{Ino, Inode, Kind, Meta, Piece, Result, Run, View};
use crate::node::SegmentId;
use crate::store::Store;

const AT_A_TIME: usize = 1024;
/// More than this would tell nobody anything new.
const MAX_PROBLEMS: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Problem {
    /// `None` if it concerns the pool as a whole.
    pub inode: Option<Ino>,
    pub message: String,
}

impl Meta {
    /// Every inconsistency, up to a limit. Changes wait meanwhile. File contents are not read.
    pub fn check(&self) -> Vec<Problem> {
        self.read(|view| {
            let mut checker = Checker {
                view,
                store: &self.store,
                problems: Vec::new(),
                links: BTreeMap::new(),
                names: BTreeMap::new(),
                parents: BTreeMap::new(),
                usage: BTreeMap::new(),
                pieces: 0,
                preallocated: 0,
            };
            if let Err(error) = checker.run() {
                checker.report(None, format!("the check could not go on: {error}"));
            }
            checker.problems
        })
    }
}

struct Checker<'a> {
    view: View<'a>,
    store: &'a Store,
    problems: Vec<Problem>,
    /// The names that each inode claims to have, and those that were found.
    links: BTreeMap<Ino, u64>,
    names: BTreeMap<Ino, u64>,
    /// The directory in which each directory was found.
    parents: BTreeMap<Ino, Ino>,
    usage: BTreeMap<SegmentId, u64>,
    pieces: u64,
    preallocated: u64,
}

impl Checker<'_> {
    fn report(&mut self, inode: Option<Ino>, message: String) {
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(Problem { inode, message });
        }
    }

    fn compare(&mut self, inode: Option<Ino>, what: &str, recorded: u64, found: u64) {
        if recorded != found {
            self.report(
                inode,
                format!("{what}: {recorded} recorded, but {found} found"),
            );
        }
    }

    fn run(&mut self) -> Result<()> {
        let inodes = Key::new(Space::Inode);
        let mut from = inodes.clone();
        while let Some((key, _)) = self.view.scan(&from, &inodes.end(), 1)?.pop() {
            let [number] = inodes.numbers_in(&key)?;
            if let Err(error) = self.inode(Ino(number)) {
                self.report(Some(Ino(number)), error.to_string());
            }
            // Past the key itself too, in case it is not spelt as it should be.
            let (next, after) = (Key::inode(Ino(number)).end(), Key::from(&*key).bytes(&[0]));
            from = if *next > *after { next } else { after };
        }
        self.names_and_counts()?;
        self.reachability();
        self.segments()
    }

    fn inode(&mut self, ino: Ino) -> Result<()> {
        let Some(inode) = self.view.inode(ino)? else {
            self.report(Some(ino), "parts of it are left, but no attributes".into());
            return Ok(());
        };
        let names = match inode.kind {
            Kind::Directory => u64::from(inode.links > 0 && ino != Ino::ROOT),
            _ => inode.links.into(),
        };
        self.links.insert(ino, names);
        let xattrs = self.count(&Key::part(ino, Part::Xattr))?;
        self.compare(Some(ino), "xattrs", inode.xattrs.into(), xattrs);
        let target = self
            .view
            .link_target(ino)?
            .map(|target| target.len() as u64);
        if target != (inode.kind == Kind::Symlink).then_some(inode.size) {
            self.report(
                Some(ino),
                "its link target does not fit its kind and size".into(),
            );
        }
        let leftover = self
            .view
            .get_bytes(&Key::new(Space::Leftover).number(ino.0))?;
        if (inode.links == 0 || inode.trimming) && leftover.is_none() {
            self.report(Some(ino), "its space would never be given back".into());
        }
        self.entries(ino, &inode)?;
        self.extents(ino, &inode)
    }

    fn entries(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        let (mut after, mut listed, mut subdirectories) = (0, 0, 0);
        loop {
            let entries = self.view.entries(ino, after, AT_A_TIME)?;
            let Some((_, last)) = entries.last() else {
                break;
            };
            after = last.cookie;
            for (name, entry) in entries {
                listed += 1;
                *self.names.entry(entry.ino).or_default() += 1;
                if entry.kind == Kind::Directory {
                    subdirectories += 1;
                    self.parents.insert(entry.ino, ino);
                }
                let is_name = !matches!(&name[..], b"" | b"." | b"..")
                    && !name.iter().any(|byte| b"/\0".contains(byte));
                let fault = match self.view.inode(entry.ino)? {
                    _ if !is_name => "is not a valid name",
                    _ if self.view.entry(ino, &name)? != Some(entry) => {
                        "is listed, but cannot be looked up"
                    }
                    _ if entry.cookie > inode.last_cookie => "lies beyond the end of the listing",
                    None => "leads to no inode",
                    Some(child) if child.kind != entry.kind => "leads to an inode of another kind",
                    Some(child) if child.kind == Kind::Directory && child.parent != ino => {
                        "leads to a directory with another parent"
                    }
                    Some(_) => continue,
                };
                self.report(
                    Some(ino),
                    format!("its entry {:?} {fault}", String::from_utf8_lossy(&name)),
                );
            }
        }
        let by_name = self.count(&Key::part(ino, Part::EntryByName))?;
        self.compare(Some(ino), "entries in its index of names", by_name, listed);
        let is_live_directory = inode.kind == Kind::Directory && inode.links > 0;
        self.compare(
            Some(ino),
            "entries",
            if is_live_directory { inode.size } else { 0 },
            listed,
        );
        if is_live_directory {
            self.compare(Some(ino), "links", inode.links.into(), 2 + subdirectories);
        }
        Ok(())
    }

    fn extents(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        let mut allocated = 0u64;
        let mut end = 0;
        let mut seen = 0;
        loop {
            let before = end;
            for run in self.view.runs(ino, end..u64::MAX, AT_A_TIME)? {
                let range = run.range();
                let len = range.end - range.start;
                let fault = match &run {
                    _ if inode.kind != Kind::File => Some("belongs to no regular file"),
                    _ if len == 0 => Some("is empty"),
                    _ if range.start < end => Some("overlaps the one before"),
                    Run::Written(piece) => self.fault_in(ino, inode, piece)?,
                    Run::Preallocated(_) => None,
                };
                if let Some(fault) = fault {
                    self.report(Some(ino), format!("its extent at {} {fault}", range.start));
                }
                if let Some(piece) = run.written() {
                    *self.usage.entry(piece.extent.segment()).or_default() += len;
                    self.pieces += 1;
                } else {
                    self.preallocated = self.preallocated.saturating_add(len);
                }
                allocated = allocated.saturating_add(len);
                end = end.max(range.end);
                seen += 1;
            }
            if end == before {
                break;
            }
        }
        // One that lies wholly within another is never found by its offset.
        let stored = self.count(&Key::part(ino, Part::Extent))?;
        self.compare(Some(ino), "extents", stored, seen);
        self.compare(Some(ino), "bytes in extents", inode.allocated, allocated);
        Ok(())
    }

    fn fault_in(&self, ino: Ino, inode: &Inode, piece: &Piece) -> Result<Option<&'static str>> {
        let occupant = Key::new(Space::Occupant)
            .segment(piece.extent.segment())
            .number(ino.0)
            .number(piece.offset);
        Ok(if piece.end() > inode.size && !inode.trimming {
            Some("lies beyond the end of the file")
        } else if self.view.get_bytes(&occupant)?.is_none() {
            Some("is not in its segment's index")
        } else if !self.is_in_log(piece) {
            Some("is not in the log")
        } else {
            None
        })
    }

    fn is_in_log(&self, piece: &Piece) -> bool {
        let (id, is_writer) = (piece.extent.segment(), self.store.cursor().is_ok());
        match self.store.segment(id) {
            // A writer's latest bytes are not durable yet, so no segment counts them.
            Some(segment) if is_writer && !segment.sealed => true,
            Some(segment) => self.store.geometry.last_stripe(piece.extent).offset < segment.len,
            None => {
                is_writer
                    && self
                        .store
                        .segments()
                        .last()
                        .is_none_or(|(last, _)| *last < id)
            }
        }
    }

    fn names_and_counts(&mut self) -> Result<()> {
        let links = std::mem::take(&mut self.links);
        for (ino, links) in &links {
            let names = self.names.get(ino).copied().unwrap_or(0);
            self.compare(Some(*ino), "names", *links, names);
        }
        let (ever, now) = self.view.inode_counts()?;
        self.compare(None, "inodes", now, links.len() as u64);
        if let Some((last, _)) = links.last_key_value().filter(|(last, _)| last.0 > ever) {
            self.report(Some(*last), "its number would be given out again".into());
        }
        let root = self.view.inode(Ino::ROOT)?;
        if ever > 0 && root.is_none_or(|root| root.kind != Kind::Directory) {
            self.report(None, "there is no root directory".into());
        }
        Ok(())
    }

    /// Directories that hold one another in a circle have all the right counts.
    fn reachability(&mut self) {
        let (parents, mut reachable) = (
            std::mem::take(&mut self.parents),
            BTreeSet::from([Ino::ROOT]),
        );
        for &start in parents.keys() {
            let (mut path, mut at) = (BTreeSet::new(), Some(start));
            while let Some(ino) = at.filter(|ino| !reachable.contains(ino) && path.insert(*ino)) {
                at = parents.get(&ino).copied();
            }
            if at.is_some_and(|ino| reachable.contains(&ino)) {
                reachable.extend(path);
            } else {
                self.report(Some(start), "it cannot be reached from the root".into());
            }
        }
    }

    fn segments(&mut self) -> Result<()> {
        let (recorded, found) = (self.view.usage()?, std::mem::take(&mut self.usage));
        for id in recorded.keys().chain(found.keys()).collect::<BTreeSet<_>>() {
            let [recorded, found] =
                [&recorded, &found].map(|usage| usage.get(id).copied().unwrap_or(0));
            self.compare(
                None,
                &format!("bytes of files in segment {id}"),
                recorded,
                found,
            );
        }
        let preallocated = self.view.preallocated()?;
        self.compare(None, "preallocated bytes", preallocated, self.preallocated);
        let indexed = self.count(&Key::new(Space::Occupant))?;
        self.compare(
            None,
            "extents in the segments' indexes",
            indexed,
            self.pieces,
        );
        Ok(())
    }

    /// How many keys begin with `prefix`.
    fn count(&self, prefix: &Key) -> Result<u64> {
        let (mut from, until, mut count) = (prefix.clone(), prefix.end(), 0);
        loop {
            let mut found = self.view.scan(&from, &until, AT_A_TIME)?;
            count += found.len() as u64;
            match (found.len(), found.pop()) {
                (AT_A_TIME, Some((last, _))) => from = Key::from(&*last).bytes(&[0]),
                _ => return Ok(count),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::{Credentials, NewNode};
    use crate::meta::{MetaError, Need, Txn};
    use crate::node::Access;
    use crate::pool::{OpenOptions, Pool, PoolSpec, Shape};

    const DIRECTORY: Ino = Ino(2);
    const FILE: Ino = Ino(3);

    /// The problems of a pool that holds `/d/f`, after `damage`.
    fn problems_after(damage: impl FnOnce(&mut Txn<'_>)) -> Vec<String> {
        let scratch = tempfile::tempdir().unwrap();
        let spec = PoolSpec::load(scratch.path()).unwrap();
        drop(
            Pool::init(
                &spec,
                Shape {
                    data: Some(1),
                    parity: Some(1),
                },
            )
            .unwrap(),
        );
        let pool = Pool::open(&spec, OpenOptions::new(Access::Own)).unwrap();
        for (parent, name, kind) in [
            (Ino::ROOT, b"d", Kind::Directory),
            (DIRECTORY, b"f", Kind::File),
        ] {
            let new = NewNode {
                kind,
                mode: 0o700,
                umask: 0,
                owner: Credentials::default(),
                device: 0,
                link_target: &[],
            };
            pool.fs.create(parent, Some(name), &new).unwrap();
        }
        pool.fs.write(FILE, 0, &[7; 5000], false).unwrap();
        let meta = &pool.fs.meta;
        assert_eq!(meta.check(), []);
        meta.update(Need::Nothing, |txn| {
            damage(txn);
            Ok::<_, MetaError>(())
        })
        .unwrap();
        meta.check()
            .into_iter()
            .map(|problem| problem.message)
            .collect()
    }

    fn alter(txn: &mut Txn<'_>, ino: Ino, change: impl FnOnce(&mut Txn<'_>, &mut Inode)) {
        let mut inode = txn.view().inode(ino).unwrap().unwrap();
        change(txn, &mut inode);
        txn.put_inode(ino, &inode);
    }

    #[test]
    fn a_wrong_link_count_and_an_extent_past_the_end_are_found() {
        let problems =
            problems_after(|txn| alter(txn, FILE, |_, file| (file.links, file.size) = (2, 10)));
        assert_eq!(
            problems,
            [
                "its extent at 0 lies beyond the end of the file",
                "names: 2 recorded, but 1 found"
            ]
        );
    }

    #[test]
    fn a_name_without_an_inode_is_found() {
        let problems = problems_after(|txn| txn.delete(Key::part(FILE, Part::Attributes)));
        assert_eq!(problems[0], "its entry \"f\" leads to no inode");
    }

    #[test]
    fn a_segment_that_would_be_reclaimed_with_bytes_in_it_is_found() {
        let problems = problems_after(|txn| {
            let (id, _) = txn.view().usage().unwrap().pop_first().unwrap();
            txn.delete(Key::new(Space::Usage).segment(id));
        });
        assert!(
            matches!(&problems[..], [only] if only.ends_with("0 recorded, but 5000 found")),
            "{problems:?}"
        );
    }

    #[test]
    fn a_directory_moved_into_itself_is_found() {
        let problems = problems_after(|txn| {
            let entry = txn.view().entry(Ino::ROOT, b"d").unwrap().unwrap();
            alter(txn, Ino::ROOT, |txn, root| {
                txn.remove_entry(Ino::ROOT, root, b"d", entry);
                root.links -= 1;
            });
            alter(txn, DIRECTORY, |txn, inode| {
                txn.add_entry(DIRECTORY, inode, b"d", DIRECTORY, Kind::Directory);
                (inode.links, inode.parent) = (3, DIRECTORY);
            });
        });
        assert_eq!(problems, ["it cannot be reached from the root"]);
    }
}
