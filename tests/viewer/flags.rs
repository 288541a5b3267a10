//! What the flags do, and how bad ones are refused.

use std::fs;
use std::process::Command;

use crate::program::{Run, Scratch, expect_success, viewer};

#[track_caller]
fn assert_refused(command: &mut Command, code: i32, words: &str) {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{command:?}: {message}");
    assert!(message.contains(words), "{command:?}: {message}");
}

#[test]
fn bad_flags_say_what_is_allowed() {
    for (arguments, words) in [
        ("--scene teapot", "triangle, wave, metaballs"),
        ("--method 8", "write-buffer, mapped-at-creation"),
        ("--method ring", "compute, frame-ring"),
        ("--resolution 257", "from 8 to 256 for metaballs, not 257"),
        ("--scene triangle --resolution 0", "from 1 to 512 for triangle, not 0"),
        ("--size 640", "as in 1280x720"),
        ("--size 0x480", "from 1 to 8192"),
        ("--size 640x8193", "from 1 to 8192"),
        ("--frames 0", "--frames"),
        ("--fullscreen", "--fullscreen"),
    ] {
        assert_refused(&mut viewer(None, arguments), 2, words);
    }
}

#[test]
fn with_no_display_it_points_to_headless() {
    assert_refused(&mut viewer(None, "--frames 1"), 1, "use --headless");
}

#[test]
fn a_screenshot_that_cannot_be_saved_is_an_error() {
    let scratch = Scratch::new();
    let file = scratch.0.join("no such directory/picture.png");
    let mut command = viewer(None, "--headless --scene triangle --size 8x8 --screenshot");
    assert_refused(command.arg(&file), 1, &format!("cannot save {}", file.display()));
}

#[test]
fn a_gpu_is_a_name_or_a_file() {
    let with_gpu = || viewer(None, "--headless --scene triangle --size 8x8 --validate --gpu");
    assert_refused(with_gpu().arg("voodoo"), 1, "nvidia");

    let scratch = Scratch::new();
    let file = scratch.0.join("gpu.json");
    fs::write(&file, "{\n oops").unwrap();
    assert_refused(with_gpu().arg(&file), 1, "gpu.json");
    fs::write(&file, include_str!("../../gpus/amd-apu.json")).unwrap();
    let report = expect_success(with_gpu().arg(&file).output().unwrap(), "a layout file");
    assert!(report.contains("AMD") && report.contains("emulated"), "{report}");
}

#[test]
fn a_validation_message_fails_the_run() {
    // The layer's advice on speed is off by default, and has something to say of any program.
    let mut command = viewer(None, "--headless --scene triangle --size 8x8 --validate");
    command.env("VK_LAYER_ENABLES", "VK_VALIDATION_FEATURE_ENABLE_BEST_PRACTICES_EXT");
    assert_refused(&mut command, 1, "validation gave");
}

#[test]
fn the_overlay_is_text_in_a_corner_and_can_be_left_out() {
    let arguments = "--scene triangle --method Staging-Ring --size 480x320 --frames 3";
    let (with, without) =
        (Run::new(None, arguments), Run::new(None, &format!("{arguments} --no-overlay")));
    let labels = |run: &Run| run.picture.crop([20, 20], [90, 100]).lit_share();
    assert_eq!(labels(&without), 0.0);
    assert!((0.03..0.4).contains(&labels(&with)), "{}", labels(&with));
    let below = |run: &Run| run.picture.crop([0, 160], [480, 160]);
    assert!(below(&with) == below(&without));

    assert_eq!(with.fact("method"), "5 staging ring");
    assert_eq!(with.fact("staged"), "108 bytes");
    assert_eq!(with.fact("picture"), "480x320, frame 3");
    assert!(with.fact("frame time").ends_with(" ms") && with.fact("upload time").ends_with(" ms"));
}

#[test]
fn the_overlay_is_cut_to_fit_a_small_picture() {
    for size in [[1, 1], [11, 11], [30, 200]] {
        let run = Run::new(None, &format!("--scene triangle --size {}x{}", size[0], size[1]));
        assert_eq!(run.picture.size, size);
    }
}
