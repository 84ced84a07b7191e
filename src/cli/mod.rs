//! The command line: arguments and output.

mod background;
mod capacity;
mod check;
mod child;
mod credentials;
mod descriptors;
mod diagram;
mod extract;
mod heal;
mod helper;
mod init;
mod key;
mod logging;
mod manual;
mod mount;
mod mount_words;
mod output;
mod overview;
mod plan;
mod progress;
mod reach;
mod remount;
mod repairs;
mod replace;
mod resize;
mod scrub;
mod serve;
mod snapshot;
mod status;
mod target;
mod unmount;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use rustix::process::{Resource, getrlimit, setrlimit};

use crate::daemon::has_stuck_thread;
use crate::error::{Error, Result};
use helper::Helper;
use logging::Verbosity;

/// An erasure-coded filesystem that heals itself.
///
/// POOL is a directory of nodes, a TOML file that lists them, or the place where it is mounted.
#[derive(Parser)]
#[command(
    name = "mendfs",
    version,
    after_help = "Examples:
  mendfs mount pool mnt --init --daemon    # create a 10+4 pool, and mount it
  rm -r pool/node-03                       # lose a node
  mendfs status pool --watch               # see it heal
  mendfs repairs pool                      # see what that moved
  mendfs unmount mnt

Exit status:
  0  done; for status and the commands that change a pool, it is healthy too
  1  refused or failed, with the reason on standard error
  2  the arguments are wrong
  3  done, but the pool is degraded, healing or read-only
  4  done, but some data cannot be read, or the metadata is inconsistent"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Init),
    Mount(mount::Mount),
    Unmount(unmount::Unmount),
    Status(status::Status),
    Heal(heal::Heal),
    Repairs(repairs::Repairs),
    Scrub(scrub::Scrub),
    Replace(replace::Replace),
    Add(resize::Add),
    Remove(resize::Remove),
    Reshape(resize::Reshape),
    Snapshot(snapshot::Snapshot),
    Key(key::Key),
    Check(check::Check),
    Extract(extract::Extract),
    Plan(plan::Plan),
    Completions(manual::Completions),
    Manual(manual::Manual),
    Serve(serve::Serve),
    Credentials(credentials::Credentials),
}

/// How a command ended. Clap exits with 2 when the arguments are wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Exit {
    Fine = 0,
    Error = 1,
    /// The command worked, and the pool lacks redundancy or cannot be written.
    Unhealthy = 3,
    /// The command worked, and some data cannot be read.
    Unreadable = 4,
}

impl Exit {
    fn from_status(status: u8) -> Option<Self> {
        let all = [Self::Fine, Self::Error, Self::Unhealthy, Self::Unreadable];
        all.into_iter().find(|exit| *exit as u8 == status)
    }
}

impl Command {
    /// Whatever may touch a node runs in a child. A mount or a server does not, because service
    /// managers go by its process id.
    fn run(self) -> Result<Exit> {
        match self {
            Self::Init(command) => child::run(|| command.run()),
            Self::Mount(command) => command.run(),
            Self::Unmount(command) => command.run(),
            Self::Status(command) => child::run(|| command.run()),
            Self::Heal(command) => child::run(|| command.run()),
            Self::Repairs(command) => child::run(|| command.run()),
            Self::Scrub(command) => child::run(|| command.run()),
            Self::Replace(command) => child::run(|| command.run()),
            Self::Add(command) => child::run(|| command.run()),
            Self::Remove(command) => child::run(|| command.run()),
            Self::Reshape(command) => child::run(|| command.run()),
            Self::Snapshot(command) => child::run(|| command.run()),
            Self::Key(command) => child::run(|| command.run()),
            Self::Check(command) => child::run(|| command.run()),
            Self::Extract(command) => child::run(|| command.run()),
            Self::Plan(command) => command.run(),
            Self::Completions(command) => command.run(),
            Self::Manual(command) => command.run(),
            Self::Serve(command) => command.run(),
            Self::Credentials(command) => command.run(),
        }
    }
}

/// Runs the `mendfs` command with this process's arguments.
pub fn main() -> ExitCode {
    tune_heap();
    allow_open_files();
    // A thread that died silently would leave a mount that hangs, or never commits. Crashing is safe.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        descriptors::close_streams();
        std::process::abort();
    }));
    let outcome = if let Some(helper) = Helper::from_arguments() {
        logging::start(match helper {
            Helper::Mount(_) => Verbosity::Info,
            _ => Verbosity::Silent,
        });
        // mount(8) is silent when all goes well.
        logging::use_syslog();
        helper.run()
    } else {
        let command = Cli::parse().command;
        logging::start(match command {
            Command::Mount(_) | Command::Serve(_) => Verbosity::Info,
            _ => Verbosity::Silent,
        });
        command.run()
    };
    let exit = outcome.unwrap_or_else(|error: Error| {
        logging::report(&error);
        Exit::Error
    });
    prepare_to_exit();
    ExitCode::from(exit as u8)
}

/// A mount or a server may have a thread stuck on a drive, and then stays until that returns.
fn prepare_to_exit() {
    let is_stuck = has_stuck_thread();
    if is_stuck {
        log::warn!(
            "this process has finished, but cannot exit until a stuck drive answers; reset or unplug the drive"
        );
    }
    if is_stuck || background::is_daemon() {
        descriptors::close_streams();
    }
    if is_stuck {
        descriptors::close_connections();
    }
}

/// Each node keeps a few files open, so the usual soft limit of 1,024 is too low for a big pool.
fn allow_open_files() {
    const ENOUGH: u64 = 16_384;
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.map_or(ENOUGH, |maximum| maximum.min(ENOUGH));
    limit.current = limit.current.map(|current| current.max(wanted));
    // Without it, nodes fail with an error that says so.
    let _ = setrlimit(Resource::Nofile, limit);
}

/// glibc gives each thread a heap, and none can use what another has freed. A cache that all the
/// threads fill then comes to take several times its size. It also hands large buffers straight back
/// to the kernel, and faulting them in again for every window takes as long as the repair itself.
#[allow(unsafe_code)]
fn tune_heap() {
    #[cfg(target_env = "gnu")]
    {
        const HEAPS: libc::c_int = 1;
        const LARGEST_BLOCK_ON_HEAP: libc::c_int = 16 << 20;
        const FREE_BYTES_KEPT: libc::c_int = 32 << 20;
        for (setting, value) in [
            (libc::M_ARENA_MAX, HEAPS),
            (libc::M_MMAP_THRESHOLD, LARGEST_BLOCK_ON_HEAP),
            (libc::M_TRIM_THRESHOLD, FREE_BYTES_KEPT),
        ] {
            // SAFETY: `mallopt` takes no pointers, and there is no other thread yet for it to race with.
            unsafe { libc::mallopt(setting, value) };
        }
    }
}
