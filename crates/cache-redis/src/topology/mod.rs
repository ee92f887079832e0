//! Which server has which keys: one server, the primary that Sentinel names, or a cluster.
//!
//! The `redis` crate's cluster and Sentinel clients retry on a schedule of their own and hide which server
//! is failing, so routing is done here, over plain connections.

mod discovery;
mod layout;
mod routing;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use redis::{ConnectionAddr, ConnectionInfo};

use crate::error::Result;
use crate::io::Io;
use crate::server::{Server, Shared};
use layout::Layout;
pub(crate) use routing::KEYS_PER_PIPELINE;

/// The least time between two searches that failures set off.
const SEARCH_EVERY: Duration = Duration::from_millis(250);
/// A primary that Sentinel has replaced goes on taking writes for a while, so no error reveals that.
const ASK_SENTINEL_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Topology {
    /// The servers that the user named.
    seeds: Vec<Arc<Server>>,
    /// The servers that those have named.
    others: Mutex<Vec<Arc<Server>>>,
    /// If the seeds are sentinels: the name of the primary, and how to connect to it but for its address.
    sentinel: Option<(String, ConnectionInfo)>,
    layout: RwLock<Layout>,
    last_search: Mutex<Option<Instant>>,
    pub(crate) shared: Arc<Shared>,
}

impl Topology {
    pub(crate) fn new(
        seeds: Vec<ConnectionInfo>,
        sentinel: Option<(String, ConnectionInfo)>,
        shared: Shared,
    ) -> Self {
        let shared = Arc::new(shared);
        Self {
            seeds: seeds.into_iter().map(|info| Server::new(info, &shared)).collect(),
            others: Mutex::default(),
            sentinel,
            layout: Layout::Unknown.into(),
            last_search: Mutex::default(),
            shared,
        }
    }

    /// The seeds first.
    pub(crate) fn servers(&self) -> Vec<Arc<Server>> {
        [&self.seeds[..], &self.others.lock()].concat()
    }

    pub(crate) fn is_single(&self) -> bool {
        matches!(*self.layout.read(), Layout::Single(_))
    }

    pub(crate) fn is_cluster(&self) -> bool {
        self.shared.events.is_cluster()
    }

    fn set_layout(&self, layout: Layout) {
        let mut current = self.layout.write();
        if !layout.is_same(&current) {
            // Under the lock, so that no call uses the new layout before it is counted.
            let is_cluster = matches!(layout, Layout::Cluster(_));
            self.shared.events.count_layout(is_cluster, layout.takes_over_from(&current));
        }
        *current = layout;
    }

    pub(crate) fn owner(&self, slot: u16) -> Arc<Server> {
        self.layout.read().owner(slot).unwrap_or(&self.seeds[0]).clone()
    }

    /// The server at this address, with the other settings of `like`. No host means that of `like`.
    fn server_at(&self, host: &str, port: u16, like: &ConnectionInfo) -> Arc<Server> {
        let mut address = like.addr().clone();
        if let ConnectionAddr::Tcp(own_host, own_port)
        | ConnectionAddr::TcpTls { host: own_host, port: own_port, .. } = &mut address
        {
            *own_port = port;
            if !matches!(host, "" | "?") {
                *own_host = host.into();
            }
        }
        let name = address.to_string();
        let mut others = self.others.lock();
        self.seeds.iter().chain(&*others).find(|it| it.address == name).cloned().unwrap_or_else(
            || {
                let server = Server::new(like.clone().set_addr(address), &self.shared);
                others.push(server.clone());
                server
            },
        )
    }

    /// Makes sure that the layout is known.
    pub(crate) async fn prepare(&self, io: Io) -> Result<()> {
        if matches!(*self.layout.read(), Layout::Unknown) {
            return Box::pin(self.first_search(io)).await;
        }
        if self.sentinel.is_some() && self.is_search_due(ASK_SENTINEL_EVERY) {
            _ = Box::pin(self.search(io, None)).await;
        }
        Ok(())
    }

    /// After `failed` has failed, looks for whoever has taken over; but not every time.
    pub(crate) async fn repair(&self, io: Io, failed: &Arc<Server>) {
        if self.is_search_due(SEARCH_EVERY.min(self.shared.cooldown)) {
            _ = Box::pin(self.search(io, Some(failed))).await;
        }
    }

    fn is_search_due(&self, every: Duration) -> bool {
        let mut last = self.last_search.lock();
        let is_due = last.is_none_or(|last| last.elapsed() >= every);
        *last = if is_due { Some(Instant::now()) } else { *last };
        is_due
    }
}
