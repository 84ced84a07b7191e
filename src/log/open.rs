//! Opening a log, in three steps: find its nodes, read it, and only then write.

use std::sync::Arc;

use super::{Catalog, Codes, Log, LogError, Replay, Result, Space, recovery};
use crate::cipher::Cipher;
use crate::format::{AnchorCopy, Shape};
use crate::layout::{NodeSet, Position};
use crate::membership::{self, Discovered, Environment, NodeListing, OpenError};
use crate::node::Access;

/// What to do if the newest committed state is out of reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IfUnreadable {
    Fail,
    /// Accept an older state.
    RollBack,
}

impl IfUnreadable {
    /// As a command's `--rollback` says.
    pub fn from_flag(rollback: bool) -> Self {
        if rollback { Self::RollBack } else { Self::Fail }
    }
}

/// A log whose nodes have been found, and that has not been taken into use yet.
pub(crate) struct OpeningLog {
    log: Arc<Log>,
    listings: Vec<NodeListing>,
    last_commit: Position,
}

impl OpeningLog {
    /// Without a `cipher`, an encrypted log stays locked.
    pub fn find(
        environment: &Environment,
        access: Access,
        cipher: Option<Cipher>,
    ) -> std::result::Result<Self, OpenError> {
        let Discovered {
            membership,
            monitor,
            listings,
            last_commit,
        } = membership::discover(environment, access)?;
        if cipher.is_some() && !membership.anchor.shape(Shape::is_encrypted) {
            return Err(OpenError::NotEncrypted);
        }
        let log = Log {
            cipher: cipher.map(Arc::new),
            forged: Default::default(),
            codes: (membership.anchor).shape(|shape| Codes::new(membership.pool, shape))?,
            space: Arc::new(Space::new(membership.clone(), environment.segment_size)),
            clock: environment.clock.clone(),
            catalog: Catalog::new(membership.clone()),
            membership,
            monitor,
            auditor: Default::default(),
            flusher: Default::default(),
            tail: Default::default(),
            torn: Default::default(),
            deleter: Default::default(),
        };
        Ok(Self {
            log: Arc::new(log),
            listings,
            last_commit,
        })
    }

    /// Has recovery insist on getting as far as a commit that some other directory has named.
    pub fn expect_commit(&mut self, commit: Position) {
        self.last_commit = self.last_commit.max(commit);
    }

    pub fn log(&self) -> &Arc<Log> {
        &self.log
    }

    /// Reads the log. Nothing is written until this has succeeded.
    pub fn recover(&self, if_unreadable: IfUnreadable) -> Result<Replay> {
        let log = &self.log;
        let membership = &log.membership;
        let present = log.nodes().readable_set();
        if !membership.quorum().can_read(present) {
            return Err(LogError::TooFewNodes {
                present: present.len(),
                needed: membership.quorum().to_read(),
                missing: membership.describe(membership.all() - present),
            });
        }
        let witnesses = self.witnesses(if_unreadable)?;
        recovery::recover(
            log,
            &self.listings,
            witnesses,
            self.last_commit,
            if_unreadable,
        )
    }

    /// The nodes that must have every commit that was acknowledged beyond the anchor's head.
    /// Fails unless so many nodes have an anchor that the newest must be among them.
    fn witnesses(&self, if_unreadable: IfUnreadable) -> Result<NodeSet> {
        let membership = &self.log.membership;
        let mut any_anchor = false;
        let mut anchored = NodeSet::EMPTY;
        let mut witnesses = NodeSet::EMPTY;
        for listing in &self.listings {
            let node = listing.member.index;
            let Some((owner, copy)) = listing.contents.record::<AnchorCopy>(membership.pool) else {
                continue;
            };
            any_anchor = true;
            if owner.node == node {
                anchored.insert(node);
                if copy.is_of_witness(node) {
                    witnesses.insert(node);
                }
            }
        }
        let may_guess = if_unreadable == IfUnreadable::RollBack && any_anchor;
        if !membership.quorum().meets_every_write(anchored) && !may_guess {
            return Err(LogError::NewestUnreadable {
                bring_back: membership.all() - anchored,
            });
        }
        Ok(witnesses & membership.anchor.members())
    }

    /// Takes the recovered log into use. An owner makes its missing nodes again, and becomes the
    /// writer as soon as there is a quorum.
    pub fn start(self) {
        let log = self.log;
        log.admit_nodes(&mut log.monitor.begin_poll(), &self.listings);
        log.space.measure(&log, log.tail.synced_amount());
        if log.membership.check_may_write().is_ok()
            && let Err(error) = log.flush_if_due()
        {
            log::warn!("{error}");
        }
    }
}
