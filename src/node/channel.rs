//! The only thing that the roles of a repair share: a channel that counts what passes.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{NodeIndex, Stripe};
use crate::code::Plan;

/// Some stripes that lack the same chunks, and the plan that rebuilds those.
pub(crate) struct Job {
    pub plan: Arc<Plan>,
    pub stripes: Vec<Stripe>,
}

impl Job {
    /// The payload that one node holds of these stripes.
    pub fn width(&self) -> usize {
        self.stripes.iter().map(|stripe| stripe.width).sum()
    }
}

/// Round 0 carries what helpers send; later rounds, what replacements exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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
        let link = Link {
            round,
            from: self.node,
            to,
        };
        let mut passed = self.channel.passed.lock();
        let bytes = passed.entry(link).or_default();
        bytes.payload += message.payload.len() as u64;
        bytes.overhead += message.digests.len() as u64;
        self.channel.messages.lock().insert(link, Arc::new(message));
    }

    pub fn received(&self, round: usize, from: NodeIndex) -> Option<Arc<Message>> {
        self.channel
            .messages
            .lock()
            .get(&Link {
                round,
                from,
                to: self.node,
            })
            .cloned()
    }
}
