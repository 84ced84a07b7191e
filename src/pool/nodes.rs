//! Where a node is, as a pool lists it, and the locations that reach it there.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::{Resource, getrlimit};
use serde::{Deserialize, Serialize};

use super::PoolSpec;
use crate::clock::SystemClock;
use crate::error::{Result, fail};
use crate::membership::{Destination, Environment, IfMissing};
use crate::net::{Address, Client, Credentials, Leases, Network, Role};
use crate::node::{LocalLocation, Location, OsDisk, Scheduling};

const OPEN_FILES_PER_NODE: usize = 12;
/// The usual limit is enough for these, and a lower one may well be.
const MAX_UNCHECKED_NODES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum NodeSpec {
    Directory(PathBuf),
    Server(Address),
}

impl NodeSpec {
    /// What `entry` stands for in a pool file that is in the directory `base`.
    pub fn parse(entry: &str, base: &Path) -> std::result::Result<Self, String> {
        if Address::is_meant_by(entry) {
            entry.parse().map(Self::Server)
        } else {
            Ok(Self::Directory(base.join(entry).components().collect()))
        }
    }

    /// The one that a location's name came from.
    pub fn named(name: &str) -> Self {
        name.parse()
            .map_or_else(|_| Self::Directory(name.into()), Self::Server)
    }

    pub fn directory(&self) -> Option<&Path> {
        match self {
            Self::Directory(path) => Some(path),
            Self::Server(_) => None,
        }
    }
}

impl fmt::Display for NodeSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(path) => path.display().fmt(f),
            Self::Server(address) => address.fmt(f),
        }
    }
}

/// Refuses a wide pool whose nodes would fail one after another, for no fault of their own.
pub(crate) fn check_open_files(nodes: &[NodeSpec]) -> Result<()> {
    let directories = nodes.iter().filter_map(NodeSpec::directory).count();
    let needed = (directories * OPEN_FILES_PER_NODE) as u64;
    match getrlimit(Resource::Nofile).current {
        Some(limit) if directories > MAX_UNCHECKED_NODES && limit < needed => fail!(
            "{directories} nodes take about {needed} open files, and only {limit} are allowed; raise `ulimit -Hn`, or LimitNOFILE for a service"
        ),
        _ => Ok(()),
    }
}

impl PoolSpec {
    /// Real directories, servers, threads and time.
    pub(super) fn environment(&self, nodes: &[NodeSpec]) -> Result<Environment> {
        check_open_files(nodes)?;
        let mut client = None;
        let locations = nodes.iter().map(|node| self.location(node, &mut client));
        Ok(Environment {
            locations: locations.collect::<Result<_>>()?,
            clock: Arc::new(SystemClock::new()),
            scheduling: Scheduling::threads(self.settings.drive_timeout),
            random: u32::from_le_bytes(super::random()?),
            segment_size: self.settings.segment_size,
        })
    }

    pub fn destinations(
        &self,
        nodes: &[NodeSpec],
        if_missing: IfMissing,
    ) -> Result<Vec<Destination>> {
        // The file is read afresh, so that a mounted pool can gain its first server.
        let current = Self::load(&self.path);
        let environment = current.as_ref().unwrap_or(self).environment(nodes)?;
        let destination = |location| Destination {
            location,
            scheduling: Scheduling::threads(self.settings.drive_timeout),
            if_missing,
        };
        Ok(environment.locations.into_iter().map(destination).collect())
    }

    /// Makes `client` when it is first needed: a pool of directories starts no network threads.
    fn location(
        &self,
        node: &NodeSpec,
        client: &mut Option<Arc<Client>>,
    ) -> Result<Arc<dyn Location>> {
        match node {
            NodeSpec::Directory(path) => {
                let disk = Box::new(OsDisk::new(path.clone()));
                let clock = Arc::new(SystemClock::new());
                Ok(Arc::new(LocalLocation::new(node.to_string(), disk, clock)))
            }
            NodeSpec::Server(address) => {
                let made = client.take().map_or_else(|| self.client(address), Ok)?;
                Ok(client.insert(made).location(address))
            }
        }
    }

    fn client(&self, address: &Address) -> Result<Arc<Client>> {
        let Some(credentials) = &self.credentials else {
            fail!(
                "{address} is a server, and {} names no credentials; run `mendfs credentials keys`, and put credentials = \"keys/mount.pem\" in the pool file",
                self.path.display()
            );
        };
        let network = Network::new(&Credentials::load(credentials, Role::Mount)?)?;
        let network = network.with_drive_timeout(self.settings.drive_timeout);
        Ok(Client::new(
            Arc::new(network),
            Arc::new(SystemClock::new()),
            if self.takeover {
                Leases::Break
            } else {
                Leases::Respect
            },
        )?)
    }
}
