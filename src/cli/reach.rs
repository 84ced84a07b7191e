//! Finds the process that serves a mounted pool.

use std::path::Path;

use crate::daemon::{Address, Client, MountRequest};
use crate::error::{Result, fail};
use crate::fuse::View;
use crate::pool::PoolSpec;

/// A process that may be serving a pool, and what is known of it.
#[derive(Clone, Copy)]
pub(super) enum Serving<'a> {
    /// A view has the name under which its pool was mounted, so no drive is woken or waited for.
    View(&'a View),
    /// It may have been mounted under another name. Finding that out can mean reading the nodes.
    Pool(&'a Path),
}

impl<'a> Serving<'a> {
    fn pool(self) -> &'a Path {
        match self {
            Self::View(view) => &view.pool,
            Self::Pool(path) => path,
        }
    }

    pub fn connect(self) -> Option<Client> {
        let path = self.pool();
        let by_name = Client::connect(&Address::of_pool(path), path);
        if by_name.is_some() || matches!(self, Self::View(_)) {
            return by_name;
        }
        let nodes = PoolSpec::load(path).ok()?.nodes().ok()?;
        let names: Vec<_> = nodes.iter().map(|node| node.to_string().into()).collect();
        Client::connect(&Address::of_nodes(&names), path)
    }

    /// Has it carry out a request whose answer holds nothing.
    pub fn tell(self, request: &impl serde::Serialize) -> Result<()> {
        let Some(mut client) = self.connect() else {
            fail!(
                "the process that serves {} cannot be reached; unmount, and mount again",
                self.pool().display()
            );
        };
        client.send(request)?;
        client.wait(|_| true).map(drop)
    }

    /// Whether it has been killed, and a stuck drive keeps its connection to the kernel open.
    pub fn was_killed(self) -> bool {
        let path = self.pool();
        Client::finds_remains(&Address::of_pool(path), path) && self.connect().is_none()
    }

    /// False of a mount that has been unmounted, and is only saving.
    pub fn is_mounted(self) -> bool {
        self.tell(&MountRequest::CheckConnected).is_ok()
    }
}
