//! The processes that `mendfs mount` leaves behind: the daemon, and the watcher of `auto_unmount`.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::Pid;

use super::{Exit, child, logging};
use crate::daemon::IS_DAEMON;
use crate::error::{Error, Result};
use crate::fuse::View;

/// What the daemon sends on standard output once it has mounted.
const READY: u8 = b'+';

pub(super) fn is_daemon() -> bool {
    std::env::var_os(IS_DAEMON).is_some()
}

/// Runs this same command in the background, and waits until it has mounted or failed. Until
/// then it shares standard input, where a key may come from.
pub(super) fn start_daemon() -> Result<Exit> {
    let (socket, theirs) = UnixStream::pair()?;
    let mut command = Command::new(std::env::current_exe()?);
    command
        .arg0(std::env::args_os().next().unwrap_or_default())
        .args(std::env::args_os().skip(1))
        .env(IS_DAEMON, "1")
        .stdout(OwnedFd::from(theirs));
    let daemon = Pid::from_child(&command.spawn()?);
    // It holds a copy of the daemon's end of the socket.
    drop(command);
    if child::hear(&socket, daemon)? == Some(READY) {
        return Ok(Exit::Fine);
    }
    // It has said why on standard error, which it shares with us.
    child::reap(daemon);
    Ok(Exit::Error)
}

/// Lets the command that started this daemon return. Call it only once the pool is mounted: an
/// automounter makes every process outside its own process group wait at the mount point.
pub(super) fn leave_parent(log: Option<&File>) -> Result<()> {
    rustix::process::setsid().map_err(io::Error::from)?;
    let mut parent = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    logging::detach(log)?;
    // The mount goes on even if the command has been killed.
    let _ = parent.write_all(&[READY]);
    Ok(())
}

/// Starts a process that runs [`watch`]. It acts when the result is dropped, or when we die.
pub(super) fn start_watcher(pool: &Path) -> Result<Child> {
    let program = std::env::current_exe()?;
    Command::new(&program)
        .args(["unmount", "--watch-pool"])
        .arg(pool)
        .current_dir("/")
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .map_err(Error::on("run", &program))
}

/// Waits for the end of standard input, and then removes the dead views of `pool`.
pub(super) fn watch(pool: &Path) -> Result<Exit> {
    io::copy(&mut io::stdin(), &mut io::sink())?;
    let mut exit = Exit::Fine;
    for view in View::all().iter().rev() {
        if view.pool == pool && view.is_dead() && view.detach_alone().is_err() {
            exit = Exit::Error;
        }
    }
    Ok(exit)
}
