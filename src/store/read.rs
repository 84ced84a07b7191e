//! Reading from the log: from the nodes that hold the bytes, or failing that from any `data`.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::member::Member;
use super::tail::copy_from_chunks;
use super::{Extent, Geometry, Result, Store, StoreError, Twins};
use crate::codec::DecodeError;
use crate::node::{
    Advice, CHUNK_BYTES, Calls, Chunk, Digest, Lane, NodeIndex, NodeSet, Position, SegmentId,
};

/// After this long, a read stops waiting for a node and goes around it.
const HEDGE_AFTER: Duration = Duration::from_millis(500);
/// With no other way left, it waits this long.
const LAST_RESORT: Duration = Duration::from_secs(10);

/// No record comes near this.
const MAX_READ_BYTES: u32 = 256 << 20;

impl Store {
    pub fn read(&self, extent: Extent) -> Result<Vec<u8>> {
        // The length comes from disk, so it is checked before it is allocated.
        let last = self.geometry.last_stripe(extent);
        let in_memory = self
            .tail
            .lock()
            .as_ref()
            .is_some_and(|tail| (tail.synced..=tail.cursor).contains(&last));
        if extent.len > MAX_READ_BYTES {
            return Err(DecodeError::Damaged("address of a record").into());
        }
        if !in_memory
            && self
                .segment(last.segment)
                .is_none_or(|segment| last.offset >= segment.len)
        {
            return Err(StoreError::NoSuchSegment(last.segment));
        }
        let mut bytes = vec![0; extent.len as usize];
        self.read_into(extent, &mut bytes)?;
        Ok(bytes)
    }

    pub fn read_twins(&self, twins: Twins) -> Result<Vec<u8>> {
        self.read(twins[0]).or_else(|_| self.read(twins[1]))
    }

    /// Fills `out` from the start of `extent`, with what was written there or not at all.
    pub fn read_into(&self, extent: Extent, out: &mut [u8]) -> Result<()> {
        let extent = self.geometry.slice(extent, 0, out.len() as u32);
        let unknown = || StoreError::NoSuchSegment(extent.segment());
        let on_nodes = match &*self.tail.lock() {
            Some(tail) if self.geometry.last_stripe(extent) >= tail.synced => {
                tail.copy_unsynced(extent, out).ok_or_else(unknown)?
            }
            _ => out.len(),
        };
        if on_nodes == 0 {
            return Ok(());
        }
        let holders = self.segment(extent.segment()).ok_or_else(unknown)?.holders;
        Gather::new(self, extent, holders, &mut out[..on_nodes]).run()
    }

    /// Tells the nodes that `extent` will be read soon.
    pub fn prefetch(&self, extent: Extent) {
        let Some(segment) = self.segment(extent.segment()) else {
            return;
        };
        let end = self
            .geometry
            .stripes_on(self.geometry.last_stripe(extent), 1);
        let (id, range) = (
            extent.segment(),
            extent.stripe.offset.bytes()..end.offset.bytes(),
        );
        let good = segment.holders & self.roster.readable_set();
        let sources = self.geometry.slots(id).filter(|node| good.contains(*node));
        for member in sources
            .take(self.geometry.data())
            .filter_map(|node| self.roster.member(node))
        {
            let range = range.clone();
            member.post(Lane::Read, move |node| {
                node.advise(id, range, Advice::Prefetch)
            });
        }
    }
}

/// What one node was asked for, and what it returned.
struct Fetched {
    member: Arc<Member>,
    stripes: Range<usize>,
    bytes: Option<Vec<u8>>,
}

/// One read. Stripes are numbered from the extent's first.
struct Gather<'a> {
    store: &'a Store,
    geometry: &'a Geometry,
    extent: Extent,
    holders: NodeSet,
    out: &'a mut [u8],
    /// The stripes whose bytes are not in `out` yet.
    todo: Vec<usize>,
    /// Indexed by node.
    fetched: Vec<Option<Fetched>>,
    /// Nodes that failed, lagged or returned a bad chunk.
    shunned: NodeSet,
}

impl<'a> Gather<'a> {
    fn new(store: &'a Store, extent: Extent, holders: NodeSet, out: &'a mut [u8]) -> Self {
        let geometry = &*store.geometry;
        let stripes = (extent.skip as usize + out.len()).div_ceil(geometry.stripe_bytes());
        let fetched = (0..geometry.nodes()).map(|_| None).collect();
        Self {
            store,
            geometry,
            extent,
            holders,
            out,
            todo: (0..stripes).collect(),
            fetched,
            shunned: NodeSet::EMPTY,
        }
    }

    fn segment(&self) -> SegmentId {
        self.extent.segment()
    }

    fn run(mut self) -> Result<()> {
        let good = self.holders & self.store.roster.readable_set();

        // Usually the stripes are full and their data nodes well: ask only for the chunks needed.
        let direct = self.direct_reads();
        if direct
            .iter()
            .all(|(node, _)| good.contains(*node) && !self.is_lagging(*node))
        {
            self.fetch(direct, HEDGE_AFTER, false);
        }

        // Otherwise any `data` nodes will do, and those that hold data need the least decoding.
        if let Some(span) = self.span() {
            let usable = good - self.shunned;
            let nodes = self
                .geometry
                .slots(self.segment())
                .filter(|node| usable.contains(*node) && !self.is_lagging(*node));
            let reads: Vec<_> = nodes
                .take(self.geometry.data())
                .map(|node| (node, span.clone()))
                .collect();
            if reads.len() == self.geometry.data() {
                self.fetch(reads, HEDGE_AFTER, false);
            }
        }

        // Last, everyone: a partly rebuilt or damaged shard may well have these very chunks.
        if let Some(span) = self.span() {
            self.fetch(
                self.geometry
                    .all()
                    .iter()
                    .map(|node| (node, span.clone()))
                    .collect(),
                LAST_RESORT,
                true,
            );
        }
        match self.todo.first() {
            None => Ok(()),
            Some(&stripe) => {
                let lacking = self
                    .geometry
                    .all()
                    .iter()
                    .filter(|node| self.chunk(*node, stripe).is_none());
                Err(StoreError::Unreadable {
                    segment: self.segment(),
                    lacking: lacking.collect(),
                })
            }
        }
    }

    fn is_lagging(&self, node: NodeIndex) -> bool {
        self.store.roster.seats.read()[node.get()]
            .place
            .lanes
            .stalled_for(Lane::Read)
            >= HEDGE_AFTER
    }

    fn span(&self) -> Option<Range<usize>> {
        Some(*self.todo.first()?..self.todo.last()? + 1)
    }

    /// The stripes that each node has a needed chunk in, if all stripes are full.
    fn direct_reads(&self) -> Vec<(NodeIndex, Range<usize>)> {
        let (data, skip) = (self.geometry.data(), self.extent.skip as usize);
        let (first, last) = (
            skip / CHUNK_BYTES,
            (skip + self.out.len() - 1) / CHUNK_BYTES,
        );
        let reads = (first..=last).take(data).map(|chunk| {
            let stripes = chunk / data..chunk / data + (last - chunk) / data + 1;
            (self.geometry.node_at(self.segment(), chunk % data), stripes)
        });
        reads.collect()
    }

    fn position(&self, stripe: usize) -> Position {
        self.geometry.stripes_on(self.extent.stripe, stripe)
    }

    /// Reads from the nodes at once, and assembles what that makes possible. With `eager`, tries
    /// after every answer, so as not to wait for more nodes than it needs.
    fn fetch(&mut self, reads: Vec<(NodeIndex, Range<usize>)>, timeout: Duration, eager: bool) {
        let mut calls = None;
        for (node, stripes) in reads {
            let Some(member) = self.store.roster.member(node) else {
                continue;
            };
            let (from, len) = (
                self.position(stripes.start),
                stripes.len() * self.geometry.format.full_len(),
            );
            let cached = member.read_cached(from, len);
            if cached.is_none() {
                member.call(
                    calls.get_or_insert_with(Calls::new),
                    Lane::Read,
                    move |node| node.read(from, len),
                );
            }
            self.fetched[node.get()] = Some(Fetched {
                member,
                stripes,
                bytes: cached,
            });
        }
        if let Some(mut calls) = calls {
            if calls.waiting().len() == 1 {
                calls.expect_soon();
            }
            loop {
                if eager && self.assemble() {
                    return;
                }
                let Some((node, answer)) = calls.next(timeout) else {
                    break;
                };
                self.receive(node, answer);
            }
            self.shunned = self.shunned | calls.waiting();
        }
        self.assemble();
    }

    fn receive(&mut self, node: NodeIndex, answer: io::Result<Vec<u8>>) {
        let segment = self.segment();
        let Some(fetched) = &mut self.fetched[node.get()] else {
            return;
        };
        match answer {
            Ok(bytes) => fetched.bytes = Some(bytes),
            Err(error) => {
                self.store
                    .report_read_error(&fetched.member, segment, &error);
                self.shunned.insert(node);
            }
        }
    }

    /// `None` if the node was not read there; `Some(None)` if it was, and the chunk is bad.
    fn verdict<'f>(&self, fetched: &'f Fetched, stripe: usize) -> Option<Option<Chunk<'f>>> {
        let bytes = fetched
            .bytes
            .as_ref()
            .filter(|_| fetched.stripes.contains(&stripe))?;
        let skip = (stripe - fetched.stripes.start) * self.geometry.format.full_len();
        let bytes = bytes.get(skip..).unwrap_or_default();
        Some(
            self.geometry
                .format
                .parse(bytes, self.position(stripe), fetched.member.index),
        )
    }

    fn chunk(&self, node: NodeIndex, stripe: usize) -> Option<Chunk<'_>> {
        self.verdict(self.fetched[node.get()].as_ref()?, stripe)
            .flatten()
    }

    /// Fills in every stripe that can be, and says whether that was all.
    fn assemble(&mut self) -> bool {
        let (out, mut todo) = (
            std::mem::take(&mut self.out),
            std::mem::take(&mut self.todo),
        );
        let (full, start) = (self.geometry.stripe_bytes(), self.extent.skip as usize);
        let bad = std::cell::Cell::new(NodeSet::EMPTY);
        todo.retain(|&stripe| {
            let range = (stripe * full).max(start)..((stripe + 1) * full).min(start + out.len());
            let chunk = |slot| {
                let node = self.geometry.node_at(self.segment(), slot);
                let verdict = self.verdict(self.fetched[node.get()].as_ref()?, stripe)?;
                if verdict.is_none() {
                    bad.set(bad.get() | NodeSet::only(node));
                }
                verdict
            };
            let out = &mut out[range.start - start..range.end - start];
            let skip = range.start % full;
            let assembled = self.assemble_stripe(skip, out, chunk).or_else(|| {
                let torn = self.store.torn.lock();
                out.copy_from_slice(
                    torn.get(&self.position(stripe))?
                        .get(skip..skip + out.len())?,
                );
                Some(())
            });
            assembled.is_none()
        });
        (self.out, self.todo) = (out, todo);
        for fetched in (bad.get() - self.shunned)
            .iter()
            .filter_map(|node| self.fetched[node.get()].as_ref())
        {
            self.store.report_damage(&fetched.member, self.segment(), 1);
        }
        self.shunned = self.shunned | bad.get();
        self.todo.is_empty()
    }

    fn assemble_stripe<'c>(
        &self,
        skip: usize,
        out: &mut [u8],
        chunk: impl Fn(usize) -> Option<Chunk<'c>>,
    ) -> Option<()> {
        let (data, nodes) = (self.geometry.data(), self.geometry.nodes());
        // Each chunk is verified once, and only if it is needed.
        let mut seen: Vec<Option<Option<Chunk<'c>>>> = vec![None; nodes];
        let mut verified = |slot: usize| *seen[slot].get_or_insert_with(|| chunk(slot));
        let likely = skip / CHUNK_BYTES;
        let width = (likely..nodes)
            .chain(0..likely)
            .find_map(&mut verified)?
            .stripe
            .width;
        let needed = skip / width..(skip + out.len()).div_ceil(width);
        if needed.end > data {
            return None;
        }
        let mut sound = |slot| verified(slot).filter(|chunk| chunk.stripe.width == width);
        let missing: Vec<usize> = needed.filter(|slot| sound(*slot).is_none()).collect();
        let mut decoded = Vec::new();
        if !missing.is_empty() {
            let known: Vec<_> = (0..nodes)
                .filter_map(|slot| Some((slot, sound(slot)?)))
                .take(data)
                .collect();
            decoded = self.decode(&known, &missing, width)?;
        }
        copy_from_chunks(width, skip, out, |slot| {
            match missing.binary_search(&slot) {
                Ok(index) => Some(&decoded[index * width..][..width]),
                Err(_) => seen[slot].flatten().map(|chunk| chunk.payload),
            }
        })
    }

    /// The payloads of the `missing` slots, end to end, if they match the digests that were made
    /// when the stripe was written.
    fn decode(
        &self,
        known: &[(usize, Chunk<'_>)],
        missing: &[usize],
        width: usize,
    ) -> Option<Vec<u8>> {
        if known.len() < self.geometry.data() {
            return None;
        }
        let node = |slot: usize| self.geometry.node_at(self.segment(), slot);
        let sources: Vec<_> = known.iter().map(|(slot, _)| node(*slot)).collect();
        let wanted: Vec<_> = missing.iter().copied().map(node).collect();
        let inputs: Vec<_> = known.iter().map(|(_, chunk)| chunk.payload).collect();
        let mut decoded = vec![0; missing.len() * width];
        let mut outputs: Vec<_> = decoded.chunks_exact_mut(width).collect();
        self.geometry
            .interpolator(&sources, &wanted)
            .apply(&inputs, &mut outputs);

        let digest_of = |wanted: NodeIndex| {
            let kept = sources.iter().zip(known).flat_map(|(source, (_, chunk))| {
                self.geometry.format.ring(*source).zip(chunk.digests())
            });
            kept.into_iter()
                .find(|(node, _)| *node == wanted)
                .map(|(_, digest)| digest)
        };
        let sound = wanted
            .iter()
            .zip(&outputs)
            .all(|(node, out)| digest_of(*node) == Some(Digest::of(out)));
        sound.then_some(decoded)
    }
}
