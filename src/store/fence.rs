//! Keeping to one writer, also when nodes are on servers, whose leases can be broken or forgotten.
//!
//! A directory stays locked for as long as the pool is open. A server guarantees less: that nobody
//! else has written to its node during one attachment, and that it takes no owner whose epoch is
//! earlier than the one it has promised. The rules here make that enough.

use std::sync::atomic::Ordering;

use super::member::Members;
use super::roster::{Condition, Roster};
use super::survey::{self, Sighting};
use super::{Result, Store, StoreError};
use crate::node::{Calls, NodeSet};

/// Lists the servers' nodes again, now that they are attached. The last writer may have been
/// appending until then, and recovery must see all that it did. One that cannot be listed is left out.
pub(super) fn list_under_lease(roster: &Roster, sightings: &mut Vec<Sighting>) {
    if !sightings.iter().any(|sighting| sighting.member.is_remote()) {
        return;
    }
    let mut probes = survey::probe(roster, true);
    sightings.retain_mut(|sighting| {
        let index = sighting.member.index.get();
        match &mut probes[index] {
            _ if !sighting.member.is_remote() => true,
            Ok(probe) => {
                if let Some(contents) = probe.contents.take() {
                    sighting.contents = contents;
                }
                true
            }
            Err(error) => {
                let seat = &mut roster.seats.write()[index];
                (seat.member, seat.condition) = (None, Condition::after(error));
                false
            }
        }
    });
}

impl Store {
    /// Fails, for good, unless what recovery read is still the newest state. It is if the nodes
    /// that have been ours alone ever since leave too few for anyone else to have had a quorum.
    pub(super) fn require_undisputed(&self, scanned: &Members, members: &Members) -> Result<()> {
        let servers = self.roster.nodes(|seat| seat.place.location.is_remote());
        let held = members.iter().filter(|member| scanned.has(member));
        let held: NodeSet = held.map(|member| member.index).collect();
        if (servers - held).len() < self.geometry.quorum() {
            return Ok(());
        }
        self.fence(
            "the servers lost track of this mount before it could write, so another may have",
        );
        Err(StoreError::Fenced)
    }

    /// Stops this mount for good if the servers that refuse its epoch leave it no quorum. Fewer
    /// may just have heard from a mount that never got to write.
    pub(super) fn fence_if_superseded(&self, refusing: NodeSet) {
        if (self.geometry.all() - refusing).len() < self.geometry.quorum() {
            self.fence("another mount has taken over the pool");
        }
    }

    /// Writes no more, and lets others have the nodes. Exiting would do so too, but a process with
    /// a thread stuck on a hung drive cannot finish exiting.
    pub fn release(&self) {
        let _no_look_or_flush = (self.watch.lock(), self.flusher.lock());
        self.fenced.store(true, Ordering::SeqCst);
        let mut calls = Calls::new();
        for (index, seat) in self
            .geometry
            .all()
            .iter()
            .zip(self.roster.seats.read().iter())
        {
            if seat.condition != Condition::Hung {
                seat.place.call(&mut calls, index, |location| {
                    location.release();
                    Ok(())
                });
            }
        }
        calls.finish(0);
    }

    pub(super) fn fence(&self, reason: &str) {
        if !self.fenced.swap(true, Ordering::SeqCst) {
            log::error!("{reason}; this one writes no more");
        }
    }
}
