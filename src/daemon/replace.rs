//! Moving a node to another location.

use parking_lot::MutexGuard;

use super::Service;
use super::protocol::Moved;
use crate::error::{Result, fail};
use crate::heal::Relocation;
use crate::layout::NodeSet;
use crate::membership::{Depth, IfMissing, NodeView, RelocateError};
use crate::node::GRACE;
use crate::pool::NodeSpec;
use crate::task::Ending;

impl Service {
    /// Gives `node` the location `to`. What the old location could not supply is left to the healer.
    pub(super) fn move_node(
        &self,
        node: usize,
        to: &NodeSpec,
        if_missing: IfMissing,
        proceed: &dyn Fn() -> bool,
    ) -> Result<Moved> {
        let _only_one = self.lock_nodes()?;
        self.pool.log.poll_nodes(Depth::Quick);
        let old = self.find_node(node)?;
        self.check_outside_mount(to)?;
        let from = NodeSpec::named(&old.location);
        let in_use = self.locations_in_use();
        if *to != from
            && old
                .site
                .as_ref()
                .is_none_or(|site| Some(&*site.path) != to.directory())
        {
            self.spec.check_rewirable(&old, to, &in_use)?;
        }

        let destination = (self
            .spec
            .destinations(std::slice::from_ref(to), if_missing)?)
        .remove(0);
        let mut moving = Relocation::begin(&self.pool.healer, old.index, destination)?;
        log::info!("moving node {node} from {from} to {to}");
        let paced = |step| {
            self.keep_to_rate(&self.moving, step);
            proceed()
        };
        if self.pool.run_by_steps(&mut moving, paced)? == Ending::Stopped {
            return Err(RelocateError::Stopped.into());
        }
        let in_place = moving.is_in_place();
        let rewire = || {
            (!in_place)
                .then(|| self.spec.rewire(&from, to, &in_use))
                .transpose()
        };
        let left_behind = moving.finish(rewire)?.filter(|_| old.present);
        log::info!("node {node} is now at {to}");
        Ok(Moved {
            node: old.index,
            from: old.location,
            to: to.to_string(),
            copied_bytes: moving.copied_bytes,
            left_behind: left_behind.map(|place| place.to_string()),
        })
    }

    /// Where the pool's nodes are. A pool file may list other locations too.
    pub(super) fn locations_in_use(&self) -> Vec<NodeSpec> {
        let nodes = self.pool.log.nodes().view().into_iter();
        nodes.map(|node| NodeSpec::named(&node.location)).collect()
    }

    pub(super) fn lock_nodes(&self) -> Result<MutexGuard<'_, ()>> {
        match self.replacing.try_lock_for(GRACE) {
            Some(guard) => Ok(guard),
            None => {
                fail!("another node is being moved; wait for that, which `mendfs status` shows")
            }
        }
    }

    /// The node that a user has named by its number.
    pub(super) fn find_node(&self, number: usize) -> Result<NodeView> {
        let log = &self.pool.log;
        let mut nodes = log.nodes().view().into_iter();
        match nodes.find(|node| node.index.get() == number) {
            Some(node) => Ok(node),
            None if log.membership.all() == NodeSet::first(log.membership.all().len()) => {
                let last = log.membership.all().len() - 1;
                fail!("there is no node {number}; the nodes are 0 to {last}")
            }
            None => fail!(
                "there is no node {number}; the pool has {}",
                log.membership.all()
            ),
        }
    }

    pub(super) fn check_outside_mount(&self, place: &NodeSpec) -> Result<()> {
        if let Some((point, path)) = self.mount_point.as_ref().zip(place.directory())
            && (path.starts_with(point) || point.starts_with(path))
        {
            fail!(
                "{place} overlaps the mount point {}; choose a place outside it",
                point.display()
            );
        }
        Ok(())
    }
}
