//! Creating a pool's nodes, and finding them among some locations.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::attach::Attacher;
use super::member::Endpoint;
use super::probe::{self, Probes};
use super::{
    Condition, Depth, Membership, Monitor, NodeListing, NodeTable, OpenError, Quorum, identify,
};
use crate::clock::Clock;
use crate::code::Code;
use crate::format::{Anchor, AnchorCopy, Identity, PoolId, RecordKind, encoding};
use crate::layout::{Epoch, NodeIndex};
use crate::node::{self, Access, Calls, Location, Scheduling};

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
    fn node_table(&self) -> NodeTable {
        let endpoint = |location: &Arc<_>| Endpoint::new(Arc::clone(location), &self.scheduling);
        let endpoints = self.locations.iter().map(endpoint).collect();
        NodeTable::new(endpoints, self.clock.clone())
    }

    fn unusable(&self, location: usize, error: &io::Error) -> OpenError {
        OpenError::Unusable {
            location: self.locations[location].name().into(),
            reason: error.to_string(),
        }
    }

    fn require_nodes_for(&self, code: &Code) -> Result<()> {
        if self.locations.len() == code.nodes() {
            return Ok(());
        }
        Err(OpenError::NodeCount {
            data: code.data(),
            parity: code.parity(),
            listed: self.locations.len(),
        })
    }

    /// The pool may be about to get a format that such a server would not know.
    fn refuse_older_servers(&self, probes: &Probes) -> Result<()> {
        for (at, probe) in probes.iter().enumerate() {
            if let Err(error) = probe
                && error.kind() == io::ErrorKind::Unsupported
                && self.locations[at].is_remote()
            {
                return Err(self.unusable(at, error));
            }
        }
        Ok(())
    }

    fn elect_pool(&self, probes: &Probes) -> Result<(PoolId, Identity)> {
        let answered = probes.iter().flatten();
        let directories = answered.filter_map(|probe| probe.contents.as_ref());
        let mut probes = probes.iter().enumerate();
        let failed = probes.find_map(|(at, probe)| Some((at, probe.as_ref().err()?)));
        match (identify::elect_pool(directories), failed) {
            // There may well be a pool, where we could not look.
            (Err(OpenError::NoPool), Some((at, error))) => Err(self.unusable(at, error)),
            (elected, _) => elected,
        }
    }
}

/// Makes each location a node of a new, empty pool. Touches nothing unless all are empty.
pub(crate) fn create(environment: &Environment, pool: PoolId, code: &Code) -> Result<()> {
    environment.require_nodes_for(code)?;
    let nodes = environment.node_table();
    require_empty(environment, &nodes)?;

    let identity = Identity {
        code: code.spec().clone(),
        created_unix_ms: environment.clock.since_1970().as_millis() as u64,
    };
    let anchor = AnchorCopy {
        anchor: Anchor::default(),
        second_hand: false,
        gaps: Vec::new(),
    };
    let records = [
        (RecordKind::Identity, encoding::encode(&identity)),
        (RecordKind::Epoch, encoding::encode(&Epoch::default())),
        (RecordKind::Anchor, encoding::encode(&anchor)),
    ];
    let membership = Membership::new(pool, identity, nodes, Access::Own, environment);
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
    for (index, made) in calls.finish(code.nodes()) {
        made.map_err(|error| environment.unusable(index.get(), &error))?;
    }
    Ok(())
}

fn require_empty(environment: &Environment, nodes: &NodeTable) -> Result<()> {
    let probes = probe::probe(nodes, Depth::Audit, |_| usize::MAX);
    probe::check_disjoint(nodes, &probes)?;
    for (at, probe) in probes.into_iter().enumerate() {
        let probe = probe.map_err(|error| environment.unusable(at, &error))?;
        if probe.contents.is_some_and(|contents| !contents.is_empty()) {
            return Err(OpenError::Occupied {
                location: environment.locations[at].name().into(),
            });
        }
    }
    Ok(())
}

/// How many nodes the pool has that most of the locations belong to.
pub(crate) fn count_nodes(environment: &Environment) -> Result<usize> {
    let probes = probe_for_pool(&environment.node_table(), Access::Read);
    let (_, identity) = environment.elect_pool(&probes)?;
    Ok(Code::from_spec(&identity.code)?.nodes())
}

/// A pool whose nodes have been found. Nothing has been written to them.
pub(crate) struct Discovered {
    pub membership: Arc<Membership>,
    pub monitor: Monitor,
    pub code: Code,
    pub listings: Vec<NodeListing>,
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
        let Ok((_, Identity { code, .. })) = identify::elect_pool(directories.clone()) else {
            return usize::MAX;
        };
        let needed = Quorum::new(code.data.into(), code.parity.into()).to_open(access);
        let with_nothing = found.len() - directories.filter(|it| !it.is_empty()).count();
        // An empty location can be made a node again, but only once the pool can be read.
        needed.max(usize::from(code.data) + with_nothing)
    })
}

fn try_discover(environment: &Environment, access: Access, waited: Duration) -> Result<Discovered> {
    let nodes = environment.node_table();
    let probes = probe_for_pool(&nodes, access);
    environment.refuse_older_servers(&probes)?;
    probe::check_disjoint(&nodes, &probes)?;
    let (pool, identity) = environment.elect_pool(&probes)?;
    let code = Code::from_spec(&identity.code)?;
    environment.require_nodes_for(&code)?;

    let membership = Arc::new(Membership::new(pool, identity, nodes, access, environment));
    let mut attacher = Attacher::new(code.nodes());
    let attached = attacher.apply(&membership, probes, membership.nodes_to_open());
    let mut listings = attached.listings;
    // A process that is stuck on a drive keeps its lock there. With enough of the others to read the
    // pool, nobody else can have a quorum.
    let can_do_without =
        waited >= STALE_LOCK_WAIT && membership.quorum.can_read(membership.nodes.readable_set());
    if attached.contested && !can_do_without {
        return Err(OpenError::InUse);
    }
    if access == Access::Own {
        list_servers_again(&membership, &mut listings);
        require_unchanged(&membership.nodes)?;
    }
    attacher.assume_settled();
    adopt_records(&membership, &listings);
    Ok(Discovered {
        monitor: Monitor::new(membership.clone(), attacher),
        membership,
        code,
        listings,
    })
}

/// The last writer may have been appending until its servers were attached, and recovery must see
/// all that it did. A server that cannot be listed now is left out.
fn list_servers_again(membership: &Membership, listings: &mut Vec<NodeListing>) {
    let nodes = &membership.nodes;
    let needed = membership.nodes_to_open();
    if !listings.iter().any(|listing| listing.member.is_remote()) {
        return;
    }
    let mut probes = probe::probe(nodes, Depth::Audit, |_| needed);
    listings.retain_mut(|listing| {
        let index = listing.member.index;
        match &mut probes[index.get()] {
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
        let probe = probes[node.get()].as_ref();
        probe.is_ok_and(|probe| !probe.undisturbed)
    };
    if nodes.attached().set().iter().any(has_changed) {
        Err(OpenError::InUse)
    } else {
        Ok(())
    }
}

/// Takes the highest epoch and the newest anchor that any node has.
fn adopt_records(membership: &Membership, listings: &[NodeListing]) {
    let mut anchors = Vec::new();
    for NodeListing { contents, .. } in listings {
        if let Some((_, promised)) = contents.record::<Epoch>(membership.pool) {
            membership.epochs.observe(promised);
        }
        if let Some((_, copy)) = contents.record::<AnchorCopy>(membership.pool) {
            membership.epochs.observe(copy.anchor.epoch);
            anchors.push(copy.anchor);
        }
    }
    let newest = anchors.into_iter().max_by_key(Anchor::rank);
    membership.anchor.adopt(newest.unwrap_or_default());
    membership.anchor.mark_absent_drives(&membership.nodes);
}
