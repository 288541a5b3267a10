//! An X server of the test's own.

use std::fs;
use std::process::{Child, Command, Output};

use crate::pass::leave_out_of_system_pass;
use crate::picture::Picture;
use crate::program::Scratch;
use crate::xvfb::start_xvfb;

pub struct Screen {
    server: Child,
    name: String,
    /// The server keeps its pixels in a file here.
    directory: Scratch,
}

impl Screen {
    pub fn new() -> Self {
        // Hardware drivers present through an extension of X that Xvfb does not have.
        leave_out_of_system_pass("a driver that presents to Xvfb");
        let directory = Scratch::new();
        let arguments = "-screen 0 640x480x24 -noreset -nocursor -fbdir".split(' ');
        let (server, name) = start_xvfb(arguments.chain(directory.0.to_str()));
        Self { server, name, directory }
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
