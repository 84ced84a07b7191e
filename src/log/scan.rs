//! Recovery's reading of the shards: every chunk from the checkpoint on, on every node that has a column.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::rivals::Seen;
use super::{Log, Segment};
use crate::format::{Anchor, AnchorCopy, ChunkFormat, Stripe};
use crate::layout::{
    ColumnSet, Layout, NodeIndex, NodeSet, Position, SegmentId, ShardId, ShardOffset,
};
use crate::membership::{ErrorCounts, Member, Members, NodeListing};
use crate::node::{Advice, Lane, Node, Reading, ShardFile, Span, StripeMap, may_be_bad_sector};

/// The bytes of one shard that are read at a time, and that make one call to its node.
const WINDOW_BYTES: usize = 1 << 20;
const CALL_BYTES: usize = 16 << 20;
/// No segment comes near this. It bounds the scan of a shard file that has grown by accident.
const MAX_SHARD_BYTES: u64 = 1 << 30;
/// The search for segments ends once no node has any of this many in a row.
const SEGMENTS_AT_A_TIME: usize = 4;

pub(super) struct Scan<'a> {
    log: &'a Log,
    anchor: &'a Anchor,
    /// Each node's own anchor, which says how much it held then.
    copies: BTreeMap<NodeIndex, AnchorCopy>,
    /// For each segment that was read, where that began, and the nodes that have all before it.
    began: BTreeMap<SegmentId, (ShardOffset, NodeSet)>,
    /// The shards of the segments from the anchor's head on.
    files: BTreeMap<(SegmentId, NodeIndex), ShardFile>,
    /// Nodes that did not answer, and are not asked again.
    given_up: NodeSet,
    /// Nodes that failed to say which shards they have.
    unlisted: NodeSet,
    pub members: Members,
    /// Every stripe that was found, and the columns that have a sound chunk of it.
    pub stripes: StripeMap,
    /// Nodes that could not be read in full, and so say nothing by lacking a chunk.
    pub silent: NodeSet,
    /// Those of them that were read around a bad sector.
    pub with_bad_sectors: NodeSet,
}

impl<'a> Scan<'a> {
    pub fn run(
        log: &'a Log,
        anchor: &'a Anchor,
        head_layout: Layout,
        listings: &[NodeListing],
    ) -> Self {
        let pool = log.membership.pool;
        let copy = |it: &NodeListing| Some((it.member.index, it.own_anchor(pool)?));
        let mut scan = Self {
            log,
            anchor,
            copies: listings.iter().filter_map(copy).collect(),
            began: BTreeMap::new(),
            files: BTreeMap::new(),
            given_up: NodeSet::EMPTY,
            unlisted: NodeSet::EMPTY,
            members: log.nodes().readable(),
            stripes: StripeMap::default(),
            silent: NodeSet::EMPTY,
            with_bad_sectors: NodeSet::EMPTY,
        };
        let mut first = anchor.head.segment;
        while let Some(next) = scan.enter_unanchored_segments(first, head_layout) {
            first = next;
        }
        for (id, segment) in log
            .catalog
            .list_from(anchor.replay_from.segment, usize::MAX)
        {
            scan.read_segment(id, &segment);
        }
        scan
    }

    /// Makes a call to every node of a segment that still answers, and returns what succeeded and
    /// what did not.
    fn ask<T: Send + 'static>(
        &mut self,
        id: SegmentId,
        layout: &Layout,
        call: impl Fn(ShardId, Arc<dyn Node>) -> io::Result<T> + Send + Sync + 'static,
    ) -> Vec<(Arc<Member>, io::Result<T>)> {
        let nodes = self.log.nodes();
        let members = self.members.among(nodes.readable_set() - self.given_up);
        let is_behind = |node: &NodeIndex| {
            (self.copies.get(node)).is_none_or(|copy| copy.is_behind(*node, self.anchor))
        };
        let behind = (members.set() & layout.nodes()).iter().filter(is_behind);
        let needed = self.log.membership.needed_to_open(layout);
        let needed = needed.max(layout.data() + behind.count());
        let answers = (members.shards_of(id, layout)).call_each(Lane::Repair, needed, call);
        for (member, answer) in &answers {
            if let Err(error) = answer {
                nodes.read_failed(member, error);
                if error.kind() == io::ErrorKind::TimedOut {
                    self.given_up.insert(member.index);
                }
                self.silent.insert(member.index);
            }
        }
        answers
    }

    /// Enters what the last writer wrote after its last anchor, at its greatest length, for a few
    /// segments from `first` on. Returns where to go on, if there were any.
    fn enter_unanchored_segments(&mut self, first: SegmentId, layout: Layout) -> Option<SegmentId> {
        let ids = std::iter::successors(Some(first), |id| Some(id.next()));
        let ids: Vec<_> = ids.take(SEGMENTS_AT_A_TIME).collect();
        let asked = first..ids.last()?.next();
        let answers = self.ask(first, &layout, move |ShardId { column, .. }, node| {
            node.shard_files(&Vec::from_iter(ids.iter().map(|id| id.shard(column))))
        });
        let listed = answers.iter().filter(|(_, files)| files.is_ok());
        let listed: NodeSet = listed.map(|(member, _)| member.index).collect();
        self.unlisted = self.unlisted | (layout.nodes() - listed);
        let files = answers.into_iter().flat_map(|(member, files)| {
            let files = files.unwrap_or_default().into_iter();
            files.map(move |file| (member.index, file))
        });
        let mut next = None;
        for (node, file) in files.filter(|(_, file)| asked.contains(&file.segment)) {
            self.files.insert((file.segment, node), file);
            let segment = self.log.catalog.get(file.segment);
            let mut segment = segment.unwrap_or(Segment::new(layout, ShardOffset::ZERO));
            segment.len = segment
                .len
                .max(ShardOffset(file.len.min(MAX_SHARD_BYTES) as u32));
            self.log.catalog.restore([(file.segment, segment)]);
            next = Some(asked.end);
        }
        next
    }

    /// How much of a segment `node` is taken to have without reading it. That is never any commit
    /// that must be replayed.
    fn trusted_until(&self, id: SegmentId, segment: &Segment, node: NodeIndex) -> ShardOffset {
        let replay_from = self.anchor.replay_from;
        match self.copies.get(&node) {
            _ if id != replay_from.segment || segment.damaged.contains(node) => ShardOffset::ZERO,
            _ if segment.holders.contains(node) => replay_from.offset,
            Some(copy) => copy.vouches_until(id).min(replay_from.offset),
            None => ShardOffset::ZERO,
        }
    }

    fn read_segment(&mut self, id: SegmentId, segment: &Segment) {
        // A node that is not one of the anchor's members has fallen behind, and is healed anyway.
        let present = self.members.set() & segment.layout.nodes();
        let members = (self.anchor.members & present).iter();
        let trusted = members.map(|node| self.trusted_until(id, segment, node));
        let from = trusted.min().unwrap_or_default();
        let nodes = present.iter();
        let have_start = nodes.filter(|node| self.trusted_until(id, segment, *node) >= from);
        self.began.insert(id, (from, have_start.collect()));

        let len = segment.len;
        // After a failed sync, the cache holds bytes that the drive does not.
        self.ask(id, &segment.layout, move |shard, node| {
            node.advise(shard, 0..len.bytes(), Advice::Evict);
            Ok(())
        });
        for start in (from.0..len.0).step_by(CALL_BYTES).map(ShardOffset) {
            self.read_stretch(id.at(start), segment);
        }
    }

    fn read_stretch(&mut self, from: Position, segment: &Segment) {
        let id = from.segment;
        let stretch = Stretch {
            starts: from.offset..from.offset.plus(CALL_BYTES).min(segment.len),
            shard_len: segment.len,
            format: self.log.geometry(id).chunks,
        };
        let whole = stretch.clone();
        let read_whole = move |shard, node| whole.read(node, shard, Reading::Whole);
        for (member, answer) in self.ask(id, &segment.layout, read_whole) {
            let Some(shard) = segment.layout.shard_on(id, member.index) else {
                continue;
            };
            let stripes = answer.or_else(|error| match may_be_bad_sector(&error) {
                false => Err(error),
                true => {
                    self.with_bad_sectors.insert(member.index);
                    let stretch = stretch.clone();
                    member.ask(Lane::Repair, move |node| {
                        stretch.read(node, shard, Reading::Salvage)
                    })
                }
            });
            self.stripes.note(shard.column, stripes.unwrap_or_default());
        }
    }

    /// Drops from the catalog all that lies beyond `end`, and sets the holders of the scanned
    /// segments from what was found. Returns the data that lies after the checkpoint.
    pub fn cut_catalog(&self, end: Position) -> u64 {
        let catalog = &self.log.catalog;
        let replay_from = self.anchor.replay_from;
        catalog.cut_at(end);
        let mut data_bytes = 0;
        for (id, mut segment) in catalog.list_from(replay_from.segment, usize::MAX) {
            if id == end.segment {
                segment.len = end.offset;
            } else if id >= self.anchor.head.segment {
                segment.len = self.end_of(id).unwrap_or(segment.len);
            }
            let start = Position::start_of(id).max(replay_from);
            let geometry = self.log.geometry(id);
            data_bytes += geometry.data_in(segment.len.since(start.offset) as u64);
            self.set_holders(id, &mut segment);
            catalog.restore([(id, segment)]);
        }
        data_bytes
    }

    /// What each node had, for telling later whether it has been written since. Call it once the catalog has
    /// been cut, since the new writer may itself complete a shard as far as that goes.
    pub fn seen(&self, head_layout: &Layout) -> BTreeMap<NodeIndex, Seen> {
        let head = self.anchor.head.segment;
        let last = self.files.keys().last().map_or(head, |(id, _)| id.next());
        let ids = std::iter::successors(Some(head), |id| (*id < last).then(|| id.next()));
        let seen = |node: NodeIndex| {
            let length = |id| {
                let found = self.files.get(&(id, node)).map(|file| file.len);
                let kept = self.log.catalog.get(id).map(|it| it.len.bytes());
                Some((
                    head_layout.shard_on(id, node)?,
                    found.max(kept).unwrap_or(0),
                ))
            };
            let seen = Seen {
                had_anchor: self.copies.contains_key(&node),
                lengths: ids.clone().filter_map(length).collect(),
            };
            (node, seen)
        };
        (self.members.set() - self.unlisted)
            .iter()
            .map(seen)
            .collect()
    }

    /// Where the stripe that ends a segment ends, if it was found.
    fn end_of(&self, id: SegmentId) -> Option<ShardOffset> {
        let within = Position::start_of(id)..Position::start_of(id.next());
        let mut stripes = self.stripes.range(within).map(|(_, (stripe, _))| stripe);
        let last = stripes.find(|stripe| stripe.ends_segment)?;
        Some(self.log.geometry(id).chunks.end_of(last))
    }

    fn set_holders(&self, id: SegmentId, segment: &mut Segment) {
        let Some(&(from, have_start)) = self.began.get(&id) else {
            return;
        };
        let whole = if from >= segment.len && id >= self.anchor.head.segment {
            let file_len = |node| self.files.get(&(id, node)).map(|file| file.len);
            let is_long_enough = |node: &NodeIndex| file_len(*node) >= Some(segment.len.bytes());
            have_start.iter().filter(is_long_enough).collect()
        } else if self.stripes.contains_key(&id.at(from)) {
            let columns = self.whole_columns(id, from..segment.len);
            segment.layout.nodes_of(columns) & have_start
        } else {
            return;
        };
        let is_sealed = |node: &NodeIndex| self.files.get(&(id, *node)).is_some_and(|it| it.sealed);
        let sealed: NodeSet = (have_start - self.given_up)
            .iter()
            .filter(is_sealed)
            .collect();
        let damaged = (segment.holders | sealed) - whole;
        for node in (damaged - self.silent).iter() {
            self.log.nodes().charge(node, ErrorCounts::bad_checksums(1));
        }
        segment.damaged = (segment.damaged | damaged) - whole;
        // Whatever their names say, these shards are whole. The next writer seals them.
        segment.holders = whole;
        segment.incomplete = segment.incomplete - whole - segment.damaged;
        segment.sealed = false;
    }

    /// The columns that have every chunk in a stretch of a segment.
    fn whole_columns(&self, id: SegmentId, stretch: Range<ShardOffset>) -> ColumnSet {
        let geometry = self.log.geometry(id);
        let mut whole = geometry.coding.columns();
        let mut at = stretch.start;
        while at < stretch.end {
            let Some((stripe, have)) = self.stripes.get(&id.at(at)) else {
                return ColumnSet::EMPTY;
            };
            whole = whole & *have;
            at = geometry.chunks.end_of(stripe);
        }
        whole
    }
}

/// What one call reads of a shard.
#[derive(Clone)]
struct Stretch {
    /// It is read far enough to find every stripe that begins here.
    starts: Range<ShardOffset>,
    shard_len: ShardOffset,
    format: ChunkFormat,
}

impl Stretch {
    fn read(
        &self,
        node: Arc<dyn Node>,
        shard: ShardId,
        reading: Reading,
    ) -> io::Result<Vec<Stripe>> {
        let mut stripes = Vec::new();
        let starts = (self.starts.start.0..self.starts.end.0).step_by(WINDOW_BYTES);
        for start in starts.map(ShardOffset) {
            let len = (WINDOW_BYTES + self.format.full_len()).min(self.shard_len.since(start));
            let span = Span { shard, start, len };
            stripes.extend(
                node.clone()
                    .open_window(span, self.format, reading)?
                    .stripes(),
            );
        }
        Ok(stripes)
    }
}
