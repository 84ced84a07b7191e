//! The words after `-o` that concern the kernel or the filesystem.

use fuser::SessionACL;
use rustix::mount::MountFlags;

use crate::fs::{Atime, FsOptions, Synchronous};

pub(crate) const KNOWN_OPTIONS: &str = "ro, rw, remount, allow_other, allow_root, auto_unmount, \
    noatime, relatime, strictatime, diratime, nodiratime, lazytime, nolazytime, dev, nodev, suid, \
    nosuid, exec, noexec, symfollow, nosymfollow, sync, async, dirsync";

/// A flag of the kernel, the word that sets it, and the word that clears it.
const SWITCHES: [(MountFlags, &str, &str); 8] = [
    (MountFlags::RDONLY, "ro", "rw"),
    (MountFlags::NODEV, "nodev", "dev"),
    (MountFlags::NOSUID, "nosuid", "suid"),
    (MountFlags::NOEXEC, "noexec", "exec"),
    (MountFlags::NOSYMFOLLOW, "nosymfollow", "symfollow"),
    (MountFlags::SYNCHRONOUS, "sync", "async"),
    (MountFlags::NODIRATIME, "nodiratime", "diratime"),
    (MountFlags::LAZYTIME, "lazytime", "nolazytime"),
];

/// Words that ask for nothing here. One that ends in `=` or `-` stands for all that begin with it.
const IGNORED: [&str; 4] = [
    // Always in force.
    "defaults default_permissions acl user_xattr nonempty",
    // Meant for mount(8) and systemd.
    "auto noauto nofail _netdev user user= nouser users nousers owner noowner group nogroup \
     comment= helper= uhelper= x- X- private rprivate shared rshared slave rslave unbindable \
     runbindable",
    // Linux accepts these for any filesystem, and they make no difference on FUSE.
    "silent loud mand nomand iversion noiversion",
    // A remount repeats these from the table of mounts.
    "user_id= group_id= seclabel",
];

#[derive(Clone, Debug)]
pub(crate) struct MountOptions {
    /// Remove the mount if its process dies.
    pub auto_unmount: bool,
    /// Change a mount, and do not make one.
    pub remount: bool,
    pub(super) access: SessionACL,
    atime: Atime,
    flags: MountFlags,
}

impl Default for MountOptions {
    /// What the kernel does when it is given no flags.
    fn default() -> Self {
        Self {
            auto_unmount: false,
            remount: false,
            access: SessionACL::Owner,
            atime: Atime::Relative,
            flags: MountFlags::empty(),
        }
    }
}

impl MountOptions {
    /// The words that clear every switch. mount(8) takes them for granted, and never passes them.
    pub fn implied_by_mount() -> impl Iterator<Item = &'static str> {
        SWITCHES.into_iter().map(|(_, _, clearing)| clearing)
    }

    /// Applies one option, over any earlier one that it contradicts. False if it is unknown.
    pub fn set(&mut self, word: &str) -> bool {
        for (flag, setting, clearing) in SWITCHES {
            if word == setting || word == clearing {
                self.flags.set(flag, word == setting);
                return true;
            }
        }
        match word {
            "allow_other" => self.access = SessionACL::All,
            "allow_root" => self.access = SessionACL::RootAndOwner,
            "noatime" => self.atime = Atime::Never,
            "atime" | "relatime" => self.atime = Atime::Relative,
            "strictatime" => self.atime = Atime::Always,
            "nostrictatime" if self.atime == Atime::Always => self.atime = Atime::Relative,
            // As in the kernel, where `relatime` is what remains when nothing else is asked for.
            "nostrictatime" | "norelatime" | "" => {}
            "dirsync" => self.flags |= MountFlags::DIRSYNC,
            "auto_unmount" => self.auto_unmount = true,
            "remount" => self.remount = true,
            _ => return is_ignored(word),
        }
        true
    }

    /// The part that the kernel leaves to the filesystem.
    pub fn fs(&self) -> FsOptions {
        let synchronous = if self.flags.contains(MountFlags::SYNCHRONOUS) {
            Synchronous::Everything
        } else if self.flags.contains(MountFlags::DIRSYNC) {
            Synchronous::Names
        } else {
            Synchronous::Nothing
        };
        FsOptions {
            read_only: self.flags.contains(MountFlags::RDONLY),
            atime: self.atime,
            directory_atime: !self.flags.contains(MountFlags::NODIRATIME),
            synchronous,
        }
    }

    /// Words that [`MountOptions::set`] turns back into the same flags.
    pub fn words(&self) -> Vec<&'static str> {
        let switches = SWITCHES.map(|(flag, setting, clearing)| {
            if self.flags.contains(flag) {
                setting
            } else {
                clearing
            }
        });
        let mut words = switches.to_vec();
        words.extend(
            self.flags
                .contains(MountFlags::DIRSYNC)
                .then_some("dirsync"),
        );
        words.push(match self.atime {
            Atime::Never => "noatime",
            Atime::Relative => "relatime",
            Atime::Always => "strictatime",
        });
        words
    }

    /// An option of these that a remount cannot add to a mount that has `current`.
    pub fn beyond_remount(&self, current: &Self) -> Option<&'static str> {
        let added = self.flags - current.flags;
        match self.access {
            SessionACL::All if current.access == SessionACL::Owner => Some("allow_other"),
            SessionACL::RootAndOwner if current.access == SessionACL::Owner => Some("allow_root"),
            _ => added.contains(MountFlags::DIRSYNC).then_some("dirsync"),
        }
    }

    /// An option of these that a view cannot have unless its whole mount does, which has `shared`.
    pub fn beyond_view(&self, shared: &Self) -> Option<&'static str> {
        if (self.flags - shared.flags).contains(MountFlags::SYNCHRONOUS) {
            Some("sync")
        } else if (shared.flags - self.flags).contains(MountFlags::RDONLY) {
            Some("rw")
        } else {
            self.beyond_remount(shared)
        }
    }

    pub(super) fn kernel_flags(&self) -> MountFlags {
        let atime = match self.atime {
            Atime::Never => MountFlags::NOATIME,
            Atime::Relative => MountFlags::RELATIME,
            Atime::Always => MountFlags::STRICTATIME,
        };
        self.flags | atime
    }

    /// The options that the kernel hands to its FUSE driver.
    pub(super) fn driver_options(&self) -> &'static str {
        match self.access {
            SessionACL::Owner => "default_permissions",
            // For `allow_root`, fuser turns the other users away.
            SessionACL::All | SessionACL::RootAndOwner => "default_permissions,allow_other",
        }
    }
}

fn is_ignored(word: &str) -> bool {
    let mut ignored = IGNORED.iter().flat_map(|group| group.split(' '));
    ignored.any(|known| word == known || known.ends_with(['=', '-']) && word.starts_with(known))
}
