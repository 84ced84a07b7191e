//! A pool's shape: its nodes, its codes and its keys. Every anchor carries it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{MAX_KEYS, StoredKey};
use crate::code::{CodeSpec, is_geometry};
use crate::layout::{Epoch, NodeIndex, NodeSet, SegmentId};

/// An anchor's epoch and sequence. A later anchor has a greater one.
pub(crate) type AnchorRank = (Epoch, u64);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub nodes: BTreeMap<NodeIndex, StoredNode>,
    /// Oldest first, each with the segment that it is used from. Empty in an anchor of format 1.
    pub codes: Vec<(SegmentId, CodeSpec)>,
    /// Set until an anchor with a change of voters is on a quorum of both these and the new ones.
    pub former_voters: Option<Voters>,
    /// How many numbers have been given to nodes.
    pub numbers_used: u16,
    /// An encrypted pool always has one, and any other never.
    pub keys: Vec<StoredKey>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoredNode {
    /// The mount point of the drive that it was last seen on.
    pub drive: ByteBuf,
    /// A hash of the name of its last location.
    pub location: u64,
    /// A directory with an older anchor belongs to an earlier node of this number.
    pub added_after: AnchorRank,
    /// An older anchor does not know of a shard that was moved to it.
    pub given_shard_at: AnchorRank,
    /// It is being emptied, and then removed.
    pub is_leaving: bool,
}

/// The nodes that anchors and epochs are written to, and the code that sets their quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Voters {
    pub nodes: NodeSet,
    pub data: u8,
    pub parity: u8,
}

impl Voters {
    fn is_plausible(&self) -> bool {
        let [data, parity] = [self.data, self.parity].map(usize::from);
        is_geometry(data, parity) && self.nodes.len() >= data + parity
    }
}

impl Shape {
    pub fn new(code: &CodeSpec, nodes: usize) -> Self {
        let nodes = NodeSet::first(nodes);
        Self {
            nodes: nodes.iter().map(|it| (it, StoredNode::default())).collect(),
            codes: vec![(SegmentId::MIN, code.clone())],
            former_voters: None,
            numbers_used: nodes.len() as u16,
            keys: Vec::new(),
        }
    }

    /// Fills in what an anchor of format 1 leaves to the pool's identity.
    pub fn complete(&mut self, first_code: &CodeSpec) {
        if self.codes.is_empty() {
            let nodes = usize::from(first_code.data) + usize::from(first_code.parity);
            let old = std::mem::replace(self, Self::new(first_code, nodes));
            for (index, node) in &mut self.nodes {
                node.drive =
                    (old.nodes.get(index)).map_or_else(ByteBuf::new, |it| it.drive.clone());
            }
        }
    }

    /// The code of new segments.
    pub fn code(&self) -> &CodeSpec {
        &self.codes.last().expect("the shape is complete").1
    }

    pub fn voters(&self) -> Voters {
        Voters {
            nodes: self.nodes.keys().copied().collect(),
            data: self.code().data,
            parity: self.code().parity,
        }
    }

    pub fn is_encrypted(&self) -> bool {
        !self.keys.is_empty()
    }

    pub fn leaving(&self) -> NodeSet {
        let leaving = self.nodes.iter().filter(|(_, node)| node.is_leaving);
        leaving.map(|(index, _)| *index).collect()
    }

    pub(super) fn is_plausible(&self) -> bool {
        let staying = || Voters {
            nodes: self.voters().nodes - self.leaving(),
            ..self.voters()
        };
        self.codes.is_empty()
            || staying().is_plausible()
                && self.keys.len() <= MAX_KEYS
                && self.codes.is_sorted_by_key(|(first, _)| first)
                && self.former_voters.is_none_or(|it| it.is_plausible())
    }
}
