//! A 20 TB hard drive with nothing cached, played by a directory.
//!
//! Every call waits as long as the drive would take. Besides its real files, the drive claims to
//! have a shard of each phantom segment. Those can be looked up and deleted, but not read.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::format::file_names::ShardName;
use crate::layout::Epoch;
use crate::node::disk::{Dir, Disk, File, OpenMode};
use crate::node::{Advice, OsDisk, Site, Stamp};

pub(super) const DRIVE_BYTES: u64 = 20_000_000_000_000;
const SEEK: Duration = Duration::from_millis(8);
const BYTES_PER_SECOND: f64 = 200e6;

/// The segments that fill the drives.
#[derive(Clone, Copy)]
pub(super) struct Phantoms {
    pub epoch: Epoch,
    pub shard_bytes: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Speed {
    HardDrive,
    /// For work that is not measured.
    Instant,
}

struct Arm {
    speed: Speed,
    /// Held while the drive is busy. It remembers the last read or write: one that begins within
    /// that, or right after it, needs no seek.
    at: Mutex<(String, Range<u64>)>,
}

impl Arm {
    fn seek(&self) {
        self.transfer("", 0, 0);
    }

    fn transfer(&self, name: &str, offset: u64, len: usize) {
        if self.speed == Speed::Instant {
            return;
        }
        let mut at = self.at.lock();
        let follows = at.0 == name && (at.1.start + 1..=at.1.end).contains(&offset);
        let seeks = u32::from(!follows);
        std::thread::sleep(SEEK * seeks + Duration::from_secs_f64(len as f64 / BYTES_PER_SECOND));
        *at = (name.to_owned(), offset..offset + len as u64);
    }
}

/// `T` is the real disk, directory or file.
pub(super) struct Slow<T> {
    real: T,
    name: String,
    arm: Arc<Arm>,
    device: u64,
    phantoms: Option<Phantoms>,
}

impl Slow<OsDisk> {
    pub fn new(path: PathBuf, device: u64, phantoms: Option<Phantoms>, speed: Speed) -> Self {
        Self {
            real: OsDisk::new(path),
            name: String::new(),
            arm: Arc::new(Arm {
                speed,
                at: Mutex::default(),
            }),
            device,
            phantoms,
        }
    }
}

impl<T> Slow<T> {
    fn wrap<U>(&self, real: U, name: &str) -> Arc<Slow<U>> {
        Arc::new(Slow {
            real,
            name: name.to_owned(),
            arm: self.arm.clone(),
            device: self.device,
            phantoms: self.phantoms,
        })
    }

    fn after_seek(&self) -> &T {
        self.arm.seek();
        &self.real
    }
}

impl Disk for Slow<OsDisk> {
    fn site(&self) -> io::Result<Site> {
        Ok(Site {
            device: self.device,
            total_bytes: DRIVE_BYTES,
            free_bytes: DRIVE_BYTES / 100,
            ..self.real.site()?
        })
    }

    fn open(&self) -> io::Result<Option<Arc<dyn Dir>>> {
        Ok(self.after_seek().open()?.map(|dir| self.wrap(dir, "") as _))
    }

    fn create(&self) -> io::Result<()> {
        self.after_seek().create()
    }
}

impl Dir for Slow<Arc<dyn Dir>> {
    fn is_in_place(&self) -> io::Result<bool> {
        self.real.is_in_place()
    }

    fn stamp(&self) -> io::Result<Stamp> {
        self.real.stamp()
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.real.try_lock()
    }

    fn close(&self) {
        self.real.close();
    }

    fn is_closed(&self) -> bool {
        self.real.is_closed()
    }

    fn make_private(&self) -> io::Result<()> {
        self.real.make_private()
    }

    fn list(&self, directory: &str, limit: usize) -> io::Result<Vec<String>> {
        self.after_seek().list(directory, limit)
    }

    fn len_of(&self, name: &str) -> io::Result<Option<u64>> {
        let real = self.after_seek().len_of(name)?;
        let shard = name.rsplit('/').next().and_then(ShardName::parse);
        let is_meant = |it: &Phantoms| {
            shard.is_some_and(|shard| shard.sealed && shard.segment.epoch == it.epoch)
        };
        let phantom = self.phantoms.filter(is_meant);
        Ok(real.or(phantom.map(|it| it.shard_bytes.into())))
    }

    fn open(&self, name: &str, mode: OpenMode) -> io::Result<Option<Arc<dyn File>>> {
        let file = self.after_seek().open(name, mode)?;
        Ok(file.map(|file| self.wrap(file, name) as _))
    }

    fn make_directory(&self, name: &str) -> io::Result<()> {
        self.after_seek().make_directory(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.after_seek().rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.after_seek().remove(name)
    }

    fn remove_if_empty(&self, directory: &str) {
        self.after_seek().remove_if_empty(directory);
    }

    fn sync(&self, directory: &str) -> io::Result<()> {
        self.after_seek().sync(directory)
    }
}

impl File for Slow<Arc<dyn File>> {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let bytes = self.real.read(offset, len)?;
        self.arm.transfer(&self.name, offset, bytes.len());
        Ok(bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.arm.transfer(&self.name, offset, bytes.len());
        self.real.write(offset, bytes)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.real.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.after_seek().sync()
    }

    /// Nothing is cached, so nothing is gained by asking ahead.
    fn advise(&self, _: Range<u64>, _: Advice) {}
}
