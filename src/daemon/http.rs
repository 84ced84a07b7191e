//! Serves one page, `/metrics`, within fixed limits of size, time and connections.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

const MAX_CLIENTS: usize = 16;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
/// For a whole exchange, however slowly its bytes drip.
const TIME_LIMIT: Duration = Duration::from_secs(5);
/// Accepting fails when descriptors run out, and trying again at once would spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// Answers with what `page` returns, until the process ends.
pub(super) fn serve(
    listener: TcpListener,
    page: impl Fn() -> String + Send + Sync + 'static,
) -> io::Result<()> {
    // Each client's thread holds a clone.
    let page = Arc::new(page);
    let accept = move || {
        for stream in listener.incoming() {
            match stream {
                Ok(stream) if Arc::strong_count(&page) <= MAX_CLIENTS => {
                    let page = page.clone();
                    drop(std::thread::Builder::new().spawn(move || answer(stream, &*page)));
                }
                Ok(_) => {}
                Err(_) => std::thread::sleep(PAUSE_AFTER_ERROR),
            }
        }
    };
    std::thread::Builder::new()
        .name("metrics".into())
        .spawn(accept)
        .map(drop)
}

fn answer(mut stream: TcpStream, page: &dyn Fn() -> String) -> io::Result<()> {
    let deadline = Instant::now() + TIME_LIMIT;
    // A timeout of zero is refused, which ends the exchange.
    let time_left = || Some(deadline.saturating_duration_since(Instant::now()));
    let mut buffer = [0; MAX_REQUEST_BYTES];
    let mut len = 0;
    let (status, body) = loop {
        stream.set_read_timeout(time_left())?;
        let read = stream.read(&mut buffer[len..])?;
        len += read;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let parsed = request.parse(&buffer[..len]);
        let path = request.path.and_then(|target| target.split('?').next());
        break match (parsed, request.method, path) {
            (Ok(httparse::Status::Partial), ..) if read > 0 && len < buffer.len() => continue,
            (Ok(httparse::Status::Partial) | Err(_), ..) => {
                ("400 Bad Request", "Use GET /metrics.\n".into())
            }
            (_, Some("GET"), Some("/metrics")) => ("200 OK", page()),
            _ => ("404 Not Found", "Use GET /metrics.\n".into()),
        };
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    let mut rest = response.as_bytes();
    while !rest.is_empty() {
        stream.set_write_timeout(time_left())?;
        rest = &rest[stream.write(rest)?..];
    }
    Ok(())
}
