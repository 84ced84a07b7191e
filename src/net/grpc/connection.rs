//! Keeps one connection to a server, and makes it again with back-off when it breaks.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{self, ClientConfig};

use super::{
    CONNECTION_WINDOW_BYTES, FRAME_BYTES, HANDSHAKE, MAX_HEADER_BYTES, PING_AFTER, PING_TIMEOUT,
    STREAM_WINDOW_BYTES,
};
use crate::net::wire::unreachable;
use crate::net::{Address, Role};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(2);
const RETRY_GROWTH: u32 = 2;
/// How long a request waits for a connection: long enough to learn how the attempt ended.
const CONNECT_WAIT: Duration = HANDSHAKE.saturating_mul(2);
/// How long a request waits for a server that failed last time. The attempt goes on without it.
const DOUBTFUL_WAIT: Duration = Duration::from_millis(300);

pub(super) type Sender = http2::SendRequest<tonic::body::Body>;

pub(super) struct Connection {
    address: Address,
    tls: TlsConnector,
    state: watch::Sender<State>,
}

#[derive(Default)]
struct State {
    sender: Option<Sender>,
    connecting: bool,
    failure: Option<Failure>,
}

struct Failure {
    error: io::Error,
    pause: Duration,
    retry_at: Instant,
}

impl State {
    fn open_sender(&self) -> Option<&Sender> {
        self.sender.as_ref().filter(|sender| !sender.is_closed())
    }
}

impl Connection {
    pub fn new(address: Address, tls: Arc<ClientConfig>) -> Arc<Self> {
        Arc::new(Self {
            address,
            tls: tls.into(),
            state: watch::Sender::default(),
        })
    }

    pub async fn sender(self: &Arc<Self>) -> io::Result<Sender> {
        if let Some(sender) = self.state.borrow().open_sender() {
            return Ok(sender.clone());
        }
        let mut wait = CONNECT_WAIT;
        let is_our_turn = self.state.send_if_modified(|state| {
            if state.failure.is_some() {
                wait = DOUBTFUL_WAIT;
            }
            let is_due = state
                .failure
                .as_ref()
                .is_none_or(|failure| Instant::now() >= failure.retry_at);
            let begins = is_due && !state.connecting && state.open_sender().is_none();
            state.connecting |= begins;
            begins
        });
        if is_our_turn {
            tokio::spawn(self.clone().attempt());
        }
        let mut changes = self.state.subscribe();
        drop(timeout(wait, changes.wait_for(|state| !state.connecting)).await);
        let state = self.state.borrow();
        match (state.open_sender(), &state.failure) {
            (Some(sender), _) => Ok(sender.clone()),
            (None, Some(Failure { error, .. })) => {
                Err(io::Error::new(error.kind(), error.to_string()))
            }
            (None, None) => Err(unreachable("its server closed the connection")),
        }
    }

    async fn attempt(self: Arc<Self>) {
        let connected = timeout(HANDSHAKE, self.connect())
            .await
            .unwrap_or_else(|_| {
                Err(unreachable(
                    "its server does not answer; check that host and the network",
                ))
            });
        self.state.send_modify(|state| {
            let last_pause = state.failure.take().map(|failure| failure.pause);
            state.connecting = false;
            match connected {
                Ok(sender) => state.sender = Some(sender),
                Err(error) => {
                    let pause = last_pause
                        .map_or(FIRST_RETRY, |pause| LAST_RETRY.min(RETRY_GROWTH * pause));
                    state.failure = Some(Failure {
                        error,
                        pause,
                        retry_at: Instant::now() + pause,
                    });
                }
            }
        });
    }

    async fn connect(&self) -> io::Result<Sender> {
        let tcp = TcpStream::connect(self.address.as_str())
            .await
            .map_err(|error| {
                unreachable(format!(
                    "{error}; check the address, and that `mendfs serve` runs there"
                ))
            })?;
        let mut tls = self
            .tls
            .connect(Role::Server.tls_name(), super::buffered(tcp)?)
            .await
            .map_err(explain_tls)?;
        tls.get_mut().1.set_buffer_limit(Some(FRAME_BYTES as usize));
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_AFTER)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .max_header_list_size(MAX_HEADER_BYTES)
            .handshake(TokioIo::new(tls))
            .await
            .map_err(unreachable)?;
        tokio::spawn(connection);
        Ok(sender)
    }
}

fn explain_tls(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => io::Error::new(
            io::ErrorKind::PermissionDenied,
            "its server has another pool's credentials; use the two files that one `mendfs credentials` made",
        ),
        _ => unreachable(format!(
            "TLS failed: {error}; check that `mendfs serve` is what listens there"
        )),
    }
}
