//! Which pass this is, and how a test tells `scripts/test-alone` what the system's device cannot do.
//!
//! The default pass runs everything. The system pass runs each test in a process of its own, on the
//! machine's device and never on the emulator.

#![allow(dead_code, reason = "each test program uses a part of this")]

use std::fmt::Display;
use std::io::Write;

/// The file in which the system pass collects this test's notes.
const NOTES: &str = "VKSTAGE_TEST_NOTES";

pub fn is_system_pass() -> bool {
    std::env::var_os(NOTES).is_some()
}

/// The layout that plays the system's device, on a machine that has no GPU to try the pass on.
pub fn stand_in() -> Option<String> {
    std::env::var("VKSTAGE_STAND_IN").ok().filter(|name| is_system_pass() && !name.is_empty())
}

/// Ends the test if this is the system pass, which reports it as left out for want of `what`.
pub fn leave_out_of_system_pass(what: impl Display) {
    unsafe extern "C" {
        safe fn _exit(status: std::ffi::c_int) -> !;
    }
    if is_system_pass() {
        note("needs", what);
        // `exit` would run the driver's destructors under a device that may have work held.
        _exit(0);
    }
}

pub fn need_emulator() {
    leave_out_of_system_pass("the emulator");
}

/// Whether to go on with a part of a test that needs something optional. The system pass reports
/// what it went without. The default pass has known drivers, and skips nothing.
pub fn optional(what: impl Display, is_there: bool) -> bool {
    let goes_on = is_there || !is_system_pass();
    if !goes_on {
        note("lacks", what);
    }
    goes_on
}

pub fn note_device(name: &str) {
    note("device", name);
}

fn note(kind: &str, text: impl Display) {
    if let Some(path) = std::env::var_os(NOTES) {
        let mut file = std::fs::File::options().append(true).open(path).unwrap();
        file.write_all(format!("{kind}\t{text}\n").as_bytes()).unwrap();
    }
}
