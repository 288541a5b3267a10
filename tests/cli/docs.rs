//! Each `console` block in the docs is one command and its real output.
//!
//! `UPDATE_DOCS=1 cargo test --features cli --test cli docs` rewrites them.

use std::fs;
use std::path::Path;

use crate::{ROOT, vkstage};

const OPENING: &str = "```console\n$ ";

fn output_of(command: &str) -> String {
    match command.split(' ').collect::<Vec<_>>()[..] {
        ["cat", path] => fs::read_to_string(Path::new(ROOT).join(path)).unwrap(),
        ["vkstage", ref arguments @ ..] => {
            let ran = vkstage(arguments);
            assert_eq!(ran.stderr, "", "{command}");
            ran.stdout.lines().map(without_driver_name).collect()
        }
        _ => panic!("the docs cannot run `{command}`"),
    }
}

fn without_driver_name(line: &str) -> String {
    match line.split_once("(emulated on ") {
        Some((gpu, _)) => format!("{gpu}(emulated on ...)\n"),
        None => format!("{line}\n"),
    }
}

fn is_current(page: &str) {
    let path = Path::new(ROOT).join(page);
    let text = fs::read_to_string(&path).unwrap();
    let mut parts = text.split(OPENING);
    let mut current = parts.next().unwrap().to_owned();
    assert!(current != text, "{page} shows no command");
    let update = std::env::var_os("UPDATE_DOCS").is_some();
    for part in parts {
        let (command, rest) = part.split_once('\n').unwrap();
        let (shown, prose) = rest.split_once("```").unwrap();
        let output = output_of(command);
        assert!(
            update || shown == output,
            "{page} is out of date; run this test with UPDATE_DOCS=1. `{command}` prints:\n{output}"
        );
        current += &format!("{OPENING}{command}\n{output}```{prose}");
    }
    if current != text {
        fs::write(path, current).unwrap();
    }
}

#[test]
fn the_staging_guide_is_current() {
    is_current("docs/staging.md");
}

#[test]
fn the_manual_is_current() {
    is_current("docs/cli.md");
}
