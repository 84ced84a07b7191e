//! Verifies that the extents of files agree with each other, with their inodes, and with the log.

use std::collections::{BTreeMap, BTreeSet};

use super::mapping::{Map, Mapping};
use super::sharing::Coverage;
use super::{Extents, KEYS_AT_A_TIME, ranking};
use crate::format::keys::{Key, Space};
use crate::format::{FrameTotals, Ino, Inode, Kind};
use crate::layout::SegmentId;
use crate::log::Log;
use crate::meta::{Problem, Problems, Result, View, check_inodes, check_tree_usage, decode};

/// Checks inodes, names and snapshots too.
pub(super) fn check(log: &Log, view: View<'_>) -> Vec<Problem> {
    let mut problems = Problems::default();
    let checked = check_inodes(view, &mut problems, &mut |ino, inode, problems| {
        check_file(view, ino, inode, problems)
    });
    let checked = checked
        .and_then(|()| Accounts::add_up(log, view, &mut problems))
        .and_then(|accounts| accounts.compare(&mut problems))
        .and_then(|()| check_tree_usage(view, &mut problems))
        .and_then(|()| ranking::check(log, view, &mut problems));
    if let Err(error) = checked {
        problems.report(None, format!("the check could not go on: {error}"));
    }
    problems.0
}

/// Checks a file's extents against its inode, as the live tree or one snapshot has them.
fn check_file(view: View<'_>, ino: Ino, inode: &Inode, problems: &mut Problems) -> Result<()> {
    let mut allocated = 0u64;
    let mut end = 0;
    loop {
        let before = end;
        for mapping in Extents(view).mappings(ino, end..u64::MAX, KEYS_AT_A_TIME)? {
            let may_lie_beyond = inode.trimming || mapping.is_preallocated();
            let fault = match () {
                () if inode.kind != Kind::File => Some("belongs to no regular file"),
                () if mapping.offset < end => Some("overlaps the one before"),
                () if mapping.end() > inode.size && !may_lie_beyond => {
                    Some("lies beyond the end of the file")
                }
                () => None,
            };
            report(problems, ino, &mapping, fault);
            allocated = allocated.saturating_add(mapping.len());
            end = end.max(mapping.end());
        }
        if end == before {
            break;
        }
    }
    problems.compare(Some(ino), "bytes in extents", inode.allocated, allocated);
    Ok(())
}

fn report(problems: &mut Problems, ino: Ino, mapping: &Mapping, fault: Option<&str>) {
    if let Some(fault) = fault {
        problems.report(
            Some(ino),
            format!("its extent at {} {fault}", mapping.offset),
        );
    }
}

/// What all stored mappings come to, to be compared with the recorded totals.
struct Accounts<'a> {
    log: &'a Log,
    view: View<'a>,
    usage: BTreeMap<SegmentId, u64>,
    pieces: u64,
    preallocated: u64,
    frames: FrameTotals,
    /// The references to the shared file, less those that it has counted.
    uncounted: Coverage,
    /// The map of the last mapping, and where that ended.
    last: Option<(Map, u64)>,
}

impl<'a> Accounts<'a> {
    fn add_up(log: &'a Log, view: View<'a>, problems: &mut Problems) -> Result<Self> {
        let mut accounts = Self {
            log,
            view,
            usage: BTreeMap::new(),
            pieces: 0,
            preallocated: 0,
            frames: FrameTotals::default(),
            uncounted: Coverage::default(),
            last: None,
        };
        for prefix in [Space::Inode, Space::Saved].map(Key::new) {
            view.for_each(&prefix, |key, value| match Map::find_in(key, value)? {
                Some((map, mapping)) => accounts.add(map, &mapping, problems),
                None => Ok(()),
            })?;
        }
        Ok(accounts)
    }

    fn add(&mut self, map: Map, mapping: &Mapping, problems: &mut Problems) -> Result<()> {
        let (Map::Live(ino) | Map::Saved(ino, _)) = map;
        report(problems, ino, mapping, self.fault_in(map, mapping)?);
        self.last = Some((map, mapping.end()));
        if let Some(source) = mapping.source() {
            *self.usage.entry(source.extent.segment()).or_default() +=
                u64::from(source.stored_len());
            self.frames.count(&source, 1);
            self.pieces += 1;
        }
        if let Some(range) = mapping.shared() {
            self.uncounted.add(range, 1);
        }
        if map == Map::SHARED {
            let counted = (-1i64).saturating_sub_unsigned(mapping.tag);
            self.uncounted.add(mapping.range(), counted);
        }
        if mapping.is_preallocated() && map == Map::Live(ino) {
            self.preallocated = self.preallocated.saturating_add(mapping.len());
        }
        Ok(())
    }

    fn fault_in(&self, map: Map, mapping: &Mapping) -> Result<Option<&'static str>> {
        let reference = map.reference_key(mapping);
        let indexed = reference.map(|key| self.view.get_bytes(&key)).transpose()?;
        Ok(if mapping.len() == 0 {
            Some("is empty")
        } else if (self.last).is_some_and(|(last, end)| last == map && mapping.offset < end) {
            Some("is stored over the one before")
        } else if indexed == Some(None) {
            Some("is not in its segment's index")
        } else if mapping
            .source()
            .is_some_and(|it| !self.log.contains(it.extent))
        {
            Some("is not in the log")
        } else {
            None
        })
    }

    fn compare(&self, problems: &mut Problems) -> Result<()> {
        for (range, uncounted) in self.uncounted.stretches() {
            let which = if uncounted > 0 { "more" } else { "fewer" };
            let message = format!("the shared bytes {range:?} have {which} owners than recorded");
            problems.report(None, message);
        }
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
        let FrameTotals { unpacked, stored } = Extents(self.view).frame_totals()?;
        problems.compare(None, "compressed bytes", unpacked, self.frames.unpacked);
        problems.compare(None, "bytes in frames", stored, self.frames.stored);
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
