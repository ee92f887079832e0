//! The crate's modules depend on each other in one direction only.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

fn sources(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// Each file's code without its comments, by the name of its top-level module.
fn modules() -> BTreeMap<String, String> {
    let mut modules = BTreeMap::new();
    for entry in Path::new(env!("CARGO_MANIFEST_DIR")).join("src").read_dir().unwrap() {
        let path = entry.unwrap().path();
        let texts = sources(&path).into_iter().map(|file| std::fs::read_to_string(file).unwrap());
        let text: String = texts.collect();
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        modules.insert(path.file_stem().unwrap().to_str().unwrap().to_owned(), code);
    }
    modules
}

#[test]
fn no_modules_form_a_cycle() {
    let mut left = modules();
    assert!(left["shard"].contains("crate::table"));
    while !left.is_empty() {
        let uses_another = |name: &String, code: &str| {
            left.keys().any(|other| other != name && code.contains(&format!("crate::{other}")))
        };
        let lowest = left.iter().filter(|(name, code)| !uses_another(name, code));
        let lowest: BTreeSet<_> = lowest.map(|(name, _)| name.clone()).collect();
        assert!(!lowest.is_empty(), "there is a cycle among {:?}", left.keys());
        left.retain(|name, _| !lowest.contains(name));
    }
}

#[test]
fn only_raw_allows_unsafe_code() {
    let allowing = modules().into_iter().filter(|(_, code)| code.contains("unsafe_code"));
    assert_eq!(allowing.map(|(name, _)| name).collect::<Vec<_>>(), ["raw"]);
}
