//! Packs appended bytes into stripes, and keeps them until they are durable.
//!
//! Nothing leaves memory before a quorum has synced it, so a node can join at any moment, and a
//! write outlasts even the loss of every node that it was first sent to. The exception is a long
//! stream to this host's own drives. Those must not be made to sync for every few megabytes, so the
//! older part of it is let go of once a quorum has taken it, and read back if a node needs it.

use std::collections::VecDeque;
use std::sync::Arc;

use super::batch::{BATCH_BYTES, Batch, Feed, sector_start};
use super::chain::Chain;
use super::lens::Lens;
use super::space::{Limits, Placement, Space};
use crate::cipher::SegmentKey;
use crate::format::{
    CHUNK_BYTES, CommitTrailer, Extent, Geometry, SECTOR_BYTES, Stripe, Twins, WIDTH_STEP,
};
use crate::layout::{Layout, NodeSet, Position, SegmentId, ShardOffset};
use crate::membership::Members;
use crate::simd::LinearMap;

/// With this much unsynced, the background flush starts.
const BACKLOG_TO_FLUSH: usize = 16 << 20;
/// With this much, writers wait for it.
const BACKLOG_TO_WAIT: usize = 64 << 20;
/// No batch is let go of unsynced until there are more than this. Tests make it small, so that the
/// simulation gets there.
const BATCHES_TO_KEEP: usize = if cfg!(test) { 1 } else { 16 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Alignment {
    /// Right behind what came before.
    Packed,
    /// At the start of a chunk, so that each 4 KiB can later be read from a single node.
    Chunk,
}

/// The start of a read that is not in memory.
pub(super) struct OnNodes {
    pub bytes: usize,
    /// If any of it is not durable yet: its layout, and the nodes that it has been written to.
    pub unsynced_on: Option<(Layout, NodeSet)>,
}

/// Bytes in each column, since the pool was opened.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub coded_bytes: u64,
    pub synced_bytes: u64,
    /// In all data columns together.
    pub data_bytes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ends {
    Nothing,
    Commit,
    Segment,
}

pub(super) struct Packer {
    space: Arc<Space>,
    /// These four are those of the segment being written.
    geometry: Arc<Geometry>,
    placement: Placement,
    encoder: Arc<LinearMap>,
    key: Option<SegmentKey>,
    /// Set while what is appended is to be read without the key.
    is_in_clear: bool,
    pub chain: Chain,
    /// A stripe's payloads, on their way from the key to the encoder.
    encrypted: Vec<u8>,
    /// Where the open stripe will go.
    cursor: Position,
    /// The open stripe's data. It is closed only when more comes, so its flags can still be set.
    open: Vec<u8>,
    building: Option<Batch>,
    unsynced: VecDeque<Arc<Batch>>,
    /// So many of those, from the oldest on, have been let go of.
    let_go: usize,
    /// A node is being given those, so no more may be.
    is_catching_up: bool,
    spare_buffers: Vec<Vec<u8>>,
    feeds: Vec<Feed>,
    synced: Position,
    /// The durable stripes that reach into the sector in which `synced` lies.
    in_open_sector: Vec<Stripe>,
    last_commit: Position,
    pub limits: Limits,
    totals: Totals,
}

impl Packer {
    pub fn new(geometry: Arc<Geometry>, start: Position, space: Arc<Space>, chain: Chain) -> Self {
        Self {
            key: chain.segment_key(start.segment, &geometry),
            is_in_clear: false,
            chain,
            encrypted: Vec::new(),
            placement: space.place(&geometry, 0),
            encoder: geometry.coding.encoder(start.segment),
            cursor: start,
            open: Vec::with_capacity(geometry.stripe_bytes()),
            building: None,
            unsynced: VecDeque::new(),
            let_go: 0,
            is_catching_up: false,
            spare_buffers: Vec::new(),
            feeds: Vec::new(),
            synced: start,
            in_open_sector: Vec::new(),
            last_commit: start,
            limits: space.limits(),
            space,
            totals: Totals::default(),
            geometry,
        }
    }

    pub fn cursor(&self) -> Position {
        self.cursor
    }

    pub fn layout(&self) -> Layout {
        self.placement.layout
    }

    /// Goes on in a segment with this code, placed afresh, and returns its id.
    pub fn start_afresh(&mut self, geometry: Arc<Geometry>) -> SegmentId {
        self.end_segment();
        self.geometry = geometry;
        self.place_segment();
        self.cursor.segment
    }

    fn place_segment(&mut self) {
        self.placement = self.space.place(&self.geometry, self.totals.coded_bytes);
        self.encoder = self.geometry.coding.encoder(self.cursor.segment);
        self.key = self.chain.segment_key(self.cursor.segment, &self.geometry);
    }

    /// Has `append` write what can be read without the key. That gets stripes of its own.
    pub fn in_clear<T>(&mut self, append: impl FnOnce(&mut Self) -> T) -> T {
        if self.key.is_none() {
            return append(self);
        }
        self.close_stripe();
        self.is_in_clear = true;
        let result = append(self);
        self.close_stripe();
        self.is_in_clear = false;
        result
    }

    /// That of the open stripe.
    fn open_geometry(&self) -> &Geometry {
        match self.key.is_some() && !self.is_in_clear {
            true => &self.geometry,
            false => self.geometry.as_stored(),
        }
    }

    pub fn last_commit(&self) -> Position {
        self.last_commit
    }

    pub fn synced(&self) -> Position {
        self.synced
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn unsynced_batches(&self) -> usize {
        self.unsynced.len()
    }

    pub fn has_room(&self) -> bool {
        self.backlog() < BACKLOG_TO_WAIT && !self.is_at_unsynced_limit()
    }

    /// The memory held by what is not yet durable.
    fn backlog(&self) -> usize {
        (self.unsynced.len() - self.let_go) * BATCH_BYTES
    }

    fn unsynced_bytes(&self) -> u64 {
        self.totals.coded_bytes - self.totals.synced_bytes
    }

    pub fn is_at_unsynced_limit(&self) -> bool {
        self.let_go > 0 && self.unsynced_bytes() >= self.limits.unsynced
    }

    pub fn sync_is_due(&self) -> bool {
        if self.may_let_go() {
            self.unsynced_bytes() >= self.limits.unsynced / 3 * 2
        } else {
            self.backlog() >= BACKLOG_TO_FLUSH
        }
    }

    fn working_feeds(&self) -> impl Iterator<Item = &Feed> {
        self.feeds.iter().filter(|feed| !feed.has_failed())
    }

    /// A server can lose what it has not synced while this host carries on. A drive of this host
    /// does so only by failing.
    pub fn may_let_go(&self) -> bool {
        let local = self.working_feeds().filter(|feed| !feed.member.is_remote());
        let local: NodeSet = local.map(|feed| feed.member.index).collect();
        let oldest_kept = self.unsynced.get(self.let_go);
        let layout = oldest_kept.map_or(self.layout(), |batch| batch.layout);
        self.limits.unsynced > 0
            && !self.is_catching_up
            && (local & layout.nodes()).len() >= layout.write_quorum()
    }

    /// Frees the memory of old batches that every node has finished writing.
    pub fn let_go_of_written(&mut self) {
        while self.unsynced.len() - self.let_go > BATCHES_TO_KEEP {
            // In this order: a write notes its failure before it lets go of the batch.
            let is_written = Arc::get_mut(&mut self.unsynced[self.let_go]).is_some();
            if !is_written || !self.may_let_go() {
                return;
            }
            let batch = Arc::get_mut(&mut self.unsynced[self.let_go]);
            self.spare_buffers.extend(batch.map(Batch::take_buffer));
            self.let_go += 1;
        }
    }

    /// The stripes that a node must be given before it is [fed](Self::feed), batch by batch.
    pub fn begin_catching_up(&mut self) -> Vec<(Layout, Vec<Stripe>)> {
        self.is_catching_up = true;
        let batches = self.unsynced().take(self.let_go);
        batches
            .map(|batch| (batch.layout, batch.stripes.clone()))
            .collect()
    }

    pub fn in_open_sector(&self) -> (Layout, Vec<Stripe>) {
        let oldest = self.unsynced().chain(&self.building).next();
        let layout = oldest.map_or(self.layout(), |batch| batch.layout);
        (layout, self.in_open_sector.clone())
    }

    pub fn append(&mut self, bytes: &[u8], alignment: Alignment) -> Extent {
        if self.cursor.offset.bytes() >= self.limits.shard.min(self.placement.shard_limit) {
            self.end_segment();
        }
        if alignment == Alignment::Chunk {
            let aligned = self.open.len().next_multiple_of(CHUNK_BYTES);
            self.open.resize(aligned, 0);
        }
        if self.open.len() == self.open_geometry().stripe_bytes() {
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
            self.skip_to_next_sector();
        }
        let second = append_all(self);
        first.into_iter().zip(second).map(Twins::from).collect()
    }

    /// Makes what comes next share no sector of any shard with what came before.
    fn skip_to_next_sector(&mut self) {
        let offset = self.close_stripe().offset.bytes();
        let gap = (offset.next_multiple_of(SECTOR_BYTES) - offset) as usize;
        if gap > 0 {
            let overhead = self.geometry.chunks.header_len() + self.open_geometry().footer_len();
            let width = gap.saturating_sub(overhead);
            self.open.resize(width * self.geometry.data(), 0);
            self.close(Ends::Nothing);
        }
    }

    /// Appends a journal record and closes the stripe. Returns the position that must become
    /// durable for the commit to be.
    pub fn commit(&mut self, record: &[u8]) -> Position {
        // In clear, but for the record itself, so that finding the end of the log takes no key.
        self.in_clear(|packer| {
            let record = packer.chain.link_commit(packer.cursor, record);
            packer.append_commit(&record)
        })
    }

    fn append_commit(&mut self, record: &[u8]) -> Position {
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
            self.let_go_of_written();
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

    /// Starts feeding `members`, from the first stripe in memory that is not durable.
    pub fn feed(&mut self, members: &Members) {
        self.is_catching_up = false;
        for member in members.iter() {
            let feed = Feed::new(member.clone());
            (self.unsynced.range(self.let_go..)).for_each(|batch| feed.send(batch));
            self.feeds.push(feed);
        }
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
            self.in_open_sector.extend(&batch.stripes);
            if self.let_go > 0 {
                self.let_go -= 1;
            } else if let Some(mut batch) = Arc::into_inner(batch) {
                self.spare_buffers.push(batch.take_buffer());
            }
        }
        let oldest = self.unsynced().chain(&self.building).next();
        let in_memory_from = oldest.map_or(self.cursor, |batch| batch.start);
        assert_eq!(in_memory_from, synced, "L2");

        let sector = sector_start(synced);
        let begun = (self.in_open_sector).partition_point(|stripe| stripe.at <= sector);
        match sector == synced {
            true => self.in_open_sector.clear(),
            false => drop(self.in_open_sector.drain(..begun - 1)),
        }
    }

    pub fn release_spare_buffers(&mut self) {
        self.spare_buffers.truncate(1);
    }

    pub fn copy_unsynced(
        &self,
        lens: &Lens<'_>,
        extent: Extent,
        out: &mut [u8],
    ) -> Option<OnNodes> {
        let geometry = &lens.geometry;
        let kept = || self.unsynced().skip(self.let_go).chain(&self.building);
        let in_memory_from = kept().next().map_or(self.cursor, |batch| batch.start);
        let mut done = 0;
        let mut on_nodes = OnNodes {
            bytes: 0,
            unsynced_on: None,
        };
        while done < out.len() {
            let piece = geometry.slice(extent, done as u32, 0);
            let at = piece.stripe;
            let skip = piece.skip as usize;
            let len = (out.len() - done).min(geometry.stripe_bytes() - skip);
            let out = &mut out[done..done + len];
            done += len;
            if at < in_memory_from {
                on_nodes.bytes = done;
                if at >= self.synced && on_nodes.unsynced_on.is_none() {
                    let nodes = self.working_feeds().map(|feed| feed.member.index);
                    let batch = self.unsynced().find(|it| it.start.segment == at.segment)?;
                    on_nodes.unsynced_on = Some((batch.layout, nodes.collect()));
                }
            } else if at == self.cursor {
                out.copy_from_slice(self.open.get(skip..skip + len)?);
            } else {
                let batch = kept().take_while(|batch| batch.start <= at).last()?;
                batch.copy(lens, at, skip, out)?;
            }
        }
        Some(on_nodes)
    }

    fn extend(&mut self, mut bytes: &[u8]) {
        let full = self.open_geometry().stripe_bytes();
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
        let mut payloads = data;
        if let Some(key) = self.key.as_ref().filter(|_| !self.is_in_clear) {
            self.encrypted.clear();
            for (slot, chunk) in data.chunks(data.len() / geometry.data()).enumerate() {
                key.encrypt(self.cursor.offset, slot, chunk, &mut self.encrypted);
            }
            payloads = &self.encrypted;
        }
        let stripe = Stripe {
            at: self.cursor,
            width: payloads.len() / geometry.data(),
            ends_commit: ends == Ends::Commit,
            ends_segment: ends == Ends::Segment,
            synced: self.synced,
        };
        let begin = || {
            Batch::new(
                geometry,
                self.placement.layout,
                stripe.at,
                self.spare_buffers.pop(),
            )
        };
        let batch = self.building.get_or_insert_with(begin);
        batch.push(&self.encoder, &stripe, payloads);

        self.totals.coded_bytes += (geometry.chunks.header_len() + stripe.width) as u64;
        self.cursor = geometry.after(&stripe);
        self.totals.data_bytes += data.len() as u64;
        if batch.is_complete() {
            self.send();
        }
        if stripe.ends_segment {
            self.place_segment();
        }
    }
}
