//! Checking that a crate's modules depend on each other in one direction only.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

fn sources(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// Each file's code without its comments, by the name of its top-level module.
pub fn modules(package: &str) -> BTreeMap<String, String> {
    let mut modules = BTreeMap::new();
    for entry in Path::new(package).join("src").read_dir().unwrap() {
        let path = entry.unwrap().path();
        let texts = sources(&path).into_iter().map(|file| std::fs::read_to_string(file).unwrap());
        let text: String = texts.collect();
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        modules.insert(path.file_stem().unwrap().to_str().unwrap().to_owned(), code);
    }
    modules
}

fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The names that follow each `prefix`, alone or in braces.
fn names_after<'a>(code: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    code.split(prefix).skip(1).flat_map(|rest| {
        let end =
            if rest.starts_with('{') { rest.find('}') } else { rest.find(|c| !is_in_name(c)) };
        rest[..end.unwrap_or(0)].split(|c| !is_in_name(c))
    })
}

/// An item that `lib.rs` re-exports counts as its own module's.
pub fn assert_no_cycles(package: &str) {
    let mut modules = modules(package);
    let root = modules.remove("lib").unwrap();
    let statements: Vec<Vec<_>> = root
        .split(';')
        .map(|it| it.split(|c| !is_in_name(c)).filter(|it| !it.is_empty()).collect())
        .collect();
    let provides = |module: &str, name: &str| {
        // A `#[path]` gives a directory another name.
        let declaration =
            statements.iter().find(|words| words.windows(2).any(|it| it == ["path", module]));
        let own = declaration.and_then(|words| words.last().copied()).unwrap_or(module);
        let is_export = |words: &&Vec<&str>| words.windows(2).any(|it| it == ["use", own]);
        name == own
            || statements
                .iter()
                .filter(is_export)
                .any(|words| words.contains(&name) && !modules.contains_key(name))
    };
    let used_by = |(own, code): (&String, &String)| {
        let names: BTreeSet<_> = names_after(code, "crate::").filter(|it| !it.is_empty()).collect();
        let used = modules
            .keys()
            .filter(|other| *other != own && names.iter().any(|name| provides(other, name)));
        (own.clone(), used.collect::<Vec<_>>())
    };
    let mut left: BTreeMap<_, _> = modules.iter().map(used_by).collect();
    assert!(left.values().any(|used| !used.is_empty()));
    while !left.is_empty() {
        let lowest =
            left.iter().find(|(_, used)| used.iter().all(|other| !left.contains_key(*other)));
        let lowest = lowest.unwrap_or_else(|| panic!("there is a cycle among {left:?}")).0.clone();
        left.remove(&lowest);
    }
}
