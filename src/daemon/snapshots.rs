//! Snapshots: those that a command asks for, and those that the mount takes on a schedule.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::Service;
use super::protocol::{ListedSnapshot, SnapshotOrigin, SnapshotReport, SnapshotRequest};
use crate::error::{Error, Result, fail};
use crate::format::{Generation, Origin, Snapshot};
use crate::fs::SnapshotError;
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
        self.write_back_mapped_pages();
        let snapshot = self.pool.fs()?.create_snapshot(name, origin);
        let snapshot = snapshot.map_err(explain)?;
        self.pool.fs()?.sync()?;
        log::info!("took snapshot {}", snapshot.name);
        Ok(snapshot)
    }

    fn delete(&self, name: &str) -> Result<Snapshot> {
        let _only_one = self.lock_snapshots()?;
        let snapshot = self.pool.fs()?.delete_snapshot(name)?;
        self.pool.fs()?.sync()?;
        log::info!("deleted snapshot {name}");
        Ok(snapshot)
    }

    /// By generation, since its name may have been given to another meanwhile.
    fn prune(&self, generation: Generation) -> Result<()> {
        let fs = self.pool.fs()?;
        let _only_one = self.lock_snapshots()?;
        if let Some(snapshot) = fs.meta.read(|view| view.snapshot(generation))? {
            fs.delete_snapshot(&snapshot.name)?;
            log::info!("pruned snapshot {}", snapshot.name);
        }
        Ok(())
    }

    /// Returns the snapshot that keeps what was there.
    fn restore(&self, name: &str) -> Result<Snapshot> {
        let fs = self.pool.fs()?;
        let _only_one = self.lock_snapshots()?;
        if self.mount_point.is_some() && self.mount.get().is_none() {
            fail!("the pool is just being mounted; try again");
        }
        self.write_back_mapped_pages();
        let generation = fs.find_snapshot(name)?;
        let taken_before = fs.meta.timeline().taken();
        let kept = fs.restore_snapshot(name).map_err(explain);
        // Otherwise the live tree now reads as the snapshot, whatever has failed or fails from here on.
        if fs.meta.timeline().taken() == taken_before {
            return kept;
        }
        log::info!("restoring snapshot {name}");
        drop(self.tell_kernel(generation));
        let fenced = fs.fence_open_files(generation);
        let finished = fenced.and(fs.finish_restoring());
        // Again, for the files that the snapshot lacks, and for answers that were on their way.
        let told = self.tell_kernel(generation);
        fs.sync()?;
        if let Err(error) = finished {
            fail!(
                "the files are now those of {name:?}, but cannot be changed yet ({error}); if the drives are full, free some space on them or add a node"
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
