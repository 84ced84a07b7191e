//! The node layer's view of the simulated drives.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use rand::RngExt;

use super::medium::{FileId, SimDir};
use super::world::{Call, DirId, DriveClock, Sabotage, Shared, World};
use crate::format::file_names::ShardName;
use crate::node::disk::{Advice, Dir, Disk, File, OpenMode, Site, Stamp};
use crate::node::{LocalLocation, Location};

const DRIVE_BYTES: u64 = 48 << 20;

/// One drive, as one process sees it.
#[derive(Clone)]
pub(super) struct SimDisk {
    pub world: Shared,
    pub process: u64,
    pub drive: usize,
}

impl SimDisk {
    pub fn into_location(self, name: String) -> Arc<dyn Location> {
        let clock = Arc::new(DriveClock(self.world.clone()));
        Arc::new(LocalLocation::new(name, Box::new(self), clock))
    }

    fn with<T>(&self, action: impl FnOnce(&mut World) -> io::Result<T>) -> io::Result<T> {
        let world = &mut *self.world.lock();
        world.check_alive(self.process)?;
        if world.drives[self.drive].hung {
            Err(io::ErrorKind::TimedOut.into())
        } else {
            action(world)
        }
    }

    fn visible_dir(&self, world: &World) -> Option<DirId> {
        let drive = &world.drives[self.drive];
        drive.dir.filter(|_| !drive.unmounted)
    }
}

impl Disk for SimDisk {
    fn site(&self) -> io::Result<Site> {
        self.with(|world| {
            let drive = &world.drives[self.drive];
            let mount_point = PathBuf::from(format!("/drive{}", self.drive));
            let total_bytes = DRIVE_BYTES * if drive.is_big { 10 } else { 1 };
            Ok(Site {
                path: mount_point.join("node"),
                mount_point: if drive.unmounted {
                    "/".into()
                } else {
                    mount_point
                },
                device: self.drive as u64,
                host: 0,
                read_only: false,
                total_bytes,
                free_bytes: total_bytes
                    .saturating_sub(drive.dir.map_or(0, |dir| world.dirs[dir].used_bytes())),
                free_inodes: None,
            })
        })
    }

    fn open(&self) -> io::Result<Option<Arc<dyn Dir>>> {
        let open = |dir| {
            Arc::new(OpenDir {
                disk: self.clone(),
                dir,
            }) as Arc<dyn Dir>
        };
        self.with(|world| Ok(self.visible_dir(world).map(open)))
    }

    fn create(&self) -> io::Result<()> {
        self.with(|world| {
            world.begin_change(self.process, self.drive, None)?;
            if world.drives[self.drive].unmounted {
                world.violate(format!(
                    "a node was made beneath unmounted drive {}",
                    self.drive
                ));
            } else if world.drives[self.drive].dir.is_none() {
                world.drives[self.drive].dir = Some(world.add_dir(SimDir::default()));
            }
            Ok(())
        })
    }
}

#[derive(Clone)]
struct OpenDir {
    disk: SimDisk,
    dir: DirId,
}

impl OpenDir {
    /// An unmounted drive is out of reach, even through what is open on it.
    fn reach<T>(&self, action: impl FnOnce(&mut World) -> io::Result<T>) -> io::Result<T> {
        self.disk
            .with(|world| match &world.drives[self.disk.drive] {
                drive if drive.unmounted && drive.dir == Some(self.dir) => {
                    Err(io::Error::from_raw_os_error(libc::EIO))
                }
                _ => action(world),
            })
    }

    fn change<T>(&self, action: impl FnOnce(&mut World) -> io::Result<T>) -> io::Result<T> {
        self.reach(|world| {
            world.begin_change(self.disk.process, self.disk.drive, Some(self.dir))?;
            action(world)
        })
    }

    fn let_interloper_act(&self, call: Call) {
        let due = (self.disk.world.lock().interloper).take_if(|(before, _)| *before == call);
        due.into_iter().for_each(|(_, act)| act());
    }

    fn change_name(&self, from: &str, to: Option<&str>) -> io::Result<()> {
        self.change(|world| {
            world.roll_for_error(self.disk.drive)?;
            world.dirs[self.dir]
                .rename(from, to)
                .then_some(())
                .ok_or(io::ErrorKind::NotFound.into())
        })
    }
}

impl Dir for OpenDir {
    fn is_in_place(&self) -> io::Result<bool> {
        self.disk
            .with(|world| Ok(self.disk.visible_dir(world) == Some(self.dir)))
    }

    fn stamp(&self) -> io::Result<Stamp> {
        self.reach(|world| {
            Ok(Stamp {
                directory: self.dir as u128,
                changed: world.dirs[self.dir].stamp,
            })
        })
    }

    /// As on a network filesystem that passes on no locks.
    fn try_lock(&self) -> io::Result<bool> {
        Ok(true)
    }

    fn close(&self) {}

    fn is_closed(&self) -> bool {
        false
    }

    fn make_private(&self) -> io::Result<()> {
        self.change(|_| Ok(()))
    }

    fn list(&self, directory: &str, limit: usize) -> io::Result<Vec<String>> {
        self.let_interloper_act(Call::List);
        self.reach(|world| Ok(world.dirs[self.dir].list(directory).take(limit).collect()))
    }

    fn len_of(&self, name: &str) -> io::Result<Option<u64>> {
        self.reach(|world| {
            let dir = &world.dirs[self.dir];
            Ok(dir
                .names
                .get(name)
                .map(|file| dir.files[*file].cached.len() as u64))
        })
    }

    /// A subdirectory is there for as long as a name leads through it.
    fn make_directory(&self, _: &str) -> io::Result<()> {
        self.change(|_| Ok(()))
    }

    fn remove_if_empty(&self, _: &str) {}

    fn open(&self, name: &str, mode: OpenMode) -> io::Result<Option<Arc<dyn File>>> {
        let file = match self.reach(|world| Ok(world.dirs[self.dir].names.get(name).copied()))? {
            None if mode == OpenMode::Create => {
                Some(self.change(|world| Ok(world.dirs[self.dir].create(name)))?)
            }
            found => found,
        };
        let dir = self.clone();
        Ok(file.map(|file| Arc::new(OpenFile { dir, file }) as Arc<dyn File>))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.let_interloper_act(Call::Rename);
        self.change_name(from, Some(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change_name(name, None)
    }

    fn sync(&self, directory: &str) -> io::Result<()> {
        self.change(|world| {
            world.roll_for_error(self.disk.drive)?;
            if world.sabotage != Some(Sabotage::SkipDirectorySync) {
                world.dirs[self.dir].sync_directory(directory);
            }
            Ok(())
        })
    }
}

struct OpenFile {
    dir: OpenDir,
    file: FileId,
}

impl OpenFile {
    /// Set if the file is a shard. It may have become one since it was opened.
    fn shard(&self, world: &World) -> Option<ShardName> {
        let names = &world.dirs[self.dir.dir].names;
        let (name, _) = names.iter().find(|(_, file)| **file == self.file)?;
        ShardName::parse(name.rsplit('/').next()?)
    }
}

impl File for OpenFile {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.dir.reach(|world| {
            world.roll_for_error(self.dir.disk.drive)?;
            world.wake(self.dir.disk.drive);
            if world.dirs[self.dir.dir].files[self.file].fails_to_read(offset as usize, len) {
                return Err(world.give_up_on_sector());
            }
            let rest = world.dirs[self.dir.dir].files[self.file]
                .cached
                .get(offset as usize..)
                .unwrap_or_default();
            Ok(rest[..len.min(rest.len())].to_vec())
        })
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.dir.change(|world| {
            if let Some(shard) = self.shard(world) {
                let node = world
                    .drives
                    .iter()
                    .find(|drive| drive.dir == Some(self.dir.dir))
                    .map(|drive| drive.node);
                node.inspect(|node| world.check_rewrite(*node, shard, offset as usize, bytes));
            }
            if world.dirs[self.dir.dir].files[self.file]
                .fails_to_write(offset as usize, bytes.len())
            {
                return Err(world.give_up_on_sector());
            }
            // A write that fails may have got part of the way.
            let result = world.roll_for_error(self.dir.disk.drive);
            let len = if result.is_ok() {
                bytes.len()
            } else {
                world.rng.random_range(0..=bytes.len())
            };
            world.dirs[self.dir.dir].files[self.file].write(offset as usize, &bytes[..len]);
            result
        })
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.dir.change(|world| {
            world.dirs[self.dir.dir].files[self.file].set_len(len as usize);
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.dir.let_interloper_act(Call::Sync);
        self.dir.change(|world| {
            world.wake(self.dir.disk.drive);
            let mut result = world.roll_for_error(self.dir.disk.drive);
            if world.dirs[self.dir.dir].files[self.file].take_doomed_write() {
                result = Err(io::Error::from_raw_os_error(libc::EIO));
            }
            let skipped =
                world.sabotage == Some(Sabotage::SkipShardSync) && self.shard(world).is_some();
            let dir = &mut world.dirs[self.dir.dir];
            match result {
                Err(_) => dir.files[self.file].fail_sync(),
                Ok(()) if skipped => {}
                Ok(()) => dir.files[self.file].sync(),
            }
            let linked = dir.names.values().any(|file| *file == self.file);
            result.and(if linked {
                Ok(())
            } else {
                Err(crate::node::disturbed())
            })
        })
    }

    fn advise(&self, _: Range<u64>, advice: Advice) {
        if advice == Advice::Evict {
            self.dir.disk.world.lock().dirs[self.dir.dir].files[self.file].evict();
        }
    }
}
