//! Every conformance case, through the `vkstage` binary, under validation, on every GPU.

#[path = "../common/mod.rs"]
mod common;

use std::process::Command;

use common::{Rig, need_emulator, stand_in};

const CASES: usize = 874;

fn conforms_on(gpu: &str) {
    need_emulator();
    conforms(gpu);
}

fn conforms(gpu: &str) {
    let output = Command::new(env!("CARGO_BIN_EXE_vkstage"))
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance"))
        .args(["replay", "--validate", "rules.jsonl", "programs.jsonl"])
        .args(["--gpu", gpu])
        .output()
        .unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(
        output.status.success() && stdout == format!("{CASES} passed, 0 failed\n"),
        "{}\n{stdout}{stderr}",
        output.status
    );
}

#[test]
fn the_real_driver() {
    // It tells the system pass the name of the device.
    drop(Rig::real());
    conforms(stand_in().as_deref().unwrap_or("real"));
}

#[test]
fn a_layout_file_with_no_cached_memory() {
    conforms_on("layouts/uncached.json");
}

#[test]
fn a_layout_file_with_no_coherent_memory() {
    conforms_on("layouts/non-coherent.json");
}

macro_rules! emulated {
    ($($test:ident: $gpu:literal,)*) => {
        $(#[test]
        fn $test() {
            conforms_on($gpu);
        })*

        #[test]
        fn every_built_in_layout_has_a_test() {
            assert_eq!(Vec::from_iter(vkstage::emulator::GpuLayout::builtin_names()), [$($gpu),*]);
        }
    };
}

emulated! {
    nvidia: "nvidia",
    amd_rebar: "amd-rebar",
    amd_apu: "amd-apu",
    intel: "intel",
    apple: "apple",
    mali: "mali",
}
