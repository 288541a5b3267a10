//! Case files as people and their tools save them.

use crate::{case, file, vkstage};

const WRITE: &str = r#"{"op": "writeBuffer", "buffer": "a", "offset": 4, "data": "c0ffee00"}"#;
const READ: &str =
    r#"{"op": "readBuffer", "buffer": "a", "expect": {"bytes": "00000000c0ffee00"}}"#;

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn every_way_to_save_a_file_gives_the_same_result() {
    let text = case(&[WRITE, READ]);
    let value: serde_json::Value = serde_json::from_str(&text).unwrap();
    let marked = format!("\u{feff}{text}");
    let variants: [(&str, Vec<u8>); 14] = [
        ("one-line", value.to_string().into()),
        ("pretty", format!("{value:#}").into()),
        ("in-a-list", format!("[{value:#}]").into()),
        ("bom", marked.clone().into()),
        ("utf16-le", utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes)),
        ("utf16-be", utf16(&marked, u16::to_be_bytes)),
        ("utf16-unmarked", utf16(&text, u16::to_le_bytes)),
        ("crlf", text.replace('\n', "\r\n").into()),
        ("blank-lines", format!("\n \n{}", text.replace('\n', "\n\t\n")).into()),
        ("upper-case", text.to_uppercase().into()),
        ("lower-case", text.to_lowercase().into()),
        ("mixed-names", text.replacen("\"a\"", "\"A\"", 1).into()),
        ("spaced-hex", text.replace("c0ffee00", " c0 ff ee00").into()),
        ("decimal-point", text.replace(": 4,", ": 4.0,").into()),
    ];
    let paths = variants.map(|(name, bytes)| file(name, bytes));
    let arguments: Vec<_> = paths.iter().map(String::as_str).collect();
    let report = vkstage(&[&["replay", "--json"], &arguments[..]].concat()).exits(0).json();
    for (index, path) in paths.iter().enumerate() {
        let steps = &report["cases"][index]["runs"][0]["steps"];
        assert_eq!(steps[2]["got"]["bytes"], "00000000c0ffee00", "{path}");
        assert_eq!(steps[2]["expect"], steps[2]["got"], "{path}");
    }
}

#[test]
fn a_bad_file_gets_its_line_and_cause_and_nothing_runs() {
    let step = |step: &str| case(&[step]);
    let write = |from: &str, to: &str| step(&WRITE.replace(from, to));
    let data = |data: &str| write("\"c0ffee00\"", data);
    let create = |name: &str, usage: &str| {
        format!(r#"{{"op": "createBuffer", "buffer": "{name}", "size": 4, "usage": [{usage}]}}"#)
    };
    let unmap = |name: &str| format!(r#"{{"op": "unmap", "buffer": "{name}"}}"#);
    let texture = |from: &str, to: &str| {
        let create = r#"{"op": "createTexture", "texture": "t", "size": [4], "format": "r8unorm", "usage": []}"#;
        step(&create.replace(from, to))
    };
    let bad = [
        (texture("[4]", "[4, 4, 1, 1]"), 2, "a list of one to three numbers"),
        (texture("r8unorm", "rgb8"), 2, "`format`: expected one of r8unorm, "),
        (texture("\"t\"", "\"a\""), 2, "\"a\" already names a buffer"),
        (step(r#"{"op": "readTexture", "texture": "a", "size": [1]}"#), 2, "a texture named \"a\""),
        (String::new(), 1, "the file has no case"),
        ("\n[]\n".into(), 1, "the file has no case"),
        ("\n{\"name\": \"x\"}".into(), 2, "missing field `steps`"),
        ("\n{\"name\": \"x\", \"steps\": [\n".into(), 2, "the file ends before"),
        ("\n// a case\n{}".into(), 2, "JSON has no comments"),
        (write("}", ",}"), 2, "trailing comma"),
        (write("offset", "ofset"), 2, "unknown field `ofset`"),
        (write("\"offset\": 4", "\"offset\": 4, \"Offset\": 0"), 2, "duplicate field `Offset`"),
        (write("writeBuffer", "write"), 2, "expected one of createBuffer, "),
        (write(": 4", ": -4"), 2, "`offset`: expected a whole number"),
        (write(": 4", ": 4.50"), 2, "`offset`: expected a whole number"),
        (write(": 4", ": 18446744073709551616"), 2, "`offset`: expected a whole number"),
        (write("}", ", \"elementSize\": 0}"), 2, "divides the data's 4 bytes"),
        (write("}", ", \"elementSize\": 8}"), 2, "divides the data's 4 bytes"),
        (write("}", r#", "expect": {"error": "oops"}}"#), 2, "one of validation, "),
        (write("}", r#", "expect": {"crc32": 0, "bytes": ""}}"#), 2, "give only one of"),
        (data("\"abc\""), 2, "a hex string"),
        (data("\"+1é\""), 2, "a hex string"),
        (data(r#"{"seed": 0, "length": 536870913}"#), 2, "limit of 536870912 (512 MiB)"),
        (data(r#"{"seed": 0, "length": 1000000000000000}"#), 2, "limit of 536870912"),
        (step(&create("b", "\"VERTICES\"")), 2, "`usage`: expected one of MAP_READ, "),
        (case(&[&unmap("b"), &create("b", "")]), 2, "no earlier step makes a buffer named \"b\""),
        (step(r#"{"op": "submit", "commandBuffers": ["a"]}"#), 2, "a command buffer named \"a\""),
        (case(&[&create("ab", ""), &create("AB", ""), &unmap("Ab")]), 4, "could be any of"),
        (step(&create("b", "")) + &step(&unmap("b")), 4, "a buffer named \"b\""),
    ];
    // This one would print a result if it ran.
    let good = file("good.json", step(WRITE));
    for (text, line, cause) in bad {
        let path = file("bad.json", &text);
        let ran = vkstage(&["replay", &good, &path]).exits(2);
        assert!(ran.stderr.starts_with(&format!("error: {path}:{line}: ")), "{text}\n{ran:?}");
        assert!(ran.stderr.contains(cause) && ran.stdout.is_empty(), "{text}\n{ran:?}");
    }
}
