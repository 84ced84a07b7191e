//! The real wire: one gRPC method, over HTTP/2 and mutual TLS. All asynchronous code is in here.

mod codec;
mod connection;
mod dial;
mod listen;
#[cfg(test)]
mod tests;

use std::io;
use std::time::Duration;

use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle, Runtime};

pub(crate) use dial::Network;
pub(crate) use listen::Server;

/// For TCP and TLS together. Less than a mount waits for a node, so that it learns the reason.
const HANDSHAKE: Duration = Duration::from_millis(2500);
/// A connection that has been silent for this long is pinged, and closed if no answer comes.
const PING_AFTER: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(5);

const STREAM_WINDOW_BYTES: u32 = 4 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;
/// Large enough that a write or a block read ahead is one frame, and one system call.
const FRAME_BYTES: u32 = 1 << 20;
const MAX_HEADER_BYTES: u32 = 4 << 10;
const READ_BUFFER_BYTES: usize = 128 << 10;
/// More than any request takes.
const LARGEST_KEPT_BLOCK: usize = 16 << 20;

/// TLS reads 4 KiB at a time, which would be a system call each.
fn buffered(tcp: TcpStream) -> io::Result<BufReader<TcpStream>> {
    tcp.set_nodelay(true)?;
    Ok(BufReader::with_capacity(READ_BUFFER_BYTES, tcp))
}

fn method(version: u32) -> String {
    format!("/mendfs.v{version}.Node/Call")
}

/// glibc returns large freed blocks to the kernel, so each message would fault its pages in anew.
/// It stops doing so for blocks up to the size of the largest that it has seen freed.
fn keep_freed_buffers() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(
        LARGEST_KEPT_BLOCK,
    )));
}

/// A runtime that can be dropped on any thread, without waiting for a drive that hangs.
struct Threads {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Threads {
    fn start(most_workers: usize) -> io::Result<Self> {
        keep_freed_buffers();
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let runtime = Builder::new_multi_thread()
            .worker_threads(cores.min(most_workers))
            .thread_name("net")
            .enable_all()
            .build()?;
        Ok(Self {
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
        })
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
