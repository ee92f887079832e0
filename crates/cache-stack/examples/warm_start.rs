//! A web service that saves its cache when it is stopped, and starts warm the next time:
//! `cargo run -p cache-stack --example warm_start -- pages.cache`
//!
//! `GET /pages/7` takes a second the first time. Stop the service with Ctrl-C or `kill`, start it
//! again, and that page comes at once.

use std::error::Error;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::get;
use cache_stack::{Cache, Persist};

type Pages = Cache<u64, String>;

async fn show(State(pages): State<Pages>, Path(id): Path<u64>) -> String {
    let render = async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        format!("page {id}, rendered by process {}\n", std::process::id())
    };
    pages.get_or_insert_async(id, render).await
}

/// Ends on Ctrl-C, or on the SIGTERM that systemd and Kubernetes send.
async fn asked_to_stop() {
    #[cfg(unix)]
    if let Ok(mut term) = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())
    {
        return tokio::select! { _ = term.recv() => (), _ = tokio::signal::ctrl_c() => () };
    }
    _ = tokio::signal::ctrl_c().await;
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let file = std::env::args_os().nth(1).ok_or("give the file to keep the cache in")?;
    let pages: Pages =
        Cache::builder().max_entries(100_000).ttl(Duration::from_secs(3_600)).build();

    // No request is being served yet, so it does no harm that this blocks.
    match pages.restore(&file) {
        Ok(count) => println!("restored {count} pages"),
        Err(error) => eprintln!("starting with an empty cache: {error}"),
    }

    let app = Router::new().route("/pages/{id}", get(show)).with_state(pages.clone());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("try http://{}/pages/7", listener.local_addr()?);
    axum::serve(listener, app).with_graceful_shutdown(asked_to_stop()).await?;

    pages.save(&file)?;
    println!("saved {} pages", pages.len());
    Ok(())
}
