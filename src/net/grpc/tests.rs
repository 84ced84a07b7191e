//! What a real server on loopback lets in, and what it does not.

use std::io::{ErrorKind, Read};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tokio_rustls::rustls::client::ResolvesClientCert;
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{ClientConfig, SignatureScheme};

use super::connection::Connection;
use super::listen::MAX_HANDSHAKES;
use super::{HANDSHAKE, Network, Server, Threads, dial, method};
use crate::net::protocol::{Envelope, MAX_PULL_BYTES, MAX_REQUEST_BYTES, Request, VERSION};
use crate::net::wire::Delivery;
use crate::net::{Address, Credentials, Dialer, credentials};
use crate::node::{LocalLocation, OsDisk};

/// The mount's and the server's.
fn new_credentials() -> [Credentials; 2] {
    credentials::issue()
        .unwrap()
        .map(|text| Credentials::parse(text.as_bytes()).unwrap().1)
}

struct Rig {
    root: TempDir,
    mount: Credentials,
    peer: Credentials,
    server: Server,
}

impl Rig {
    fn new() -> Self {
        let root = TempDir::new().unwrap();
        let [mount, peer] = new_credentials();
        let server = serve(&root, TcpListener::bind("127.0.0.1:0").unwrap(), &peer);
        Self {
            root,
            mount,
            peer,
            server,
        }
    }

    fn address(&self) -> Address {
        self.server.address().to_string().parse().unwrap()
    }

    fn call<T: serde::Serialize + Send + Sync + 'static>(
        &self,
        tls: &Arc<ClientConfig>,
        method: &str,
        request: Envelope<T>,
    ) -> Delivery {
        let connection = Connection::new(self.address(), tls.clone());
        let exchange = async { dial::call(connection.sender().await?, method, request).await };
        Threads::start(1).unwrap().handle.block_on(exchange)
    }

    fn create_as(&self, tls: &Arc<ClientConfig>) -> std::io::Result<()> {
        self.call(tls, &method(VERSION), Envelope::bare(Request::Create))?
            .open()
            .map(drop)
    }

    fn was_created(&self) -> bool {
        self.root.path().join("node").exists()
    }
}

fn serve(root: &TempDir, listener: TcpListener, credentials: &Credentials) -> Server {
    let location = LocalLocation::new(
        "node".into(),
        Box::new(OsDisk::new(root.path().join("node"))),
        Arc::new(crate::clock::SystemClock::new()),
    );
    Server::start(Arc::new(location), listener, credentials).unwrap()
}

#[derive(Debug)]
struct NoCertificate;

impl ResolvesClientCert for NoCertificate {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}

#[test]
fn only_the_mount_of_its_own_pool_is_served() {
    let rig = Rig::new();
    let [foreign, _] = new_credentials();
    // These two trust the server, so it is the server that refuses them.
    let presenting = |client_auth_cert_resolver| {
        let mut tls = ClientConfig::clone(&rig.mount.client);
        tls.client_auth_cert_resolver = client_auth_cert_resolver;
        Arc::new(tls)
    };
    assert!(rig.create_as(&presenting(Arc::new(NoCertificate))).is_err());
    assert!(
        rig.create_as(&presenting(
            foreign.client.client_auth_cert_resolver.clone()
        ))
        .is_err()
    );
    assert!(
        rig.create_as(&foreign.client)
            .unwrap_err()
            .to_string()
            .contains("another pool's")
    );
    assert_eq!(
        rig.create_as(&rig.peer.client).unwrap_err().kind(),
        ErrorKind::PermissionDenied
    );
    assert!(!rig.was_created());

    rig.create_as(&rig.mount.client).unwrap();
    assert!(rig.was_created());
}

#[test]
fn another_version_a_malformed_message_and_one_too_large_are_refused() {
    let rig = Rig::new();
    let create = |len| Envelope {
        head: Request::Create,
        payload: vec![0; len].into(),
    };
    let refusals = [
        (
            rig.call(&rig.mount.client, "/mendfs.v0.Node/Call", create(0)),
            "version",
        ),
        (
            rig.call(
                &rig.mount.client,
                &method(VERSION),
                Envelope::bare([200u8; 9]),
            ),
            "malformed",
        ),
        (
            rig.call(
                &rig.mount.client,
                &method(VERSION),
                create(MAX_REQUEST_BYTES),
            ),
            "too large",
        ),
        (
            rig.call(&rig.peer.client, &method(VERSION), create(MAX_PULL_BYTES)),
            "too large",
        ),
    ];
    for (refusal, expected) in refusals {
        let said = refusal.unwrap_err().to_string();
        assert!(said.contains(expected), "{said}");
    }
    assert!(!rig.was_created());
}

#[test]
fn connections_that_say_nothing_are_limited_and_closed_and_disturb_no_mount() {
    let rig = Rig::new();
    let wire = Network::new(&rig.mount).unwrap().dial(&rig.address());
    wire.send(Envelope::bare(Request::Site)).wait().unwrap();
    let began = Instant::now();
    let connect = |_| TcpStream::connect(rig.server.address()).unwrap();
    let silent: Vec<_> = (0..=MAX_HANDSHAKES).map(connect).collect();
    let closes = |mut stream: &TcpStream| {
        stream.set_read_timeout(Some(4 * HANDSHAKE)).unwrap();
        stream.read(&mut [0]).unwrap() == 0
    };
    assert!(closes(&silent[MAX_HANDSHAKES]) && began.elapsed() < HANDSHAKE);
    wire.send(Envelope::bare(Request::Site))
        .wait()
        .unwrap()
        .open()
        .unwrap();
    assert!(silent.iter().all(closes));
}

#[test]
fn a_server_that_is_down_is_tried_less_and_less_often_and_found_again() {
    let root = TempDir::new().unwrap();
    let [mount, peer] = new_credentials();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap().to_string().parse().unwrap();
    let wire = Network::new(&mount).unwrap().dial(&address);

    let began = Instant::now();
    let mut attempts = 0;
    while began.elapsed() < Duration::from_secs(1) {
        let mut pending = wire.send(Envelope::bare(Request::Site));
        while !pending.is_ready() {
            attempts += usize::from(listener.accept().is_ok());
            std::thread::sleep(Duration::from_millis(1));
        }
        assert_eq!(pending.wait().unwrap_err().kind(), ErrorKind::TimedOut);
    }
    assert!((1..=6).contains(&attempts), "{attempts} attempts");

    let _server = serve(&root, listener, &peer);
    while wire.send(Envelope::bare(Request::Site)).wait().is_err() {
        assert!(began.elapsed() < Duration::from_secs(30));
        std::thread::sleep(Duration::from_millis(20));
    }
}
