//! A node that is a directory of shard files on this host.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::bad_sectors::{BadSectors, ShardReader, is_medium_error};
use super::disk::{Dir, File, OpenMode};
use super::local_location::read_record_file;
use super::owned_dir::{OwnedDir, unless_absent};
use super::salvage::{Salvaged, salvage};
use super::shard_rewrite::{self, Copied};
use super::shard_writer::{ShardWriter, Target};
use super::window::LocalWindow;
use super::{
    Advice, Node, Reading, ShardFile, ShardListing, Span, Terms, Window, bytes_lost, disturbed,
    is_disturbance,
};
use crate::format::file_names::{ShardDirectory, ShardName};
use crate::format::{ChunkFormat, Record, RecordKind};
use crate::layout::{ShardId, ShardOffset};

use ShardState::{Open, Sealed};

/// A repair of a shard that is removed ends within moments, so few need to be remembered.
const REMOVALS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const WHOLE_FILE: Range<u64> = 0..u64::MAX;
/// Sealed is tried twice, in case the shard is sealed between the first two tries.
const SEARCH_ORDER: [ShardState; 3] = [Sealed, Open, Sealed];

#[derive(Clone, Copy, PartialEq, Eq)]
enum ShardState {
    Open,
    Sealed,
}

pub(super) struct LocalNode {
    owned: OwnedDir,
    terms: Terms,
    bad_sectors: Arc<BadSectors>,
    /// Held while names are synced, so that a second caller cannot skip a sync that is still under way.
    syncing_names: Mutex<()>,
    /// Directories whose names are known to be durable. An earlier process may have left others.
    names_synced: Mutex<BTreeSet<ShardDirectory>>,
    /// Subdirectories in which a shard has been unsealed. No record may outlast that in a crash.
    unsealed_in: Mutex<BTreeSet<ShardDirectory>>,
    /// Shards that we have lately removed ourselves, so that their absence is no sign of anyone else.
    removed: Mutex<LruCache<ShardId, ()>>,
    reading: Mutex<LruCache<ShardId, Arc<dyn File>>>,
    /// Open from the first write to the seal, so that a sync reports every failed write.
    writing: Mutex<BTreeMap<ShardId, Arc<Mutex<ShardWriter>>>>,
}

impl LocalNode {
    pub fn new(owned: OwnedDir, terms: Terms, bad_sectors: Arc<BadSectors>) -> Self {
        let open_files = NonZeroUsize::new(terms.open_files).unwrap_or(NonZeroUsize::MIN);
        Self {
            owned,
            terms,
            bad_sectors,
            syncing_names: Mutex::new(()),
            names_synced: Mutex::default(),
            unsealed_in: Mutex::default(),
            removed: Mutex::new(LruCache::new(REMOVALS_REMEMBERED)),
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

    fn dir(&self) -> &dyn Dir {
        self.owned.dir()
    }

    fn reader<'a>(&'a self, shard: ShardId, file: &'a dyn File) -> ShardReader<'a> {
        ShardReader {
            bad_sectors: &self.bad_sectors,
            file,
            shard,
        }
    }

    fn for_reading(&self, shard: ShardId) -> io::Result<Option<Arc<dyn File>>> {
        if let Some(file) = self.reading.lock().get(&shard) {
            return Ok(Some(file.clone()));
        }
        let file = self.open_shard(shard, OpenMode::Read)?;
        if let Some(file) = file.as_ref().filter(|_| self.bad_sectors.any_in(shard)) {
            file.advise(0..1, Advice::Exact);
        }
        if let Some(file) = file.clone().filter(|_| !self.dir().is_closed()) {
            // Closing may block, so it happens outside the lock.
            let _evicted = self.reading.lock().push(shard, file);
        }
        Ok(file)
    }

    fn writer(&self, shard: ShardId) -> Option<Arc<Mutex<ShardWriter>>> {
        self.writing.lock().get(&shard).cloned()
    }

    fn for_writing(&self, shard: ShardId) -> io::Result<Arc<Mutex<ShardWriter>>> {
        if let Some(writer) = self.writer(shard) {
            return Ok(writer);
        }
        self.unseal(shard)?;
        let directory = ShardDirectory::of(shard.segment);
        let created = self.owned.change_names(|dir| {
            if directory != ShardDirectory::TOP {
                dir.make_directory(&directory.name(self.pool_tag()))?;
            }
            dir.open(&self.path(shard, Open), OpenMode::Create)
        });
        self.note_new_name_in(directory);
        let target = match self.bad_sectors.take_incurable(shard) {
            true => Target::NewFile,
            false => Target::InPlace,
        };
        let writer = ShardWriter::new(created?.ok_or_else(disturbed)?, target);
        let writer = Arc::new(Mutex::new(writer));
        self.writing.lock().insert(shard, writer.clone());
        Ok(writer)
    }

    fn note_new_name_in(&self, directory: ShardDirectory) {
        let mut synced = self.names_synced.lock();
        synced.retain(|synced| ![directory, ShardDirectory::TOP].contains(synced));
    }

    /// The shard under either name, with all that was written to it, and without creating it.
    fn existing(&self, shard: ShardId) -> io::Result<Arc<dyn File>> {
        let Some(writer) = self.writer(shard) else {
            return (self.open_shard(shard, OpenMode::Write)?).ok_or_else(disturbed);
        };
        let writer = &mut *writer.lock();
        self.write_held(shard, writer).map(|()| writer.file.clone())
    }

    /// Stores what `writer` holds, in a new file if the old one refuses it.
    fn write_held(&self, shard: ShardId, writer: &mut ShardWriter) -> io::Result<()> {
        if writer.write_held()? {
            return Ok(());
        }
        // The copy must not hide that an earlier write has failed.
        writer.file.sync()?;
        let len = self.shard_file(shard)?.ok_or_else(disturbed)?.len;
        let scratch = self.owned.scratch_name() + "-" + &self.name(shard, Open).file_name();
        let new = self.owned.create_empty(&scratch)?;
        let old = self.reader(shard, &*writer.file);
        let copied = shard_rewrite::copy(old, len, writer.held(), &*new).and_then(|copied| {
            let rename = |dir: &dyn Dir| dir.rename(&scratch, &self.path(shard, Open));
            self.owned.change_names(rename).map(|()| copied)
        });
        let remove = |_: &_| drop(self.owned.change_names(|dir| dir.remove(&scratch)));
        let copied = copied.inspect_err(remove)?;

        self.note_new_name_in(ShardDirectory::of(shard.segment));
        *writer = ShardWriter::new(new, Target::InPlace);
        let _old = self.reading.lock().pop(&shard);
        self.bad_sectors.forget(shard, WHOLE_FILE);
        match copied {
            Copied::Everything => Ok(()),
            Copied::AllButBadBlock => Err(bytes_lost()),
        }
    }

    fn open_shard(&self, shard: ShardId, mode: OpenMode) -> io::Result<Option<Arc<dyn File>>> {
        let open = |state| self.dir().open(&self.path(shard, state), mode);
        let mut tries = SEARCH_ORDER.into_iter();
        tries.find_map(|state| open(state).transpose()).transpose()
    }

    fn read_shard(&self, span: Span, reading: Reading) -> io::Result<Salvaged> {
        let shard = span.shard;
        let range = span.start.bytes()..span.start.bytes() + span.len as u64;
        let read = match reading {
            Reading::Whole => {
                let file = self.for_reading(shard)?;
                file.map(|file| self.reader(shard, &*file).read(range).map(Salvaged::whole))
            }
            Reading::Salvage => {
                let found = self.shard_file(shard)?;
                let file = self.open_shard(shard, OpenMode::Read)?.zip(found);
                file.map(|(file, found)| salvage(self.reader(shard, &*file), found.len, range))
            }
        };
        Ok(read.transpose()?.unwrap_or_default())
    }

    fn shard_file(&self, shard: ShardId) -> io::Result<Option<ShardFile>> {
        let stat = |name: ShardName| stat_shard(self.dir(), &name.path(), name);
        let mut tries = SEARCH_ORDER
            .into_iter()
            .map(|state| self.name(shard, state));
        tries.find_map(|name| stat(name).transpose()).transpose()
    }

    fn sync_names(&self, directory: ShardDirectory) -> io::Result<()> {
        // Marked first, so that a name which is added meanwhile is not taken to be synced.
        if self.names_synced.lock().insert(directory) {
            let synced = self.dir().sync(&directory.name(self.pool_tag()));
            synced.inspect_err(|_| {
                self.names_synced.lock().remove(&directory);
            })?;
        }
        Ok(())
    }

    fn sync_unseals(&self) -> io::Result<()> {
        let directories = std::mem::take(&mut *self.unsealed_in.lock());
        let sync = |it: &ShardDirectory| unless_absent(self.dir().sync(&it.name(self.pool_tag())));
        let synced = directories.iter().try_for_each(sync);
        synced.inspect_err(|_| self.unsealed_in.lock().extend(&directories))
    }

    /// Renames a shard, unless it has that name already or does not exist.
    fn rename_shard(&self, shard: ShardId, from: ShardState, to: ShardState) -> io::Result<()> {
        let directory = ShardDirectory::of(shard.segment);
        let must_last = to == Open && directory != ShardDirectory::TOP;
        let from = self.path(shard, from);
        let to = self.path(shard, to);
        self.owned.change_names(|dir| {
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

impl Node for LocalNode {
    fn check(&self) -> io::Result<()> {
        self.owned.verify_if_idle()
    }

    fn read_record(&self, kind: RecordKind) -> io::Result<Option<Record>> {
        let Some(bytes) = read_record_file(self.dir(), kind)? else {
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
        let syncing_names = self.syncing_names.lock();
        self.sync_unseals()?;
        drop(syncing_names);
        self.owned.write_record(&Record {
            owner: self.terms.owner,
            kind,
            version,
            body: body.to_vec(),
        })
    }

    fn prepare(&self) -> io::Result<()> {
        self.owned.prepare()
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
        let names = self.dir().list(&directory.name(tag), usize::MAX)?;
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
        let Some(mut stamp) = self.owned.try_pause() else {
            return;
        };
        let written = std::mem::take(&mut *self.writing.lock());
        if !written.is_empty() {
            // Their failures will never be reported now, so nothing may rely on those writes.
            *stamp = None;
        }
        self.dir().close();
        drop(stamp);
        let mut reading = self.reading.lock();
        let _read: Vec<_> = std::iter::from_fn(|| reading.pop_lru()).collect();
        drop(reading);
    }

    fn advise(&self, shard: ShardId, range: Range<u64>, advice: Advice) {
        let is_unwise = advice == Advice::Prefetch && self.bad_sectors.any_in(shard);
        if !is_unwise && let Ok(Some(file)) = self.for_reading(shard) {
            file.advise(range, advice);
        }
    }

    fn write(&self, shard: ShardId, at: ShardOffset, bytes: &[u8]) -> io::Result<()> {
        self.owned.with_reserve(|| {
            let writer = self.for_writing(shard)?;
            let writer = &mut *writer.lock();
            if writer.holds_too_much() {
                self.write_held(shard, writer)?;
            }
            writer.write(at.bytes(), bytes)
        })?;
        (self.bad_sectors).forget(shard, at.bytes()..at.bytes() + bytes.len() as u64);
        Ok(())
    }

    fn sync(&self, shard: ShardId) -> io::Result<()> {
        self.existing(shard)
            .and_then(|file| file.sync())
            .inspect_err(|error| {
                // The shard is gone, though the stamp missed it: that can happen during our own change.
                if is_disturbance(error) && !self.removed.lock().contains(&shard) {
                    log::debug!("{shard:?} is gone from node {}", self.terms.owner.node);
                    self.owned.mark_disturbed();
                } else if is_medium_error(error) {
                    // Whoever tries again must write again, and gets a writer that leaves this file alone.
                    self.bad_sectors.note_incurable(shard);
                    self.close(shard);
                }
            })?;
        let _syncing_names = self.syncing_names.lock();
        self.sync_names(ShardDirectory::of(shard.segment))?;
        self.sync_names(ShardDirectory::TOP)?;
        self.owned.verify()
    }

    fn seal(&self, shard: ShardId, len: ShardOffset) -> io::Result<()> {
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
        self.removed.lock().push(shard, ());
        // Some filesystems cannot delete a file that is open.
        self.close(shard);
        let directory = ShardDirectory::of(shard.segment);
        self.owned.change_names(|dir| {
            for state in [Sealed, Open] {
                unless_absent(dir.remove(&self.path(shard, state)))?;
            }
            if directory != ShardDirectory::TOP {
                dir.remove_if_empty(&directory.name(self.pool_tag()));
            }
            Ok(())
        })?;
        self.bad_sectors.forget(shard, WHOLE_FILE);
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
