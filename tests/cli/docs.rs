//! Each `console` block in the docs is one command and its real output, and each scenario's picture
//! is what the command draws.
//!
//! `UPDATE_DOCS=1 cargo test --features cli --test cli docs` rewrites them.

use std::fs;
use std::path::Path;

use crate::{ROOT, draw, vkstage};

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
fn the_docs_show_a_current_picture_of_every_scenario() {
    let docs = Path::new(ROOT).join("docs");
    let paths = fs::read_dir(&docs).unwrap().map(|entry| entry.unwrap().path());
    let pages = paths.filter(|path| path.extension().is_some_and(|it| it == "md"));
    let pages: String = pages.map(|page| fs::read_to_string(page).unwrap()).collect();
    for scenario in vkstage(&["explain", "--json"]).json()["scenarios"].as_array().unwrap() {
        let name = scenario["name"].as_str().unwrap();
        let image = format!("images/{name}.svg");
        let (_, drawn) = draw(&format!("docs-{name}"), &["explain", name], 0);
        if std::env::var_os("UPDATE_DOCS").is_some() {
            fs::write(docs.join(&image), &drawn).unwrap();
        }
        let shown = fs::read_to_string(docs.join(&image)).unwrap_or_default();
        assert!(shown == drawn, "{image} is out of date; run this test with UPDATE_DOCS=1");
        assert!(pages.contains(&format!("]({image})")), "no page shows {image}");
    }
}

#[test]
fn the_manual_is_current() {
    is_current("docs/cli.md");
}
