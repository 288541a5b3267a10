//! Pressing keys and pushing the window about while the viewer runs.

use std::process::{Child, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use crate::picture::Picture;
use crate::program::{Run, TIMEOUT_SECONDS, expect_success, viewer};
use crate::screen::Screen;

/// A running viewer, whose window has the focus. If a test fails, losing the screen ends it.
struct RunningViewer {
    program: Child,
    window: String,
    screen: Screen,
}

impl RunningViewer {
    fn new(arguments: &str) -> Self {
        let screen = Screen::new();
        let mut command = viewer(Some(&screen), arguments);
        let program = command.arg("--validate").stdout(Stdio::piped()).spawn().unwrap();
        let mut live = Self { program, window: String::new(), screen };
        live.window = live.wait_for("the first frame", |live| {
            let found = live.screen.xdotool("search --onlyvisible --name ^vkstage.*frame");
            String::from_utf8(found.stdout).unwrap().lines().next().map(str::to_owned)
        });
        live.xdotool("windowmove ID 0 0 windowfocus --sync ID");
        live
    }

    fn xdotool(&self, arguments: &str) -> String {
        expect_success(self.screen.xdotool(&arguments.replace("ID", &self.window)), arguments)
    }

    #[track_caller]
    fn wait_for<T>(&mut self, what: &str, look: impl Fn(&Self) -> Option<T>) -> T {
        let deadline = Instant::now() + Duration::from_secs(TIMEOUT_SECONDS / 2);
        loop {
            assert_eq!(self.program.try_wait().unwrap(), None, "it ended before {what}");
            if let Some(found) = look(self) {
                return found;
            }
            assert!(Instant::now() < deadline, "gave up waiting for {what}");
            thread::sleep(Duration::from_millis(20));
        }
    }

    /// Does something, waits for the title to show its effect, and returns the title.
    #[track_caller]
    fn act(&mut self, action: &str, effect: &str) -> String {
        self.xdotool(action);
        self.wait_for(&format!("{effect:?} after {action:?}"), |live| {
            Some(live.xdotool("getwindowname ID")).filter(|title| title.contains(effect))
        })
    }

    /// Pauses, and returns the number of the frame that stays.
    fn pause(&mut self) -> u64 {
        let title = self.act("key space", ", paused");
        title.split_once(", paused").unwrap().0.rsplit(' ').next().unwrap().parse().unwrap()
    }

    #[track_caller]
    fn wait_until_it_shows(&mut self, expected: &Picture) {
        self.wait_for("the picture on the screen", |live| {
            live.screen.picture().crop([0, 0], expected.size).matches(expected).then_some(())
        });
    }

    /// Returns what it printed.
    fn quit(self) -> String {
        self.xdotool("key Escape");
        expect_success(self.program.wait_with_output().unwrap(), "quitting")
    }
}

#[test]
fn keys_switch_method_scene_and_resolution() {
    let mut live = RunningViewer::new("--scene metaballs --resolution 12 --size 160x120");
    live.act("key Up", "metaballs, resolution 24 ");
    live.act("key Down Down", "metaballs, resolution 8 ");
    for scene in ["triangle, resolution 1 ", "wave, resolution 256 ", "metaballs, resolution 64 "] {
        // Keys that mean nothing are let pass.
        live.act("key 0 8 x Tab", scene);
        for method in [2, 3, 4, 5, 6, 7, 1] {
            live.act(&format!("key {method}"), &format!("| method {method} "));
        }
    }
    let title = live.act("key 4", "method 4 one staging buffer, re-mapped");
    for label in ["| frame time ", "| upload time ", "| staged "] {
        assert!(title.contains(label), "{title}");
    }
    assert!(live.quit().contains("metaballs, resolution 64"));
}

#[test]
fn the_window_shows_the_picture_through_resizing_and_unmapping() {
    let scene = "--scene triangle --resolution 3";
    let mut live = RunningViewer::new(&format!("{scene} --size 200x150 --method 5"));
    let frame = live.pause();
    let expected = |size| {
        Run::new(None, &format!("{scene} --frames {frame} --size {size} --no-overlay")).picture
    };
    live.xdotool("key o");
    live.wait_until_it_shows(&expected("200x150"));

    live.act("windowsize ID 1 1", "picture 1x1,");
    // These come faster than frames do, so some land between an acquire and its present.
    let drag: String =
        (1..40).map(|step| format!("windowsize ID {} {} ", 9 * step, 7 * step)).collect();
    live.act(&format!("{drag}windowsize ID 131 257"), "picture 131x257,");
    let tall = expected("131x257");
    live.wait_until_it_shows(&tall);

    // With no window manager, unmapping is all there is to minimising.
    live.xdotool("windowunmap --sync ID");
    assert_eq!(live.screen.picture().lit_share(), 0.0);
    live.xdotool("windowsize ID 300 200 windowmap --sync ID windowfocus --sync ID");
    live.wait_until_it_shows(&expected("300x200"));

    live.xdotool("key space");
    live.wait_for("the animation to go on", |live| {
        (!live.xdotool("getwindowname ID").contains("paused")).then_some(())
    });
    assert!(live.pause() > frame);
    assert!(live.quit().contains("300x200"));
}
