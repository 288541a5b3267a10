//! `--svg`. The `docs` tests keep the scenarios' pictures current, and these say what they must show.

use std::fs;

use roxmltree::{Document, Node};
use serde_json::{Value, json};

use crate::{ROOT, case, draw, file, vkstage};

const EXAMPLE: &str = "tests/cli/example.json";

fn classes<'a>(node: Node<'a, '_>) -> impl Iterator<Item = &'a str> {
    node.attribute("class").unwrap_or_default().split(' ')
}

fn all<'a>(node: Node<'a, 'a>, class: &str) -> Vec<Node<'a, 'a>> {
    node.descendants().filter(|node| classes(*node).any(|it| it == class)).collect()
}

/// What is drawn in a node, without its tooltip.
fn text(node: Node<'_, '_>) -> String {
    let lines = node.descendants().filter(|node| node.has_tag_name("text"));
    Vec::from_iter(lines.filter_map(|line| line.text())).join(" ")
}

fn texts(node: Node<'_, '_>, class: &str) -> Vec<String> {
    all(node, class).into_iter().map(text).collect()
}

fn number(node: Node<'_, '_>, attribute: &str) -> f64 {
    node.attribute(attribute).unwrap().parse().unwrap()
}

/// The lane that each arrow of the first GPU ends on, after the one that it starts from.
fn arrows(root: Node<'_, '_>) -> Vec<String> {
    let lane_at = |x: &str| {
        let x: f64 = x.parse().unwrap();
        let holds_x = |lane: &Node<'_, '_>| {
            let area = lane.children().find(|node| node.has_tag_name("svg")).unwrap();
            (0.0..number(area, "width")).contains(&(x - number(area, "x")))
        };
        text(all(root, "lane").into_iter().find(holds_x).unwrap())
    };
    let arrow = |mark| {
        let line = all(mark, "line").first()?.attribute("d")?;
        let (start, _) = line.split_once('H')?.0[1..].split_once(' ')?;
        let (tip, _) =
            mark.children().filter_map(|it| it.attribute("d")).next_back()?[1..].split_once(' ')?;
        Some(format!("{} > {}", lane_at(start), lane_at(tip)))
    };
    all(all(root, "gpu")[0], "mark").into_iter().filter_map(arrow).collect()
}

fn create(buffer: &str) -> Value {
    json!({"op": "createBuffer", "buffer": buffer, "size": 65536, "usage": ["COPY_DST"], "expect": {}})
}

fn write(buffer: &str, offset: usize) -> Value {
    json!({"op": "writeBuffer", "buffer": buffer, "offset": offset, "data": "c0ffee00", "expect": {}})
}

fn draw_case(name: &str, case: &Value, code: i32) -> String {
    let path = file(&format!("{name}.json"), case.to_string());
    draw(name, &["replay", &path, "--gpu", "nvidia", "--gpu", "intel"], code).1
}

#[test]
fn each_scenario_shows_its_lanes_and_where_its_bytes_go() {
    // The resources' lanes; the arrows on nvidia; the marks on intel.
    let scenarios: [(&str, &[&str], &str, &str); 8] = [
        (
            "write-buffer",
            &["uniforms", "frame"],
            "CPU > staging, CPU > staging, staging > uniforms, uniforms > frame, CPU > staging, \
             staging > uniforms, frame > staging, GPU queue > CPU, staging > CPU",
            "create create cpu-copy cpu-copy submit gpu-copy barrier cpu-copy submit merge barrier \
             wait cpu-copy",
        ),
        (
            "staging-cap",
            &["level"],
            "CPU > staging, CPU > staging, CPU > staging, CPU > staging, staging > level, \
             GPU queue > CPU, CPU > staging, staging > level",
            "create cpu-copy cpu-copy cpu-copy cpu-copy cpu-copy",
        ),
        (
            "mapped-at-creation",
            &["mesh"],
            "CPU > staging, CPU > staging, staging > mesh",
            "create map zero cpu-copy",
        ),
        (
            "staging-ring",
            &["mesh", "a", "b"],
            "CPU > a, CPU > a, a > mesh, CPU > b, CPU > b, b > mesh, GPU queue > CPU, CPU > a",
            "create create map zero cpu-copy submit gpu-copy barrier note create map zero cpu-copy \
             submit gpu-copy barrier wait map cpu-copy",
        ),
        (
            "frame-ring",
            &["ring"],
            "CPU > ring, CPU > ring, ring > GPU queue, CPU > ring, ring > GPU queue, \
             GPU queue > CPU, CPU > ring, ring > GPU queue",
            "create zero cpu-copy submit gpu-read cpu-copy submit gpu-read wait cpu-copy submit \
             gpu-read",
        ),
        (
            "texture-upload",
            &["atlas"],
            "CPU > staging, CPU > staging, GPU queue > atlas, staging > atlas, atlas > staging, \
             GPU queue > CPU, staging > CPU",
            "create cpu-copy cpu-copy submit barrier zero barrier merge submit barrier gpu-copy \
             barrier wait cpu-copy",
        ),
        (
            "readback",
            &["result", "readback"],
            "CPU > staging, staging > result, result > readback, GPU queue > CPU, readback > CPU, \
             result > staging, GPU queue > CPU, staging > CPU",
            "create cpu-copy create submit gpu-copy barrier wait map cpu-copy cpu-copy",
        ),
        (
            "zero-init",
            &["big", "small"],
            "CPU > staging, GPU queue > big, GPU queue > big, staging > big, big > small, \
             GPU queue > CPU, CPU > small, small > CPU",
            "create create cpu-copy submit zero zero barrier gpu-copy barrier wait map zero cpu-copy",
        ),
    ];
    for (name, resources, on_nvidia, on_intel) in scenarios {
        let svg = fs::read_to_string(format!("{ROOT}/docs/images/{name}.svg")).unwrap();
        let document = Document::parse(&svg).unwrap();
        let (root, lanes) =
            (document.root(), [&["CPU", "staging", "GPU queue"], resources].concat());
        assert_eq!(texts(root, "lane"), lanes.repeat(2), "{name}");
        assert_eq!(arrows(root).join(", "), on_nvidia, "{name}");
        let marks = all(all(root, "gpu")[1], "mark").into_iter();
        let kinds = Vec::from_iter(marks.filter_map(|mark| classes(mark).nth(1)));
        assert_eq!(kinds.join(" "), on_intel, "{name}");
        assert!(!svg.contains('…'), "{name} has text that is cut short");
        assert_eq!(all(root, "gauge").is_empty(), name != "staging-cap", "{name}");
        assert!(!all(root, "key").is_empty(), "{name}");
    }
}

#[test]
fn only_a_gpu_that_loads_on_a_transfer_queue_has_its_lane() {
    let svg = fs::read_to_string(format!("{ROOT}/docs/images/loader.svg")).unwrap();
    let document = Document::parse(&svg).unwrap();
    let root = document.root();
    assert_eq!(
        texts(root, "lane").join(", "),
        "CPU, staging, GPU queue, transfer queue, ring, mesh, wall, \
         CPU, staging, GPU queue, ring, mesh, wall"
    );
    assert_eq!(
        arrows(root).join(", "),
        "CPU > ring, CPU > ring, ring > GPU queue, \
         CPU > staging, staging > mesh, transfer queue > CPU, \
         CPU > staging, staging > wall, transfer queue > CPU, \
         wall > staging, GPU queue > CPU, staging > CPU"
    );
    for gpu in all(root, "gpu") {
        let (barriers, submits) = (all(gpu, "barrier").len(), all(gpu, "submit").len());
        let drawn = format!("{barriers} barriers, {submits} submissions");
        assert!(texts(gpu, "totals")[1].starts_with(&drawn), "{drawn}");
    }
    assert!(!svg.contains('…'), "some text is cut short");
}

#[test]
fn writes_wait_in_staging_and_a_strip_shows_what_was_zeroed_around_them() {
    let svg = draw("strips", &["explain", "zero-init", "--gpu", "nvidia"], 0).1;
    let document = Document::parse(&svg).unwrap();
    let gpu = all(document.root(), "gpu")[0];
    assert_eq!((all(gpu, "strand").len(), all(gpu, "busy").len()), (1, 1));
    let cells = all(gpu, "merge")[0].children().filter(|it| it.attribute("height") == Some("10"));
    let cells = Vec::from_iter(cells.flat_map(classes));
    assert_eq!(cells, ["zeroed", "solid", "zeroed", "blank", "frame"]);
}

#[test]
fn any_label_stays_text_and_inside_its_box() {
    let (markup, long) = ("</text><script>&amp;\"']]>", "W".repeat(5000));
    let names = ["a<b&c", "頂点🎨", "\0\n\u{1b}\u{202e}\u{ffff}", &long];
    let mut steps = Vec::from_iter(names.iter().flat_map(|name| [create(name), write(name, 0)]));
    steps[0]["caption"] = json!(long);
    let svg = draw_case("labels", &json!({"name": markup, "caption": markup, "steps": steps}), 0);

    let document = Document::parse(&svg).unwrap();
    let root = document.root_element();
    assert!(!root.descendants().any(|node| node.has_tag_name("script")));
    assert_eq!(texts(root, "heading"), [markup]);
    assert_eq!(texts(root, "lane")[3..7], ["a<b&c", "頂点🎨", "� ���", "WWWWWWWW WWWWWWW…"]);
    for area in root.descendants().skip(1).filter(|node| node.has_tag_name("svg")) {
        assert!(number(area, "x") + number(area, "width") <= number(root, "width"));
        for line in all(area, "name").into_iter().map(text) {
            assert!(line.chars().count() as f64 * 6.6 <= number(area, "width"), "{line}");
        }
    }
}

#[test]
fn a_long_case_is_added_up_and_keeps_its_failure() {
    let names = Vec::from_iter((0..20).map(|index| format!("b{index}")));
    let mut steps = Vec::from_iter(names.iter().map(|name| create(name)));
    steps.extend((0..1000).map(|index| write("b0", 4 * index)));
    for name in names.iter().cycle().take(100) {
        steps.extend([write(name, 0), json!({"op": "submit", "commandBuffers": [], "expect": {}})]);
    }
    steps.push(write("b0", 1));
    let svg = draw_case("long", &json!({"name": "long", "steps": steps}), 1);

    let document = Document::parse(&svg).unwrap();
    let root = document.root_element();
    assert!(number(root, "height") < 2500.0 && svg.len() < 100_000, "{} B", svg.len());
    assert_eq!(texts(root, "lane")[3..7], ["b0", "b1", "b2", "17 others"]);
    assert!(texts(root, "call").contains(&"+ 1000 more writeBuffer".to_owned()));
    for gpu in all(root, "gpu") {
        let times = |words: &String| words.split_once(" × ").map_or(1, |it| it.0.parse().unwrap());
        assert_eq!(texts(gpu, "cpu-copy").iter().map(times).sum::<u32>(), 1100);
        assert!(texts(gpu, "mark").last().unwrap().starts_with("FAILED: expected success"));
    }
}

#[test]
fn gpus_go_in_pairs_and_what_is_printed_stays_the_same() {
    let gpus = ["--gpu", "nvidia", "--gpu", "mali", "--gpu", "gpus/apple.json"];
    let arguments = [&["replay", "--json", EXAMPLE], &gpus[..]].concat();
    let (ran, svg) = draw("pairs", &arguments, 1);
    assert_eq!((ran.stdout, &*ran.stderr), (vkstage(&arguments).stdout, ""));
    let document = Document::parse(&svg).unwrap();
    assert_eq!(texts(document.root(), "heading"), ["a first case"; 2]);
    assert_eq!(all(document.root(), "gpu").len(), 3);
    assert!(svg.contains(">apple.json: unified memory, emulated<"));
}

#[test]
fn cases_past_the_eighth_are_counted() {
    let empty = r#"{"name": "", "steps": []}"#;
    let path = file("many.json", empty.to_owned() + &case(&[]).repeat(10));
    let (ran, svg) = draw("many", &["replay", &path], 0);
    assert_eq!(ran.stdout, "11 passed, 0 failed\n");
    assert_eq!(all(Document::parse(&svg).unwrap().root(), "gpu").len(), 8);
    for told in [&ran.stderr, &svg] {
        assert!(told.contains("Not drawn: 3 more runs."), "{told}");
    }
}

#[test]
fn a_bad_path_is_refused_before_anything_runs() {
    let kept = file("kept.json", case(&[]));
    let under_a_file = format!("{kept}/a.svg");
    for (arguments, cause) in [
        (&["replay", "--svg", &kept, EXAMPLE][..], "a file name that ends in .svg"),
        (&["replay", EXAMPLE, "--svg", &under_a_file], "could not write "),
        (&["explain", "readback", "--svg", "missing/a.svg"], "could not write missing/a.svg: "),
        (&["explain", "--svg", "a.svg"], "<NAME>"),
    ] {
        let ran = vkstage(arguments).exits(2);
        assert!(ran.stderr.contains(cause) && ran.stdout.is_empty(), "{cause}: {ran:?}");
    }
    assert_eq!(fs::read_to_string(kept).unwrap(), case(&[]));
}
