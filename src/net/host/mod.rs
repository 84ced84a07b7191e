//! The server's side: checks each request, and carries it out on one directory.

mod lease;
mod repair;
mod session;

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::protocol::{
    Answer, Call, Change, Envelope, Fault, MAX_SPAN_BYTES, Reply, Request, SessionId, SiteReport,
    invalid,
};
use super::{Dialer, Role};
use crate::clock::Clock;
use crate::node::{Advice, Location, Node};
#[cfg(test)]
pub(crate) use lease::LEASE;
use lease::Sessions;
use repair::RepairWorker;

/// Who sent a request, as the wire has established.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Caller {
    pub role: Role,
    pub connection: u64,
}

pub(crate) struct Host {
    location: Arc<dyn Location>,
    clock: Arc<dyn Clock>,
    sessions: Sessions,
    repairs: RepairWorker,
    id: u128,
    kernel: u64,
}

impl Host {
    /// `dialer` leads to the other servers, for repairs.
    pub fn new(
        location: Arc<dyn Location>,
        dialer: Arc<dyn Dialer>,
        clock: Arc<dyn Clock>,
    ) -> io::Result<Self> {
        let id = super::random()?;
        Ok(Self {
            sessions: Sessions::new(location.clone(), clock.clone()),
            repairs: RepairWorker::new(dialer),
            location,
            clock,
            id,
            kernel: super::kernel_id().unwrap_or(id as u64),
        })
    }

    /// Blocks for as long as the drive does.
    pub fn handle(&self, caller: Caller, request: Envelope<Request>) -> Envelope<Answer> {
        match self.carry_out(caller, request) {
            Ok(Envelope { head, payload }) => Envelope {
                head: Ok(head),
                payload,
            },
            Err(error) => Envelope::bare(Err(Fault::from(error))),
        }
    }

    /// A holder whose connection has closed has most likely exited, so nobody need wait for it.
    pub fn hung_up(&self, connection: u64) {
        self.sessions
            .all()
            .iter()
            .for_each(|session| session.hung_up(connection));
    }

    /// Frees what has been abandoned. Call it every few seconds.
    pub fn expire_sessions(&self) {
        self.sessions.expire();
    }

    fn carry_out(&self, caller: Caller, request: Envelope<Request>) -> io::Result<Envelope<Reply>> {
        let reply = match request.head {
            Request::Pull { ticket, job, link } => {
                let sessions = self.sessions.all();
                let window = sessions
                    .iter()
                    .find_map(|session| session.window(ticket).ok());
                return window.ok_or_else(session::window_gone)?.message(job, link);
            }
            _ if caller.role != Role::Mount => {
                return Err(io::Error::new(
                    io::ErrorKind::PermissionDenied,
                    "a server's credentials only fetch repair messages; use the pool's mount.pem",
                ));
            }
            Request::Site => Reply::Site(SiteReport::new(
                &self.location.site()?,
                self.id,
                self.kernel,
            )),
            Request::Inspect => Reply::Listing(self.location.inspect()?.map(Into::into)),
            Request::Create => self.location.create().map(|()| Reply::Done)?,
            Request::Attach(attach) => {
                Reply::Attached(self.sessions.attach(&attach, caller.connection)?)
            }
            Request::Session(id, call) => return self.call(caller, id, call, request.payload),
        };
        Ok(Envelope::bare(reply))
    }

    fn call(
        &self,
        caller: Caller,
        id: SessionId,
        call: Call,
        payload: Bytes,
    ) -> io::Result<Envelope<Reply>> {
        let Some(session) = self.sessions.of(id) else {
            return Err(match call {
                Call::Check | Call::Change(_) => crate::node::disturbed(),
                _ => super::wire::unreachable("its server has restarted, or serves another mount"),
            });
        };
        let now = self.clock.uptime();
        session.heard(now, caller.connection);
        let node = &session.node;
        let done = |result: io::Result<()>| result.map(|()| Reply::Done);
        // Reads are checksummed, so the holder's current session serves those of its earlier ones.
        let reply = match call {
            Call::Check => done(session.check(id).and_then(|()| node.check()))?,
            Call::Detach => done(self.sessions.detach(id))?,
            Call::ReadRecord(kind) => Reply::Record(node.read_record(kind)?),
            Call::Read { from, len } => {
                let payload = node.read(from, span(len as usize)?)?.into();
                return Ok(Envelope {
                    head: Reply::Done,
                    payload,
                });
            }
            Call::Evict {
                segment,
                start,
                end,
            } => {
                node.advise(segment, start..end.max(start), Advice::Evict);
                Reply::Done
            }
            Call::Change(change) => done(session.change(id, || make(&**node, change, &payload)))?,
            Call::OpenWindow { from, len } => {
                session.open_window(from, span(len as usize)?, now)?
            }
            Call::CloseWindow(ticket) => {
                session.close_window(ticket);
                Reply::Done
            }
            Call::Deliver {
                ticket,
                job,
                link,
                digests,
            } => done(session.window(ticket)?.deliver(job, link, digests, payload))?,
            Call::Act { ticket, job, step } => Reply::Acted(self.repairs.act(
                &session,
                id,
                &*session.window(ticket)?,
                job,
                step,
            )?),
        };
        Ok(Envelope::bare(reply))
    }
}

fn make(node: &dyn Node, change: Change, bytes: &[u8]) -> io::Result<()> {
    span(bytes.len())?;
    match change {
        Change::WriteRecord(kind) => node.write_record(kind, bytes),
        Change::Prepare => node.prepare(),
        Change::Write(at) => node.write(at, bytes),
        Change::Sync(segment) => node.sync(segment),
        Change::Seal(segment, len) => node.seal(segment, len),
        Change::Unseal(segment) => node.unseal(segment),
        Change::Remove(segment) => node.remove(segment),
    }
}

fn span(len: usize) -> io::Result<usize> {
    if len <= MAX_SPAN_BYTES {
        Ok(len)
    } else {
        Err(invalid("more than 8 MiB at a time"))
    }
}
