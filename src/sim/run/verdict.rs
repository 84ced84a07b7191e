//! Holds what `status` says, and advises, against what the drives really have.

use super::{Run, Verdict};
use crate::format::file_names::ShardName;
use crate::heal::{Advice, Health, PoolState, Readable};
use crate::layout::{NodeSet, Position, SegmentId};
use crate::log::Segment;
use crate::membership::NodeView;
use crate::sim::model::Observed;
use crate::sim::network::drive_of;

impl Run {
    /// It asks nothing of the drives, so that faults go unnoticed for as long as they would otherwise.
    pub(super) fn check_verdict(&self) -> Verdict {
        let log = &self.pool().log;
        if self.is_dead() || log.membership.is_fenced() {
            return Ok(());
        }
        let health = self.pool().health();
        let nodes = log.nodes().view();
        if health.readable == Some(Readable::All) {
            for (id, segment) in log.catalog.list_after(None, usize::MAX) {
                let whole = nodes.iter().filter(|it| self.may_supply(it, id, &segment));
                ensure!(
                    whole.count() >= segment.layout.data(),
                    "status says that all can be read, and too few drives have segment {id}"
                );
            }
        }
        self.check_advice(&health)
    }

    /// A drive that has been harmed gets the benefit of the doubt, since the harm may not have shown yet.
    fn may_supply(&self, node: &NodeView, id: SegmentId, segment: &Segment) -> bool {
        let Some(shard) = segment
            .layout
            .shard_on(id, node.index)
            .filter(|_| node.present)
        else {
            return false;
        };
        let drive = drive_of(&node.location);
        let tag = self.pool().log.membership.pool.tag();
        let names =
            [true, false].map(|sealed| ShardName::new(tag, shard, node.index, sealed).path());
        if self.harmed.contains(&drive) && segment.holders.contains(node.index) {
            return true;
        }
        let world = self.world.lock();
        let file = world.file_on(drive, &names);
        let Some(bytes) = file.and_then(|it| it.get(..segment.len.bytes() as usize)) else {
            return false;
        };
        // What went straight into a shard's new file was not seen being written. It takes longer to verify.
        let format = self.pool().log.geometry(id).chunks;
        let sound = format.scan(bytes, Position::start_of(id), shard.column);
        let sound = sound.map(|chunk| format.header_len() + chunk.stripe.width);
        world.was_written(shard, bytes) || sound.sum::<usize>() == bytes.len()
    }

    fn check_advice(&self, health: &Health) -> Verdict {
        let present = self.pool().log.nodes().readable_set();
        let is_too_much = self.harmed.len() > self.parity;
        let is_failed = health.state == PoolState::Failed;
        for advice in &health.advice {
            let is_right = match advice {
                Advice::BringBack { nodes, at_least } => {
                    nodes.iter().all(|node| !present.contains(*node))
                        && (1..=nodes.len()).contains(at_least)
                }
                Advice::BringBackIfPossible { nodes } => {
                    nodes.iter().all(|node| !present.contains(*node))
                }
                Advice::ReplaceIfGone | Advice::Extract => {
                    matches!(health.advice[0], Advice::BringBack { .. })
                }
                // Every fault but rot passes, so only rot can make a file worth deleting.
                Advice::RestoreFiles { .. } => is_too_much && self.hidden_harm,
                Advice::Remount { .. } => is_too_much,
                Advice::FixNodes { .. } | Advice::Heal { .. } => {
                    !is_failed || health.lost_stripes > 0
                }
                Advice::Unmount | Advice::Unknown => false,
            };
            ensure!(is_right, "status gives wrong advice: {:?}", health.advice);
        }
        ensure!(
            health.advice.is_empty() == (health.state == PoolState::Healthy)
                || health.state == PoolState::Healing,
            "status is {} and advises {:?}",
            health.state,
            health.advice
        );
        ensure!(
            is_too_much || !is_failed,
            "status gives up on a pool that has lost no more than its parity"
        );
        Ok(())
    }

    /// Once the nodes have been looked at, all must be readable if `status` says so. If it names nodes to
    /// bring back instead, `bring_back` is given their drives, and those must be enough.
    pub(super) fn check_verdict_by_reading(
        &mut self,
        bring_back: impl Fn(&Self, usize),
    ) -> Verdict {
        self.pool().audit(|| true);
        self.check_verdict()?;
        let mut health = self.pool().health();
        if let Some(Advice::BringBack { nodes, .. }) = health.advice.first() {
            let nodes = NodeSet::from_iter(nodes.iter().copied());
            self.note(format!("{nodes} come back, as status advised"));
            let views = self.pool().log.nodes().view().into_iter();
            let named = views.filter(|it| nodes.contains(it.index));
            named.for_each(|it| bring_back(self, drive_of(&it.location)));
            self.let_drives_be_tried_again()?;
            self.pool().audit(|| true);
            health = self.pool().health();
            ensure!(
                health.state != PoolState::Failed || self.hidden_harm || self.is_dead(),
                "the nodes that status named are not enough: {:?}",
                health.advice
            );
        }
        let observed = Observed::of(self.pool().unlocked());
        ensure!(
            observed.fits(self.current()),
            "a read returned what was not written"
        );
        match health.readable == Some(Readable::All) && !self.hidden_harm {
            true => self.require_complete(&observed),
            false => Ok(()),
        }
    }

    /// If `status` says that only a new mount can write again, that must work.
    pub(super) fn remount_if_advised(&mut self) -> Verdict {
        let advice = self.pool().health().advice;
        if !advice.iter().any(|it| matches!(it, Advice::Remount { .. })) {
            return Ok(());
        }
        self.check_verdict()?;
        self.note("status advises a new mount");
        ensure!(
            self.pool().close().is_err(),
            "status advised a new mount, though this one could commit"
        );
        self.restart()
    }
}
