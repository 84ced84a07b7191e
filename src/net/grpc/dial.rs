//! Sends requests to servers.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::body::Incoming;
use hyper::http::{self, Uri};
use tokio_rustls::rustls::ClientConfig;
use tonic::body::Body;
use tonic::{Code, Status};

use super::codec::Envelopes;
use super::connection::{Connection, Sender};
use super::{Threads, method};
use crate::net::protocol::{Envelope, MAX_REPLY_BYTES, Request, VERSION};
use crate::net::wire::{Delivery, unreachable};
use crate::net::{Address, Credentials, Dialer, Pending, Wire};

const MOST_WORKERS: usize = 8;

/// The way to every server of one pool.
pub(crate) struct Network {
    threads: Arc<Threads>,
    tls: Arc<ClientConfig>,
    drive_timeout: Duration,
}

impl Network {
    pub fn new(credentials: &Credentials) -> io::Result<Self> {
        Ok(Self::on(
            Arc::new(Threads::start(MOST_WORKERS)?),
            credentials,
        ))
    }

    pub(super) fn on(threads: Arc<Threads>, credentials: &Credentials) -> Self {
        Self {
            threads,
            tls: credentials.client.clone(),
            drive_timeout: Duration::ZERO,
        }
    }

    /// Lets requests wait that long for a server's drive.
    pub fn with_drive_timeout(self, drive_timeout: Duration) -> Self {
        Self {
            drive_timeout,
            ..self
        }
    }
}

impl Dialer for Network {
    fn dial(&self, address: &Address) -> Arc<dyn Wire> {
        Arc::new(GrpcWire {
            threads: self.threads.clone(),
            connection: Connection::new(address.clone(), self.tls.clone()),
            drive_timeout: self.drive_timeout,
        })
    }
}

struct GrpcWire {
    threads: Arc<Threads>,
    connection: Arc<Connection>,
    drive_timeout: Duration,
}

impl Wire for GrpcWire {
    fn send(&self, request: Envelope<Request>) -> Pending {
        let (answered, pending) = Pending::channel();
        let connection = self.connection.clone();
        let deadline = request.head.deadline(self.drive_timeout);
        let method = method(request.head.version());
        self.threads.handle.spawn(async move {
            let exchange = async { call(connection.sender().await?, &method, request).await };
            let delivery = tokio::time::timeout(deadline, exchange).await;
            let late = |_| Err(unreachable("its server does not answer in time"));
            // The caller may have stopped listening.
            drop(answered.try_send(delivery.unwrap_or_else(late)));
        });
        pending
    }
}

pub(super) async fn call<T: serde::Serialize + Send + Sync + 'static>(
    sender: Sender,
    method: &str,
    request: Envelope<T>,
) -> Delivery {
    let origin = Uri::from_static("https://mendfs.invalid");
    let mut grpc = tonic::client::Grpc::with_origin(Http(sender), origin)
        .max_decoding_message_size(MAX_REPLY_BYTES);
    let method = method.parse().map_err(io::Error::other)?;
    let response = grpc
        .unary(tonic::Request::new(request), method, Envelopes::new())
        .await;
    response.map(tonic::Response::into_inner).map_err(explain)
}

fn explain(status: Status) -> io::Error {
    match (status.code(), std::error::Error::source(&status)) {
        (Code::Unimplemented, _) => io::Error::new(
            io::ErrorKind::Unsupported,
            format!(
                "its server runs an older mendfs, which does not speak version {VERSION} of the protocol; upgrade the servers first"
            ),
        ),
        (_, Some(cause)) => {
            let root = std::iter::successors(Some(cause), |cause| cause.source()).last();
            unreachable(format!(
                "the connection to its server broke: {}",
                root.unwrap_or(cause)
            ))
        }
        _ => unreachable(format!("the request failed: {:?}", status.message())),
    }
}

/// A connection, in the shape that tonic calls.
struct Http(Sender);

impl tower_service::Service<http::Request<Body>> for Http {
    type Response = http::Response<Incoming>;
    type Error = hyper::Error;
    type Future = Pin<Box<dyn Future<Output = hyper::Result<Self::Response>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        Box::pin(self.0.send_request(request))
    }
}
