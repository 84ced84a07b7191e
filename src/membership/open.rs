//! Creating a pool's nodes, and finding them among some locations.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::attach::Attacher;
use super::identify::Holding;
use super::member::Endpoint;
use super::probe::{self, Probes};
use super::{
    Condition, Depth, Membership, Monitor, NodeListing, NodeTable, OpenError, Quorum, drives,
    identify,
};
use crate::clock::Clock;
use crate::code::Code;
use crate::format::{
    Anchor, AnchorCopy, AnchorRank, Identity, PoolId, RecordKind, Shape, StoredKey, encoding,
};
use crate::layout::{Epoch, NodeIndex, NodeSet, Position};
use crate::node::{self, Access, Calls, Contents, Location, Scheduling};

/// `umount` returns before the mount has flushed, so whoever comes next waits this long for it.
const LOCK_WAIT: Duration = Duration::from_secs(10);
/// A lock that has outlasted those on the other nodes by this long is not waited for.
const STALE_LOCK_WAIT: Duration = Duration::from_secs(1);
const LOCK_RETRY: Duration = Duration::from_millis(100);

type Result<T> = std::result::Result<T, OpenError>;

/// What a pool runs on.
#[derive(Clone)]
pub(crate) struct Environment {
    pub locations: Vec<Arc<dyn Location>>,
    pub clock: Arc<dyn Clock>,
    pub scheduling: Scheduling,
    /// Drawn afresh for each opening of a pool.
    pub random: u32,
    /// The data in a new segment, unless that is to suit the drives.
    pub segment_size: Option<u64>,
}

impl Environment {
    /// Numbers the locations as they are listed, until it is known what nodes the pool has.
    fn node_table(&self) -> NodeTable {
        let endpoint = |location: &Arc<_>| Endpoint::new(Arc::clone(location), &self.scheduling);
        let endpoints = self.locations.iter().map(endpoint);
        let numbers = NodeSet::first(self.locations.len()).iter();
        NodeTable::new(numbers.zip(endpoints), self.clock.clone())
    }

    fn unusable(&self, location: usize, error: &io::Error) -> OpenError {
        OpenError::Unusable {
            location: self.locations[location].name().into(),
            reason: error.to_string(),
        }
    }

    /// The pool may be about to get a format that such a server would not know.
    fn refuse_older_servers(&self, probes: &Probes) -> Result<()> {
        for (at, probe) in probes.values().enumerate() {
            if let Err(error) = probe
                && error.kind() == io::ErrorKind::Unsupported
                && self.locations[at].is_remote()
            {
                return Err(self.unusable(at, error));
            }
        }
        Ok(())
    }

    fn elect_pool(&self, probes: &Probes) -> Result<Elected> {
        let directories = probe::directories(probes);
        let mut probes = probes.values().enumerate();
        let failed = probes.find_map(|(at, probe)| Some((at, probe.as_ref().err()?)));
        let (pool, identity, anchor) = match (read_pool(directories.clone()), failed) {
            // There may well be a pool, where we could not look.
            (Err(OpenError::NoPool), Some((at, error))) => Err(self.unusable(at, error)),
            (elected, _) => elected,
        }?;
        let mut last_commit = anchor.last_commit;
        for (_, other) in directories.filter_map(|it| it.record::<AnchorCopy>(pool)) {
            if other.anchor.shape.is_encrypted() != anchor.shape.is_encrypted() {
                return Err(OpenError::EncryptionDisputed);
            }
            last_commit = last_commit.max(other.anchor.last_commit);
        }
        Ok(Elected {
            pool,
            identity,
            anchor,
            last_commit,
        })
    }
}

/// The pool that some locations hold.
pub(crate) struct Elected {
    pub pool: PoolId,
    identity: Identity,
    /// The newest.
    pub anchor: Anchor,
    /// The last that any anchor names, even in a directory that the newest leaves out. Anchors are written
    /// without the key, so any node can make up a newer one. This keeps it from leading to an older state.
    pub last_commit: Position,
}

fn read_pool<'a>(
    directories: impl Iterator<Item = &'a Contents> + Clone,
) -> Result<(PoolId, Identity, Anchor)> {
    let (pool, identity) = identify::elect_pool(directories.clone())?;
    Code::from_spec(&identity.code)?;
    let anchor = identify::newest_anchor(directories, pool, &identity);
    Ok((pool, identity, anchor))
}

/// Makes each location a node of a new, empty pool. Touches nothing unless all are empty.
/// With a `key`, the pool is encrypted.
pub(crate) fn create(
    environment: &Environment,
    pool: PoolId,
    code: &Code,
    key: Option<StoredKey>,
) -> Result<()> {
    let count = environment.locations.len();
    if count < code.nodes() {
        return Err(OpenError::TooFewForCode {
            data: code.data(),
            parity: code.parity(),
            nodes: count,
        });
    }
    let nodes = environment.node_table();
    require_empty(environment, &nodes)?;

    let identity = Identity {
        code: code.spec().clone(),
        created_unix_ms: environment.clock.since_1970().as_millis() as u64,
    };
    let anchor = AnchorCopy {
        anchor: Anchor {
            shape: Shape {
                keys: Vec::from_iter(key),
                ..Shape::new(code.spec(), count)
            },
            ..Anchor::default()
        },
        second_hand: false,
        gaps: Vec::new(),
    };
    let records = [
        (RecordKind::Identity, encoding::encode(&identity)),
        (RecordKind::Epoch, encoding::encode(&Epoch::default())),
        (RecordKind::Anchor, encoding::encode(&anchor)),
    ];
    let membership = Membership::new(
        pool,
        identity,
        anchor.anchor,
        nodes,
        Access::Own,
        environment,
    );
    let mut calls = Calls::new();
    for index in membership.all().iter() {
        let terms = membership.terms(index);
        let records = records.clone();
        let endpoint = membership.nodes.get(index, |entry| entry.endpoint.clone());
        endpoint.call(&mut calls, index, move |location| {
            location.create()?;
            let contents = location.inspect()?.ok_or_else(node::disturbed)?;
            let node = location.attach(terms, contents.stamp)?;
            node.prepare()?;
            for (kind, body) in &records {
                node.write_record(*kind, kind.version(), body)?;
            }
            location.release();
            Ok(())
        });
    }
    for (index, made) in calls.finish(count) {
        made.map_err(|error| environment.unusable(index.get(), &error))?;
    }
    Ok(())
}

fn require_empty(environment: &Environment, nodes: &NodeTable) -> Result<()> {
    let probes = probe::probe(nodes, Depth::Audit, |_| usize::MAX);
    probe::check_disjoint(nodes, &probes)?;
    for (at, probe) in probes.into_values().enumerate() {
        let probe = probe.map_err(|error| environment.unusable(at, &error))?;
        if probe.contents.is_some_and(|contents| !contents.is_empty()) {
            return Err(OpenError::Occupied {
                location: environment.locations[at].name().into(),
            });
        }
    }
    Ok(())
}

/// The pool that most of the locations belong to. Takes no lock.
pub(crate) fn identify_pool(environment: &Environment) -> Result<Elected> {
    environment.elect_pool(&probe_for_pool(&environment.node_table(), Access::Read))
}

/// A pool whose nodes have been found. Nothing has been written to them.
pub(crate) struct Discovered {
    pub membership: Arc<Membership>,
    pub monitor: Monitor,
    pub listings: Vec<NodeListing>,
    /// See [`Elected::last_commit`].
    pub last_commit: Position,
}

/// Finds out which pool the locations hold, and which node is where.
pub(crate) fn discover(environment: &Environment, access: Access) -> Result<Discovered> {
    let clock = &environment.clock;
    let began = clock.uptime();
    loop {
        match try_discover(environment, access, clock.uptime() - began) {
            Err(OpenError::InUse) if clock.uptime() < began + LOCK_WAIT => clock.sleep(LOCK_RETRY),
            other => return other,
        }
    }
}

/// Waits for as many locations as the pool needs, once one of them has said what pool that is.
fn probe_for_pool(nodes: &NodeTable, access: Access) -> Probes {
    probe::probe(nodes, Depth::Audit, |found| {
        let directories = found.iter().filter_map(|probe| probe.contents.as_ref());
        let Ok((pool, _, anchor)) = read_pool(directories.clone()) else {
            return usize::MAX;
        };
        let quorum = Quorum::of(&anchor.shape);
        if found.len() < quorum.to_open(access) {
            return usize::MAX;
        }
        // Those that are empty or behind may leave a slow one with the only copy of something.
        let copies = directories.filter_map(|it| it.record::<AnchorCopy>(pool));
        let whole = copies.filter(|(owner, copy)| !copy.is_behind(owner.node, &anchor));
        quorum.to_open(Access::Read) + found.len() - whole.count()
    })
}

/// Gives each node of the pool a location, until the records there say otherwise. A crash while nodes
/// were being added or removed may have left a few listed that are no node's, and those are left out.
fn assign_locations(
    environment: &Environment,
    listed: &NodeTable,
    mut probes: Probes,
    pool: PoolId,
    shape: &Shape,
) -> Result<(NodeTable, Probes)> {
    let nodes = Quorum::of(shape).voters();
    if probes.len() < nodes.len() {
        return Err(OpenError::NodeCount {
            nodes: nodes.len(),
            listed: probes.len(),
        });
    }
    let mut claims = listed.map(|entry| {
        let probe = probes[&entry.index].as_ref().ok();
        let claim = probe.and_then(|it| claim_of(it.contents.as_ref()?, pool, shape, entry.index));
        let name = identify::hash_of_name(entry.endpoint.location.name());
        let was_a_nodes = shape.nodes.values().any(|node| node.location == name);
        (Reverse((claim, was_a_nodes)), entry.index)
    });
    // Of two that claim one node, the one with the newer anchor has it.
    claims.sort();
    let mut claimed = BTreeSet::new();
    let weigh = |(Reverse((claim, was_a_nodes)), at): (Reverse<(Option<(_, _)>, _)>, _)| {
        let holds_a_node = claim.is_some_and(|(_, node)| claimed.insert(node));
        (Reverse((holds_a_node, was_a_nodes)), at)
    };
    let mut locations: Vec<_> = claims.into_iter().map(weigh).collect();
    locations.sort();
    let used: NodeSet = locations[..nodes.len()].iter().map(|(_, at)| *at).collect();

    let place = |at: NodeIndex| {
        let name = listed.get(at, |entry| entry.endpoint.location.name().to_owned());
        let site = probes[&at]
            .as_ref()
            .ok()
            .map(|probe| probe.site.path.clone());
        (at, drives::Whereabouts::new(&name, site))
    };
    let assigned = drives::pair_with_last_places(shape, nodes, used.iter().map(place).collect());
    let assigned = assigned.iter().map(|(node, at)| (*node, *at));
    let endpoint = |(node, at)| (node, listed.get(at, |entry| entry.endpoint.clone()));
    let table = NodeTable::new(assigned.clone().map(endpoint), environment.clock.clone());
    let probes = assigned.filter_map(|(node, at)| Some((node, probes.remove(&at)?)));
    Ok((table, probes.collect()))
}

/// The rank of a directory's anchor, and the node that it is. One without an anchor may be left from
/// an attempt to add it.
fn claim_of(
    contents: &Contents,
    pool: PoolId,
    shape: &Shape,
    listed_as: NodeIndex,
) -> Option<(Option<AnchorRank>, NodeIndex)> {
    let (Holding::Known(node) | Holding::Likely(node)) =
        identify::identify(contents, pool, shape, listed_as)
    else {
        return None;
    };
    let rank = (contents.record::<AnchorCopy>(pool)).map(|(_, copy)| copy.anchor.rank());
    (rank.is_some() || !contents.shard_tags.is_empty()).then_some((rank, node))
}

fn try_discover(environment: &Environment, access: Access, waited: Duration) -> Result<Discovered> {
    let listed = environment.node_table();
    let probes = probe_for_pool(&listed, access);
    environment.refuse_older_servers(&probes)?;
    probe::check_disjoint(&listed, &probes)?;
    let Elected {
        pool,
        identity,
        anchor,
        last_commit,
    } = environment.elect_pool(&probes)?;
    let (nodes, probes) = assign_locations(environment, &listed, probes, pool, &anchor.shape)?;

    let membership = Membership::new(pool, identity, anchor, nodes, access, environment);
    let membership = Arc::new(membership);
    let mut attacher = Attacher::default();
    let attached = attacher.apply(&membership, probes, membership.quorum().to_open(access));
    let mut listings = attached.listings;
    // A process that is stuck on a drive keeps its lock there. With enough of the others to read the
    // pool, nobody else can have a quorum.
    let can_do_without = waited >= STALE_LOCK_WAIT
        && membership
            .quorum()
            .can_read(membership.nodes.readable_set());
    if attached.contested && !can_do_without {
        return Err(OpenError::InUse);
    }
    if access == Access::Own {
        list_servers_again(&membership, &mut listings);
        require_unchanged(&membership.nodes)?;
    }
    attacher.assume_settled();
    adopt_records(&membership, &listings)?;
    Ok(Discovered {
        monitor: Monitor::new(membership.clone(), attacher),
        membership,
        listings,
        last_commit,
    })
}

/// The last writer may have been appending until its servers were attached, and recovery must see
/// all that it did. A server that cannot be listed now is left out.
fn list_servers_again(membership: &Membership, listings: &mut Vec<NodeListing>) {
    let nodes = &membership.nodes;
    if !listings.iter().any(|listing| listing.member.is_remote()) {
        return;
    }
    let mut probes = probe_for_pool(nodes, Access::Own);
    listings.retain_mut(|listing| {
        let index = listing.member.index;
        match probes.get_mut(&index).expect("every node is probed") {
            _ if !listing.member.is_remote() => true,
            Ok(probe) => {
                if let Some(contents) = probe.contents.take() {
                    listing.contents = contents;
                }
                true
            }
            Err(error) => {
                nodes.update(index, |entry| entry.detach_as(Condition::after(error)));
                false
            }
        }
    });
}

/// The last owner may have written between our listing and our lock.
fn require_unchanged(nodes: &NodeTable) -> Result<()> {
    let probes = probe::probe(nodes, Depth::Quick, |_| 0);
    let has_changed = |node: NodeIndex| {
        let probe = probes[&node].as_ref();
        probe.is_ok_and(|probe| !probe.undisturbed)
    };
    if nodes.attached().set().iter().any(has_changed) {
        Err(OpenError::InUse)
    } else {
        Ok(())
    }
}

/// Takes the highest epoch that any node has, and the newest anchor now that they are attached.
fn adopt_records(membership: &Membership, listings: &[NodeListing]) -> Result<()> {
    let Membership { pool, epochs, .. } = membership;
    let directories = listings.iter().map(|listing| &listing.contents);
    for (_, promised) in directories
        .clone()
        .filter_map(|it| it.record::<Epoch>(*pool))
    {
        epochs.observe(promised);
    }
    let newest = identify::newest_anchor(directories, *pool, &membership.identity);
    if Quorum::of(&newest.shape).voters() == membership.all() {
        membership.anchor.adopt(newest);
    } else if newest.rank() > membership.anchor.rank() {
        return Err(OpenError::InUse);
    }
    epochs.observe(membership.anchor.rank().0);
    membership.anchor.mark_absent_drives(&membership.nodes);
    Ok(())
}
