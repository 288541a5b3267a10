//! An X server of the test's own.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

/// Returns the server, once it is ready, and the name of its display.
pub fn start_xvfb(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> (Child, String) {
    // It picks a free display, and prints the number when it is ready.
    let mut server = Command::new("Xvfb")
        .args(["-displayfd", "1", "-nolisten", "tcp"])
        .args(arguments)
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .expect("install Xvfb (on Debian: xvfb)");
    let number = BufReader::new(server.stdout.take().unwrap()).lines().next();
    (server, format!(":{}", number.expect("Xvfb did not start").unwrap()))
}
