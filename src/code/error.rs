//! Why a code or a plan cannot be made.

use super::MAX_NODES;

/// A geometry, a recorded code or a loss that cannot be served.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// No code has this many data and parity nodes.
    #[error(
        "{data}+{parity} is not a possible geometry: choose at least 1 data node and 1 parity \
         node, and at most {MAX_NODES} in all"
    )]
    Geometry {
        /// The data nodes asked for.
        data: usize,
        /// The parity nodes asked for.
        parity: usize,
    },
    /// The description of a code that a pool recorded makes no sense.
    #[error(
        "the pool's recorded code is unusable because {0}: open the pool with the mendfs that \
         created it"
    )]
    Spec(&'static str),
    /// A node's index is beyond the code.
    #[error("there is no node {node}: name nodes from 0 to {}", nodes - 1)]
    UnknownNode {
        /// The index given.
        node: usize,
        /// The nodes that the code has.
        nodes: usize,
    },
    /// A node is in the list of lost nodes twice.
    #[error("node {0} is listed as lost twice: list it once")]
    LostTwice(usize),
    /// The list of lost nodes is empty.
    #[error("there is nothing to repair: name at least one lost node")]
    NothingLost,
    /// Too few nodes are left for any repair.
    #[error(
        "a repair needs {needed} surviving nodes and has {available}: bring back {} more",
        needed - available
    )]
    TooFewNodes {
        /// The nodes that can help.
        available: usize,
        /// The code's data nodes.
        needed: usize,
    },
}
