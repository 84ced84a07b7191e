//! The only thing that the roles of a repair share: a channel that counts what passes.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::layout::Column;

/// Round 0 carries what helpers send; later rounds, what replacements exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Link {
    pub round: usize,
    pub from: Column,
    pub to: Column,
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
    pub fn port(self: &Arc<Self>, column: Column) -> Port {
        Port {
            channel: self.clone(),
            column,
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

/// One column's end of a channel. It sees only what was sent to that column.
pub(crate) struct Port {
    channel: Arc<Channel>,
    column: Column,
}

impl Port {
    pub fn column(&self) -> Column {
        self.column
    }

    pub fn send(&self, round: usize, to: Column, message: Message) {
        let from = self.column;
        self.channel.send(Link { round, from, to }, message);
    }

    pub fn received(&self, round: usize, from: Column) -> Option<Arc<Message>> {
        let to = self.column;
        self.channel.sent(Link { round, from, to })
    }

    /// Books a message that this node's own server fetched, and counted as it arrived.
    pub fn received_elsewhere(&self, round: usize, from: Column, bytes: LinkBytes) {
        let to = self.column;
        self.channel.count(Link { round, from, to }, bytes);
    }
}
