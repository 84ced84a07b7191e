//! The client's end of one attachment.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;

use crate::layout::Column;
use crate::net::protocol::{Call, Envelope, Reply, Request, SessionId};
use crate::net::wire::unreachable;
use crate::net::{Address, Pending, Wire};
use crate::node::{Terms, disturbed};

pub(super) struct Session {
    wire: Arc<dyn Wire>,
    pub address: Address,
    id: SessionId,
    /// How many columns the pool's first code has for data.
    pub data: usize,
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
            data: terms.format.data(),
            in_doubt: AtomicBool::new(false),
        })
    }

    pub fn send(&self, request: Request) -> Pending {
        self.wire.send(Envelope::bare(request))
    }

    /// A call that names a segment must have a `column`.
    pub fn start(&self, column: Option<Column>, call: Call, payload: Bytes) -> Pending {
        let head = match column {
            Some(column) => Request::InColumn(self.id, column, call),
            None => Request::Session(self.id, call),
        };
        self.wire.send(Envelope { head, payload })
    }

    /// For calls that change nothing.
    pub fn ask(&self, column: Option<Column>, call: Call) -> io::Result<(Reply, Bytes)> {
        let pending = self.start(column, call, Bytes::new());
        pending.wait().map_err(unreachable)?.open()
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

    pub fn start_change(
        &self,
        column: Option<Column>,
        call: Call,
        payload: Bytes,
    ) -> io::Result<Pending> {
        self.check_certain()
            .map(|()| self.start(column, call, payload))
    }

    pub fn finish_change(&self, pending: Pending) -> io::Result<Reply> {
        let answer = pending.wait().map_err(|error| {
            self.give_up();
            unreachable(error)
        })?;
        Ok(answer.head?)
    }

    pub fn change(&self, column: Option<Column>, call: Call, payload: Bytes) -> io::Result<Reply> {
        self.finish_change(self.start_change(column, call, payload)?)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // If this is lost, the lease lapses.
        self.start(None, Call::Detach, Bytes::new());
    }
}
