//! The catalog in the log: pages, of which a checkpoint writes only those that have changed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use crate::format::{
    Anchor, CatalogPage, DecodeError, ListedSegment, Root, SegmentRun, StoredLayout, Twins,
    encoding,
};
use crate::layout::{Layout, NodeIndex, SegmentId, ShardOffset};
use crate::log::{Log, Result, Segment};

const PAGE_SEGMENTS: usize = 4096;
/// So many pages are asked of the drives ahead of the one that is being read.
const PAGES_AHEAD: usize = 64;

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
    fn new(listed: &[ListedSegment], twins: Twins) -> Option<Self> {
        Some(Self {
            ids: listed.first()?.id..=listed.last()?.id,
            segments: listed.len(),
            twins,
        })
    }

    fn lists_any(&self, ids: &BTreeSet<SegmentId>) -> bool {
        let first = ids.range(self.ids.start()..).next();
        first.is_some_and(|id| self.ids.contains(id))
    }

    fn lies_in_any(&self, ids: &BTreeSet<SegmentId>) -> bool {
        self.twins.iter().any(|twin| ids.contains(&twin.segment()))
    }
}

/// Fills the catalog from what an anchor leads to.
struct Loader<'a> {
    log: &'a Log,
    /// Those that are needed before the catalog is loaded, and those that are newer than the root's.
    layouts: BTreeMap<SegmentId, &'a [NodeIndex]>,
}

impl<'a> Loader<'a> {
    fn new(log: &'a Log, anchor: &'a Anchor) -> Self {
        let recent = anchor.recent.iter();
        let recent = recent.flat_map(|run| run.segments().map(|(id, _)| (id, &run.nodes[..])));
        let moved = anchor.moved.iter().map(|(id, nodes)| (*id, &nodes[..]));
        let head = (anchor.head.segment, &anchor.head_nodes[..]);
        Self {
            log,
            layouts: recent.chain(moved).chain([head]).collect(),
        }
    }

    fn layout(&self, id: SegmentId, unless_moved: &[NodeIndex]) -> Result<Layout> {
        let nodes = self.layouts.get(&id).copied().unwrap_or(unless_moved);
        self.log.stored_layout(id, nodes)
    }

    fn read(&self, twins: Twins) -> Result<Vec<u8>> {
        let read = |at: usize| {
            let layout = self.layout(twins[at].segment(), &[])?;
            self.log.read_unlisted(twins[at], layout)
        };
        read(0).or_else(|_| read(1))
    }

    fn enter(&self, runs: &[SegmentRun]) -> Result<Vec<ListedSegment>> {
        let mut listed: Vec<ListedSegment> = Vec::new();
        for run in runs {
            let mut usual = None;
            for (id, len) in run.segments().filter(|(_, len)| *len > ShardOffset::ZERO) {
                let layout = match usual {
                    _ if self.layouts.contains_key(&id) => self.layout(id, &run.nodes)?,
                    Some(layout) if self.log.geometry(id).fits(&layout) => layout,
                    Some(_) => return Err(DecodeError::Damaged("layout of a segment").into()),
                    None => *usual.insert(self.layout(id, &run.nodes)?),
                };
                listed.push(ListedSegment { id, len, layout });
            }
        }
        let sealed = |it: &ListedSegment| Segment {
            sealed: true,
            ..Segment::new(it.layout, it.len)
        };
        (self.log.catalog).restore(listed.iter().map(|it| (it.id, sealed(it))));
        Ok(listed)
    }

    fn enter_pages(&self, root: &Root) -> Result<Vec<Page>> {
        let mut pages = Vec::new();
        let mut ahead = root.pages.iter();
        let mut prefetch = |count| {
            for [first, _] in ahead.by_ref().take(count) {
                if let Ok(layout) = self.layout(first.segment(), &[]) {
                    self.log.prefetch_unlisted(*first, layout);
                }
            }
        };
        prefetch(PAGES_AHEAD);
        for twins in &root.pages {
            prefetch(1);
            let page: CatalogPage = encoding::unwrap(&self.read(*twins)?)?;
            pages.extend(Page::new(&self.enter(&page.0)?, *twins));
        }
        Ok(pages)
    }
}

/// The catalog as the latest root has it.
#[derive(Default)]
pub(in crate::log) struct CatalogPages {
    /// Oldest segments first.
    pages: Vec<Page>,
    /// The root lists the segments before this one.
    listed_before: SegmentId,
    /// Those of them whose layouts have changed since.
    moved: BTreeSet<SegmentId>,
}

impl CatalogPages {
    /// Fills the catalog from an anchor and its root. Returns the root's metadata too.
    pub fn load(log: &Log, anchor: &Anchor) -> Result<(Self, Option<Vec<u8>>)> {
        let mut loader = Loader::new(log, anchor);
        let root = anchor.root.map(|twins| loader.read(twins)).transpose()?;
        let root: Option<Root> = root.map(|it| encoding::unwrap(&it)).transpose()?;
        let mut pages = Vec::new();
        if let Some(root) = &root {
            for (id, nodes) in &root.page_layouts {
                loader.layouts.entry(*id).or_insert(nodes);
            }
            pages = loader.enter_pages(root)?;
            loader.enter(&root.segments)?;
        }
        loader.enter(&anchor.recent)?;
        loader.enter(&[SegmentRun {
            first: anchor.head.segment,
            nodes: anchor.head_nodes.clone(),
            lens: vec![anchor.head.offset],
        }])?;
        let loaded = Self {
            pages,
            listed_before: anchor.listed_before,
            moved: anchor.moved.iter().map(|(id, _)| *id).collect(),
        };
        Ok((loaded, root.map(|root| root.metadata)))
    }

    pub fn note_move(&mut self, id: SegmentId) {
        self.moved
            .extend(Some(id).filter(|id| *id < self.listed_before));
    }

    /// What an anchor must say, for the root not to mislead.
    pub fn moved(&self, log: &Log) -> Vec<StoredLayout> {
        layouts_of(log, &self.moved)
    }

    pub fn count_moved(&self) -> usize {
        self.moved.len()
    }

    /// Appends the pages that it takes to list the segments before `end`, now that the `dropped`
    /// ones have been retired. Returns a root without its metadata.
    pub fn save(&mut self, log: &Log, end: SegmentId, dropped: &[SegmentId]) -> Result<Root> {
        let capacity = page_segments(log);
        let mut pages = self.still_good(dropped, capacity);
        let mut unpaged = Vec::new();
        let mut from = SegmentId::MIN;
        for page in &pages {
            unpaged.push(log.catalog.listed(from..*page.ids.start()));
            from = page.ids.end().next();
        }
        let mut newest = log.catalog.listed(from..end);
        let in_root = newest.split_off(newest.len() - newest.len() % capacity);
        unpaged.push(newest);

        let new: Vec<_> = unpaged.iter().flat_map(|it| it.chunks(capacity)).collect();
        let wrap = |listed: &&[_]| encoding::wrap(&CatalogPage(SegmentRun::pack(listed)));
        let places = log.append_in_clear(&new.iter().map(wrap).collect::<Vec<_>>())?;
        let written = new.iter().zip(places);
        pages.extend(written.filter_map(|(listed, twins)| Page::new(listed, twins)));
        pages.sort_by_key(|page| *page.ids.start());
        *self = Self {
            pages,
            listed_before: end,
            moved: BTreeSet::new(),
        };
        let twins = || self.pages.iter().map(|page| page.twins);
        // The anchor has the layouts of the later ones.
        let holding = twins()
            .flatten()
            .map(|it| it.segment())
            .filter(|id| *id < end);
        Ok(Root {
            pages: twins().collect(),
            page_layouts: layouts_of(log, &holding.collect()),
            segments: SegmentRun::pack(&in_root),
            metadata: Vec::new(),
        })
    }

    /// A page that must be written again takes the next with it if both fit in one, so that pages
    /// do not dwindle.
    fn still_good(&self, dropped: &[SegmentId], capacity: usize) -> Vec<Page> {
        let dropped = dropped.iter().copied().collect();
        let mut room = 0;
        let mut good = self.pages.clone();
        good.retain(|page| {
            let is_touched = page.lists_any(&dropped)
                || page.lies_in_any(&dropped)
                || page.lists_any(&self.moved);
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

fn layouts_of(log: &Log, ids: &BTreeSet<SegmentId>) -> Vec<StoredLayout> {
    let stored = |id: &SegmentId| Some((*id, log.catalog.get(*id)?.layout.by_column().to_vec()));
    ids.iter().filter_map(stored).collect()
}
