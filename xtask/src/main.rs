//! The workspace's chores. It has no dependencies, so that it starts at once on a fresh machine.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

const USAGE: &str = "\
Usage: cargo xtask <TASK>

Tasks:
  test [ARGS]...           Run every test, doctests included; ARGS go to `cargo test`
  bench [SUITE]            Build in release and print the benchmark tables; see `cargo xtask bench --help`
  sanitize [ARGS]...       Run the memory cache's tests under AddressSanitizer; needs Linux or macOS
  soak [OPTIONS]           Use shared caches under kills, pauses, damage and failovers; needs Unix and redis-server
      --kills N            Stop after this many kills [default: 1000]
      --seconds N          Start no new round after this long [default: 600]
      --seed N             [default: 1]
      --dir DIR            Work here, and fill its file system now and then if under 256 MiB is free
  fuzz TARGET [SECONDS]    Run libFuzzer with 512 MiB of memory [default: 180]; needs a C++ compiler
      TARGET is entry, compressed, blob, row, value, redis, saved, tagged, changes, json, yaml,
      manifest, trace or log";

/// What `cargo fuzz` would pass, less the sanitizers that need a nightly compiler.
const COVERAGE: &str = "--cfg fuzzing -Cdebug-assertions -Cpasses=sancov-module \
    -Cllvm-args=-sanitizer-coverage-level=4 -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
    -Cllvm-args=-sanitizer-coverage-pc-table -Cllvm-args=-sanitizer-coverage-trace-compares";

fn main() -> ExitCode {
    let mut args = env::args_os().skip(1);
    let task = args.next().unwrap_or_default();
    let mut cargo = cargo();
    let command = match task.to_str() {
        Some("test") => {
            Ok(cargo.args(words("test --locked --workspace --all-features")).args(args))
        }
        Some("bench") => Ok(bench(&mut cargo, &args.collect::<Vec<_>>())),
        Some("sanitize") => Ok(sanitize(&mut cargo).args(args)),
        Some("soak") => soak(&mut cargo, args),
        Some("fuzz") => fuzz(&mut cargo, args),
        Some("" | "help" | "-h" | "--help") => {
            println!("{USAGE}");
            return ExitCode::SUCCESS;
        }
        _ => Err(format!("there is no task `{}`", task.display())),
    };
    match command.map(Command::status) {
        Ok(Ok(status)) if status.success() => ExitCode::SUCCESS,
        Ok(Ok(_)) => ExitCode::FAILURE,
        Ok(Err(error)) => {
            eprintln!("error: cannot run cargo: {error}");
            ExitCode::FAILURE
        }
        Err(misuse) => {
            eprintln!("error: {misuse}\n\n{USAGE}");
            ExitCode::from(2)
        }
    }
}

/// Cargo, without the variables that describe this package. The build script of `ring` watches them,
/// so it and all its users would be rebuilt at each switch between a task and a plain cargo command.
fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    cargo
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split(' ')
}

fn number(text: &OsString) -> Option<u64> {
    text.to_str()?.parse().ok()
}

/// Builds the stores only for arguments that need them.
fn bench<'a>(cargo: &'a mut Command, args: &[OsString]) -> &'a mut Command {
    const IN_MEMORY: &str =
        "throughput local hit-ratio worth memory patterns threads latency layout -h --help";
    cargo.args(words("run --locked --release -p cache-bench --example tables"));
    cargo.arg("--no-default-features");
    if !args.iter().all(|arg| words(IN_MEMORY).any(|word| arg == word)) {
        cargo.args(words("--features full"));
    }
    cargo.arg("--").args(args)
}

/// Sanitizers are not yet stable, and `RUSTC_BOOTSTRAP` lets a stable compiler use them. The unit
/// tests are left out because shuttle switches stacks in a way that the sanitizer cannot follow,
/// and valgrind cannot run a sanitized program. So are the long tests of safe code, such as the
/// policies, which would triple the time.
fn sanitize(cargo: &mut Command) -> &mut Command {
    cargo
        .envs([("RUSTC_BOOTSTRAP", "1"), ("RUSTFLAGS", "-Zsanitizer=address")])
        .env("CARGO_TARGET_DIR", target_dir("sanitize"))
        .args(words("test --locked --target host-tuple -p cache-core --no-default-features"))
        .args(words("--test it -- --skip valgrind --skip a_million --skip model::"))
        .args(words("--skip adaptive:: --skip blind_spots:: --skip worth:: --skip heap::"))
        .args(words("--skip local:: --skip a_mass_expiry"))
}

fn target_dir(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("target").join(name)
}

fn soak(
    cargo: &mut Command,
    mut args: impl Iterator<Item = OsString>,
) -> Result<&mut Command, String> {
    // With `CI` set, a missing Redis server is a failure and not a skip.
    cargo.envs([("SOAK_KILLS", "1000"), ("CI", "true")]);
    while let Some(option) = args.next() {
        match (option.to_str().unwrap_or_default(), args.next()) {
            ("--dir", Some(dir)) => {
                cargo.env("SOAK_DIR", std::path::absolute(dir).map_err(|error| error.to_string())?)
            }
            (name @ ("--kills" | "--seconds" | "--seed"), Some(value))
                if number(&value).is_some_and(|number| number > 0) =>
            {
                cargo.env(format!("SOAK_{}", name[2..].to_uppercase()), value)
            }
            _ => return Err(format!("`{}` is unknown, or lacks a fit value", option.display())),
        };
    }
    Ok(cargo.args(words("test --locked --release -p soak -- --include-ignored --skip ::work --test-threads 1 --nocapture")))
}

fn fuzz(
    cargo: &mut Command,
    mut args: impl Iterator<Item = OsString>,
) -> Result<&mut Command, String> {
    let target = args
        .next()
        .filter(|name| name.as_encoded_bytes().iter().all(u8::is_ascii_lowercase))
        .ok_or("name a target")?;
    let seconds =
        args.next().map_or(Some(180), |text| number(&text)).ok_or("SECONDS must be a number")?;
    let work = target_dir("fuzz");
    let corpus = work.join("corpus").join(&target);
    std::fs::create_dir_all(&corpus).map_err(|error| format!("{}: {error}", corpus.display()))?;
    cargo
        .env("RUSTFLAGS", COVERAGE)
        .env("CARGO_TARGET_DIR", &work)
        .env("FUZZ_TARGET", &target)
        .env("FUZZ_CORPUS", &corpus);
    // Naming the target keeps the flags away from build scripts.
    cargo.args(words("run --locked --release --target host-tuple -p fuzz --example fuzz --"));
    cargo.args(words("-rss_limit_mb=512 -timeout=10 -max_len=8192 -print_final_stats=1"));
    Ok(cargo
        .arg(format!("-max_total_time={seconds}"))
        .arg(format!("-artifact_prefix={}-", work.join(target).display()))
        .arg(corpus))
}
