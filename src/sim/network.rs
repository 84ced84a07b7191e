//! The real client and servers, joined in memory by a network that fails.
//!
//! Servers are part of the simulated process, so its crash is the whole cluster's.

use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rand::RngExt;

use super::disk::SimDisk;
use super::world::{Shared, SimClock};
use crate::net::protocol::{Answer, Call, Envelope, Request, Step, invalid};
use crate::net::{Address, Caller, Client, Dialer, Host, Leases, Pending, Role, Wire};
use crate::node::Location;

const MAX_HELD_REQUESTS: usize = 16;

/// What can happen to a server, apart from what happens to its drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outage {
    Killed,
    /// Nothing reaches it.
    Partitioned,
    /// Only the mount reaches it, and it reaches no other server.
    CutOffFromServers,
    /// It and the server of this drive do not reach each other.
    CutOffFrom(usize),
    /// It does everything but send traces.
    RefusesToHelp,
    /// Requests time out, and are carried out later, among newer ones.
    Stalled,
    /// Some requests are lost, and some replies.
    Lossy,
    /// It is restarted after this many more requests that are part of a repair.
    RestartsMidRepair(u8),
    /// Its host loses power after this many more requests, and comes straight back.
    LosesPower(u8),
}

#[derive(Default)]
struct Server {
    /// With the process that it is part of.
    host: Option<(u64, Arc<Host>)>,
    held: Vec<(Caller, Envelope<Request>)>,
}

pub(super) struct Network {
    world: Shared,
    /// Indexed by drive.
    servers: Vec<Mutex<Server>>,
}

impl Network {
    pub fn new(world: Shared) -> Arc<Self> {
        let servers = world
            .lock()
            .drives
            .iter()
            .map(|_| Mutex::default())
            .collect();
        Arc::new(Self { world, servers })
    }

    /// The drives as a new mount sees them: the first `served` through their servers.
    pub fn locations(self: &Arc<Self>, served: usize, leases: Leases) -> Vec<Arc<dyn Location>> {
        let listed = self.world.lock().listed.clone();
        self.locations_of(&listed, served, leases)
    }

    pub fn locations_of(
        self: &Arc<Self>,
        drives: &[usize],
        served: usize,
        leases: Leases,
    ) -> Vec<Arc<dyn Location>> {
        let client = Client::new(
            self.end(None),
            Arc::new(SimClock(self.world.clone())),
            leases,
        )
        .unwrap();
        let location = |drive| match drive < served {
            true => client.location(&format!("server:{}", drive + 1).parse().unwrap()),
            false => self.directory(drive),
        };
        drives.iter().copied().map(location).collect()
    }

    /// Every server starts afresh, and so forgets who had its lease.
    pub fn restart_servers(&self) {
        self.servers
            .iter()
            .for_each(|server| *server.lock() = Server::default());
    }

    /// Carries out what stalled servers still hold.
    pub fn drain(self: &Arc<Self>) {
        for drive in 0..self.servers.len() {
            while self.carry_out_held(drive) {}
        }
    }

    fn directory(&self, drive: usize) -> Arc<dyn Location> {
        let disk = SimDisk {
            world: self.world.clone(),
            process: self.world.lock().process,
            drive,
        };
        disk.into_location(format!("drive {drive}"))
    }

    fn end(self: &Arc<Self>, server: Option<usize>) -> Arc<End> {
        Arc::new(End {
            network: Arc::downgrade(self),
            process: self.world.lock().process,
            server,
        })
    }

    fn host(self: &Arc<Self>, drive: usize) -> Arc<Host> {
        let process = self.world.lock().process;
        let mut server = self.servers[drive].lock();
        if server
            .host
            .as_ref()
            .is_some_and(|(started_in, _)| *started_in != process)
        {
            *server = Server::default();
        }
        let start = || {
            let clock = Arc::new(SimClock(self.world.clone()));
            (
                process,
                Arc::new(Host::new(self.directory(drive), self.end(Some(drive)), clock).unwrap()),
            )
        };
        server.host.get_or_insert_with(start).1.clone()
    }

    fn carry_out_held(self: &Arc<Self>, drive: usize) -> bool {
        let host = self.host(drive);
        let mut server = self.servers[drive].lock();
        if server.held.is_empty() {
            return false;
        }
        let any = self.world.lock().rng.random_range(0..server.held.len());
        let (caller, request) = server.held.swap_remove(any);
        drop(server);
        host.handle(caller, request);
        true
    }

    /// `None` if no answer comes.
    fn carry(
        self: &Arc<Self>,
        from: &End,
        to: usize,
        request: Envelope<Request>,
    ) -> Option<Envelope<Answer>> {
        let mut world = self.world.lock();
        world.check_alive(from.process).ok()?;
        let outage = world.drives[to].outage;
        let luck = world.rng.random_range(0..10);
        let is_cut_off = |drive: usize, other: usize| {
            let outages = [Outage::CutOffFromServers, Outage::CutOffFrom(other)];
            (world.drives[drive].outage).is_some_and(|it| outages.contains(&it))
        };
        if (from.server).is_some_and(|from| is_cut_off(from, to) || is_cut_off(to, from)) {
            return None;
        }
        if let Request::Session(_, Call::Act { step, .. }) = &request.head
            && matches!((outage, step), (Some(Outage::RefusesToHelp), Step::Help))
        {
            return Some(Envelope::bare(Err(invalid("no").into())));
        }
        let is_repair = matches!(
            request.head,
            Request::Pull { .. } | Request::Session(_, Call::Act { .. })
        );
        world.drives[to].outage = match outage {
            Some(Outage::RestartsMidRepair(left)) if is_repair => {
                left.checked_sub(1).map(Outage::RestartsMidRepair)
            }
            Some(Outage::LosesPower(left)) => left.checked_sub(1).map(Outage::LosesPower),
            lasting => lasting,
        };
        let restarts = outage.is_some() && world.drives[to].outage.is_none();
        if outage == Some(Outage::LosesPower(0)) {
            world.cut_power(to);
        }
        drop(world);

        let role = from.server.map_or(Role::Mount, |_| Role::Server);
        let caller = Caller {
            role,
            connection: 0,
        };
        match outage {
            _ if restarts || outage == Some(Outage::Killed) => {
                *self.servers[to].lock() = Server::default()
            }
            Some(Outage::Partitioned) => {}
            Some(Outage::Lossy) if luck == 0 => {}
            Some(Outage::Lossy) if luck == 1 => drop(self.host(to).handle(caller, request)),
            Some(Outage::Stalled) => {
                self.host(to);
                let held = &mut self.servers[to].lock().held;
                held.extend((held.len() < MAX_HELD_REQUESTS).then_some((caller, request)));
            }
            _ => {
                if luck < 3 {
                    self.carry_out_held(to);
                }
                return Some(self.host(to).handle(caller, request));
            }
        }
        None
    }
}

/// The drive that a location's name stands for.
pub(super) fn drive_of(name: &str) -> usize {
    match name.split_once([':', ' ']).unwrap() {
        ("server", port) => port.parse::<usize>().unwrap() - 1,
        (_, drive) => drive.parse().unwrap(),
    }
}

/// A mount, or a server, as the network sees it.
#[derive(Clone)]
struct End {
    network: Weak<Network>,
    process: u64,
    server: Option<usize>,
}

impl Dialer for End {
    fn dial(&self, address: &Address) -> Arc<dyn Wire> {
        Arc::new(Route {
            from: self.clone(),
            to: drive_of(address.as_str()),
        })
    }
}

struct Route {
    from: End,
    to: usize,
}

impl Wire for Route {
    fn send(&self, request: Envelope<Request>) -> Pending {
        let network = self.from.network.upgrade();
        let answer = network.and_then(|network| network.carry(&self.from, self.to, request));
        Pending::ready(answer.ok_or(io::ErrorKind::TimedOut.into()))
    }
}
