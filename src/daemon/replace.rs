//! Moving a node: when a command asks for it, and to a spare when one has stayed away.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Service;
use super::events::Event;
use super::protocol::Moved;
use crate::error::{Error, Result, fail};
use crate::heal::{NodeState, Progress};
use crate::node::NodeIndex;
use crate::pool::{NodeSpec, PoolSpec};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// How long to wait when no spare could be used.
const RETRY_AFTER: Duration = Duration::from_secs(10);

impl Service {
    /// Gives `node` the location `to`. What the old location could not supply is left to the healer.
    pub(super) fn move_node(
        &self,
        node: usize,
        to: &NodeSpec,
        may_create: bool,
        proceed: &dyn Fn() -> bool,
    ) -> Result<Moved> {
        let Some(_only_one) = self.replacing.try_lock() else {
            fail!("another node is being moved; wait for that, which `mendfs status` shows");
        };
        let store = &self.pool.store;
        store.look();
        let Some(old) = store.roster.view().into_iter().nth(node) else {
            fail!(
                "there is no node {node}; the nodes are 0 to {}",
                store.geometry.nodes() - 1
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

        let mut moving = store.begin_move(old.index, self.spec.destination(to, may_create)?)?;
        log::info!("moving node {node} from {from} to {to}");
        let began = Instant::now();
        let copied = moving.copy(|done, left| {
            *self.moving.lock() = Some(Progress::after(began.elapsed(), done, left));
            proceed()
        });
        let in_place = moving.in_place;
        let finished = copied.map_err(Error::from).and_then(|()| {
            moving.finish(|| (!in_place).then(|| self.spec.rewire(&from, to)).transpose())
        });
        *self.moving.lock() = None;
        let left_behind = finished?.filter(|_| old.present);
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
        if !self.pool.store.has_enough_shards() {
            return Err(vec![
                "some data can only come back with the nodes that are away".into(),
            ]);
        }
        let mut refusals = Vec::new();
        for spare in self.spares() {
            match self.move_node(node.get(), &spare, false, &|| !self.stopping.is_raised()) {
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
    let (mut away_since, mut complained, mut rest) = (BTreeMap::new(), Vec::new(), LOOK_EVERY);
    while !service
        .stopping
        .wait(std::mem::replace(&mut rest, LOOK_EVERY))
    {
        use NodeState::{Failing, Foreign, Hung, Missing, Offline, ReadOnly, Unreachable};
        if service.pool.store.roster.writable_set() == service.pool.store.geometry.all() {
            away_since.clear();
            continue;
        }
        for node in service.pool.healer.health(None).nodes {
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
                (complained, rest) = (refusals, RETRY_AFTER.min(patience));
            }
        }
    }
}
