//! A node that is a directory of shard files on this host.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::disk::{Dir, File, OpenMode};
use super::local_location::read_record_file;
use super::salvage::{Salvaged, salvage};
use super::shard_writer::ShardWriter;
use super::window::LocalWindow;
use super::{
    Access, Advice, Node, Reading, ShardFile, ShardListing, Span, Stamp, Terms, Window, disturbed,
    in_use, is_disturbance, is_full,
};
use crate::format::file_names::{RESERVES, SCRATCH, ShardDirectory, ShardName};
use crate::format::{ChunkFormat, Record, RecordKind};
use crate::layout::{ShardId, ShardOffset};

use ShardState::{Open, Sealed};

const RESERVE_BYTES: usize = 32 << 10;
/// Sealed is tried twice, in case the shard is sealed between the first two tries.
const SEARCH_ORDER: [ShardState; 3] = [Sealed, Open, Sealed];

#[derive(Clone, Copy, PartialEq, Eq)]
enum ShardState {
    Open,
    Sealed,
}

pub(super) struct LocalNode {
    dir: Arc<dyn Dir>,
    terms: Terms,
    /// One record at a time goes through the scratch file, and one sync at a time syncs names.
    scratch: Mutex<()>,
    /// The directory as we last left it, or `None` once someone else has changed it.
    stamp: Mutex<Option<Stamp>>,
    /// Directories whose names are known to be durable. An earlier process may have left others.
    names_synced: Mutex<BTreeSet<ShardDirectory>>,
    /// Subdirectories in which a shard has been unsealed. No record may outlast that in a crash.
    unsealed_in: Mutex<BTreeSet<ShardDirectory>>,
    reading: Mutex<LruCache<ShardId, Arc<dyn File>>>,
    /// Open from the first write to the seal, so that a sync reports every failed write.
    writing: Mutex<BTreeMap<ShardId, Arc<ShardWriter>>>,
}

impl LocalNode {
    pub fn new(dir: Arc<dyn Dir>, terms: Terms, stamp: Stamp) -> Self {
        let open_files = NonZeroUsize::new(terms.open_files).unwrap_or(NonZeroUsize::MIN);
        Self {
            dir,
            terms,
            scratch: Mutex::new(()),
            stamp: Mutex::new(Some(stamp)),
            names_synced: Mutex::default(),
            unsealed_in: Mutex::default(),
            reading: Mutex::new(LruCache::new(open_files)),
            writing: Mutex::new(BTreeMap::new()),
        }
    }

    fn pool_tag(&self) -> u32 {
        self.terms.owner.pool.tag()
    }

    fn name(&self, shard: ShardId, state: ShardState) -> ShardName {
        ShardName::new(
            self.pool_tag(),
            shard,
            self.terms.owner.node,
            state == Sealed,
        )
    }

    fn path(&self, shard: ShardId, state: ShardState) -> String {
        self.name(shard, state).path()
    }

    /// Every change of names goes through here. Adding a name to a directory that `rm -rf` is
    /// working on would make it fail, so we stop at the first sign of anyone else.
    fn change_names<T>(&self, change: impl FnOnce(&dyn Dir) -> io::Result<T>) -> io::Result<T> {
        if self.terms.access == Access::Read {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        let mut stamp = self.stamp.lock();
        if self.dir.is_closed() && stamp.is_some() && !self.dir.try_lock()? {
            return Err(in_use());
        }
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

    fn for_reading(&self, shard: ShardId) -> io::Result<Option<Arc<dyn File>>> {
        if let Some(file) = self.reading.lock().get(&shard) {
            return Ok(Some(file.clone()));
        }
        let file = self.open_shard(shard, OpenMode::Read)?;
        if let Some(file) = file.clone().filter(|_| !self.dir.is_closed()) {
            // Closing may block, so it happens outside the lock.
            let _evicted = self.reading.lock().push(shard, file);
        }
        Ok(file)
    }

    fn writer(&self, shard: ShardId) -> Option<Arc<ShardWriter>> {
        self.writing.lock().get(&shard).cloned()
    }

    fn for_writing(&self, shard: ShardId) -> io::Result<Arc<ShardWriter>> {
        if let Some(writer) = self.writer(shard) {
            return Ok(writer);
        }
        self.unseal(shard)?;
        let directory = ShardDirectory::of(shard.segment);
        let created = self.change_names(|dir| {
            if directory != ShardDirectory::TOP {
                dir.make_directory(&directory.name(self.pool_tag()))?;
            }
            dir.open(&self.path(shard, Open), OpenMode::Create)
        });
        let mut synced = self.names_synced.lock();
        synced.retain(|synced| ![directory, ShardDirectory::TOP].contains(synced));
        drop(synced);
        let writer = Arc::new(ShardWriter::new(created?.ok_or_else(disturbed)?));
        self.writing.lock().insert(shard, writer.clone());
        Ok(writer)
    }

    /// The shard under either name, with all that was written to it, and without creating it.
    fn existing(&self, shard: ShardId) -> io::Result<Arc<dyn File>> {
        if let Some(writer) = self.writer(shard) {
            if writer.holds_any()
                && let Some(found) = self.shard_file(shard)?
            {
                writer.write_last_page(found.len)?;
            }
            return writer.write_held().map(|()| writer.file.clone());
        }
        self.open_shard(shard, OpenMode::Write)?
            .ok_or_else(disturbed)
    }

    fn open_shard(&self, shard: ShardId, mode: OpenMode) -> io::Result<Option<Arc<dyn File>>> {
        let open = |state| self.dir.open(&self.path(shard, state), mode);
        let mut tries = SEARCH_ORDER.into_iter();
        tries.find_map(|state| open(state).transpose()).transpose()
    }

    fn read_shard(&self, span: Span, reading: Reading) -> io::Result<Salvaged> {
        let Span { shard, len, .. } = span;
        let offset = span.start.bytes();
        let read = match reading {
            Reading::Whole => {
                let file = self.for_reading(shard)?;
                file.map(|file| file.read(offset, len).map(Salvaged::whole))
            }
            Reading::Salvage => {
                let found = self.shard_file(shard)?;
                let file = self.open_shard(shard, OpenMode::Read)?.zip(found);
                file.map(|(file, found)| salvage(&*file, found.len, offset, len))
            }
        };
        Ok(read.transpose()?.unwrap_or_default())
    }

    fn shard_file(&self, shard: ShardId) -> io::Result<Option<ShardFile>> {
        let stat = |name: ShardName| stat_shard(&*self.dir, &name.path(), name);
        let mut tries = SEARCH_ORDER
            .into_iter()
            .map(|state| self.name(shard, state));
        tries.find_map(|name| stat(name).transpose()).transpose()
    }

    fn sync_names(&self, directory: ShardDirectory) -> io::Result<()> {
        // Marked first, so that a name which is added meanwhile is not taken to be synced.
        if self.names_synced.lock().insert(directory) {
            let synced = self.dir.sync(&directory.name(self.pool_tag()));
            synced.inspect_err(|_| {
                self.names_synced.lock().remove(&directory);
            })?;
        }
        Ok(())
    }

    fn sync_unseals(&self) -> io::Result<()> {
        let directories = std::mem::take(&mut *self.unsealed_in.lock());
        let sync = |it: &ShardDirectory| unless_absent(self.dir.sync(&it.name(self.pool_tag())));
        let synced = directories.iter().try_for_each(sync);
        synced.inspect_err(|_| self.unsealed_in.lock().extend(&directories))
    }

    /// Renames a shard, unless it has that name already or does not exist.
    fn rename_shard(&self, shard: ShardId, from: ShardState, to: ShardState) -> io::Result<()> {
        let directory = ShardDirectory::of(shard.segment);
        let must_last = to == Open && directory != ShardDirectory::TOP;
        let from = self.path(shard, from);
        let to = self.path(shard, to);
        self.change_names(|dir| {
            let renamed = dir.rename(&from, &to);
            unless_absent(renamed.map(|()| {
                self.unsealed_in
                    .lock()
                    .extend(must_last.then_some(directory))
            }))
        })
    }

    fn close(&self, shard: ShardId) {
        // Closing may block, so it happens outside the locks.
        let _written = self.writing.lock().remove(&shard);
        let _read = self.reading.lock().pop(&shard);
    }
}

pub(super) fn stat_shard(
    dir: &dyn Dir,
    path: &str,
    shard: ShardName,
) -> io::Result<Option<ShardFile>> {
    Ok(dir.len_of(path)?.map(|len| ShardFile {
        pool_tag: shard.pool_tag,
        segment: shard.segment,
        sealed: shard.sealed,
        len,
    }))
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

    fn write_record(&self, kind: RecordKind, version: u16, body: &[u8]) -> io::Result<()> {
        let bytes = Record {
            owner: self.terms.owner,
            kind,
            version,
            body: body.to_vec(),
        }
        .to_bytes();
        let _scratch = self.scratch.lock();
        self.sync_unseals()?;
        self.with_reserve(|| {
            let file = self.create(SCRATCH)?;
            // What a crash left there would have to be read, and may have a bad sector.
            file.set_len(0)?;
            file.write(0, &bytes)?;
            file.sync()
        })?;
        self.change_names(|dir| {
            dir.rename(SCRATCH, kind.file_name())?;
            // Holds on to the inode just freed: no segment can be dropped without a new anchor.
            drop(dir.open(SCRATCH, OpenMode::Create));
            Ok(())
        })?;
        self.dir.sync("")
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

    fn read(&self, span: Span, reading: Reading) -> io::Result<Vec<u8>> {
        Ok(self.read_shard(span, reading)?.bytes)
    }

    fn read_cached(&self, span: Span) -> Option<Vec<u8>> {
        let file = self.reading.lock().get(&span.shard)?.clone();
        file.read_cached(span.start.bytes(), span.len)
    }

    fn shard_files(&self, shards: &[ShardId]) -> io::Result<Vec<ShardFile>> {
        let files = shards.iter().map(|shard| self.shard_file(*shard));
        files.filter_map(Result::transpose).collect()
    }

    fn list_shards(&self, directory: ShardDirectory) -> io::Result<ShardListing> {
        let tag = self.pool_tag();
        let names = self.dir.list(&directory.name(tag), usize::MAX)?;
        let shards = names.iter().filter_map(|name| {
            let name = ShardName::parse(name)?;
            let belongs = name.pool_tag == tag && ShardDirectory::of(name.segment) == directory;
            Some((name.shard_on(self.terms.owner.node)?, name.sealed)).filter(|_| belongs)
        });
        let subdirectories = names
            .iter()
            .filter_map(|name| ShardDirectory::parse(name, tag));
        Ok(ShardListing {
            shards: shards.collect(),
            subdirectories: subdirectories
                .filter(|_| directory == ShardDirectory::TOP)
                .collect(),
        })
    }

    fn close_files(&self) {
        // A change that is under way needs its lock on the directory. We are asked again later.
        let Some(mut stamp) = self.stamp.try_lock() else {
            return;
        };
        let written = std::mem::take(&mut *self.writing.lock());
        if !written.is_empty() {
            // Their failures will never be reported now, so nothing may rely on those writes.
            *stamp = None;
        }
        self.dir.close();
        drop(stamp);
        let mut reading = self.reading.lock();
        let _read: Vec<_> = std::iter::from_fn(|| reading.pop_lru()).collect();
        drop(reading);
    }

    fn advise(&self, shard: ShardId, range: Range<u64>, advice: Advice) {
        if let Ok(Some(file)) = self.for_reading(shard) {
            file.advise(range, advice);
        }
    }

    fn write(&self, shard: ShardId, at: ShardOffset, bytes: &[u8]) -> io::Result<()> {
        self.with_reserve(|| self.for_writing(shard)?.write(at.bytes(), bytes))
    }

    fn sync(&self, shard: ShardId) -> io::Result<()> {
        self.existing(shard)
            .and_then(|file| file.sync())
            .inspect_err(|error| {
                // The shard is gone, though the stamp missed it: that can happen during our own change.
                if is_disturbance(error) {
                    *self.stamp.lock() = None;
                }
            })?;
        // Held so that a second caller cannot skip a directory sync that is still under way.
        let _scratch = self.scratch.lock();
        self.sync_names(ShardDirectory::of(shard.segment))?;
        self.sync_names(ShardDirectory::TOP)?;
        self.verify(&mut self.stamp.lock())
    }

    fn seal(&self, shard: ShardId, len: ShardOffset) -> io::Result<()> {
        if let Some(writer) = self.writer(shard) {
            writer.write_last_page(len.bytes())?;
        }
        self.sync(shard)?;
        let file = self.existing(shard)?;
        match self
            .shard_file(shard)?
            .map(|found| found.len.cmp(&len.bytes()))
        {
            None | Some(Ordering::Less) => return Err(disturbed()),
            Some(Ordering::Equal) => {}
            // What a crash left beyond the last commit.
            Some(Ordering::Greater) => file.set_len(len.bytes())?,
        }
        self.rename_shard(shard, Open, Sealed)?;
        self.close(shard);
        Ok(())
    }

    fn unseal(&self, shard: ShardId) -> io::Result<()> {
        self.close(shard);
        self.rename_shard(shard, Sealed, Open)
    }

    fn remove(&self, shard: ShardId) -> io::Result<()> {
        // Some filesystems cannot delete a file that is open.
        self.close(shard);
        let directory = ShardDirectory::of(shard.segment);
        self.change_names(|dir| {
            for state in [Sealed, Open] {
                unless_absent(dir.remove(&self.path(shard, state)))?;
            }
            if directory != ShardDirectory::TOP {
                dir.remove_if_empty(&directory.name(self.pool_tag()));
            }
            Ok(())
        })?;
        // A reader may have opened it again meanwhile, which would keep its space in use.
        self.close(shard);
        Ok(())
    }

    fn open_window(
        self: Arc<Self>,
        span: Span,
        format: ChunkFormat,
        reading: Reading,
    ) -> io::Result<Arc<dyn Window>> {
        let read = self.read_shard(span, reading)?;
        Ok(Arc::new(LocalWindow::new(self, format, span, read)))
    }
}
