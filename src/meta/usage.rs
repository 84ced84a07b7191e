//! Which segments the tree lies in. Keys give its bytes in each, and the nodes of the page map
//! that those belong to. Only checkpoints change them.

use std::collections::{BTreeMap, BTreeSet};

use redb::ReadableTable;

use super::map_update::Shifts;
use super::overlay::Overlay;
use super::page_map::NodeId;
use super::tree::Table;
use super::{Problems, Result, View, decode};
use crate::format::keys::{Key, SegmentPart, Space};
use crate::format::{DecodeError, encoding};
use crate::layout::SegmentId;

/// The keys that count a node's bytes in a segment: the segment's total, and the node's share.
fn keys_of(segment: SegmentId, node: NodeId) -> [Key; 2] {
    let share = Key::segment_part(segment, SegmentPart::MapNode);
    [
        Key::segment_part(segment, SegmentPart::TreeBytes),
        share.number(node.level.into()).number(node.index),
    ]
}

/// What the keys in `table` become through the `shifts` of one `checkpoint`.
pub(super) fn keys_after(shifts: &Shifts, table: &Table, checkpoint: u64) -> Result<Overlay> {
    let mut keys = Overlay::default();
    let mut changes = BTreeMap::<Key, i64>::new();
    for (&(segment, node), bytes) in shifts {
        for key in keys_of(segment, node) {
            *changes.entry(key).or_default() += bytes;
        }
        // With a number of its own, it cannot be hidden by the removal of an earlier one.
        let changed = Key::new(Space::Changed).segment(segment).number(checkpoint);
        keys.set(&changed, Some(Vec::new()));
    }
    for (key, change) in changes {
        let before: u64 = table.get(&*key)?.map_or(Ok(0), |it| decode(it.value()))?;
        let after = before.saturating_add_signed(change);
        keys.set(&key, (after > 0).then(|| encoding::encode(&after)));
    }
    Ok(keys)
}

impl View<'_> {
    pub fn tree_bytes_in(self, segment: SegmentId) -> Result<u64> {
        Ok(self
            .get(&Key::segment_part(segment, SegmentPart::TreeBytes))?
            .unwrap_or(0))
    }

    pub(super) fn may_have_pages_in(self, segment: SegmentId) -> Result<bool> {
        Ok(!self.saved.map.root.uncounted.is_empty() || !self.nodes_in(segment, 1)?.is_empty())
    }

    /// Up to `limit` of the nodes that lie in a segment, or have pages there.
    pub(super) fn nodes_in(self, segment: SegmentId, limit: usize) -> Result<Vec<NodeId>> {
        let prefix = Key::segment_part(segment, SegmentPart::MapNode);
        let found = self.scan(&prefix, &prefix.end(), limit)?;
        let nodes = found.iter().map(|(key, _)| {
            let [level, index] = prefix.numbers_in(key)?;
            let level = level
                .try_into()
                .map_err(|_| DecodeError::Damaged("metadata key"))?;
            Ok(NodeId { level, index })
        });
        nodes.collect()
    }
}

/// Reads the whole page map, and compares it with the keys and with the log.
pub(crate) fn check_tree_usage(view: View<'_>, problems: &mut Problems) -> Result<()> {
    let map = &view.saved.map;
    let mut found = BTreeMap::<Key, u64>::new();
    let mut total = 0;
    let mut missing = BTreeSet::new();
    map.walk(0, |node| {
        for extent in node.extents() {
            if !map.log.contains(extent) {
                missing.insert(extent.segment());
            }
            if map.is_counted(node.id) {
                total += u64::from(extent.len);
                for key in keys_of(extent.segment(), node.id) {
                    *found.entry(key).or_default() += u64::from(extent.len);
                }
            }
        }
    })?;
    for id in missing {
        problems.report(
            None,
            format!("pages of the tree in segment {id} are not in the log"),
        );
    }
    problems.compare(None, "bytes of the tree", map.root.stored_bytes, total);

    let prefix = Key::new(Space::Usage);
    let mut compare = |key: &[u8], recorded, found| {
        let what = format!("bytes of the tree in segment {}", prefix.segment_in(key)?);
        problems.compare(None, &what, recorded, found);
        Ok(())
    };
    view.for_each(&prefix, |key, value| {
        if *key < *Key::segment_part(prefix.segment_in(key)?, SegmentPart::TreeBytes) {
            return Ok(());
        }
        compare(key, decode(value)?, found.remove(key).unwrap_or(0))
    })?;
    found
        .iter()
        .try_for_each(|(key, bytes)| compare(key, 0, *bytes))
}
