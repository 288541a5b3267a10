//! `loadBuffer` and `loadTexture`.

use serde_json::{Value, json};

use crate::{draw, file, vkstage};

/// The events of one step that are about where a load's bytes go.
fn route(run: &Value, step: usize) -> Value {
    let describe = |event: &Value| match event["kind"].as_str().unwrap() {
        "StagedWrite" | "Submitted" => Some(json!([event["kind"], event["reason"]])),
        "LoadsCopied" => Some(json!([event["kind"], event["size"], event["transfer_queue"]])),
        "DirectWrite" | "Loaded" => Some(json!([event["kind"], event["size"]])),
        _ => None,
    };
    run["steps"][step]["events"].as_array().unwrap().iter().filter_map(describe).collect()
}

fn large_texture(height: u32) -> String {
    let step = json!({
        "op": "loadTexture", "texture": "t", "size": [1024, height], "format": "r32float",
        "usage": ["COPY_SRC"], "data": {"seed": 1, "length": 4096 * height}, "expect": {},
    });
    file(&format!("load-{height}.json"), json!({"name": "large", "steps": [step]}).to_string())
}

#[test]
fn loads_give_the_librarys_results_and_can_be_drawn() {
    let gpus = ["--gpu", "nvidia", "--gpu", "mali"];
    let arguments = [&["replay", "--validate", "tests/cli/loads.json"], &gpus[..]].concat();
    let (ran, svg) = draw("loads", &arguments, 0);
    assert_eq!(ran.stdout, "4 passed, 0 failed\n");
    assert_eq!(svg.matches("<title>transfer queue</title>").count(), 2);
}

#[test]
fn a_buffer_goes_by_the_transfer_queue_or_in_place() {
    let runs = &vkstage(&["explain", "loader", "--json"]).exits(0).json()["cases"][0]["runs"];
    let size = 65536;
    assert_eq!(
        route(&runs[0], 3),
        json!([["StagedWrite", "Loader"], ["LoadsCopied", size, true], ["Loaded", size]])
    );
    assert_eq!(route(&runs[1], 3), json!([["DirectWrite", size], ["Loaded", size]]));
}

#[test]
fn the_largest_load_is_one_piece_and_a_larger_one_is_refused() {
    let (path, size) = (large_texture(1024), 4 << 20);
    let arguments = ["replay", &path, "--explain", "--json", "--gpu", "intel"];
    assert_eq!(
        route(&vkstage(&arguments).exits(0).json()["cases"][0]["runs"][0], 0),
        json!([
            ["StagedWrite", "Loader"],
            ["LoadsCopied", size, false],
            ["Submitted", "Load"],
            ["Loaded", size]
        ])
    );
    let ran = vkstage(&["replay", &large_texture(1025)]).exits(2);
    assert!(ran.stderr.contains("4198400 bytes are over a load's limit of 4194304"), "{ran:?}");
}
