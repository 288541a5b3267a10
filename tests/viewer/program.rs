//! Finding and running the example.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::atomic::{AtomicU32, Ordering};
use std::{env, fs, process};

use crate::pass::{need_emulator, stand_in};
use crate::picture::Picture;
use crate::screen::Screen;

/// Only a hang takes this long.
pub const TIMEOUT_SECONDS: u64 = 120;

/// The viewer with these space-separated arguments, on the screen or with no display at all.
pub fn viewer(screen: Option<&Screen>, arguments: &str) -> Command {
    if arguments.contains("--gpu") {
        need_emulator();
    }
    let program = env::current_exe().unwrap().parent().unwrap().with_file_name("examples/viewer");
    assert!(
        program.exists(),
        "{} is not built: run `scripts/test --no-run`, which builds the examples too",
        program.display()
    );
    let mut command = Command::new("timeout");
    command.arg(TIMEOUT_SECONDS.to_string()).arg(program);
    command
        .args(stand_in().iter().flat_map(|gpu| ["--gpu", gpu]))
        .args(arguments.split_whitespace());
    command.env_remove("DISPLAY").env_remove("WAYLAND_DISPLAY").env_remove("WAYLAND_SOCKET");
    command.envs(screen.map(|screen| ("DISPLAY", screen.name())));
    command
}

/// What a run that succeeded left behind.
pub struct Run {
    pub picture: Picture,
    pub report: String,
}

impl Run {
    /// Runs the viewer under validation, in a window on the screen or else headless.
    pub fn new(screen: Option<&Screen>, arguments: &str) -> Self {
        let scratch = Scratch::new();
        let file = scratch.0.join("screenshot.png");
        let mut command = viewer(screen, arguments);
        command.arg("--validate").arg("--screenshot").arg(&file);
        let output = command.args(screen.is_none().then_some("--headless")).output().unwrap();
        let report = expect_success(output, arguments);
        Self { picture: Picture::load(&file), report }
    }

    /// The rest of the report's line that has this label.
    pub fn fact(&self, label: &str) -> &str {
        let value = self.report.lines().find_map(|line| line.strip_prefix(label));
        value.unwrap_or_else(|| panic!("no {label} in {}", self.report)).trim()
    }

    /// The number that such a line starts with.
    pub fn figure(&self, label: &str) -> f64 {
        self.fact(label).split(' ').next().unwrap().parse().unwrap()
    }
}

/// Returns what it printed.
pub fn expect_success(output: Output, what: &str) -> String {
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{what}: {}\n{errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

/// A new directory, which is removed again.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("viewer-{}-{}", process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        fs::create_dir_all(&path).unwrap();
        Self(path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
