//! Reading from the nodes: from the columns that hold the bytes, or failing that from any `data`.

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::decode::assemble_stripe;
use super::lens::Lens;
use super::{Log, LogError, Result};
use crate::format::{Chunk, Extent, Geometry};
use crate::layout::{Column, ColumnSet, Layout, NodeSet, Position, SegmentId};
use crate::membership::Member;
use crate::node::{Calls, Lane, Node, Reading, Span, may_be_bad_sector};

/// After this long, a read stops waiting for a node and goes around it.
pub(crate) const HEDGE_AFTER: Duration = Duration::from_millis(500);

/// Whether a read may use its caller's thread, which saves most of the time of a small one.
#[derive(Clone, Copy)]
pub(crate) enum Thread<'a> {
    /// It must come back, so the nodes' own threads do the reading.
    Needed,
    /// A hung drive may keep it. It holds no lock, and someone else would do its work. The flag is up
    /// while it is with a drive.
    Expendable(&'a AtomicBool),
}

/// Fills `out` from the start of `extent`, whose segment is whole on `holders`.
pub(super) fn gather(
    log: &Log,
    lens: &Lens<'_>,
    extent: Extent,
    (layout, holders): (&Layout, NodeSet),
    thread: Thread<'_>,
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
        thread,
        out,
        todo: (0..stripes).collect(),
        fetched: (0..layout.width()).map(|_| None).collect(),
        good: layout.columns_on(holders & log.nodes().readable_set()),
        avoided: ColumnSet::EMPTY,
    };
    gather.run()
}

/// The stripes in which each column has a chunk of `extent`, counted from its first, if all are full.
pub(super) fn direct_reads(
    geometry: &Geometry,
    extent: Extent,
) -> impl Iterator<Item = (Column, Range<usize>)> {
    let data = geometry.data();
    let chunk_bytes = geometry.chunk_bytes();
    let first = extent.skip as usize / chunk_bytes;
    let last = (extent.skip as usize + extent.len as usize).saturating_sub(1) / chunk_bytes;
    (first..=last).take(data).map(move |chunk| {
        let stripes = chunk / data..chunk / data + (last - chunk) / data + 1;
        (
            geometry.coding.column_at(extent.segment(), chunk % data),
            stripes,
        )
    })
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
    thread: Thread<'a>,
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
        let wanted = Extent {
            len: self.out.len() as u32,
            ..self.extent
        };
        let direct = Vec::from_iter(direct_reads(self.geometry, wanted));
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

    fn position(&self, stripe: usize) -> Position {
        self.geometry.stripes_on(self.extent.stripe, stripe)
    }

    /// Reads from the columns at once, and assembles what that makes possible.
    fn fetch(&mut self, reads: Vec<(Column, Range<usize>)>, wait: Wait) {
        let layout = self.layout;
        if let Some(mut calls) = self.start_reads(reads, wait) {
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
        let is_only_read = reads.len() == 1;
        for (column, stripes) in reads {
            let node = self.layout.node_of(column);
            let Some(member) = self.log.nodes().member(node) else {
                continue;
            };
            let from = self.position(stripes.start);
            let len = stripes.len() * self.geometry.chunks.full_len();
            let span = Span::new(from, column, len);
            let cached = |node: &dyn Node| node.read_cached(span).map(Ok);
            let answer = match self.thread {
                _ if member.is_remote() => member.read_in_place(cached),
                Thread::Expendable(is_with_drive) if wait == Wait::Briefly => {
                    is_with_drive.store(true, Ordering::SeqCst);
                    let answer = member.read_in_place(|node| match is_only_read {
                        true => Some(node.read(span, Reading::Whole)),
                        // Several drives must seek at once.
                        false => cached(node),
                    });
                    is_with_drive.store(false, Ordering::SeqCst);
                    answer
                }
                _ => None,
            };
            if answer.is_none() {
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
                bytes: None,
            });
            answer.into_iter().for_each(|it| self.receive(column, it));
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
