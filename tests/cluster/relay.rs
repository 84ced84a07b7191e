//! A stand-in for the network in front of one server: it counts bytes, and can be cut.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64};
use std::time::Duration;

pub struct Relay {
    pub address: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    server_port: AtomicU16,
    to_server: AtomicU64,
    from_server: AtomicU64,
    /// Nothing passes once the server has sent this much.
    cut_at: AtomicU64,
    closed: AtomicBool,
}

impl Relay {
    pub fn to(server_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            address: listener.local_addr().unwrap(),
            state: Arc::default(),
        };
        relay.redirect(server_port);
        relay.mend();
        let state = relay.state.clone();
        std::thread::spawn(move || {
            for client in listener
                .incoming()
                .flatten()
                .take_while(|_| !state.closed.load(SeqCst))
            {
                let port = state.server_port.load(SeqCst);
                if let Some(Ok(server)) =
                    (port != 0).then(|| TcpStream::connect(("127.0.0.1", port)))
                {
                    forward(&state, &client, &server, |state| &state.to_server);
                    forward(&state, &server, &client, |state| &state.from_server);
                }
            }
        });
        relay
    }

    /// Port 0 is nowhere.
    pub fn redirect(&self, server_port: u16) {
        self.state.server_port.store(server_port, SeqCst);
    }

    /// The bytes that have gone to the server, and come from it.
    pub fn counts(&self) -> (u64, u64) {
        (
            self.state.to_server.load(SeqCst),
            self.state.from_server.load(SeqCst),
        )
    }

    /// As in a real partition, neither end is told, and what was sent arrives if it is mended.
    pub fn cut_after(&self, more_bytes: u64) {
        self.state
            .cut_at
            .store(self.counts().1 + more_bytes, SeqCst);
    }

    pub fn is_cut(&self) -> bool {
        self.state.is_cut()
    }

    pub fn mend(&self) {
        self.state.cut_at.store(u64::MAX, SeqCst);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.closed.store(true, SeqCst);
        self.mend();
        drop(TcpStream::connect(self.address));
    }
}

impl State {
    fn is_cut(&self) -> bool {
        self.from_server.load(SeqCst) >= self.cut_at.load(SeqCst)
    }
}

fn forward(
    state: &Arc<State>,
    from: &TcpStream,
    to: &TcpStream,
    counter: fn(&State) -> &AtomicU64,
) {
    let state = state.clone();
    let mut from = from.try_clone().unwrap();
    let mut to = to.try_clone().unwrap();
    drop(to.set_nodelay(true));
    std::thread::spawn(move || {
        let mut buffer = vec![0; 32 << 10];
        loop {
            let len = from.read(&mut buffer).unwrap_or(0);
            while state.is_cut() {
                std::thread::sleep(Duration::from_millis(10));
            }
            if len == 0 || to.write_all(&buffer[..len]).is_err() {
                return drop(to.shutdown(Shutdown::Both));
            }
            counter(&state).fetch_add(len as u64, SeqCst);
        }
    });
}
