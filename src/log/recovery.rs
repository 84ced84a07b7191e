//! Works out, after a crash or a clean stop alike, where the log ends. Changes nothing.

use std::ops::Range;
use std::time::Duration;

use super::catalog::CatalogPages;
use super::replay::{Replayer, Unproven};
use super::scan::Scan;
use super::{AUDIT_AT_ONCE, IfUnreadable, Log, LogError, Result, Segment};
use crate::format::{Anchor, Root, SegmentRun, encoding};
use crate::layout::{NodeSet, Position, SegmentId, ShardOffset};
use crate::membership::{Members, NodeListing};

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
    pub with_bad_sectors: NodeSet,
    pub unproven: Vec<Unproven>,
    pub abandoned: Option<Range<Position>>,
}

/// `witnesses` are the nodes that must have every commit acknowledged beyond the anchor's head.
pub(super) fn recover(
    log: &Log,
    listings: &[NodeListing],
    witnesses: NodeSet,
    if_unreadable: IfUnreadable,
) -> Result<Replay> {
    let anchor = log.membership.anchor.get();
    let (metadata, pages) = load_catalog(log, &anchor).map_err(LogError::while_opening)?;
    for listing in listings {
        log.take_listing(listing);
    }
    // An anchor of format 1 does not say what its node holds.
    let copies = listings
        .iter()
        .filter_map(|it| it.own_anchor(log.membership.pool));
    let up_to_date = copies.filter(|copy| !copy.anchor.epoch.is_of_format_1());
    let audit_for = match up_to_date.count() < log.membership.quorum.to_read() {
        true => Duration::MAX,
        false => AUDIT_AT_ONCE,
    };
    log.auditor.run_for(log, audit_for);
    let scan = Scan::run(log, &anchor, listings);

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
    let log_bytes = scan.cut_catalog(end);
    let mut recovered = Recovered {
        scanned: scan.members,
        with_bad_sectors: scan.with_bad_sectors,
        unproven: replayed.unproven,
        abandoned: replayed.stuck_without.map(|_| replayed.committed..end),
    };
    recovered.unproven.retain(|kept| kept.stripe.at < end);
    log.flusher.lock(log).build_on(recovered, pages);
    Ok(Replay {
        metadata,
        journal: replayed.journal,
        log_bytes,
    })
}

/// Fills the catalog from the root and the anchor, and returns the root's metadata.
fn load_catalog(log: &Log, anchor: &Anchor) -> Result<(Option<Vec<u8>>, CatalogPages)> {
    let enter = |lengths: Vec<(SegmentId, ShardOffset)>| {
        let sealed = |len| Segment {
            len,
            sealed: true,
            ..Segment::default()
        };
        let written = lengths
            .into_iter()
            .filter(|(_, len)| *len > ShardOffset::ZERO);
        log.catalog
            .restore(written.map(|(id, len)| (id, sealed(len))));
    };
    let mut metadata = None;
    let mut pages = CatalogPages::default();
    if let Some(twins) = anchor.root {
        let root: Root = encoding::unwrap(&log.read_unlisted(twins)?)?;
        pages = CatalogPages::load(log, &root, enter)?;
        metadata = Some(root.metadata);
    }
    enter(SegmentRun::unpack(&anchor.recent)?);
    enter(vec![(anchor.head.segment, anchor.head.offset)]);
    log.catalog.restore_shards(anchor);
    Ok((metadata, pages))
}
