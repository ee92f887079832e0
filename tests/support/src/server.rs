//! Real `redis-server` processes on loopback. `REDIS_SERVER` names another program, such as `valkey-server`.

use std::collections::BTreeSet;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;

use redis::{Connection, FromRedisValue};
use tempfile::TempDir;

use crate::{eventually, skip};

/// Listens on loopback, on a port that no other test of this process has had. So a server that a test has
/// stopped finds its port free again.
pub fn listener() -> TcpListener {
    static ISSUED: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let bind = || TcpListener::bind("127.0.0.1:0").unwrap();
    let is_new = |it: &TcpListener| ISSUED.lock().unwrap().insert(it.local_addr().unwrap().port());
    std::iter::repeat_with(bind).take(10_000).find(is_new).expect("every port has been used")
}

/// A port that nothing had a moment ago.
pub fn free_port() -> u16 {
    listener().local_addr().unwrap().port()
}

fn program() -> Command {
    Command::new(std::env::var_os("REDIS_SERVER").unwrap_or("redis-server".into()))
}

/// A server that keeps nothing on disk. It is killed when dropped.
#[derive(Debug)]
pub struct Redis {
    process: Option<Child>,
    port: u16,
    options: Vec<String>,
    dir: TempDir,
}

impl Redis {
    /// `None` if `redis-server` is not installed, which fails in CI and is a skipped test elsewhere.
    pub fn start() -> Option<Self> {
        Self::start_with(String::new)
    }

    /// As `start`, with options that are asked for again if a port turns out to be taken.
    pub fn start_with(mut options: impl FnMut() -> String) -> Option<Self> {
        if program().arg("--version").output().is_err() {
            assert!(std::env::var_os("CI").is_none(), "CI needs redis-server");
            skip("install redis-server: `apt-get install redis-server` or `brew install redis`");
            return None;
        }
        let attempt = |_| {
            let options =
                options().lines().flat_map(|line| line.splitn(2, ' ')).map(String::from).collect();
            let mut server =
                Self { process: None, port: free_port(), options, dir: TempDir::new().unwrap() };
            server.launch().then_some(server)
        };
        Some((0..5).find_map(attempt).expect("redis-server does not start"))
    }

    /// Three masters that share the slots, and know each other.
    pub fn cluster() -> Option<[Self; 3]> {
        let nodes = [Self::node()?, Self::node()?, Self::node()?];
        for (index, node) in nodes.iter().enumerate() {
            let (first, last) = (index * 16_384 / 3, (index + 1) * 16_384 / 3 - 1);
            node.ask::<()>(&format!("CLUSTER ADDSLOTSRANGE {first} {last}"));
            node.ask::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        }
        for (one, other) in [(0, 1), (0, 2), (1, 2)] {
            nodes[one].meet(&nodes[other]);
        }
        eventually(|| {
            nodes.iter().all(|node| node.ask::<String>("CLUSTER INFO").contains("cluster_state:ok"))
        });
        Some(nodes)
    }

    /// A node that is not yet part of a cluster.
    pub fn node() -> Option<Self> {
        Self::start_with(|| format!("--cluster-enabled yes\n--cluster-port {}", free_port()))
    }

    /// Has this node add `other` to its cluster.
    pub fn meet(&self, other: &Self) {
        let (_, bus): (String, u16) = other.ask("CONFIG GET cluster-port");
        self.ask::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", other.port));
    }

    /// Makes it a replica, and waits until it has caught up.
    pub fn replicate(&self, primary: &Self) {
        primary.ask::<()>("CONFIG SET repl-diskless-sync-delay 0");
        eventually(|| self.try_ask::<()>(&format!("REPLICAOF 127.0.0.1 {}", primary.port)).is_ok());
        let is_up = |info: String| info.contains("master_link_status:up");
        eventually(|| self.try_ask("INFO replication").is_ok_and(is_up));
    }

    /// A number from `INFO`, such as `total_connections_received`.
    pub fn statistic(&self, name: &str) -> u64 {
        let info: String = self.ask("INFO");
        info.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok())
            .unwrap()
    }

    /// How often it has run `command`, which is in lower case.
    pub fn calls(&self, command: &str) -> u64 {
        let info: String = self.ask("INFO commandstats");
        let rest = info.split_once(&format!("cmdstat_{command}:calls=")).map(|it| it.1);
        rest.map_or(0, |rest| rest.split(',').next().unwrap().parse().unwrap())
    }

    /// Starts to move the slot of `key` from this node to another, with its keys. Returns the slot.
    pub fn start_moving(&self, key: &str, to: &Self) -> u16 {
        let slot: u16 = self.ask(&format!("CLUSTER KEYSLOT {key}"));
        to.ask::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", self.node_id()));
        self.ask::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", to.node_id()));
        for key in self.ask::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 1000")) {
            self.ask::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000", to.port));
        }
        slot
    }

    /// Ends what `start_moving` began.
    pub fn finish_moving(&self, slot: u16, to: &Self) {
        for node in [to, self] {
            node.ask::<()>(&format!("CLUSTER SETSLOT {slot} NODE {}", to.node_id()));
        }
    }

    /// Its name in its cluster.
    pub fn node_id(&self) -> String {
        self.ask("CLUSTER MYID")
    }

    /// Sends it a signal, such as `STOP` or `CONT`.
    pub fn signal(&self, name: &str) {
        crate::signal(name, self.process.as_ref().unwrap().id());
    }

    /// Its own log says when it listens, so another program on the port is never spoken to.
    fn launch(&mut self) -> bool {
        let log = self.dir.path().join("log");
        std::fs::write(&log, "").unwrap();
        // A sentinel needs a file to keep its state in.
        std::fs::write(self.dir.path().join("settings"), "").unwrap();
        let mut command = program();
        command.arg("./settings");
        command.args([
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--logfile",
            "log",
            "--port",
            &self.port.to_string(),
        ]);
        let process = self.process.insert(
            command
                .args(&self.options)
                .current_dir(&self.dir)
                .stdin(Stdio::null())
                .spawn()
                .unwrap(),
        );
        let is_ready = || {
            let log = std::fs::read_to_string(&log).unwrap();
            log.contains("Ready to accept") || log.contains("Sentinel ID is")
        };
        eventually(|| is_ready() || process.try_wait().unwrap().is_some());
        is_ready()
    }

    /// Kills it.
    pub fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            _ = process.kill();
            _ = process.wait();
        }
    }

    /// Starts it again on the same port, with no data but what `SAVE` has kept.
    pub fn restart(&mut self) {
        self.stop();
        eventually(|| self.launch());
    }

    /// Its port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its URL.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// A connection of the bare client.
    pub fn connect(&self) -> Connection {
        redis::Client::open(self.url()).unwrap().get_connection().unwrap()
    }

    /// The reply to a command whose words are separated by spaces.
    #[track_caller]
    pub fn ask<T: FromRedisValue>(&self, command: &str) -> T {
        self.try_ask(command).unwrap()
    }

    /// For a server that may close the connection, as Sentinel makes one do when its role changes.
    ///
    /// # Errors
    ///
    /// If it does so, or refuses the command.
    pub fn try_ask<T: FromRedisValue>(&self, command: &str) -> redis::RedisResult<T> {
        let mut connection = redis::Client::open(self.url())?.get_connection()?;
        redis::Cmd::new().arg(command.split(' ').collect::<Vec<_>>()).query(&mut connection)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.stop();
    }
}
