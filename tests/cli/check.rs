//! `check`, on good drivers and on bad ones.

use crate::{Ran, command, vkstage};

const PARTS: [&str; 3] = ["conformance", "stress", "paths"];

#[test]
fn the_device_passes_away_from_the_checkout() {
    let ran = Ran::of(command(&["check"]).current_dir(env!("CARGO_TARGET_TMPDIR"))).exits(0);
    let device = &vkstage(&["info", "--json"]).exits(0).json()["gpus"][0]["device"];
    let name = device["name"].as_str().unwrap();
    let version = concat!("vkstage ", env!("CARGO_PKG_VERSION"));
    for text in [version, "seed 1", name, "\ndriver  ", "heap 0: ", "874 of 874", "read_texture"] {
        assert!(ran.stdout.contains(text), "{text}: {ran:?}");
    }
    assert!(ran.stdout.contains("; has the main queue\n"), "{ran:?}");
    assert!(ran.stdout.ends_with("PASSED: every byte was right.\n"), "{ran:?}");
    assert!(device["type"] != "CPU" || ran.stdout.contains("This driver is software"), "{ran:?}");
    assert_eq!(ran.stdout.contains("This GPU is emulated"), name.contains("emulated"));
    assert!(PARTS.iter().all(|part| ran.stderr.contains(&format!("{part}: ok"))), "{ran:?}");
}

#[test]
fn an_emulated_gpu_passes_under_validation_and_says_what_it_is() {
    let arguments = ["check", "--json", "--validate", "--gpu", "mali", "--seed", "7"];
    let report = vkstage(&arguments).exits(0).json();
    let gpu = &report["gpus"][0];
    assert!(report["passed"] == true && report["seed"] == 7 && gpu["emulated"] == true, "{report}");
    for part in PARTS {
        assert!(gpu[part]["right"] == gpu[part]["total"] && gpu[part]["total"] != 0, "{report}");
    }
    let measurements = gpu["measurements"].as_array().unwrap();
    assert_eq!(gpu["paths"]["total"], measurements.len());
    let texture = measurements.iter().find(|it| it["path"] == "write_texture").unwrap();
    assert_eq!(texture["counters"]["bytes_staged"], texture["bytes"]);
}

#[test]
fn loads_are_checked_on_the_transfer_queue() {
    let gpu = &vkstage(&["check", "--json", "--gpu", "nvidia"]).exits(0).json()["gpus"][0];
    assert_eq!(gpu["queue_families"][1]["role"], "transfer");
    let measurements = gpu["measurements"].as_array().unwrap().iter();
    let loads = Vec::from_iter(measurements.filter(|it| it["counters"]["transfer_submits"] != 0));
    let paths = Vec::from_iter(loads.iter().map(|it| &it["path"]));
    assert_eq!(paths, ["load_buffer, 4 at once", "load_texture, mipped"]);
    assert!(loads.iter().all(|it| it["counters"]["bytes_loaded"] == it["bytes"]), "{loads:?}");
}

#[test]
fn a_check_that_cannot_start_says_why() {
    let ran = Ran::of(command(&["check"]).env("VKSTAGE_DEVICE", "abacus")).exits(2);
    assert!(ran.stderr.contains("abacus") && ran.stdout.is_empty(), "{ran:?}");
    assert!(vkstage(&["check", "--timeout", "0"]).exits(2).stderr.contains("--timeout"));
}

#[cfg(target_os = "linux")]
mod on_a_bad_driver {
    use std::path::{Path, PathBuf};
    use std::process::Command;
    use std::sync::LazyLock;
    use std::{fs, iter};

    use super::PARTS;
    use crate::{ROOT, Ran, command};

    /// Has `bad_driver.rs`, under the loader's name.
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("bad-driver");
        fs::create_dir_all(&folder).unwrap();
        let mut rustc = Command::new("rustc");
        // Were it unloaded with the first device, the real loader would take over its name.
        rustc.arg("-Clink-arg=-Wl,-z,nodelete");
        rustc.args(["--edition=2024", "--crate-type=cdylib", "tests/cli/bad_driver.rs", "-o"]);
        Ran::of(rustc.arg(folder.join("libvulkan.so.1")).current_dir(ROOT)).exits(0);
        folder
    });

    fn real_loader() -> String {
        // SAFETY: this is the system's loader.
        let _loaded = unsafe { vkstage::ash::Entry::load() }.unwrap();
        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        let line = maps.lines().find(|line| line.contains("/libvulkan.so")).unwrap();
        line[line.find('/').unwrap()..].to_owned()
    }

    fn failed_check(fault: &str, arguments: &[&str]) -> Ran {
        let others = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
        let folders = iter::once(FOLDER.clone()).chain(std::env::split_paths(&others));
        let mut check = command(&[&["check"], arguments].concat());
        check.env("LD_LIBRARY_PATH", std::env::join_paths(folders).unwrap());
        let ran = Ran::of(check.env("REAL_LOADER", real_loader()).env("FAULT", fault)).exits(1);
        assert!(!ran.stderr.contains("panicked"), "{ran:?}");
        ran
    }

    fn every_part_reports(ran: &Ran, causes: [&str; 3]) {
        let report = ran.json();
        assert_eq!(report["passed"], false);
        for (part, cause) in PARTS.into_iter().zip(causes) {
            let failure = report["gpus"][0][part]["failures"][0].as_str();
            assert!(failure.is_some_and(|it| it.contains(cause)), "{part}: {failure:?}");
        }
    }

    #[test]
    fn every_part_sees_wrong_bytes_in_a_buffer() {
        let ran = failed_check("skip:vkCmdCopyBuffer", &["--json"]);
        every_part_reports(&ran, ["expected bytes", "bytes are wrong", "bytes are wrong"]);
    }

    #[test]
    fn wrong_texels_fail_the_check_though_every_case_passes() {
        let ran = failed_check("skip:vkCmdCopyBufferToImage", &[]);
        for text in [
            "conformance  ok",
            "stress       FAILED",
            "- write_texture: ",
            "- load_texture, mipped: ",
            "\nFAILED\n",
        ] {
            assert!(ran.stdout.contains(text), "{text}: {ran:?}");
        }
    }

    #[test]
    fn a_lost_device_ends_in_a_report() {
        let ran = failed_check("lose:vkQueueSubmit", &["--json"]);
        every_part_reports(&ran, ["lost"; 3]);
        assert!(!ran.stdout.contains("hung"), "nothing may wait for the submit that failed");
    }

    #[test]
    fn a_hang_ends_in_a_report() {
        let ran = failed_check("hang:vkQueueSubmit", &["--json", "--timeout", "1"]);
        every_part_reports(&ran, ["hung for 1s"; 3]);
    }
}
