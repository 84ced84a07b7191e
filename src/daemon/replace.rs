//! Moving a node: when a command asks for it, and to a spare when one has stayed away.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Service;
use super::events::Event;
use super::protocol::Moved;
use crate::error::{Result, fail};
use crate::heal::{NodeState, Relocation};
use crate::layout::NodeIndex;
use crate::membership::{Depth, IfMissing, RelocateError};
use crate::pool::{NodeSpec, PoolSpec};
use crate::task::Ending;

const CHECK_EVERY: Duration = Duration::from_millis(500);
/// How long to wait when no spare could be used.
const RETRY_AFTER: Duration = Duration::from_secs(10);

impl Service {
    /// Gives `node` the location `to`. What the old location could not supply is left to the healer.
    pub(super) fn move_node(
        &self,
        node: usize,
        to: &NodeSpec,
        if_missing: IfMissing,
        proceed: &dyn Fn() -> bool,
    ) -> Result<Moved> {
        let Some(_only_one) = self.replacing.try_lock() else {
            fail!("another node is being moved; wait for that, which `mendfs status` shows");
        };
        let log = &self.pool.log;
        log.poll_nodes(Depth::Quick);
        let Some(old) = log.nodes().view().into_iter().nth(node) else {
            fail!(
                "there is no node {node}; the nodes are 0 to {}",
                log.membership.all().len() - 1
            );
        };
        if let Some(mount_point) = self.mount_point.as_ref().filter(|point| {
            to.directory()
                .is_some_and(|to| to.starts_with(point) || point.starts_with(to))
        }) {
            fail!(
                "{to} overlaps the mount point {}; choose a place outside it",
                mount_point.display()
            );
        }
        let from = NodeSpec::named(&old.location);
        if *to != from
            && old
                .site
                .as_ref()
                .is_none_or(|site| Some(&*site.path) != to.directory())
        {
            self.spec.check_rewirable(&old, to)?;
        }

        let destination = self.spec.destination(to, if_missing)?;
        let mut moving = Relocation::begin(log, old.index, destination)?;
        log::info!("moving node {node} from {from} to {to}");
        if self.pool.run(&mut moving, proceed)? == Ending::Stopped {
            return Err(RelocateError::Stopped.into());
        }
        let in_place = moving.is_in_place();
        let rewire = || (!in_place).then(|| self.spec.rewire(&from, to)).transpose();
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

    /// The file is read afresh, so that a spare can be added without mounting again.
    pub(super) fn spares(&self) -> Vec<NodeSpec> {
        PoolSpec::load(&self.spec.path)
            .map(|spec| spec.spares)
            .unwrap_or_default()
    }

    /// Moves `node` to the first spare that will have it. Otherwise says why none would.
    fn use_spare(&self, node: NodeIndex) -> std::result::Result<(), Vec<String>> {
        if !self.pool.log.catalog.has_enough_shards() {
            return Err(vec![
                "some data can only come back with the nodes that are away".into(),
            ]);
        }
        let mut refusals = Vec::new();
        for spare in self.spares() {
            match self.move_node(node.get(), &spare, IfMissing::Refuse, &|| {
                !self.stopping.is_raised()
            }) {
                Ok(moved) => {
                    self.announce(Event::Spare(&moved));
                    return Ok(());
                }
                Err(error) => refusals.push(error.to_string()),
            }
        }
        Err(refusals)
    }
}

/// Runs for as long as the mount does.
pub(super) fn take_spares_into_use(service: &Service) {
    let Some(patience) = service
        .spec
        .settings
        .spare_after
        .filter(|_| service.spec.is_file())
    else {
        return;
    };
    let mut away_since = BTreeMap::new();
    let mut complained = Vec::new();
    let mut rest = CHECK_EVERY;
    while !service
        .stopping
        .wait(std::mem::replace(&mut rest, CHECK_EVERY))
    {
        use NodeState::{Failing, Foreign, Hung, Missing, Offline, ReadOnly, Unreachable};
        if service.pool.log.nodes().writable_set() == service.pool.log.membership.all() {
            away_since.clear();
            continue;
        }
        for node in service.pool.health().nodes {
            if !matches!(
                node.state,
                Missing | Offline | Foreign | Failing | Hung | ReadOnly | Unreachable
            ) {
                away_since.remove(&node.index);
            } else if away_since
                .entry(node.index)
                .or_insert_with(Instant::now)
                .elapsed()
                >= patience
            {
                let Err(refusals) = service.use_spare(node.index) else {
                    away_since.remove(&node.index);
                    // That took time, in which the others may have come back.
                    break;
                };
                for refusal in refusals
                    .iter()
                    .filter(|refusal| !complained.contains(*refusal))
                {
                    log::warn!("cannot use a spare for node {}: {refusal}", node.index);
                }
                complained = refusals;
                rest = RETRY_AFTER.min(patience);
            }
        }
    }
}
