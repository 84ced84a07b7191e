//! A stretch of one node's shard, read once and then used in either role of a repair.

use std::collections::BTreeMap;
use std::io;
use std::ops::Deref;
use std::sync::Arc;

use super::salvage::Salvaged;
use super::{Job, Mailbox, Node, Port, Span, helper, replacement};
use crate::format::{Chunk, ChunkFormat, Stripe};
use crate::layout::{Column, ColumnSet, Position, ShardOffset};

/// Stripes by position, each with the columns that have a sound chunk of it.
#[derive(Default)]
pub(crate) struct StripeMap {
    agreed: BTreeMap<Position, (Stripe, ColumnSet)>,
    /// What fewer columns say of the same places. Only a forged header leads to any.
    disputed: BTreeMap<Position, Vec<(Stripe, ColumnSet)>>,
}

impl StripeMap {
    pub fn note(&mut self, column: Column, stripes: impl IntoIterator<Item = Stripe>) {
        for stripe in stripes {
            let agreed = (self.agreed.entry(stripe.at)).or_insert((stripe, ColumnSet::EMPTY));
            if agreed.0 == stripe {
                agreed.1.insert(column);
                continue;
            }
            let rivals = self.disputed.entry(stripe.at).or_default();
            let known = rivals.extract_if(.., |(it, _)| *it == stripe).next();
            let mut rival = known.unwrap_or((stripe, ColumnSet::EMPTY));
            rival.1.insert(column);
            if rival.1.len() > agreed.1.len() {
                std::mem::swap(&mut rival, agreed);
            }
            rivals.push(rival);
        }
    }

    /// Forgets what too few columns claim of a place where the `window_end` may have cut off what the
    /// others have. The next window sees all of that.
    pub fn forget_doubtful_end(
        &mut self,
        format: &ChunkFormat,
        window_end: Position,
        segment_end: ShardOffset,
    ) {
        if window_end.offset < segment_end {
            self.agreed.retain(|at, (_, have)| {
                at.plus(format.full_len()) <= window_end || have.len() >= format.data().max(2)
            });
        }
    }

    /// In order, and without any that claims to begin within the one before.
    pub fn in_order(&self, format: ChunkFormat) -> impl Iterator<Item = &(Stripe, ColumnSet)> {
        let mut end = ShardOffset::ZERO;
        self.agreed.values().filter(move |(stripe, _)| {
            let follows = stripe.at.offset >= end;
            if follows {
                end = format.end_of(stripe);
            }
            follows
        })
    }
}

impl Deref for StripeMap {
    type Target = BTreeMap<Position, (Stripe, ColumnSet)>;

    fn deref(&self) -> &Self::Target {
        &self.agreed
    }
}

pub(crate) trait Window: Send + Sync {
    /// The stripes of which this node has a sound chunk, in order.
    fn stripes(&self) -> &[Stripe];

    fn disk_read_bytes(&self) -> u64;

    /// Where other hosts fetch what this node sends. `None` if the node is in this process.
    fn mailbox(&self) -> Option<Mailbox> {
        None
    }

    /// As a helper: sends each replacement what the plan asks of this node.
    fn help(&self, job: &Job, port: &Port) -> io::Result<()>;

    /// As a replacement: sends the others this node's part of an exchange round.
    fn exchange(&self, job: &Job, round: usize, port: &Port) -> io::Result<()>;

    /// As a replacement: solves for its chunks, and writes those that match their digests.
    fn rebuild(&self, job: &Job, port: &Port) -> io::Result<Rebuilt>;
}

#[derive(Debug, Default)]
pub(crate) struct Rebuilt {
    /// Payload verified and written.
    pub bytes: u64,
    /// Stripes whose result did not match its digest, and was not written.
    pub rejected: Vec<Stripe>,
}

pub(super) struct LocalWindow {
    node: Arc<dyn Node>,
    format: ChunkFormat,
    span: Span,
    bytes: Vec<u8>,
    stripes: Vec<Stripe>,
}

impl LocalWindow {
    pub fn new(node: Arc<dyn Node>, format: ChunkFormat, span: Span, read: Salvaged) -> Self {
        let chunks = format.scan(&read.bytes, span.position(), span.shard.column);
        let is_sound = |it: &Stripe| read.is_sound(it.at.offset.bytes()..format.end_of(it).bytes());
        let stripes = chunks.map(|chunk| chunk.stripe).filter(is_sound).collect();
        Self {
            node,
            format,
            span,
            bytes: read.bytes,
            stripes,
        }
    }

    fn chunk(&self, stripe: &Stripe) -> io::Result<Chunk<'_>> {
        let found = self
            .stripes
            .binary_search_by_key(&stripe.at, |held| held.at);
        if !found.is_ok_and(|index| self.stripes[index] == *stripe) {
            return Err(io::Error::other(
                "asked to help with a chunk that it does not have",
            ));
        }
        let skip = stripe.at.offset.since(self.span.start);
        Ok(self.format.verified(&self.bytes[skip..], *stripe))
    }
}

impl Window for LocalWindow {
    fn stripes(&self) -> &[Stripe] {
        &self.stripes
    }

    fn disk_read_bytes(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn help(&self, job: &Job, port: &Port) -> io::Result<()> {
        let chunks: io::Result<Vec<_>> = job.stripes.iter().map(|s| self.chunk(s)).collect();
        helper::send_traces(job, &self.format, &chunks?, port);
        Ok(())
    }

    fn exchange(&self, job: &Job, round: usize, port: &Port) -> io::Result<()> {
        replacement::exchange(job, round, port)
    }

    fn rebuild(&self, job: &Job, port: &Port) -> io::Result<Rebuilt> {
        replacement::rebuild(job, &self.format, port, |at, bytes| {
            self.node.write(self.span.shard, at.offset, bytes)
        })
    }
}

#[test]
fn a_forged_header_neither_wins_a_vote_nor_leads_a_window_astray() {
    let format = ChunkFormat::new(crate::format::PoolId([0; 16]), 4, 2);
    let at = |stripes: usize| Position::default().plus(stripes * format.full_len());
    let stripe = |at, width| Stripe {
        at,
        width,
        ends_commit: false,
        ends_segment: false,
        synced: Position::default(),
    };
    let honest = stripe(at(0), format.full_width());
    let mut found = StripeMap::default();
    let forged = [at(0), at(0).plus(400), at(1)].map(|at| stripe(at, 8));
    found.note(Column::new(0), forged);
    (1..6).for_each(|column| found.note(Column::new(column), [honest]));
    found.forget_doubtful_end(&format, at(1).plus(100), at(9).offset);
    let found = found.in_order(format).map(|(it, have)| (*it, have.len()));
    assert_eq!(Vec::from_iter(found), [(honest, 5)]);
}
