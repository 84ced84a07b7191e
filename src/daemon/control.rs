//! The socket through which commands reach a running mount.
//!
//! It is in the abstract namespace, so it needs no directory that both root and the owner can
//! write, and it outlives any node. Anyone can connect there or take a name, so names end in a
//! random number, and each side checks who the other is.

use std::collections::BTreeSet;
use std::io::{self, BufReader};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::Pid;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::mounted::MountRequest;
use super::protocol::{self, Activity, MAX_REPLY_BYTES, MAX_REQUEST_BYTES, Reply, Request};
use super::{Service, namespaces, processes};
use crate::error::{Result, fail};

const PREFIX: &str = "mendfs-1";
const MAX_CLIENTS: usize = 32;
/// A mount that is working says so several times a second.
const SILENCE: Duration = Duration::from_secs(15);

/// A way to name a pool's mount.
pub(crate) struct Address(String);

impl Address {
    pub fn of_pool(path: &Path) -> Self {
        Self(format!(
            "/p{:016x}/",
            XxHash3_64::oneshot(path.as_os_str().as_bytes())
        ))
    }

    /// The same, whichever directory or file lists these nodes.
    pub fn of_nodes(nodes: &[PathBuf]) -> Self {
        let sum = nodes
            .iter()
            .map(|node| XxHash3_64::oneshot(node.as_os_str().as_bytes()))
            .fold(0, u64::wrapping_add);
        Self(format!("/n{sum:016x}/"))
    }
}

#[derive(Deserialize)]
#[serde(untagged)]
enum AnyRequest {
    Pool(Request),
    Mount(MountRequest),
}

pub(super) struct Server {
    listener: UnixListener,
    /// Each client's thread holds a clone.
    clients: Arc<()>,
}

impl Server {
    pub fn start(service: Arc<Service>, addresses: &[Address]) -> io::Result<Self> {
        let mut random = [0; 8];
        rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())?;
        let addresses: String = addresses.iter().map(|address| &address.0[..]).collect();
        let name = format!("{PREFIX}{addresses}{:016x}", u64::from_le_bytes(random));
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        let server = Self {
            listener: listener.try_clone()?,
            clients: Arc::new(()),
        };
        let clients = Arc::downgrade(&server.clients);
        std::thread::Builder::new()
            .name("control".into())
            .spawn(move || accept(&listener, &service, &clients))?;
        Ok(server)
    }

    /// From now on, commands find no mount, however long the process takes to exit.
    pub fn stop_listening(&self) {
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
    }

    /// Gives the clients a moment to hear their last answers.
    pub fn drain(self) {
        let deadline = Instant::now() + Duration::from_secs(1);
        while Arc::strong_count(&self.clients) > 1 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

/// Gives each client a thread, until the listener is shut down.
fn accept(listener: &UnixListener, service: &Arc<Service>, clients: &Weak<()>) {
    let is_open = |accepted: &io::Result<_>| {
        !accepted
            .as_ref()
            .is_err_and(|error| error.kind() == io::ErrorKind::InvalidInput)
    };
    let trusted = [0, rustix::process::geteuid().as_raw(), service.owner];
    for mut stream in listener.incoming().take_while(is_open).flatten() {
        let Some(client) = clients.upgrade() else {
            return;
        };
        let refusal = match peer_uid(&stream) {
            Ok(uid) if !trusted.contains(&uid) => {
                "only the pool's owner and root may control its mount"
            }
            _ if Arc::strong_count(&client) > MAX_CLIENTS => {
                "the mount is busy with other commands; try again"
            }
            Ok(_) => {
                let service = service.clone();
                drop(std::thread::Builder::new().spawn(move || (serve(&service, stream), client)));
                continue;
            }
            Err(_) => continue,
        };
        drop(protocol::send(&mut stream, &Reply::Failed(refusal.into())));
    }
}

fn serve(service: &Service, mut stream: UnixStream) -> io::Result<()> {
    stream.set_read_timeout(Some(SILENCE))?;
    stream.set_write_timeout(Some(SILENCE))?;
    let Ok(request) = protocol::receive(&mut BufReader::new(&stream), MAX_REQUEST_BYTES) else {
        let unknown =
            "the mount does not know this request; mount again with this version of mendfs";
        return protocol::send(&mut stream, &Reply::Failed(unknown.into()));
    };
    protocol::send(&mut stream, &Reply::Working(None))?;
    let reply = match request {
        AnyRequest::Pool(request) => service.handle(&request, |activity| {
            protocol::send(&mut stream, &Reply::Working(activity)).is_ok()
        }),
        AnyRequest::Mount(request) => match service.handle_for_mount(&request) {
            Ok(()) => Reply::Done,
            Err(error) => Reply::Failed(error.to_string()),
        },
    };
    protocol::send(&mut stream, &reply)
}

fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    Ok(rustix::net::sockopt::socket_peercred(stream)?.uid.as_raw())
}

/// Connections to the sockets at `address` that root, we, or the owner of `pool` have, each with its process.
fn listeners(address: &Address, pool: &Path) -> impl Iterator<Item = (UnixStream, Pid)> + use<> {
    let sockets = std::fs::read("/proc/thread-self/net/unix").unwrap_or_default();
    let sockets = String::from_utf8_lossy(&sockets);
    let names = sockets.lines().filter_map(|line| line.split_once(" @"));
    let names = names.map(|(_, name)| name.to_owned());
    // Each connection that a socket has is listed under its name too.
    let names =
        BTreeSet::from_iter(names.filter(|it| it.starts_with(PREFIX) && it.contains(&address.0)));
    let owner = std::fs::metadata(pool).map(|metadata| metadata.uid()).ok();
    let trusted = [Some(0), Some(rustix::process::geteuid().as_raw()), owner];
    names.into_iter().filter_map(move |name| {
        let stream = connect_at_once(&name).ok()?;
        stream.set_read_timeout(Some(SILENCE)).ok()?;
        let peer = rustix::net::sockopt::socket_peercred(&stream).ok()?;
        (trusted.contains(&Some(peer.uid.as_raw()))).then_some((stream, peer.pid))
    })
}

/// Fails if the socket's queue is full, as that of a killed mount ends up. Waiting would never end.
fn connect_at_once(name: &str) -> io::Result<UnixStream> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    rustix::net::connect(
        &socket,
        &SocketAddrUnix::new_abstract_name(name.as_bytes())?,
    )?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false).map(|()| stream)
}

/// A connection to a mount, good for one request.
pub(crate) struct Client(BufReader<UnixStream>);

impl Client {
    /// Connects to the mount at `address`, if there is one run by root, by us, or by the owner of
    /// `pool`.
    pub fn connect(address: &Address, pool: &Path) -> Option<Self> {
        let attempt = || Self::connect_in_this_namespace(address, pool);
        attempt().or_else(|| namespaces::find_elsewhere(pool, attempt))
    }

    fn connect_in_this_namespace(address: &Address, pool: &Path) -> Option<Self> {
        // A stuck drive keeps the socket of a killed mount open, with nobody to answer.
        let (stream, _) = listeners(address, pool).find(|(_, it)| !processes::has_ended(*it))?;
        Some(Self(BufReader::new(stream)))
    }

    /// Whether a mount at `address` has been killed, and is kept from exiting by a stuck drive.
    pub fn finds_remains(address: &Address, pool: &Path) -> bool {
        listeners(address, pool).any(|(_, process)| processes::has_ended(process))
    }

    /// Returns once the mount has taken up the request.
    pub fn send(&mut self, request: &impl Serialize) -> Result<()> {
        // If the mount has refused us and hung up, its reason is still there to be read.
        drop(protocol::send(self.0.get_mut(), request));
        self.next().map(drop)
    }

    /// Waits for the answer, unless `report` returns false.
    pub fn wait(
        &mut self,
        mut report: impl FnMut(Option<Activity>) -> bool,
    ) -> Result<Option<Reply>> {
        loop {
            match self.next()? {
                Reply::Working(activity) if report(activity) => {}
                Reply::Working(_) => return Ok(None),
                reply => return Ok(Some(reply)),
            }
        }
    }

    fn next(&mut self) -> Result<Reply> {
        match protocol::receive(&mut self.0, MAX_REPLY_BYTES) {
            Ok(Reply::Failed(message)) => fail!("{message}"),
            Ok(reply) => Ok(reply),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                fail!("the mount does not answer; look at its log")
            }
            Err(_) => fail!("the mount ended before it had answered; try again"),
        }
    }
}

#[test]
fn a_socket_that_nobody_accepts_on_holds_up_no_command() {
    let pool = PathBuf::from(format!("/no/such/pool/{}", std::process::id()));
    let name = format!("{PREFIX}{}0", Address::of_pool(&pool).0);
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap();
    rustix::net::listen(&listener, 2).unwrap();
    let (sender, counted) = std::sync::mpsc::channel();
    let connect = move |_| listeners(&Address::of_pool(&pool), &pool).count();
    std::thread::spawn(move || sender.send([(); 5].map(connect)));
    // The queue takes one more than it was asked to.
    assert_eq!(counted.recv_timeout(SILENCE), Ok([1, 1, 1, 0, 0]));
}
