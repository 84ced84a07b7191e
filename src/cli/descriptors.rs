//! Letting go of what others wait for, in a process that a stuck drive may keep from exiting.

use std::fs::File;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;

/// How `/proc` names the descriptors that have someone at their other end.
const CONNECTIONS: [&[u8]; 3] = [b"pipe:", b"socket:", b"/dev/fuse"];

/// Ends the standard streams, so that `$(mendfs …)` and the next command of a pipeline end too.
pub(super) fn close_streams() {
    if let Ok(nothing) = File::options().read(true).write(true).open("/dev/null") {
        let _ = rustix::stdio::dup2_stdin(&nothing);
        let _ = rustix::stdio::dup2_stdout(&nothing);
        let _ = rustix::stdio::dup2_stderr(&nothing);
    }
}

/// Frees our ports, our connections to servers and to the kernel, and any pipe that we inherited.
/// Exit at once afterwards. Files stay open, since closing one can wait for its drive.
#[allow(unsafe_code)]
pub(super) fn close_connections() {
    // Read-only, so that no write can seem to succeed.
    let Ok(nothing) = File::open("/dev/null") else {
        return;
    };
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten();
    for entry in entries.flatten() {
        let target = std::fs::read_link(entry.path()).unwrap_or_default();
        let is_kind = |kind: &&[u8]| target.as_os_str().as_bytes().starts_with(kind);
        let number = entry.file_name().to_string_lossy().parse::<RawFd>();
        if let Ok(number) = number
            && CONNECTIONS.iter().any(is_kind)
        {
            // SAFETY: `dup2` takes no pointers. The number stays open, so its owner can still use
            // and close it, and meets only errors.
            unsafe { libc::dup2(nothing.as_raw_fd(), number) };
        }
    }
}
