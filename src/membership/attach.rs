//! Brings the node table into line with what the locations hold. Writes to none of them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::identify::{self, Holding};
use super::member::{Endpoint, Member};
use super::probe::{Probe, Probes};
use super::shard_evidence::node_of_shards;
use super::table::NodeEntry;
use super::{Condition, Membership};
use crate::format::{AnchorCopy, PoolId, Shape};
use crate::layout::{Epoch, NodeIndex, NodeSet};
use crate::node::{self, Calls, Contents, Lane, Stamp};

/// How long a directory must be left alone before it is written. `rm -rf` is done by then, and
/// nodes that were deleted together are healed together.
const SETTLE: Duration = Duration::from_secs(1);
/// A directory that never settles stops holding up the others after this long.
const MAX_UNSETTLED: Duration = Duration::from_secs(30);

/// A node whose directory has been listed.
pub(crate) struct NodeListing {
    pub member: Arc<Member>,
    pub contents: Contents,
    pub why: Listed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Listed {
    /// The member is the one from before.
    ForAudit,
    /// The member is new, but its directory is the one from before.
    OnReturn,
    /// The directory is new too, so this replaces all that was known of the node's shards.
    OnArrival,
    /// Likewise, but its records do not say for sure which node it is, so no shard counts.
    OnDoubtfulArrival,
}

impl NodeListing {
    /// The node's own copy of an anchor, if it has one and that can be believed.
    pub fn own_anchor(&self, pool: PoolId) -> Option<AnchorCopy> {
        let (owner, copy) = self.contents.record(pool)?;
        let is_believed = owner.node == self.member.index && self.why != Listed::OnDoubtfulArrival;
        is_believed.then_some(copy)
    }
}

/// What one round of probes came to.
#[derive(Default)]
pub(super) struct Attached {
    pub listings: Vec<NodeListing>,
    /// Another process has locked one of the directories.
    pub contested: bool,
    /// The nodes that refused to be attached, because of a later epoch.
    pub superseded: NodeSet,
}

/// When a location was last changed from outside.
#[derive(Clone, Copy, Default)]
struct OutsideChange {
    stamp: Option<Stamp>,
    began: Duration,
    quiet_at: Duration,
}

/// A location that is being attached.
struct Arrival {
    endpoint: Arc<Endpoint>,
    contents: Contents,
    why: Listed,
}

enum Finding {
    Nothing,
    Audited(NodeListing),
    Arrived(Arrival),
}

#[derive(Default)]
pub(super) struct Attacher {
    changes: BTreeMap<NodeIndex, OutsideChange>,
    /// The later epochs that nodes had promised when they last refused us.
    promised: BTreeMap<NodeIndex, Epoch>,
    /// Those of them that have been found to bind nobody.
    void_promises: BTreeMap<NodeIndex, Epoch>,
}

impl Attacher {
    pub fn forget(&mut self, node: NodeIndex) {
        self.changes.remove(&node);
    }

    pub fn is_quiet(&self, node: NodeIndex, now: Duration) -> bool {
        self.changes.get(&node).is_none_or(|it| now >= it.quiet_at)
    }

    /// Whether whoever was changing the directories has finished.
    pub fn is_settled(&self, now: Duration) -> bool {
        self.changes
            .values()
            .all(|change| now >= change.quiet_at.min(change.began + MAX_UNSETTLED))
    }

    /// Takes what has been seen so far as settled: it was like that before we came.
    pub fn assume_settled(&mut self) {
        for change in self.changes.values_mut() {
            change.quiet_at = Duration::ZERO;
        }
    }

    /// `needed` of the nodes that are new cannot be done without.
    pub fn apply(&mut self, membership: &Membership, probes: Probes, needed: usize) -> Attached {
        let now = membership.clock.uptime();
        let mut attached = Attached::default();
        let mut arrivals = Vec::new();
        let mut calls = Calls::new();
        let any_is_slow = probes.values().flatten().any(|probe| probe.came_late);
        self.note_void_promises(membership, &probes);
        let found = self.reorder(membership, probes);
        for (index, holding, probe) in found {
            let finding = membership
                .nodes
                .update(index, |entry| self.update_entry(entry, holding, probe, now));
            match finding {
                Finding::Nothing => {}
                Finding::Audited(listing) => attached.listings.push(listing),
                Finding::Arrived(arrival) => {
                    let mut terms = membership.terms(index);
                    terms.epoch = terms.epoch.max(self.void_promises.get(&index).copied());
                    let stamp = arrival.contents.stamp;
                    let attach = move |location: &dyn node::Location| location.attach(terms, stamp);
                    arrival.endpoint.call(&mut calls, index, attach);
                    arrivals.push(arrival);
                }
            }
        }

        let answers = calls.finish(if any_is_slow { arrivals.len() } else { needed });
        for ((index, answer), arrival) in answers.into_iter().zip(arrivals) {
            membership.nodes.update(index, |entry| match answer {
                Ok(node) => {
                    log::debug!("node {index} is at {}", arrival.endpoint.location.name());
                    let member = Member::new(index, arrival.endpoint, node);
                    entry.attach(member.clone(), Condition::Settling);
                    entry.is_doubtful = arrival.why == Listed::OnDoubtfulArrival;
                    entry.directory = Some(arrival.contents.stamp.directory);
                    attached.listings.push(NodeListing {
                        member,
                        contents: arrival.contents,
                        why: arrival.why,
                    });
                }
                Err(error) => {
                    attached.contested |= error.kind() == io::ErrorKind::ResourceBusy;
                    if node::is_superseded(&error) {
                        attached.superseded.insert(index);
                        let promised = arrival.contents.record(membership.pool);
                        self.promised
                            .extend(promised.map(|(_, epoch)| (index, epoch)));
                    }
                    entry.detach_as(Condition::after(&error));
                }
            });
        }
        attached
    }

    /// A mount may die after it has had a few nodes promise its epoch. If a quorum is still ours
    /// after such a promise was seen, that mount has not taken over, and we may take those nodes back. Should
    /// it take over later, the other nodes fence us.
    fn note_void_promises(&mut self, membership: &Membership, probes: &Probes) {
        let is_ours = |node: &NodeIndex| {
            let probe = probes[node].as_ref();
            probe.is_ok_and(|probe| probe.undisturbed && !probe.came_late)
        };
        let ours = probes.keys().copied().filter(is_ours).collect();
        let is_writer = membership.epochs.own() == Some(membership.anchor.rank().0);
        let promised = std::mem::take(&mut self.promised);
        if is_writer && membership.quorum().can_write(ours) {
            self.void_promises.extend(promised);
        }
    }

    fn update_entry(
        &mut self,
        entry: &mut NodeEntry,
        holding: Holding,
        probe: io::Result<Probe>,
        now: Duration,
    ) -> Finding {
        let probe = match probe {
            Ok(probe) => probe,
            Err(error) => {
                note_failed_probe(entry, &error, now);
                return Finding::Nothing;
            }
        };
        entry.site = Some(probe.site);
        if let Some(member) = entry.member().filter(|_| probe.undisturbed).cloned() {
            let reads_hang =
                member.lanes().stalled_for(Lane::Read) >= member.lanes().drive_timeout();
            if reads_hang && entry.condition != Condition::Hung {
                entry.set_aside(&io::Error::new(io::ErrorKind::TimedOut, "reads hang"), now);
            }
            return probe.contents.map_or(Finding::Nothing, |contents| {
                Finding::Audited(NodeListing {
                    member,
                    contents,
                    why: Listed::ForAudit,
                })
            });
        }

        let stamp = probe.contents.as_ref().map(|contents| contents.stamp);
        self.note_stamp(entry, stamp, now);
        let arrived = |contents, why| {
            Finding::Arrived(Arrival {
                endpoint: entry.endpoint.clone(),
                contents,
                why,
            })
        };
        match (holding, probe.contents) {
            (Holding::Known(_) | Holding::Likely(_), Some(contents)) => {
                let is_back = entry.directory == Some(contents.stamp.directory);
                return arrived(
                    contents,
                    if is_back {
                        Listed::OnReturn
                    } else {
                        Listed::OnArrival
                    },
                );
            }
            (Holding::Unsure(_), Some(contents)) => {
                return arrived(contents, Listed::OnDoubtfulArrival);
            }
            (Holding::Former(node), _) => {
                let whose = format!("it holds a former node {node} of this pool");
                entry.detach_as(Condition::Foreign(whose));
            }
            (Holding::Foreign(whose), _) => entry.detach_as(Condition::Foreign(whose)),
            // One that could not be made again keeps its error until the next try.
            _ if entry.member().is_none() && now < entry.retry_at => {}
            _ => entry.detach_as(Condition::Vacant),
        }
        Finding::Nothing
    }

    /// Gives each node the location that holds it, and returns the probes in that order.
    fn reorder(
        &mut self,
        membership: &Membership,
        probes: Probes,
    ) -> Vec<(NodeIndex, Holding, io::Result<Probe>)> {
        let is_in_use = |(node, probe): (&NodeIndex, &io::Result<Probe>)| match probe {
            Ok(probe) => probe.undisturbed,
            Err(_) => membership.nodes.member(*node).is_some(),
        };
        let in_use: Vec<_> = probes.iter().map(is_in_use).collect();
        let holding = |((node, probe), in_use): ((&NodeIndex, &io::Result<Probe>), &bool)| {
            let contents = probe.as_ref().ok().and_then(|it| it.contents.as_ref());
            let contents = contents.filter(|_| !in_use);
            contents.map_or(Holding::Nothing, |it| {
                identify_with_all_evidence(membership, &probes, *node, it)
            })
        };
        let mut holdings: Vec<_> = probes.iter().zip(&in_use).map(holding).collect();
        let nodes: Vec<_> = probes.keys().copied().collect();
        let order = identify::match_locations(&nodes, &mut holdings, &in_use);

        let sources = order.iter().map(|&at| nodes[at]);
        let moves: Vec<_> = nodes.iter().copied().zip(sources).collect();
        membership.nodes.reorder(&moves);
        let change = |(node, from): &(_, _)| Some((*node, *self.changes.get(from)?));
        self.changes = moves.iter().filter_map(change).collect();
        let found = holdings.into_iter().zip(probes.into_values());
        let mut found: Vec<_> = found.map(Some).collect();
        let take = |(node, at): (NodeIndex, usize)| {
            let (holding, probe) = found[at].take()?;
            Some((node, holding, probe))
        };
        nodes.into_iter().zip(order).filter_map(take).collect()
    }

    fn note_stamp(&mut self, entry: &NodeEntry, stamp: Option<Stamp>, now: Duration) {
        let change = self.changes.entry(entry.index).or_default();
        if entry.member().is_some() || change.stamp != stamp {
            if now >= change.quiet_at {
                change.began = now;
            }
            change.stamp = stamp;
            change.quiet_at = now + SETTLE;
        }
    }
}

/// A directory that is taken for the wrong node has its shards healed over. So where its records leave
/// room for doubt, this goes by more than those.
fn identify_with_all_evidence(
    membership: &Membership,
    probes: &Probes,
    at: NodeIndex,
    contents: &Contents,
) -> Holding {
    let holding = membership.identify(contents, at);
    if !matches!(holding, Holding::Likely(_) | Holding::Unsure(_)) {
        return holding;
    }
    let endpoint = membership.nodes.get(at, |entry| entry.endpoint.clone());
    let shape = membership.anchor.shape(Shape::clone);
    let name = identify::hash_of_name(endpoint.location.name());
    let last_seen_here = shape.nodes.iter().find(|(_, it)| it.location == name);
    let last_seen_here = last_seen_here.map(|(node, _)| *node);

    // The shards cost a few seeks, so they are asked only if the records and the place disagree.
    let is_agreed = last_seen_here.is_some_and(|node| holding == Holding::Likely(node));
    let mut by_shards = None;
    if !is_agreed && !contents.shard_tags.is_empty() {
        let (terms, stamp) = (membership.terms(at), contents.stamp);
        let answer = endpoint.ask(at, move |location| {
            node_of_shards(location, terms, stamp, &shape)
        });
        by_shards = answer.ok().flatten();
    }
    match holding {
        Holding::Likely(node) if by_shards.is_some_and(|it| it != node) => {
            Holding::Unsure(by_shards)
        }
        Holding::Likely(node) if probes.get(&node).is_some_and(Result::is_err) => {
            Holding::Foreign(format!(
                "its damaged records say that it is node {node}, whose own location does not answer"
            ))
        }
        Holding::Unsure(guess) => Holding::Unsure(by_shards.or(last_seen_here).or(guess)),
        other => other,
    }
}

fn note_failed_probe(entry: &mut NodeEntry, error: &io::Error, now: Duration) {
    if node::is_lagging(error) && entry.member().is_some() {
        return;
    }
    // A hung node may only be slow. It stays, as a last resort for reads.
    if error.kind() != io::ErrorKind::TimedOut {
        entry.detach();
    }
    entry.last_error = Some(error.to_string());
    if entry.condition != Condition::after(error) {
        entry.set_aside(error, now);
    }
}
