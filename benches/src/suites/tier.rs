//! What `Tiered` adds to a memory hit, and `RedisStore` to the bare client.

use std::hint::black_box;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use cache_bench::workload::{Zipf, scatter};
use cache_redis::{Cache, RedisStore, Store, Tiered, Ttl};
use cache_token::TokenCache;
use redis::{Connection, cmd};
use test_support::Redis;
use tokio::runtime::Runtime;

use crate::load::text_key;
use crate::race::{batches, counting, race, streaming};
use crate::table::{Table, progress};

pub(crate) fn run() -> Result<()> {
    progress("tier", 0, 3, "memory hits");
    memory_hits()?;
    progress("tier", 1, 3, "Redis");
    let Some(server) = Redis::start() else { return Ok(()) };
    redis_calls(&server)?;
    progress("tier", 2, 3, "async reads");
    async_reads(&server)
}

fn memory_hits() -> Result<()> {
    let zipf = Zipf::new(50_000, 0.99);
    let streams: [Vec<u64>; 2] =
        [1, 2].map(|seed| zipf.stream(seed).take(1 << 22).map(scatter).collect());
    let mut table = Table::new(
        "Millions of memory hits per second",
        &[&["TTL", "threads", "Cache", "Tiered", "cost"]],
    );
    for (name, ttl) in [("none", Ttl::Never), ("an hour", Duration::from_secs(3_600).into())] {
        let memory = || Cache::builder().max_entries(100_000).ttl(ttl).build();
        let store = TokenCache::in_memory()?;
        let (plain, tiered) =
            (memory(), Tiered::builder(memory()).namespace("").store(store).build());
        let entries = || (0..50_000).map(|rank| (scatter(rank), rank));
        plain.insert_many(entries());
        tiered.insert_many(entries())?;
        let runners = [
            streaming(&streams, move |key| _ = black_box(plain.get(key))),
            streaming(&streams, move |key| _ = black_box(tiered.get(key))),
        ];
        for threads in [1, 2] {
            table.row(&[&name, &threads], race(&runners, threads).cells(1e6));
        }
    }
    Ok(table.print()?)
}

/// The store always reads the time left too. The bare client does so only where the row says it.
fn redis_calls(server: &Redis) -> Result<()> {
    const KEYS: u64 = 1_000;
    const BATCH: u64 = 100;
    let (store, bare) = (RedisStore::open(server.url())?, Mutex::new(server.connect()));
    let (value, hour) = ([0x5a_u8; 256], Ttl::from(Duration::from_secs(3600)));
    let keys: Vec<String> = (0..KEYS).map(text_key).collect();
    let keys: Vec<&str> = keys.iter().map(String::as_str).collect();
    let key = |n: u64| keys[(n % KEYS) as usize];
    let batch = |n: u64| &keys[(n * BATCH % KEYS) as usize..][..BATCH as usize];
    let set = |key: &str| cmd("SET").arg(key).arg(&value[..]).arg("PX").arg(3_600_000).take();
    for key in &keys {
        store.insert(key, &value, hour).map_err(anyhow::Error::from_boxed)?;
        set(key).exec(&mut *bare.lock().unwrap())?;
    }

    let title = "Thousands of Redis calls per second on loopback, on 256-byte values with a TTL";
    let mut table = Table::new(title, &[&["call", "bare client", "RedisStore", "cost"]]);
    let mut compare = |name: &str,
                       theirs: &(dyn Fn(u64, &mut Connection) + Sync),
                       ours: &(dyn Fn(u64) + Sync)| {
        let runners = [counting(0, |n| theirs(n, &mut bare.lock().unwrap())), counting(0, ours)];
        table.row(&[&name], race(&runners, 1).cells(1e3));
    };
    compare(
        "get",
        &|n, bare| _ = black_box(cmd("GET").arg(key(n)).query::<Vec<u8>>(bare).unwrap()),
        &|n| _ = black_box(store.get(key(n)).unwrap().unwrap()),
    );
    compare("insert", &|n, bare| set(key(n)).exec(bare).unwrap(), &|n| {
        store.insert(key(n), &value, hour).unwrap();
    });
    compare(
        "get 100, bare by MGET",
        &|n, bare| _ = black_box(cmd("MGET").arg(batch(n)).query::<Vec<Vec<u8>>>(bare).unwrap()),
        &|n| _ = black_box(store.get_many(batch(n)).unwrap()),
    );
    compare(
        "get 100 and their TTLs",
        &|n, bare| {
            let mut pipe = redis::pipe();
            for key in batch(n) {
                pipe.pttl(key).get(key);
            }
            black_box(pipe.query::<Vec<(i64, Vec<u8>)>>(bare).unwrap());
        },
        &|n| _ = black_box(store.get_many(batch(n)).unwrap()),
    );
    compare(
        "insert 100",
        &|n, bare| {
            batch(n)
                .iter()
                .fold(&mut redis::pipe(), |pipe, key| pipe.add_command(set(key)))
                .exec(bare)
                .unwrap();
        },
        &|n| {
            store
                .insert_many(
                    &batch(n).iter().map(|&key| (key, &value[..], hour)).collect::<Vec<_>>(),
                )
                .unwrap();
        },
    );
    compare("remove", &|n, bare| cmd("UNLINK").arg(key(n)).exec(bare).unwrap(), &|n| {
        _ = store.remove(key(n)).unwrap();
    });
    Ok(table.print()?)
}

/// One run is 1,000 tasks that each make 20 reads. The bare client sends `GET` and nothing else.
fn async_reads(server: &Redis) -> Result<()> {
    const KEYS: u64 = 20_000;
    const TASKS: u64 = 1_000;
    fn burst<F: Future<Output = ()> + Send + 'static>(
        runtime: &Runtime,
        task: impl Fn(Vec<String>) -> F,
    ) {
        let keys = |task| (task..KEYS).step_by(TASKS as usize).map(text_key).collect();
        let tasks: Vec<_> = (0..TASKS).map(|index| runtime.spawn(task(keys(index)))).collect();
        runtime.block_on(async {
            for task in tasks {
                task.await.unwrap();
            }
        });
    }

    let (value, mut pipe) = ("x".repeat(256), redis::pipe());
    (0..KEYS).for_each(|n| _ = pipe.set_ex(text_key(n), &value, 3_600));
    pipe.exec(&mut server.connect())?;
    let title = "Thousands of async reads per second that miss memory, 1,000 at a time, with a TTL";
    let mut table = Table::new(title, &[&["entries", "workers", "bare client", "Tiered", "cost"]]);
    for (entries, tags) in [("untagged", 0), ("with 2 tags", 2)] {
        let cache: Tiered<String, String> =
            Tiered::builder(Cache::builder().max_entries(100).stats(true).build())
                .namespace(entries)
                .ttl(Duration::from_secs(3_600))
                .store(RedisStore::open(server.url())?)
                .build();
        for n in 0..KEYS {
            cache.insert_tagged(
                text_key(n),
                value.clone(),
                (0..tags).map(|tag| format!("{tag}:{}", n % 1_000)),
            )?;
        }
        for workers in [1, 2] {
            let runtime = tokio::runtime::Builder::new_multi_thread()
                .worker_threads(workers)
                .enable_all()
                .build()?;
            let bare = runtime
                .block_on(redis::Client::open(server.url())?.get_multiplexed_async_connection())?;
            let theirs = |keys: Vec<String>| {
                let mut bare = bare.clone();
                async move {
                    for key in keys {
                        black_box(
                            cmd("GET").arg(key).query_async::<String>(&mut bare).await.unwrap(),
                        );
                    }
                }
            };
            let ours = |keys: Vec<String>| {
                let cache = cache.clone();
                async move {
                    for key in keys {
                        black_box(cache.get_async(&key).await.unwrap());
                    }
                }
            };
            let runners = [
                batches(KEYS, |_| burst(&runtime, theirs)),
                batches(KEYS, |_| burst(&runtime, ours)),
            ];
            table.row(&[&entries, &workers], race(&runners, 1).cells(1e3));
        }
    }
    Ok(table.print()?)
}
