//! Verifies that the extents of files agree with each other, with their inodes, and with the log.

use std::collections::{BTreeMap, BTreeSet};

use super::extents::reference_key;
use super::{Extents, Piece, Run, ranking};
use crate::format::keys::{Key, Part, Space};
use crate::format::{Ino, Inode, Kind};
use crate::layout::SegmentId;
use crate::log::Log;
use crate::meta::{Problem, Problems, Result, View, check_inodes, check_tree_usage, decode};

const AT_A_TIME: usize = 1024;

/// Checks inodes and names too.
pub(super) fn check(log: &Log, view: View<'_>) -> Vec<Problem> {
    let mut problems = Problems::default();
    let mut extents = ExtentChecker {
        log,
        view,
        usage: BTreeMap::new(),
        pieces: 0,
        preallocated: 0,
    };
    let checked = check_inodes(view, &mut problems, &mut |ino, inode, problems| {
        extents.file(ino, inode, problems)
    });
    let checked = checked
        .and_then(|()| extents.totals(&mut problems))
        .and_then(|()| check_tree_usage(view, &mut problems))
        .and_then(|()| ranking::check(log, view, &mut problems));
    if let Err(error) = checked {
        problems.report(None, format!("the check could not go on: {error}"));
    }
    problems.0
}

/// Adds up what the files have, to compare it with the recorded totals.
struct ExtentChecker<'a> {
    log: &'a Log,
    view: View<'a>,
    usage: BTreeMap<SegmentId, u64>,
    pieces: u64,
    preallocated: u64,
}

impl ExtentChecker<'_> {
    fn file(&mut self, ino: Ino, inode: &Inode, problems: &mut Problems) -> Result<()> {
        let mut allocated = 0u64;
        let mut end = 0;
        let mut seen = 0;
        loop {
            let before = end;
            for run in Extents(self.view).runs(ino, end..u64::MAX, AT_A_TIME)? {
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
                    problems.report(Some(ino), format!("its extent at {} {fault}", range.start));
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
        let stored = self.view.count(&Key::part(ino, Part::Extent))?;
        problems.compare(Some(ino), "extents", stored, seen);
        problems.compare(Some(ino), "bytes in extents", inode.allocated, allocated);
        Ok(())
    }

    fn fault_in(&self, ino: Ino, inode: &Inode, piece: &Piece) -> Result<Option<&'static str>> {
        Ok(if piece.end() > inode.size && !inode.trimming {
            Some("lies beyond the end of the file")
        } else if self.view.get_bytes(&reference_key(ino, piece))?.is_none() {
            Some("is not in its segment's index")
        } else if !self.log.contains(piece.extent) {
            Some("is not in the log")
        } else {
            None
        })
    }

    fn totals(&self, problems: &mut Problems) -> Result<()> {
        let mut recorded = BTreeMap::new();
        let prefix = Key::new(Space::Usage);
        self.view.for_each(&prefix, |key, value| {
            let id = prefix.segment_in(key)?;
            if *key == *Key::usage(id) {
                recorded.insert(id, decode(value)?);
            }
            Ok(())
        })?;
        let found = &self.usage;
        for id in recorded.keys().chain(found.keys()).collect::<BTreeSet<_>>() {
            let [recorded, found] =
                [&recorded, found].map(|usage| usage.get(id).copied().unwrap_or(0));
            problems.compare(
                None,
                &format!("bytes of files in segment {id}"),
                recorded,
                found,
            );
        }
        let preallocated = Extents(self.view).preallocated()?;
        problems.compare(None, "preallocated bytes", preallocated, self.preallocated);
        let indexed = self.view.count(&Key::new(Space::Reference))?;
        problems.compare(
            None,
            "extents in the segments' indexes",
            indexed,
            self.pieces,
        );
        Ok(())
    }
}
