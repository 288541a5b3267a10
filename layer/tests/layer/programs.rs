//! Programs that were not written for the emulator.

#[path = "../../../tests/common/xvfb.rs"]
mod xvfb;

use serde_json::json;

use crate::*;

#[test]
fn a_forgotten_flush_shows_on_mali_and_not_on_intel() {
    let seen = |gpu| pass(&mut test_program(gpu, "open forget-flush upload close")).out;
    assert_eq!(seen("intel"), "12345678\n12345678\n");
    assert_eq!(seen("mali"), "a5a5a5a5\n12345678\n");
}

/// The layer plays the machine's only device, under a program that starts an emulator of its own.
#[test]
fn an_emulator_asks_for_a_software_driver_only_on_hardware_that_cannot_back_images() {
    let on = |gpu| {
        let ran = pass(test_program(gpu, "emulate").envs([VALIDATION]));
        assert_eq!(ran.validation_messages(), [""; 0]);
        assert!(ran.err.contains("leaks        0"), "{ran:#?}");
        ran.out
    };
    let error = on("nvidia --strict");
    assert!(error.starts_with("textures on Mali-G710 (emulated on NVIDIA GeForce"), "{error}");
    assert!(error.contains("need a software driver"), "{error}");
    assert_eq!(on("intel --strict"), "emulated\n");
}

#[test]
fn vulkaninfo_lists_the_layout() {
    let ran = pass(emulate("nvidia --strict --json", "vulkaninfo").env_remove("DISPLAY"));
    let words = Vec::from_iter(ran.out.split_whitespace()).join(" ");
    for expected in [
        "RTX 2060 (emulated on",
        "PHYSICAL_DEVICE_TYPE_DISCRETE_GPU",
        "memoryHeaps: count = 3",
        "(246.00 MiB)",
        "VK_EXT_memory_budget",
    ] {
        assert!(words.contains(expected), "no {expected:?} in {}", ran.out);
    }
    assert_eq!(ran.only_process()["leaks"], json!([]));
}

#[test]
fn vkcube_draws_above_the_validation_layer() {
    for gpu in ["nvidia", "mali"] {
        let (mut server, display) = xvfb::start_xvfb(["-screen", "0", "512x512x24"]);
        let mut vkcube = emulate(&format!("{gpu} --strict --json"), "vkcube");
        let ran = run(vkcube.args(["--c", "5"]).env("DISPLAY", display).envs([VALIDATION]));
        // SAFETY: the server has not been reaped, so the number is still its own.
        unsafe { libc::kill(server.id() as i32, libc::SIGTERM) };
        server.wait().unwrap();
        assert!(ran.status.success(), "{ran:#?}");
        assert_eq!(ran.validation_messages(), [""; 0]);
        let process = ran.only_process();
        assert!(process["counts"]["submits"].as_u64().unwrap() >= 5, "{process}");
        assert!(process["heaps"][0]["peak"].as_u64().unwrap() > 0, "{process}");
    }
}
