//! Where log lines go: standard error, or once a mount is in the background, a file or syslog.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};

use super::output;
use crate::error::Error;

static TO_SYSLOG: AtomicBool = AtomicBool::new(false);

/// What is logged unless `RUST_LOG` says otherwise.
#[derive(Clone, Copy)]
pub(super) enum Verbosity {
    /// For a mount or a server, which has no other way to say what it does.
    Info,
    /// For a command that prints its result.
    Silent,
}

pub(super) fn start(verbosity: Verbosity) {
    let default = match verbosity {
        Verbosity::Info => "error,mendfs=info",
        Verbosity::Silent => "off",
    };
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or(default))
        .format(|out, record| {
            if TO_SYSLOG.load(Ordering::Relaxed) {
                send_to_syslog(record.level(), record.args());
                return Ok(());
            }
            let time = output::date(output::unix_seconds_now());
            writeln!(out, "{time} {:<5} {}", record.level(), record.args())
        })
        .init();
}

/// From now on. A failure is still reported on standard error too.
pub(super) fn use_syslog() {
    TO_SYSLOG.store(true, Ordering::Relaxed);
}

/// Says why a command failed.
pub(super) fn report(error: &Error) {
    if TO_SYSLOG.load(Ordering::Relaxed) {
        send_to_syslog(log::Level::Error, error);
    }
    let _ = writeln!(
        io::stderr(),
        "mendfs: {}",
        output::printable(&error.to_string())
    );
}

/// Lets go of the terminal, or of whichever pipes the process was started with.
pub(super) fn detach(log: Option<&File>) -> io::Result<()> {
    let nothing = File::options().read(true).write(true).open("/dev/null")?;
    TO_SYSLOG.store(log.is_none(), Ordering::Relaxed);
    rustix::stdio::dup2_stderr(log.unwrap_or(&nothing))?;
    rustix::stdio::dup2_stdin(&nothing)?;
    Ok(rustix::stdio::dup2_stdout(&nothing)?)
}

fn send_to_syslog(level: log::Level, message: &dyn std::fmt::Display) {
    let severity = match level {
        log::Level::Error => libc::LOG_ERR,
        log::Level::Warn => libc::LOG_WARNING,
        log::Level::Info => libc::LOG_INFO,
        log::Level::Debug | log::Level::Trace => libc::LOG_DEBUG,
    };
    let line = format!(
        "<{}>mendfs[{}]: {message}",
        libc::LOG_DAEMON | severity,
        std::process::id()
    );
    // A syslog that is absent or stuck must not hold up the mount.
    let socket =
        UnixDatagram::unbound().and_then(|socket| socket.set_nonblocking(true).map(|()| socket));
    let _ = socket.and_then(|socket| socket.send_to(line.as_bytes(), "/dev/log"));
}
