//! What a mount does about a node that stays away: moves it to a spare, or failing that, has its
//! shards rebuilt on the other nodes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Service;
use super::events::Event;
use crate::heal::NodeState;
use crate::layout::{NodeIndex, NodeSet};
use crate::membership::IfMissing;
use crate::pool::{NodeSpec, PoolSpec};

const CHECK_EVERY: Duration = Duration::from_millis(500);
/// How long to wait when no spare could be used.
const RETRY_AFTER: Duration = Duration::from_secs(10);

impl Service {
    /// The file is read afresh, so that a spare can be added without mounting again.
    pub(super) fn spares(&self) -> Vec<NodeSpec> {
        PoolSpec::load(&self.spec.path)
            .map(|spec| spec.spares)
            .unwrap_or_default()
    }

    /// Moves `node` to the first spare that will have it. Otherwise says why none would.
    fn use_spare(&self, node: NodeIndex) -> std::result::Result<(), Vec<String>> {
        let spares = self.spares();
        if !spares.is_empty() && !self.pool.log.catalog.has_enough_shards() {
            return Err(vec![
                "some data can only come back with the nodes that are away".into(),
            ]);
        }
        let mut refusals = Vec::new();
        for spare in spares {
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

    /// The nodes that are to stay in the pool, and cannot be written for a reason that may last.
    fn away(&self) -> NodeSet {
        use NodeState::{Failing, Foreign, Hung, Missing, Offline, ReadOnly, Unreachable};
        let log = &self.pool.log;
        if log.nodes().writable_set() == log.membership.all() || log.membership.is_fenced() {
            return NodeSet::EMPTY;
        }
        let away = self.pool.health().nodes.into_iter().filter(|node| {
            let states = [
                Missing,
                Offline,
                Foreign,
                Failing,
                Hung,
                ReadOnly,
                Unreachable,
            ];
            states.contains(&node.state) && !node.leaving
        });
        away.map(|node| node.index).collect()
    }
}

/// Runs for as long as the mount does.
pub(super) fn make_up_for_absent_nodes(service: &Service) {
    let Some(patience) = service.spec.settings.spare_after else {
        return;
    };
    let mut away_since = BTreeMap::new();
    let mut given_up = NodeSet::EMPTY;
    let mut complained = Vec::new();
    let mut rest = CHECK_EVERY;
    while !(service.stopping).wait(std::mem::replace(&mut rest, CHECK_EVERY)) {
        let away = service.away();
        away_since.retain(|node, _| away.contains(*node));
        given_up = given_up & away;
        for node in away.iter() {
            if away_since
                .entry(node)
                .or_insert_with(Instant::now)
                .elapsed()
                < patience
            {
                continue;
            }
            let Err(refusals) = service.use_spare(node) else {
                away_since.remove(&node);
                // That took time, in which the others may have come back.
                break;
            };
            for refusal in refusals.iter().filter(|it| !complained.contains(*it)) {
                log::warn!("cannot use a spare for node {node}: {refusal}");
            }
            complained = refusals;
            given_up.insert(node);
            rest = RETRY_AFTER.min(patience);
        }
        service.pool.healer.give_up_on(given_up);
    }
}
