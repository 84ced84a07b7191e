//! The ledger, and the rest of what the healer remembers. Every node keeps a whole copy, outside
//! the log, so that it can be read and written when the log cannot.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Repair;
use super::mend::Done;
use crate::codec;
use crate::node::{Lane, MAX_RECORD_BYTES, NodeSet, RecordKind, SegmentId};
use crate::store::{ErrorCounts, Members, Store};

const MAX_ENTRIES: usize = 1000;
/// Figures that keep changing are saved this often.
const SAVE_EVERY: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Book {
    repairs: Vec<Repair>,
    /// Indexed by node. Empty until there has been an error.
    errors: Vec<ErrorCounts>,
    scrub: ScrubMark,
}

/// How far scrubbing has got. A later mark is greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct ScrubMark {
    pub finished_unix_seconds: Option<u64>,
    /// Where a scrub that is under way goes on.
    pub resume_at: Option<SegmentId>,
}

pub(crate) struct Ledger {
    store: Arc<Store>,
    current: Mutex<Current>,
    saved: Mutex<Saved>,
}

struct Current {
    book: Book,
    /// The entries being added to, by id, and when each began.
    open: BTreeMap<u64, Duration>,
}

struct Saved {
    book: Book,
    on: Members,
    at: Duration,
}

impl Ledger {
    /// Merges the copies of all nodes that can be read.
    pub fn load(store: Arc<Store>) -> Self {
        let (book, on) = read_book(&store);
        for (node, errors) in store.geometry.all().iter().zip(&book.errors) {
            store.roster.charge(node, *errors);
        }
        let saved = Saved {
            book: book.clone(),
            on,
            at: Duration::ZERO,
        };
        Self {
            store,
            current: Mutex::new(Current {
                book,
                open: BTreeMap::new(),
            }),
            saved: Mutex::new(saved),
        }
    }

    /// Oldest first.
    pub fn repairs(&self) -> Vec<Repair> {
        self.current.lock().book.repairs.clone()
    }

    /// The nodes of the entries being added to.
    pub(super) fn open_nodes(&self) -> NodeSet {
        let Current { book, open } = &*self.current.lock();
        let open = book
            .repairs
            .iter()
            .filter(|repair| open.contains_key(&repair.id));
        open.fold(NodeSet::EMPTY, |nodes, repair| nodes | repair.node_set())
    }

    /// The id of the oldest entry that can still change.
    pub fn next_unfinished(&self) -> u64 {
        let current = self.current.lock();
        current
            .open
            .keys()
            .next()
            .copied()
            .unwrap_or_else(|| current.book.next_id())
    }

    /// Books a job that began at `began`.
    pub(super) fn add(&self, done: &Done, began: Duration) {
        let Current { book, open } = &mut *self.current.lock();
        let found = book
            .repairs
            .iter()
            .rposition(|repair| open.contains_key(&repair.id) && repair.is_for(&done.plan));
        let at = found.unwrap_or_else(|| {
            let repair = Repair::begin(
                book.next_id(),
                self.store.clock.since_1970().as_secs(),
                &done.plan,
            );
            log::info!("repair started: {}; {}", repair.node_set(), repair.method);
            open.insert(repair.id, began);
            book.trim(MAX_ENTRIES - 1);
            book.repairs.push(repair);
            book.repairs.len() - 1
        });
        let repair = &mut book.repairs[at];
        repair.add(done, self.store.geometry.data());
        repair.seconds = (self.store.clock.uptime() - open[&repair.id]).as_secs_f64();
    }

    /// Ends the open entries, and saves them.
    pub(super) fn close(&self, finished: bool) {
        let mut current = self.current.lock();
        let open = std::mem::take(&mut current.open);
        for repair in current
            .book
            .repairs
            .iter_mut()
            .filter(|repair| open.contains_key(&repair.id))
        {
            repair.finished = finished;
            log::info!(
                "repair {}: {repair}",
                if finished { "finished" } else { "stopped" }
            );
        }
        drop(current);
        self.save(!open.is_empty());
    }

    pub(super) fn scrub_mark(&self) -> ScrubMark {
        self.current.lock().book.scrub
    }

    pub(super) fn set_scrub_mark(&self, mark: ScrubMark) {
        self.current.lock().book.scrub = mark;
    }

    /// Finds out again which nodes have a good copy.
    pub(super) fn verify(&self) {
        let (book, on) = read_book(&self.store);
        let mut saved = self.saved.lock();
        (saved.book, saved.on) = (book, on);
    }

    /// Writes the book to the nodes that lack it. Unless `now`, changes may wait a few seconds.
    pub(super) fn save(&self, now: bool) {
        let (mut saved, writable) = (self.saved.lock(), self.store.roster.writable());
        let uptime = self.store.clock.uptime();
        if now || uptime >= saved.at + SAVE_EVERY {
            let errors: Vec<_> = self
                .store
                .roster
                .view()
                .iter()
                .map(|node| node.errors)
                .collect();
            let book = &mut self.current.lock().book;
            if errors
                .iter()
                .any(|counts| *counts != ErrorCounts::default())
            {
                book.errors = errors;
            }
            while codec::encode(book).len() > MAX_RECORD_BYTES / 2 {
                book.trim(book.repairs.len() / 2);
            }
            if *book != saved.book {
                (saved.book, saved.on) = (book.clone(), Members::default());
            }
            saved.at = uptime;
        }
        let (done, lacking): (Vec<_>, Vec<_>) = writable
            .iter()
            .cloned()
            .partition(|member| saved.on.has(member));
        if !lacking.is_empty() && saved.book != Book::default() && !self.store.is_fenced() {
            let written = self.store.write_record(
                &lacking.into_iter().collect(),
                RecordKind::Ledger,
                codec::encode(&saved.book),
            );
            saved.on = written.iter().cloned().chain(done).collect();
        }
    }
}

impl Book {
    fn next_id(&self) -> u64 {
        self.repairs
            .last()
            .map_or(1, |repair| repair.id.saturating_add(1))
    }

    fn trim(&mut self, keep: usize) {
        self.repairs
            .drain(..self.repairs.len().saturating_sub(keep));
    }

    /// Takes from `other` whatever it knows more of.
    fn merge(&mut self, other: &Self) {
        let progress = |repair: &Repair| {
            (
                repair.started_unix_seconds,
                repair.moved_bytes(),
                repair.finished,
            )
        };
        for repair in &other.repairs {
            match self
                .repairs
                .binary_search_by_key(&repair.id, |held| held.id)
            {
                Ok(at) if progress(repair) > progress(&self.repairs[at]) => {
                    self.repairs[at] = repair.clone()
                }
                Ok(_) => {}
                Err(at) => self.repairs.insert(at, repair.clone()),
            }
        }
        self.trim(MAX_ENTRIES);
        self.errors.resize(
            self.errors.len().max(other.errors.len()),
            ErrorCounts::default(),
        );
        for (held, counts) in self.errors.iter_mut().zip(&other.errors) {
            *held = ErrorCounts {
                read: held.read.max(counts.read),
                write: held.write.max(counts.write),
                checksum: held.checksum.max(counts.checksum),
            };
        }
        self.scrub = self.scrub.max(other.scrub);
    }
}

/// The merged book, and the nodes whose copy is just that.
fn read_book(store: &Store) -> (Book, Members) {
    let readable = store.roster.readable();
    let answers = readable.call_each(Lane::Repair, readable.majority(), |_, node| {
        let record = node.read_record(RecordKind::Ledger)?;
        Ok(record.and_then(|record| codec::decode::<Book>(&record.body, "ledger").ok()))
    });
    let copies: Vec<_> = answers
        .into_iter()
        .filter_map(|(member, book)| Some((member, book.ok()??)))
        .collect();
    let mut merged = Book::default();
    copies.iter().for_each(|(_, book)| merged.merge(book));
    let on = copies
        .into_iter()
        .filter(|(_, book)| *book == merged)
        .map(|(member, _)| member)
        .collect();
    (merged, on)
}

#[cfg(any(test, fuzzing))]
pub(crate) fn decode_ledger(bytes: &[u8]) {
    if let Ok(book) = codec::decode::<Book>(bytes, "ledger") {
        Book::default().merge(&book);
        book.repairs
            .iter()
            .for_each(|repair| drop(repair.to_string()));
    }
}
