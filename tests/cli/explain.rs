//! `info`, `explain` and `replay --explain`. The `docs` tests pin their text.

use serde_json::{Value, json};
use vkstage::emulator::GpuLayout;

use crate::vkstage;

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().unwrap().iter()
}

fn events(run: &Value) -> impl Iterator<Item = &Value> {
    items(&run["steps"]).flat_map(|step| items(&step["events"]))
}

#[test]
fn every_scenario_passes_on_every_gpu_and_its_events_add_up_to_its_totals() {
    let listed = vkstage(&["explain", "--json"]).exits(0).json();
    let names: Vec<_> =
        items(&listed["scenarios"]).map(|it| it["name"].as_str().unwrap()).collect();
    assert_eq!(
        names,
        [
            "write-buffer",
            "staging-cap",
            "mapped-at-creation",
            "staging-ring",
            "frame-ring",
            "texture-upload",
            "readback",
            "zero-init",
            "loader"
        ]
    );

    for name in names {
        let mut arguments = vec!["explain", name, "--json", "--validate", "--gpu", "real"];
        arguments.extend(GpuLayout::builtin_names().flat_map(|gpu| ["--gpu", gpu]));
        let report = vkstage(&arguments).exits(0).json();
        assert_eq!(report["passed"], 7);
        for run in items(&report["cases"][0]["runs"]) {
            assert!(events(run).all(|event| event["kind"] != "Other"), "{run}");
            for (kind, counter) in [
                ("DirectWrite", "bytes_direct"),
                ("StagedWrite", "bytes_staged"),
                ("ZeroedOnCpu", "bytes_zeroed_on_cpu"),
                ("ZeroedOnGpu", "bytes_zeroed_on_gpu"),
                ("Loaded", "bytes_loaded"),
            ] {
                let of_kind = events(run).filter(|event| event["kind"] == kind);
                let bytes: u64 = of_kind.map(|event| event["size"].as_u64().unwrap()).sum();
                assert_eq!(run["totals"][counter], bytes, "{counter} of {name} on {}", run["gpu"]);
            }
        }
    }
}

#[test]
fn a_write_is_explained_by_where_its_buffer_is_and_who_is_using_it() {
    let report = vkstage(&["explain", "write-buffer", "--json"]).exits(0).json();
    let routes = |run: &Value| -> Value {
        let writes = events(run).filter(|event| event["kind"].as_str().unwrap().ends_with("Write"));
        writes.map(|event| json!([event["buffer"], event["offset"], event["reason"]])).collect()
    };
    let (runs, far) = (&report["cases"][0]["runs"], "NotHostVisible");
    let buffer = "uniforms";
    assert_eq!(routes(&runs[0]), json!([[buffer, 0, far], [buffer, 8, far], [buffer, 0, far]]));
    assert_eq!(
        routes(&runs[1]),
        json!([[buffer, 0, null], [buffer, 8, null], [buffer, 0, "InFlight"]])
    );
}

#[test]
fn a_case_is_explained_the_same_whatever_ran_before_it() {
    let example = "tests/cli/example.json";
    let ran = vkstage(&["replay", "--explain", "--gpu", "nvidia", example, example]).exits(1);
    let cases = ran.stdout.strip_suffix("0 passed, 2 failed\n").unwrap();
    let (first, second) = cases.split_at(cases.len() / 2);
    assert_eq!(first, second);
    assert!(first.contains("FAILED: expected success, got validation error"), "{first}");
}

#[test]
fn info_gives_programs_the_layout_and_the_choices() {
    let report = vkstage(&["info", "--json", "--gpu", "gpus/nvidia.json"]).exits(0).json();
    let gpu = &report["gpus"][0];
    assert_eq!(gpu["device"]["unified_memory"], false);
    assert_eq!(gpu["device"]["heaps"][2], json!({"size": 257949696, "device_local": true}));
    assert_eq!(gpu["device"]["types"][1], json!({"heap": 0, "flags": ["DEVICE_LOCAL"]}));
    assert_eq!(gpu["choices"]["Buffer"][0]["memory_type"], 1);
    assert_eq!(gpu["choices"]["Buffer"][1]["spill"], true);
    let roles: Value = items(&gpu["queue_families"]).map(|it| it["role"].clone()).collect();
    assert_eq!(roles, json!(["main", "transfer", null]));
    assert_eq!(
        gpu["queue_families"][1],
        json!({"flags": ["TRANSFER"], "count": 2, "granularity": [1, 1, 1], "role": "transfer"})
    );
}

#[test]
fn without_a_gpu_the_device_is_not_emulated() {
    let ran = vkstage(&["info"]).exits(0);
    assert!(ran.stdout.contains("heap 0: ") && !ran.stdout.contains("emulated"), "{ran:?}");
}
