//! The end of the log: packs appended bytes into stripes, and keeps them until they are durable.
//!
//! Because nothing leaves memory before a quorum has synced it, a node can join at any moment, and
//! a write outlasts even the loss of every node that it was first sent to.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Result;
use super::batch::{BATCH_BYTES, Batch, Feed};
use crate::format::{CHUNK_BYTES, CommitTrailer, Extent, Geometry, Stripe, Twins, WIDTH_STEP};
use crate::layout::{Position, ShardOffset};
use crate::membership::{Members, WriteError};
use crate::signal::Signal;
use crate::simd::LinearMap;

/// With this much unsynced, the background flush starts.
const BACKLOG_TO_FLUSH: usize = 16 << 20;
/// With this much, writers wait for it.
const BACKLOG_TO_WAIT: usize = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Alignment {
    /// Right behind what came before.
    Packed,
    /// At the start of a chunk, so that each 4 KiB can later be read from a single node.
    Chunk,
}

/// Bytes in each column, since the pool was opened.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub coded_bytes: u64,
    pub synced_bytes: u64,
}

/// Its lock is held for coding, and never while a node is waited for.
#[derive(Default)]
pub(super) struct Tail {
    /// `None` until this process has become the pool's writer.
    packer: Mutex<Option<Packer>>,
    pub flush_wanted: Signal,
}

impl Tail {
    pub fn begin(&self, packer: Packer) {
        *self.packer.lock() = Some(packer);
    }

    pub fn with<T>(&self, action: impl FnOnce(&mut Packer) -> T) -> Result<T> {
        let mut guard = self.packer.lock();
        let packer = guard.as_mut().ok_or(WriteError::ReadOnly)?;
        let before = packer.backlog();
        let result = action(packer);
        if packer.backlog() > before && packer.backlog() >= BACKLOG_TO_FLUSH {
            self.flush_wanted.raise();
        }
        Ok(result)
    }

    fn peek<T>(&self, read: impl FnOnce(&Packer) -> T) -> Option<T> {
        self.packer.lock().as_ref().map(read)
    }

    /// Everything before this is durable.
    pub fn synced(&self) -> Option<Position> {
        self.peek(|packer| packer.synced)
    }

    pub fn totals(&self) -> Totals {
        self.peek(|packer| packer.totals).unwrap_or_default()
    }

    pub fn has_room(&self) -> bool {
        self.peek(|packer| packer.backlog() < BACKLOG_TO_WAIT)
            .unwrap_or_default()
    }

    /// Whether anything has been sent to the nodes, and is not known to be durable.
    pub fn has_unsynced(&self) -> bool {
        self.peek(|packer| !packer.unsynced.is_empty())
            .unwrap_or_default()
    }

    /// Whether the stripe `at` is in memory.
    pub fn holds(&self, at: Position) -> bool {
        self.peek(|packer| (packer.synced..=packer.cursor).contains(&at))
            .unwrap_or_default()
    }

    /// Copies the end of `extent` that is still in memory into the end of `out`. Returns how many
    /// bytes before it must come from the nodes.
    pub fn copy_unsynced(&self, extent: Extent, out: &mut [u8]) -> Option<usize> {
        self.peek(|packer| packer.copy_unsynced(extent, out))
            .unwrap_or(Some(out.len()))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ends {
    Nothing,
    Commit,
    Segment,
}

pub(super) struct Packer {
    geometry: Arc<Geometry>,
    encoder: Arc<LinearMap>,
    /// Where the open stripe will go.
    cursor: Position,
    /// The open stripe's data. It is closed only when more comes, so its flags can still be set.
    open: Vec<u8>,
    building: Option<Batch>,
    unsynced: VecDeque<Arc<Batch>>,
    spare_buffers: Vec<Vec<u8>>,
    feeds: Vec<Feed>,
    synced: Position,
    last_commit: Position,
    /// A segment is ended once its shards are this long.
    pub shard_limit: u64,
    totals: Totals,
}

impl Packer {
    pub fn new(geometry: Arc<Geometry>, start: Position, shard_limit: u64) -> Self {
        Self {
            encoder: geometry.layout.encoder(start.segment),
            cursor: start,
            open: Vec::with_capacity(geometry.stripe_bytes()),
            building: None,
            unsynced: VecDeque::new(),
            spare_buffers: Vec::new(),
            feeds: Vec::new(),
            synced: start,
            last_commit: start,
            shard_limit,
            totals: Totals::default(),
            geometry,
        }
    }

    pub fn cursor(&self) -> Position {
        self.cursor
    }

    pub fn last_commit(&self) -> Position {
        self.last_commit
    }

    /// The memory held by what is not yet durable.
    fn backlog(&self) -> usize {
        self.unsynced.len() * BATCH_BYTES
    }

    pub fn append(&mut self, bytes: &[u8], alignment: Alignment) -> Extent {
        if self.cursor.offset.bytes() >= self.shard_limit {
            self.end_segment();
        }
        if alignment == Alignment::Chunk {
            let aligned = self.open.len().next_multiple_of(CHUNK_BYTES);
            self.open.resize(aligned, 0);
        }
        if self.open.len() == self.geometry.stripe_bytes() {
            self.close(Ends::Nothing);
        }
        let len = u32::try_from(bytes.len()).expect("appends are far smaller than a segment");
        let extent = Extent {
            stripe: self.cursor,
            skip: self.open.len() as u32,
            len,
        };
        self.extend(bytes);
        extent
    }

    pub fn append_twice<T: AsRef<[u8]>>(&mut self, items: &[T]) -> Vec<Twins> {
        let append_all = |packer: &mut Self| -> Vec<Extent> {
            let append = |item: &T| packer.append(item.as_ref(), Alignment::Packed);
            items.iter().map(append).collect()
        };
        let first = append_all(self);
        if !first.is_empty() {
            self.close_stripe();
        }
        let second = append_all(self);
        first.into_iter().zip(second).map(Twins::from).collect()
    }

    /// Appends a journal record and closes the stripe. Returns the position that must become
    /// durable for the commit to be.
    pub fn commit(&mut self, record: &[u8]) -> Position {
        let extent = self.append(record, Alignment::Packed);
        let end = self.open.len() + CommitTrailer::LEN;
        let padding = end.next_multiple_of(self.geometry.data() * WIDTH_STEP) - end;
        let mut trailer = vec![0; padding];
        trailer.extend(CommitTrailer::pointing_at(extent).0);
        self.extend(&trailer);
        self.close(Ends::Commit);
        self.last_commit = self.cursor;
        self.cursor
    }

    /// Returns the position after all that has been appended.
    pub fn close_stripe(&mut self) -> Position {
        if !self.open.is_empty() {
            self.close(Ends::Nothing);
        }
        self.cursor
    }

    /// Returns the start of the next segment.
    pub fn end_segment(&mut self) -> Position {
        if self.cursor.offset > ShardOffset::ZERO || !self.open.is_empty() {
            self.close(Ends::Segment);
        }
        self.cursor
    }

    /// Hands every closed stripe to the nodes.
    pub fn send(&mut self) {
        if let Some(batch) = self.building.take().map(Arc::new) {
            self.feeds.iter().for_each(|feed| feed.send(&batch));
            self.unsynced.push_back(batch);
        }
    }

    pub fn unsynced(&self) -> impl Iterator<Item = &Batch> {
        self.unsynced.iter().map(Arc::as_ref)
    }

    pub fn feeds(&self) -> &[Feed] {
        &self.feeds
    }

    pub fn fed(&self) -> Members {
        self.feeds.iter().map(|feed| feed.member.clone()).collect()
    }

    /// Starts feeding those of `members` that are not fed yet, from the first stripe that is not
    /// durable. Says whether there were any.
    pub fn feed(&mut self, members: &Members) -> bool {
        let new = members.among(members.set() - self.fed().set());
        for member in new.iter() {
            if let Some(column) = self.geometry.layout.column_on(member.index) {
                let feed = Feed::new(member.clone(), column);
                self.unsynced.iter().for_each(|batch| feed.send(batch));
                self.feeds.push(feed);
            }
        }
        !new.is_empty()
    }

    pub fn feed_only(&mut self, members: &Members) {
        self.feeds.retain(|feed| members.has(&feed.member));
    }

    /// Lets go of the batches before `synced`.
    pub fn mark_synced(&mut self, synced: Position) {
        assert!((self.synced..=self.cursor).contains(&synced), "L1");
        self.synced = synced;
        while let Some(batch) = self.unsynced.pop_front_if(|batch| batch.start < synced) {
            self.totals.synced_bytes += batch.len as u64;
            let buffer = Arc::into_inner(batch).map(Batch::into_buffer);
            self.spare_buffers.extend(buffer);
        }
        let oldest = self.unsynced().chain(&self.building).next();
        let in_memory_from = oldest.map_or(self.cursor, |batch| batch.start);
        assert_eq!(in_memory_from, synced, "L2");
    }

    pub fn release_spare_buffers(&mut self) {
        self.spare_buffers.truncate(1);
    }

    fn copy_unsynced(&self, extent: Extent, out: &mut [u8]) -> Option<usize> {
        let geometry = &self.geometry;
        if geometry.last_stripe(extent) < self.synced {
            return Some(out.len());
        }
        let mut done = 0;
        let mut on_nodes = 0;
        while done < out.len() {
            let piece = geometry.slice(extent, done as u32, 0);
            let at = piece.stripe;
            let skip = piece.skip as usize;
            let len = (out.len() - done).min(geometry.stripe_bytes() - skip);
            let out = &mut out[done..done + len];
            done += len;
            if at < self.synced {
                on_nodes = done;
            } else if at == self.cursor {
                out.copy_from_slice(self.open.get(skip..skip + len)?);
            } else {
                let batches = self.unsynced().chain(&self.building);
                let batch = batches.take_while(|batch| batch.start <= at).last()?;
                batch.copy(geometry, at, skip, out)?;
            }
        }
        Some(on_nodes)
    }

    fn extend(&mut self, mut bytes: &[u8]) {
        let full = self.geometry.stripe_bytes();
        while !bytes.is_empty() {
            if self.open.len() == full {
                self.close(Ends::Nothing);
            }
            if self.open.is_empty() && bytes.len() > full {
                self.encode(&bytes[..full], Ends::Nothing);
                bytes = &bytes[full..];
            } else {
                let (now, later) = bytes.split_at(bytes.len().min(full - self.open.len()));
                self.open.extend_from_slice(now);
                bytes = later;
            }
        }
    }

    /// Closes the open stripe, no wider than its data needs.
    fn close(&mut self, ends: Ends) {
        let mut data = std::mem::take(&mut self.open);
        let step = self.geometry.data() * WIDTH_STEP;
        data.resize(data.len().max(1).next_multiple_of(step), 0);
        self.encode(&data, ends);
        data.clear();
        self.open = data;
    }

    fn encode(&mut self, data: &[u8], ends: Ends) {
        let geometry = &self.geometry;
        let stripe = Stripe {
            at: self.cursor,
            width: data.len() / geometry.data(),
            ends_commit: ends == Ends::Commit,
            ends_segment: ends == Ends::Segment,
            synced: self.synced,
        };
        let begin = || Batch::new(geometry, stripe.at, self.spare_buffers.pop());
        let batch = self.building.get_or_insert_with(begin);
        batch.push(geometry, &self.encoder, &stripe, data);

        self.totals.coded_bytes += (geometry.chunks.header_len() + stripe.width) as u64;
        self.cursor = geometry.after(&stripe);
        if stripe.ends_segment {
            self.encoder = geometry.layout.encoder(self.cursor.segment);
        }
        if batch.is_complete(geometry) {
            self.send();
        }
    }
}
