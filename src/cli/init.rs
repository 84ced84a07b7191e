//! `mendfs init`

use std::path::PathBuf;

use super::{Exit, key, output};
use crate::daemon::verdict;
use crate::error::Result;
use crate::heal::Health;
use crate::pool::{Dimensions, KeySource, Pool, PoolSpec};

/// Create a pool. Existing data is never touched
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs init pool                       # 10+4, in pool/node-00 to node-13
  mendfs init pool --data 4 --parity 2 --nodes 8
  mendfs init pool --encrypt             # asks for a passphrase
  mendfs init pool.toml                  # on the drives that the file lists")]
pub(super) struct Init {
    /// A new or empty directory, or a TOML file that lists the nodes
    pool: PathBuf,
    /// How many nodes' worth of data each stripe holds [default: 10]
    #[arg(long, value_name = "N")]
    data: Option<usize>,
    /// How many nodes may be lost [default: 4]
    #[arg(long, value_name = "N")]
    parity: Option<usize>,
    /// How many nodes to make in a directory [default: data + parity]
    #[arg(long, value_name = "N")]
    nodes: Option<usize>,
    /// Encrypt the pool, and ask for its passphrase unless a key is named
    #[arg(long)]
    encrypt: bool,
    /// Encrypt the pool, with this file as its first key
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl Init {
    pub fn run(self) -> Result<Exit> {
        let mut spec = PoolSpec::load(&self.pool)?;
        spec.given_key = self.key_file.map(KeySource::File);
        if self.encrypt && spec.key_source()?.is_none() {
            spec.given_key = Some(KeySource::Terminal);
        }
        let (pool, keyring) = Pool::init(
            &spec,
            Dimensions {
                data: self.data,
                parity: self.parity,
                nodes: self.nodes,
            },
        )?;
        let health = pool.health();
        let Health { data, parity, .. } = health;
        output::print(&format!(
            "Created a {data}+{parity} pool at {}. Any {parity} of its {} nodes may be lost.\n",
            spec.path.display(),
            health.nodes.len()
        ))?;
        if let Some(keyring) = &keyring {
            output::print(
                "It is encrypted. Keep a copy of the key elsewhere: without one, nothing can be recovered.\n",
            )?;
            key::warn_of_filed_key(keyring, &spec, None);
        }
        let warnings = verdict::shared_devices(&health);
        for warning in &warnings {
            output::print(&format!(
                "{} {warning}\n",
                output::paint(output::WARNING, "Warning:")
            ))?;
        }
        if !warnings.is_empty() {
            output::print(
                "That will do for a trial. For real data, give each node a drive of its own.\n",
            )?;
        }
        Ok(Exit::Fine)
    }
}
