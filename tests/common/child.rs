//! Running a test again in a process of its own, where it can have another environment.

#![allow(dead_code, reason = "each test program uses a part of this")]

use std::env;
use std::process::Command;

const MARK: &str = "VKSTAGE_TEST_CHILD";

pub fn is_child() -> bool {
    env::var_os(MARK).is_some()
}

/// Runs the test in a child, and returns what that printed to its standard output and then error.
pub fn run_in_child(test: &str, environment: &[(&str, &str)]) -> String {
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["--exact", "--nocapture", test]).env(MARK, "1").envs(environment.iter().copied());
    let output = child.output().unwrap();
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
}

/// Whether this process is a child, in which the caller should go on. If not, the test is run
/// again in one, and must pass there.
pub fn in_own_process(test: &str, environment: &[(&str, &str)]) -> bool {
    if !is_child() {
        let output = run_in_child(test, environment);
        assert!(output.contains("ok. 1 passed"), "{output}");
    }
    is_child()
}
