//! What carries requests to a server, and its replies back.

use std::io;
use std::sync::{Arc, mpsc};

use super::Address;
use super::protocol::{Answer, Envelope, Request};

pub(crate) trait Dialer: Send + Sync {
    /// Connects only when a request is sent, and again whenever that is needed.
    fn dial(&self, address: &Address) -> Arc<dyn Wire>;
}

pub(crate) trait Wire: Send + Sync {
    /// Never waits. Requests may overtake each other, and none is sent twice.
    fn send(&self, request: Envelope<Request>) -> Pending;
}

/// An error means that no answer came. The request may have been carried out, or may yet be.
pub(crate) type Delivery = io::Result<Envelope<Answer>>;

/// A request under way. It ends by its deadline, whether or not anyone waits for it.
pub(crate) struct Pending {
    receiver: mpsc::Receiver<Delivery>,
    arrived: Option<Delivery>,
}

impl Pending {
    pub fn channel() -> (mpsc::SyncSender<Delivery>, Self) {
        let (sender, receiver) = mpsc::sync_channel(1);
        (
            sender,
            Self {
                receiver,
                arrived: None,
            },
        )
    }

    pub fn ready(delivery: Delivery) -> Self {
        Self {
            arrived: Some(delivery),
            ..Self::channel().1
        }
    }

    pub fn is_ready(&mut self) -> bool {
        if self.arrived.is_none() {
            self.arrived = self.receiver.try_recv().ok();
        }
        self.arrived.is_some()
    }

    pub fn wait(self) -> Delivery {
        let delivery = self.arrived.or_else(|| self.receiver.recv().ok());
        delivery.unwrap_or_else(|| Err(unreachable("the connection was closed")))
    }
}

/// A mount takes `TimedOut` to say nothing about what the node holds, which is just right.
pub(crate) fn unreachable(reason: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, reason.to_string())
}
