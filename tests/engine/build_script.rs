//! build.rs, run as a program on shaders of the test's own.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{fs, process};

const HEADER: &str = "#version 450\n// A comment.\n\n";
const EMPTY: &str = "void main() {}\n";

struct Project {
    root: PathBuf,
    script: Command,
}

impl Project {
    /// With the script that cargo built for this test.
    fn new(name: &str) -> Self {
        let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{}", process::id()));
        fs::create_dir_all(root.join("shaders")).unwrap();
        Self { root, script: Command::new(env!("VKSTAGE_BUILD_SCRIPT")) }
    }

    /// With the script built by these flags, and only the project's own folder on its `PATH`.
    fn with_script_built(name: &str, flags: &[&str]) -> Self {
        let mut project = Self::new(name);
        let script = project.root.join("script");
        let mut rustc = Command::new("rustc");
        rustc.current_dir(env!("CARGO_MANIFEST_DIR")).args(["--edition=2024", "build.rs"]);
        assert!(rustc.args(flags).arg("-o").arg(&script).status().unwrap().success());
        project.script = Command::new(script);
        project.script.env("PATH", &project.root);
        project
    }

    fn build_with(&mut self, file: &str, body: &str) -> Output {
        fs::write(self.root.join("shaders").join(file), format!("{HEADER}{body}")).unwrap();
        self.script.current_dir(&self.root).env("OUT_DIR", &self.root).output().unwrap()
    }

    fn compiled(&self, file: &str) -> Option<Vec<u8>> {
        fs::read(self.root.join(format!("{file}.spv"))).ok()
    }

    fn names_the_file_and_line_of_an_error(&mut self) {
        let output = self.build_with("broken.frag", "void main() {\n    missing = 1;\n}\n");
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success());
        let path = Path::new("shaders").join("broken.frag");
        // Only glslc has the word.
        let message = message.replace("error: ", "");
        assert!(message.starts_with(&format!("{}:5: 'missing'", path.display())), "{message}");
    }

    fn compiles_each_stage_and_watches_the_directory(&mut self) {
        for file in ["a.vert", "a.frag", "a.comp", "notes.txt"] {
            let output = self.build_with(file, EMPTY);
            assert!(output.status.success(), "{output:?}");
            let directives = String::from_utf8(output.stdout).unwrap();
            assert!(directives.lines().any(|line| line == "cargo::rerun-if-changed=shaders"));
            // The magic number, and SPIR-V 1.5.
            let header = [0x0723_0203u32, 0x0001_0300].map(u32::to_le_bytes).concat();
            let start = self.compiled(file).map(|bytes| bytes[..8].to_vec());
            assert_eq!(start, (file != "notes.txt").then_some(header));
        }

        let before = self.compiled("a.vert");
        self.build_with("a.vert", "void main() { gl_Position = vec4(1); }\n");
        assert_ne!(self.compiled("a.vert"), before);
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.root);
    }
}

#[test]
fn an_error_names_its_file_and_line() {
    Project::new("broken").names_the_file_and_line_of_an_error();
}

#[test]
fn each_stage_is_compiled_and_the_directory_is_watched() {
    Project::new("stages").compiles_each_stage_and_watches_the_directory();
}

#[test]
fn by_default_no_compiler_is_needed_and_nothing_is_said() {
    let output = Project::with_script_built("default", &[]).build_with("a.vert", EMPTY);
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    assert_eq!(output.stdout, b"cargo::rerun-if-changed=build.rs\n");
}

const SPIRV: [&str; 2] = ["--cfg", "feature=\"spirv\""];

#[test]
fn a_missing_compiler_gives_both_remedies() {
    let output = Project::with_script_built("missing", &SPIRV).build_with("a.vert", EMPTY);
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success());
    assert!(
        message.contains("apt install glslang-tools") && message.contains("--features shaders")
    );
}

#[test]
#[cfg(unix)]
fn each_installed_compiler_does_alone() {
    let folders = Vec::from_iter(std::env::split_paths(&std::env::var_os("PATH").unwrap()));
    let find = |name| folders.iter().map(|folder| folder.join(name)).find(|path| path.is_file());
    let installed = Vec::from_iter(["glslangValidator", "glslc"].into_iter().filter_map(find));
    assert!(!installed.is_empty(), "install glslangValidator or glslc, as scripts/test does");
    for compiler in installed {
        let mut project = Project::with_script_built("installed", &SPIRV);
        let link = project.root.join(compiler.file_name().unwrap());
        std::os::unix::fs::symlink(compiler, link).unwrap();
        project.compiles_each_stage_and_watches_the_directory();
        project.names_the_file_and_line_of_an_error();
    }
}
