//! A node's directory during one attachment: its names and its records, which are changed only for as
//! long as nobody else has changed them.
//!
//! This is what fences a writer where locks do not reach from one host to another. A new writer first
//! replaces the epoch record, and then looks at what the node holds. The old writer first writes, and
//! then looks at the epoch record. So at least one of them sees the other.

use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::disk::{Dir, File, OpenMode};
use super::local_location::read_record_file;
use super::{Access, Stamp, Terms, disturbed, in_use, is_disturbance, is_full};
use crate::format::file_names::{self, LOCK, RESERVES};
use crate::format::{Record, RecordKind};
use crate::layout::Epoch;

const RESERVE_BYTES: usize = 32 << 10;

pub(super) struct OwnedDir {
    dir: Arc<dyn Dir>,
    terms: Terms,
    /// The directory as we last left it, or `None` once someone else has changed it.
    stamp: Mutex<Option<Stamp>>,
    /// What the epoch record said when it was first read or last written. Taken after `stamp`.
    promised: Mutex<Option<Epoch>>,
    /// Whether the lock file exists and is locked. This mutex also keeps to one use of the scratch file at a time.
    has_lock_file: Mutex<bool>,
}

/// The epoch that a directory has promised. A record that cannot be read is like one that was lost: the
/// other nodes do the fencing.
pub(super) fn promised_epoch(dir: &dyn Dir, terms: &Terms) -> Option<Epoch> {
    let bytes = read_record_file(dir, RecordKind::Epoch).ok()??;
    let record = Record::parse(&bytes, RecordKind::Epoch).ok()?;
    (record.decode().ok()).filter(|_| record.owner.pool == terms.owner.pool)
}

impl OwnedDir {
    pub fn new(dir: Arc<dyn Dir>, terms: Terms, stamp: Stamp, promised: Option<Epoch>) -> Self {
        Self {
            dir,
            terms,
            stamp: Mutex::new(Some(stamp)),
            promised: Mutex::new(promised),
            has_lock_file: Mutex::new(false),
        }
    }

    /// The directory, for calls that change no names.
    pub fn dir(&self) -> &dyn Dir {
        &*self.dir
    }

    /// Every change of names goes through here. Adding a name to a directory that `rm -rf` is
    /// working on would make it fail, so we stop at the first sign of anyone else.
    pub fn change_names<T>(&self, change: impl FnOnce(&dyn Dir) -> io::Result<T>) -> io::Result<T> {
        if self.terms.access == Access::Read {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        let mut stamp = self.stamp.lock();
        if self.dir.is_closed() && stamp.is_some() && !self.dir.try_lock()? {
            return Err(in_use());
        }
        self.verify_locked(&mut stamp)?;
        let result = change(&*self.dir);
        // The new stamp would hide what another writer has changed meanwhile, so the epoch record is checked too.
        *stamp = self.dir.stamp().ok().filter(|_| self.has_kept_promise());
        result
    }

    fn has_kept_promise(&self) -> bool {
        let promised = *self.promised.lock();
        promised.is_none() || promised == promised_epoch(&*self.dir, &self.terms)
    }

    /// Fails if anyone else has changed the directory.
    pub fn verify(&self) -> io::Result<()> {
        self.verify_locked(&mut self.stamp.lock())
    }

    /// Like [`Self::verify`], but leaves that to a change that is under way, which may take long.
    pub fn verify_if_idle(&self) -> io::Result<()> {
        (self.stamp.try_lock()).map_or(Ok(()), |mut stamp| self.verify_locked(&mut stamp))
    }

    fn verify_locked(&self, stamp: &mut Option<Stamp>) -> io::Result<()> {
        let found = self.dir.stamp()?;
        if *stamp == Some(found) && self.dir.is_in_place()? {
            return Ok(());
        }
        let node = self.terms.owner.node;
        log::debug!("node {node} was left as {stamp:x?}, and is found as {found:x?}");
        *stamp = None;
        Err(disturbed())
    }

    /// Makes every later change fail.
    pub fn mark_disturbed(&self) {
        *self.stamp.lock() = None;
    }

    /// Keeps names from being changed, unless a change is under way. Set it to `None` to make that final.
    pub fn try_pause(&self) -> Option<MutexGuard<'_, Option<Stamp>>> {
        self.stamp.try_lock()
    }

    /// Runs `action`, and if the drive is full, gives up the reserve and runs it once more.
    pub fn with_reserve<T>(&self, mut action: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let release = |dir: &dyn Dir| Ok(RESERVES.map(|name| dir.remove(name).is_ok()));
        match action() {
            Err(error) if is_full(&error) && self.change_names(release)?.contains(&true) => {
                action()
            }
            other => other,
        }
    }

    /// Makes the directory private, and sets the reserve aside if there is room.
    pub fn prepare(&self) -> io::Result<()> {
        self.change_names(|dir| dir.make_private())?;
        // Not zeros, which a compressing filesystem would not store.
        let filler: Vec<u8> = (0..RESERVE_BYTES as u64 / 8)
            .flat_map(|word| twox_hash::XxHash3_64::oneshot(&word.to_le_bytes()).to_le_bytes())
            .collect();
        let fill = |name: &&str| self.create(name)?.write(0, &filler);
        match RESERVES.iter().try_for_each(fill) {
            Err(error) if is_full(&error) => Ok(()),
            other => other,
        }
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.change_names(|dir| dir.open(name, OpenMode::Create))?
            .ok_or_else(disturbed)
    }

    /// An empty file. What a crash left under that name would have to be read, and may have a bad sector.
    pub fn create_empty(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = self.create(name)?;
        file.set_len(0).map(|()| file)
    }

    /// The name of this writer's scratch file. A later writer deletes every file that begins so.
    pub fn scratch_name(&self) -> String {
        file_names::scratch(self.promised.lock().unwrap_or_default())
    }

    /// Replaces a record, atomically and durably.
    pub fn write_record(&self, record: &Record) -> io::Result<()> {
        let mut has_lock_file = self.has_lock_file.lock();
        let promise = (record.kind == RecordKind::Epoch).then(|| record.decode::<Epoch>().ok());
        let new_promise = promise
            .flatten()
            .filter(|it| Some(*it) != *self.promised.lock());
        let scratch = new_promise.map_or_else(|| self.scratch_name(), file_names::scratch);
        if new_promise.is_some() {
            // The last writer's scratch file may have the drive's last inode.
            self.remove_scratch_files_but(&scratch)?;
        }
        self.with_reserve(|| {
            let file = self.create_empty(&scratch)?;
            file.write(0, &record.to_bytes())?;
            file.sync()
        })?;
        self.change_names(|dir| {
            dir.rename(&scratch, record.kind.file_name())?;
            promise.inspect(|promise| *self.promised.lock() = *promise);
            // Holds on to the inode just freed: no segment can be dropped without a new anchor.
            drop(dir.open(&scratch, OpenMode::Create));
            Ok(())
        })?;
        if new_promise.is_some() {
            // An earlier writer may be held up between its last look at the epoch and its rename, as
            // over a broken network. Without its scratch file, that rename fails.
            self.remove_scratch_files_but(&scratch)?;
        }
        *has_lock_file = *has_lock_file || self.add_lock_file()?;
        self.dir.sync("")?;
        self.verify()
    }

    fn remove_scratch_files_but(&self, own: &str) -> io::Result<()> {
        let mut names = self.dir.list("", usize::MAX)?;
        names.retain(|name| file_names::is_scratch(name) && !name.starts_with(own));
        let remove = |name: &String| self.change_names(|dir| unless_absent(dir.remove(name)));
        names.iter().try_for_each(remove)
    }

    /// False if the drive has no room for it.
    fn add_lock_file(&self) -> io::Result<bool> {
        if self.dir.len_of(LOCK)?.is_none() {
            match self.create(LOCK) {
                Err(error) if is_full(&error) => return Ok(false),
                other => drop(other?),
            }
        }
        self.dir.try_lock()?.then_some(true).ok_or_else(in_use)
    }
}

pub(super) fn unless_absent(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if is_disturbance(&error) => Ok(()),
        other => other,
    }
}
