//! Reading from the nodes: from the columns that hold the bytes, or failing that from any `data`.

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::decode::assemble_stripe;
use super::lens::Lens;
use super::{Log, LogError, Result};
use crate::format::{Chunk, Extent, Geometry};
use crate::layout::{Column, ColumnSet, Layout, NodeSet, Position, SegmentId};
use crate::membership::Member;
use crate::node::{Advice, Calls, Lane, Reading, Span, may_be_bad_sector};

/// After this long, a read stops waiting for a node and goes around it.
const HEDGE_AFTER: Duration = Duration::from_millis(500);

/// Fills `out` from the start of `extent`, whose segment is whole on `holders`.
pub(super) fn gather(
    log: &Log,
    lens: &Lens<'_>,
    extent: Extent,
    layout: &Layout,
    holders: NodeSet,
    out: &mut [u8],
) -> Result<()> {
    let geometry = &*lens.geometry;
    let stripes = (extent.skip as usize + out.len()).div_ceil(geometry.stripe_bytes());
    let gather = Gather {
        log,
        lens,
        geometry,
        layout,
        extent,
        out,
        todo: (0..stripes).collect(),
        fetched: (0..layout.width()).map(|_| None).collect(),
        good: layout.columns_on(holders & log.nodes().readable_set()),
        avoided: ColumnSet::EMPTY,
    };
    gather.run()
}

pub(super) fn prefetch(log: &Log, extent: Extent, layout: &Layout, holders: NodeSet) {
    let id = extent.segment();
    let geometry = log.geometry(id);
    let end = geometry.stripes_on(geometry.last_stripe(extent), 1);
    let good = layout.columns_on(holders & log.nodes().readable_set());
    let sources = geometry.coding.slots(id).filter(|it| good.contains(*it));
    for column in sources.take(layout.data()) {
        let range = extent.stripe.offset.bytes()..end.offset.bytes();
        if let Some(member) = log.nodes().member(layout.node_of(column)) {
            member.post(Lane::Read, move |node| {
                node.advise(id.shard(column), range, Advice::Prefetch)
            });
        }
    }
}

/// What one column was asked for, and what it returned.
struct Fetched {
    member: Arc<Member>,
    stripes: Range<usize>,
    bytes: Option<Vec<u8>>,
}

/// What is known of one chunk.
enum Found<'a> {
    Unread,
    Bad,
    Sound(Chunk<'a>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wait {
    /// For all that were asked, but not for long: there are others to ask.
    Briefly,
    /// For as many as it takes.
    AsLastResort,
    /// Likewise, but the first to answer must not settle a dispute among themselves.
    ForAll,
}

/// One read. Stripes are numbered from the extent's first.
struct Gather<'a> {
    log: &'a Log,
    lens: &'a Lens<'a>,
    geometry: &'a Geometry,
    layout: &'a Layout,
    extent: Extent,
    out: &'a mut [u8],
    /// The stripes whose bytes are not in `out` yet.
    todo: Vec<usize>,
    /// Indexed by column.
    fetched: Vec<Option<Fetched>>,
    /// The columns that should have every chunk, and can be read.
    good: ColumnSet,
    /// Columns that failed, lagged or returned a bad chunk.
    avoided: ColumnSet,
}

impl Gather<'_> {
    fn segment(&self) -> SegmentId {
        self.extent.segment()
    }

    fn run(mut self) -> Result<()> {
        let good = self.good;
        let layout = self.layout;

        // Usually the stripes are full and their data columns well: ask only for the chunks needed.
        let direct = self.direct_reads();
        let is_prompt = |(column, _): &(Column, _)| self.is_prompt(*column, good);
        if !self.lens.is_cross_checked && direct.iter().all(is_prompt) {
            self.fetch(direct, Wait::Briefly);
        }

        // Otherwise any `data` columns will do, and those that hold data need the least decoding.
        if let Some(span) = self.span() {
            let usable = good - self.avoided;
            let columns = self.geometry.coding.slots(self.segment());
            let columns = columns.filter(|column| self.is_prompt(*column, usable));
            let reads = columns.map(|column| (column, span.clone()));
            let mut reads: Vec<_> = reads.collect();
            if !self.lens.is_cross_checked {
                reads.truncate(layout.data());
            }
            if reads.len() >= layout.data() {
                self.fetch(reads, Wait::Briefly);
            }
        }

        // Last, all of them: a partly rebuilt or damaged shard may well have these very chunks.
        if let Some(span) = self.span() {
            let wait = match self.is_disputed() {
                true => Wait::ForAll,
                false => Wait::AsLastResort,
            };
            let reads = layout.columns().iter().map(|column| (column, span.clone()));
            self.fetch(reads.collect(), wait);
        }
        if self.is_disputed() {
            return Err(LogError::Forged);
        }

        let Some(&stripe) = self.todo.first() else {
            return Ok(());
        };
        let is_lacking = |column: &Column| !matches!(self.find(*column, stripe), Found::Sound(_));
        Err(LogError::Unreadable {
            segment: self.segment(),
            lacking: layout.nodes_of(layout.columns().iter().filter(is_lacking).collect()),
        })
    }

    /// Whether a cross-check has failed although there were enough chunks.
    fn is_disputed(&self) -> bool {
        let has_enough = |stripe: &usize| {
            let is_sound = |column: &Column| matches!(self.find(*column, *stripe), Found::Sound(_));
            self.layout.columns().iter().filter(is_sound).count() >= self.layout.data()
        };
        self.lens.is_cross_checked && self.todo.iter().any(has_enough)
    }

    /// Whether `column` is among the `usable` ones, and its node is not behind with its reads.
    fn is_prompt(&self, column: Column, usable: ColumnSet) -> bool {
        let node = self.layout.node_of(column);
        usable.contains(column) && self.log.nodes().reads_stalled_for(node) < HEDGE_AFTER
    }

    fn span(&self) -> Option<Range<usize>> {
        Some(*self.todo.first()?..self.todo.last()? + 1)
    }

    /// The stripes that each column has a needed chunk in, if all stripes are full.
    fn direct_reads(&self) -> Vec<(Column, Range<usize>)> {
        let coding = &self.geometry.coding;
        let data = coding.data();
        let chunk_bytes = self.geometry.chunk_bytes();
        let first = self.extent.skip as usize / chunk_bytes;
        let last = (self.extent.skip as usize + self.out.len() - 1) / chunk_bytes;
        let reads = (first..=last).take(data).map(|chunk| {
            let stripes = chunk / data..chunk / data + (last - chunk) / data + 1;
            (coding.column_at(self.segment(), chunk % data), stripes)
        });
        reads.collect()
    }

    fn position(&self, stripe: usize) -> Position {
        self.geometry.stripes_on(self.extent.stripe, stripe)
    }

    /// Reads from the columns at once, and assembles what that makes possible.
    fn fetch(&mut self, reads: Vec<(Column, Range<usize>)>, wait: Wait) {
        let layout = self.layout;
        if let Some(mut calls) = self.start_reads(reads, wait) {
            if calls.waiting().len() == 1 {
                calls.expect_soon();
            }
            loop {
                if wait == Wait::AsLastResort && self.assemble() {
                    return;
                }
                let next = match wait {
                    Wait::Briefly => calls.next(HEDGE_AFTER),
                    Wait::AsLastResort | Wait::ForAll => calls.next_needed(),
                };
                let Some((node, answer)) = next else {
                    break;
                };
                if let Some(column) = layout.column_on(node) {
                    self.receive(column, answer);
                }
            }
            self.avoided = self.avoided | layout.columns_on(calls.waiting());
        }
        self.assemble();
    }

    /// `None` if there is nothing to wait for.
    fn start_reads(
        &mut self,
        reads: Vec<(Column, Range<usize>)>,
        wait: Wait,
    ) -> Option<Calls<Vec<u8>>> {
        let mut calls = None;
        for (column, stripes) in reads {
            let node = self.layout.node_of(column);
            let Some(member) = self.log.nodes().member(node) else {
                continue;
            };
            let from = self.position(stripes.start);
            let len = stripes.len() * self.geometry.chunks.full_len();
            let span = Span::new(from, column, len);
            let bytes = member.read_cached(span);
            if bytes.is_none() {
                let calls = calls.get_or_insert_with(Calls::new);
                member.start_read(calls, Lane::Read, from.segment, move |node| {
                    node.read(span, Reading::Whole).or_else(|error| match wait {
                        Wait::AsLastResort | Wait::ForAll if may_be_bad_sector(&error) => {
                            node.read(span, Reading::Salvage)
                        }
                        _ => Err(error),
                    })
                });
            }
            self.fetched[column.get()] = Some(Fetched {
                member,
                stripes,
                bytes,
            });
        }
        calls
    }

    fn receive(&mut self, column: Column, answer: io::Result<Vec<u8>>) {
        let segment = self.segment();
        let Some(fetched) = &mut self.fetched[column.get()] else {
            return;
        };
        match answer {
            Ok(bytes) => fetched.bytes = Some(bytes),
            Err(error) => {
                self.log.report_read_error(&fetched.member, segment, &error);
                self.avoided.insert(column);
            }
        }
    }

    fn find(&self, column: Column, stripe: usize) -> Found<'_> {
        let chunks = &self.geometry.chunks;
        match &self.fetched[column.get()] {
            Some(Fetched {
                stripes,
                bytes: Some(bytes),
                ..
            }) if stripes.contains(&stripe) => {
                let skip = (stripe - stripes.start) * chunks.full_len();
                let bytes = bytes.get(skip..).unwrap_or_default();
                let chunk = chunks.parse(bytes, self.position(stripe), column);
                chunk.map_or(Found::Bad, Found::Sound)
            }
            _ => Found::Unread,
        }
    }

    /// Fills in every stripe that can be, and says whether that was all.
    fn assemble(&mut self) -> bool {
        let out = std::mem::take(&mut self.out);
        let mut todo = std::mem::take(&mut self.todo);
        let full = self.geometry.stripe_bytes();
        let start = self.extent.skip as usize;
        let bad = Cell::new(ColumnSet::EMPTY);
        todo.retain(|&stripe| {
            let range = (stripe * full).max(start)..((stripe + 1) * full).min(start + out.len());
            let out = &mut out[range.start - start..range.end - start];
            let skip = range.start % full;
            let chunk = |column| match self.find(column, stripe) {
                Found::Sound(chunk) => Some(chunk),
                Found::Unread => None,
                Found::Bad => {
                    bad.set(bad.get() | ColumnSet::only(column));
                    None
                }
            };
            let forged = assemble_stripe(self.lens, self.segment(), skip, out, chunk);
            if let Some(forged) = forged.filter(|forged| !forged.is_empty()) {
                let mut honest = (self.layout.columns() - forged).iter().filter_map(chunk);
                (honest.next()).inspect(|honest| self.log.note_forged(&honest.stripe, forged));
                bad.set(bad.get() | forged);
            }
            let copy_kept = || (self.log.torn).copy(self.lens, self.position(stripe), skip, out);
            forged.map(drop).or_else(copy_kept).is_none()
        });
        self.out = out;
        self.todo = todo;

        for column in ((bad.get() & self.good) - self.avoided).iter() {
            if let Some(fetched) = &self.fetched[column.get()] {
                self.log.report_damage(&fetched.member, self.segment(), 1);
            }
        }
        self.avoided = self.avoided | bad.get();
        self.todo.is_empty()
    }
}
