//! The ledger: repairs, error counts, and how far scrubbing has got. Every node keeps a whole copy,
//! outside the log, so that it can be read and written when the log cannot.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::job::JobReport;
use super::{Repair, repair};
use crate::format::ledger::{ErrorEntry, LedgerRecord, RepairEntry, ScrubMark};
use crate::format::{MAX_RECORD_BYTES, RecordKind, encoding};
use crate::layout::{Layout, NodeSet};
use crate::log::Log;
use crate::membership::{ErrorCounts, Members, WeakMembers};
use crate::node::Lane;

const MAX_ENTRIES: usize = 1000;
/// Figures that keep changing are saved this often. Each time, every drive seeks and flushes.
const SAVE_EVERY: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LedgerError {
    #[error(
        "the ledger is damaged on {0} and no node has a sound copy, so past repairs and error counts are unknown; no file is affected, and `mendfs scrub` starts a new ledger"
    )]
    Damaged(NodeSet),
    #[error("the ledger on {0} was written by a later release, and is left alone; upgrade mendfs")]
    Newer(NodeSet),
}

/// How the entries that are being added to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Finished,
    Stopped,
}

pub(crate) struct Ledger {
    log: Arc<Log>,
    /// Held while the nodes are written. Its purpose is one save at a time.
    saved: Mutex<Saved>,
    current: Mutex<Current>,
}

struct Current {
    record: LedgerRecord,
    /// The entries being added to, by id, and when each began.
    open: BTreeMap<u64, Duration>,
    /// Bytes that were read for these nodes, and are in no entry yet.
    unbooked: (NodeSet, u64),
    problem: Option<LedgerError>,
}

impl Current {
    /// Puts the reads that led to no job into the latest open entry, or one of their own.
    fn book_reads(&mut self, since_1970: Duration) {
        let (nodes, bytes) = std::mem::take(&mut self.unbooked);
        if bytes == 0 {
            return;
        }
        if self.open.is_empty() {
            let entry = repair::verification_entry(next_id(&self.record), since_1970, nodes);
            self.open.insert(entry.id, Duration::ZERO);
            trim(&mut self.record, MAX_ENTRIES - 1);
            self.record.repairs.push(entry);
        }
        if let Some(entry) = self.record.repairs.last_mut() {
            entry.disk_read_bytes = entry.disk_read_bytes.saturating_add(bytes);
        }
    }
}

struct Saved {
    record: LedgerRecord,
    on: WeakMembers,
    at: Duration,
}

/// What the nodes hold.
struct Copies {
    merged: LedgerRecord,
    /// The members whose copy is just that.
    up_to_date: Members,
    problem: Option<LedgerError>,
}

impl Ledger {
    /// Merges the copies of all nodes that can be read.
    pub fn load(log: Arc<Log>) -> Self {
        let copies = read_copies(&log);
        for node in log.membership.all().iter() {
            let errors = copies
                .merged
                .errors
                .get(node.get())
                .copied()
                .unwrap_or_default();
            let errors = ErrorCounts {
                read: errors.read,
                write: errors.write,
                checksum: errors.checksum,
            };
            log.nodes().charge(node, errors);
        }
        Self {
            log,
            saved: Mutex::new(Saved {
                record: copies.merged.clone(),
                on: copies.up_to_date.downgrade(),
                at: Duration::ZERO,
            }),
            current: Mutex::new(Current {
                record: copies.merged,
                open: BTreeMap::new(),
                unbooked: Default::default(),
                problem: copies.problem,
            }),
        }
    }

    /// Why past entries are missing, if they are.
    pub fn problem(&self) -> Option<LedgerError> {
        self.current.lock().problem.clone()
    }

    /// Oldest first.
    pub fn repairs(&self) -> Result<Vec<Repair>, LedgerError> {
        self.problem().map_or_else(|| Ok(self.repairs_from(0)), Err)
    }

    /// The entries with ids from `first` on.
    pub fn repairs_from(&self, first: u64) -> Vec<Repair> {
        let current = self.current.lock();
        let entries = current.record.repairs.iter();
        let entries = entries.filter(|entry| entry.id >= first);
        entries.map(Repair::from).collect()
    }

    /// Up to `limit` entries with lower ids than `id`, newest first.
    pub fn repairs_before(&self, id: u64, limit: usize) -> Vec<Repair> {
        let current = self.current.lock();
        let entries = current.record.repairs.iter().rev();
        let entries = entries.filter(|entry| entry.id < id).take(limit);
        entries.map(Repair::from).collect()
    }

    /// The nodes of the entries being added to.
    pub(super) fn open_nodes(&self) -> NodeSet {
        let Current { record, open, .. } = &*self.current.lock();
        let entries = record.repairs.iter();
        let entries = entries.filter(|entry| open.contains_key(&entry.id));
        entries.flat_map(|entry| &entry.nodes).copied().collect()
    }

    /// The id of the oldest entry that can still change.
    pub fn next_unfinished(&self) -> u64 {
        let Current { record, open, .. } = &*self.current.lock();
        open.keys().next().copied().unwrap_or(next_id(record))
    }

    /// Counts what healing `nodes` has read from the drives, whether or not that leads to a job.
    pub(super) fn add_reads(&self, nodes: NodeSet, bytes: u64) {
        let (for_nodes, unbooked) = &mut self.current.lock().unbooked;
        *for_nodes = *for_nodes | nodes;
        *unbooked += bytes;
    }

    /// Books a job that began at `began`, to the nodes that `layout` has for the shards that it rebuilt.
    pub(super) fn add(&self, job: &JobReport, layout: &Layout, began: Duration) {
        let clock = &self.log.clock;
        let Current {
            record,
            open,
            unbooked,
            ..
        } = &mut *self.current.lock();
        let new = repair::new_entry(next_id(record), clock.since_1970(), &job.plans[0], layout);
        let found = record.repairs.iter().rposition(|entry| {
            open.contains_key(&entry.id) && entry.method == new.method && entry.nodes == new.nodes
        });
        let at = found.unwrap_or_else(|| {
            let nodes: NodeSet = new.nodes.iter().copied().collect();
            log::info!("repair started: {nodes}; {}", new.method);
            open.insert(new.id, began);
            trim(record, MAX_ENTRIES - 1);
            record.repairs.push(new);
            record.repairs.len() - 1
        });
        let entry = &mut record.repairs[at];
        repair::book(entry, job);
        entry.disk_read_bytes += std::mem::take(unbooked).1;
        entry.seconds = (clock.uptime() - open[&entry.id]).as_secs_f64();
    }

    pub(super) fn add_moved(&self, bytes: u64) {
        let moved = &mut self.current.lock().record.moved_bytes;
        *moved = moved.saturating_add(bytes);
    }

    /// All that has ever been copied from one node to another.
    pub fn moved_bytes(&self) -> u64 {
        self.current.lock().record.moved_bytes
    }

    /// Ends the entries being added to, and saves them.
    pub(super) fn close_entries(&self, outcome: Outcome) {
        let mut current = self.current.lock();
        current.book_reads(self.log.clock.since_1970());
        let open = std::mem::take(&mut current.open);
        let entries = current.record.repairs.iter_mut();
        for entry in entries.filter(|entry| open.contains_key(&entry.id)) {
            entry.finished = outcome == Outcome::Finished;
            let ending = match outcome {
                Outcome::Finished => "finished",
                Outcome::Stopped => "stopped",
            };
            log::info!("repair {ending}: {}", Repair::from(&*entry));
        }
        drop(current);
        if open.is_empty() {
            self.save_if_due();
        } else {
            self.save();
        }
    }

    pub(super) fn scrub_mark(&self) -> ScrubMark {
        self.current.lock().record.scrub
    }

    pub(super) fn set_scrub_mark(&self, mark: ScrubMark) {
        self.current.lock().record.scrub = mark;
    }

    /// Finds out again which nodes have a good copy.
    pub(super) fn verify(&self) {
        let copies = read_copies(&self.log);
        let mut saved = self.saved.lock();
        saved.record = copies.merged;
        saved.on = copies.up_to_date.downgrade();
        if let Some(newer @ LedgerError::Newer(_)) = copies.problem {
            self.current.lock().problem = Some(newer);
        }
    }

    /// Writes the ledger to the nodes that lack it.
    pub(super) fn save(&self) {
        self.save_unless_within(Duration::ZERO);
    }

    /// Likewise, but changes may wait a few seconds.
    pub(super) fn save_if_due(&self) {
        self.save_unless_within(SAVE_EVERY);
    }

    fn save_unless_within(&self, delay: Duration) {
        let membership = &self.log.membership;
        let mut saved = self.saved.lock();
        let now = self.log.clock.uptime();
        if now >= saved.at + delay {
            let record = self.record_to_save();
            if record != saved.record {
                saved.record = record;
                saved.on = WeakMembers::default();
            }
            saved.at = now;
        }
        let writable = membership.nodes.writable();
        let done = writable.also_in(&saved.on.upgrade());
        let lacking = writable.among(writable.set() - done.set());
        let is_left_alone = matches!(self.problem(), Some(LedgerError::Newer(_)));
        let is_blank = saved.record == LedgerRecord::default();
        if lacking.is_empty() || is_blank || is_left_alone || membership.is_fenced() {
            return;
        }
        let written = membership.write_record(&lacking, |_| saved.record.clone());
        saved.on = Members::from_iter(written.iter().chain(done.iter()).cloned()).downgrade();
        if !written.is_empty() {
            self.current.lock().problem = None;
        }
    }

    fn record_to_save(&self) -> LedgerRecord {
        let entry = |errors: ErrorCounts| ErrorEntry {
            read: errors.read,
            write: errors.write,
            checksum: errors.checksum,
        };
        let nodes = self.log.nodes().view();
        let record = &mut self.current.lock().record;
        for node in nodes
            .iter()
            .filter(|it| it.errors != ErrorCounts::default())
        {
            let len = record.errors.len().max(node.index.get() + 1);
            record.errors.resize(len, ErrorEntry::default());
            record.errors[node.index.get()] = entry(node.errors);
        }
        while encoding::encode(record).len() > MAX_RECORD_BYTES / 2 {
            trim(record, record.repairs.len() / 2);
        }
        record.clone()
    }
}

fn next_id(record: &LedgerRecord) -> u64 {
    let last = record.repairs.last();
    last.map_or(1, |entry| entry.id.saturating_add(1))
}

fn trim(record: &mut LedgerRecord, keep: usize) {
    let excess = record.repairs.len().saturating_sub(keep);
    record.repairs.drain(..excess);
}

/// Takes from `other` whatever it knows more of.
fn merge(record: &mut LedgerRecord, other: &LedgerRecord) {
    let progress = |entry: &RepairEntry| {
        let moved = entry.helper_bytes.saturating_add(entry.exchange_bytes);
        (entry.started_unix_seconds, moved, entry.finished)
    };
    let held = &mut record.repairs;
    for entry in &other.repairs {
        match held.binary_search_by_key(&entry.id, |held| held.id) {
            Ok(at) if progress(entry) > progress(&held[at]) => held[at] = entry.clone(),
            Ok(_) => {}
            Err(at) => held.insert(at, entry.clone()),
        }
    }
    trim(record, MAX_ENTRIES);
    let nodes = record.errors.len().max(other.errors.len());
    record.errors.resize(nodes, ErrorEntry::default());
    for (held, counts) in record.errors.iter_mut().zip(&other.errors) {
        held.read = held.read.max(counts.read);
        held.write = held.write.max(counts.write);
        held.checksum = held.checksum.max(counts.checksum);
    }
    record.scrub = record.scrub.max(other.scrub);
    record.moved_bytes = record.moved_bytes.max(other.moved_bytes);
}

fn read_copies(log: &Log) -> Copies {
    let readable = log.nodes().readable();
    let answers = readable.call_each(Lane::Repair, readable.majority(), |_, node| {
        node.read_record(RecordKind::Ledger)
    });
    let mut sound = Vec::new();
    let mut damaged = NodeSet::EMPTY;
    let mut newer = NodeSet::EMPTY;
    for (member, answer) in answers {
        match answer.map(|record| record.map(|record| record.decode::<LedgerRecord>())) {
            Ok(None) => {}
            Ok(Some(Ok(copy))) => sound.push((member, copy)),
            Ok(Some(Err(error))) if error.is_from_newer_release() => newer.insert(member.index),
            Ok(Some(Err(_))) => damaged.insert(member.index),
            Err(error) => match (error.kind(), error.raw_os_error()) {
                (ErrorKind::Unsupported, None) => newer.insert(member.index),
                (ErrorKind::InvalidData, None) => damaged.insert(member.index),
                // A node that cannot be read may have no copy at all.
                _ => {}
            },
        }
    }
    let problem = if !newer.is_empty() {
        Some(LedgerError::Newer(newer))
    } else {
        (sound.is_empty() && !damaged.is_empty()).then_some(LedgerError::Damaged(damaged))
    };
    let mut merged = LedgerRecord::default();
    sound.iter().for_each(|(_, copy)| merge(&mut merged, copy));
    let up_to_date = sound.into_iter().filter(|(_, copy)| *copy == merged);
    Copies {
        up_to_date: up_to_date.map(|(member, _)| member).collect(),
        merged,
        problem,
    }
}
