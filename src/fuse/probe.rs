//! Asking a mount through the kernel, as any program that uses it would.

use std::fs::File;
use std::io;
use std::sync::mpsc;
use std::time::Duration;

use fuser::SessionACL;
use rustix::process::{Gid, Uid};
use rustix::thread::{set_thread_res_gid, set_thread_res_uid};

use super::View;

/// A mount that was killed with a thread stuck on a drive stays connected, and never answers.
const ANSWER_WITHIN: Duration = Duration::from_secs(10);

impl View {
    /// Whether the process that served it has gone. `stat` might answer from the cache.
    pub fn is_dead(&self) -> bool {
        let errno = self.ping().err().and_then(|error| error.raw_os_error());
        matches!(errno, Some(libc::ENOTCONN | libc::ECONNABORTED))
    }

    /// Whether the connection lasts, but nothing answers on it.
    pub fn is_hung(&self) -> bool {
        self.ping()
            .is_err_and(|error| error.kind() == io::ErrorKind::TimedOut)
    }

    /// Returns once all that the mount has been sent is durable.
    pub fn commit(&self) -> io::Result<()> {
        self.ping()?;
        self.as_its_user(|| File::open(&self.point)?.sync_all())
    }

    /// Asks for something that needs no drive, on a thread that can be left behind.
    fn ping(&self) -> io::Result<()> {
        let (sender, answer) = mpsc::channel();
        let view = self.clone();
        std::thread::Builder::new().spawn(move || {
            let asked = view.as_its_user(|| Ok(rustix::fs::statvfs(&view.point)?));
            drop(sender.send(asked.map(drop)));
        })?;
        let silent = |_| {
            Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "the mount does not answer",
            ))
        };
        answer.recv_timeout(ANSWER_WITHIN).unwrap_or_else(silent)
    }

    /// Without `allow_other`, the kernel lets in only the user who mounted, and not even root. So
    /// root acts as that user, on a thread of its own that ends afterwards.
    fn as_its_user<T: Send>(&self, action: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        let is_private = self.shared_options().access == SessionACL::Owner;
        let must_switch = is_private && rustix::process::geteuid().is_root();
        let user = self.number("user_id=").zip(self.number("group_id="));
        let Some((uid, gid)) = user.filter(|_| must_switch) else {
            return action();
        };
        let switched = move || {
            let gid = Gid::from_raw(gid);
            let uid = Uid::from_raw(uid);
            set_thread_res_gid(gid, gid, gid)?;
            set_thread_res_uid(uid, uid, uid)?;
            action()
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, switched)?;
            thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}
