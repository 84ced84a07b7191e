//! Taking and deleting snapshots, and the directory in which they appear.

use std::time::{Duration, SystemTime};

use bytesize::ByteSize;

use super::durability::Subject;
use super::error::refuse_if;
use super::names::check_name;
use super::{Fs, FsError, MAX_NAME_BYTES, Result};
use crate::content::{Need, Txn};
use crate::format::{Generation, Ino, Origin, Snapshot, Timestamp};
use crate::meta::{MetaError, View};

const DIRECTORY: &str = ".snapshots";
/// For a pool that has a file of that name. A number is added if it has this one too.
const OTHER_DIRECTORY: &str = ".mendfs-snapshots";
/// The end of the year 9999. RFC 3339 can write nothing later.
const LATEST_SECOND: i64 = 253_402_300_799;

#[derive(Debug, thiserror::Error)]
pub(crate) enum SnapshotError {
    #[error(transparent)]
    Fs(#[from] FsError),
    #[error(
        "{0:?} cannot name a snapshot; use from 1 to {MAX_NAME_BYTES} bytes, without a slash or a control character, and not \".\" or \"..\""
    )]
    BadName(String),
    #[error("there is already a snapshot named {0:?}; choose another name, or delete that one")]
    Exists(String),
    #[error("there is no snapshot named {0:?}; `mendfs snapshot list` shows them")]
    Unknown(String),
    #[error("restoring it takes about {} of room, which the pool lacks; delete other snapshots, or files that are newer than all of them", ByteSize(*.0))]
    NoRoomToRestore(u64),
    #[error("the pool has had all the {} snapshots that it can; copy its files to a new one", Generation::MAX.0)]
    UsedUp,
}

impl From<MetaError> for SnapshotError {
    fn from(error: MetaError) -> Self {
        Self::Fs(error.into())
    }
}

pub(super) type SnapshotResult<T> = std::result::Result<T, SnapshotError>;

/// Each change is durable after the next [`Fs::sync`].
impl Fs {
    /// Without a `name`, it is named after the time.
    pub fn create_snapshot(&self, name: Option<&str>, origin: Origin) -> SnapshotResult<Snapshot> {
        if let Some(name) = name
            && (check_name(name.as_bytes()).is_err() || name.contains(char::is_control))
        {
            return Err(SnapshotError::BadName(name.into()));
        }
        self.prepare_for_snapshot()?;
        self.change(Subject::Snapshots, Need::ForSnapshots(0), |txn| {
            let now = self.now();
            let name = match name {
                Some(name) => name.to_owned(),
                None => free_name(txn.view(), "", now)?,
            };
            add(txn, &name, now, origin)
        })
    }

    /// A snapshot would otherwise keep the bytes of files that were deleted just before it.
    pub(super) fn prepare_for_snapshot(&self) -> Result<()> {
        refuse_if(self.is_read_only(), libc::EROFS)?;
        self.finish_restoring()?;
        self.reap()
    }

    /// Needs no room. The space comes back as the pool is reclaimed.
    pub fn delete_snapshot(&self, name: &str) -> SnapshotResult<Snapshot> {
        loop {
            let deleted = self
                .content
                .update(Need::Nothing, |txn| -> SnapshotResult<_> {
                    refuse_if(self.is_read_only(), libc::EROFS)?;
                    let generation = find(txn.view(), name)?;
                    if txn.view().timeline().restoring() == Some(generation) {
                        return Ok(None);
                    }
                    Ok(Some(txn.delete_snapshot(generation, self.now())?))
                })?;
            match deleted {
                Some(snapshot) => return Ok(snapshot),
                None => self.finish_restoring()?,
            }
        }
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<(Generation, Snapshot)>> {
        Ok(self.meta.read(|view| view.snapshots())?)
    }

    /// The name in the root that leads to them.
    pub fn snapshots_directory(&self) -> Result<String> {
        self.meta.read(directory_name)
    }

    /// Whether what a name leads to can change without a call from the kernel.
    pub fn may_lead_to_snapshots(directory: Ino, name: &[u8]) -> bool {
        let is_ours = name == DIRECTORY.as_bytes() || name.starts_with(OTHER_DIRECTORY.as_bytes());
        directory == Ino::SNAPSHOTS || directory == Ino::ROOT && is_ours
    }
}

pub(super) fn add(
    txn: &mut Txn<'_>,
    name: &str,
    now: Timestamp,
    origin: Origin,
) -> SnapshotResult<Snapshot> {
    if txn.view().snapshot_named(name)?.is_some() {
        return Err(SnapshotError::Exists(name.into()));
    }
    if txn.view().timeline().taken() >= Generation::MAX {
        return Err(SnapshotError::UsedUp);
    }
    Ok(txn.add_snapshot(name, now, origin)?)
}

pub(super) fn find(view: View<'_>, name: &str) -> SnapshotResult<Generation> {
    let found = view.snapshot_named(name)?;
    found.ok_or_else(|| SnapshotError::Unknown(name.into()))
}

/// Such as "2025-01-31T12-00-00Z", after `prefix`. Windows could not show a name with colons.
pub(super) fn free_name(view: View<'_>, prefix: &str, now: Timestamp) -> Result<String> {
    let since_1970 = Duration::from_secs(now.seconds.clamp(0, LATEST_SECOND).unsigned_abs());
    let time = humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + since_1970);
    let name = format!("{prefix}{time}").replace(':', "-");
    first_free(view, Ino::SNAPSHOTS, &name)
}

/// `name`, or if `directory` has that, "name-2" and so on.
fn first_free(view: View<'_>, directory: Ino, name: &str) -> Result<String> {
    let mut candidate = name.to_owned();
    let mut count = 1u64;
    while view.entry(directory, candidate.as_bytes())?.is_some() {
        count += 1;
        candidate = format!("{name}-{count}");
    }
    Ok(candidate)
}

fn directory_name(view: View<'_>) -> Result<String> {
    match view.entry(Ino::ROOT, DIRECTORY.as_bytes())? {
        None => Ok(DIRECTORY.into()),
        Some(_) => first_free(view, Ino::ROOT, OTHER_DIRECTORY),
    }
}

/// A pool that has never had a snapshot keeps no name back, so a program can still make one of them.
pub(super) fn leads_to_them(view: View<'_>, directory: Ino, name: &[u8]) -> Result<bool> {
    Ok(directory == Ino::ROOT
        && Fs::may_lead_to_snapshots(directory, name)
        && view.timeline().taken() > Generation::default()
        && directory_name(view)?.as_bytes() == name)
}

pub(super) fn look_up(view: View<'_>, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
    match leads_to_them(view, directory, name)? {
        true => Ok(Some(Ino::SNAPSHOTS)),
        false => Ok(view.entry(directory, name)?.map(|entry| entry.ino)),
    }
}
