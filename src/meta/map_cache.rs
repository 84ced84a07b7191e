//! The nodes of the page map that were used last.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::format::{MapNode, Twins};
use crate::layout::Position;

/// There are two generations, and a node takes 18 KiB.
const NODES_PER_GENERATION: usize = if cfg!(test) { 4 } else { 512 };

/// By their place in the log, which never gets other bytes. So no entry goes out of date.
type Generation = BTreeMap<(Position, u32), Arc<MapNode>>;

#[derive(Default)]
pub(super) struct MapCache(Mutex<Generations>);

#[derive(Default)]
struct Generations {
    young: Generation,
    old: Generation,
}

impl MapCache {
    pub fn get(&self, [place, _]: Twins) -> Option<Arc<MapNode>> {
        let key = (place.stripe, place.skip);
        let mut generations = self.0.lock();
        if let Some(node) = generations.young.get(&key) {
            return Some(node.clone());
        }
        let node = generations.old.remove(&key)?;
        generations.insert(key, node.clone());
        Some(node)
    }

    pub fn insert(&self, [place, _]: Twins, node: Arc<MapNode>) {
        self.0.lock().insert((place.stripe, place.skip), node);
    }
}

impl Generations {
    fn insert(&mut self, key: (Position, u32), node: Arc<MapNode>) {
        if self.young.len() >= NODES_PER_GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(key, node);
    }
}
