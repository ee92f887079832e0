//! The thread that keeps one subscription alive.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use cache_tier::{Hold, Notice};
use redis::RedisResult;

use crate::io::{Io, blocking};
use crate::request::{Request, slot_of};
use crate::server::Server;
use crate::topology::Topology;

const PAUSE: Duration = Duration::from_millis(200);
/// How often it makes sure that its server still answers, and still has the channel's slot.
const CHECK_EVERY: Duration = Duration::from_secs(1);

/// The thread ends within about a second of the hold being dropped.
pub(crate) fn start(
    topology: Arc<Topology>,
    channel: String,
    listener: Box<dyn Fn(Notice<'_>) + Send>,
) -> Hold {
    let hold = Arc::new(());
    let wanted = Arc::downgrade(&hold);
    let run = move || {
        // A listener's panic has been printed, and must not end the subscription.
        let tell = |notice: Notice<'_>| _ = catch_unwind(AssertUnwindSafe(|| listener(notice)));
        for attempt in (0_u64..).take_while(|_| wanted.strong_count() > 0) {
            let mut was_subscribed = false;
            let outcome = blocking(topology.prepare(Io::Blocking)).and_then(|()| {
                let server = topology.owner(slot_of(&channel));
                let outcome = listen(&topology, &server, &channel, &wanted, |notice| {
                    was_subscribed = true;
                    tell(notice);
                });
                if was_subscribed && wanted.strong_count() > 0 {
                    tell(Notice::Lost);
                }
                outcome.map_err(|error| {
                    blocking(topology.repair(Io::Blocking, &server));
                    server.unreachable(&error)
                })
            });
            let Err(error) = outcome else { continue };
            if was_subscribed {
                tracing::warn!(%error, "a subscription was lost");
            } else if attempt == 0 {
                tracing::warn!(%error, "cannot subscribe; trying on");
            }
            std::thread::sleep(PAUSE);
        }
    };
    if let Err(error) = std::thread::Builder::new().name("cache-redis subscriber".into()).spawn(run)
    {
        tracing::error!(%error, "cannot start the subscriber's thread");
    }
    Box::new(hold)
}

/// Returns when the subscription is no longer wanted, or another server has the channel's slot. A server that
/// has left its cluster, or been replaced as the primary, would answer and carry nothing.
fn listen(
    topology: &Topology,
    server: &Arc<Server>,
    channel: &str,
    wanted: &Weak<()>,
    mut tell: impl FnMut(Notice<'_>),
) -> RedisResult<()> {
    let mut connection = server.connect()?;
    // `PubSub::subscribe` would take a refusal for success.
    redis::cmd("SUBSCRIBE").arg(channel).exec(&mut connection)?;
    // Its destructor would wait for a server that may be gone. The connection is closed instead.
    let mut subscription = std::mem::ManuallyDrop::new(connection.as_pubsub());

    tell(Notice::Subscribed);
    let (timeout, mut checked) = (server.settings.timeout, Instant::now());
    subscription.set_read_timeout(Some(timeout.min(CHECK_EVERY)))?;
    while wanted.strong_count() > 0 {
        match subscription.get_message() {
            Ok(message) => tell(Notice::Message(message.get_payload_bytes())),
            // Silence may be a dead connection. A read also ends when the process is stopped and continued.
            Err(error) if error.is_io_error() => {
                subscription.set_read_timeout(Some(timeout))?;
                subscription.ping::<redis::Value>()?;
                subscription.set_read_timeout(Some(timeout.min(CHECK_EVERY)))?;
            }
            Err(error) => return Err(error),
        }
        if checked.elapsed() >= CHECK_EVERY {
            checked = Instant::now();
            // Any command on the slot brings a redirection if it has moved.
            let probe = [Request::new("PTTL", channel, &[])];
            _ = blocking(topology.run(Io::Blocking, &probe, Duration::ZERO));
            if !Arc::ptr_eq(server, &topology.owner(slot_of(channel))) {
                break;
            }
        }
    }
    Ok(())
}
