//! The newest anchor that any node may have, and whether another is due.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use parking_lot::Mutex;

use super::{Condition, Members, NodeTable, identify};
use crate::format::Anchor;
use crate::layout::{NodeSet, Position};

#[derive(Default)]
pub(crate) struct NewestAnchor(Mutex<State>);

#[derive(Default)]
struct State {
    anchor: Anchor,
    due: bool,
}

impl NewestAnchor {
    pub fn get(&self) -> Anchor {
        self.0.lock().anchor.clone()
    }

    pub fn members(&self) -> NodeSet {
        self.0.lock().anchor.members
    }

    /// Whether nothing more may be acknowledged before a new anchor is written.
    pub fn is_due(&self) -> bool {
        self.0.lock().due
    }

    pub fn set_due(&self) {
        self.0.lock().due = true;
    }

    /// Asks for a new anchor, unless this one says that the log is durable up to `head`.
    pub fn set_due_if_behind(&self, head: Position) {
        let mut state = self.0.lock();
        state.due |= state.anchor.head < head;
    }

    /// Takes the newest one that was found on the nodes.
    pub(super) fn adopt(&self, anchor: Anchor) {
        self.0.lock().anchor = anchor;
    }

    /// Takes one that is about to be written.
    pub(super) fn advance(&self, anchor: Anchor) {
        let mut state = self.0.lock();
        assert!(anchor.rank() > state.anchor.rank(), "M4");
        *state = State { anchor, due: false };
    }

    /// Marks the vacant nodes whose drive is not mounted, so that they are not made again.
    pub(super) fn mark_absent_drives(&self, nodes: &NodeTable) {
        let drives = self.0.lock().anchor.drives.clone();
        let drives = drives
            .iter()
            .filter(|drive| !drive.is_empty())
            .map(|drive| Path::new(OsStr::from_bytes(drive)));
        nodes.update_each(|entry| {
            if entry.condition == Condition::Vacant
                && let Some(site) = &entry.site
                && let Some(drive) = identify::absent_drive(site, drives.clone())
            {
                entry.condition = Condition::DriveGone(drive.to_owned());
            }
        });
    }
}

/// Records in `anchor` which drive each of `members` is on.
pub(super) fn note_drives(anchor: &mut Anchor, nodes: &NodeTable, members: &Members) {
    // A node that has lost its member may be looking at the disk beneath the drive.
    let mount_points = nodes.map(|entry| {
        let is_member = entry.member().is_some_and(|member| members.has(member));
        let site = entry.site.as_ref().filter(|_| is_member)?;
        Some(site.mount_point.as_os_str().as_bytes().to_vec())
    });
    anchor.drives.resize(mount_points.len(), Default::default());
    for (drive, mount_point) in anchor.drives.iter_mut().zip(mount_points) {
        if let Some(mount_point) = mount_point {
            *drive = mount_point.into();
        }
    }
}
