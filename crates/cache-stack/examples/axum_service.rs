//! A web service with memory over Redis. Start several, and they share loads and invalidations:
//! `cargo run -p cache-stack --features redis,tokio --example axum_service -- redis://127.0.0.1:6379`
//!
//! `GET /users/7` loads a user, and `DELETE /users/7` makes every instance forget it.

use std::error::Error;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use cache_stack::{Cache, RedisStore, Tiered};

type Users = Tiered<u64, String>;

async fn show(State(users): State<Users>, Path(id): Path<u64>) -> String {
    let query = async {
        tokio::time::sleep(Duration::from_millis(500)).await;
        format!("user {id}, loaded by process {}\n", std::process::id())
    };
    users.get_or_insert_async(id, query).await
}

async fn forget(State(users): State<Users>, Path(id): Path<u64>) -> (StatusCode, String) {
    match users.remove_async(&id).await {
        Ok(_) => (StatusCode::NO_CONTENT, String::new()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let url = std::env::args().nth(1).ok_or("give the URL of a Redis server")?;
    let users = Tiered::builder(Cache::new(10_000))
        .namespace("users")
        .ttl(Duration::from_secs(300))
        .store(RedisStore::builder(url).leases(Duration::from_secs(10)).open()?)
        .build();
    let app = Router::new().route("/users/{id}", get(show).delete(forget)).with_state(users);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("try http://{}/users/7", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}
