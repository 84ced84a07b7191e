//! Works out, after a crash or a clean stop alike, where the log ends. Changes nothing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering;

use super::inventory::Segment;
use super::member::Members;
use super::records::{Anchor, Root, from_runs};
use super::survey::Sighting;
use super::walk::{Unproven, Walk};
use super::{ErrorCounts, Result, Store, StoreError};
use crate::codec;
use crate::node::{
    Advice, Lane, NodeSet, Position, SegmentId, ShardOffset, Stripe, StripeMap, note_stripes,
};

/// The bytes of one shard that are read at a time.
const SCAN_BYTES: usize = 1 << 20;
/// No segment comes near this. It bounds the scan of a shard file that has grown by accident.
const MAX_SHARD_BYTES: u64 = 1 << 30;

/// What the layer above needs to get back to its last commit.
#[derive(Default)]
pub(crate) struct Replay {
    /// The last checkpoint, if there has been one.
    pub metadata: Option<Vec<u8>>,
    /// The journal records committed since, oldest first.
    pub journal: Vec<Vec<u8>>,
    /// The data in the log since the checkpoint.
    pub log_bytes: u64,
}

/// What the next writer must put right before it builds on the recovered log.
pub(super) struct Recovered {
    /// The members that were scanned.
    pub scanned: Members,
    pub unproven: Vec<Unproven>,
    pub abandoned: Option<Range<Position>>,
}

/// Every stripe found from the checkpoint on, and the nodes that have a sound chunk of it.
#[derive(Default)]
struct Findings {
    stripes: StripeMap,
    /// Nodes that could not be read, and so say nothing by lacking a chunk.
    silent: NodeSet,
}

impl Store {
    /// `witnesses` are the nodes that must have every commit acknowledged beyond the anchor's head.
    pub(super) fn recover(
        &self,
        sightings: &[Sighting],
        witnesses: NodeSet,
        rollback: bool,
    ) -> Result<(Replay, Recovered)> {
        let anchor = self.anchor.lock().clone();
        let scanned = self.roster.readable();
        let metadata = self.load_segments(&anchor, sightings)?;
        let findings = self.scan_log(&anchor, sightings, &scanned);

        let mut walk = Walk::new(self, &anchor, &findings.stripes);
        let lost = walk.run(witnesses - findings.silent).err();
        let Walk {
            journal,
            committed,
            mut unproven,
            ..
        } = walk;
        if let Some(bring_back) = lost.filter(|_| !rollback) {
            return Err(StoreError::NewestUnreadable { bring_back });
        }

        let end = committed.max(anchor.head);
        let has_loose_ends = findings.stripes.range(end..).next().is_some();
        self.has_loose_ends.store(has_loose_ends, Ordering::SeqCst);
        let log_bytes = self.cut_log(&anchor, &findings, end);
        unproven.retain(|kept| kept.stripe.at < end);
        let recovered = Recovered {
            scanned,
            unproven,
            abandoned: lost.map(|_| committed..end),
        };
        if lost.is_some() {
            log::warn!("rolled back: the newest changes cannot be read, and are given up");
        }
        Ok((
            Replay {
                metadata,
                journal,
                log_bytes,
            },
            recovered,
        ))
    }

    /// Fills the inventory from the anchor and the root, and returns the root's metadata.
    fn load_segments(&self, anchor: &Anchor, sightings: &[Sighting]) -> Result<Option<Vec<u8>>> {
        let add = |segments: BTreeMap<SegmentId, ShardOffset>| {
            let segments = segments
                .into_iter()
                .filter(|(_, len)| *len > ShardOffset::ZERO);
            let segments = segments.map(|(id, len)| (id, Segment::new(len, true, NodeSet::EMPTY)));
            self.inventory.lock().segments.extend(segments);
        };
        add(from_runs(&anchor.recent)?);
        add([(anchor.head.segment, anchor.head.offset)].into());
        let root: Option<Root> = match anchor.root.map(|twins| self.read_twins(twins)) {
            None => None,
            Some(Ok(bytes)) => Some(codec::unwrap(&bytes)?),
            Some(Err(StoreError::Unreadable { lacking, .. })) => {
                return Err(StoreError::RootUnreadable {
                    bring_back: lacking,
                });
            }
            Some(Err(error)) => return Err(error),
        };
        if let Some(root) = &root {
            add(from_runs(&root.segments)?);
        }
        sightings
            .iter()
            .for_each(|sighting| self.take_stock(sighting, Position::default()));
        Ok(root.map(|root| root.metadata))
    }

    /// Reads, on every node, the segments from the checkpoint on and any that the last writer
    /// began after its last anchor. Enters those in the inventory, at their greatest length.
    fn scan_log(&self, anchor: &Anchor, sightings: &[Sighting], members: &Members) -> Findings {
        let mut lens: BTreeMap<SegmentId, u64> = BTreeMap::new();
        let files = sightings
            .iter()
            .flat_map(|sighting| &sighting.contents.shards);
        for file in files.filter(|file| file.pool_tag == self.pool.tag()) {
            if file.segment.epoch == anchor.epoch && file.segment >= anchor.head.segment {
                let len = lens.entry(file.segment).or_default();
                *len = file.len.min(MAX_SHARD_BYTES).max(*len);
            }
        }
        let mut inventory = self.inventory.lock();
        for (id, len) in lens {
            let segment = inventory.segments.entry(id).or_insert(Segment::new(
                ShardOffset::ZERO,
                false,
                NodeSet::EMPTY,
            ));
            segment.len = segment.len.max(ShardOffset(len as u32));
        }
        let to_scan: Vec<_> = inventory
            .segments
            .range(anchor.replay_from.segment..)
            .map(|(id, segment)| (*id, *segment))
            .collect();
        drop(inventory);

        let mut findings = Findings::default();
        for (id, segment) in to_scan {
            let end = Position {
                segment: id,
                offset: segment.len,
            };
            if end > anchor.replay_from
                || segment.holders != self.geometry.all()
                || id >= anchor.head.segment
            {
                self.scan_segment(id, segment.len, members, &mut findings);
            }
        }
        findings
    }

    fn scan_segment(
        &self,
        id: SegmentId,
        len: ShardOffset,
        members: &Members,
        findings: &mut Findings,
    ) {
        let overlap = self.geometry.format.full_len();
        let members = members.among(members.set() - findings.silent);
        let answers = members.call_each(Lane::Repair, members.majority(), move |_, node| {
            // After a failed sync, the cache holds bytes that the drive does not.
            node.advise(id, 0..len.bytes(), Advice::Evict);
            let mut stripes = Vec::new();
            for offset in (0..len.0).step_by(SCAN_BYTES).map(ShardOffset) {
                let bytes = (SCAN_BYTES + overlap).min(len.since(offset));
                stripes.extend(
                    node.clone()
                        .open_window(
                            Position {
                                segment: id,
                                offset,
                            },
                            bytes,
                        )?
                        .stripes(),
                );
            }
            Ok::<Vec<Stripe>, _>(stripes)
        });
        for (member, answer) in answers {
            match answer {
                Ok(stripes) => note_stripes(&mut findings.stripes, member.index, stripes),
                Err(error) => {
                    self.roster.read_failed(&member, &error);
                    findings.silent.insert(member.index);
                }
            }
        }
    }

    /// Drops from the inventory all that lies beyond `end`, and sets the holders of the scanned
    /// segments from what the scan found. Returns the data that lies after the checkpoint.
    fn cut_log(&self, anchor: &Anchor, findings: &Findings, end: Position) -> u64 {
        let mut inventory = self.inventory.lock();
        inventory
            .segments
            .retain(|id, _| Position::start_of(*id) < end);
        let mut shard_bytes = 0;
        for (&id, segment) in inventory.segments.range_mut(anchor.replay_from.segment..) {
            let (mut at, mut whole) = (Position::start_of(id), self.geometry.all());
            if id == end.segment {
                segment.len = end.offset;
            }
            let found = findings.stripes.range(at..Position::start_of(id.next()));
            let last = found
                .map(|(_, (stripe, _))| stripe)
                .find(|stripe| stripe.ends_segment);
            if let Some(last) = last.filter(|_| (anchor.head.segment..end.segment).contains(&id)) {
                segment.len = self.geometry.format.end_of(last);
            }
            let skipped = if id == anchor.replay_from.segment {
                anchor.replay_from.offset
            } else {
                ShardOffset::ZERO
            };
            shard_bytes += segment.len.since(skipped) as u64;
            if !findings.stripes.contains_key(&at) {
                continue;
            }
            while at.offset < segment.len && !whole.is_empty() {
                let (stripe, have) = findings
                    .stripes
                    .get(&at)
                    .map_or((None, NodeSet::EMPTY), |(s, have)| (Some(s), *have));
                whole = whole & have;
                at.offset =
                    stripe.map_or(segment.len, |stripe| self.geometry.format.end_of(stripe));
            }
            let damaged = segment.holders - whole - findings.silent;
            for node in damaged.iter() {
                self.roster.charge(
                    node,
                    ErrorCounts {
                        checksum: 1,
                        ..ErrorCounts::default()
                    },
                );
            }
            segment.suspects = segment.suspects | damaged;
            // Whatever their names say, these shards are whole. The next writer seals them.
            (segment.holders, segment.sealed) = (whole, false);
        }
        self.geometry.data_in(shard_bytes)
    }
}
