//! The words after `-o` that concern the kernel or the filesystem.

use fuser::{MountOption, SessionACL};

use crate::fs::{Atime, FsOptions, Synchronous};

pub(crate) const KNOWN_OPTIONS: &str = "ro, rw, allow_other, allow_root, auto_unmount, noatime, relatime, \
    strictatime, dev, nodev, suid, nosuid, exec, noexec, sync, async, dirsync";

#[derive(Clone, Debug, Default)]
pub(crate) struct MountOptions {
    pub fs: FsOptions,
    pub(super) access: SessionACL,
    pub(super) flags: Vec<MountOption>,
}

impl MountOptions {
    /// Applies one option, over any earlier one that it contradicts. False if it is unknown.
    pub fn set(&mut self, option: &str) -> bool {
        use MountOption::{AutoUnmount, Dev, DirSync, NoExec, Suid, Sync};
        match option {
            "ro" | "rw" => self.fs.read_only = option == "ro",
            "allow_other" => self.access = SessionACL::All,
            "allow_root" => self.access = SessionACL::RootAndOwner,
            "noatime" => self.fs.atime = Atime::Never,
            "atime" | "relatime" => self.fs.atime = Atime::Relative,
            "strictatime" => self.fs.atime = Atime::Always,
            "dev" | "nodev" => self.switch(Dev, option == "dev"),
            "suid" | "nosuid" => self.switch(Suid, option == "suid"),
            "exec" | "noexec" => self.switch(NoExec, option == "noexec"),
            "sync" | "async" => self.switch(Sync, option == "sync"),
            "dirsync" => self.switch(DirSync, true),
            "auto_unmount" => self.switch(AutoUnmount, true),
            // Always in force, or meant for mount(8) and systemd.
            ""
            | "defaults"
            | "default_permissions"
            | "acl"
            | "user_xattr"
            | "auto"
            | "noauto"
            | "nofail"
            | "_netdev"
            | "user"
            | "users"
            | "nouser" => {}
            _ => return option.starts_with("x-") || option.starts_with("comment="),
        }
        // The kernel leaves synchronous directory changes to the filesystem.
        self.fs.synchronous = match () {
            () if self.flags.contains(&Sync) => Synchronous::Everything,
            () if self.flags.contains(&DirSync) => Synchronous::Names,
            () => Synchronous::Nothing,
        };
        true
    }

    fn switch(&mut self, flag: MountOption, on: bool) {
        self.flags.retain(|held| *held != flag);
        self.flags.extend(on.then_some(flag));
    }
}
