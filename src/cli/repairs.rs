//! `mendfs repairs`

use super::target::{Target, unexpected};
use super::{Exit, output};
use crate::daemon::{Reply, Request};
use crate::error::Result;
use crate::heal::Repair;

/// Show the ledger of repairs, oldest first
#[derive(clap::Args)]
pub(super) struct Repairs {
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Repairs {
    pub fn run(self) -> Result<Exit> {
        let Reply::Repairs(repairs) = self.target.ask(&Request::Repairs, drop)? else {
            return Err(unexpected());
        };
        match () {
            () if self.json => output::print_json(&repairs)?,
            () if repairs.is_empty() => output::print("No repairs yet.\n")?,
            () => output::print(&render(&repairs))?,
        }
        Ok(Exit::Fine)
    }
}

pub(super) fn render(repairs: &[Repair]) -> String {
    repairs.iter().map(|repair| format!("{repair}\n")).collect()
}
