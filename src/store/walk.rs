//! Follows the log from the checkpoint, and decides which commits count.

use super::records::Anchor;
use super::tail::TRAILER_LEN;
use super::{Extent, Result, Store, StoreError};
use crate::codec;
use crate::node::{NodeSet, Position, ShardOffset, Stripe, StripeMap};

/// A stripe that nothing proves to have been durable.
pub(super) struct Unproven {
    pub stripe: Stripe,
    pub have: NodeSet,
}

pub(super) struct Walk<'a> {
    store: &'a Store,
    anchor: &'a Anchor,
    stripes: &'a StripeMap,
    /// Some anchor or chunk says that the log was durable up to here.
    durable: Position,
    pub journal: Vec<Vec<u8>>,
    /// The end of the last commit.
    pub committed: Position,
    pub unproven: Vec<Unproven>,
}

impl<'a> Walk<'a> {
    pub fn new(store: &'a Store, anchor: &'a Anchor, stripes: &'a StripeMap) -> Self {
        let said_durable = stripes.values().map(|(stripe, _)| stripe.synced);
        let durable = said_durable.fold(anchor.head, Position::max);
        Self {
            store,
            anchor,
            stripes,
            durable,
            journal: Vec::new(),
            committed: anchor.replay_from,
            unproven: Vec::new(),
        }
    }

    /// Fails, with the nodes that could help, if a commit that cannot be read may have been
    /// acknowledged. Every acknowledged stripe beyond the anchor's head was on all `witnesses`.
    pub fn run(&mut self, witnesses: NodeSet) -> std::result::Result<(), NodeSet> {
        let geometry = &self.store.geometry;
        // Once a witness lacks a stripe, the crash explains whatever cannot be read from there on.
        let mut torn = false;
        let mut at = self.anchor.replay_from;
        loop {
            at = self.next_stripe(at);
            let found = self.stripes.get(&at);
            let have = found.map_or(NodeSet::EMPTY, |(_, have)| *have);
            let partial = at >= self.durable && !have.covers(witnesses);
            torn |= partial;
            let stripe = match found.map(|(stripe, _)| stripe) {
                Some(stripe) if have.len() >= geometry.data() => stripe,
                // Only the files in this stripe suffer. If a journal record does, its commit says so.
                Some(stripe) if at < self.durable && !stripe.ends_commit => stripe,
                _ if partial => return Ok(()),
                // Nothing was ever written in this pool.
                None if self.anchor.members.is_empty() => return Ok(()),
                _ => return Err(self.could_help(have)),
            };
            match self.take(stripe, have, partial) {
                Ok(()) => at = geometry.after(stripe),
                Err(_) if torn => return Ok(()),
                Err(StoreError::Unreadable { lacking, .. }) => return Err(lacking),
                Err(_) => return Err(self.could_help(have)),
            }
        }
    }

    fn take(&mut self, stripe: &Stripe, have: NodeSet, partial: bool) -> Result<()> {
        let geometry = &self.store.geometry;
        if stripe.at >= self.durable {
            // A node that is away may lack it too, and be back before the stripe is completed.
            if partial || !have.covers(self.anchor.members) {
                match self.store.read(geometry.extent_of(stripe)) {
                    Ok(data) => drop(self.store.torn.lock().insert(stripe.at, data)),
                    Err(error) if partial => return Err(error),
                    Err(_) => {}
                }
            }
            self.unproven.push(Unproven {
                stripe: *stripe,
                have,
            });
        }
        if stripe.ends_commit {
            self.journal.push(self.read_commit(stripe)?);
            self.committed = geometry.after(stripe);
        }
        Ok(())
    }

    fn could_help(&self, have: NodeSet) -> NodeSet {
        self.store.geometry.all() - have
    }

    /// `at`, or if the anchor says that nothing is to be replayed there, the next place that is.
    fn next_stripe(&self, mut at: Position) -> Position {
        let inventory = self.store.inventory.lock();
        loop {
            let ended = inventory
                .segments
                .get(&at.segment)
                .is_none_or(|segment| at.offset >= segment.len);
            if let Some(abandoned) = self
                .anchor
                .abandoned
                .iter()
                .find(|range| range.contains(&at))
            {
                at = abandoned.end;
            } else if at.segment < self.anchor.head.segment && ended {
                let later = inventory
                    .segments
                    .keys()
                    .copied()
                    .find(|id| *id > at.segment);
                at = Position::start_of(later.map_or(self.anchor.head.segment, |id| {
                    id.min(self.anchor.head.segment)
                }));
            } else {
                return at;
            }
        }
    }

    fn read_commit(&self, stripe: &Stripe) -> Result<Vec<u8>> {
        let geometry = &self.store.geometry;
        let unusable = || StoreError::Format(codec::DecodeError::Damaged("commit trailer"));
        // A narrow stripe is too short for the whole trailer only if a full one comes before it.
        let end = stripe.width * geometry.data();
        let (first, skip) = match end.checked_sub(TRAILER_LEN) {
            Some(skip) => (stripe.at, skip),
            None => {
                let before = stripe
                    .at
                    .offset
                    .0
                    .checked_sub(geometry.format.full_len() as u32)
                    .ok_or_else(unusable)?;
                (
                    Position {
                        offset: ShardOffset(before),
                        ..stripe.at
                    },
                    geometry.stripe_bytes() + end - TRAILER_LEN,
                )
            }
        };
        let mut trailer = [0; TRAILER_LEN];
        self.store.read_into(
            Extent {
                stripe: first,
                skip: skip as u32,
                len: TRAILER_LEN as u32,
            },
            &mut trailer,
        )?;
        let word = |index: usize| u32::from_le_bytes(trailer.as_chunks().0[index]);
        let start = Position {
            offset: ShardOffset(word(0)),
            ..stripe.at
        };
        self.store.read(Extent {
            stripe: start,
            skip: word(1),
            len: word(2),
        })
    }
}
