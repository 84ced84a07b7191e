//! Becoming the pool's writer: taking an epoch, and making the recovered log safe to build on.

use std::sync::atomic::Ordering;

use super::member::Members;
use super::recovery::Recovered;
use super::tail::Tail;

use super::{Result, Store};
use crate::codec;
use crate::node::{Epoch, Lane, NodeSet, Position, RecordKind, SegmentId, Stripe};

impl Store {
    /// Two steps, as in Paxos. The epoch is first promised on a quorum, so that no later writer can
    /// choose it again. Only then does an anchor record, under it, where the old log ends.
    pub(super) fn take_epoch(&self, recovered: &Recovered) -> Result<()> {
        let members = self.require_quorum(self.roster.writable())?;
        self.require_undisputed(&recovered.scanned, &members)?;
        // Following the clock makes two copies of one pool choose different epochs.
        let age_ms = (self.clock.since_1970().as_millis() as u64)
            .saturating_sub(self.identity.created_unix_ms);
        let epoch = Epoch(
            self.highest_epoch
                .load(Ordering::SeqCst)
                .saturating_add(1)
                .max(age_ms),
        );
        self.highest_epoch.fetch_max(epoch.0, Ordering::SeqCst);
        self.own_epoch.store(epoch.0, Ordering::SeqCst);
        let mut members = self.require_quorum(self.write_record(
            &members,
            RecordKind::Epoch,
            codec::encode(&epoch),
        ))?;

        self.require_undisputed(&recovered.scanned, &members)?;

        let rescanned = members
            .iter()
            .filter(|member| recovered.scanned.has(member));
        let rescanned: NodeSet = rescanned.map(|member| member.index).collect();
        for unproven in &recovered.unproven {
            members =
                self.complete_stripe(&unproven.stripe, unproven.have & rescanned, &members)?;
        }
        let unsealed: Vec<_> = self
            .segments()
            .into_iter()
            .filter(|(_, segment)| !segment.sealed)
            .collect();
        let mut to_sync: Vec<_> = recovered
            .unproven
            .iter()
            .map(|kept| (kept.stripe.at.segment, members.set()))
            .collect();
        to_sync.dedup();
        to_sync.extend(unsealed.iter().map(|(id, segment)| (*id, segment.holders)));
        let answers = members.call_each(Lane::Write, self.geometry.quorum(), move |index, node| {
            to_sync
                .iter()
                .filter(|(_, nodes)| nodes.contains(index))
                .try_for_each(|(id, _)| node.sync(*id))
        });
        let members = self.require_quorum(self.roster.keep_written(answers))?;

        let start = Position::start_of(SegmentId { epoch, number: 0 });
        let mut anchor = self.anchor.lock().clone();
        (anchor.epoch, anchor.head) = (epoch, start);
        anchor.abandoned.extend(recovered.abandoned.clone());
        self.write_anchor(anchor, &members)?;

        for (id, segment) in unsealed {
            let sealing = members.among(segment.holders);
            let answers = sealing.call_each(Lane::Write, sealing.majority(), move |_, node| {
                node.seal(id, segment.len)
            });
            let sealed = self.roster.keep_written(answers).set();
            self.inventory
                .lock()
                .segments
                .entry(id)
                .and_modify(|segment| {
                    (segment.sealed, segment.holders) = (true, segment.holders & sealed)
                });
        }
        let shard_limit = self.space.lock().shard_limit;
        let mut tail = Tail::new(self.geometry.clone(), start, shard_limit);
        members
            .iter()
            .for_each(|member| tail.add_feed(member.clone()));
        *self.tail.lock() = Some(tail);
        self.torn.lock().clear();
        Ok(())
    }

    /// Gives a stripe that the crash tore to the nodes that lack it. Otherwise a commit that nobody
    /// was promised could, with `parity` more losses, take acknowledged data down with it.
    fn complete_stripe(
        &self,
        stripe: &Stripe,
        have: NodeSet,
        members: &Members,
    ) -> Result<Members> {
        let lacking = members.among(members.set() - have);
        if lacking.len() == 0 {
            return Ok(members.clone());
        }
        let geometry = &self.geometry;
        let data = self.read(geometry.extent_of(stripe))?;
        let mut chunks =
            vec![vec![0; geometry.format.header_len() + stripe.width]; geometry.nodes()];
        let mut outputs: Vec<_> = chunks.iter_mut().map(Vec::as_mut_slice).collect();
        geometry.encode(
            &geometry.encoder(stripe.at.segment),
            stripe,
            &data,
            &mut outputs,
        );

        let at = stripe.at;
        let answers = lacking.call_each(Lane::Write, lacking.majority(), move |index, node| {
            node.write(at, &chunks[index.get()])
        });
        let completed = self.roster.keep_written(answers).set();
        self.require_quorum(members.among(have | completed))
    }
}
