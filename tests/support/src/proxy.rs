//! A way to a test's own server, on which connections can go silent and round trips are counted.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use crate::Redis;

/// It listens until the test's process ends.
#[derive(Debug)]
pub struct Proxy {
    port: u16,
    state: Arc<State>,
}

#[derive(Debug, Default)]
struct State {
    accepted: AtomicUsize,
    /// Connections with a lower number carry nothing.
    silent_below: AtomicUsize,
    round_trips: AtomicUsize,
}

impl Proxy {
    /// Passes each connection on to `server`.
    pub fn to(server: &Redis) -> Self {
        let (listener, target) = (crate::listener(), server.port());
        let proxy = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = proxy.state.clone();
        thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let number = state.accepted.fetch_add(1, SeqCst);
                let Ok(server) = TcpStream::connect(("127.0.0.1", target)) else { continue };
                let has_asked = Arc::new(AtomicBool::new(false));
                for (from, to, is_request) in [(&client, &server, true), (&server, &client, false)]
                {
                    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    let (state, has_asked, mut bytes) =
                        (state.clone(), has_asked.clone(), vec![0; 1 << 16]);
                    to.set_nodelay(true).unwrap();
                    thread::spawn(move || {
                        while let Ok(count @ 1..) = from.read(&mut bytes) {
                            if !has_asked.swap(is_request, SeqCst) && is_request {
                                state.round_trips.fetch_add(1, SeqCst);
                            }
                            if number >= state.silent_below.load(SeqCst) {
                                _ = to.write_all(&bytes[..count]);
                            }
                        }
                        _ = to.shutdown(Shutdown::Both);
                    });
                }
            }
        });
        proxy
    }

    /// Its URL.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// The connections so far stay open and carry nothing. New ones work.
    pub fn forget_connections(&self) {
        self.state.silent_below.store(self.state.accepted.load(SeqCst), SeqCst);
    }

    /// No connection carries anything, until `forget_connections`.
    pub fn cut(&self) {
        self.state.silent_below.store(usize::MAX, SeqCst);
    }

    /// How many round trips `work` makes.
    pub fn round_trips(&self, work: impl FnOnce()) -> usize {
        let before = self.state.round_trips.load(SeqCst);
        work();
        self.state.round_trips.load(SeqCst) - before
    }
}
