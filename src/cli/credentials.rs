//! `mendfs credentials`

use std::path::PathBuf;

use super::{Exit, output};
use crate::error::Result;
use crate::net::{self, Role};

/// Create the keys that a pool's mount and its servers know each other by
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs credentials keys")]
pub(super) struct Credentials {
    /// Where to put mount.pem and server.pem. The directory is created if need be
    dir: PathBuf,
}

impl Credentials {
    pub fn run(self) -> Result<Exit> {
        net::Credentials::create(&self.dir)?;
        let [mount, server] =
            [Role::Mount, Role::Server].map(|role| self.dir.join(role.file_name()));
        output::print(&format!(
            "Created {}: name it as `credentials` in the pool file, and keep it off the servers.\n\
             Created {}: copy it to each server, for `mendfs serve --credentials`.\n",
            mount.display(),
            server.display()
        ))?;
        Ok(Exit::Fine)
    }
}
