//! Runs a command in a child, so that the process that the caller waits for never touches a drive.
//!
//! A process with a thread stuck on a drive cannot be waited for. So the child tells its parent how
//! it ended, over a socket, and the parent exits in its stead. Either one's death ends the other.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{DumpableBehavior, Pid, Signal, WaitOptions, WaitStatus};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::{emulate_default_handler, raise};

use super::{Exit, descriptors, logging};
use crate::daemon::{has_ended, has_stuck_thread};
use crate::error::{Error, Result, fail};

/// A byte from the child is an exit status, or else this plus a signal that it has received.
const SIGNALLED: u8 = 128;
const CHECK_ALIVE_EVERY: Duration = Duration::from_millis(200);
/// A child that has not gone by then is held by a drive, and is left behind.
const EXIT_WITHIN: Duration = Duration::from_secs(1);
const CHECK_FOR_EXIT_EVERY: Duration = Duration::from_micros(250);
/// The longest that an orphan may take to release its nodes.
const RELEASE_WITHIN: Duration = Duration::from_secs(30);

static LOCKS_NODES: AtomicBool = AtomicBool::new(false);
static IS_ORPHAN: AtomicBool = AtomicBool::new(false);

/// Runs `command` in a child, and returns as that would have. Call it before any thread is started.
pub(super) fn run(command: impl FnOnce() -> Result<Exit>) -> Result<Exit> {
    let (to_child, to_parent) = UnixStream::pair().map_err(cannot_start)?;
    let Some(child) = fork().map_err(cannot_start)? else {
        drop(to_child);
        serve(to_parent, command)
    };
    drop(to_parent);
    while let Some(byte) = hear(&to_child, child)? {
        if let Some(exit) = Exit::from_status(byte) {
            // Whoever comes next may count on the drives being free to unmount.
            reap(child);
            return Ok(exit);
        }
        // It ends us, unless we were started with it ignored.
        raise(byte.saturating_sub(SIGNALLED).into())?;
    }
    if let Some(signal) = reap(child).and_then(WaitStatus::terminating_signal) {
        // Our core dump would overwrite the one that tells something.
        let _ = rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable);
        let _ = emulate_default_handler(signal);
    }
    fail!("the command's process was killed before it had finished; run it again")
}

/// Says that this command is about to lock nodes, and will watch [`is_orphan`] while it has them.
pub(super) fn note_locking() {
    LOCKS_NODES.store(true, Ordering::SeqCst);
}

/// Whether nobody waits for this command any more, so that it should release its nodes and end.
pub(super) fn is_orphan() -> bool {
    IS_ORPHAN.load(Ordering::SeqCst)
}

/// The next byte that `child` sends, or `None` once it has hung up or died.
pub(super) fn hear(mut socket: &UnixStream, child: Pid) -> io::Result<Option<u8>> {
    socket.set_read_timeout(Some(CHECK_ALIVE_EVERY))?;
    let mut byte = [0];
    let mut is_dead = false;
    loop {
        match socket.read_exact(&mut byte) {
            Ok(()) => return Ok(Some(byte[0])),
            // A stuck thread keeps the socket open. One more read gets what was sent just before.
            Err(error) if error.kind() == ErrorKind::WouldBlock && !is_dead => {
                is_dead = has_ended(child);
            }
            Err(_) => return Ok(None),
        }
    }
}

/// Waits a moment for a `child` that is ending.
pub(super) fn reap(child: Pid) -> Option<WaitStatus> {
    let deadline = Instant::now() + EXIT_WITHIN;
    while Instant::now() < deadline {
        match rustix::process::waitpid(Some(child), WaitOptions::NOHANG).ok()? {
            Some((_, status)) => return Some(status),
            None => std::thread::sleep(CHECK_FOR_EXIT_EVERY),
        }
    }
    None
}

/// `None` in the child. Unlike a new program, it keeps the signals that are ignored, and needs
/// neither `/proc` nor a mark in the environment.
#[allow(unsafe_code)]
fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: there is no other thread yet, so the child inherits no held lock or half-made change.
    match unsafe { libc::fork() } {
        ..0 => Err(io::Error::last_os_error()),
        pid => Ok(Pid::from_raw(pid)),
    }
}

fn cannot_start(error: io::Error) -> Error {
    Error::Message(format!(
        "cannot start a process for the command: {error}; raise the limits on processes and open files"
    ))
}

/// The whole life of the child.
fn serve(parent: UnixStream, command: impl FnOnce() -> Result<Exit>) -> ! {
    let parent = Arc::new(parent);
    let followed = follow(&parent).map_err(cannot_start);
    let exit = followed.and_then(|()| command()).unwrap_or_else(|error| {
        logging::report(&error);
        Exit::Error
    });
    let _ = io::stdout().flush();
    descriptors::close_streams();
    let _ = (&*parent).write_all(&[exit as u8]);
    if has_stuck_thread() {
        descriptors::close_connections();
    }
    std::process::exit(exit as i32)
}

/// Leaves signals to the parent, and dies when it does. Were we simply killed, a stuck thread
/// would keep the caller's pipes open, and every node locked.
fn follow(parent: &Arc<UnixStream>) -> io::Result<()> {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM])?;
    let socket = parent.clone();
    let pass_on = move || {
        for signal in signals.forever() {
            let _ = (&*socket).write_all(&[SIGNALLED + signal as u8]);
        }
    };
    let socket = parent.clone();
    let die_with_parent = move || {
        // The parent never writes, so this returns when it is gone.
        let _ = (&*socket).read_exact(&mut [0]);
        IS_ORPHAN.store(true, Ordering::SeqCst);
        descriptors::close_streams();
        if LOCKS_NODES.load(Ordering::SeqCst) && has_stuck_thread() {
            std::thread::sleep(RELEASE_WITHIN);
        }
        descriptors::close_connections();
        let _ = rustix::process::kill_process(rustix::process::getpid(), Signal::KILL);
    };
    let thread = |name: &str| std::thread::Builder::new().name(name.into());
    thread("signals").spawn(pass_on)?;
    thread("parent").spawn(die_with_parent).map(drop)
}
