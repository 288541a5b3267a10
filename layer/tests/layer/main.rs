//! The layer, under real programs and the real loader.

mod launcher;
mod loader;
mod programs;

use std::process::{Command, ExitStatus};

use serde_json::Value;

const LAUNCHER: &str = env!("CARGO_BIN_EXE_vkstage-emulate");
const TEST_PROGRAM: &str = env!("CARGO_BIN_EXE_layer-test-program");
const SCRATCH: &str = env!("CARGO_TARGET_TMPDIR");
const VALIDATION: (&str, &str) = ("VK_INSTANCE_LAYERS", "VK_LAYER_KHRONOS_validation");

#[derive(Debug)]
struct Ran {
    status: ExitStatus,
    out: String,
    err: String,
}

/// A command that runs `program` under the launcher. `options` starts with the GPU's name.
fn emulate(options: &str, program: &str) -> Command {
    let mut command = Command::new(LAUNCHER);
    command.args(options.split_whitespace()).args(["--", program]).current_dir(SCRATCH);
    command
}

fn test_program(options: &str, steps: &str) -> Command {
    let mut command = emulate(options, TEST_PROGRAM);
    command.args(steps.split_whitespace());
    command
}

fn run(command: &mut Command) -> Ran {
    let output = command.output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    Ran { status: output.status, out, err }
}

/// Runs a command that must succeed.
#[track_caller]
fn pass(command: &mut Command) -> Ran {
    let ran = run(command);
    assert!(ran.status.success(), "{ran:#?}");
    ran
}

impl Ran {
    /// The report of a run with `--json`.
    #[track_caller]
    fn report(&self) -> Value {
        serde_json::from_str(self.err.lines().last().unwrap()).expect(&self.err)
    }

    #[track_caller]
    fn only_process(&self) -> Value {
        let processes = &self.report()["processes"];
        assert_eq!(processes.as_array().unwrap().len(), 1, "{self:#?}");
        processes[0].clone()
    }

    /// Versions of the validation layer differ in where they print.
    fn validation_messages(&self) -> Vec<&str> {
        let lines = self.out.lines().chain(self.err.lines());
        lines.filter(|line| line.contains("VUID-") || line.contains("Validation Error")).collect()
    }
}
