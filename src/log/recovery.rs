//! Works out, after a crash or a clean stop alike, where the log ends. Changes nothing.

use std::collections::BTreeMap;
use std::ops::Range;

use super::replay::{Replayer, Unproven};
use super::{IfUnreadable, Log, LogError, Result, Segment};
use crate::format::{Anchor, Root, SegmentRun, Stripe, encoding};
use crate::layout::{ColumnSet, NodeSet, Position, SegmentId, ShardOffset};
use crate::membership::{ErrorCounts, Members, NodeListing};
use crate::node::{Advice, Lane, StripeMap, note_stripes};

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

/// `witnesses` are the nodes that must have every commit acknowledged beyond the anchor's head.
pub(super) fn recover(
    log: &Log,
    listings: &[NodeListing],
    witnesses: NodeSet,
    if_unreadable: IfUnreadable,
) -> Result<(Replay, Recovered)> {
    let anchor = log.membership.anchor.get();
    let mut scan = Scan {
        log,
        anchor: &anchor,
        members: log.nodes().readable(),
        stripes: StripeMap::new(),
        silent: NodeSet::EMPTY,
    };
    let metadata = load_catalog(log, &anchor)?;
    for listing in listings {
        log.take_listing(listing, Position::default());
    }
    scan.enter_unanchored_segments(listings);
    scan.read_from_checkpoint();

    let replayed = Replayer::new(log, &anchor, &scan.stripes).run(witnesses - scan.silent);
    if let Some(bring_back) = replayed.stuck_without {
        if if_unreadable == IfUnreadable::Fail {
            return Err(LogError::NewestUnreadable { bring_back });
        }
        log::warn!("rolled back: the newest changes cannot be read, and are given up");
    }

    let end = replayed.committed.max(anchor.head);
    if scan.stripes.range(end..).next().is_some() {
        log.torn.note_loose_ends();
    }
    let replay = Replay {
        metadata,
        journal: replayed.journal,
        log_bytes: scan.cut_catalog(end),
    };
    let mut recovered = Recovered {
        scanned: scan.members,
        unproven: replayed.unproven,
        abandoned: replayed.stuck_without.map(|_| replayed.committed..end),
    };
    recovered.unproven.retain(|kept| kept.stripe.at < end);
    Ok((replay, recovered))
}

/// Fills the catalog from the anchor and the root, and returns the root's metadata.
fn load_catalog(log: &Log, anchor: &Anchor) -> Result<Option<Vec<u8>>> {
    let enter = |segments: BTreeMap<SegmentId, ShardOffset>| {
        for (id, len) in segments {
            if len > ShardOffset::ZERO {
                let segment = Segment {
                    len,
                    sealed: true,
                    ..Segment::default()
                };
                log.catalog.restore(id, segment);
            }
        }
    };
    enter(SegmentRun::unpack(&anchor.recent)?);
    enter([(anchor.head.segment, anchor.head.offset)].into());
    let Some(twins) = anchor.root else {
        return Ok(None);
    };
    let bytes = log.read_twins(twins).map_err(LogError::while_opening)?;
    let root: Root = encoding::unwrap(&bytes)?;
    enter(SegmentRun::unpack(&root.segments)?);
    Ok(Some(root.metadata))
}

/// The reading of every shard from the checkpoint on.
struct Scan<'a> {
    log: &'a Log,
    anchor: &'a Anchor,
    members: Members,
    /// Every stripe that was found, and the columns that have a sound chunk of it.
    stripes: StripeMap,
    /// Nodes that could not be read, and so say nothing by lacking a chunk.
    silent: NodeSet,
}

impl Scan<'_> {
    /// Enters what the last writer wrote after its last anchor, at its greatest length.
    fn enter_unanchored_segments(&self, listings: &[NodeListing]) {
        let catalog = &self.log.catalog;
        let pool = self.log.membership.pool;
        let files = listings
            .iter()
            .flat_map(|listing| listing.contents.shards_of(pool));
        for file in files {
            let id = file.segment;
            if id.epoch == self.anchor.epoch && id >= self.anchor.head.segment {
                let mut segment = catalog.get(id).unwrap_or_default();
                let len = ShardOffset(file.len.min(MAX_SHARD_BYTES) as u32);
                segment.len = segment.len.max(len);
                catalog.restore(id, segment);
            }
        }
    }

    fn read_from_checkpoint(&mut self) {
        let replay_from = self.anchor.replay_from;
        for (id, segment) in self.log.catalog.list_from(replay_from.segment) {
            let has_commits = id.at(segment.len) > replay_from;
            let is_whole = segment.holders == self.log.geometry.layout.nodes();
            if has_commits || !is_whole || id >= self.anchor.head.segment {
                self.read_segment(id, segment.len);
            }
        }
    }

    fn read_segment(&mut self, id: SegmentId, len: ShardOffset) {
        let layout = &self.log.geometry.layout;
        let overlap = self.log.geometry.chunks.full_len();
        let members = self.members.among(layout.nodes() - self.silent);
        let answers = members.call_each(Lane::Repair, members.majority(), move |_, node| {
            // After a failed sync, the cache holds bytes that the drive does not.
            node.advise(id, 0..len.bytes(), Advice::Evict);
            let mut stripes = Vec::<Stripe>::new();
            for offset in (0..len.0).step_by(SCAN_BYTES).map(ShardOffset) {
                let bytes = (SCAN_BYTES + overlap).min(len.since(offset));
                stripes.extend(node.clone().open_window(id.at(offset), bytes)?.stripes());
            }
            Ok(stripes)
        });
        for (member, answer) in answers {
            match (answer, layout.column_on(member.index)) {
                (Ok(stripes), Some(column)) => note_stripes(&mut self.stripes, column, stripes),
                (Ok(_), None) => {}
                (Err(error), _) => {
                    self.log.nodes().read_failed(&member, &error);
                    self.silent.insert(member.index);
                }
            }
        }
    }

    /// Drops from the catalog all that lies beyond `end`, and sets the holders of the scanned
    /// segments from what was found. Returns the data that lies after the checkpoint.
    fn cut_catalog(&self, end: Position) -> u64 {
        let catalog = &self.log.catalog;
        let replay_from = self.anchor.replay_from;
        catalog.cut_at(end);
        let mut shard_bytes = 0;
        for (id, mut segment) in catalog.list_from(replay_from.segment) {
            if id == end.segment {
                segment.len = end.offset;
            } else if id >= self.anchor.head.segment {
                segment.len = self.end_of(id).unwrap_or(segment.len);
            }
            let start = Position::start_of(id);
            shard_bytes += segment.len.since(start.max(replay_from).offset) as u64;
            if self.stripes.contains_key(&start) {
                self.set_holders(id, &mut segment);
            }
            catalog.restore(id, segment);
        }
        self.log.geometry.data_in(shard_bytes)
    }

    /// Where the stripe that ends a segment ends, if it was found.
    fn end_of(&self, id: SegmentId) -> Option<ShardOffset> {
        let within = Position::start_of(id)..Position::start_of(id.next());
        let mut stripes = self.stripes.range(within).map(|(_, (stripe, _))| stripe);
        let last = stripes.find(|stripe| stripe.ends_segment)?;
        Some(self.log.geometry.chunks.end_of(last))
    }

    fn set_holders(&self, id: SegmentId, segment: &mut Segment) {
        let whole = self.whole_columns(id, segment.len);
        let whole = self.log.geometry.layout.nodes_of(whole);
        let damaged = segment.holders - whole - self.silent;
        for node in damaged.iter() {
            self.log.nodes().charge(node, ErrorCounts::bad_checksums(1));
        }
        segment.damaged = segment.damaged | damaged;
        // Whatever their names say, these shards are whole. The next writer seals them.
        segment.holders = whole;
        segment.sealed = false;
    }

    /// The columns that have every chunk in the first `len` bytes of a segment.
    fn whole_columns(&self, id: SegmentId, len: ShardOffset) -> ColumnSet {
        let geometry = &self.log.geometry;
        let mut whole = geometry.layout.columns();
        let mut at = ShardOffset::ZERO;
        while at < len {
            let Some((stripe, have)) = self.stripes.get(&id.at(at)) else {
                return ColumnSet::EMPTY;
            };
            whole = whole & *have;
            at = geometry.chunks.end_of(stripe);
        }
        whole
    }
}
