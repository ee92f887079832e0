//! Passwords and TLS.

use cache_redis::{RedisStore, Store};
use test_support::{Fate, Proxy, Redis};

use crate::{put, text};

#[test]
fn a_password_works_from_the_url_or_the_builder() {
    let Some(server) = Redis::start_with(|| "--requirepass p@ss/word".into()) else { return };
    put(&RedisStore::open(server.url().replace("//", "//:p%40ss%2Fword@")).unwrap(), "k");
    assert_eq!(
        text(&RedisStore::builder(server.url()).password("p@ss/word").open().unwrap(), "k")
            .unwrap(),
        "k"
    );
    let error = RedisStore::open(server.url()).unwrap().get("k").unwrap_err().to_string();
    assert!(error.contains("NOAUTH"), "{error}");
}

#[test]
fn no_error_or_debug_output_has_the_password() {
    let Some(mut server) = Redis::start_with(|| "--requirepass right".into()) else { return };
    let url = server.url().replace("//", "//user:hunter2@");
    let (builder, store) = (RedisStore::builder(&url), RedisStore::open(&url).unwrap());
    let mut errors = vec![store.clear().unwrap_err()];
    assert!(errors[0].to_string().to_lowercase().contains("password"), "{}", errors[0]);
    server.stop();
    errors.push(store.clear().unwrap_err());
    for malformed in [
        format!("{url}/x"),
        url.replace("redis", "http"),
        url.replace("redis://", ""),
        format!("{url}99999"),
        url.replace("user:", "user:p@").replace("2@", "2#@"),
    ] {
        errors.push(RedisStore::open(malformed).unwrap_err());
    }
    let all = format!(
        "{builder:?} {store:?} {errors:?} {:?}",
        errors.iter().map(ToString::to_string).collect::<Vec<_>>()
    );
    assert!(!all.contains("hunter2"), "{all}");
}

#[cfg(feature = "tls")]
#[test]
fn tls_needs_a_certificate_that_is_trusted() {
    let identity = || rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (own, dir, mut port) = (identity(), tempfile::tempdir().unwrap(), 0);
    std::fs::write(dir.path().join("cert"), own.cert.pem()).unwrap();
    std::fs::write(dir.path().join("key"), own.signing_key.serialize_pem()).unwrap();
    let options = || {
        port = test_support::free_port();
        let dir = dir.path().display();
        format!(
            "--tls-port {port}\n--tls-cert-file {dir}/cert\n--tls-key-file {dir}/key\n--tls-auth-clients no"
        )
    };
    let Some(_server) = Redis::start_with(options) else { return };
    let trusting = |pem: String| {
        let builder = RedisStore::builder(format!("rediss://127.0.0.1:{port}"))
            .timeout(test_support::secs(10));
        builder.root_certificates(pem).open().unwrap()
    };
    put(&trusting(own.cert.pem()), "k");
    assert_eq!(text(&trusting(own.cert.pem()), "k").unwrap(), "k");
    assert!(
        trusting(identity().cert.pem()).get("k").unwrap_err().to_string().contains("certificate")
    );
}

#[test]
fn nor_a_part_of_it_that_the_server_quotes() {
    let Some(server) = Redis::start_with(|| "--rename-command AUTH\nHIDDEN".into()) else { return };
    let store = RedisStore::builder(server.url()).password("hunter2".repeat(30)).open().unwrap();
    let error = store.get("k").unwrap_err().to_string();
    assert!(error.contains("AUTH") && !error.contains("hunter"), "{error}");
}

#[test]
fn a_user_who_may_not_list_the_nodes_clears_one_server_but_no_cluster() {
    let Some((single, nodes)) = Redis::start().zip(Redis::cluster()) else { return };
    let clear = |server: &Redis| {
        server.ask::<()>("ACL SETUSER default -cluster");
        RedisStore::open(server.url()).unwrap().clear()
    };
    assert_eq!(clear(&single).unwrap(), 0);
    assert!(clear(&nodes[0]).unwrap_err().to_string().contains("NOPERM"));
}

#[cfg(all(feature = "tls", feature = "tokio"))]
#[tokio::test]
async fn a_server_that_asks_for_a_client_certificate_gets_it() {
    let identity = || rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (own, client, dir, mut port) = (identity(), identity(), tempfile::tempdir().unwrap(), 0);
    for (name, pem) in [
        ("cert", own.cert.pem()),
        ("key", own.signing_key.serialize_pem()),
        ("ca", client.cert.pem()),
    ] {
        std::fs::write(dir.path().join(name), pem).unwrap();
    }
    let options = || {
        port = test_support::free_port();
        let dir = dir.path().display();
        format!(
            "--tls-port {port}\n--tls-cert-file {dir}/cert\n--tls-key-file {dir}/key\n--tls-ca-cert-file {dir}/ca"
        )
    };
    let Some(_server) = Redis::start_with(options) else { return };
    let builder = || {
        RedisStore::builder(format!("rediss://127.0.0.1:{port}"))
            .timeout(test_support::secs(10))
            .root_certificates(own.cert.pem())
    };
    assert!(builder().open().unwrap().get("k").is_err());
    let store = builder()
        .client_certificate(client.cert.pem(), client.signing_key.serialize_pem())
        .open()
        .unwrap();
    let memory = cache_redis::Cache::new(0);
    let cache = cache_redis::Tiered::<u8, u8>::builder(memory).namespace("").store(store).build();
    cache.insert(1, 2).unwrap();
    assert_eq!(cache.get_async(&1).await, Some(2));
    let error = builder().client_certificate(client.cert.pem(), "no key").open().unwrap_err();
    assert!(matches!(error, cache_redis::RedisError::Settings(_)), "{error}");
}

#[test]
fn no_error_quotes_a_key_or_a_value() {
    let Some(server) = Redis::start() else { return };
    let proxy = Proxy::to(&server);
    let store = crate::open(proxy.url());
    put(&store, "secret");
    let write =
        || format!("{:?}", store.insert("secret", b"secret", cache_redis::Ttl::Never).unwrap_err());
    let replies =
        ["-ERR no room for 'secret'", "-secret is too long", "-NOAUTH secret", "secret", ":secret"];
    for reply in replies {
        proxy.on_request(
            move |it| if it.contains("secret") { Fate::Answer(reply) } else { Fate::Pass },
        );
        assert!(!write().contains("secret"), "{}", write());
        proxy.pass_all();
    }
    server.ask::<()>("ACL SETUSER default resetkeys ~other:*");
    assert!(write().contains("NOPERM") && !write().contains("secret"), "{}", write());
    server.ask::<()>("ACL SETUSER default allkeys -unlink");
    let error = store.remove("secret").unwrap_err().to_string();
    assert_eq!(error, "Redis refused: NOPERM this user lacks a permission (UNLINK)");
}
