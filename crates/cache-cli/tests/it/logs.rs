//! Recognising the logs that servers write, and advising from them.

use std::fmt::Write;

use serde_json::{Value, json};

use crate::harness::Rig;

/// The second, the path and the reply's bytes. At 100 bytes, `/b` evicts `/a`.
const REQUESTS: [(u32, &str, u32); 6] = [
    (0, "/a", 60),
    (1, "/a", 0),
    (2, "/b", 70),
    (3, "/a", 60),
    (4, "/c?x=1", 20),
    (34, "/c?x=1", 20),
];

fn log(line: impl Fn(u32, &str, u32) -> String) -> String {
    REQUESTS.map(|(second, path, bytes)| line(second, path, bytes) + "\n").concat()
}

fn common() -> String {
    log(|second, path, bytes| {
        format!(
            "192.0.2.1 - - [10/Oct/2000:13:55:{second:02} -0700] \"GET {path} HTTP/1.1\" 200 {bytes}"
        )
    })
}

fn simulated(options: &str, log: &str) -> (Value, String) {
    let ran = Rig::new().pipe(&format!("simulate --json --policies lru {options}"), log.as_bytes());
    let notes = ran.err.clone();
    (serde_json::from_str(&ran.text()).unwrap(), notes)
}

#[test]
fn each_format_gives_its_keys_sizes_and_times() {
    let (clean, _) = simulated("--sizes 100B", &common());
    assert_eq!(
        [
            &clean["distinct_keys"],
            &clean["results"][0]["hits"]["lru"],
            &clean["results"][0]["byte_hit_ratio"]["lru"]
        ],
        [&json!(3), &json!(2), &json!(80.0 / 290.0)]
    );
    let hits: Vec<_> = clean["ttls"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| json!([it["ttl_seconds"], it["hits"]]))
        .collect();
    assert_eq!(json!(hits), json!([[1.0, 0], [10.0, 1], [null, 2]]));
    let combined = log(|second, path, bytes| {
        let (time, bytes) = (
            format!("10/Oct/2000:13:55:{second:02} +0000"),
            if bytes == 0 { "-".into() } else { bytes.to_string() },
        );
        format!(
            r#"example.org:443 ::1 - a b [{time}] "GET {path} HTTP/2.0" 304 {bytes} "-" "A, \"b\"; c" 0.1"#
        )
    });
    let nested = log(|second, path, bytes| {
        json!({ "@timestamp": format!("2024-01-31T12:00:{second:02}+01:00"), "request": { "URL": path }, "body_bytes_sent": bytes.to_string() }).to_string()
    });
    let monitor = log(|second, path, bytes| {
        let set = format!(
            "1339518000.5 [0 lua] \"SETEX\" \"{path}\" \"9\" \"{}\"",
            "\\x00".repeat(bytes as usize)
        );
        format!("{set}\n13395180{second:02}.5 [0 127.0.0.1:6] \"get\" \"{path}\"")
    });
    let junk = "192.0.2.1 - - [10/Oct/2000:13:55:59 -0700] \"-\" 400 0\n192.0.2.1 - - [10/O";
    for (log, source) in [
        (combined.replace('\n', "\r\n"), "the path of each request"),
        (common() + junk, "left out: 2, the first of them line 7"),
        (nested, "\"request.URL\" (sizes from \"body_bytes_sent\")"),
        (format!("OK\n{monitor}"), "MONITOR"),
    ] {
        let (result, notes) = simulated("--sizes 100B", &log);
        assert_eq!(result, clean, "{log}");
        assert!(
            notes.contains(source) && notes.contains(r#"such as "/a", "/b", "/c?x=1""#),
            "{notes}"
        );
    }
}

#[test]
fn a_column_is_found_by_its_place_among_spaces_or_by_its_name() {
    let results = |options: &str, log: &str| {
        simulated(&format!("--sizes 1,2{options}"), log).0["results"].take()
    };
    let clean = results("", &log(|_, path, _| path.into()));
    let aligned = log(|second, path, bytes| format!("{second:>3} {path:10} {bytes}"));
    for (options, log) in [
        ("", common()),
        (" -c 7 -d space", common()),
        (" -c 7", common()),
        (" -c 2", aligned.clone()),
        (" -c path", format!("at path bytes\n{aligned}")),
        (" --field a.id", log(|_, path, _| json!({ "url": 1, "a": { "id": [path] } }).to_string())),
    ] {
        assert_eq!(results(options, &log), clean, "{options}: {log}");
    }
    for (log, cause) in [
        (&*aligned, "--column"),
        ("{\"id\": 1}\n", "among [\"id\"]"),
        ("[\n {\"key\": 1}\n]", "jq -c"),
    ] {
        Rig::new().pipe("simulate", log.as_bytes()).fails(1, cause);
    }
    assert_eq!(simulated("--as-is", &aligned).0["distinct_keys"], 6);
    assert_eq!(simulated("--sizes 1", "New York\nSan Jose\nNew York\n").0["distinct_keys"], 2);
}

#[test]
fn a_row_of_units_and_one_of_totals_are_left_out_and_named() {
    let rows = log(|second, path, bytes| format!("{second},{path},{bytes}"));
    let (clean, notes) = simulated("-c url", &format!("time,url,size\n{rows}"));
    assert!(!notes.contains("warning"), "{notes}");
    for (units, total) in [
        ("s,text,bytes", ",Total,230"),
        ("[s],[path],[B]", "TOTAL:,6,230"),
        ("(s),,", "Grand Total"),
    ] {
        let (result, notes) =
            simulated("-c url", &format!("time,url,size\n{units}\n{rows}{total}\n"));
        assert_eq!(result, clean);
        assert!(
            notes.contains("line 2 looks like the columns' units")
                && notes.contains("line 9 looks like a total"),
            "{notes}"
        );
    }
    let scaled =
        log(|second, path, bytes| format!("{},{path},{}", second * 1_000, f64::from(bytes) / 1e3));
    let [plain, scaled] =
        [format!("time,url,size\n{rows}"), format!("time,url,size\n[ms],,kB\n{scaled}")]
            .map(|log| simulated("-c url --size-column size --time-column time", &log).0);
    assert_eq!(scaled, plain);
    assert_eq!(simulated("-c word", "word,n\ntotal,1\nsum,2\ntotal,3\n").0["requests"], 3);
}

#[test]
fn a_result_that_looks_like_a_misreading_gets_a_warning() {
    for (column, sign) in [("status", "same key"), ("time", "no key comes twice")] {
        assert!(simulated(&format!("-c {column}"), &common()).1.contains(sign));
    }
    assert!(simulated("-c 9", &common().replacen(" 200 ", " 404 ", 1)).1.contains("status codes"));
    assert!(
        simulated("-c k --time-column t", "t,k\n45575.1,a\n45575.2,a\n")
            .1
            .contains("spreadsheet's days")
    );
    assert!(simulated("-c time", &common().repeat(2)).1.contains("look like times"));
}

#[test]
fn the_advice_names_the_size_past_which_little_is_gained() {
    let mut log = String::new();
    (0..5_000)
        .for_each(|at| _ = writeln!(log, "k{}", if at % 10 == 0 { at + 1_000 } else { at % 100 }));
    let advice = |sizes| simulated(&format!("--sizes {sizes}"), &log).0["advice"].take();
    assert_eq!(
        advice("50,120,240,480"),
        json!({ "policy": "lru", "size": 120, "still_rising": false })
    );
    assert_eq!(advice("50")["still_rising"], true);
    let text = Rig::new()
        .pipe("simulate --sizes 50,120,240 --policies lru,adaptive", log.as_bytes())
        .text();
    assert!(
        text.starts_with("Keys: each whole line, such as \"k1000\"")
            && text.contains("Advice: use the policy adaptive with 120 entries"),
        "{text}"
    );
}

#[test]
fn the_advice_warns_when_only_the_whole_log_is_enough() {
    let log = (0..400).fold(String::new(), |log, at| format!("{log}k{}\n", at % 100));
    let advice = |sizes| {
        Rig::new().pipe(&format!("simulate --policies lru --sizes {sizes}"), log.as_bytes()).text()
    };
    assert!(advice("50,100").contains("a longer log"));
    assert!(!advice("50,100,200").contains("a longer log"));
}

#[test]
fn the_chart_names_its_scale_and_no_two_curves_have_one_stroke() {
    let rig = Rig::new();
    rig.pipe("simulate --svg out.svg", common().as_bytes()).text();
    let svg = std::fs::read_to_string(rig.path("out.svg")).unwrap();
    let document = roxmltree::Document::parse(&svg).unwrap();
    let dashes: std::collections::BTreeSet<_> =
        document.descendants().filter_map(|it| it.attribute("stroke-dasharray")).collect();
    assert!(svg.contains("on a logarithmic scale") && dashes.len() == 8, "{svg}");
}
