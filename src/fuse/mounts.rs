//! Changing the kernel's table of mounts: adding views of a pool, altering them and removing them.
//!
//! fuser could make the mount, but it would later unmount by path, whatever was there by then.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};

use super::table::FILESYSTEM_TYPE;
use super::{MountOptions, View, fusermount};

const DEVICE: &str = "/dev/fuse";

/// What to do about a view that programs are still using.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WhenBusy {
    /// With [`io::ErrorKind::ResourceBusy`].
    Fail,
    /// Take it out of the tree, with all that is mounted inside it. Open files stay open.
    Detach,
}

/// Makes a mount, and returns the connection over which the kernel will send its requests.
pub(super) fn connect(pool: &Path, point: &Path, options: &MountOptions) -> io::Result<OwnedFd> {
    let device = File::options().read(true).write(true).open(DEVICE);
    let device = device.map_err(|error| {
        io::Error::other(format!(
            "{DEVICE} cannot be opened ({error}); load the fuse module, or get access to it"
        ))
    })?;
    let data = CString::new(format!(
        "fd={},rootmode={:o},user_id={},group_id={},{}",
        device.as_raw_fd(),
        libc::S_IFDIR,
        rustix::process::getuid().as_raw(),
        rustix::process::getgid().as_raw(),
        options.driver_options(),
    ))?;
    match rustix::mount::mount(pool, point, FILESYSTEM_TYPE, options.kernel_flags(), &*data) {
        Ok(()) => Ok(device.into()),
        Err(Errno::PERM) => fusermount::mount(pool, point, options),
        Err(error) => Err(error.into()),
    }
}

impl View {
    /// Shows the same files at `point` too. Only root may.
    pub fn bind(&self, point: &Path, options: &MountOptions) -> io::Result<()> {
        rustix::mount::mount_bind(&self.point, point)?;
        // A bind mount starts with the flags of its source.
        let flags = options.kernel_flags() | MountFlags::BIND;
        rustix::mount::mount_remount(point, flags, "").map_err(|error| {
            let _ = rustix::mount::unmount(point, UnmountFlags::DETACH);
            error.into()
        })
    }

    /// Gives this view and its mount new flags. Only root may.
    pub fn remount(&self, options: &MountOptions) -> io::Result<()> {
        Ok(rustix::mount::mount_remount(
            &self.point,
            options.kernel_flags(),
            "",
        )?)
    }

    /// The kernel unmounts whatever a path leads to, so the view must be uncovered.
    pub fn unmount(&self, when_busy: WhenBusy) -> io::Result<()> {
        let flags = match when_busy {
            WhenBusy::Fail => UnmountFlags::NOFOLLOW,
            WhenBusy::Detach => UnmountFlags::NOFOLLOW | UnmountFlags::DETACH,
        };
        match rustix::mount::unmount(&self.point, flags) {
            Err(Errno::PERM) => fusermount::unmount(&self.point, when_busy),
            other => Ok(other?),
        }
    }

    /// Ends the connection, which fails every call that waits on it, and detaches the view. Only root may.
    pub fn abort(&self) -> io::Result<()> {
        if self.inner_mount().is_some() || !self.is_uncovered() {
            return Err(io::Error::other(
                "something else is mounted on it or in it; unmount that first",
            ));
        }
        let flags = UnmountFlags::NOFOLLOW | UnmountFlags::DETACH | UnmountFlags::FORCE;
        Ok(rustix::mount::unmount(&self.point, flags)?)
    }

    /// Takes it out of the tree even if it is in use, unless another mount would go with it.
    pub fn detach_alone(&self) -> io::Result<()> {
        if let Some(inner) = self.inner_mount() {
            return Err(io::Error::other(format!(
                "something else is mounted at {}; unmount that first, or both with umount -l",
                inner.display()
            )));
        }
        if !self.is_uncovered() {
            return Err(io::Error::other(
                "another mount hides it; unmount that first",
            ));
        }
        self.unmount(WhenBusy::Detach)
    }

    /// Lets the kernel read `bytes` ahead, in fewer and larger requests. Only root may.
    pub(super) fn raise_readahead(&self, bytes: u32) -> io::Result<()> {
        let setting = format!("/sys/class/bdi/{}/read_ahead_kb", self.device);
        std::fs::write(setting, (bytes / 1024).to_string())
    }
}
