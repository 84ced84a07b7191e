//! Mounting and unmounting for a user who is not root, through the set-uid `fusermount3`.

use std::ffi::OsString;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};

use super::{MountOptions, WhenBusy};

/// Older versions refuse these words. Each is a default, or is carried out by the filesystem.
const LEFT_OUT: [&str; 7] = [
    "symfollow",
    "diratime",
    "nodiratime",
    "lazytime",
    "nolazytime",
    "relatime",
    "strictatime",
];

/// Returns the new mount's connection to the kernel.
pub(super) fn mount(pool: &Path, point: &Path, options: &MountOptions) -> io::Result<OwnedFd> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut command = command();
    // It sends the connection over the socket that this variable names.
    command.env("_FUSE_COMMFD", "0");
    command.stdin(OwnedFd::from(theirs));
    command.arg("-o").arg(option_list(pool, options));
    run(command, point)?;

    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut received = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT;
    rustix::net::recvmsg(
        &ours,
        &mut [IoSliceMut::new(&mut [0])],
        &mut received,
        flags,
    )?;
    let connection = received.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    connection.ok_or_else(|| io::Error::other("fusermount3 did not hand over the mount"))
}

pub(super) fn unmount(point: &Path, when_busy: WhenBusy) -> io::Result<()> {
    let mut command = command();
    command.arg(match when_busy {
        WhenBusy::Fail => "-u",
        WhenBusy::Detach => "-uz",
    });
    run(command, point)
}

fn option_list(pool: &Path, options: &MountOptions) -> OsString {
    let mut words = options.words();
    words.retain(|word| !LEFT_OUT.contains(word));
    words.extend([options.driver_options(), "subtype=mendfs", "fsname="]);
    let mut list = words.join(",").into_bytes();
    for byte in pool.as_os_str().as_bytes() {
        list.extend(matches!(byte, b',' | b'\\').then_some(b'\\'));
        list.push(*byte);
    }
    OsString::from_vec(list)
}

fn command() -> Command {
    Command::new(std::env::var_os("FUSERMOUNT_PATH").unwrap_or("fusermount3".into()))
}

fn run(mut command: Command, point: &Path) -> io::Result<()> {
    let output = command.arg("--").arg(point).env("LC_ALL", "C").output();
    let output = output.map_err(|error| {
        io::Error::other(format!(
            "that takes root or fusermount3, which cannot be run ({error}); install fuse3"
        ))
    })?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        said if said.ends_with("busy") => Err(io::ErrorKind::ResourceBusy.into()),
        said => Err(io::Error::other(said.replace('\n', "; "))),
    }
}
