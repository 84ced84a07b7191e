//! What `/proc` tells of processes that have a thread stuck on a drive.
//!
//! Such a thread cannot be killed. Until it returns, its process cannot be waited for, and keeps
//! all its descriptors, even once every other thread is gone.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::Pid;

const ZOMBIE: u8 = b'Z';
const UNINTERRUPTIBLE: u8 = b'D';
/// A thread that is never seen to run for this long is taken to be stuck.
const STUCK_AFTER: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(5);

/// Whether the main thread of a process that is still listed has ended.
pub(crate) fn has_ended(process: Pid) -> bool {
    state(Path::new(&format!("/proc/{}", process.as_raw_nonzero()))) == Some(ZOMBIE)
}

/// Whether this process could not go away now. Returns at once unless a thread waits for a drive.
pub(crate) fn has_stuck_thread() -> bool {
    let entries = std::fs::read_dir("/proc/self/task").into_iter().flatten();
    let mut threads: Vec<PathBuf> = entries.flatten().map(|entry| entry.path()).collect();
    let deadline = Instant::now() + STUCK_AFTER;
    loop {
        threads.retain(|thread| state(thread) == Some(UNINTERRUPTIBLE));
        if threads.is_empty() || Instant::now() >= deadline {
            return !threads.is_empty();
        }
        std::thread::sleep(LOOK_EVERY);
    }
}

/// The format is in proc_pid_stat(5): the state follows the name, which may hold any byte.
fn state(task: &Path) -> Option<u8> {
    let line = std::fs::read(task.join("stat")).ok()?;
    let after_name = line.rsplit(|byte| *byte == b')').next()?;
    after_name.trim_ascii_start().first().copied()
}
