//! build.rs, run as a program on shaders of the test's own.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{fs, process};

const HEADER: &str = "#version 450\n// A comment.\n\n";

struct Project(PathBuf);

impl Project {
    fn new(name: &str) -> Self {
        let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{}", process::id()));
        fs::create_dir_all(root.join("shaders")).unwrap();
        Self(root)
    }

    fn build_with(&self, file: &str, body: &str) -> Output {
        fs::write(self.0.join("shaders").join(file), format!("{HEADER}{body}")).unwrap();
        let mut script = Command::new(env!("VKSTAGE_BUILD_SCRIPT"));
        script.current_dir(&self.0).env("OUT_DIR", &self.0).output().unwrap()
    }

    fn compiled(&self, file: &str) -> Option<Vec<u8>> {
        fs::read(self.0.join(format!("{file}.spv"))).ok()
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

#[test]
fn an_error_names_its_file_and_line() {
    let project = Project::new("broken");
    let output = project.build_with("broken.frag", "void main() {\n    missing = 1;\n}\n");
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success());
    let path = Path::new("shaders").join("broken.frag");
    assert!(message.starts_with(&format!("{}:5: 'missing'", path.display())), "{message}");
}

#[test]
fn each_stage_is_compiled_and_the_directory_is_watched() {
    let project = Project::new("stages");
    for file in ["a.vert", "a.frag", "a.comp", "notes.txt"] {
        let output = project.build_with(file, "void main() {}\n");
        assert!(output.status.success(), "{output:?}");
        let directives = String::from_utf8(output.stdout).unwrap();
        assert!(directives.lines().any(|line| line == "cargo::rerun-if-changed=shaders"));
        let magic = project.compiled(file).map(|bytes| bytes[..4].to_vec());
        assert_eq!(magic, (file != "notes.txt").then(|| 0x0723_0203u32.to_le_bytes().to_vec()));
    }

    let before = project.compiled("a.vert");
    project.build_with("a.vert", "void main() { gl_Position = vec4(1); }\n");
    assert_ne!(project.compiled("a.vert"), before);
}
