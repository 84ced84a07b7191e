//! A node that a server has.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::readahead::{Readahead, Wait};
use super::session::Session;
use super::window::RemoteWindow;
use super::writes::Writes;
use crate::clock::Clock;
use crate::format::file_names::ShardDirectory;
use crate::format::{ChunkFormat, Record, RecordKind};
use crate::layout::{Column, ShardId, ShardOffset};
use crate::net::protocol::{Call, Change, Reply, misfit};
use crate::node::{Advice, Node, Reading, ShardFile, ShardListing, Span, Window};

pub(super) struct RemoteNode {
    session: Arc<Session>,
    writes: Mutex<Writes>,
    readahead: Readahead,
}

impl RemoteNode {
    pub fn new(session: Arc<Session>, clock: Arc<dyn Clock>) -> Self {
        Self {
            readahead: Readahead::new(session.clone(), clock),
            writes: Mutex::default(),
            session,
        }
    }

    fn change(&self, column: Option<Column>, change: Change, bytes: &[u8]) -> io::Result<()> {
        let payload = Bytes::copy_from_slice(bytes);
        let changed = self.session.change(column, Call::Change(change), payload);
        changed.map(drop)
    }

    /// Makes a change that must follow every write to `shard`.
    fn change_shard(&self, shard: ShardId, change: Change) -> io::Result<()> {
        let written = self.writes.lock().finish(&self.session, shard);
        let changed = written.and_then(|()| self.change(Some(shard.column), change, &[]));
        self.readahead.forget(shard);
        changed
    }
}

impl Node for RemoteNode {
    fn check(&self) -> io::Result<()> {
        self.session.check_certain()?;
        self.session.ask(None, Call::Check).map(drop)
    }

    fn read_record(&self, kind: RecordKind) -> io::Result<Option<Record>> {
        match self.session.ask(None, Call::ReadVersionedRecord(kind))? {
            (Reply::VersionedRecord(record), _) => Ok(record.map(Into::into)),
            _ => Err(misfit()),
        }
    }

    fn write_record(&self, kind: RecordKind, version: u16, body: &[u8]) -> io::Result<()> {
        // The mount writes a record before it takes a node back. Only a new attachment leaves
        // failed writes behind, so ask for one.
        if !self.writes.lock().finish_all(&self.session) {
            self.session.give_up();
        }
        self.change(None, Change::WriteVersionedRecord(kind, version), body)
    }

    fn prepare(&self) -> io::Result<()> {
        self.change(None, Change::Prepare, &[])
    }

    fn read(&self, span: Span, reading: Reading) -> io::Result<Vec<u8>> {
        if let Some(bytes) = self.readahead.read(span, Wait::Yes) {
            return Ok(bytes);
        }
        let from = span.position();
        let len = span.len.try_into().unwrap_or(u32::MAX);
        let call = match reading {
            Reading::Whole => Call::Read { from, len },
            Reading::Salvage => Call::Salvage { from, len },
        };
        match self.session.ask(Some(span.shard.column), call)? {
            (Reply::Done, bytes) if bytes.len() <= span.len => Ok(bytes.into()),
            _ => Err(misfit()),
        }
    }

    fn read_cached(&self, span: Span) -> Option<Vec<u8>> {
        self.readahead.read(span, Wait::No)
    }

    fn shard_files(&self, shards: &[ShardId]) -> io::Result<Vec<ShardFile>> {
        match self.session.ask(None, Call::ShardFiles(shards.to_vec()))? {
            (Reply::ShardFiles(files), _) => Ok(files),
            _ => Err(misfit()),
        }
    }

    fn list_shards(&self, directory: ShardDirectory) -> io::Result<ShardListing> {
        let (
            Reply::Shards {
                shards,
                subdirectories,
            },
            _,
        ) = self.session.ask(None, Call::ListShards(directory.0))?
        else {
            return Err(misfit());
        };
        let subdirectories = subdirectories.into_iter().map(ShardDirectory);
        Ok(ShardListing {
            shards,
            // Whatever a server says, a walk through its directories must end.
            subdirectories: subdirectories
                .filter(|sub| directory == ShardDirectory::TOP && *sub != directory)
                .collect(),
        })
    }

    fn close_files(&self) {
        drop(self.session.ask(None, Call::CloseFiles));
    }

    fn advise(&self, shard: ShardId, range: Range<u64>, advice: Advice) {
        match advice {
            Advice::Prefetch => self.readahead.want(shard, range),
            Advice::Exact => {}
            Advice::Evict => {
                self.readahead.forget(shard);
                let call = Call::Evict {
                    segment: shard.segment,
                    start: range.start,
                    end: range.end,
                };
                drop(self.session.ask(Some(shard.column), call));
            }
        }
    }

    fn write(&self, shard: ShardId, at: ShardOffset, bytes: &[u8]) -> io::Result<()> {
        self.writes.lock().start(&self.session, shard, at, bytes)
    }

    fn sync(&self, shard: ShardId) -> io::Result<()> {
        self.change_shard(shard, Change::Sync(shard.segment))
    }

    fn seal(&self, shard: ShardId, len: ShardOffset) -> io::Result<()> {
        self.change_shard(shard, Change::Seal(shard.segment, len))
    }

    fn unseal(&self, shard: ShardId) -> io::Result<()> {
        self.readahead.forget(shard);
        self.change(Some(shard.column), Change::Unseal(shard.segment), &[])
    }

    fn remove(&self, shard: ShardId) -> io::Result<()> {
        // Whether the shard's last writes worked no longer matters.
        drop(self.writes.lock().finish(&self.session, shard));
        self.readahead.forget(shard);
        self.change(Some(shard.column), Change::Remove(shard.segment), &[])
    }

    fn open_window(
        self: Arc<Self>,
        span: Span,
        format: ChunkFormat,
        reading: Reading,
    ) -> io::Result<Arc<dyn Window>> {
        // It must show what has been written. If that failed, the next write or sync says so.
        drop(self.writes.lock().finish(&self.session, span.shard));
        let window = RemoteWindow::open(self.session.clone(), span, format, reading)?;
        Ok(Arc::new(window))
    }
}
