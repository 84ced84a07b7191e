//! Verifies that inodes and names agree with each other.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::{Result, View};
use crate::format::keys::{Key, Part, Space};
use crate::format::{Generation, Ino, Inode, InodeCounts, Kind};

const AT_A_TIME: usize = 1024;
/// More than this would tell nobody anything new.
const MAX_PROBLEMS: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Problem {
    /// `None` if it concerns the pool as a whole.
    pub inode: Option<Ino>,
    pub message: String,
}

#[derive(Default)]
pub(crate) struct Problems(pub Vec<Problem>);

impl Problems {
    pub fn report(&mut self, inode: Option<Ino>, message: String) {
        if self.0.len() < MAX_PROBLEMS {
            self.0.push(Problem { inode, message });
        }
    }

    pub fn compare(&mut self, inode: Option<Ino>, what: &str, recorded: u64, found: u64) {
        if recorded != found {
            self.report(
                inode,
                format!("{what}: {recorded} recorded, but {found} found"),
            );
        }
    }
}

/// A check of what else belongs to an inode.
type CheckMore<'a> = dyn FnMut(Ino, &Inode, &mut Problems) -> Result<()> + 'a;

/// Checks every inode and name, and calls `check_more` for each inode. Of a snapshot, it checks the
/// inodes that differ from those of the next.
pub(crate) fn check_inodes(
    view: View<'_>,
    problems: &mut Problems,
    check_more: &mut CheckMore<'_>,
) -> Result<()> {
    let mut checker = Checker {
        view,
        problems,
        check_more,
        links: BTreeMap::new(),
        names: BTreeMap::new(),
        parents: BTreeMap::new(),
    };
    // Meanwhile the live tree is that of a snapshot, and its own keys are neither one thing nor the other.
    if view.timeline().restoring().is_none() {
        checker.live_tree()?;
    }
    checker.snapshots()
}

struct Checker<'a> {
    view: View<'a>,
    problems: &'a mut Problems,
    check_more: &'a mut CheckMore<'a>,
    /// The names that each inode claims to have, and those that were found.
    links: BTreeMap<Ino, u64>,
    names: BTreeMap<Ino, u64>,
    /// The directory in which each directory was found.
    parents: BTreeMap<Ino, Ino>,
}

impl Checker<'_> {
    fn live_tree(&mut self) -> Result<()> {
        let inodes = Key::new(Space::Inode);
        let mut from = Key::inode(Ino::ROOT);
        let until = Key::inode(Ino::SNAPSHOTS);
        while let Some((key, _)) = self.view.scan(&from, &until, 1)?.pop() {
            let [number] = inodes.numbers_in(&key)?;
            self.report_on(Ino(number));
            // Past the key itself too, in case it is not spelt as it should be.
            from = Key::inode(Ino(number)).end().max(Key::after(&key));
        }
        self.names_and_counts()?;
        self.reachability();
        Ok(())
    }

    fn snapshots(&mut self) -> Result<()> {
        let view = self.view;
        let snapshots = view.snapshots()?;
        let directory = view.inode(Ino::SNAPSHOTS)?;
        if directory.is_some() {
            self.report_on(Ino::SNAPSHOTS);
        }
        let listed = directory.map_or(0, |directory| directory.size);
        (self.problems).compare(None, "snapshots", listed, snapshots.len() as u64);
        for (generation, snapshot) in &snapshots {
            if view.snapshot_named(&snapshot.name)? != Some(*generation) {
                let message = format!("snapshot {:?} cannot be found by name", snapshot.name);
                self.problems.report(None, message);
            }
        }
        let prefix = Key::new(Space::SavedInode);
        view.for_each(&prefix, |key, _| {
            let [generation, number] = prefix.numbers_in(key)?;
            self.layer(Generation(generation), Ino(number))
        })?;
        let prefix = Key::new(Space::Saved);
        view.for_each(&prefix, |key, _| {
            let [number, generation] = prefix.numbers_in(key)?;
            let index = Key::saved_inodes(Generation(generation)).number(number);
            if view.get_bytes(&index)?.is_none() {
                let message = "what is saved of it would never be given back".into();
                self.problems.report(Some(Ino(number)), message);
            }
            Ok(())
        })
    }

    /// Checks an inode as it is in the last snapshot that looks through one of its layers.
    fn layer(&mut self, generation: Generation, ino: Ino) -> Result<()> {
        if !self.view.is_listed(generation)? {
            let message = "it is saved for a snapshot that does not exist".into();
            self.problems.report(Some(ino), message);
        }
        if let Some(seer) = self.view.snapshot_before(generation.next())?
            && self.view.inode(ino.in_snapshot(seer.generation))?.is_some()
        {
            self.report_on(ino.in_snapshot(seer.generation));
        }
        self.links.clear();
        self.names.clear();
        self.parents.clear();
        Ok(())
    }

    fn report_on(&mut self, ino: Ino) {
        if let Err(error) = self.inode(ino) {
            self.problems.report(Some(ino), error.to_string());
        }
    }

    fn inode(&mut self, ino: Ino) -> Result<()> {
        let Some(inode) = self.view.inode(ino)? else {
            self.problems
                .report(Some(ino), "parts of it are left, but no attributes".into());
            return Ok(());
        };
        let names = match inode.kind {
            Kind::Directory => u64::from(inode.links > 0 && ino != Ino::ROOT),
            _ => inode.links.into(),
        };
        self.links.insert(ino, names);
        let xattrs = self.view.count_parts(ino, Part::Xattr)?;
        self.problems
            .compare(Some(ino), "xattrs", inode.xattrs.into(), xattrs);
        let target = self
            .view
            .link_target(ino)?
            .map(|target| target.len() as u64);
        if target != (inode.kind == Kind::Symlink).then_some(inode.size) {
            self.problems.report(
                Some(ino),
                "its link target does not fit its kind and size".into(),
            );
        }
        let leftover = self
            .view
            .get_bytes(&Key::new(Space::Leftover).number(ino.0))?;
        if (inode.links == 0 || inode.trimming) && leftover.is_none() && ino.can_change() {
            self.problems
                .report(Some(ino), "its space would never be given back".into());
        }
        self.entries(ino, &inode)?;
        (self.check_more)(ino, &inode, self.problems)
    }

    fn entries(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        let mut after = 0;
        let mut listed = 0;
        let mut subdirectories = 0;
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
                self.problems.report(
                    Some(ino),
                    format!("its entry {:?} {fault}", String::from_utf8_lossy(&name)),
                );
            }
        }
        let by_name = self.view.count_parts(ino, Part::EntryByName)?;
        self.problems
            .compare(Some(ino), "entries in its index of names", by_name, listed);
        let is_live_directory = inode.kind == Kind::Directory && inode.links > 0;
        self.problems.compare(
            Some(ino),
            "entries",
            if is_live_directory { inode.size } else { 0 },
            listed,
        );
        if is_live_directory {
            self.problems
                .compare(Some(ino), "links", inode.links.into(), 2 + subdirectories);
        }
        Ok(())
    }

    fn names_and_counts(&mut self) -> Result<()> {
        let links = std::mem::take(&mut self.links);
        for (ino, links) in &links {
            let names = self.names.get(ino).copied().unwrap_or(0);
            self.problems.compare(Some(*ino), "names", *links, names);
        }
        let InodeCounts { ever, now } = self.view.inode_counts()?;
        self.problems
            .compare(None, "inodes", now, links.len() as u64);
        if let Some((last, _)) = links.last_key_value().filter(|(last, _)| last.0 > ever) {
            self.problems
                .report(Some(*last), "its number would be given out again".into());
        }
        let root = self.view.inode(Ino::ROOT)?;
        if ever > 0 && root.is_none_or(|root| root.kind != Kind::Directory) {
            self.problems
                .report(None, "there is no root directory".into());
        }
        Ok(())
    }

    /// Directories that hold one another in a circle have all the right counts.
    fn reachability(&mut self) {
        let parents = std::mem::take(&mut self.parents);
        let mut reachable = BTreeSet::from([Ino::ROOT]);
        for &start in parents.keys() {
            let mut path = BTreeSet::new();
            let mut at = Some(start);
            while let Some(ino) = at.filter(|ino| !reachable.contains(ino) && path.insert(*ino)) {
                at = parents.get(&ino).copied();
            }
            if at.is_some_and(|ino| reachable.contains(&ino)) {
                reachable.extend(path);
            } else {
                self.problems
                    .report(Some(start), "it cannot be reached from the root".into());
            }
        }
    }
}
