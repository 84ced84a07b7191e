//! Finds the files that have bytes in stripes that are beyond repair.

use std::collections::BTreeSet;
use std::ops::Range;

use super::mapping::{Map, Mapping};
use super::{Content, Extents, KEYS_AT_A_TIME};
use crate::format::keys::{Key, Space};
use crate::format::{Generation, Ino};
use crate::heal::LostStripes;
use crate::meta::Result;

/// Each file that is hit: the first snapshot that has the damage, and the last unless it is still live.
#[derive(Default)]
pub(crate) struct Damage(BTreeSet<(Ino, Generation, Option<Generation>)>);

impl Damage {
    pub fn live_files(&self) -> BTreeSet<Ino> {
        let live = self.0.iter().filter(|(.., last)| last.is_none());
        live.map(|(ino, ..)| *ino).collect()
    }

    pub fn files_in(&self, snapshot: Generation) -> BTreeSet<Ino> {
        let hits = self.0.iter();
        let seen =
            hits.filter(|(_, first, last)| (*first..=last.unwrap_or(snapshot)).contains(&snapshot));
        seen.map(|(ino, ..)| ino.in_snapshot(snapshot)).collect()
    }

    fn add(&mut self, map: Map, mapping: &Mapping) {
        let first = Generation(mapping.tag).next();
        self.0.insert(match map {
            Map::Live(ino) => (ino, first, None),
            Map::Saved(ino, last) => (ino, first, Some(last)),
        });
    }
}

pub(super) fn find(content: &Content, lost: &LostStripes) -> Result<Damage> {
    let mut damage = Damage::default();
    let mut shared = Vec::new();
    for (segment, ranges) in &lost.0 {
        let mut after = None;
        loop {
            let reached = content.meta.read(|view| -> Result<_> {
                let references = Extents(view).references(*segment, after, KEYS_AT_A_TIME)?;
                for (ino, piece) in &references {
                    let first = piece.source.extent.stripe.offset;
                    let last = view
                        .geometry(*segment)
                        .last_stripe(piece.source.extent)
                        .offset;
                    let map = Map::Live(*ino);
                    if !ranges.iter().any(|it| first < it.end && it.start <= last) {
                        continue;
                    } else if map == Map::SHARED {
                        shared.push(piece.range());
                    } else if let Some(mapping) = map.starting_at(view, piece.offset)? {
                        damage.add(map, &mapping);
                    }
                }
                Ok(references.last().map(|(ino, piece)| (*ino, piece.offset)))
            })?;
            after = reached;
            if after.is_none() {
                break;
            }
        }
    }
    if !shared.is_empty() {
        shared.sort_by_key(|range| range.start);
        find_owners(content, &shared, &mut damage)?;
    }
    Ok(damage)
}

/// Nothing leads from the shared file to its owners, so this goes through all mappings.
fn find_owners(content: &Content, shared: &[Range<u64>], damage: &mut Damage) -> Result<()> {
    let is_hit = |range: Range<u64>| {
        let next = shared.get(shared.partition_point(|it| it.end <= range.start));
        next.is_some_and(|it| it.start < range.end)
    };
    for prefix in [Space::Inode, Space::Saved].map(Key::new) {
        content.for_each_key(prefix.clone()..prefix.end(), |key, value| {
            if let Some((map, mapping)) = Map::find_in(key, value)?
                && mapping.shared().is_some_and(is_hit)
            {
                damage.add(map, &mapping);
            }
            Ok(())
        })?;
    }
    Ok(())
}
