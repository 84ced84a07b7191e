//! A thread that changes the files in its own directory at random, and checks that they read back.

use std::fs::{self, File};
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};

use crate::change::{Change, Span, Through};
use crate::crew::{Crew, Desk};
use crate::tally::Tally;
use crate::tree::{self, Tree};

const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
/// More than the kernel sends in one request.
const MAX_WRITE_BYTES: usize = 5 << 18;
/// No write begins beyond this, which bounds the files and the histories.
const MAX_OFFSET: usize = 1 << 20;
/// Resting leaves processor time for the mount, and for the tests that run beside this one.
const MAX_REST: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Create,
    Overwrite,
    Append,
    MappedWrite,
    Truncate,
    Punch,
    CopyFileRange,
    Rename,
    Unlink,
    Fsync,
    ReadCached,
    ReadFresh,
}
use Operation::*;

/// A worker shuffles these, and goes through them all before it shuffles again.
#[rustfmt::skip]
pub const DECK: [Operation; 24] = [
    Create, Create, Create, Overwrite, Overwrite, Overwrite, Overwrite, Append, Append, Append,
    MappedWrite, MappedWrite, Truncate, Truncate, Punch, Punch, CopyFileRange, CopyFileRange,
    Rename, Unlink, Fsync, ReadCached, ReadCached, ReadFresh,
];

/// Tells the operator when a worker has panicked.
struct Leaving<'a>(&'a Crew);

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.0.dismiss();
    }
}

pub fn work(crew: &Crew, desk: &Desk, tally: &Tally, mut rng: SmallRng) {
    let _leaving = Leaving(crew);
    let mut deck = DECK;
    loop {
        deck.shuffle(&mut rng);
        for operation in deck {
            std::thread::sleep(MAX_REST.mul_f64(rng.random()));
            let Some(_turn) = crew.take_turn() else {
                return;
            };
            match attempt(operation, desk, &mut rng) {
                Ok(Attempt::Done) => {
                    tally.count(operation);
                    desk.done.fetch_add(1, SeqCst);
                }
                Ok(Attempt::Skipped) => {}
                Err(error) if is_excused(&error, crew) => {}
                Err(error) => panic!("{operation:?} failed: {error}\n{}", describe(desk)),
            }
        }
    }
}

/// The one place that says which failures are no fault. The pool always has room, so ENOSPC is one
/// even while the mount is being killed.
fn is_excused(error: &io::Error, crew: &Crew) -> bool {
    crew.is_outage() && error.kind() != io::ErrorKind::StorageFull
}

/// What the model has, and what the mount lists and finds by name, for whoever looks into a failure.
fn describe(desk: &Desk) -> String {
    let model = desk.history.lock().describe();
    let listed = fs::read_dir(&desk.directory)
        .map(|entries| Vec::from_iter(entries.flatten().map(|entry| entry.file_name())));
    let found = NAMES.map(|name| {
        let size = desk.directory.join(name).metadata().map(|it| it.len());
        (name, size.map_err(|error| error.kind()))
    });
    format!(
        "{}: {model}\nlisted: {listed:?}\nfound: {found:?}",
        desk.name
    )
}

enum Attempt {
    Done,
    /// There is no file that the operation suits, or the files are in doubt until the next mount.
    Skipped,
}

fn attempt(operation: Operation, desk: &Desk, rng: &mut SmallRng) -> io::Result<Attempt> {
    let history = desk.history.lock();
    if history.is_unfinished() {
        return Ok(Attempt::Skipped);
    }
    let expected = history.latest().clone();
    drop(history);
    let require = |found: &Tree| {
        if let Some(difference) = tree::difference(found, &expected) {
            panic!("{operation:?} by {}: {difference}", desk.name);
        }
    };
    let name = expected.keys().choose(rng);
    match (operation, name) {
        (ReadFresh, _) => require(&tree::read(&desk.directory)?),
        (ReadCached, Some(name)) => {
            let mut found = expected.clone();
            found.insert(name.clone(), fs::read(desk.directory.join(name))?.into());
            require(&found);
        }
        (Fsync, _) => {
            // Syncing any file or directory makes every earlier change durable.
            File::open(desk.directory.join(name.map_or(".", |name| name)))?.sync_all()?;
            desk.history.lock().note_fsync();
        }
        _ => {
            let Some(change) = choose_change(operation, &expected, rng) else {
                return Ok(Attempt::Skipped);
            };
            desk.history.lock().begin(change.clone());
            change.make_in(&desk.directory)?;
            desk.history.lock().finish();
        }
    }
    Ok(Attempt::Done)
}

/// From 1 to `most`. Every order of magnitude is likely, and so are whole pages.
fn choose_len(most: usize, rng: &mut SmallRng) -> usize {
    let limit = (MAX_WRITE_BYTES >> rng.random_range(0..14)).min(most);
    let len = rng.random_range(1..=limit);
    match rng.random_bool(0.25) {
        true => len.next_multiple_of(4096).min(most),
        false => len,
    }
}

fn choose_change(operation: Operation, tree: &Tree, rng: &mut SmallRng) -> Option<Change> {
    if let Create = operation {
        let free = NAMES.iter().filter(|name| !tree.contains_key(**name));
        return Some(Change::Create(free.choose(rng)?.to_string()));
    }
    let needs_bytes = matches!(operation, MappedWrite | Punch | CopyFileRange);
    let suitable = tree.iter().filter(|it| !(needs_bytes && it.1.is_empty()));
    let (name, size) = (suitable.choose(rng)).map(|(name, file)| (name.clone(), file.len()))?;
    // A quarter of these lie beyond the end, and leave a hole.
    let offset_near = |size: usize, rng: &mut SmallRng| {
        rng.random_range(0..=(size + size / 3 + 1).min(MAX_OFFSET))
    };
    let span_from = |at, most, rng: &mut SmallRng| Span {
        name: name.clone(),
        at,
        len: choose_len(most, rng),
    };
    let span_within = |rng: &mut SmallRng| {
        let at = rng.random_range(0..size);
        span_from(at, size - at, rng)
    };
    Some(match operation {
        Overwrite => {
            let span = span_from(offset_near(size, rng), MAX_WRITE_BYTES, rng);
            Change::Write(span, rng.random(), Through::Offset)
        }
        Append if size <= MAX_OFFSET => {
            let span = span_from(size, MAX_WRITE_BYTES, rng);
            Change::Write(span, rng.random(), Through::Append)
        }
        MappedWrite => Change::Write(span_within(rng), rng.random(), Through::Mapping),
        Truncate => Change::Truncate(name, offset_near(size, rng)),
        Punch => Change::Punch(span_within(rng)),
        CopyFileRange => {
            let (target, file) = tree.iter().filter(|it| *it.0 != name).choose(rng)?;
            Change::Copy(
                span_within(rng),
                target.clone(),
                offset_near(file.len(), rng),
            )
        }
        Rename => {
            let others = Vec::from_iter(NAMES.into_iter().filter(|other| *other != name));
            Change::Rename(name, others.choose(rng)?.to_string())
        }
        Unlink => Change::Unlink(name),
        Append | Create | Fsync | ReadCached | ReadFresh => return None,
    })
}
