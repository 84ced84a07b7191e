//! Snapshots: those that a command asks for, and those that the mount takes on a schedule.

use std::path::Path;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::Service;
use super::protocol::{ListedSnapshot, SnapshotOrigin, SnapshotReport, SnapshotRequest};
use crate::error::{Error, Result, fail};
use crate::format::{Generation, Origin, Snapshot};
use crate::fs::{SnapshotError, Stale};
use crate::fuse::{InnerMount, Mount};
use crate::meta::Timeline;
use crate::pool::Pool;

/// How long a command waits for another that changes the snapshots.
const PATIENCE: Duration = Duration::from_secs(60);

impl From<Snapshot> for ListedSnapshot {
    fn from(snapshot: Snapshot) -> Self {
        Self {
            name: snapshot.name,
            created_unix_seconds: snapshot.created.seconds.try_into().unwrap_or(0),
            origin: match snapshot.origin {
                Origin::Command => SnapshotOrigin::Command,
                Origin::Schedule => SnapshotOrigin::Schedule,
                Origin::Restore => SnapshotOrigin::Restore,
            },
            unique_bytes: None,
        }
    }
}

/// Writes nothing.
pub(crate) fn list_snapshots(pool: &Pool) -> Result<SnapshotReport> {
    let fs = pool.fs()?;
    let describe = |(generation, snapshot): (Generation, Snapshot)| {
        Ok(ListedSnapshot {
            unique_bytes: Some(fs.content.bytes_only_in(generation)?),
            ..snapshot.into()
        })
    };
    let listed = fs.snapshots()?.into_iter().map(describe);
    Ok(SnapshotReport {
        snapshots: listed.collect::<Result<_>>()?,
        directory: fs.snapshots_directory()?,
    })
}

impl Service {
    pub(super) fn snapshot(&self, request: &SnapshotRequest) -> Result<SnapshotReport> {
        let fs = self.pool.fs()?;
        let snapshot = match request {
            SnapshotRequest::List => return list_snapshots(&self.pool),
            SnapshotRequest::Create(name) => self.take(name.as_deref(), Origin::Command)?,
            SnapshotRequest::Delete(name) => self.delete(name)?,
            SnapshotRequest::Restore(name) => self.restore(name)?,
        };
        Ok(SnapshotReport {
            snapshots: vec![snapshot.into()],
            directory: fs.snapshots_directory()?,
        })
    }

    fn lock_snapshots(&self) -> Result<MutexGuard<'_, ()>> {
        if self.pool.fs()?.is_read_only() {
            fail!("the pool is mounted read-only; remount it for writing, or unmount it");
        }
        let Some(only_one) = self.snapshotting.try_lock_for(PATIENCE) else {
            fail!("a snapshot is being restored; try again once that has ended");
        };
        Ok(only_one)
    }

    fn take(&self, name: Option<&str>, origin: Origin) -> Result<Snapshot> {
        let _only_one = self.lock_snapshots()?;
        self.write_back_mapped_pages()?;
        let snapshot = self.pool.fs()?.create_snapshot(name, origin);
        let snapshot = snapshot.map_err(explain)?;
        self.pool.sync()?;
        log::info!("took snapshot {}", snapshot.name);
        Ok(snapshot)
    }

    fn delete(&self, name: &str) -> Result<Snapshot> {
        let _only_one = self.lock_snapshots()?;
        if let Some(inner) = self.mount_inside_snapshot(name)? {
            fail!("deleting {name:?} would unmount {inner}; unmount that first");
        }
        let (snapshot, evicted) = self.delete_and_evict(name)?;
        self.pool.sync()?;
        log::info!("deleted snapshot {name}");
        evicted.map(|()| snapshot)
    }

    /// Also says whether the kernel has forgotten the snapshot's files, which it would go on serving.
    fn delete_and_evict(&self, name: &str) -> Result<(Snapshot, Result<()>)> {
        let fs = self.pool.fs()?;
        let generation = fs.find_snapshot(name)?;
        let snapshot = fs.delete_snapshot(name)?;
        let evicted = self.mount.get().map_or(Ok(()), |mount| {
            let mut held = fs.held_in_snapshot(generation).into_iter();
            held.try_for_each(|ino| mount.invalidate(Stale::Inode(ino)))
        });
        let evicted = evicted.or_else(|error| {
            fail!("the snapshot is deleted, but the kernel may still show its files ({error}); mount again")
        });
        Ok((snapshot, evicted))
    }

    fn inner_mounts(&self) -> Vec<InnerMount> {
        self.mount.get().map_or(Vec::new(), Mount::inner_mounts)
    }

    fn mount_inside_snapshot(&self, name: &str) -> Result<Option<InnerMount>> {
        let snapshots = Path::new("/").join(self.pool.fs()?.snapshots_directory()?);
        let is_inside = |inner: &InnerMount| {
            let below = inner.path_in_pool.strip_prefix(&snapshots);
            below.is_ok_and(|below| below.iter().next().is_some_and(|first| first == name))
        };
        Ok(self.inner_mounts().into_iter().find(is_inside))
    }

    /// A filesystem whose mount point differs between two trees. The kernel unmounts it, in every
    /// namespace, as soon as it learns that the name has changed.
    fn displaced_mount(&self, trees: [Option<Generation>; 2]) -> Result<Option<InnerMount>> {
        for inner in self.inner_mounts() {
            if self.pool.fs()?.path_differs(&inner.path_in_pool, trees)? {
                return Ok(Some(inner));
            }
        }
        Ok(None)
    }

    /// By generation, since its name may have been given to another meanwhile.
    fn prune(&self, generation: Generation) -> Result<()> {
        let fs = self.pool.fs()?;
        let _only_one = self.lock_snapshots()?;
        let Some(Snapshot { name, .. }) = fs.meta.read(|view| view.snapshot(generation))? else {
            return Ok(());
        };
        if let Some(inner) = self.mount_inside_snapshot(&name)? {
            log::warn!("snapshot {name} is kept, because pruning it would unmount {inner}");
            return Ok(());
        }
        let (_, evicted) = self.delete_and_evict(&name)?;
        log::info!("pruned snapshot {name}");
        evicted
    }

    /// Returns the snapshot that keeps what was there.
    fn restore(&self, name: &str) -> Result<Snapshot> {
        let fs = self.pool.fs()?;
        let _only_one = self.lock_snapshots()?;
        if self.mount_point.is_some() && self.mount.get().is_none() {
            fail!("the pool is just being mounted; try again");
        }
        let generation = fs.find_snapshot(name)?;
        if let Some(inner) = self.displaced_mount([None, Some(generation)])? {
            fail!(
                "restoring {name:?} would unmount {inner}, whose mount point the snapshot lacks; unmount that first"
            );
        }
        self.write_back_mapped_pages()?;
        let taken_before = fs.meta.timeline().taken();
        let kept = fs.restore_snapshot(name).map_err(explain);
        // Otherwise the live tree now reads as the snapshot, whatever has failed or fails from here on.
        if fs.meta.timeline().taken() == taken_before {
            return kept;
        }
        log::info!("restoring snapshot {name}");
        // Something may have been mounted or renamed since the check above.
        let displaced = self.displaced_mount([Some(fs.meta.timeline().taken()), Some(generation)]);
        drop(self.tell_kernel(generation));
        let fenced = fs.fence_open_files(generation);
        let finished = fenced.and(fs.finish_restoring());
        // Again, for the files that the snapshot lacks, and for answers that were on their way.
        let told = self.tell_kernel(generation);
        self.pool.sync()?;
        if let Err(error) = finished {
            fail!(
                "the files are now those of {name:?}, but cannot be changed yet ({error}); if the drives are full, free some space on them or add a node"
            );
        }
        if let Some(inner) = displaced? {
            fail!(
                "the files are now those of {name:?}, but that has unmounted {inner}; mount it again"
            );
        }
        told.and(kept)
    }

    fn tell_kernel(&self, restored: Generation) -> Result<()> {
        let Some(mount) = self.mount.get() else {
            return Ok(());
        };
        let mut outcome = Ok(());
        self.pool.fs()?.for_each_stale(restored, |stale| {
            if let Err(error) = mount.invalidate(stale) {
                outcome = Err(error);
            }
        })?;
        outcome.map_err(|error| {
            Error::Message(format!(
                "the snapshot is restored, but the kernel may still show the old files ({error}); mount again"
            ))
        })
    }
}

fn explain(error: SnapshotError) -> Error {
    match error {
        SnapshotError::Fs(error) if error.errno() == libc::ENOSPC => Error::Message(
            "the pool is too full for another snapshot; delete one, or add a node".into(),
        ),
        other => other.into(),
    }
}

/// Keeps to the setting `snapshots`.
#[derive(Default)]
pub(super) struct Scheduler {
    /// How things stood at the last look, and when that was. Looking again would wake the drives.
    last: Option<(Timeline, i64)>,
}

impl Scheduler {
    pub fn take_and_prune(&mut self, service: &Service) -> Result<()> {
        let fs = service.pool.fs()?;
        let log = &service.pool.log;
        let schedule = &service.spec.settings.snapshots;
        let now = log.clock.since_1970().as_secs() as i64;
        let timeline = fs.meta.timeline();
        let is_as_before = |(then, at)| then == timeline && !schedule.tells_apart(at, now);
        if self.last.is_some_and(is_as_before) || fs.is_read_only() || !log.is_writable() {
            return Ok(());
        }
        let scheduled = || -> Result<Vec<_>> {
            let all = fs.snapshots()?.into_iter();
            Ok(all
                .filter(|(_, it)| it.origin == Origin::Schedule)
                .collect())
        };
        let is_due = scheduled()?.last().is_none_or(|(generation, last)| {
            timeline.has_changed_since(*generation)
                && schedule.tells_apart(last.created.seconds, now)
        });
        // If the pool is too full for that, pruning may help.
        let taken = is_due.then(|| service.take(None, Origin::Schedule));
        let scheduled = scheduled()?;
        let times = Vec::from_iter(scheduled.iter().map(|(_, it)| it.created.seconds));
        for at in schedule.unwanted(&times) {
            service.prune(scheduled[at].0)?;
        }
        taken.transpose()?;
        self.last = Some((timeline, now));
        Ok(())
    }
}
