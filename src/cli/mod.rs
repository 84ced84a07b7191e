//! The command line: arguments and output.

mod heal;
mod init;
mod logging;
mod mount;
mod output;
mod repairs;
mod scrub;
mod status;
mod target;
mod unmount;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::error::{Error, Result};

/// An erasure-coded filesystem that heals itself.
///
/// POOL is a directory of nodes, a TOML file that lists them, or the place where it is mounted.
#[derive(Parser)]
#[command(name = "mendfs", version)]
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

impl Command {
    fn run(self) -> Result<Exit> {
        match self {
            Self::Init(command) => command.run(),
            Self::Mount(command) => command.run(),
            Self::Unmount(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Heal(command) => command.run(),
            Self::Repairs(command) => command.run(),
            Self::Scrub(command) => command.run(),
        }
    }
}

/// Runs the `mendfs` command with this process's arguments.
pub fn main() -> ExitCode {
    // A thread that died silently would leave a mount that hangs, or never commits. Crashing is safe.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let command = Cli::parse().command;
    logging::start(matches!(command, Command::Mount(_)));
    let exit = command.run().unwrap_or_else(|error: Error| {
        logging::report(&error);
        Exit::Error
    });
    ExitCode::from(exit as u8)
}
