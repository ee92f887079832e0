//! The cache in a process that is killed if it calls `membarrier`, and under valgrind.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use cache_core::Cache;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

const ROLE: &str = "CACHE_TEST_SANDBOX";

/// Reads for long enough that the lock becomes reader-biased, and then writes.
#[test]
fn child() {
    let role = std::env::var(ROLE).unwrap_or_default();
    if role.contains("disable") {
        cache_core::disable_membarrier();
    }
    let answer = match role.split(' ').next() {
        Some("kill") => Some(SeccompAction::KillProcess),
        Some("refuse") => Some(SeccompAction::Errno(libc::EPERM.cast_unsigned())),
        _ => None,
    };
    let confine = |answer| {
        let (calls, arch) = ([(libc::SYS_membarrier, vec![])], std::env::consts::ARCH);
        let filter = SeccompFilter::new(
            calls.into(),
            SeccompAction::Allow,
            answer,
            arch.try_into().unwrap(),
        );
        seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
    };
    let cache = Cache::builder().max_entries(10).ttl(Duration::from_secs(600)).build();
    for version in 0..3 {
        cache.insert("k", version);
        let (start, mut reads) = (Instant::now(), 0);
        if let Some(answer) = answer.clone().filter(|_| version == 0 && !role.contains("late")) {
            confine(answer);
        }
        while start.elapsed().as_millis() < 30 || reads < 5_000 {
            assert_eq!(cache.get("k"), Some(version));
            reads += 1;
        }
        (0..3_000).for_each(|_| _ = cache.get("k"));
        if let Some(answer) = answer.clone().filter(|_| version == 0 && role.contains("late")) {
            confine(answer);
        }
    }
}

fn run(mut command: Command, role: &str) -> std::io::Result<ExitStatus> {
    command.args(["--exact", "sandbox::child"]).env(ROLE, role).stdout(Stdio::null()).status()
}

fn this_binary() -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.env_remove("CACHE_STACK_NO_MEMBARRIER");
    command
}

#[test]
fn either_opt_out_keeps_the_cache_from_calling_membarrier() {
    assert_eq!(run(this_binary(), "kill").unwrap().signal(), Some(libc::SIGSYS));
    assert!(run(this_binary(), "kill disable").unwrap().success());
    let mut opted_out = this_binary();
    opted_out.env("CACHE_STACK_NO_MEMBARRIER", "1");
    assert!(run(opted_out, "kill").unwrap().success());
}

#[test]
fn a_sandbox_that_refuses_membarrier_needs_no_opt_out() {
    for role in ["refuse", "refuse late"] {
        assert!(run(this_binary(), role).unwrap().success(), "{role}");
    }
}

#[test]
fn it_runs_under_valgrind() {
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--quiet", "--tool=none"]).arg(std::env::current_exe().unwrap());
    match run(valgrind, "") {
        Ok(status) => assert!(status.success()),
        Err(error) if std::env::var_os("CI").is_some() => panic!("cannot run valgrind: {error}"),
        Err(_) => test_support::skip("valgrind is not installed"),
    }
}
