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
use crate::format::file_names::{ShardDirectory, ShardName};
use crate::format::{Record, RecordKind};
use crate::layout::{Position, SegmentId, ShardOffset};
use crate::net::protocol::{Call, Change, Reply, misfit};
use crate::node::{Advice, Node, Reading, ShardFile, ShardListing, Window};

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

    fn change(&self, change: Change, bytes: &[u8]) -> io::Result<()> {
        self.session
            .change(Call::Change(change), Bytes::copy_from_slice(bytes))
            .map(drop)
    }

    /// Makes a change that must follow every write to `segment`.
    fn change_shard(&self, segment: SegmentId, change: Change) -> io::Result<()> {
        let written = self.writes.lock().finish(&self.session, segment);
        let changed = written.and_then(|()| self.change(change, &[]));
        self.readahead.forget(segment);
        changed
    }
}

impl Node for RemoteNode {
    fn check(&self) -> io::Result<()> {
        self.session.check_certain()?;
        self.session.ask(Call::Check).map(drop)
    }

    fn read_record(&self, kind: RecordKind) -> io::Result<Option<Record>> {
        match self.session.ask(Call::ReadVersionedRecord(kind))? {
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
        self.change(Change::WriteVersionedRecord(kind, version), body)
    }

    fn prepare(&self) -> io::Result<()> {
        self.change(Change::Prepare, &[])
    }

    fn read(&self, from: Position, len: usize, reading: Reading) -> io::Result<Vec<u8>> {
        if let Some(bytes) = self.readahead.read(from, len, Wait::Yes) {
            return Ok(bytes);
        }
        let asked = len.try_into().unwrap_or(u32::MAX);
        let call = match reading {
            Reading::Whole => Call::Read { from, len: asked },
            Reading::Salvage => Call::Salvage { from, len: asked },
        };
        match self.session.ask(call)? {
            (Reply::Done, bytes) if bytes.len() <= len => Ok(bytes.into()),
            _ => Err(misfit()),
        }
    }

    fn read_cached(&self, from: Position, len: usize) -> Option<Vec<u8>> {
        self.readahead.read(from, len, Wait::No)
    }

    fn shard_files(&self, segments: &[SegmentId]) -> io::Result<Vec<ShardFile>> {
        match self.session.ask(Call::ShardFiles(segments.to_vec()))? {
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
        ) = self.session.ask(Call::ListShards(directory.0))?
        else {
            return Err(misfit());
        };
        let name = |(segment, sealed)| ShardName {
            pool_tag: self.session.pool_tag,
            segment,
            sealed,
        };
        let subdirectories = subdirectories.into_iter().map(ShardDirectory);
        Ok(ShardListing {
            shards: shards.into_iter().map(name).collect(),
            // Whatever a server says, a walk through its directories must end.
            subdirectories: subdirectories
                .filter(|sub| directory == ShardDirectory::TOP && *sub != directory)
                .collect(),
        })
    }

    fn close_files(&self) {
        drop(self.session.ask(Call::CloseFiles));
    }

    fn advise(&self, segment: SegmentId, range: Range<u64>, advice: Advice) {
        match advice {
            Advice::Prefetch => self.readahead.want(segment, range),
            Advice::Exact => {}
            Advice::Evict => {
                self.readahead.forget(segment);
                drop(self.session.ask(Call::Evict {
                    segment,
                    start: range.start,
                    end: range.end,
                }));
            }
        }
    }

    fn write(&self, at: Position, bytes: &[u8]) -> io::Result<()> {
        self.writes.lock().start(&self.session, at, bytes)
    }

    fn sync(&self, segment: SegmentId) -> io::Result<()> {
        self.change_shard(segment, Change::Sync(segment))
    }

    fn seal(&self, segment: SegmentId, len: ShardOffset) -> io::Result<()> {
        self.change_shard(segment, Change::Seal(segment, len))
    }

    fn unseal(&self, segment: SegmentId) -> io::Result<()> {
        self.readahead.forget(segment);
        self.change(Change::Unseal(segment), &[])
    }

    fn remove(&self, segment: SegmentId) -> io::Result<()> {
        // Whether the shard's last writes worked no longer matters.
        drop(self.writes.lock().finish(&self.session, segment));
        self.readahead.forget(segment);
        self.change(Change::Remove(segment), &[])
    }

    fn open_window(
        self: Arc<Self>,
        from: Position,
        len: usize,
        reading: Reading,
    ) -> io::Result<Arc<dyn Window>> {
        Ok(Arc::new(RemoteWindow::open(
            self.session.clone(),
            from,
            len,
            reading,
        )?))
    }
}
