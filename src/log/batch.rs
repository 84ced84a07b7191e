//! Coded stripes on their way to the nodes.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::lens::Lens;
use crate::format::{Geometry, SECTOR_BYTES, Stripe};
use crate::layout::{Column, Layout, Position, ShardOffset};
use crate::membership::Member;
use crate::node::{Lane, Node};
use crate::simd::LinearMap;

/// The coded bytes that are handed to the nodes at a time.
pub(super) const BATCH_BYTES: usize = 2 << 20;

/// Consecutive stripes of one segment, coded.
pub(super) struct Batch {
    geometry: Arc<Geometry>,
    pub layout: Layout,
    pub start: Position,
    /// The bytes that each column gets.
    pub len: usize,
    pub ends_segment: bool,
    pub stripes: Vec<Stripe>,
    /// An equal share for each column. Empty once the batch has been let go of.
    buffer: Vec<u8>,
    share: usize,
}

impl Batch {
    /// `buffer` is one that an earlier batch has finished with, if there is any.
    pub fn new(
        geometry: &Arc<Geometry>,
        layout: Layout,
        start: Position,
        buffer: Option<Vec<u8>>,
    ) -> Self {
        assert!(geometry.fits(&layout), "L6");
        Self {
            geometry: geometry.clone(),
            layout,
            start,
            len: 0,
            ends_segment: false,
            stripes: Vec::new(),
            buffer: buffer.unwrap_or_else(|| vec![0; BATCH_BYTES]),
            share: BATCH_BYTES / geometry.width(),
        }
    }

    /// How many stripes are sure to fit in one.
    pub fn most_stripes(geometry: &Geometry) -> usize {
        BATCH_BYTES / geometry.width() / geometry.chunks.full_len()
    }

    /// Leaves only the description of its stripes.
    pub fn take_buffer(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.buffer)
    }

    /// Codes one more stripe.
    pub fn push(&mut self, encoder: &LinearMap, stripe: &Stripe, data: &[u8]) {
        let geometry = &self.geometry;
        assert_eq!(stripe.at, self.start.plus(self.len), "L2");
        let used = self.len..self.len + geometry.chunks.header_len() + stripe.width;
        let shares = self.buffer.chunks_exact_mut(self.share);
        let shares = shares.take(geometry.width());
        let mut chunks: Vec<_> = shares.map(|share| &mut share[used.clone()]).collect();
        geometry.encode(encoder, stripe, data, &mut chunks);
        self.stripes.push(*stripe);
        self.len = used.end;
        self.ends_segment = stripe.ends_segment;
    }

    pub fn is_complete(&self) -> bool {
        self.ends_segment || self.len + self.geometry.chunks.full_len() > self.share
    }

    /// Fills `out` from the stripe `at`, after its first `skip` bytes, if this batch has those.
    pub fn copy(&self, lens: &Lens<'_>, at: Position, skip: usize, out: &mut [u8]) -> Option<()> {
        let geometry = &self.geometry;
        let found = self.stripes.binary_search_by_key(&at, |stripe| stripe.at);
        let stripe = &self.stripes[found.ok()?];
        let payload_at = at.offset.since(self.start.offset) + geometry.chunks.header_len();
        lens.copy(stripe, skip, out, |slot| {
            let shard = self.shard(geometry.coding.column_at(at.segment, slot));
            Some(&shard[payload_at..][..stripe.width])
        })
    }

    /// Gives a node its column.
    pub fn write_to(&self, node: &dyn Node, column: Column) -> io::Result<()> {
        let shard = self.start.segment.shard(column);
        node.write(shard, self.start.offset, self.shard(column))
    }

    pub fn write_last_sector_to(&self, node: &dyn Node, column: Column) -> io::Result<()> {
        let from = sector_start(self.start.plus(self.len)).offset;
        let bytes = &self.shard(column)[from.since(self.start.offset)..];
        node.write(self.start.segment.shard(column), from, bytes)
    }

    fn shard(&self, column: Column) -> &[u8] {
        &self.buffer[column.get() * self.share..][..self.len]
    }
}

/// Where the sector begins that has `at` in it.
pub(super) fn sector_start(at: Position) -> Position {
    at.at(ShardOffset(at.offset.0 - at.offset.0 % SECTOR_BYTES as u32))
}

/// A node that is sent its column of every batch that it has one in.
#[derive(Clone)]
pub(super) struct Feed {
    pub member: Arc<Member>,
    /// The first write that failed. Nothing is written after it.
    failure: Arc<Mutex<Option<io::Error>>>,
}

impl Feed {
    pub fn new(member: Arc<Member>) -> Self {
        Self {
            member,
            failure: Arc::default(),
        }
    }

    pub fn send(&self, batch: &Arc<Batch>) {
        let Some(column) = batch.layout.column_on(self.member.index) else {
            return;
        };
        let batch = batch.clone();
        let failure = self.failure.clone();
        let queued = self.member.post(Lane::Write, move |node| {
            if failure.lock().is_none()
                && let Err(error) = batch.write_to(node, column)
            {
                *failure.lock() = Some(error);
            }
        });
        if !queued {
            *self.failure.lock() = Some(io::ErrorKind::TimedOut.into());
        }
    }

    pub fn has_failed(&self) -> bool {
        self.failure.lock().is_some()
    }

    /// A call for the node's write lane, which fails if any write before it has.
    pub fn check_writes(&self) -> impl Fn() -> io::Result<()> + Send + use<> {
        let failure = self.failure.clone();
        move || match &*failure.lock() {
            Some(error) => Err(io::Error::new(error.kind(), error.to_string())),
            None => Ok(()),
        }
    }
}
