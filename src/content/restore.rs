//! Makes the live tree's own keys those of the snapshot that is being restored.
//!
//! The live tree has read as that snapshot since the restoring began, and takes no changes, so nobody
//! sees the steps. They touch only the inodes that differ, and may be repeated: after a crash, they
//! begin again from the first inode.

use super::mapping::{Map, Mapping};
use super::room::room_held_for;
use super::{Content, KEYS_AT_A_TIME, Txn, sharing};
use crate::format::keys::{Key, Part, Space};
use crate::format::{Generation, Ino};
use crate::meta::Result;

/// Each page of the tree is stored twice, and may well be half empty.
const STORED_PER_BYTE: u64 = 4;

/// How far it has got.
#[derive(Clone)]
pub(super) enum Cursor {
    /// All inodes before this one are done.
    Before(Ino),
    Extents(Ino, u64),
    Keys(Ino, Key),
}

impl Default for Cursor {
    fn default() -> Self {
        Self::Before(Ino::ROOT)
    }
}

/// The room that restoring a snapshot takes, generously: for its metadata, and for what it had preallocated.
pub(super) fn room_needed(content: &Content, snapshot: Generation) -> Result<u64> {
    let record = content.meta.read(|view| view.snapshot(snapshot))?;
    let last = record.map_or(Ino::SNAPSHOTS, |it| it.last_inode);
    let cost = |key: &[u8], value: &[u8]| (key.len() + value.len()) as u64 * STORED_PER_BYTE;
    let mut bytes = 0;
    let younger = Key::inode(last).end()..Key::inode(Ino::SNAPSHOTS);
    content.for_each_key(younger, |key, value| {
        bytes += cost(key, value);
        Ok(())
    })?;
    let mut preallocated = 0u64;
    let saved = Key::new(Space::Saved);
    content.for_each_key(saved.clone()..saved.end(), |key, value| {
        let [_, generation] = saved.numbers_in(key)?;
        if Generation(generation) >= snapshot {
            // It becomes live again, and what it replaces is saved.
            bytes += 2 * cost(key, value);
            let mapping = Map::find_in(key, value)?.map(|(_, mapping)| mapping);
            let held = mapping.filter(|it| it.is_preallocated() && it.is_older_than(snapshot));
            preallocated = preallocated.saturating_add(held.map_or(0, |it| it.len()));
        }
        Ok(())
    })?;
    Ok(bytes.saturating_add(room_held_for(preallocated)))
}

/// Does one transaction's worth, and returns where to go on.
pub(super) fn step(txn: &mut Txn<'_>, mut cursor: Cursor) -> Result<Cursor> {
    let Some(snapshot) = txn.view().timeline().restoring() else {
        return Ok(Cursor::default());
    };
    let mut work = 0;
    while work < KEYS_AT_A_TIME {
        let (done, next) = match cursor {
            Cursor::Before(from) => match txn.view().next_changed_inode(snapshot, from)? {
                Some((ino, true)) => (1, Cursor::Extents(ino, 0)),
                Some((ino, false)) => (1, Cursor::Before(Ino(ino.0 + 1))),
                None => return txn.set_restoring(None).map(|()| Cursor::default()),
            },
            Cursor::Extents(ino, offset) => match restore_extents(txn, snapshot, ino, offset)? {
                (runs, u64::MAX) => (runs, Cursor::Keys(ino, Key::of(Part::Attributes))),
                (runs, reached) => (runs, Cursor::Extents(ino, reached)),
            },
            Cursor::Keys(ino, from) => {
                match txn.restore_keys((snapshot, ino), &from, KEYS_AT_A_TIME)? {
                    (keys, Some(reached)) => (keys, Cursor::Keys(ino, reached)),
                    (keys, None) => (keys, Cursor::Before(Ino(ino.0 + 1))),
                }
            }
        };
        work += done;
        cursor = next;
    }
    Ok(cursor)
}

/// Restores some of a file from `offset` on. Returns how many runs it looked at, and where they end.
fn restore_extents(
    txn: &mut Txn<'_>,
    snapshot: Generation,
    ino: Ino,
    offset: u64,
) -> Result<(usize, u64)> {
    let extents = txn.extents();
    let live = Map::Live(ino);
    let mut range = offset..u64::MAX;
    // The live file first: looking in the snapshot costs as much as that has in the range.
    let present = live.overlapping(txn.view(), range.clone(), KEYS_AT_A_TIME)?;
    let of_present = extents.reach(&present, range.clone(), KEYS_AT_A_TIME)?;
    range.end = of_present.end;
    let wanted = extents.mappings(ino.in_snapshot(snapshot), range.clone(), KEYS_AT_A_TIME)?;
    let of_wanted = extents.reach(&wanted, range.clone(), KEYS_AT_A_TIME)?;
    range.end = of_wanted.end;

    for mapping in present.iter().filter(|it| !it.is_older_than(snapshot)) {
        txn.unmap(
            ino,
            mapping.clip(txn.view(), range.clone()).range(),
            usize::MAX,
        )?;
    }
    for mapping in wanted.iter().filter(|it| it.offset < range.end) {
        let mapping = mapping.clip(txn.view(), range.clone());
        // Whatever is live there now has been so ever since the snapshot.
        if live.overlapping(txn.view(), mapping.range(), 1)?.is_empty() {
            sharing::count_reference(txn, &mapping, 1)?;
            let tag = txn.new_tag();
            txn.insert(live, Mapping { tag, ..mapping })?;
        }
    }
    Ok((of_wanted.runs + of_present.runs, range.end))
}
