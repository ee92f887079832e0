//! The async calls.

use std::time::Duration;

use cache_disk::{DiskCache, DiskError};
use tokio::runtime::Builder;
use tokio::task::{JoinSet, yield_now};

use crate::harness::{Rig, rig};

#[tokio::test]
async fn the_verbs_work() {
    let Rig { disk, .. } = &rig(DiskCache::builder());
    disk.insert_async("raw", "v").await.unwrap();
    disk.insert_data_async("data", &7).await.unwrap();
    assert_eq!(
        (disk.get_async("raw").await.unwrap(), disk.get_data_async("data").await.unwrap()),
        (Some("v".into()), Some(7))
    );
    assert!(
        disk.remove_async("raw").await.unwrap() && !disk.contains_key_async("raw").await.unwrap()
    );
    assert_eq!(
        (disk.keys_async().await.unwrap(), disk.prune_async().await.unwrap()),
        (vec!["data".into()], vec![])
    );
    disk.clear_async().await.unwrap();
    assert_eq!(disk.len_async().await.unwrap(), 0);
}

/// The holder of the lock can finish only if the waiters leave both kinds of thread free.
#[test]
fn waiting_for_a_lock_blocks_neither_the_executor_nor_its_one_blocking_thread() {
    let rig = rig(DiskCache::builder());
    let handles = [(); 3].map(|()| rig.reopen(DiskCache::builder()));
    let runtime =
        Builder::new_current_thread().max_blocking_threads(1).enable_time().build().unwrap();
    let values = runtime.block_on(async {
        let ask = |(index, disk): (usize, DiskCache)| async move {
            let load = async {
                tokio::time::sleep(Duration::from_millis(100)).await;
                index
            };
            disk.get_or_insert_data_async("k", load).await.unwrap()
        };
        let tasks: JoinSet<_> = handles.into_iter().cycle().take(9).enumerate().map(ask).collect();
        tokio::time::timeout(Duration::from_secs(60), tasks.join_all()).await.unwrap()
    });
    assert_eq!(values, [values[0]; 9]);
}

#[tokio::test]
async fn a_cancelled_load_frees_its_key() {
    let rig = rig(DiskCache::builder());
    let (disk, (entered, inside)) = (rig.disk.clone(), tokio::sync::oneshot::channel());
    let stuck = async {
        entered.send(()).unwrap();
        std::future::pending::<Vec<u8>>().await
    };
    let task = tokio::spawn(async move { disk.get_or_insert_async("k", stuck).await });
    inside.await.unwrap();
    task.abort();
    yield_now().await;
    assert_eq!(rig.disk.get_or_insert_async("k", async { "v" }).await.unwrap(), b"v");
    assert!(rig.disk.contains_key("k").unwrap());
}

#[test]
fn without_a_runtime_a_call_is_an_error() {
    let Rig { disk, .. } = &rig(DiskCache::builder());
    let call = std::pin::pin!(disk.get_async("k"));
    let polled = call.poll(&mut std::task::Context::from_waker(std::task::Waker::noop()));
    assert!(matches!(polled, std::task::Poll::Ready(Err(DiskError::NoRuntime))));
}
