//! Verdicts, exit codes and output of `vkstage replay`.

use serde_json::json;

use crate::{Ran, case, command, file, vkstage};

const EXAMPLE: &str = "tests/cli/example.json";
/// What the format allows and the conformance cases leave out. These have not been run on Dawn.
const EDGES: &str = "tests/cli/edges.json";

#[test]
fn the_edges_of_the_format_give_webgpus_results() {
    let gpus = ["--gpu", "real", "--gpu", "nvidia", "--gpu", "mali"];
    let ran = vkstage(&[&["replay", "--validate", EDGES], &gpus[..]].concat()).exits(0);
    assert_eq!(ran.stdout, "36 passed, 0 failed\n");
}

#[test]
fn textures_and_frame_rings_give_the_librarys_results() {
    let cases = "tests/cli/textures-and-rings.json";
    let ran =
        vkstage(&["replay", "--validate", cases, "--gpu", "nvidia", "--gpu", "mali"]).exits(0);
    assert_eq!(ran.stdout, "4 passed, 0 failed\n");
}

#[test]
fn every_kind_of_wrong_result_fails_and_is_named() {
    let read = r#""op": "readBuffer", "buffer": "a""#;
    let bad_write = r#""op": "writeBuffer", "buffer": "a", "offset": 2, "data": """#;
    let state = r#""op": "mapState", "buffer": "a""#;
    let zeros = "bytes 00000000 00000000";
    let wrong = [
        (read, r#"{"bytes": "0000000000000001"}"#, "bytes 00000000 00000001", zeros),
        (read, r#"{"bytes": "00000000"}"#, "bytes 00000000", zeros),
        (read, r#"{"crc32": 1}"#, "crc32 1", "crc32 1696784233"),
        (read, r#"{"error": "validation"}"#, "validation error", zeros),
        (state, r#"{"state": "mapped"}"#, "state mapped", "state unmapped"),
        (bad_write, "{}", "success", "validation error (write_buffer to \"a\": offset 2"),
        (bad_write, r#"{"error": "operation"}"#, "operation error", "validation error"),
    ];
    let cases =
        wrong.map(|(call, expect, ..)| case(&[&format!("{{{call}, \"expect\": {expect}}}")]));
    let path = file("wrong.json", cases.concat() + &case(&[]));

    let ran = vkstage(&["replay", &path]).exits(1);
    let lines: Vec<_> = ran.stdout.lines().collect();
    let (reports, last) = lines.as_chunks();
    assert_eq!(last, ["1 passed, 7 failed"]);
    for (index, [title, step, expected, got]) in reports.iter().enumerate() {
        let line = 2 * index + 1;
        assert_eq!(*title, format!("FAILED test ({path}:{line}) on real"));
        assert!(step.starts_with(&format!("  step 2 (line {})", line + 1)), "{step}");
        assert_eq!(*expected, format!("    expected {}", wrong[index].2));
        assert!(got.starts_with(&format!("    got      {}", wrong[index].3)), "{got}");
    }
}

#[test]
fn a_step_with_no_expect_is_shown_and_cannot_fail() {
    let path =
        file("shown.json", case(&[r#"{"op": "getMappedRange", "buffer": "a", "offset": 0}"#]));
    let ran = vkstage(&["replay", &path]).exits(0);
    assert!(ran.stdout.contains("step 2, getMappedRange \"a\"[..] -> operation error"), "{ran:?}");
    assert!(ran.stdout.ends_with("\n1 passed, 0 failed\n"));
}

#[test]
fn json_has_each_steps_result() {
    let report = vkstage(&["replay", "--json", EXAMPLE, EXAMPLE]).exits(1).json();
    assert_eq!((&report["passed"], &report["failed"]), (&json!(0), &json!(2)));
    let steps = &report["cases"][1]["runs"][0]["steps"];
    assert_eq!(
        steps[2],
        json!({"line": 4, "call": "readBuffer \"a\"", "expect": null,
               "got": {"bytes": "00000000c0ffee00"}, "message": null, "passed": true})
    );
    assert_eq!(steps[3]["got"], json!({"error": "validation"}));
    assert_eq!(steps[3]["passed"], false);
}

#[test]
fn a_validation_message_fails_the_run() {
    // The layer's advice on best practice always has something to say.
    let advice = ("VK_LAYER_ENABLES", "VK_VALIDATION_FEATURE_ENABLE_BEST_PRACTICES_EXT");
    let path = file("advice.json", case(&[]));
    let ran = Ran::of(command(&["replay", "--validate", &path]).envs([advice])).exits(1);
    assert!(ran.stdout.contains("  validation layer: "), "{ran:?}");
    assert!(ran.stdout.ends_with("\n0 passed, 1 failed\n"));
}

#[test]
fn writes_past_the_staging_cap_get_their_space_from_a_held_gpu() {
    let create = r#"{"op": "createBuffer", "buffer": "a", "size": 41943040, "usage": ["COPY_DST"], "expect": {}}"#;
    let write = r#"{"op": "writeBuffer", "buffer": "a", "offset": 0, "data": {"seed": 1, "length": 41943040}, "expect": {}}"#;
    let path = file("past-cap.json", case(&[create, write]));
    let ran = vkstage(&["replay", "--explain", "--gpu", "nvidia", &path]).exits(0);
    assert!(ran.stdout.contains("waited for submission 1: staging is at its cap"), "{ran:?}");
}

#[test]
fn a_closed_pipe_ends_the_run_quietly() {
    let commands: [&[&str]; 5] = [
        &["info"],
        &["explain"],
        &["explain", "readback"],
        &["replay", EXAMPLE],
        &["replay", "--json", EXAMPLE],
    ];
    for arguments in commands {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        // Another test's child can hold a copy of the reader until its `exec`. This waits that out.
        while std::io::Write::write(&mut &writer, &[0; 4096]).is_ok() {}
        assert_eq!(Ran::of(command(arguments).stdout(writer)).exits(141).stderr, "");
    }
}

#[test]
fn what_cannot_run_says_why() {
    let no_driver = [("VK_ICD_FILENAMES", "none.json"), ("VK_DRIVER_FILES", "none.json")];
    let bad_layout = file("layout.json", "{\n\"deviceNom\": 1}");
    for (ran, cause) in [
        (vkstage(&["replay"]), "<FILE>"),
        (vkstage(&["replay", "missing.json"]), "error: missing.json: "),
        (vkstage(&["replay", EXAMPLE, "--gpu", "voodoo"]), "there are nvidia, "),
        (vkstage(&["info", "--gpu", &bad_layout]), "layout.json:2: unknown field `deviceNom`"),
        (vkstage(&["explain", "magic"]), "there are write-buffer, "),
        (Ran::of(command(&["replay", EXAMPLE]).envs(no_driver)), "mesa-vulkan-drivers"),
    ] {
        let ran = ran.exits(2);
        assert!(ran.stderr.contains(cause) && ran.stdout.is_empty(), "{cause}: {ran:?}");
    }
}
