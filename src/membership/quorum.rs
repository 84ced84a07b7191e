//! How many nodes it takes to write an anchor, to read, and to be sure of finding the newest.
//!
//! Every node is a voter. While the voters or their code change, a quorum is one of the old voters
//! and one of the new, as in Raft's joint consensus.

use crate::format::{Shape, Voters};
use crate::layout::{NodeSet, write_quorum};
use crate::node::Access;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Quorum {
    /// The old and the new, which are the same unless a change is under way.
    voters: [Voters; 2],
}

/// A majority, so that any two quorums meet, and more than may be lost.
fn to_write(voters: Voters) -> usize {
    let majority = voters.nodes.len() / 2 + 1;
    majority.max(write_quorum(voters.data.into(), voters.parity.into()))
}

/// So many leave too few others for a quorum.
fn to_meet_every_write(voters: Voters) -> usize {
    voters.nodes.len() + 1 - to_write(voters)
}

fn to_read(voters: Voters) -> usize {
    to_meet_every_write(voters).max(voters.data.into())
}

impl Quorum {
    pub fn of(shape: &Shape) -> Self {
        let new = shape.voters();
        Self::joint(shape.former_voters.unwrap_or(new), new)
    }

    pub fn joint(old: Voters, new: Voters) -> Self {
        for voters in [old, new] {
            let can_spare = voters.nodes.len() - to_read(voters);
            assert!(can_spare >= voters.parity.into(), "M1");
        }
        Self { voters: [old, new] }
    }

    pub fn voters(self) -> NodeSet {
        self.voters[0].nodes | self.voters[1].nodes
    }

    fn is_met(self, nodes: NodeSet, needed: fn(Voters) -> usize) -> bool {
        let is_met = |voters: &Voters| (voters.nodes & nodes).len() >= needed(*voters);
        self.voters.iter().all(is_met)
    }

    fn most(self, needed: fn(Voters) -> usize) -> usize {
        needed(self.voters[0]).max(needed(self.voters[1]))
    }

    pub fn to_write(self) -> usize {
        self.most(to_write)
    }

    pub fn to_read(self) -> usize {
        self.most(to_read)
    }

    /// How many nodes are worth waiting for. With more missing, some segment may be out of reach.
    pub fn to_open(self, access: Access) -> usize {
        let for_every_segment = self.voters().len() - self.can_spare();
        match access {
            Access::Read => for_every_segment,
            Access::Own => for_every_segment.max(self.to_write()),
        }
    }

    /// How many nodes may be gone, whichever they are.
    pub fn can_spare(self) -> usize {
        self.voters[0].parity.min(self.voters[1].parity).into()
    }

    pub fn can_write(self, nodes: NodeSet) -> bool {
        self.is_met(nodes, to_write)
    }

    pub fn can_read(self, nodes: NodeSet) -> bool {
        self.is_met(nodes, to_read)
    }

    /// Whether no write can have succeeded without one of `nodes`.
    pub fn meets_every_write(self, nodes: NodeSet) -> bool {
        self.is_met(nodes, to_meet_every_write)
    }

    /// Sets of nodes, and how many of each it takes to open the pool.
    pub fn needs(self) -> [(NodeSet, usize); 2] {
        self.voters.map(|voters| (voters.nodes, to_read(voters)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn voters(nodes: usize, data: u8, parity: u8) -> Voters {
        let nodes = NodeSet::first(nodes);
        Voters {
            nodes,
            data,
            parity,
        }
    }

    #[test]
    fn any_readable_set_of_nodes_meets_any_quorum() {
        for (data, parity, to_write) in [(10, 4, 11), (4, 1, 4), (1, 1, 2), (2, 2, 3), (2, 4, 5)] {
            let nodes = usize::from(data + parity);
            let voters = voters(nodes, data, parity);
            let quorum = Quorum::joint(voters, voters);
            assert_eq!(quorum.to_write(), to_write);
            assert_eq!(quorum.to_read(), usize::from(data));
            assert!(quorum.meets_every_write(NodeSet::first(data.into())));
            assert!(!quorum.meets_every_write(NodeSet::first(nodes - to_write)));
        }
    }

    #[test]
    fn a_wide_pool_writes_to_a_majority() {
        let voters = voters(250, 10, 4);
        let quorum = Quorum::joint(voters, voters);
        assert_eq!((quorum.to_write(), quorum.to_read()), (126, 125));
    }

    #[test]
    fn during_a_change_neither_the_old_voters_nor_the_new_decide_alone() {
        let quorum = Quorum::joint(voters(2, 1, 1), voters(9, 1, 1));
        let newcomers = NodeSet::first(9) - NodeSet::first(2);
        for alone in [NodeSet::first(2), newcomers] {
            assert!(!quorum.can_write(alone) && !quorum.meets_every_write(alone));
        }
        assert!(quorum.can_write(NodeSet::first(5)));
    }
}
