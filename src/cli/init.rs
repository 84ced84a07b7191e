//! `mendfs init`

use std::path::PathBuf;

use super::{Exit, output};
use crate::error::Result;
use crate::pool::{Pool, PoolSpec, Shape};

/// Create a pool. Existing data is never touched
#[derive(clap::Args)]
pub(super) struct Init {
    /// A new or empty directory, or a TOML file that lists the nodes
    pool: PathBuf,
    /// How many nodes' worth of data each stripe holds [default: 10]
    #[arg(long, value_name = "N")]
    data: Option<usize>,
    /// How many nodes may be lost [default: 4]
    #[arg(long, value_name = "N")]
    parity: Option<usize>,
}

impl Init {
    pub fn run(self) -> Result<Exit> {
        let spec = PoolSpec::load(&self.pool)?;
        let pool = Pool::init(
            &spec,
            Shape {
                data: self.data,
                parity: self.parity,
            },
        )?;
        let (data, parity) = (pool.store.geometry.data(), pool.store.geometry.parity());
        output::print(&format!(
            "Created a {data}+{parity} pool at {}. Any {parity} of its {} nodes may be lost.\n",
            spec.path.display(),
            data + parity
        ))?;
        Ok(Exit::Fine)
    }
}
