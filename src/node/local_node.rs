//! A node that is a directory of shard files on this host.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use lru::LruCache;
use parking_lot::Mutex;

use super::disk::{Dir, File, OpenMode};
use super::local_location::read_record_file;
use super::window::LocalWindow;
use super::{Access, Advice, Node, Stamp, Terms, Window, disturbed, is_disturbance, is_full};
use crate::format::file_names::{RESERVES, SCRATCH, ShardName};
use crate::format::{Record, RecordKind};
use crate::layout::{Position, SegmentId, ShardOffset};

use ShardState::{Open, Sealed};

const RESERVE_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum ShardState {
    Open,
    Sealed,
}

pub(super) struct LocalNode {
    dir: Arc<dyn Dir>,
    terms: Terms,
    /// The directory as we last left it, or `None` once someone else has changed it.
    stamp: Mutex<Option<Stamp>>,
    /// A shard's name may not be durable yet. An earlier process may have left such names too.
    names_unsynced: AtomicBool,
    /// One record at a time goes through the scratch file.
    scratch: Mutex<()>,
    reading: Mutex<LruCache<SegmentId, Arc<dyn File>>>,
    /// Open from the first write to the seal, so that a sync reports every failed write.
    writing: Mutex<BTreeMap<SegmentId, Arc<dyn File>>>,
}

impl LocalNode {
    pub fn new(dir: Arc<dyn Dir>, terms: Terms, stamp: Stamp) -> Self {
        let open_files = NonZeroUsize::new(terms.open_files).unwrap_or(NonZeroUsize::MIN);
        Self {
            dir,
            terms,
            stamp: Mutex::new(Some(stamp)),
            names_unsynced: AtomicBool::new(true),
            scratch: Mutex::new(()),
            reading: Mutex::new(LruCache::new(open_files)),
            writing: Mutex::new(BTreeMap::new()),
        }
    }

    fn shard_name(&self, segment: SegmentId, state: ShardState) -> String {
        ShardName {
            pool_tag: self.terms.owner.pool.tag(),
            segment,
            sealed: state == ShardState::Sealed,
        }
        .file_name()
    }

    /// Every change of names goes through here. Adding a name to a directory that `rm -rf` is
    /// working on would make it fail, so we stop at the first sign of anyone else.
    fn change_names<T>(&self, change: impl FnOnce(&dyn Dir) -> io::Result<T>) -> io::Result<T> {
        if self.terms.access == Access::Read {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        let mut stamp = self.stamp.lock();
        self.verify(&mut stamp)?;
        let result = change(&*self.dir);
        *stamp = self.dir.stamp().ok();
        result
    }

    fn verify(&self, stamp: &mut Option<Stamp>) -> io::Result<()> {
        if *stamp == Some(self.dir.stamp()?) && self.dir.is_in_place()? {
            return Ok(());
        }
        *stamp = None;
        Err(disturbed())
    }

    /// Runs `action`, and if the drive is full, gives up the reserve and runs it once more.
    fn with_reserve<T>(&self, action: impl Fn() -> io::Result<T>) -> io::Result<T> {
        let release = |dir: &dyn Dir| Ok(RESERVES.map(|name| dir.remove(name).is_ok()));
        match action() {
            Err(error) if is_full(&error) && self.change_names(release)?.contains(&true) => {
                action()
            }
            other => other,
        }
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.change_names(|dir| dir.open(name, OpenMode::Create))?
            .ok_or_else(disturbed)
    }

    fn for_reading(&self, segment: SegmentId) -> io::Result<Option<Arc<dyn File>>> {
        if let Some(file) = self.reading.lock().get(&segment) {
            return Ok(Some(file.clone()));
        }
        let file = self.open_shard(segment, OpenMode::Read)?;
        // Closing may block, so it happens outside the lock.
        let evicted = file
            .clone()
            .and_then(|file| self.reading.lock().push(segment, file));
        drop(evicted);
        Ok(file)
    }

    fn for_writing(&self, segment: SegmentId) -> io::Result<Arc<dyn File>> {
        if let Some(file) = self.writing.lock().get(&segment) {
            return Ok(file.clone());
        }
        self.unseal(segment)?;
        let file = self.create(&self.shard_name(segment, Open))?;
        self.names_unsynced.store(true, Ordering::SeqCst);
        self.writing.lock().insert(segment, file.clone());
        Ok(file)
    }

    /// The shard under either name, without creating it.
    fn existing(&self, segment: SegmentId) -> io::Result<Arc<dyn File>> {
        if let Some(file) = self.writing.lock().get(&segment) {
            return Ok(file.clone());
        }
        self.open_shard(segment, OpenMode::Write)?
            .ok_or_else(disturbed)
    }

    fn open_shard(&self, segment: SegmentId, mode: OpenMode) -> io::Result<Option<Arc<dyn File>>> {
        // Sealed is tried twice, in case the shard is sealed between the first two tries.
        let open = |state| {
            self.dir
                .open(&self.shard_name(segment, state), mode)
                .transpose()
        };
        [Sealed, Open, Sealed]
            .into_iter()
            .find_map(open)
            .transpose()
    }

    /// Renames a shard, unless it has that name already or does not exist.
    fn rename_shard(&self, segment: SegmentId, from: ShardState, to: ShardState) -> io::Result<()> {
        let from = self.shard_name(segment, from);
        let to = self.shard_name(segment, to);
        self.change_names(|dir| unless_absent(dir.rename(&from, &to)))
    }

    fn close(&self, segment: SegmentId) {
        // Closing may block, so it happens outside the locks.
        let _written = self.writing.lock().remove(&segment);
        let _read = self.reading.lock().pop(&segment);
    }
}

fn unless_absent(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if is_disturbance(&error) => Ok(()),
        other => other,
    }
}

impl Node for LocalNode {
    fn check(&self) -> io::Result<()> {
        // A change that is under way makes its own check, and may take long on a busy drive.
        self.stamp
            .try_lock()
            .map_or(Ok(()), |mut stamp| self.verify(&mut stamp))
    }

    fn read_record(&self, kind: RecordKind) -> io::Result<Option<Record>> {
        let Some(bytes) = read_record_file(&*self.dir, kind)? else {
            return Ok(None);
        };
        match Record::parse(&bytes, kind) {
            Ok(record) => Ok((record.owner.pool == self.terms.owner.pool).then_some(record)),
            Err(error) if error.is_from_newer_release() => {
                Err(io::Error::new(io::ErrorKind::Unsupported, error))
            }
            Err(error) => Err(io::Error::new(io::ErrorKind::InvalidData, error)),
        }
    }

    fn write_record(&self, kind: RecordKind, body: &[u8]) -> io::Result<()> {
        let bytes = Record {
            owner: self.terms.owner,
            kind,
            body: body.to_vec(),
        }
        .to_bytes();
        let _scratch = self.scratch.lock();
        self.with_reserve(|| {
            let file = self.create(SCRATCH)?;
            file.write(0, &bytes)?;
            file.set_len(bytes.len() as u64)?;
            file.sync()
        })?;
        self.change_names(|dir| {
            dir.rename(SCRATCH, kind.file_name())?;
            // Holds on to the inode just freed: no segment can be dropped without a new anchor.
            drop(dir.open(SCRATCH, OpenMode::Create));
            Ok(())
        })?;
        self.dir.sync()
    }

    fn prepare(&self) -> io::Result<()> {
        self.change_names(|dir| dir.make_private())?;
        // Not zeros, which a compressing filesystem would not store.
        let filler: Vec<u8> = (0..RESERVE_BYTES as u64 / 8)
            .flat_map(|word| twox_hash::XxHash3_64::oneshot(&word.to_le_bytes()).to_le_bytes())
            .collect();
        match RESERVES
            .iter()
            .try_for_each(|name| self.create(name)?.write(0, &filler))
        {
            Err(error) if is_full(&error) => Ok(()),
            other => other,
        }
    }

    fn read(&self, from: Position, len: usize) -> io::Result<Vec<u8>> {
        let file = self.for_reading(from.segment)?;
        file.map_or(Ok(Vec::new()), |file| file.read(from.offset.bytes(), len))
    }

    fn advise(&self, segment: SegmentId, range: Range<u64>, advice: Advice) {
        if let Ok(Some(file)) = self.for_reading(segment) {
            file.advise(range, advice);
        }
    }

    fn write(&self, at: Position, bytes: &[u8]) -> io::Result<()> {
        self.with_reserve(|| {
            self.for_writing(at.segment)?
                .write(at.offset.bytes(), bytes)
        })
    }

    fn sync(&self, segment: SegmentId) -> io::Result<()> {
        self.existing(segment)
            .and_then(|file| file.sync())
            .inspect_err(|error| {
                // The shard is gone, though the stamp missed it: that can happen during our own change.
                if is_disturbance(error) {
                    *self.stamp.lock() = None;
                }
            })?;
        // Held so that a second caller cannot skip a directory sync that is still under way.
        let _scratch = self.scratch.lock();
        if self.names_unsynced.swap(false, Ordering::SeqCst) {
            self.dir
                .sync()
                .inspect_err(|_| self.names_unsynced.store(true, Ordering::SeqCst))?;
        }
        self.verify(&mut self.stamp.lock())
    }

    fn seal(&self, segment: SegmentId, len: ShardOffset) -> io::Result<()> {
        self.sync(segment)?;
        let file = self.existing(segment)?;
        match file.read(len.bytes().saturating_sub(1), 2)?.len() {
            0 => return Err(disturbed()),
            1 => {}
            // What a crash left beyond the last commit.
            _ => file.set_len(len.bytes())?,
        }
        self.rename_shard(segment, Open, Sealed)?;
        self.close(segment);
        Ok(())
    }

    fn unseal(&self, segment: SegmentId) -> io::Result<()> {
        self.close(segment);
        self.rename_shard(segment, Sealed, Open)
    }

    fn remove(&self, segment: SegmentId) -> io::Result<()> {
        // Freeing a file's blocks is slow, and happens at its last close: outside the lock.
        let held = self.for_reading(segment);
        let names = [Sealed, Open].map(|state| self.shard_name(segment, state));
        let removed = self.change_names(|dir| {
            names
                .iter()
                .try_for_each(|name| unless_absent(dir.remove(name)))
        });
        self.close(segment);
        drop(held);
        removed
    }

    fn open_window(self: Arc<Self>, from: Position, len: usize) -> io::Result<Arc<dyn Window>> {
        let bytes = self.read(from, len)?;
        let terms = self.terms;
        Ok(Arc::new(LocalWindow::new(self, terms, from, bytes)))
    }
}
