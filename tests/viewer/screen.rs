//! An X server of the test's own.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Output, Stdio};

use crate::picture::Picture;
use crate::program::Scratch;

pub struct Screen {
    server: Child,
    name: String,
    /// The server keeps its pixels in a file here.
    directory: Scratch,
}

impl Screen {
    pub fn new() -> Self {
        let directory = Scratch::new();
        // It picks a free display, and prints the number when it is ready.
        let mut server = Command::new("Xvfb")
            .args("-displayfd 1 -screen 0 640x480x24 -nolisten tcp -noreset -nocursor".split(' '))
            .arg("-fbdir")
            .arg(&directory.0)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .expect("install Xvfb (on Debian: xvfb)");
        let mut number = String::new();
        BufReader::new(server.stdout.take().unwrap()).read_line(&mut number).unwrap();
        assert!(!number.is_empty(), "Xvfb did not start");
        Self { server, name: format!(":{}", number.trim()), directory }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn xdotool(&self, arguments: &str) -> Output {
        let mut command = Command::new("xdotool");
        command.args(arguments.split(' ')).env("DISPLAY", &self.name);
        command.output().expect("install xdotool (on Debian: xdotool)")
    }

    /// What is on the screen now.
    pub fn picture(&self) -> Picture {
        // An XWD file is a header of big-endian words, a colour map, and the pixels.
        let file = fs::read(self.directory.0.join("Xvfb_screen0")).unwrap();
        let word = |index: usize| u32::from_be_bytes(file[4 * index..][..4].try_into().unwrap());
        let [header_size, width, height, colors] = [0, 4, 5, 19].map(|index| word(index) as usize);
        let pixels = file[header_size + 12 * colors..].chunks_exact(4).take(width * height);
        Picture { size: [width, height], pixels: pixels.map(|p| [p[2], p[1], p[0]]).collect() }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // Unlike `Child::kill`, this lets the server remove its socket.
        let stop = format!("kill {}", self.server.id());
        if Command::new("sh").args(["-c", &stop]).status().is_ok() {
            let _ = self.server.wait();
        }
    }
}
