//! Accepts connections, and hands the requests of those with credentials to a [`Host`].
//!
//! Whatever is past a limit is refused at once. Nothing queues.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::http;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tonic::Status;
use tonic::body::Body;

use super::codec::Envelopes;
use super::{
    CONNECTION_WINDOW_BYTES, FRAME_BYTES, HANDSHAKE, MAX_HEADER_BYTES, Network, PING_TIMEOUT,
    STREAM_WINDOW_BYTES, Threads, method,
};
use crate::clock::SystemClock;
use crate::net::protocol::{
    Answer, Envelope, MAX_PULL_BYTES, MAX_REQUEST_BYTES, OLDEST_VERSION, Request, VERSION,
};
use crate::net::{Caller, Credentials, Host, Role};
use crate::node::Location;
use crate::node::MAX_DRIVE_TIMEOUT;

/// Counted apart from connections, so that strangers cannot crowd out those with credentials.
pub(super) const MAX_HANDSHAKES: usize = 128;
/// The mount, and other servers.
const ROLES: usize = 2;
/// These two are for each role, so that other servers cannot crowd out the mount.
const MAX_CONNECTIONS: usize = 128;
/// Each may hold a thread.
const MAX_REQUESTS: usize = 128;
const MAX_STREAMS: u32 = 64;
/// One thread encrypts faster than a drive reads, and a second would mostly be woken for nothing.
const MOST_WORKERS: usize = 1;
const PING_IDLE_AFTER: Duration = Duration::from_secs(20);
const PING_IDLE_TIMEOUT: Duration = PING_TIMEOUT.saturating_mul(2);
const EXPIRE_EVERY: Duration = Duration::from_secs(5);
/// Accepting fails when descriptors run out, and would fail again at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// Serves until it is dropped.
pub(crate) struct Server {
    address: SocketAddr,
    _threads: Arc<Threads>,
}

struct Door {
    host: Host,
    tls: TlsAcceptor,
    methods: Vec<String>,
    handshakes: Arc<Semaphore>,
    /// Both are indexed by role.
    connections: [Semaphore; ROLES],
    requests: [Arc<Semaphore>; ROLES],
}

impl Server {
    pub fn start(
        location: Arc<dyn Location>,
        listener: std::net::TcpListener,
        credentials: &Credentials,
    ) -> io::Result<Self> {
        let threads = Arc::new(Threads::start(MOST_WORKERS)?);
        // The host's tasks must not keep alive the runtime that they run on.
        let borrowed = Arc::new(Threads {
            handle: threads.handle.clone(),
            runtime: None,
        });
        let peers = Arc::new(Network::on(borrowed, credentials));
        let door = Arc::new(Door {
            host: Host::new(location, peers, Arc::new(SystemClock::new()))?,
            tls: credentials.server.clone().into(),
            methods: (OLDEST_VERSION..=VERSION).map(method).collect(),
            handshakes: Arc::new(Semaphore::new(MAX_HANDSHAKES)),
            connections: [(); ROLES].map(|()| Semaphore::new(MAX_CONNECTIONS)),
            requests: [(); ROLES].map(|()| Arc::new(Semaphore::new(MAX_REQUESTS))),
        });
        let address = listener.local_addr()?;
        listener.set_nonblocking(true)?;
        let entered = threads.handle.enter();
        tokio::spawn(door.clone().accept(TcpListener::from_std(listener)?));
        tokio::spawn(door.expire_sessions());
        drop(entered);
        Ok(Self {
            address,
            _threads: threads,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Door {
    async fn accept(self: Arc<Self>, listener: TcpListener) {
        for connection in 0.. {
            let Ok((tcp, peer)) = listener.accept().await else {
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                continue;
            };
            let Ok(handshake) = self.handshakes.clone().try_acquire_owned() else {
                continue;
            };
            let door = self.clone();
            tokio::spawn(async move {
                if let Err(error) = door.converse(tcp, connection, handshake).await {
                    log::debug!("the connection from {peer} ended: {error}");
                }
                door.host.hung_up(connection);
            });
        }
    }

    async fn expire_sessions(self: Arc<Self>) {
        loop {
            tokio::time::sleep(EXPIRE_EVERY).await;
            let door = self.clone();
            drop(tokio::task::spawn_blocking(move || door.host.expire_sessions()).await);
        }
    }

    async fn converse(
        self: &Arc<Self>,
        tcp: TcpStream,
        connection: u64,
        handshake: OwnedSemaphorePermit,
    ) -> io::Result<()> {
        let mut tls = timeout(HANDSHAKE, self.tls.accept(super::buffered(tcp)?)).await??;
        drop(handshake);
        tls.get_mut().1.set_buffer_limit(Some(FRAME_BYTES as usize));

        let certificate = tls.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let role = certificate
            .and_then(Role::of)
            .ok_or(io::ErrorKind::PermissionDenied)?;
        let _place = self.connections[role as usize]
            .try_acquire()
            .map_err(io::Error::other)?;

        let door = self.clone();
        let caller = Caller { role, connection };
        let service = hyper::service::service_fn(move |request| {
            let door = door.clone();
            async move {
                Ok::<_, Infallible>(
                    door.answer(caller, request)
                        .await
                        .unwrap_or_else(Status::into_http),
                )
            }
        });
        http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_IDLE_AFTER)
            .keep_alive_timeout(PING_IDLE_TIMEOUT)
            .auto_date_header(false)
            .max_concurrent_streams(MAX_STREAMS)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .max_header_list_size(MAX_HEADER_BYTES)
            .serve_connection(TokioIo::new(tls), service)
            .await
            .map_err(io::Error::other)
    }

    async fn answer(
        self: Arc<Self>,
        caller: Caller,
        request: http::Request<Incoming>,
    ) -> Result<http::Response<Body>, Status> {
        if !self
            .methods
            .iter()
            .any(|method| method == request.uri().path())
        {
            return Err(Status::unimplemented(format!(
                "this server speaks versions {OLDEST_VERSION} to {VERSION} of the mendfs protocol"
            )));
        }
        let place = self.requests[caller.role as usize]
            .clone()
            .try_acquire_owned();
        let place = place.map_err(|_| {
            Status::resource_exhausted("the server has too many requests under way")
        })?;
        let limit = match caller.role {
            Role::Mount => MAX_REQUEST_BYTES,
            Role::Server => MAX_PULL_BYTES,
        };
        let mut grpc = tonic::server::Grpc::new(Envelopes::new()).max_decoding_message_size(limit);
        let answered = grpc.unary(
            Handler {
                door: self,
                caller,
                place: Some(place),
            },
            request,
        );
        timeout(MAX_DRIVE_TIMEOUT, answered)
            .await
            .map_err(|_| Status::deadline_exceeded("the request took too long"))
    }
}

/// Carries out one request on a thread that may block.
struct Handler {
    door: Arc<Door>,
    caller: Caller,
    /// Kept until the thread is done, even if the caller gives up.
    place: Option<OwnedSemaphorePermit>,
}

impl tonic::server::UnaryService<Envelope<Request>> for Handler {
    type Response = Envelope<Answer>;
    type Future =
        Pin<Box<dyn Future<Output = Result<tonic::Response<Self::Response>, Status>> + Send>>;

    fn call(&mut self, request: tonic::Request<Envelope<Request>>) -> Self::Future {
        let door = self.door.clone();
        let caller = self.caller;
        let place = self.place.take();
        let answer = tokio::task::spawn_blocking(move || {
            let _place = place;
            door.host.handle(caller, request.into_inner())
        });
        Box::pin(async {
            answer
                .await
                .map(tonic::Response::new)
                .map_err(|_| Status::unavailable("the server is stopping"))
        })
    }
}
