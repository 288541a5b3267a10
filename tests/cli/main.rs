//! The `vkstage` binary, run as a user would run it.

mod check;
mod docs;
mod explain;
mod files;
mod layouts;
mod loads;
mod pictures;
mod replay;

use std::path::Path;
use std::process::Command;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// How a run of the binary ended.
#[derive(Debug)]
struct Ran {
    code: i32,
    stdout: String,
    stderr: String,
}

impl Ran {
    fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        Self {
            code: output.status.code().expect("the binary was killed by a signal"),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    #[track_caller]
    fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{}{}", self.stdout, self.stderr);
        self
    }

    fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_vkstage"));
    command.current_dir(ROOT).args(arguments);
    command
}

fn vkstage(arguments: &[&str]) -> Ran {
    Ran::of(&mut command(arguments))
}

/// Writes a scratch file, and returns its path. Each test uses names of its own.
fn file(name: &str, contents: impl AsRef<[u8]>) -> String {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("cli-{name}"));
    std::fs::write(&path, contents).unwrap();
    path.into_os_string().into_string().unwrap()
}

/// Runs a command with `--svg`, and returns the picture too.
#[track_caller]
fn draw(name: &str, arguments: &[&str], code: i32) -> (Ran, String) {
    let path = file(&format!("{name}.svg"), "");
    let ran = vkstage(&[arguments, &["--svg", &path]].concat()).exits(code);
    (ran, std::fs::read_to_string(path).unwrap())
}

/// A case whose first step, on line 1, makes an 8-byte buffer `a`. Each other step has the next
/// line.
fn case(steps: &[&str]) -> String {
    let create = r#"{"op": "createBuffer", "buffer": "a", "size": 8, "usage": ["COPY_SRC", "COPY_DST"], "expect": {}}"#;
    format!("{{\"name\": \"test\", \"steps\": [{}]}}\n", [&[create], steps].concat().join(",\n"))
}
