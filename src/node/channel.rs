//! The only thing that the roles of a repair share: a channel that counts what passes.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::NodeIndex;

/// Round 0 carries what helpers send; later rounds, what replacements exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Link {
    pub round: usize,
    pub from: NodeIndex,
    pub to: NodeIndex,
}

/// What one link carries for a job, stripe after stripe.
#[derive(Default)]
pub(crate) struct Message {
    pub payload: Vec<u8>,
    pub digests: Vec<u8>,
}

impl Message {
    pub fn size(&self) -> LinkBytes {
        LinkBytes {
            payload: self.payload.len() as u64,
            overhead: self.digests.len() as u64,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.payload.is_empty() && self.digests.is_empty()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LinkBytes {
    pub payload: u64,
    pub overhead: u64,
}

/// Carries the messages of one job.
#[derive(Default)]
pub(crate) struct Channel {
    messages: Mutex<BTreeMap<Link, Arc<Message>>>,
    passed: Mutex<BTreeMap<Link, LinkBytes>>,
}

impl Channel {
    pub fn port(self: &Arc<Self>, node: NodeIndex) -> Port {
        Port {
            channel: self.clone(),
            node,
        }
    }

    /// Carries `message`, unless it is empty.
    pub fn send(&self, link: Link, message: Message) {
        if !message.is_empty() {
            self.count(link, message.size());
            self.messages.lock().insert(link, Arc::new(message));
        }
    }

    pub fn sent(&self, link: Link) -> Option<Arc<Message>> {
        self.messages.lock().get(&link).cloned()
    }

    fn count(&self, link: Link, bytes: LinkBytes) {
        let mut passed = self.passed.lock();
        let total = passed.entry(link).or_default();
        total.payload += bytes.payload;
        total.overhead += bytes.overhead;
    }

    /// The bytes that have passed on each link.
    pub fn passed(&self) -> BTreeMap<Link, LinkBytes> {
        self.passed.lock().clone()
    }
}

/// One node's end of a channel. It sees only what was sent to that node.
pub(crate) struct Port {
    channel: Arc<Channel>,
    node: NodeIndex,
}

impl Port {
    pub fn node(&self) -> NodeIndex {
        self.node
    }

    pub fn send(&self, round: usize, to: NodeIndex, message: Message) {
        let from = self.node;
        self.channel.send(Link { round, from, to }, message);
    }

    pub fn received(&self, round: usize, from: NodeIndex) -> Option<Arc<Message>> {
        let to = self.node;
        self.channel.sent(Link { round, from, to })
    }

    /// Books a message that this node's own server fetched, and counted as it arrived.
    pub fn received_elsewhere(&self, round: usize, from: NodeIndex, bytes: LinkBytes) {
        let to = self.node;
        self.channel.count(Link { round, from, to }, bytes);
    }
}
