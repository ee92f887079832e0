//! A stored value answers only for its own cache, type and key.

use std::path::Path;
use std::time::Duration;

use cache_stack::{Cache, Codec, DiskCache, Store, TierValue, Tiered, Ttl};
use serde::{Deserialize, Serialize};

use crate::stores::{in_each_place, on, over};

#[test]
fn caches_over_clones_of_one_memory_stay_apart() {
    in_each_place(|place| {
        let memory = Cache::<u64, String>::new(100);
        let [names, addresses] =
            ["names", "addresses"].map(|name| on(memory.clone(), place).namespace(name).build());
        names.insert(7, "root".into()).unwrap();
        assert_eq!(addresses.get(&7), None);
        addresses.insert(7, "root@example.com".into()).unwrap();
        addresses.clear().unwrap();
        assert_eq!(names.get(&7).as_deref(), Some("root"));
    });
}

#[test]
fn a_memory_that_served_another_cache_starts_empty() {
    let memory = Cache::<u8, u8>::new(100);
    Tiered::builder(memory.clone()).namespace("first").build().insert(1, 1).unwrap();
    assert_eq!(Tiered::builder(memory).namespace("second").build().get(&1), None);
}

#[test]
fn a_type_that_would_decode_the_old_bytes_still_misses() {
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Lines(usize);
    #[derive(Clone, Serialize, Deserialize)]
    struct User {
        id: u8,
    }
    #[derive(Clone, Default, Serialize, Deserialize)]
    #[serde(rename = "User")]
    struct WiderUser {
        id: u8,
        nickname: Option<String>,
    }
    fn assert_misses<New: TierValue + Default>(place: &Path, codec: Codec, old: impl TierValue) {
        over(place).codec(codec).build().insert("k".into(), old).unwrap();
        let open = || over::<New>(place).codec(codec).build();
        assert!(open().get("k").is_none() && !open().contains_key("k"), "{codec:?} {place:?}");
        open().get_or_insert_with("k".into(), New::default);
        assert!(open().get("k").is_some());
    }
    in_each_place(|place| {
        for codec in [Codec::MessagePack, Codec::Json, Codec::Bincode] {
            assert_misses::<Option<usize>>(place, codec, 0_usize);
            assert_misses::<f64>(place, codec, 7_u64);
            assert_misses::<Lines>(place, codec, 7_usize);
            assert_misses::<Duration>(place, codec, (7_u64, 0_u32));
            assert_misses::<WiderUser>(place, codec, User { id: 7 });
        }
    });
}

#[test]
fn keys_that_serialize_alike_do_not_answer_for_each_other() {
    #[derive(Clone, Hash, PartialEq, Eq, Serialize)]
    struct Request {
        path: &'static str,
        #[serde(skip)]
        api_key: &'static str,
    }
    let request = |api_key| Request { path: "/me", api_key };
    in_each_place(|place| {
        let open = || on(Cache::<_, String>::new(10), place).build();
        for api_key in ["first", "second", "first"] {
            assert_eq!(open().get_or_insert_with(request(api_key), || api_key.into()), api_key);
        }
        assert!(!open().contains_key(&request("second")));
        assert_eq!(open().get(&request("first")).as_deref(), Some("first"));
    });
}

#[test]
fn an_entry_without_a_header_is_read_and_from_then_on_judged() {
    let dir = tempfile::tempdir().unwrap();
    let bare = Codec::default().encode(&7_u64).unwrap();
    Store::insert(&DiskCache::open(dir.path()).unwrap(), ":0:=k", &bare, Ttl::Never).unwrap();
    assert_eq!(over::<u64>(dir.path()).build().get("k"), Some(7));
    assert_eq!(over::<f64>(dir.path()).build().get("k"), None);
    assert_eq!(over::<u64>(dir.path()).build().get("k"), Some(7));
}
