//! `mendfs heal`

use std::io::Write;

use super::target::{Target, unexpected};
use super::{Exit, output, repairs, status};
use crate::code::Strategy;
use crate::daemon::{Reply, Request};
use crate::error::Result;
use crate::heal::Health;
use crate::pool::parse_scheme;

/// Heal now, wait for it, and print the ledger entries made
#[derive(clap::Args)]
pub(super) struct Heal {
    #[command(flatten)]
    target: Target,
    /// How to rebuild: trace, decode, or whichever is cheapest [default: trace]
    #[arg(long, value_name = "trace|decode|cheapest", value_parser = parse_scheme)]
    scheme: Option<Strategy>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Heal {
    pub fn run(self) -> Result<Exit> {
        let Reply::Healed { repairs, health } = self.target.ask(
            &Request::Heal {
                scheme: self.scheme,
            },
            drop,
        )?
        else {
            return Err(unexpected());
        };
        match () {
            () if self.json => output::print_json(&repairs)?,
            () if repairs.is_empty() => output::print("Nothing was rebuilt.\n")?,
            () => output::print(&repairs::render(&repairs))?,
        }
        Ok(verdict(&health))
    }
}

/// Shows, on standard error, a pool that is still not well.
pub(super) fn verdict(health: &Health) -> Exit {
    let exit = status::exit_for(health);
    if exit != Exit::Fine {
        let _ = write!(std::io::stderr(), "{}", status::render(health));
    }
    exit
}
