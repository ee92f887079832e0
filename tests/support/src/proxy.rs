//! A way to a test's own server, on which requests can be counted, delayed, refused and led elsewhere.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize};
use std::sync::{Arc, Mutex, mpsc};
use std::{fmt, thread};

use crate::{Redis, secs};

/// It listens until the test's process ends.
#[derive(Clone, Debug)]
pub struct Proxy {
    port: u16,
    state: Arc<State>,
}

/// What a [`Proxy`] does with a request.
#[derive(Clone, Copy, Debug)]
pub enum Fate {
    /// The server gets it.
    Pass,
    /// The client's connection is closed, and the server does not get it.
    HangUp,
    /// The client's connection is closed, and then the server gets it.
    LoseReply,
    /// The client gets this line in place of the server's reply.
    Answer(&'static str),
}

type Rule = Arc<dyn Fn(&str) -> Fate + Send + Sync>;

#[derive(Default)]
struct State {
    target: AtomicU16,
    accepted: AtomicUsize,
    /// Connections with a lower number carry nothing.
    silent_below: AtomicUsize,
    round_trips: AtomicUsize,
    rules: Mutex<Vec<Rule>>,
}

impl fmt::Debug for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("State").field("target", &self.target).finish_non_exhaustive()
    }
}

impl State {
    fn fate(&self, request: &[u8]) -> Fate {
        let rules = self.rules.lock().unwrap().clone();
        let mut fates = rules.iter().map(|rule| rule(&String::from_utf8_lossy(request)));
        fates.find(|fate| !matches!(fate, Fate::Pass)).unwrap_or(Fate::Pass)
    }

    /// Carries one direction of the connection with this number.
    fn carry(
        &self,
        number: usize,
        mut from: TcpStream,
        mut to: TcpStream,
        is_request: bool,
        has_asked: &AtomicBool,
    ) {
        to.set_nodelay(true).unwrap();
        let mut bytes = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut bytes) {
            if !has_asked.swap(is_request, SeqCst) && is_request {
                self.round_trips.fetch_add(1, SeqCst);
            }
            let bytes = &bytes[..count];
            match if is_request { self.fate(bytes) } else { Fate::Pass } {
                _ if number < self.silent_below.load(SeqCst) => {}
                Fate::Pass => _ = to.write_all(bytes),
                Fate::HangUp => _ = from.shutdown(Shutdown::Both),
                Fate::LoseReply => {
                    _ = from.shutdown(Shutdown::Both);
                    _ = to.write_all(bytes);
                }
                Fate::Answer(line) => _ = from.write_all(format!("{line}\r\n").as_bytes()),
            }
        }
        _ = to.shutdown(Shutdown::Both);
    }
}

/// A request that a [`Proxy`] keeps back.
#[derive(Debug)]
pub struct Held {
    arrived: mpsc::Receiver<()>,
    release: mpsc::Sender<()>,
}

impl Held {
    /// Waits until the request has reached the proxy.
    pub fn wait(&self) {
        self.arrived.recv_timeout(secs(30)).expect("the request never came");
    }

    /// Lets it go on to the server, even if its client has left.
    pub fn release(self) {
        _ = self.release.send(());
    }
}

impl Proxy {
    /// Passes each connection on to `server`.
    pub fn to(server: &Redis) -> Self {
        let listener = crate::listener();
        let proxy = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        proxy.move_to(server);
        let state = proxy.state.clone();
        thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let number = state.accepted.fetch_add(1, SeqCst);
                let target = ("127.0.0.1", state.target.load(SeqCst));
                let Ok(server) = TcpStream::connect(target) else { continue };
                let has_asked = Arc::new(AtomicBool::new(false));
                for (from, to, is_request) in [(&client, &server, true), (&server, &client, false)]
                {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let state = state.clone();
                    let has_asked = has_asked.clone();
                    thread::spawn(move || state.carry(number, from, to, is_request, &has_asked));
                }
            }
        });
        proxy
    }

    /// New connections lead to `server`. Those so far stay where they are.
    pub fn move_to(&self, server: &Redis) {
        self.state.target.store(server.port(), SeqCst);
    }

    /// Has `rule` decide on each request, or each 64 KiB of one. While it runs, its connection waits.
    pub fn on_request(&self, rule: impl Fn(&str) -> Fate + Send + Sync + 'static) {
        self.state.rules.lock().unwrap().push(Arc::new(rule));
    }

    /// Has `rule` decide on the next request that contains `text`.
    pub fn on_next(&self, text: &'static str, rule: impl FnOnce() -> Fate + Send + 'static) {
        let rule = Mutex::new(Some(rule));
        self.on_request(move |request| {
            let rule = rule.lock().unwrap().take_if(|_| request.contains(text));
            rule.map_or(Fate::Pass, |rule| rule())
        });
    }

    /// Keeps back the next request that contains `text`, and then gives it this `fate`.
    pub fn hold(&self, text: &'static str, fate: Fate) -> Held {
        let (arrive, arrived) = mpsc::channel();
        let (release, released) = mpsc::channel();
        self.on_next(text, move || {
            _ = arrive.send(());
            _ = released.recv();
            fate
        });
        Held { arrived, release }
    }

    /// Ends all rules.
    pub fn pass_all(&self) {
        self.state.rules.lock().unwrap().clear();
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
