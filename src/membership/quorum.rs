//! How many nodes it takes to write, to read, and to be sure of finding the newest write.

use crate::layout::NodeSet;
use crate::node::Access;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Quorum {
    data: usize,
    parity: usize,
}

impl Quorum {
    pub fn new(data: usize, parity: usize) -> Self {
        let quorum = Self { data, parity };
        assert!(quorum.to_write() + quorum.to_read() > quorum.voters(), "M1");
        quorum
    }

    pub fn voters(self) -> usize {
        self.data + self.parity
    }

    /// How many nodes a write must reach. It keeps one to spare where the code has two, and is
    /// more than `parity`, so that any `data` nodes include one that saw the newest write.
    pub fn to_write(self) -> usize {
        let to_spare = usize::from(self.parity > 1);
        (self.data + to_spare).max(self.parity + 1)
    }

    pub fn to_read(self) -> usize {
        self.data
    }

    pub fn to_open(self, access: Access) -> usize {
        match access {
            Access::Read => self.to_read(),
            Access::Own => self.to_write(),
        }
    }

    /// How many nodes may be gone while all can still be read.
    pub fn can_spare(self) -> usize {
        self.parity
    }

    pub fn can_write(self, nodes: NodeSet) -> bool {
        nodes.len() >= self.to_write()
    }

    pub fn can_read(self, nodes: NodeSet) -> bool {
        nodes.len() >= self.to_read()
    }

    /// Whether no write can have succeeded without one of `nodes`.
    pub fn meets_every_write(self, nodes: NodeSet) -> bool {
        !self.can_write(NodeSet::first(self.voters()) - nodes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_readable_set_of_nodes_meets_any_quorum() {
        for (data, parity, to_write) in [(10, 4, 11), (4, 1, 4), (1, 1, 2), (2, 2, 3), (2, 4, 5)] {
            let quorum = Quorum::new(data, parity);
            assert_eq!(quorum.to_write(), to_write);
            assert!(quorum.meets_every_write(NodeSet::first(data)));
            assert!(!quorum.meets_every_write(NodeSet::first(data + parity - to_write)));
        }
    }
}
