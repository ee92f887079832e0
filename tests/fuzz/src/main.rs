//! `cargo xtask fuzz TARGET`. Built without libFuzzer, it replays the files that it is given.

#![cfg_attr(fuzzing, no_main)]

mod files;
mod stored;
mod tiers;

use std::sync::LazyLock;

struct Target {
    name: &'static str,
    /// Panics if the product does, or gives a wrong result.
    run: fn(&[u8]),
    seeds: fn() -> Vec<Vec<u8>>,
}

const TARGETS: [Target; 14] = [
    Target { name: "entry", run: stored::entry, seeds: stored::entry_seeds },
    Target { name: "blob", run: stored::blob, seeds: stored::blob_seeds },
    Target { name: "row", run: stored::row, seeds: stored::row_seeds },
    Target { name: "value", run: stored::value, seeds: stored::value_seeds },
    Target { name: "redis", run: stored::redis, seeds: stored::redis_seeds },
    Target { name: "json", run: |input| files::import("k.json", input), seeds: files::json_seeds },
    Target { name: "yaml", run: |input| files::import("k.yaml", input), seeds: files::yaml_seeds },
    Target { name: "manifest", run: files::manifest, seeds: files::manifest_seeds },
    Target { name: "compressed", run: stored::compressed, seeds: stored::compressed_seeds },
    Target { name: "saved", run: tiers::saved, seeds: tiers::saved_seeds },
    Target { name: "tagged", run: tiers::tagged, seeds: tiers::tagged_seeds },
    Target { name: "changes", run: tiers::changes, seeds: tiers::changes_seeds },
    Target { name: "log", run: files::log, seeds: files::log_seeds },
    Target { name: "trace", run: files::trace, seeds: files::trace_seeds },
];

/// The target that `FUZZ_TARGET` names. Its seeds go to the folder `FUZZ_CORPUS`.
static CHOSEN: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let Some(target) = TARGETS.iter().find(|target| target.name == name) else {
        eprintln!("error: the targets are {}", TARGETS.map(|target| target.name).join(", "));
        std::process::exit(2);
    };
    if let Some(corpus) = std::env::var_os("FUZZ_CORPUS").map(std::path::PathBuf::from) {
        for (index, seed) in (target.seeds)().iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{index}")), seed).unwrap();
        }
    }
    target
});

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&CHOSEN); }, |input: &[u8]| (CHOSEN.run)(input));

#[cfg(not(fuzzing))]
fn main() {
    std::env::args_os().skip(1).for_each(|path| (CHOSEN.run)(&std::fs::read(path).unwrap()));
}

#[test]
fn every_target_stands_its_seeds_and_some_changes_to_them() {
    let mut rng = fastrand::Rng::with_seed(1);
    for target in TARGETS {
        for seed in (target.seeds)() {
            (target.run)(&seed);
            for _ in 0..20 {
                let (mut input, at) = (seed.clone(), rng.usize(..seed.len()));
                if rng.bool() {
                    input[at] = rng.u8(..);
                } else {
                    input.truncate(at);
                }
                (target.run)(&input);
            }
        }
    }
}
