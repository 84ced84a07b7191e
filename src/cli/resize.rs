//! `mendfs add`, `mendfs remove` and `mendfs reshape`

use std::path::PathBuf;

use bytesize::ByteSize;

use super::output::printable;
use super::replace::parse_location;
use super::target::{Target, unexpected};
use super::{Exit, output, repairs, status};
use crate::daemon::{Reply, Request, ResizeReport, Status};
use crate::error::Result;

/// Add nodes, which take writes at once
///
/// Where the others are too full for the new room to be used, the mount moves shards into it in the
/// background. The pool file is edited, or in a pool's directory each node becomes a symbolic link.
/// Adding a node that is being removed keeps it in the pool.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs add /mnt/pool /disk15/node
  mendfs add pool.toml nas8:7410 nas9:7410")]
pub(super) struct Add {
    #[command(flatten)]
    common: Common,
    /// New or empty directories, or the HOST:PORT of servers that have one
    #[arg(required = true, value_name = "LOCATION")]
    locations: Vec<PathBuf>,
}

/// Empty nodes, dead or alive, and wait until they may be unplugged
///
/// Their shards are copied to the other nodes, or rebuilt there. It refuses if those cannot hold them.
/// If it is interrupted, a mount goes on with it, as does running it again.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs remove /mnt/pool 3
  mendfs remove pool.toml 3 7 --json")]
pub(super) struct Remove {
    #[command(flatten)]
    common: Common,
    /// The nodes' numbers, as status shows them
    #[arg(required = true, value_name = "NODE")]
    nodes: Vec<usize>,
}

/// Change the code, and wait until all data has it
///
/// New writes take the new code at once, and old data is rewritten. The pool needs at least data +
/// parity nodes. If it is interrupted, a mount goes on with it, as does running it again.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs reshape /mnt/pool --data 4 --parity 2
  mendfs reshape pool.toml --parity 3")]
pub(super) struct Reshape {
    #[command(flatten)]
    common: Common,
    /// How many nodes' worth of data each stripe holds [default: as now]
    #[arg(long, value_name = "N", required_unless_present = "parity")]
    data: Option<usize>,
    /// How many nodes may be lost [default: as now]
    #[arg(long, value_name = "N")]
    parity: Option<usize>,
}

#[derive(clap::Args)]
struct Common {
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Common {
    fn run(&self, request: &Request, render: fn(&ResizeReport, &Status) -> String) -> Result<Exit> {
        let Reply::Resized { report, status } = self.target.ask(request)? else {
            return Err(unexpected());
        };
        if self.json {
            output::print_json(&report)
        } else {
            output::print(&(repairs::render(&report.repairs) + &render(&report, &status)))
        }?;
        Ok(status::verdict(&status))
    }
}

impl Add {
    pub fn run(self) -> Result<Exit> {
        let locations = self.locations.iter().map(|given| parse_location(given));
        let request = Request::Add(locations.collect::<Result<_>>()?);
        self.common.run(&request, |report, status| {
            let mut text = String::new();
            for node in &report.nodes {
                text += &format!("{} is now node {}.\n", printable(&node.location), node.node);
            }
            if report.bytes_to_move > 0 {
                let mount = status
                    .mount_point
                    .as_ref()
                    .map_or("next mount", |_| "mount");
                let bytes = ByteSize(report.bytes_to_move);
                text += &format!(
                    "The {mount} moves about {bytes}, so that all the room can be used.\n"
                );
            }
            text
        })
    }
}

impl Remove {
    pub fn run(self) -> Result<Exit> {
        self.common.run(&Request::Remove(self.nodes), |report, _| {
            let mut text = format!("Copied {}.\n", ByteSize(report.moved_bytes));
            for node in &report.nodes {
                let location = printable(&node.location);
                text += &format!(
                    "Node {} is removed. {location} can be unplugged or deleted.\n",
                    node.node
                );
            }
            text
        })
    }
}

impl Reshape {
    pub fn run(self) -> Result<Exit> {
        let Self { data, parity, .. } = self;
        (self.common).run(&Request::Reshape { data, parity }, |report, _| {
            format!("All data is now in {}+{}.\n", report.data, report.parity)
        })
    }
}
