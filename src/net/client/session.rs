//! The client's end of one attachment.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;

use crate::format::ChunkFormat;
use crate::net::protocol::{Call, Envelope, Reply, Request, SessionId};
use crate::net::wire::unreachable;
use crate::net::{Address, Pending, Wire};
use crate::node::{Terms, disturbed};

pub(super) struct Session {
    wire: Arc<dyn Wire>,
    pub address: Address,
    id: SessionId,
    pub format: ChunkFormat,
    pub pool_tag: u32,
    /// A change went unanswered, so it may yet be made, on top of a later one. Only a new session
    /// rules that out, because the server then refuses whatever comes for this one.
    in_doubt: AtomicBool,
}

impl Session {
    pub fn new(wire: Arc<dyn Wire>, address: Address, id: SessionId, terms: Terms) -> Arc<Self> {
        Arc::new(Self {
            wire,
            address,
            id,
            format: terms.format,
            pool_tag: terms.owner.pool.tag(),
            in_doubt: AtomicBool::new(false),
        })
    }

    pub fn send(&self, request: Request) -> Pending {
        self.wire.send(Envelope::bare(request))
    }

    pub fn start(&self, call: Call, payload: Bytes) -> Pending {
        self.wire.send(Envelope {
            head: Request::Session(self.id, call),
            payload,
        })
    }

    /// For calls that change nothing.
    pub fn ask(&self, call: Call) -> io::Result<(Reply, Bytes)> {
        self.start(call, Bytes::new())
            .wait()
            .map_err(unreachable)?
            .open()
    }

    /// From now on it changes nothing, and says that it has been disturbed.
    pub fn give_up(&self) {
        self.in_doubt.store(true, Ordering::SeqCst);
    }

    pub fn check_certain(&self) -> io::Result<()> {
        if self.in_doubt.load(Ordering::SeqCst) {
            Err(disturbed())
        } else {
            Ok(())
        }
    }

    pub fn start_change(&self, call: Call, payload: Bytes) -> io::Result<Pending> {
        self.check_certain().map(|()| self.start(call, payload))
    }

    pub fn finish_change(&self, pending: Pending) -> io::Result<Reply> {
        let answer = pending.wait().map_err(|error| {
            self.give_up();
            unreachable(error)
        })?;
        Ok(answer.head?)
    }

    pub fn change(&self, call: Call, payload: Bytes) -> io::Result<Reply> {
        self.finish_change(self.start_change(call, payload)?)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // If this is lost, the lease lapses.
        self.start(Call::Detach, Bytes::new());
    }
}
