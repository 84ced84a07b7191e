//! Deleting a snapshot: what that would free, and freeing it.
//!
//! What was saved for a deleted snapshot is handed down to the one before, if that sees it too, and is
//! otherwise dropped. Every snapshot reads the same after each step.

use super::mapping::Map;
use super::sharing::Coverage;
use super::{Content, KEYS_AT_A_TIME, Txn};
use crate::format::{Generation, Ino};
use crate::meta::{Result, View};

/// With more than this, what a snapshot has twice may be taken for shared with others.
const MAX_STEPS_IN_MEMORY: usize = 1 << 19;

/// Empties some layers of the oldest deleted snapshot, and forgets it once they are all gone.
pub(super) fn step(txn: &mut Txn<'_>) -> Result<()> {
    let view = txn.view();
    let Some(deleted) = view.oldest_deleted_snapshot()? else {
        return Ok(());
    };
    let before = view.snapshot_before(deleted)?;
    let mut left = KEYS_AT_A_TIME;
    for (generation, ino) in view.saved_inodes((deleted, Ino::ROOT), KEYS_AT_A_TIME)? {
        if generation != deleted {
            break;
        }
        let heir = before.filter(|it| ino <= it.last_inode);
        let heir = heir.map(|it| it.generation);
        let (taken, runs) = txn.take(Map::Saved(ino, deleted), 0..u64::MAX, left)?;
        for mapping in taken {
            match heir.filter(|heir| mapping.is_older_than(*heir)) {
                Some(heir) => txn.insert(Map::Saved(ino, heir), mapping)?,
                None => txn.release(&mapping)?,
            }
        }
        left -= runs;
        if left > 0 {
            left -= txn.hand_down_keys((deleted, ino), heir, left)?.max(1);
        }
        if left == 0 {
            return Ok(());
        }
    }
    txn.forget_snapshot(deleted)
}

/// A place in the layers: a generation, an inode, and an offset in that file.
pub(super) type Place = (Generation, Ino, u64);

/// Gives up some of the bytes in deleted layers that no snapshot sees, and hands nothing down, so it
/// takes no room. Returns where to go on, unless that was all.
pub(super) fn drop_unseen(txn: &mut Txn<'_>, from: Place) -> Result<Option<Place>> {
    let (generation, ino, offset) = from;
    let view = txn.view();
    let Some((layer, its)) = view.saved_inodes((generation, ino), 1)?.pop() else {
        return Ok(None);
    };
    if view.snapshot(layer)?.is_some() {
        return Ok(Some((layer.next(), Ino::ROOT, 0)).filter(|next| *next > from));
    }
    let offset = if (layer, its) == (generation, ino) {
        offset
    } else {
        0
    };
    let heir = view.snapshot_before(layer)?.map(|it| it.generation);
    let map = Map::Saved(its, layer);
    let found = map.overlapping(view, offset..u64::MAX, KEYS_AT_A_TIME)?;
    let end = txn
        .extents()
        .reach(&found, offset..u64::MAX, KEYS_AT_A_TIME)?
        .end;
    for mapping in found {
        if heir.is_none_or(|heir| !mapping.is_older_than(heir)) {
            let range = mapping.offset..mapping.end().min(end);
            for taken in txn.take(map, range, usize::MAX)?.0 {
                txn.release(&taken)?;
            }
        }
    }
    let next = match end {
        u64::MAX => (layer, Ino(its.0.saturating_add(1)), 0),
        _ => (layer, its, end),
    };
    Ok(Some(next).filter(|next| *next > from))
}

/// The stored bytes of files that nothing but this snapshot has. Changes go on meanwhile.
pub(super) fn bytes_only_in(content: &Content, snapshot: Generation) -> Result<u64> {
    let meta = &content.meta;
    let before = meta.read(|view| view.snapshot_before(snapshot))?;
    let after = meta.read(|view| view.snapshot_after(snapshot))?;
    let mut references = Coverage::default();
    let mut bytes = 0;
    content.for_each_layer(
        snapshot..after.unwrap_or(Generation(u64::MAX)),
        |layer, ino| {
            let mut from = Some(0);
            while let Some(offset) = from {
                let map = Map::Saved(ino, layer);
                let found =
                    meta.read(|view| map.overlapping(view, offset..u64::MAX, KEYS_AT_A_TIME))?;
                from = (found.get(KEYS_AT_A_TIME - 1)).map(|last| last.end().max(offset + 1));
                let own = found.iter().filter(|it| {
                    it.is_older_than(snapshot)
                        && before.is_none_or(|before| !it.is_older_than(before.generation))
                });
                own.for_each(|it| references.add(it.shared().unwrap_or_default(), 1));
                if references.steps() >= MAX_STEPS_IN_MEMORY {
                    bytes += freed_by(content, &std::mem::take(&mut references))?;
                }
            }
            Ok(())
        },
    )?;
    Ok(bytes + freed_by(content, &references)?)
}

/// The bytes of the shared file that have no references but these.
fn freed_by(content: &Content, references: &Coverage) -> Result<u64> {
    let mut bytes = 0;
    for (mut rest, count) in references.stretches() {
        let mut count_some = |view: View<'_>, rest: std::ops::Range<u64>| -> Result<u64> {
            let held = Map::SHARED.overlapping(view, rest.clone(), KEYS_AT_A_TIME)?;
            let freed = held.iter().filter(|it| it.tag < count.unsigned_abs());
            bytes += freed
                .filter_map(|it| it.clip(view, rest.clone()).source())
                .map(|source| u64::from(source.stored_len()))
                .sum::<u64>();
            let last = held.get(KEYS_AT_A_TIME - 1);
            Ok(last.map_or(rest.end, |last| last.end().max(rest.start + 1)))
        };
        while !rest.is_empty() {
            rest.start = content.meta.read(|view| count_some(view, rest.clone()))?;
        }
    }
    Ok(bytes)
}
