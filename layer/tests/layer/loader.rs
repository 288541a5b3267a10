//! The layer's place among the loader, other layers and processes.

use std::{fs, path::Path};

use serde_json::json;

use crate::*;

#[test]
fn the_validation_layer_checks_from_below() {
    // From above it would report the second unmap, and from nowhere it would miss the buffer.
    let steps = "open upload unmap-twice invalid-buffer close";
    let ran = pass(test_program("nvidia --json", steps).envs([VALIDATION]));
    assert!(ran.out.starts_with("12345678\n"), "{ran:#?}");
    let messages = ran.validation_messages();
    assert!(!messages.is_empty(), "{ran:#?}");
    assert!(messages.iter().all(|it| it.contains("VkBufferCreateInfo")), "{messages:#?}");
    assert_eq!(
        ran.only_process()["violations"],
        json!(["vkUnmapMemory: the memory is not mapped"])
    );
}

#[test]
fn what_a_static_destructor_destroys_has_not_leaked() {
    // SwiftShader's own statics go first, so that with no layer at all it crashes the program.
    if pass(&mut test_program("mali", "open name close")).out.contains("SwiftShader") {
        return;
    }
    let ran = pass(test_program("nvidia --json", "open-global").envs([VALIDATION]));
    assert_eq!(ran.validation_messages(), [""; 0]);
    let process = ran.only_process();
    assert_eq!((&process["exited"], &process["leaks"]), (&json!(true), &json!([])));
}

#[test]
fn the_layers_thread_does_not_keep_a_process_alive() {
    // Only KILL would end it.
    let mut command = emulate("mali --json", "timeout");
    command.args(["--signal=KILL", "60", TEST_PROGRAM, "open", "upload", "close", "end-thread"]);
    assert_eq!(pass(&mut command).only_process()["counts"]["submits"], 1);
}

#[test]
fn counts_outlast_an_instance_and_its_loader() {
    let process = pass(&mut test_program("mali --json", "open upload close open upload close"));
    assert_eq!(process.only_process()["counts"]["submits"], 2);
}

#[test]
fn instances_share_the_heaps() {
    let steps = "open leak-mebibyte open leak-mebibyte usage close usage upload close";
    let ran = pass(&mut test_program("nvidia", steps));
    assert_eq!(ran.out, "Ok(())\nOk(())\n2097152\n1048576\n12345678\n");
}

fn submits_by_process(ran: &Ran) -> Value {
    let report = ran.report();
    report["processes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["counts"]["submits"].clone())
        .collect()
}

#[test]
fn each_child_process_has_a_report() {
    let script = r#""$0" open upload close && cd / && exec "$0" open upload upload close"#;
    let ran = pass(emulate("mali --json", "sh").args(["-c", script, TEST_PROGRAM]));
    assert_eq!(submits_by_process(&ran), json!([1, 2]));

    let ran = pass(&mut test_program("mali --json", "open upload close fork open upload close"));
    assert_eq!(submits_by_process(&ran), json!([2, 1]));
}

#[test]
fn plain_variables_need_no_launcher() {
    let folder = Path::new(SCRATCH).join("installed-layer");
    fs::create_dir_all(&folder).unwrap();
    let manifest = Path::new(env!("CARGO_MANIFEST_DIR")).join("VkLayer_vkstage_emulator.json");
    for file in [manifest, Path::new(LAUNCHER).with_file_name("deps/libvkstage_layer.so")] {
        fs::copy(&file, folder.join(file.file_name().unwrap())).unwrap();
    }
    let with = |name, value| {
        run(Command::new(TEST_PROGRAM)
            .args(["open", "forget-flush", "close"])
            .env_remove("VK_LAYER_PATH")
            .env("VK_ADD_LAYER_PATH", &folder)
            .env("VK_INSTANCE_LAYERS", "VK_LAYER_VKSTAGE_emulator")
            .env("VKSTAGE_LAYER_GPU", "mali")
            .env(name, value))
    };
    let ran = with("VKSTAGE_LAYER_POISON", "1");
    assert_eq!(ran.out, "a5a5a5a5\n");
    assert!(
        ran.err.contains("on an emulated Mali") && ran.err.contains("submits      1"),
        "{ran:#?}"
    );

    for (name, value, cause) in [
        ("VKSTAGE_LAYER_GPU", "", "set VKSTAGE_LAYER_GPU"),
        ("VKSTAGE_LAYER_GPU", "voodoo", "no built-in GPU"),
        ("VKSTAGE_LAYER_POISON", "off", "must be 0 or 1"),
        ("VKSTAGE_LAYER_REPORTS", "no-such-folder", "cannot write"),
    ] {
        let ran = with(name, value);
        assert!(ran.err.contains(cause) && ran.err.contains("INITIALIZATION_FAILED"), "{ran:#?}");
        assert_eq!(ran.out, "");
    }
}
