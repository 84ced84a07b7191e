//! Looks at every location, and seats in the roster the nodes that it finds. Changes nothing.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::census::{self, Tenant};
use super::member::{Member, Place};
use super::roster::{Condition, Roster};
use crate::node::{
    self, Access, Calls, ChunkFormat, Contents, Epoch, GRACE, Lane, NodeIndex, NodeSet, Owner,
    PoolId, Site, Stamp, Terms,
};

/// Shard files that all nodes together keep open, well within `ulimit -n 1024`.
const OPEN_FILES: usize = 448;
/// How long a directory must be left alone before it is written. `rm -rf` is done by then, and
/// nodes that were deleted together are healed together.
const SETTLE: Duration = Duration::from_secs(1);
/// A directory that never settles stops holding up the others after this long.
const MAX_UNREST: Duration = Duration::from_secs(30);

pub(super) struct Probe {
    site: Site,
    /// The member is still good.
    pub undisturbed: bool,
    /// `None` if there is no directory, or it was not looked into.
    pub contents: Option<Contents>,
}

/// A node whose directory has been listed.
pub(super) struct Sighting {
    pub member: Arc<Member>,
    pub contents: Contents,
    /// The member is new, so this replaces all that was known of the node's shards.
    pub fresh: bool,
    /// Its records do not say for sure which node it is.
    pub unsure: bool,
}

/// When a location was last changed from outside.
#[derive(Clone, Copy, Default)]
struct Unrest {
    stamp: Option<Stamp>,
    began: Duration,
    quiet_at: Duration,
}

pub(super) struct Surveyor {
    pool: PoolId,
    format: ChunkFormat,
    access: Access,
    /// Indexed by node.
    unrest: Vec<Unrest>,
    /// Another process has locked one of the directories.
    pub contested: bool,
    /// The servers that refused the last attempt to attach, because of a later epoch.
    pub superseded: NodeSet,
    /// The store's own.
    pub own_epoch: Arc<AtomicU64>,
    /// This mount will never write again, so it leaves the servers to others.
    pub fenced: bool,
}

/// Asks every location what it holds. Those with a good member are listed only for an `audit`.
pub(super) fn probe(roster: &Roster, audit: bool) -> Vec<io::Result<Probe>> {
    let seats: Vec<_> = roster
        .seats
        .read()
        .iter()
        .map(|seat| (seat.place.clone(), seat.member.clone()))
        .collect();
    let mut calls = Calls::new();
    let mut probes: Vec<io::Result<Probe>> = Vec::new();
    for (index, (place, member)) in seats.iter().enumerate() {
        probes.push(Err(io::Error::new(
            io::ErrorKind::TimedOut,
            "it does not answer",
        )));
        if place.lanes.stalled_for(Lane::Watch) >= GRACE / 2 {
            continue;
        }
        let node = member.as_ref().map(|member| member.node().clone());
        place.call(&mut calls, NodeIndex::new(index), move |location| {
            let site = location.site()?;
            let undisturbed = node.is_some_and(|node| node.check().is_ok());
            let contents = if audit || !undisturbed {
                location.inspect()?
            } else {
                None
            };
            Ok(Probe {
                site,
                undisturbed,
                contents,
            })
        });
    }
    let majority = calls.waiting().len() / 2 + 1;
    for (index, answer) in calls.finish(majority) {
        probes[index.get()] = answer;
    }
    probes
}

pub(super) fn check_disjoint(roster: &Roster, probes: &[io::Result<Probe>]) -> super::Result<()> {
    let seats = roster.seats.read();
    let sites = seats.iter().zip(probes).filter_map(|(seat, probe)| {
        Some((
            seat.place.location.name(),
            probe.as_ref().ok()?.site.path.as_path(),
        ))
    });
    census::check_disjoint(&sites.collect::<Vec<_>>())
}

impl Surveyor {
    pub fn new(pool: PoolId, format: ChunkFormat, access: Access, nodes: usize) -> Self {
        Self {
            pool,
            format,
            access,
            unrest: vec![Unrest::default(); nodes],
            contested: false,
            superseded: NodeSet::EMPTY,
            own_epoch: Arc::default(),
            fenced: false,
        }
    }

    pub fn terms(&self, node: NodeIndex) -> Terms {
        let (owner, open_files) = (
            Owner {
                pool: self.pool,
                node,
            },
            OPEN_FILES / self.unrest.len(),
        );
        let own_epoch = self.own_epoch.load(Ordering::SeqCst);
        Terms {
            owner,
            format: self.format,
            access: self.access,
            epoch: (own_epoch > 0).then_some(Epoch(own_epoch)),
            open_files,
        }
    }

    pub fn forget(&mut self, node: NodeIndex) {
        self.unrest[node.get()] = Unrest::default();
    }

    pub fn is_quiet(&self, node: NodeIndex, now: Duration) -> bool {
        now >= self.unrest[node.get()].quiet_at
    }

    /// Whether whoever was changing the directories has finished.
    pub fn is_settled(&self, now: Duration) -> bool {
        self.unrest
            .iter()
            .all(|unrest| now >= unrest.quiet_at.min(unrest.began + MAX_UNREST))
    }

    /// Takes what has been seen so far as settled: it was like that before we came.
    pub fn assume_settled(&mut self) {
        self.unrest
            .iter_mut()
            .for_each(|unrest| unrest.quiet_at = Duration::ZERO);
    }

    /// Brings the roster into line with `probes`.
    pub fn apply(
        &mut self,
        roster: &Roster,
        probes: Vec<io::Result<Probe>>,
        now: Duration,
    ) -> Vec<Sighting> {
        let found = self.reseat(roster, probes);
        let (mut sightings, mut calls) = (Vec::new(), Calls::new());
        let mut arrivals: Vec<Option<(Arc<Place>, Contents, bool)>> = Vec::new();

        for (at, (tenant, probe)) in found.into_iter().enumerate() {
            arrivals.push(None);
            let index = NodeIndex::new(at);
            let mut seats = roster.seats.write();
            let seat = &mut seats[at];
            if self.fenced && seat.place.location.is_remote() {
                (seat.member, seat.condition) = (None, Condition::after(&node::superseded()));
                continue;
            }
            let probe = match probe {
                Ok(probe) => probe,
                Err(error) => {
                    // A hung node may only be slow. It stays, as a last resort for reads.
                    if error.kind() != io::ErrorKind::TimedOut {
                        seat.member = None;
                    }
                    seat.last_error = Some(error.to_string());
                    if seat.condition != Condition::after(&error) {
                        seat.set_aside(index, &error, now);
                    }
                    continue;
                }
            };
            seat.site = Some(probe.site);
            if let Some(member) = seat.member.clone().filter(|_| probe.undisturbed) {
                if seat.condition != Condition::Hung
                    && member.lanes().stalled_for(Lane::Read) >= GRACE
                {
                    seat.set_aside(
                        index,
                        &io::Error::new(io::ErrorKind::TimedOut, "reads hang"),
                        now,
                    );
                }
                let audited = probe.contents.map(|contents| Sighting {
                    member,
                    contents,
                    fresh: false,
                    unsure: false,
                });
                sightings.extend(audited);
                continue;
            }

            let stamp = probe.contents.as_ref().map(|contents| contents.stamp);
            self.note_stamp(at, stamp, seat.member.is_some(), now);
            match (tenant, probe.contents) {
                (tenant @ (Tenant::Known(_) | Tenant::Unsure(_)), Some(contents)) => {
                    let (place, terms, stamp) =
                        (seat.place.clone(), self.terms(index), contents.stamp);
                    drop(seats);
                    place.call(&mut calls, index, move |location| {
                        location.attach(terms, stamp)
                    });
                    arrivals[at] = Some((place, contents, matches!(tenant, Tenant::Unsure(_))));
                }
                (Tenant::Other(whose), _) => {
                    (seat.member, seat.condition) = (None, Condition::Foreign(whose))
                }
                // One that could not be made again keeps its error until the next try.
                _ if seat.member.is_none() && now < seat.retry_at => {}
                _ => (seat.member, seat.condition) = (None, Condition::Vacant),
            }
        }

        (self.contested, self.superseded) = (false, NodeSet::EMPTY);
        let majority = calls.waiting().len() / 2 + 1;
        for (index, attached) in calls.finish(majority) {
            let Some((place, contents, unsure)) = arrivals[index.get()].take() else {
                continue;
            };
            let seat = &mut roster.seats.write()[index.get()];
            match attached {
                Ok(node) => {
                    let member = Member::new(index, place, node);
                    (seat.member, seat.condition) = (Some(member.clone()), Condition::Settling);
                    sightings.push(Sighting {
                        member,
                        contents,
                        fresh: true,
                        unsure,
                    });
                }
                Err(error) => {
                    self.contested |= error.kind() == io::ErrorKind::ResourceBusy;
                    if node::is_superseded(&error) {
                        self.superseded.insert(index);
                    }
                    (seat.member, seat.condition) = (None, Condition::after(&error));
                }
            }
        }
        sightings
    }

    /// Moves each location to the seat of the node that it holds.
    fn reseat(
        &mut self,
        roster: &Roster,
        probes: Vec<io::Result<Probe>>,
    ) -> Vec<(Tenant, io::Result<Probe>)> {
        let mut seats = roster.seats.write();
        let nodes = seats.len();
        let in_use: Vec<bool> = (probes.iter().zip(seats.iter()))
            .map(|(probe, seat)| {
                probe
                    .as_ref()
                    .map_or(seat.member.is_some(), |probe| probe.undisturbed)
            })
            .collect();
        let mut tenants: Vec<Tenant> = (probes.iter().zip(&in_use))
            .map(|(probe, in_use)| match probe {
                Ok(Probe {
                    contents: Some(contents),
                    ..
                }) if !in_use => census::identify(contents, self.pool, nodes),
                _ => Tenant::Nobody,
            })
            .collect();
        let order = census::seat(&mut tenants, &in_use);

        let places: Vec<_> = order
            .iter()
            .map(|&from| seats[from].place.clone())
            .collect();
        for (seat, place) in seats.iter_mut().zip(places) {
            if !Arc::ptr_eq(&seat.place, &place) {
                (seat.place, seat.member, seat.site) = (place, None, None);
            }
        }
        self.unrest = order.iter().map(|&from| self.unrest[from]).collect();
        let mut found: Vec<_> = tenants.into_iter().zip(probes).map(Some).collect();
        order
            .iter()
            .filter_map(|&from| found[from].take())
            .collect()
    }

    fn note_stamp(&mut self, at: usize, stamp: Option<Stamp>, was_member: bool, now: Duration) {
        let unrest = &mut self.unrest[at];
        if was_member || unrest.stamp != stamp {
            let began = if now < unrest.quiet_at {
                unrest.began
            } else {
                now
            };
            *unrest = Unrest {
                stamp,
                began,
                quiet_at: now + SETTLE,
            };
        }
    }
}
