//! Choosing the servers and how patient to be with them.

use std::fmt;
use std::time::Duration;

use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};

use crate::commands::Commands;
use crate::error::Result;
use crate::server::Shared;
use crate::topology::Topology;
use crate::{RedisError, RedisStore};

/// Opens a [`RedisStore`]. Start from [`RedisStore::builder`].
#[must_use]
pub struct RedisBuilder {
    urls: Vec<String>,
    password: Option<String>,
    prefix: String,
    timeout: Duration,
    cooldown: Duration,
    sentinel: Option<String>,
    sentinel_password: Option<String>,
    lease: Option<Duration>,
    #[cfg(feature = "tls")]
    root_certificates: Option<Vec<u8>>,
    #[cfg(feature = "tls")]
    client_certificate: Option<redis::ClientTlsConfig>,
}

/// Sockets refuse a timeout of zero, and clocks one of centuries.
fn bounded(duration: Duration) -> Duration {
    duration.clamp(Duration::from_millis(1), Duration::from_secs(365 * 86_400))
}

/// A part of such a password would be taken for the host or the port, which errors show.
fn has_unescaped_password(url: &str) -> bool {
    let credentials = url.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@'));
    credentials.is_some_and(|(credentials, _)| credentials.contains(['/', '?', '#']))
}

impl RedisStore {
    /// A store at `redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]`, which may be one server or any node
    /// of a cluster. It connects on first use.
    ///
    /// # Errors
    ///
    /// If the URL is malformed.
    pub fn open(url: impl Into<String>) -> Result<Self> {
        Self::builder(url).open()
    }

    /// As [`open`](Self::open), with other settings.
    pub fn builder(url: impl Into<String>) -> RedisBuilder {
        RedisBuilder {
            urls: vec![url.into()],
            password: None,
            prefix: "cache-stack".into(),
            timeout: Duration::from_secs(1),
            cooldown: Duration::from_secs(2),
            sentinel: None,
            sentinel_password: None,
            lease: None,
            #[cfg(feature = "tls")]
            root_certificates: None,
            #[cfg(feature = "tls")]
            client_certificate: None,
        }
    }
}

impl RedisBuilder {
    /// Another node of the same cluster, or another sentinel, to start from if the first is down.
    pub fn node(mut self, url: impl Into<String>) -> Self {
        self.urls.push(url.into());
        self
    }

    /// Takes the URLs for those of sentinels, and uses the primary that they know by this name. The URL's user,
    /// password and database are the primary's. The sentinels are asked again after a failure, and every second
    /// while the store is in use.
    ///
    /// ```
    /// let redis = cache_redis::RedisStore::builder("redis://10.0.0.1:26379")
    ///     .node("redis://10.0.0.2:26379")
    ///     .sentinel("mymaster")
    ///     .open()?;
    /// # Ok::<(), cache_redis::RedisError>(())
    /// ```
    pub fn sentinel(mut self, primary: impl Into<String>) -> Self {
        self.sentinel = Some(primary.into());
        self
    }

    /// The password of the sentinels themselves, if they need one.
    pub fn sentinel_password(mut self, password: impl Into<String>) -> Self {
        self.sentinel_password = Some(password.into());
        self
    }

    /// The password, in place of the URL's. It needs no escaping here.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(password.into());
        self
    }

    /// Starts every Redis key, so that others can share the database. The default is
    /// `cache-stack`. It is plain text, and no prefix reaches into another's keys.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// How long to wait for a connection, and for a reply. The default is one second.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = bounded(timeout);
        self
    }

    /// After a timeout, calls to that server fail at once for this long, and then one call tries
    /// it again. The default is two seconds.
    pub fn cooldown(mut self, cooldown: Duration) -> Self {
        self.cooldown = bounded(cooldown);
        self
    }

    /// Makes one caller among all machines load a missing key, while the others wait. Its lease
    /// ends with its load, or after `longest` in case it has died; a slower load may then be
    /// repeated. A refresh takes a lease even without this, for at most 30 seconds.
    pub fn leases(mut self, longest: Duration) -> Self {
        self.lease = Some(bounded(longest));
        self
    }

    /// Trusts these certificates, in PEM, in place of the system's.
    #[cfg(feature = "tls")]
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.root_certificates = Some(pem.into());
        self
    }

    /// Shows the server this certificate chain, with its private key, both in PEM.
    #[cfg(feature = "tls")]
    pub fn client_certificate(
        mut self,
        chain: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        self.client_certificate =
            Some(redis::ClientTlsConfig { client_cert: chain.into(), client_key: key.into() });
        self
    }

    /// Makes the store. It connects on first use.
    ///
    /// # Errors
    ///
    /// If a URL or the certificates are malformed.
    pub fn open(self) -> Result<RedisStore> {
        let mut seeds: Vec<_> =
            self.urls.iter().map(|url| self.parse(url)).collect::<Result<_>>()?;
        let sentinel = self.sentinel.map(|name| (name, seeds[0].clone()));
        if sentinel.is_some() {
            let mut own = redis::RedisConnectionInfo::default().set_skip_set_lib_name();
            if let Some(password) = self.sentinel_password {
                own = own.set_password(password);
            }
            seeds = seeds.into_iter().map(|seed| seed.set_redis_settings(own.clone())).collect();
        }
        let shared = Shared::new(self.timeout, self.cooldown);
        let topology = Topology::new(seeds, sentinel, shared);
        Ok(RedisStore(Commands::new(topology, &self.prefix, self.lease).into()))
    }

    fn parse(&self, url: &str) -> Result<ConnectionInfo> {
        if !cfg!(feature = "tls") && url.starts_with("rediss:") {
            return Err(RedisError::Settings(
                "a `rediss://` URL needs the feature `tls`, which is `redis-tls` in cache-stack"
                    .into(),
            ));
        }
        let malformed = || {
            RedisError::Settings(
                "the URL is not like redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]".into(),
            )
        };
        let info = url.into_connection_info().map_err(|_| malformed())?;
        if !matches!(info.addr(), ConnectionAddr::Unix(_)) && has_unescaped_password(url) {
            return Err(malformed());
        }
        let mut settings = info
            .redis_settings()
            .clone()
            .set_skip_set_lib_name()
            .set_protocol(redis::ProtocolVersion::RESP2);
        if let Some(password) = &self.password {
            settings = settings.set_password(password);
        }
        // Closing a connection discards what it has not delivered, so that few commands arrive after their timeout.
        let tcp = redis::io::tcp::TcpSettings::default()
            .set_nodelay(true)
            .set_linger_time(Duration::ZERO);
        let info = info.set_redis_settings(settings).set_tcp_settings(tcp);
        #[cfg(feature = "tls")]
        {
            // With two providers compiled in, rustls would otherwise panic.
            #[allow(
                deprecated,
                reason = "ring needs only a C compiler; a program can install another first"
            )]
            let provider = rustls::crypto::ring::default_provider();
            _ = provider.install_default();
            let (client_tls, root_cert) =
                (self.client_certificate.clone(), self.root_certificates.clone());
            if client_tls.is_some() || root_cert.is_some() {
                let certificates = redis::TlsCertificates { client_tls, root_cert };
                let client = redis::Client::build_with_tls(info, certificates);
                // The library's error can quote a line of the private key.
                let unusable =
                    "the certificates or the key are not valid PEM, or the URL is not `rediss://`";
                return Ok(client
                    .map_err(|_| RedisError::Settings(unusable.into()))?
                    .get_connection_info()
                    .clone());
            }
        }
        Ok(info)
    }
}

impl fmt::Debug for RedisBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisBuilder").field("prefix", &self.prefix).finish_non_exhaustive()
    }
}
