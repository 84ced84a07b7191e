//! `mendfs replace`

use std::path::{Path, PathBuf};

use bytesize::ByteSize;

use super::output::printable;
use super::target::{Target, unexpected};
use super::{Exit, output, repairs, status};
use crate::daemon::{ReplaceReport, Reply, Request};
use crate::error::{Error, Result, fail};
use crate::net::Address;
use crate::pool::{NodeSpec, resolve_in_time};

/// Move a node, dead or alive, to a new place, and wait until it is whole
///
/// A live node is copied and stays in use until the copy is complete. A dead one is rebuilt. If it
/// is interrupted, run it again, and it keeps what it has copied. The pool file is edited, or in a pool's directory the node becomes a symbolic link. To have a node
/// whose drive is gone for good rebuilt on the disk beneath, give the location that it has.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs replace /mnt/pool 3 /disk15/node
  mendfs replace pool.toml 3 /disk03/node    # same path, other drive
  mendfs replace pool.toml 3 nas7:7410")]
pub(super) struct Replace {
    #[command(flatten)]
    target: Target,
    /// The node's number, as status shows it
    node: usize,
    /// A new or empty directory, or the HOST:PORT of a server that has one
    location: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Replace {
    pub fn run(self) -> Result<Exit> {
        let request = Request::Replace {
            node: self.node,
            location: parse_location(&self.location)?,
        };
        let Reply::Replaced { report, status } = self.target.ask(&request)? else {
            return Err(unexpected());
        };
        if self.json {
            output::print_json(&report)
        } else {
            output::print(&render(&report))
        }?;
        Ok(status::verdict(&status))
    }
}

/// The place that a command line names for a node.
pub(super) fn parse_location(given: &Path) -> Result<NodeSpec> {
    if let Some(text) = given.to_str().filter(|text| Address::is_meant_by(text)) {
        return text.parse().map(NodeSpec::Server).map_err(Error::Message);
    }
    let location = resolve_in_time(given)?;
    if location.to_str().is_none_or(|text| text.trim() != text) {
        fail!(
            "{location:?} cannot be listed as a node; choose a path in UTF-8 that does not end with a space"
        );
    }
    Ok(NodeSpec::Directory(location))
}

fn render(ReplaceReport { moved, repairs }: &ReplaceReport) -> String {
    let mut text = repairs::render(repairs);
    text += &format!("Node {} is now at {}.\n", moved.node, printable(&moved.to));
    if let Some(old) = &moved.left_behind {
        text += &format!(
            "Copied {}. {} is no longer used, and can be deleted.\n",
            ByteSize(moved.copied_bytes),
            printable(old)
        );
    }
    text
}
