//! `mendfs serve`

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::Exit;
use crate::clock::SystemClock;
use crate::error::{Error, Result, fail};
use crate::net::{Credentials, Role, Server};
use crate::node::{LocalLocation, OsDisk};
use crate::pool::is_known_not_to_be_a_directory;

/// Serve a directory as one node of a pool that is mounted elsewhere
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs serve /srv/mendfs/node --credentials server.pem                          # loopback only
  mendfs serve /srv/mendfs/node --credentials server.pem --listen 0.0.0.0:7410")]
pub(super) struct Serve {
    /// The node's directory. The pool creates it when it needs it
    dir: PathBuf,
    /// The IP address and port to listen on, such as 0.0.0.0:7410. A port alone is on loopback
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7410", value_parser = parse_listen)]
    listen: SocketAddr,
    /// The pool's server.pem, from `mendfs credentials`
    #[arg(long, value_name = "FILE")]
    credentials: PathBuf,
}

impl Serve {
    pub fn run(self) -> Result<Exit> {
        let credentials = Credentials::load(&self.credentials, Role::Server)?;
        let dir = std::path::absolute(&self.dir).map_err(Error::on("find", &self.dir))?;
        let name = dir.display().to_string();
        if is_known_not_to_be_a_directory(&dir) {
            fail!("{name} is not a directory; name the directory that is to hold the node");
        }
        let listener = match TcpListener::bind(self.listen) {
            Ok(listener) => listener,
            Err(error) => fail!(
                "cannot listen on {}: {error}; give --listen an address of this host and a free port",
                self.listen
            ),
        };
        let mut signals = Signals::new([SIGINT, SIGTERM])?;
        let clock = Arc::new(SystemClock::new());
        let location = LocalLocation::new(name.clone(), Box::new(OsDisk::new(dir)), clock);
        let server = Server::start(Arc::new(location), listener, &credentials)?;
        log::info!("serving {name} on {}", server.address());
        // There is nothing to flush: whatever was acknowledged is on the drive.
        signals.forever().next();
        Ok(Exit::Fine)
    }
}

fn parse_listen(text: &str) -> std::result::Result<SocketAddr, &'static str> {
    let on_loopback = |port: u16| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let address = text.parse().or_else(|_| text.parse().map(on_loopback));
    address.map_err(|_| "write an IP address and a port, such as 0.0.0.0:7410 or [::]:7410")
}
