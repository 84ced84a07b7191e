//! The catalog in the log: pages, of which a checkpoint writes only those that have changed.

use std::ops::RangeInclusive;

use crate::format::{CatalogPage, Root, SegmentRun, Twins, encoding};
use crate::layout::{SegmentId, ShardOffset};
use crate::log::{Log, Result, read};

const PAGE_SEGMENTS: usize = 4096;
/// So many pages are asked of the drives ahead of the one that is being read.
const PAGES_AHEAD: usize = 64;

type Lengths = Vec<(SegmentId, ShardOffset)>;

/// In tests a small catalog has small pages, so that the simulation reaches them.
fn page_segments(log: &Log) -> usize {
    let segments = || {
        log.catalog
            .groups()
            .iter()
            .map(|it| it.segments)
            .sum::<u64>()
    };
    match cfg!(test) && segments() < 100 {
        true => 4,
        false => PAGE_SEGMENTS,
    }
}

#[derive(Clone)]
struct Page {
    ids: RangeInclusive<SegmentId>,
    segments: usize,
    twins: Twins,
}

impl Page {
    fn new(lengths: &[(SegmentId, ShardOffset)], twins: Twins) -> Option<Self> {
        Some(Self {
            ids: lengths.first()?.0..=lengths.last()?.0,
            segments: lengths.len(),
            twins,
        })
    }

    /// Whether it lists one of the `dropped` segments, which are sorted, or lies in one.
    fn is_touched_by(&self, dropped: &[SegmentId]) -> bool {
        let first = dropped.partition_point(|id| id < self.ids.start());
        let lies_in_one = |id| dropped.binary_search(&id).is_ok();
        dropped.get(first).is_some_and(|id| self.ids.contains(id))
            || self.twins.iter().any(|twin| lies_in_one(twin.segment()))
    }
}

/// The pages that the latest root leads to, oldest segments first.
#[derive(Default)]
pub(in crate::log) struct CatalogPages(Vec<Page>);

impl CatalogPages {
    /// Reads a root's pages, and calls `enter` with the segments of each, and last with its own.
    pub fn load(log: &Log, root: &Root, mut enter: impl FnMut(Lengths)) -> Result<Self> {
        let mut pages = Vec::new();
        let mut ahead = root.pages.iter();
        let mut prefetch = |count| {
            for twins in ahead.by_ref().take(count) {
                read::prefetch(log, twins[0], log.membership.all());
            }
        };
        prefetch(PAGES_AHEAD);
        for twins in &root.pages {
            prefetch(1);
            let page: CatalogPage = encoding::unwrap(&log.read_unlisted(*twins)?)?;
            let lengths = SegmentRun::unpack(&page.0)?;
            pages.extend(Page::new(&lengths, *twins));
            enter(lengths);
        }
        enter(SegmentRun::unpack(&root.segments)?);
        Ok(Self(pages))
    }

    /// Appends the pages that it takes to list the segments before `end`, now that the `dropped`
    /// ones have been retired. Returns a root without its metadata.
    pub fn save(&mut self, log: &Log, end: SegmentId, dropped: &[SegmentId]) -> Result<Root> {
        let capacity = page_segments(log);
        let mut pages = self.still_good(dropped, capacity);
        let mut unpaged = Vec::new();
        let mut from = SegmentId::MIN;
        for page in &pages {
            unpaged.push(log.catalog.lengths(from..*page.ids.start()));
            from = page.ids.end().next();
        }
        let mut newest = log.catalog.lengths(from..end);
        let in_root = newest.split_off(newest.len() - newest.len() % capacity);
        unpaged.push(newest);

        let new: Vec<_> = unpaged.iter().flat_map(|it| it.chunks(capacity)).collect();
        let wrap = |lengths: &&[_]| encoding::wrap(&CatalogPage(SegmentRun::pack(lengths)));
        let places = log.append_twice(&new.iter().map(wrap).collect::<Vec<_>>())?;
        let written = new.iter().zip(places);
        pages.extend(written.filter_map(|(lengths, twins)| Page::new(lengths, twins)));
        pages.sort_by_key(|page| *page.ids.start());
        self.0 = pages;
        Ok(Root {
            pages: self.0.iter().map(|page| page.twins).collect(),
            segments: SegmentRun::pack(&in_root),
            metadata: Vec::new(),
        })
    }

    /// A page that must be written again takes the next with it if both fit in one, so that pages
    /// do not dwindle.
    fn still_good(&self, dropped: &[SegmentId], capacity: usize) -> Vec<Page> {
        let mut dropped = dropped.to_vec();
        dropped.sort();
        let mut room = 0;
        let mut good = self.0.clone();
        good.retain(|page| {
            let is_touched = page.is_touched_by(&dropped);
            let is_taken_along = page.segments <= room;
            room = match is_touched {
                true => capacity.saturating_sub(page.segments),
                false => 0,
            };
            !is_touched && !is_taken_along
        });
        good
    }
}
