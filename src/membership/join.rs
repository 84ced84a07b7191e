//! Takes nodes into use: makes missing directories again, and rewrites damaged records.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use super::identify::{self, Holding};
use super::table::NodeEntry;
use super::{Condition, ErrorCounts, Listed, Member, Membership, NodeListing};
use crate::format::file_names::ShardDirectory;
use crate::format::{AnchorCopy, Identity, RecordBody, RecordKind, Shape, encoding};
use crate::layout::{Epoch, NodeIndex, NodeSet};
use crate::node::{self, Calls, GRACE, Lane, Node, Site};

/// A full node is tried again once it has this much room.
const ROOM_TO_REJOIN: u64 = 256 << 10;
/// A node's reserve is put back only where there is this much to spare.
const ROOM_FOR_RESERVE: u64 = 64 << 20;
const INODES_FOR_RESERVE: u64 = 256;

/// What a node needs before it is written.
#[derive(Clone, Default)]
pub(super) struct Preparation {
    /// Its shards may be another node's.
    unseal_all: bool,
    rewrite: Vec<RecordKind>,
    needs_reserve: bool,
}

impl Preparation {
    pub fn for_new_node() -> Self {
        Self {
            unseal_all: false,
            rewrite: RecordKind::IDENTIFYING.into(),
            needs_reserve: true,
        }
    }

    /// For a directory whose shards may be another node's.
    pub fn doubting_shards(self) -> Self {
        Self {
            unseal_all: true,
            ..self
        }
    }

    /// The call that carries it out on a node.
    pub fn into_call(
        self,
        membership: &Membership,
    ) -> impl FnOnce(&dyn Node) -> io::Result<()> + Send + use<> {
        assert_eq!(membership.access, node::Access::Own, "M5");
        let identity = encoding::encode(&membership.identity);
        let anchor = membership.anchor.clone();
        let epochs = membership.epochs.clone();
        move |node| {
            node.check()?;
            if self.unseal_all {
                unseal_all(node)?;
            }
            for kind in self.rewrite {
                // Read as late as this, so as never to replace a newer record by an older one.
                let body = match kind {
                    RecordKind::Anchor => {
                        encoding::encode(&AnchorCopy::second_hand(anchor.as_written()))
                    }
                    RecordKind::Epoch => encoding::encode(&epochs.highest()),
                    _ => identity.clone(),
                };
                node.write_record(kind, kind.version(), &body)?;
            }
            if self.needs_reserve {
                node.prepare()?;
            }
            Ok(())
        }
    }
}

/// The nodes that are not fit to be written yet, and what each needs.
#[derive(Default)]
pub(super) struct Joiner {
    pending: BTreeMap<NodeIndex, Preparation>,
}

impl Joiner {
    pub fn forget(&mut self, node: NodeIndex) {
        self.pending.remove(&node);
    }

    /// Works out from a node's listing what it needs.
    pub fn examine(&mut self, membership: &Membership, listing: &NodeListing) {
        let contents = &listing.contents;
        let index = listing.member.index;
        let needs = self.pending.entry(index).or_default();
        let unsound = unsound_records(membership, listing);

        // A record that is missing, or was counted at the last listing, is no new damage.
        let missing = RecordKind::IDENTIFYING.len() - contents.records.len();
        let damaged = unsound
            .len()
            .saturating_sub(missing.max(needs.rewrite.len()));
        let nodes = &membership.nodes;
        nodes.charge(index, ErrorCounts::bad_checksums(damaged as u64));
        let has_room = nodes.update(index, |entry| {
            entry.has_records = unsound.is_empty();
            entry.site.as_ref().is_some_and(has_room_for_reserve)
        });

        needs.rewrite = unsound;
        // A directory is attached in spite of a later promise only if that binds nobody. Replacing the
        // promise tells the process that it was made to, should that still be alive.
        let promised = contents.record::<Epoch>(membership.pool).map(|(_, it)| it);
        let own = membership.epochs.own();
        if own.is_some() && own < promised && !listing.member.is_remote() {
            needs.rewrite.push(RecordKind::Epoch);
        }
        needs.needs_reserve = !contents.has_reserve && has_room;
        if listing.why != Listed::ForAudit {
            needs.unseal_all = listing.why == Listed::OnDoubtfulArrival;
        }
    }

    /// Makes a node, as yet without shards, of each of the `vacant` directories. `emptied` is told
    /// of each before it is attached, so that it never seems to hold what its forerunner did.
    /// Returns those that have joined.
    pub fn recreate(
        &mut self,
        membership: &Membership,
        vacant: NodeSet,
        now: Duration,
        emptied: impl Fn(NodeIndex),
    ) -> NodeSet {
        let nodes = &membership.nodes;
        let mut calls = Calls::new();
        for index in vacant.iter() {
            let endpoint = nodes.get(index, |entry| entry.endpoint.clone());
            let seen = nodes.get(index, |entry| entry.site.clone().unwrap_or_default());
            let terms = membership.terms(index);
            let shape = membership.anchor.shape(Shape::clone);
            let prepare = Preparation::for_new_node().into_call(membership);
            endpoint.call(&mut calls, index, move |location| {
                // The drive may have been unmounted, or the directory filled, since it was probed.
                if location.site()?.mount_point != seen.mount_point {
                    return Err(node::disturbed());
                }
                location.create()?;
                let contents = location.inspect()?.ok_or_else(node::disturbed)?;
                if identify::identify(&contents, terms.owner.pool, &shape, index)
                    != Holding::Nothing
                {
                    return Err(node::disturbed());
                }
                let node = location.attach(terms, contents.stamp)?;
                prepare(&*node).map(|()| node)
            });
        }

        let mut joined = NodeSet::EMPTY;
        for (index, made) in calls.finish(0) {
            emptied(index);
            nodes.update(index, |entry| match made {
                Ok(node) => {
                    let member = Member::new(index, entry.endpoint.clone(), node);
                    entry.attach(member, Condition::Ready);
                    entry.has_records = true;
                    entry.is_doubtful = false;
                    entry.directory = None;
                    joined.insert(index);
                }
                Err(error) => entry.set_aside(&error, now),
            });
        }
        for index in joined.iter() {
            self.forget(index);
            membership.anchor.set_due();
        }
        joined
    }

    /// Prepares those of the `candidates` that need it, and tries again those that were set aside.
    /// Returns those that this has made ready.
    pub fn prepare(
        &mut self,
        membership: &Membership,
        candidates: NodeSet,
        now: Duration,
    ) -> NodeSet {
        let nodes = &membership.nodes;
        let members = nodes.attached().among(candidates);
        let room_to_rejoin = if membership.has_quorum() {
            // Unless it is needed, a full node waits for room, rather than fail again and again.
            ROOM_TO_REJOIN
        } else {
            0
        };
        let mut calls = Calls::new();
        for member in members.iter() {
            let needs = self.pending.get(&member.index).cloned().unwrap_or_default();
            let due = |entry: &mut NodeEntry| preparation_due(entry, needs, room_to_rejoin, now);
            if let Some(needs) = nodes.update(member.index, due) {
                let prepare = needs.into_call(membership);
                member.call(&mut calls, Lane::Write, move |node| prepare(&*node));
            }
        }

        // A few may be hung, and must not hold up the poll. If most are slow, that is load.
        let called = members.among(calls.waiting());
        let enough = called.len().saturating_sub(membership.quorum().can_spare());
        let ready = nodes.keep_written(called.collect_answers(calls, enough));
        for index in ready.set().iter() {
            let done = self.pending.remove(&index).unwrap_or_default();
            if done.rewrite.contains(&RecordKind::Anchor) {
                membership.anchor.set_due();
            }
            nodes.update(index, |entry| {
                entry.condition = Condition::Ready;
                entry.has_records = true;
                entry.is_doubtful = false;
            });
        }
        ready.set()
    }
}

fn unseal_all(node: &dyn Node) -> io::Result<()> {
    let mut directories = vec![ShardDirectory::TOP];
    while let Some(directory) = directories.pop() {
        let listing = node.list_shards(directory)?;
        directories.extend(listing.subdirectories);
        let mut sealed = listing.shards.iter().filter(|(_, sealed)| *sealed);
        sealed.try_for_each(|(shard, _)| node.unseal(*shard))?;
    }
    Ok(())
}

/// What to do to a node now, if anything, given what it `needs`.
fn preparation_due(
    entry: &mut NodeEntry,
    mut needs: Preparation,
    room_to_rejoin: u64,
    now: Duration,
) -> Option<Preparation> {
    let site = entry.site.as_ref();
    let lacks_room = site.is_some_and(|site| site.free_bytes < room_to_rejoin);
    if site.is_some_and(|site| site.read_only) && entry.condition != Condition::Hung {
        entry.condition = Condition::ReadOnly;
        return None;
    }
    let is_stalled = entry.endpoint.lanes.longest_stall() >= GRACE / 2;
    match entry.condition {
        Condition::Ready if needs.rewrite.is_empty() && !needs.needs_reserve => return None,
        Condition::Ready | Condition::Settling => {}
        _ if now < entry.retry_at || is_stalled => return None,
        Condition::Full if lacks_room => return None,
        // Rewriting its epoch shows whether it can be written again.
        _ => needs.rewrite.push(RecordKind::Epoch),
    }
    Some(needs)
}

fn has_room_for_reserve(site: &Site) -> bool {
    let has_inodes = site
        .free_inodes
        .is_none_or(|free| free >= INODES_FOR_RESERVE);
    site.free_bytes >= ROOM_FOR_RESERVE && has_inodes
}

/// The identifying records that are missing, damaged, or somebody else's.
fn unsound_records(membership: &Membership, listing: &NodeListing) -> Vec<RecordKind> {
    fn own<T: RecordBody>(membership: &Membership, listing: &NodeListing) -> Option<T> {
        let (owner, body) = listing.contents.record(membership.pool)?;
        (owner.node == listing.member.index).then_some(body)
    }
    let is_sound = |kind: &RecordKind| match kind {
        RecordKind::Identity => {
            own::<Identity>(membership, listing).as_ref() == Some(&membership.identity)
        }
        RecordKind::Anchor => own::<AnchorCopy>(membership, listing).is_some(),
        _ => own::<Epoch>(membership, listing).is_some(),
    };
    let kinds = RecordKind::IDENTIFYING.into_iter();
    kinds.filter(|kind| !is_sound(kind)).collect()
}
