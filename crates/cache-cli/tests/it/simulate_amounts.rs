//! Replaying logs that have sizes and costs.

use serde_json::{Value, json};

use crate::harness::Rig;

/// At 100 bytes, `b` evicts `a` and the later requests for `c` hit.
const LOG: &str = "url,Bytes,ms\na,60,0.5\na,60,0.5\nb,70,4\na,60,0.5\nc,20,1.25\nc,20,1.25\n";
const OPTIONS: &str = "simulate --json --policies lru -c url --size-column bytes --cost-column 3";

fn results(options: &str, log: &str) -> Value {
    let text = Rig::new().pipe(&format!("{OPTIONS} {options}"), log.as_bytes()).text();
    serde_json::from_str::<Value>(&text).unwrap()["results"].take()
}

#[test]
fn limits_are_bytes_and_hits_are_also_counted_by_size_and_by_cost() {
    let expected = json!([{
        "size": 100,
        "hits": { "lru": 2 },
        "hit_ratio": { "lru": 2.0 / 6.0 },
        "byte_hit_ratio": { "lru": 80.0 / 290.0 },
        "cost_saved_ratio": { "lru": 1.75 / 8.0 },
    }]);
    let european = LOG.replace(',', ";").replace('.', ",").replace('\n', "\r\n");
    let scientific = LOG.replace("60", "6.0E+01");
    for (sizes, log) in
        [("100", LOG), ("100", &scientific), ("0.1kB", LOG), ("100B", &european), ("66.7%", LOG)]
    {
        assert_eq!(results(&format!("--sizes {sizes}"), log), expected, "{sizes}");
    }
}

#[test]
fn worth_saves_more_of_the_cost_than_lru() {
    let row = |at: u32| format!("{},1,{}\n", at % 200, if at % 200 < 20 { "0.9" } else { "0.001" });
    let log: String = std::iter::once("url,bytes,ms\n".into()).chain((0..4_000).map(row)).collect();
    let saved = &results("--policies worth --sizes 50", &log)[0]["cost_saved_ratio"];
    assert!(saved["lru"] == 0.0 && saved["worth"].as_f64() > Some(0.9), "{saved}");
}

#[test]
fn an_amount_that_is_unclear_is_refused_with_its_line() {
    for (row, cause) in [
        ("a,1.5,1", "line 2: the size \"1.5\" is not a whole number"),
        ("a,\"1,024\",1", "line 2: the size \"1,024\""),
        ("a,1,\"1,024\"", "could mark thousands or decimals"),
        ("a,1,-3", "line 2: the cost \"-3\""),
        ("a,1,NaN", "line 2: the cost \"NaN\""),
        ("a,1", "line 2 has no column 3"),
    ] {
        Rig::new().pipe(OPTIONS, format!("url,bytes,ms\n{row}\n").as_bytes()).fails(1, cause);
    }
    Rig::new().pipe(OPTIONS, b"url,length\na,1\n").fails(1, "no column \"bytes\"");
    Rig::new().pipe("simulate --sizes 1MiB", b"a\na\n").fails(1, "needs --size-column");
}

#[test]
fn a_row_of_totals_gets_a_warning() {
    let warns = |log: &str| Rig::new().pipe(OPTIONS, log.as_bytes()).err.contains("like a total");
    assert_eq!((warns(LOG), warns(&format!("{LOG}Total,290,8\n"))), (false, true));
}
