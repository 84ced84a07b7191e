//! Follows the log from the checkpoint, and decides which commits count.

use super::chain::Chain;
use super::{Log, LogError, Result};
use crate::cipher::Purpose;
use crate::format::{Anchor, CommitTrailer, DecodeError, Extent, Stripe};
use crate::layout::{Layout, NodeSet, Position, ShardOffset};
use crate::node::StripeMap;

/// A stripe that nothing proves to have been durable.
pub(super) struct Unproven {
    pub stripe: Stripe,
    pub layout: Layout,
    pub have: NodeSet,
}

pub(super) struct Replayed {
    pub journal: Vec<Vec<u8>>,
    /// The end of the last commit.
    pub committed: Position,
    pub unproven: Vec<Unproven>,
    pub chain: Chain,
    /// Why it could not go on to a commit that may have been acknowledged.
    pub stuck: Option<LogError>,
}

pub(super) struct Replayer<'a> {
    log: &'a Log,
    anchor: &'a Anchor,
    head_layout: Layout,
    stripes: &'a StripeMap,
    /// Some anchor or chunk says that the log was durable up to here.
    durable: Position,
    replayed: Replayed,
}

impl<'a> Replayer<'a> {
    pub fn new(
        log: &'a Log,
        anchor: &'a Anchor,
        head_layout: Layout,
        stripes: &'a StripeMap,
        chain: Chain,
    ) -> Self {
        let said_durable = stripes.values().map(|(stripe, _)| stripe.synced);
        Self {
            log,
            anchor,
            head_layout,
            stripes,
            durable: said_durable.fold(anchor.head, Position::max),
            replayed: Replayed {
                journal: Vec::new(),
                committed: anchor.replay_from,
                unproven: Vec::new(),
                chain,
                stuck: None,
            },
        }
    }

    /// Every acknowledged stripe beyond the anchor's head was on all `witnesses` that have a column.
    pub fn run(mut self, witnesses: NodeSet) -> Replayed {
        self.replayed.stuck = self.follow(witnesses).err();
        self.replayed
    }

    fn follow(&mut self, witnesses: NodeSet) -> Result<()> {
        let stuck_without = |bring_back| Err(LogError::NewestUnreadable { bring_back });
        // Once a witness lacks a stripe, the crash explains whatever cannot be read from there on.
        let mut past_a_tear = false;
        let mut at = self.anchor.replay_from;
        loop {
            at = self.next_stripe(at);
            let geometry = self.log.geometry(at.segment);
            let segment = self.log.catalog.get(at.segment);
            let layout = segment.map_or(self.head_layout, |segment| segment.layout);
            let found = self.stripes.get(&at);
            let have = found.map_or(NodeSet::EMPTY, |(_, have)| layout.nodes_of(*have));
            let could_help = layout.nodes() - have;
            let is_torn = at >= self.durable && !have.covers(witnesses & layout.nodes());
            past_a_tear |= is_torn;
            let stripe = match found.map(|(stripe, _)| stripe) {
                Some(stripe) if have.len() >= geometry.data() => stripe,
                // Only the files in this stripe suffer. If a journal record does, its commit says so.
                Some(stripe) if at < self.durable && !stripe.ends_commit => stripe,
                _ if is_torn => return Ok(()),
                // Nothing was ever written in this pool.
                None if self.anchor.members.is_empty() => return Ok(()),
                _ => return stuck_without(could_help),
            };
            if at >= self.durable {
                // A node that is away may lack it too, and be back before the stripe is completed.
                if !have.covers(self.anchor.members & layout.nodes()) && self.log.torn.has_room()
                    || is_torn
                {
                    match self.log.read_stripe(stripe) {
                        Ok(data) => self.log.torn.keep_if_room(*stripe, data),
                        Err(_) if is_torn => return Ok(()),
                        Err(_) => {}
                    }
                }
                let stripe = *stripe;
                self.replayed.unproven.push(Unproven {
                    stripe,
                    layout,
                    have,
                });
            }
            match self.replay_commit(stripe) {
                Ok(()) => at = geometry.after(stripe),
                Err(_) if past_a_tear => return Ok(()),
                Err(LogError::Unreadable { lacking, .. }) => return stuck_without(lacking),
                Err(error @ (LogError::Forged | LogError::BrokenChain)) => return Err(error),
                Err(_) => return stuck_without(could_help),
            }
        }
    }

    /// `at`, or if the anchor says that nothing is to be replayed there, the next place that is.
    fn next_stripe(&self, mut at: Position) -> Position {
        let catalog = &self.log.catalog;
        let head = self.anchor.head.segment;
        loop {
            let segment = catalog.get(at.segment);
            let has_ended = segment.is_none_or(|segment| at.offset >= segment.len);
            let mut abandoned = self.anchor.abandoned.iter();
            if let Some(abandoned) = abandoned.find(|range| range.contains(&at)) {
                at = abandoned.end;
            } else if at.segment < head && has_ended {
                let next = catalog.next_after(at.segment).unwrap_or(head);
                at = Position::start_of(next.min(head));
            } else {
                return at;
            }
        }
    }

    /// Takes the journal record of the commit that `stripe` ends, if it ends one.
    fn replay_commit(&mut self, stripe: &Stripe) -> Result<()> {
        if stripe.ends_commit {
            let mut trailer = CommitTrailer([0; CommitTrailer::LEN]);
            (trailer.0).copy_from_slice(&self.log.read_stored(self.trailer_of(stripe)?)?);
            let stored = self.log.read_stored(trailer.journal(stripe.at.segment))?;
            let record = self.replayed.chain.follow(Purpose::Commit, stored)?;
            self.replayed.journal.push(record);
            self.replayed.committed = self.log.geometry(stripe.at.segment).after(stripe);
        }
        Ok(())
    }

    fn trailer_of(&self, stripe: &Stripe) -> Result<Extent> {
        let geometry = self.log.geometry(stripe.at.segment);
        let geometry = geometry.as_stored();
        let mut extent = geometry.extent_of(stripe);
        let len = CommitTrailer::LEN as u32;
        if extent.len < len {
            // A stripe is too short for the whole trailer only if a full one comes before it.
            let full_len = geometry.chunks.full_len() as u32;
            let before = stripe.at.offset.0.checked_sub(full_len);
            let before = before.ok_or(DecodeError::Damaged("commit trailer"))?;
            extent.stripe.offset = ShardOffset(before);
            extent.len += geometry.stripe_bytes() as u32;
        }
        Ok(geometry.slice(extent, extent.len - len, len))
    }
}
