//! Where each page of the tree lay at one checkpoint. Its nodes are read as they are needed.

use std::sync::Arc;

use super::Result;
use super::map_cache::MapCache;
use crate::format::{DecodeError, Extent, MapNode, PageMapRoot, Twins, encoding};
use crate::log::Log;

/// A node's place in the map. It stays the same when the map grows a level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct NodeId {
    pub level: u8,
    pub index: u64,
}

impl NodeId {
    pub fn leaf(index: u64) -> Self {
        Self { level: 0, index }
    }

    pub fn is_leaf(self) -> bool {
        self.level == 0
    }
}

/// A node as it is in the log.
pub(super) struct Node {
    pub id: NodeId,
    pub place: Twins,
    pub slots: Arc<MapNode>,
}

impl Node {
    /// The bytes of the log that are counted as this node's: its own, and a leaf's pages.
    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        let pages = self.slots.iter().flatten().filter(|_| self.id.is_leaf());
        pages.chain([&self.place]).flatten().copied()
    }
}

#[derive(Clone)]
pub(super) struct PageMap {
    pub log: Arc<Log>,
    pub root: PageMapRoot,
    /// Shared with the maps that follow from this one.
    pub cache: Arc<MapCache>,
}

impl PageMap {
    pub fn new(log: Arc<Log>, root: PageMapRoot) -> Self {
        Self {
            log,
            root,
            cache: Arc::default(),
        }
    }

    pub fn slots_per_node(&self) -> u64 {
        1 << self.root.slot_bits
    }

    /// What the map and its pages take in the log. It is exact once all are counted.
    pub fn most_stored_bytes(&self) -> u64 {
        if self.root.uncounted.is_empty() {
            self.root.stored_bytes
        } else {
            self.root.file_len.saturating_mul(2)
        }
    }

    pub fn is_counted(&self, id: NodeId) -> bool {
        !(id.is_leaf() && self.root.uncounted.contains(&id.index))
    }

    /// `None` for a page of zeros.
    pub fn page(&self, page: u64) -> Result<Option<Twins>> {
        self.slot(0, page)
    }

    /// `None` if there are only zeros below it.
    pub fn node(&self, id: NodeId) -> Result<Option<Node>> {
        if id.level >= self.root.height {
            return Ok(None);
        }
        let place = self.slot(id.level + 1, id.index)?;
        place.map(|place| self.load(id, place)).transpose()
    }

    /// The pages of a leaf, or the indexes of another node's children, with their places.
    pub fn children(&self, node: &Node) -> impl Iterator<Item = (u64, Twins)> {
        let first = node.id.index << self.root.slot_bits;
        let slots = (0..).zip(node.slots.iter());
        slots.filter_map(move |(slot, place)| Some((first | slot, (*place)?)))
    }

    /// Visits every node that may lead to `first_page` or a later one.
    pub fn walk(&self, first_page: u64, mut visit: impl FnMut(&Node)) -> Result<()> {
        let level = self.root.height - 1;
        let top = (0..).zip(&self.root.top);
        let top = top.filter_map(|(index, place)| Some((NodeId { level, index }, (*place)?)));
        let mut pending: Vec<_> = top.collect();
        while let Some((id, place)) = pending.pop() {
            if id.index < first_page >> (self.root.slot_bits * (id.level + 1)) {
                continue;
            }
            let node = self.load(id, place)?;
            visit(&node);
            if let Some(level) = id.level.checked_sub(1) {
                let children = self.children(&node);
                pending.extend(children.map(|(index, place)| (NodeId { level, index }, place)));
            }
        }
        Ok(())
    }

    /// One of the slots of `level`, which are numbered right across its nodes.
    fn slot(&self, level: u8, number: u64) -> Result<Option<Twins>> {
        if level == self.root.height {
            return Ok(self.root.top.get(number as usize).copied().flatten());
        }
        let index = number / self.slots_per_node();
        let node = self.node(NodeId { level, index })?;
        Ok(node.and_then(|node| node.slots[(number % self.slots_per_node()) as usize]))
    }

    fn load(&self, id: NodeId, place: Twins) -> Result<Node> {
        if let Some(slots) = self.cache.get(place) {
            return Ok(Node { id, place, slots });
        }
        let slots: MapNode = encoding::decode(&self.log.read_twins(place)?, "page map")?;
        if slots.len() as u64 != self.slots_per_node() {
            return Err(DecodeError::Damaged("page map").into());
        }
        let slots = Arc::new(slots);
        self.cache.insert(place, slots.clone());
        Ok(Node { id, place, slots })
    }
}
