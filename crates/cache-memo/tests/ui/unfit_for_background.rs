use cache_memo::memoize;

struct Connection;

#[memoize(skip(_connection), timeout = "1s", on_timeout = 0)]
fn query(_connection: Connection) -> u8 {
    1
}

#[memoize(share_errors)]
fn read() -> std::io::Result<u8> {
    Ok(1)
}

fn main() {}
