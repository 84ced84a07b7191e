//! Makes a checkpoint's page map from the one before, a level at a time from the leaves up. It
//! reads and writes only the nodes that change.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Result;
use super::page_map::{Node, NodeId, PageMap};
use super::rewrite::Plan;
use crate::format::{MapNode, Twins, encoding};
use crate::layout::SegmentId;

const NODES_PER_APPEND: usize = 512;

/// Where some pages are, or some nodes of one level. `None` stands for zeros.
pub(super) type Places = BTreeMap<u64, Option<Twins>>;

/// How many bytes each node has gained or lost in each segment.
pub(super) type Shifts = BTreeMap<(SegmentId, NodeId), i64>;

/// What has happened to the file since a map was saved.
pub(super) struct Changes {
    /// It was cut at this page, before any later one of `pages` was written.
    pub cut_at: Option<u64>,
    pub pages: Places,
    pub file_len: u64,
}

pub(super) fn save(old: &PageMap, changes: Changes, plan: &Plan) -> Result<(PageMap, Shifts)> {
    let mut update = Update {
        old,
        new: old.clone(),
        cut_at: changes.cut_at,
        shifts: Shifts::new(),
    };
    update.count_leaves(plan.leaves_to_count)?;

    let mut rewritten = plan.nodes.clone();
    if let Some(cut_at) = changes.cut_at {
        old.walk(cut_at, |node| rewritten.extend([node.id]))?;
    }
    let mut places = changes.pages;
    for level in 0..old.root.height {
        places = update.write_level(level, &places, &rewritten)?;
    }
    let mut top: Places = (0..).zip(old.root.top.iter().copied()).collect();
    top.extend(places);
    top.retain(|_, place| place.is_some());
    let len = |top: &Places| top.last_key_value().map_or(0, |(index, _)| index + 1);
    while len(&top) > old.slots_per_node() {
        top = update.write_level(update.new.root.height, &top, &BTreeSet::new())?;
        update.new.root.height += 1;
    }

    let Update {
        mut new,
        mut shifts,
        ..
    } = update;
    shifts.retain(|_, bytes| *bytes != 0);
    let root = &mut new.root;
    root.top = (0..len(&top)).map(|index| *top.get(&index)?).collect();
    root.file_len = changes.file_len;
    root.stored_bytes = root
        .stored_bytes
        .saturating_add_signed(shifts.values().sum());
    Ok((new, shifts))
}

struct Update<'a> {
    old: &'a PageMap,
    new: PageMap,
    cut_at: Option<u64>,
    shifts: Shifts,
}

#[derive(Clone, Copy)]
enum Shift {
    Gained = 1,
    Lost = -1,
}

impl Update<'_> {
    fn count_leaves(&mut self, leaves: usize) -> Result<()> {
        for index in self.old.root.uncounted.clone().take(leaves) {
            self.new.root.uncounted.start = index + 1;
            if let Some(leaf) = self.old.node(NodeId::leaf(index))? {
                self.note(&leaf, Shift::Gained);
            }
        }
        Ok(())
    }

    fn note(&mut self, node: &Node, shift: Shift) {
        if self.new.is_counted(node.id) {
            for extent in node.extents() {
                let bytes = self.shifts.entry((extent.segment(), node.id)).or_default();
                *bytes += shift as i64 * i64::from(extent.len);
                // Most of a leaf's pages stay where they are, and need take no memory.
                if *bytes == 0 {
                    self.shifts.remove(&(extent.segment(), node.id));
                }
            }
        }
    }

    /// Appends the nodes of `level` that have `changed` slots or are to be `rewritten` anyway.
    /// Returns where they are now.
    fn write_level(
        &mut self,
        level: u8,
        changed: &Places,
        rewritten: &BTreeSet<NodeId>,
    ) -> Result<Places> {
        let parents = changed.keys().map(|slot| slot / self.old.slots_per_node());
        let mut ids: BTreeSet<_> = parents.map(|index| NodeId { level, index }).collect();
        ids.extend(rewritten.iter().filter(|id| id.level == level));

        let mut places = Places::new();
        for ids in Vec::from_iter(ids).chunks(NODES_PER_APPEND) {
            let mut filled = Vec::new();
            for &id in ids {
                let slots = self.replace(id, changed)?;
                places.insert(id.index, None);
                if slots.iter().any(Option::is_some) {
                    filled.push((id, Arc::new(slots)));
                }
            }
            let encoded: Vec<_> = filled
                .iter()
                .map(|(_, slots)| encoding::encode(&**slots))
                .collect();
            self.old.log.admit()?;
            let appended = self.old.log.append_twice(&encoded)?;
            for ((id, slots), place) in filled.into_iter().zip(appended) {
                places.insert(id.index, Some(place));
                self.new.cache.insert(place, slots.clone());
                self.note(&Node { id, place, slots }, Shift::Gained);
            }
        }
        Ok(places)
    }

    /// Gives up a node, and returns the slots of the one that takes its place.
    fn replace(&mut self, id: NodeId, changed: &Places) -> Result<MapNode> {
        let old = self.old.node(id)?;
        if let Some(old) = &old {
            self.note(old, Shift::Lost);
        }
        let len = self.old.slots_per_node();
        let slots = (0..len).map(|slot| {
            let number = id.index * len + slot;
            let is_cut = id.is_leaf() && self.cut_at.is_some_and(|cut| number >= cut);
            match changed.get(&number) {
                Some(place) => *place,
                None if is_cut => None,
                None => old.as_ref()?.slots[slot as usize],
            }
        });
        Ok(slots.collect())
    }
}
