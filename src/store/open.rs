//! Finding a pool among some locations, and creating one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;

use super::member::Place;
use super::records::{Anchor, AnchorCopy, Identity, paper};
use super::roster::{NodeView, Roster};
use super::survey::{self, Probe, Sighting, Surveyor};
use super::watch::Watch;
use super::{Geometry, Replay, Result, Store, StoreError, census};
use crate::clock::Clock;
use crate::code::Code;
use crate::codec;
use crate::node::{
    Access, Calls, Epoch, Location, NodeIndex, NodeSet, PoolId, RecordKind, Scheduling,
};

/// `umount` returns before the mount has flushed, so whoever comes next waits this long for it.
const LOCK_WAIT: Duration = Duration::from_secs(10);

/// What a store runs on.
#[derive(Clone)]
pub(crate) struct Environment {
    pub locations: Vec<Arc<dyn Location>>,
    pub clock: Arc<dyn Clock>,
    pub scheduling: Scheduling,
    /// Ends segments at this shard length, rather than at one that suits the drives.
    pub shard_limit: Option<u64>,
}

impl Environment {
    fn roster(&self) -> Roster {
        let places = self
            .locations
            .iter()
            .map(|location| Place::new(location.clone(), self.scheduling));
        Roster::new(places.collect(), self.clock.clone())
    }
}

/// A pool whose nodes have been found, and whose log has not been read yet.
pub(crate) struct Found {
    store: Arc<Store>,
    sightings: Vec<Sighting>,
}

impl Store {
    /// Makes each location a node of a new, empty pool. Touches nothing unless all are empty.
    pub fn create(environment: &Environment, pool: PoolId, code: Code) -> Result<()> {
        let (data, parity, listed) = (code.data(), code.parity(), environment.locations.len());
        if listed != code.nodes() {
            return Err(StoreError::NodeCount {
                data,
                parity,
                listed,
            });
        }
        let name = |index: usize| environment.locations[index].name().to_owned();
        let unusable = |index, error: &std::io::Error| StoreError::Unusable {
            location: name(index),
            reason: error.to_string(),
        };
        let roster = environment.roster();
        let probes = survey::probe(&roster, true);
        survey::check_disjoint(&roster, &probes)?;
        for (index, probe) in probes.iter().enumerate() {
            let contents = probe
                .as_ref()
                .map_err(|error| unusable(index, error))?
                .contents
                .as_ref();
            if contents.is_some_and(|held| {
                held.stranger.is_some() || !held.papers.is_empty() || !held.shards.is_empty()
            }) {
                return Err(StoreError::Occupied {
                    location: name(index),
                });
            }
        }

        let created_unix_ms = environment.clock.since_1970().as_millis() as u64;
        let identity = Identity {
            code: code.spec().clone(),
            created_unix_ms,
        };
        let papers = [
            (RecordKind::Identity, codec::encode(&identity)),
            (RecordKind::Epoch, codec::encode(&Epoch::default())),
            (
                RecordKind::Anchor,
                codec::encode(&AnchorCopy {
                    anchor: Anchor::default(),
                    second_hand: false,
                }),
            ),
        ];
        let surveyor = Surveyor::new(pool, Geometry::new(pool, code).format, Access::Own, listed);
        let mut calls = Calls::new();
        for (index, seat) in NodeSet::first(listed)
            .iter()
            .zip(roster.seats.read().iter())
        {
            let (terms, papers) = (surveyor.terms(index), papers.clone());
            seat.place.call(&mut calls, index, move |location| {
                location.create()?;
                let contents = location.inspect()?.ok_or_else(crate::node::disturbed)?;
                let node = location.attach(terms, contents.stamp)?;
                node.furnish()?;
                papers
                    .iter()
                    .try_for_each(|(kind, body)| node.write_record(*kind, body))?;
                location.release();
                Ok(())
            });
        }
        calls
            .finish(listed)
            .into_iter()
            .try_for_each(|(index, made)| made.map_err(|error| unusable(index.get(), &error)))
    }

    /// How many nodes the pool has that most of the locations belong to.
    pub fn count_nodes(environment: &Environment) -> Result<usize> {
        let (_, identity) = elect(environment, &survey::probe(&environment.roster(), true))?;
        Ok(Code::from_spec(&identity.code)?.nodes())
    }

    /// Finds out which pool the locations hold, and which node is where.
    pub fn find(environment: &Environment, access: Access) -> Result<Found> {
        let clock = environment.clock.clone();
        let deadline = clock.uptime() + LOCK_WAIT;
        loop {
            let roster = environment.roster();
            let probes = survey::probe(&roster, true);
            survey::check_disjoint(&roster, &probes)?;
            let (pool, identity) = elect(environment, &probes)?;
            let geometry = Arc::new(Geometry::new(pool, Code::from_spec(&identity.code)?));
            let (data, parity, listed) = (geometry.data(), geometry.parity(), probes.len());
            if listed != geometry.nodes() {
                return Err(StoreError::NodeCount {
                    data,
                    parity,
                    listed,
                });
            }

            let mut surveyor = Surveyor::new(pool, geometry.format, access, listed);
            let mut sightings = surveyor.apply(&roster, probes, clock.uptime());
            if access == Access::Own && !surveyor.contested {
                super::fence::list_under_lease(&roster, &mut sightings);
            }
            // The last owner may have written between our listing and our lock.
            let stale = || {
                access == Access::Own
                    && survey::probe(&roster, false)
                        .iter()
                        .zip(NodeSet::first(listed).iter())
                        .any(|(probe, index)| {
                            roster.member(index).is_some()
                                && probe.as_ref().is_ok_and(|probe| !probe.undisturbed)
                        })
            };
            if surveyor.contested || stale() {
                if clock.uptime() >= deadline {
                    return Err(StoreError::InUse);
                }
                drop((sightings, roster));
                clock.sleep(Duration::from_millis(100));
                continue;
            }
            surveyor.assume_settled();
            let store = Self {
                pool,
                identity,
                geometry,
                roster,
                clock,
                access,
                shard_limit: environment.shard_limit,
                own_epoch: surveyor.own_epoch.clone(),
                watch: Mutex::new(Watch::new(surveyor)),
                flusher: Mutex::default(),
                tail: Mutex::new(None),
                inventory: Mutex::default(),
                anchor: Arc::default(),
                space: Mutex::default(),
                torn: Mutex::default(),
                has_loose_ends: AtomicBool::new(false),
                stalled_since: Mutex::new(None),
                highest_epoch: Arc::new(AtomicU64::new(0)),
                anchor_due: AtomicBool::new(false),
                fenced: AtomicBool::new(false),
                settled: AtomicBool::new(true),
                deleting: Arc::new(()),
                flush_wanted: Default::default(),
            };
            return Ok(Found {
                store: Arc::new(store),
                sightings,
            });
        }
    }
}

impl Found {
    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// Reads the log. If its newest state is out of reach, fails, unless told to `rollback`.
    /// Nothing is written until this has succeeded.
    pub fn recover(&self, rollback: bool) -> Result<Replay> {
        let store = &self.store;
        let (geometry, pool) = (&store.geometry, store.pool);
        let mut copies: Vec<(Option<NodeIndex>, AnchorCopy)> = Vec::new();
        for Sighting {
            member, contents, ..
        } in &self.sightings
        {
            let promised =
                paper::<Epoch>(contents, pool, RecordKind::Epoch).map(|(_, epoch)| epoch);
            let copy = paper::<AnchorCopy>(contents, pool, RecordKind::Anchor);
            let highest = promised.max(copy.as_ref().map(|(_, copy)| copy.anchor.epoch));
            store.highest_epoch.fetch_max(
                highest.unwrap_or_default().0,
                std::sync::atomic::Ordering::SeqCst,
            );
            copies.extend(copy.map(|(owner, copy)| {
                (
                    Some(member.index).filter(|index| *index == owner.node),
                    copy,
                )
            }));
        }
        let newest = copies
            .iter()
            .map(|(_, copy)| &copy.anchor)
            .max_by_key(|anchor| anchor.version());
        *store.anchor.lock() = newest.cloned().unwrap_or_default();
        store.mark_absent_drives();

        let present = store.roster.readable_set();
        if present.len() < geometry.data() {
            let missing = describe(&store.roster.view(), geometry.all() - present);
            return Err(StoreError::TooFewNodes {
                present: present.len(),
                needed: geometry.data(),
                missing,
            });
        }
        // Enough copies must be there that one of them is from the last quorum written.
        let anchored: NodeSet = copies.iter().filter_map(|(index, _)| *index).collect();
        if anchored.len() + geometry.quorum() <= geometry.nodes() && (!rollback || newest.is_none())
        {
            return Err(StoreError::NewestUnreadable {
                bring_back: geometry.all() - anchored,
            });
        }
        let members = store.anchor.lock().members;
        let witnesses = copies.iter().filter_map(|(index, copy)| {
            index.filter(|index| {
                !copy.second_hand && (members & copy.anchor.members).contains(*index)
            })
        });

        let (replay, recovered) = store.recover(&self.sightings, witnesses.collect(), rollback)?;
        store.flusher.lock().recovered = Some(recovered);
        Ok(replay)
    }

    /// Takes the recovered pool into use. An owner makes its missing nodes again, and becomes the
    /// writer as soon as there is a quorum.
    pub fn start(self) {
        let store = self.store;
        store.act_on(&mut store.watch.lock(), &self.sightings);
        store.measure_space(0);
        if let Err(error) = store.tend()
            && store.access == Access::Own
        {
            log::warn!("{error}");
        }
    }
}

fn elect(
    environment: &Environment,
    probes: &[std::io::Result<Probe>],
) -> Result<(PoolId, Identity)> {
    let directories = probes
        .iter()
        .flatten()
        .filter_map(|probe| probe.contents.as_ref());
    let failed = probes
        .iter()
        .zip(&environment.locations)
        .find(|(probe, _)| probe.is_err());
    match (census::elect_pool(directories), failed) {
        // There may well be a pool, where we could not look.
        (Err(StoreError::NoPool), Some((Err(error), location))) => Err(StoreError::Unusable {
            location: location.name().into(),
            reason: error.to_string(),
        }),
        (elected, _) => elected,
    }
}

fn describe(nodes: &[NodeView], which: NodeSet) -> String {
    let named = which
        .iter()
        .map(|index| format!("node {index} ({})", nodes[index.get()].location));
    named.collect::<Vec<_>>().join(", ")
}
