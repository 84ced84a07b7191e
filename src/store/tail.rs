//! The end of the log: packs appended bytes into stripes, and keeps them until they are durable.
//!
//! Because nothing leaves memory before a quorum has synced it, a node can join at any moment, and
//! a write outlasts even the loss of every node that it was first sent to.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::member::Member;
use super::{Extent, Geometry};
use crate::node::{CHUNK_BYTES, Lane, Position, ShardOffset, Stripe, WIDTH_STEP};
use crate::simd::LinearMap;

/// The coded bytes that are handed to the nodes at a time.
const BATCH_BYTES: usize = 2 << 20;

/// A commit's stripe ends with the stripe offset, skip and length of its journal record.
pub(super) const TRAILER_LEN: usize = 12;

/// Consecutive stripes of one segment, coded.
pub(super) struct Batch {
    pub start: Position,
    /// The bytes that each node gets.
    pub len: usize,
    pub ends_segment: bool,
    widths: Vec<(ShardOffset, usize)>,
    /// An equal share for each node.
    buffer: Vec<u8>,
    share: usize,
}

impl Batch {
    fn shard(&self, node: usize) -> &[u8] {
        &self.buffer[node * self.share..][..self.len]
    }
}

/// A node that is sent every batch.
#[derive(Clone)]
pub(super) struct Feed {
    pub member: Arc<Member>,
    /// The first write that failed. Nothing is written after it.
    pub failure: Arc<Mutex<Option<io::Error>>>,
}

impl Feed {
    fn send(&self, batch: &Arc<Batch>) {
        let (batch, failure, index) = (batch.clone(), self.failure.clone(), self.member.index);
        let queued = self.member.post(Lane::Write, move |node| {
            if failure.lock().is_none()
                && let Err(error) = node.write(batch.start, batch.shard(index.get()))
            {
                *failure.lock() = Some(error);
            }
        });
        if !queued {
            *self.failure.lock() = Some(io::ErrorKind::TimedOut.into());
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ends {
    Nothing,
    Commit,
    Segment,
}

pub(super) struct Tail {
    geometry: Arc<Geometry>,
    encoder: Arc<LinearMap>,
    /// Where the open stripe will go.
    pub cursor: Position,
    /// The open stripe's data. It is closed only when more comes, so its flags can still be set.
    open: Vec<u8>,
    building: Option<Batch>,
    pub unsynced: VecDeque<Arc<Batch>>,
    spare_buffers: Vec<Vec<u8>>,
    pub feeds: Vec<Feed>,
    /// Everything before this is durable.
    pub synced: Position,
    pub last_commit: Position,
    /// A segment is ended once its shards are this long.
    pub shard_limit: u64,
    /// Bytes per node, ever: coded, and of those, durable.
    pub coded_bytes: u64,
    pub synced_bytes: u64,
}

impl Tail {
    pub fn new(geometry: Arc<Geometry>, start: Position, shard_limit: u64) -> Self {
        Self {
            encoder: geometry.encoder(start.segment),
            cursor: start,
            open: Vec::with_capacity(geometry.stripe_bytes()),
            building: None,
            unsynced: VecDeque::new(),
            spare_buffers: Vec::new(),
            feeds: Vec::new(),
            synced: start,
            last_commit: start,
            shard_limit,
            coded_bytes: 0,
            synced_bytes: 0,
            geometry,
        }
    }

    /// The memory held by what is not yet durable.
    pub fn backlog(&self) -> usize {
        self.unsynced.len() * BATCH_BYTES
    }

    /// With `aligned`, the bytes start a chunk, so that each 4 KiB of them is one node's to read.
    pub fn append(&mut self, bytes: &[u8], aligned: bool) -> Extent {
        if self.cursor.offset.bytes() >= self.shard_limit {
            self.end_segment();
        }
        if aligned {
            self.open
                .resize(self.open.len().next_multiple_of(CHUNK_BYTES), 0);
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

    /// Appends a journal record and closes the stripe. Returns the position that must become
    /// durable for the commit to be.
    pub fn commit(&mut self, record: &[u8]) -> Position {
        let extent = self.append(record, false);
        let end = self.open.len() + TRAILER_LEN;
        let padding = end.next_multiple_of(self.geometry.data() * WIDTH_STEP) - end;
        let mut trailer = vec![0; padding];
        let words = [extent.stripe.offset.0, extent.skip, extent.len];
        trailer.extend(words.into_iter().flat_map(u32::to_le_bytes));
        self.extend(&trailer);
        self.close(Ends::Commit);
        self.last_commit = self.cursor;
        self.cursor
    }

    pub fn close_stripe(&mut self) {
        if !self.open.is_empty() {
            self.close(Ends::Nothing);
        }
    }

    pub fn end_segment(&mut self) {
        if self.cursor.offset > ShardOffset::ZERO || !self.open.is_empty() {
            self.close(Ends::Segment);
        }
    }

    /// Hands every closed stripe to the nodes.
    pub fn send(&mut self) {
        if let Some(batch) = self.building.take().map(Arc::new) {
            self.feeds.iter().for_each(|feed| feed.send(&batch));
            self.unsynced.push_back(batch);
        }
    }

    /// Starts feeding a node, from the first stripe that is not yet durable.
    pub fn add_feed(&mut self, member: Arc<Member>) {
        let feed = Feed {
            member,
            failure: Arc::default(),
        };
        self.unsynced.iter().for_each(|batch| feed.send(batch));
        self.feeds.push(feed);
    }

    /// Lets go of the batches before `synced`.
    pub fn mark_synced(&mut self, synced: Position) {
        self.synced = synced;
        while let Some(batch) = self.unsynced.pop_front_if(|batch| batch.start < synced) {
            self.synced_bytes += batch.len as u64;
            self.spare_buffers
                .extend(Arc::into_inner(batch).map(|batch| batch.buffer));
        }
    }

    pub fn release_spare_buffers(&mut self) {
        self.spare_buffers.truncate(1);
    }

    /// Copies the end of `extent` that is still in memory into the end of `out`. Returns how many
    /// bytes before it must come from the nodes.
    pub fn copy_unsynced(&self, extent: Extent, out: &mut [u8]) -> Option<usize> {
        let geometry = &self.geometry;
        let (mut done, mut on_nodes) = (0, 0);
        while done < out.len() {
            let piece = geometry.slice(extent, done as u32, 0);
            let (at, skip) = (piece.stripe, piece.skip as usize);
            let len = (out.len() - done).min(geometry.stripe_bytes() - skip);
            let out = &mut out[done..done + len];
            done += len;
            if at < self.synced {
                on_nodes = done;
            } else if at == self.cursor {
                out.copy_from_slice(self.open.get(skip..skip + len)?);
            } else {
                self.copy_closed(at, skip, out)?;
            }
        }
        Some(on_nodes)
    }

    fn copy_closed(&self, at: Position, skip: usize, out: &mut [u8]) -> Option<()> {
        let batches = self
            .unsynced
            .iter()
            .map(|batch| &**batch)
            .chain(&self.building);
        let batch = batches.rev().find(|batch| batch.start <= at)?;
        let found = batch
            .widths
            .binary_search_by_key(&at.offset, |(offset, _)| *offset)
            .ok()?;
        let width = batch.widths[found].1;
        if batch.start.segment != at.segment || skip + out.len() > self.geometry.data() * width {
            return None;
        }
        let payload_at = at.offset.since(batch.start.offset) + self.geometry.format.header_len();
        copy_from_chunks(width, skip, out, |slot| {
            Some(&batch.shard(self.geometry.node_at(at.segment, slot).get())[payload_at..][..width])
        })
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
        data.resize(
            data.len()
                .max(1)
                .next_multiple_of(self.geometry.data() * WIDTH_STEP),
            0,
        );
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
        let batch = self.building.get_or_insert_with(|| Batch {
            start: stripe.at,
            len: 0,
            ends_segment: false,
            widths: Vec::new(),
            buffer: self
                .spare_buffers
                .pop()
                .unwrap_or_else(|| vec![0; BATCH_BYTES]),
            share: BATCH_BYTES / geometry.nodes(),
        });
        let used = batch.len..batch.len + geometry.format.header_len() + stripe.width;
        let shares = batch
            .buffer
            .chunks_exact_mut(batch.share)
            .take(geometry.nodes());
        let mut chunks: Vec<_> = shares.map(|share| &mut share[used.clone()]).collect();
        geometry.encode(&self.encoder, &stripe, data, &mut chunks);

        batch.widths.push((stripe.at.offset, stripe.width));
        (batch.len, batch.ends_segment) = (used.end, stripe.ends_segment);
        self.coded_bytes += used.len() as u64;
        self.cursor = geometry.after(&stripe);
        if stripe.ends_segment {
            self.encoder = geometry.encoder(self.cursor.segment);
        }
        if stripe.ends_segment || batch.len + geometry.format.full_len() > batch.share {
            self.send();
        }
    }
}

/// Fills `out` with a stripe's data from `skip` on, given the payload of each data slot.
pub(super) fn copy_from_chunks<'a>(
    width: usize,
    skip: usize,
    out: &mut [u8],
    payload: impl Fn(usize) -> Option<&'a [u8]>,
) -> Option<()> {
    let mut done = 0;
    while done < out.len() {
        let (slot, within) = ((skip + done) / width, (skip + done) % width);
        let len = (width - within).min(out.len() - done);
        out[done..done + len].copy_from_slice(payload(slot)?.get(within..within + len)?);
        done += len;
    }
    Some(())
}
