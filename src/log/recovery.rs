//! Works out, after a crash or a clean stop alike, where the log ends. Changes nothing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::catalog::CatalogPages;
use super::chain::Chain;
use super::replay::{Replayer, Unproven};
use super::rivals::Seen;
use super::scan::Scan;
use super::{AUDIT_AT_ONCE, IfUnreadable, Log, LogError, Result};
use crate::cipher::Purpose;
use crate::layout::{NodeIndex, NodeSet, Position};
use crate::membership::{Members, NodeListing};

/// What the layer above needs to get back to its last commit. A locked log gives it nothing.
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
    pub seen: Arc<BTreeMap<NodeIndex, Seen>>,
    pub with_bad_sectors: NodeSet,
    pub unproven: Vec<Unproven>,
    pub abandoned: Option<Range<Position>>,
    pub chain: Chain,
    /// The last commit that an anchor has named, and that is kept.
    pub anchored_commit: Position,
    /// Some anchor names a commit that has been given up.
    pub is_short: bool,
}

/// `witnesses` are the nodes that must have every commit acknowledged beyond the anchor's head.
/// `anchored_commit` is the last that any anchor names.
pub(super) fn recover(
    log: &Log,
    listings: &[NodeListing],
    witnesses: NodeSet,
    anchored_commit: Position,
    if_unreadable: IfUnreadable,
) -> Result<Replay> {
    let anchor = log.membership.anchor.get();
    let head_layout = log.stored_layout(anchor.head.segment, &anchor.head_nodes)?;
    let anchored_commit = anchored_commit.max(anchor.last_commit);
    let (pages, stored) = CatalogPages::load(log, &anchor).map_err(LogError::while_opening)?;
    let mut chain = Chain {
        cipher: log.cipher.clone(),
        // Who cannot follow the chain hands on what the anchors say of it.
        last: match log.is_locked() {
            true => anchored_commit,
            false => Position::default(),
        },
    };
    let metadata = (stored.clone()).map(|stored| chain.follow(Purpose::Checkpoint, stored));
    let metadata = metadata.transpose()?;
    log.catalog.restore_shards(&anchor);
    for listing in listings {
        log.take_listing(listing);
    }
    // An anchor of format 1 does not say what its node holds.
    let copies = listings
        .iter()
        .filter_map(|it| it.own_anchor(log.membership.pool));
    let up_to_date = copies.filter(|copy| !copy.anchor.epoch.is_of_format_1());
    let audit_for = match up_to_date.count() < log.membership.quorum().to_read() {
        true => Duration::MAX,
        false => AUDIT_AT_ONCE,
    };
    log.auditor.run_for(log, audit_for);
    let scan = Scan::run(log, &anchor, head_layout, listings);

    let replayer = Replayer::new(log, &anchor, head_layout, &scan.stripes, chain);
    let replayed = replayer.run(witnesses - scan.silent);
    let is_stuck = replayed.stuck.is_some();
    let is_short = replayed.chain.last < anchored_commit;
    if let Some(error) = replayed.stuck.or(is_short.then_some(LogError::BrokenChain)) {
        if if_unreadable == IfUnreadable::Fail {
            return Err(error);
        }
        log::warn!("rolled back: the newest changes cannot be read, and are given up");
    }

    let end = replayed.committed.max(anchor.head);
    if scan.stripes.range(end..).next().is_some() {
        log.torn.note_loose_ends();
    }
    let log_bytes = scan.cut_catalog(end);
    let mut recovered = Recovered {
        seen: Arc::new(scan.seen(&head_layout)),
        scanned: scan.members,
        with_bad_sectors: scan.with_bad_sectors,
        unproven: replayed.unproven,
        abandoned: is_stuck.then_some(replayed.committed..end),
        anchored_commit: anchored_commit.min(replayed.chain.last),
        is_short,
        chain: replayed.chain,
    };
    recovered.unproven.retain(|kept| kept.stripe.at < end);
    log.flusher.lock(log).build_on(recovered, pages, stored);
    if log.is_locked() {
        return Ok(Replay::default());
    }
    Ok(Replay {
        metadata,
        journal: replayed.journal,
        log_bytes,
    })
}
