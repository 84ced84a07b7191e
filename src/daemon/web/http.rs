//! An HTTP server that only reads, within fixed limits of size, time and connections.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A connection carries one request. A browser opens six at a time.
const MAX_CONNECTIONS: usize = 64;
/// The threads that make answers, which may have to wait for the pool.
const MAX_THREADS: usize = 4;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
/// For a whole exchange, however slowly its bytes drip.
const TIME_LIMIT: Duration = Duration::from_secs(5);
/// Accepting fails when descriptors run out, and trying again at once would spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

const HEADERS: [(HeaderName, &str); 3] = [
    (header::CACHE_CONTROL, "no-store"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    // Should a path ever be taken for markup, the browser would still run nothing of it.
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
    ),
];

pub(super) struct Document {
    pub media_type: &'static str,
    pub bytes: Bytes,
}

pub(super) trait Site: Send + Sync + 'static {
    /// `None` if there is nothing at `uri`.
    fn get(&self, uri: &Uri) -> io::Result<Option<Document>>;
}

/// Serves until the process ends.
pub(super) fn serve(listener: std::net::TcpListener, site: impl Site) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(MAX_THREADS)
        .thread_name("web")
        .enable_all()
        .build()?;
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { TcpListener::from_std(listener) })?;
    let run = move || runtime.block_on(accept(listener, Arc::new(site)));
    let thread = std::thread::Builder::new().name("web".into());
    thread.spawn(run).map(drop)
}

async fn accept(listener: TcpListener, site: Arc<dyn Site>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        if let Ok(place) = places.clone().try_acquire_owned() {
            let exchange = converse(stream, site.clone(), Arc::new(place));
            tokio::spawn(tokio::time::timeout(TIME_LIMIT, exchange));
        }
    }
}

async fn converse(stream: TcpStream, site: Arc<dyn Site>, place: Arc<OwnedSemaphorePermit>) {
    let service = service_fn(move |request| {
        let site = site.clone();
        // Kept until the thread is done, even if the client gives up.
        let place = place.clone();
        tokio::task::spawn_blocking(move || {
            let _place = place;
            answer(&*site, &request)
        })
    });
    let mut server = http1::Builder::new();
    (server.keep_alive(false).half_close(true))
        .max_buf_size(MAX_REQUEST_BYTES)
        .max_headers(MAX_HEADERS);
    drop(server.serve_connection(TokioIo::new(stream), service).await);
}

fn answer<B>(site: &dyn Site, request: &Request<B>) -> Response<Full<Bytes>> {
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        let mut refusal = refuse(
            StatusCode::METHOD_NOT_ALLOWED,
            "Nothing can be changed here.",
        );
        let allowed = HeaderValue::from_static("GET, HEAD");
        refusal.headers_mut().insert(header::ALLOW, allowed);
        return refusal;
    }
    match site.get(request.uri()) {
        Ok(Some(document)) => respond(StatusCode::OK, document),
        Ok(None) => refuse(StatusCode::NOT_FOUND, "Use / or /metrics."),
        Err(error) => refuse(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    }
}

fn refuse(status: StatusCode, why: &str) -> Response<Full<Bytes>> {
    let document = Document {
        media_type: "text/plain; charset=utf-8",
        bytes: format!("{why}\n").into(),
    };
    respond(status, document)
}

fn respond(status: StatusCode, document: Document) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(document.bytes));
    *response.status_mut() = status;
    let headers = (HEADERS.into_iter()).chain([(header::CONTENT_TYPE, document.media_type)]);
    let headers = headers.map(|(name, value)| (name, HeaderValue::from_static(value)));
    response.headers_mut().extend(headers);
    response
}
