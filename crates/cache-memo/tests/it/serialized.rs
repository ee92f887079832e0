//! The option `serialize`.

use std::collections::HashMap;

use cache_memo::memoize;
use serde::Serialize;
use serde_json::{Value, json};

use crate::{run, runs};

#[derive(Serialize)]
struct Request<'a> {
    prompt: &'a str,
    temperature: f32,
}

impl Request<'_> {
    #[memoize(serialize(self))]
    fn send(&self) -> u64 {
        run()
    }
}

#[test]
fn an_argument_needs_only_serialize() {
    #[memoize(serialize(request, extra))]
    fn ask(_model: &str, request: &Request<'_>, extra: Value) -> u64 {
        drop((request, extra));
        run()
    }
    let at = |temperature| Request { prompt: "why", temperature };
    let all = || {
        [
            ask("a", &at(0.0), json!(1)),
            ask("b", &at(0.0), json!(1)),
            ask("a", &at(0.7), json!(1)),
            ask("a", &at(f32::NAN), json!(1)),
            ask("a", &at(0.0), json!(1.0)),
            ask("a", &at(0.0), json!("1")),
        ]
    };
    assert_eq!([all(), all()], [[1, 2, 3, 4, 5, 6]; 2]);
    assert!(ask::invalidate("a", &at(0.7), json!(1)));
    assert_eq!(all(), [1, 2, 7, 4, 5, 6]);
}

#[test]
fn the_order_of_a_map_does_not_count() {
    #[memoize(serialize(weights))]
    async fn total(weights: HashMap<u8, f64>) -> f64 {
        run();
        weights.into_values().sum()
    }
    let call = || futures_lite::future::block_on(total((0..50).map(|it| (it, 1.0)).collect()));
    assert_eq!(runs(|| [call(), call(), call()]), 1);
}

#[test]
fn self_may_be_serialized() {
    let sent = [0.1, 0.2, 0.1].map(|temperature| Request { prompt: "", temperature }.send());
    assert_eq!(sent, [1, 2, 1]);
}

#[test]
fn an_argument_that_serde_refuses_is_never_answered_from_the_cache() {
    #[derive(Serialize)]
    enum Secret {
        #[serde(skip)]
        Hidden(u8),
    }
    #[memoize(serialize(secret))]
    fn reveal(secret: &Secret) -> u8 {
        let Secret::Hidden(number) = secret;
        *number
    }
    assert_eq!([1, 2].map(|number| reveal(&Secret::Hidden(number))), [1, 2]);
    assert!(reveal::cache().is_empty());
}
