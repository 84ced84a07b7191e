//! `mendfs heal`

use super::target::{Target, unexpected};
use super::{Exit, output, repairs, status};
use crate::code::Strategy;
use crate::daemon::{Reply, Request};
use crate::error::Result;
use crate::pool::parse_scheme;

/// Heal now, wait for it, and print the ledger entries made
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs heal pool
  mendfs heal pool.toml --scheme cheapest --json")]
pub(super) struct Heal {
    #[command(flatten)]
    target: Target,
    /// How to rebuild: trace, decode, or whichever is cheapest [default: heal_scheme, or trace]
    #[arg(long, value_name = "trace|decode|cheapest", value_parser = parse_scheme)]
    scheme: Option<Strategy>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Heal {
    pub fn run(self) -> Result<Exit> {
        let Reply::Healed { repairs, status } = self.target.ask(&Request::Heal {
            scheme: self.scheme,
        })?
        else {
            return Err(unexpected());
        };
        match () {
            () if self.json => output::print_json(&repairs)?,
            () if repairs.is_empty() => output::print("Nothing was rebuilt.\n")?,
            () => output::print(&repairs::render(&repairs))?,
        }
        Ok(status::verdict(&status))
    }
}
