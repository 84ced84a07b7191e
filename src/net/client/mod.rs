//! The mount's side: locations, nodes and windows that pass each call to a server.

mod node;
mod readahead;
mod session;
mod window;
mod writes;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::protocol::{Attach, Claim, Envelope, Holder, Reply, Request, misfit};
use super::{Address, Dialer, Wire};
use crate::clock::Clock;
use crate::node::{Contents, Location, Node, Site, Stamp, Terms};
use node::RemoteNode;
use session::Session;

/// What to do about the leases that another mount holds while the pool is being opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leases {
    Respect,
    Break,
}

/// One opening of a pool. Servers tell it from every other.
pub(crate) struct Client {
    dialer: Arc<dyn Dialer>,
    clock: Arc<dyn Clock>,
    holder: Holder,
    leases: Leases,
    kernel: u64,
    /// Which server last answered at each address.
    servers: Mutex<BTreeMap<Address, u128>>,
}

impl Client {
    pub fn new(
        dialer: Arc<dyn Dialer>,
        clock: Arc<dyn Clock>,
        leases: Leases,
    ) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            dialer,
            clock,
            holder: Holder(super::random()?),
            leases,
            kernel: super::kernel_id().unwrap_or_default(),
            servers: Mutex::default(),
        }))
    }

    pub fn location(self: &Arc<Self>, address: &Address) -> Arc<dyn Location> {
        Arc::new(RemoteLocation {
            client: self.clone(),
            address: address.clone(),
            wire: self.dialer.dial(address),
        })
    }

    /// Two nodes on one server would each end the other's session, for ever.
    fn refuse_alias(&self, address: &Address, server: u128) -> io::Result<()> {
        let mut servers = self.servers.lock();
        if let Some((first, _)) = servers
            .iter()
            .find(|(at, known)| **known == server && *at != address)
        {
            return Err(io::Error::other(format!(
                "it is the same server as {first}; give each node a server of its own"
            )));
        }
        servers.insert(address.clone(), server);
        Ok(())
    }
}

struct RemoteLocation {
    client: Arc<Client>,
    address: Address,
    wire: Arc<dyn Wire>,
}

impl RemoteLocation {
    fn ask(&self, request: Request) -> io::Result<Reply> {
        Ok(self.wire.send(Envelope::bare(request)).wait()?.head?)
    }
}

impl Location for RemoteLocation {
    fn name(&self) -> &str {
        self.address.as_str()
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn site(&self) -> io::Result<Site> {
        let Reply::Site(report) = self.ask(Request::Site)? else {
            return Err(misfit());
        };
        self.client.refuse_alias(&self.address, report.server)?;
        Ok(report.into_site(&self.address, self.client.kernel))
    }

    fn inspect(&self) -> io::Result<Option<Contents>> {
        let Reply::Description(description) = self.ask(Request::Describe)? else {
            return Err(misfit());
        };
        Ok(description.map(Contents::from))
    }

    fn create(&self) -> io::Result<()> {
        self.ask(Request::Create).map(drop)
    }

    fn attach(&self, terms: Terms, stamp: Stamp) -> io::Result<Arc<dyn Node>> {
        let claim = match terms.epoch {
            Some(epoch) => Claim::Since(epoch),
            None if self.client.leases == Leases::Break => Claim::Takeover,
            None => Claim::Newcomer,
        };
        let attach = Attach {
            holder: self.client.holder,
            access: terms.access,
            claim,
            owner: terms.owner,
            data: terms.format.data() as u8,
            parity: terms.format.parity() as u8,
            stamp: (stamp.directory, stamp.changed),
        };
        let Reply::Attached(id) = self.ask(Request::Attach(attach))? else {
            return Err(misfit());
        };
        let session = Session::new(self.wire.clone(), self.address.clone(), id, terms);
        Ok(Arc::new(RemoteNode::new(
            session,
            self.client.clock.clone(),
        )))
    }

    /// The lease belongs to the session, and goes when its node is dropped.
    fn release(&self) {}
}
