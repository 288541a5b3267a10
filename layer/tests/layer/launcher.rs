//! The options, the report and the exit status.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::process::ExitStatusExt,
    path::Path,
    process::Stdio,
};

use serde_json::json;
use vkstage::emulator::GpuLayout;

use crate::*;

#[test]
fn the_report_has_what_the_program_did() {
    let steps = "open upload leak-mebibyte unmap-twice close";
    let ran = pass(&mut test_program("nvidia --json", steps));
    assert_eq!(ran.out, "12345678\nOk(())\n");
    let process = ran.only_process();
    for (name, count) in [
        ("allocations", 4),
        ("submits", 1),
        ("copy_commands", 1),
        ("bytes_copied", 4),
        ("fills", 1),
        ("bytes_filled", 8),
        ("barriers", 1),
        ("flushes", 1),
    ] {
        assert_eq!(process["counts"][name], count, "{name}");
    }
    assert_eq!([0, 1, 2].map(|heap| process["heaps"][heap]["peak"].clone()), [1 << 20, 512, 0]);

    assert_eq!(pass(&mut test_program("nvidia --report report.txt", steps)).err, "");
    let text = fs::read_to_string(Path::new(SCRATCH).join("report.txt")).unwrap();
    for expected in [
        "heap 0       peak 1.0 MiB of 6.0 GiB, device-local\n",
        "heap 2       peak 0 B of 246.0 MiB, device-local and mappable\n",
        "fills        1; bytes: 8;",
        "violations   1\n    vkUnmapMemory: the memory is not mapped\n",
        "leaks        1\n    DEVICE_MEMORY",
        "\"terrain\" of 1048576 bytes, alive when its DEVICE was destroyed\n",
    ] {
        assert!(text.contains(expected), "no {expected:?} in {text}");
    }
}

#[test]
fn a_repeated_violation_gets_one_line() {
    let text =
        pass(&mut test_program("mali", "open unmap-twice unmap-twice unmap-twice close")).err;
    let expected = "violations   3\n    vkUnmapMemory: the memory is not mapped (3 times)\n  leaks";
    assert!(text.contains(expected), "{text}");
}

#[test]
fn a_report_is_replaced_only_by_a_new_one() {
    let file = Path::new(SCRATCH).join("kept.txt");
    fs::write(&file, "earlier").unwrap();
    run(&mut emulate("mali --report kept.txt", "no-such-program"));
    assert_eq!(fs::read_to_string(&file).unwrap(), "earlier");
    pass(&mut emulate("mali --report kept.txt", "true"));
    assert!(fs::read_to_string(&file).unwrap().starts_with("vkstage: nothing was emulated"));
}

#[test]
fn a_report_that_nobody_reads_is_an_error_and_no_panic() {
    let (_, unread) = std::io::pipe().unwrap();
    assert_eq!(emulate("mali", "true").stderr(unread).status().unwrap().code(), Some(2));
}

#[test]
fn an_exit_with_a_live_device_keeps_its_code_and_is_reported() {
    let ran = run(&mut test_program("mali --json --strict", "open upload unmap-twice exit-7"));
    assert_eq!((ran.status.code(), &ran.report()["exit_code"]), (Some(7), &json!(7)));
    let process = ran.only_process();
    assert_eq!(process["counts"]["submits"], 1);
    assert_eq!(process["leaks"].as_array().unwrap().len(), 2, "the instance and the device");
}

#[test]
fn strict_fails_on_a_violation_however_the_program_ends() {
    let code = |options, steps| run(&mut test_program(options, steps)).status.code();
    assert_eq!(code("mali", "open unmap-twice close"), Some(0));
    assert_eq!(code("mali --strict", "open leak-mebibyte close"), Some(0));
    assert_eq!(code("mali --strict", "open unmap-twice close"), Some(1));
    assert_eq!(code("mali --strict", "open unmap-twice skip-exit-handlers"), Some(1));
}

#[test]
fn a_crash_is_passed_on_and_keeps_all_that_came_before() {
    let ran = run(&mut test_program("mali --json", "open unmap-twice upload abort"));
    assert_eq!(ran.status.signal(), Some(libc::SIGABRT));
    assert_eq!(ran.report()["signal"], libc::SIGABRT);
    let process = ran.only_process();
    assert_eq!((&process["exited"], &process["leaks"]), (&json!(false), &json!([])));
    assert_eq!(process["violations"].as_array().unwrap().len(), 1);
    assert_eq!(process["counts"]["submits"], 1);
}

#[test]
fn a_signal_reaches_the_program_which_is_still_reported() {
    let mut command = test_program("mali", "open upload hang");
    let mut launcher = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(launcher.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "hanging"));
    // SAFETY: the launcher has not been reaped, so the number is still its own.
    unsafe { libc::kill(launcher.id() as i32, libc::SIGTERM) };
    let output = launcher.wait_with_output().unwrap();
    assert_eq!(output.status.signal(), Some(libc::SIGTERM));
    let text = String::from_utf8(output.stderr).unwrap();
    assert!(text.contains("submits      1") && text.contains("leaks are unknown"), "{text}");
}

#[test]
fn a_program_without_vulkan_gets_a_note() {
    let ran = pass(emulate("mali", "echo").arg("--json"));
    assert_eq!(ran.out, "--json\n");
    assert!(ran.err.contains("nothing was emulated"), "{ran:#?}");
    assert_eq!(pass(&mut emulate("mali --json", "true")).report()["processes"], json!([]));
    assert_eq!(run(&mut emulate("mali", "no-such-program")).status.code(), Some(127));
    assert_eq!(run(&mut emulate("mali", "/")).status.code(), Some(126));
}

#[test]
fn bad_arguments_are_refused_before_the_program_starts() {
    for (options, cause) in [
        ("voodoo", "there are nvidia"),
        ("mali --fast", "--fast"),
        ("mali --heap 0", "INDEX=SIZE"),
        ("mali --heap 0=1T", "INDEX=SIZE"),
        ("mali --heap 0=99999999999G", "INDEX=SIZE"),
        ("nvidia --heap 3=1M", "the last heap of NVIDIA GeForce RTX 2060 is 2"),
        ("mali --heap 0=0", "a size above 0"),
        ("mali --fail-allocation 0", "from 1 up"),
        ("mali --report no-such-folder/report", "cannot write"),
    ] {
        let ran = run(emulate(options, "echo").arg("started"));
        assert_eq!((ran.status.code(), ran.out.as_str()), (Some(2), ""), "{options}");
        assert!(ran.err.contains(cause), "{options}: {}", ran.err);
    }
}

#[test]
fn options_make_allocations_fail() {
    let (yes, no) = ("Ok(())", "Err(ERROR_OUT_OF_DEVICE_MEMORY)");
    for (options, expected) in [
        ("", [yes, yes, yes]),
        ("--heap 2=1M --heap 0=2048K", [yes, yes, no]),
        ("--fail-allocation 2", [yes, no, yes]),
    ] {
        let steps = "open leak-mebibyte leak-mebibyte leak-mebibyte close";
        let ran = pass(&mut test_program(&format!("nvidia --json {options}"), steps));
        assert_eq!(Vec::from_iter(ran.out.lines()), expected);
        let refused = expected.iter().filter(|&&it| it == no).count();
        assert_eq!(ran.only_process()["counts"]["refused_allocations"], refused);
    }
}

#[test]
fn poison_can_be_turned_off() {
    assert_eq!(pass(&mut test_program("mali", "open peek close")).out, "a5a5a5a5\n");
    assert_eq!(pass(&mut test_program("mali --no-poison", "open peek close")).out, "0\n");
}

#[test]
fn a_layouts_file_is_found_after_the_program_changes_directory() {
    let layout = GpuLayout::builtin("intel").unwrap().device_name("Homemade");
    fs::write(Path::new(SCRATCH).join("homemade.json"), layout.to_json()).unwrap();
    let script = r#"cd / && "$0" open name close"#;
    let ran = pass(emulate("homemade.json", "sh").args(["-c", script, TEST_PROGRAM]));
    assert!(ran.out.starts_with("Homemade (emulated on"), "{ran:#?}");
}
