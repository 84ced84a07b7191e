//! Pools whose nodes are on servers: real processes, on loopback.

#[path = "../common/mod.rs"]
mod common;

mod access;
mod outages;
mod relay;
mod repair;
mod resizing;

use std::fs::{self, File};
use std::process::{Child, Command, Stdio};

use common::{BINARY, Lab, eventually, noise, read_fresh, write_synced};
use relay::Relay;
use rustix::process::{Pid, Signal, kill_process};

const FILE_BYTES: usize = 6 << 20;

struct Server {
    process: Child,
    port: u16,
}

impl Server {
    fn start(lab: &Lab, node: usize) -> Self {
        let log = lab.path(format!("server-{node}.log"));
        let mut command = Command::new(BINARY);
        command
            .arg("serve")
            .arg(lab.node(node))
            .args(["--listen", "0", "--credentials"])
            .arg(lab.path("keys/server.pem"));
        let process = command
            .stdin(Stdio::null())
            .stderr(File::create(&log).unwrap())
            .spawn()
            .unwrap();
        let mut server = Self { process, port: 0 };
        eventually("the server listens", || {
            let said = fs::read_to_string(&log).unwrap();
            assert_eq!(server.process.try_wait().unwrap(), None, "{said}");
            let port = said
                .split_once(" on 127.0.0.1:")
                .and_then(|(_, rest)| rest.split_once('\n'));
            server.port = port.map_or(0, |(port, _)| port.parse().unwrap());
            server.port != 0
        });
        server
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.process.kill().and_then(|()| self.process.wait()));
    }
}

/// The first nodes are on servers, each behind a relay. Any others are directories.
struct Cluster {
    servers: Vec<Option<Server>>,
    relays: Vec<Relay>,
    lab: Lab,
}

impl Cluster {
    /// Mounted, with file 0 written.
    fn new(data: usize, parity: usize, served: usize) -> Self {
        Self::with_options(data, parity, served, &[])
    }

    /// `options` go to both `init` and `mount`. There is a file `key` for them to name.
    fn with_options(data: usize, parity: usize, served: usize, options: &[&str]) -> Self {
        let mut lab = Lab::empty();
        fs::write(lab.path("key"), common::PASSPHRASE).unwrap();
        lab.ok(&["credentials", "keys"]);
        let servers: Vec<_> = (0..served).map(|node| Server::start(&lab, node)).collect();
        let relays: Vec<_> = servers
            .iter()
            .map(|server| Relay::to(server.port))
            .collect();
        let credentials = lab.path("keys/mount.pem");
        use_pool_file(&mut lab, (data, parity), &relays, &credentials);
        lab.ok(&[&["init", "pool.toml"], options].concat());
        lab.mount(options);
        write_file(&lab, 0);
        Self {
            servers: servers.into_iter().map(Some).collect(),
            relays,
            lab,
        }
    }

    fn server(&self, node: usize) -> &Server {
        self.servers[node].as_ref().unwrap()
    }

    fn kill(&mut self, node: usize) {
        self.relays[node].redirect(0);
        self.servers[node] = None;
    }

    fn restart(&mut self, node: usize) {
        self.kill(node);
        self.servers[node] = Some(Server::start(&self.lab, node));
        self.relays[node].redirect(self.server(node).port);
    }

    fn await_node(&self, node: usize, state: &str) {
        eventually(&format!("node {node} is {state}"), || {
            self.lab.status()["nodes"][node]["state"] == state
        });
    }

    /// The pool must be whole in fact, and not just say so.
    fn assert_whole(&self, files: u64) {
        self.lab.await_state("healthy");
        assert_eq!(self.lab.json("scrub")["bad_chunks"], 0);
        (0..files).for_each(|number| assert_file(&self.lab, number));
    }
}

fn use_pool_file(
    lab: &mut Lab,
    (data, parity): (usize, usize),
    relays: &[Relay],
    credentials: &std::path::Path,
) {
    let entry = |node: usize| {
        relays
            .get(node)
            .map_or(format!("pool/node-{node:02}"), |relay| {
                relay.address.to_string()
            })
    };
    let nodes: Vec<_> = (0..data + parity).map(entry).collect();
    let text = format!(
        "data = {data}\nparity = {parity}\ncredentials = {credentials:?}\nnodes = {nodes:?}\n"
    );
    fs::write(lab.path("pool.toml"), text).unwrap();
    lab.pool = "pool.toml".into();
}

fn write_file(lab: &Lab, number: u64) {
    write_synced(lab.file(number.to_string()), &noise(number, FILE_BYTES));
}

fn assert_file(lab: &Lab, number: u64) {
    let read = read_fresh(lab.file(number.to_string())).unwrap();
    assert!(read == noise(number, FILE_BYTES), "file {number}");
}
