//! The server's side: checks each request, and carries it out on one directory.

mod lease;
mod repair;
mod session;

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::protocol::{
    Answer, Call, Change, Envelope, Fault, Listing, MAX_SHARDS_ASKED, MAX_SPAN_BYTES, Reply,
    Request, SessionId, SiteReport, invalid,
};
use super::{Dialer, Role};
use crate::clock::Clock;
use crate::format::file_names::ShardDirectory;
use crate::layout::{Column, Position, SegmentId, ShardId, home_column};
use crate::node::{Advice, Location, Node, Reading, Span};
#[cfg(test)]
pub(crate) use lease::LEASE;
use lease::{Sessions, chunk_format};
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
            Request::Inspect => {
                let contents = self.location.inspect()?;
                let shards = self.location.list_top_shards()?;
                Reply::Listing(contents.map(|contents| Listing::new(contents, shards)))
            }
            Request::Describe => Reply::Description(self.location.inspect()?.map(Into::into)),
            Request::Create => self.location.create().map(|()| Reply::Done)?,
            Request::Attach(attach) => {
                Reply::Attached(self.sessions.attach(&attach, caller.connection)?)
            }
            Request::Session(id, call) => {
                return self.call(caller, id, None, call, request.payload);
            }
            Request::InColumn(id, column, call) => {
                return self.call(caller, id, Some(column), call, request.payload);
            }
        };
        Ok(Envelope::bare(reply))
    }

    fn call(
        &self,
        caller: Caller,
        id: SessionId,
        column: Option<Column>,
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
        let column = ShardsIn(column.or(home_column(session.terms.owner.node)));
        let done = |result: io::Result<()>| result.map(|()| Reply::Done);
        let read_span = |from, len, how| read(&**node, column.span(from, len)?, how);
        // Reads are checksummed, so the holder's current session serves those of its earlier ones.
        let reply = match call {
            Call::Check => done(session.check(id).and_then(|()| node.check()))?,
            Call::Detach => done(self.sessions.detach(id))?,
            Call::ReadRecord(kind) => {
                Reply::Record(node.read_record(kind)?.filter(|record| record.version == 1))
            }
            Call::ReadVersionedRecord(kind) => {
                Reply::VersionedRecord(node.read_record(kind)?.map(Into::into))
            }
            Call::Read { from, len } => return read_span(from, len, Reading::Whole),
            Call::Salvage { from, len } => return read_span(from, len, Reading::Salvage),
            Call::ShardFiles(shards) => shard_files(&**node, &shards)?,
            Call::ListShards(directory) => list_shards(&**node, directory)?,
            Call::CloseFiles => done(session.check(id).map(|()| node.close_files()))?,
            Call::Evict {
                segment,
                start,
                end,
            } => {
                node.advise(column.shard(segment)?, start..end.max(start), Advice::Evict);
                Reply::Done
            }
            Call::Change(change) => {
                done(session.change(id, || make(&**node, change, column, &payload)))?
            }
            Call::OpenWindow { from, len } => {
                let format = session.terms.format;
                session.open_window(column.span(from, len)?, format, Reading::Whole, now)?
            }
            Call::OpenCodedWindow {
                from,
                len,
                chunks,
                salvage,
            } => {
                let format = chunk_format(session.terms.owner.pool, chunks.data, chunks.parity)?;
                let format = format.with_encryption(chunks.encrypted);
                session.open_window(column.span(from, len)?, format, reading(salvage), now)?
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

/// The column that a call is about, if it has one.
#[derive(Clone, Copy)]
struct ShardsIn(Option<Column>);

impl ShardsIn {
    fn shard(self, segment: SegmentId) -> io::Result<ShardId> {
        let column = self.0.ok_or_else(|| invalid("a shard without a column"))?;
        Ok(segment.shard(column))
    }

    fn span(self, from: Position, len: u32) -> io::Result<Span> {
        Ok(Span {
            shard: self.shard(from.segment)?,
            start: from.offset,
            len: bounded(len as usize)?,
        })
    }
}

fn reading(salvage: bool) -> Reading {
    match salvage {
        true => Reading::Salvage,
        false => Reading::Whole,
    }
}

fn read(node: &dyn Node, span: Span, reading: Reading) -> io::Result<Envelope<Reply>> {
    Ok(Envelope {
        head: Reply::Done,
        payload: node.read(span, reading)?.into(),
    })
}

fn shard_files(node: &dyn Node, shards: &[ShardId]) -> io::Result<Reply> {
    if shards.len() > MAX_SHARDS_ASKED {
        return Err(invalid("too many shards at a time"));
    }
    node.shard_files(shards).map(Reply::ShardFiles)
}

fn list_shards(node: &dyn Node, directory: u32) -> io::Result<Reply> {
    let listing = node.list_shards(ShardDirectory(directory))?;
    Ok(Reply::Shards {
        shards: listing.shards,
        subdirectories: listing.subdirectories.iter().map(|it| it.0).collect(),
    })
}

fn make(node: &dyn Node, change: Change, column: ShardsIn, bytes: &[u8]) -> io::Result<()> {
    bounded(bytes.len())?;
    match change {
        Change::WriteRecord(kind) => node.write_record(kind, 1, bytes),
        Change::WriteVersionedRecord(kind, version) => node.write_record(kind, version, bytes),
        Change::Prepare => node.prepare(),
        Change::Write(at) => node.write(column.shard(at.segment)?, at.offset, bytes),
        Change::Sync(segment) => node.sync(column.shard(segment)?),
        Change::Seal(segment, len) => node.seal(column.shard(segment)?, len),
        Change::Unseal(segment) => node.unseal(column.shard(segment)?),
        Change::Remove(segment) => node.remove(column.shard(segment)?),
    }
}

fn bounded(len: usize) -> io::Result<usize> {
    if len <= MAX_SPAN_BYTES {
        Ok(len)
    } else {
        Err(invalid("more than 8 MiB at a time"))
    }
}
