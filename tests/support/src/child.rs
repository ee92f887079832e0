//! Running the test binary again as another process.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// This test binary, running one role of `processes::child`. It is killed when dropped.
#[derive(Debug)]
pub struct Child {
    process: std::process::Child,
    lines: std::io::Lines<BufReader<std::process::ChildStdout>>,
}

impl Child {
    /// Starts it in `role`, on the file or directory `dir`.
    pub fn spawn(role: &str, dir: &Path) -> Self {
        Self::spawn_with(Command::new(std::env::current_exe().unwrap()), role, dir)
    }

    /// As `spawn`, through a `command` that ends in running this test binary.
    pub fn spawn_with(mut command: Command, role: &str, dir: &Path) -> Self {
        command.args(["processes::child", "--exact", "--ignored", "--nocapture"]);
        command.env("CHILD_ROLE", role).env("CHILD_DIR", dir);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { lines: BufReader::new(process.stdout.take().unwrap()).lines(), process }
    }

    /// The child's next message. A child ends itself within a minute, so this does too.
    pub fn hear(&mut self) -> String {
        let message = |line: String| Some(line.split_once("child: ")?.1.to_owned());
        self.lines.by_ref().map(Result::unwrap).find_map(message).expect("the child ended")
    }

    /// Waits for it to end well.
    pub fn finish(mut self) {
        self.lines.by_ref().for_each(drop);
        assert!(self.process.wait().unwrap().success());
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Lets the child's `listen` return.
    pub fn tell(&mut self) {
        _ = writeln!(self.process.stdin.as_ref().unwrap());
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// In a child: its role, the number after the role if any, and its file or directory.
pub fn child_role() -> Option<(String, u64, PathBuf)> {
    let (role, dir) = (std::env::var("CHILD_ROLE").ok()?, std::env::var_os("CHILD_DIR")?);
    std::thread::spawn(|| {
        std::thread::sleep(crate::secs(60));
        std::process::exit(1);
    });
    let (role, number) = role.split_once(' ').unwrap_or((&role, "0"));
    Some((role.into(), number.parse().unwrap(), dir.into()))
}

/// In a child: a message for [`Child::hear`].
pub fn say(message: impl std::fmt::Display) {
    println!("child: {message}");
}

/// In a child: waits for [`Child::tell`].
pub fn listen() {
    std::io::stdin().read_line(&mut String::new()).unwrap();
}
