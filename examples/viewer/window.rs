//! The window, its events and its keys.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use clap::ValueEnum;
use winit::application::ApplicationHandler;
use winit::dpi::PhysicalSize;
use winit::event::WindowEvent;
use winit::event_loop::{ActiveEventLoop, ControlFlow, EventLoop};
use winit::keyboard::{Key, NamedKey};
use winit::window::{Window, WindowId};

use crate::args::{Args, KEYS};
use crate::gpu::Gpu;
use crate::handles;
use crate::swapchain::Swapchain;
use crate::upload::Method;
use crate::viewer::{Settings, Viewer};

const TITLE: &str = "vkstage";
/// How often the title changes, and how often a hidden window looks whether it is back.
const GLANCE: Duration = Duration::from_millis(200);

pub fn run(args: &Args, gpu: &Gpu) -> Result<()> {
    let event_loop = EventLoop::new().map_err(|error| {
        // winit puts a place in its own source before the cause.
        let error = error.to_string();
        let cause = error.strip_prefix("os error at ").and_then(|rest| rest.split_once(": "));
        let cause = cause.map_or(&*error, |(_, cause)| cause);
        anyhow!("cannot open a display ({cause}); use --headless to draw without one")
    })?;
    let mut app = App { args, gpu, open: None, outcome: Ok(()) };
    event_loop.run_app(&mut app)?;
    app.outcome
}

struct App<'a> {
    args: &'a Args,
    gpu: &'a Gpu,
    open: Option<Open>,
    outcome: Result<()>,
}

impl ApplicationHandler for App<'_> {
    fn resumed(&mut self, event_loop: &ActiveEventLoop) {
        if self.open.is_none() && self.outcome.is_ok() {
            let opened = Open::new(event_loop, self.args, self.gpu);
            self.outcome = opened.map(|open| self.open = Some(open));
        }
    }

    fn window_event(&mut self, _: &ActiveEventLoop, _: WindowId, event: WindowEvent) {
        if let (Some(open), Ok(())) = (&mut self.open, &self.outcome)
            && !open.is_done
        {
            self.outcome = open.handle(event);
            open.is_done |= Some(open.viewer.frame()) == self.args.frames;
        }
    }

    fn about_to_wait(&mut self, event_loop: &ActiveEventLoop) {
        let open = self.open.as_ref().filter(|open| !open.is_done && self.outcome.is_ok());
        let Some(open) = open else { return event_loop.exit() };
        if !open.is_hidden() {
            open.window.request_redraw();
        }
        // No event is sure to tell of a window that is no longer minimised.
        event_loop.set_control_flow(ControlFlow::wait_duration(GLANCE));
    }

    /// The surface has to go before the event loop closes the display.
    fn exiting(&mut self, _: &ActiveEventLoop) {
        if let (Some(open), Ok(())) = (self.open.take(), &self.outcome) {
            self.outcome = open.viewer.finish(self.args.screenshot.as_deref());
        }
    }
}

/// A window, and all that draws in it.
struct Open {
    viewer: Viewer,
    swapchain: Swapchain,
    window: Arc<Window>,
    size: [u32; 2],
    is_occluded: bool,
    is_done: bool,
    next_title: Instant,
}

impl Open {
    fn new(event_loop: &ActiveEventLoop, args: &Args, gpu: &Gpu) -> Result<Self> {
        let attributes = Window::default_attributes()
            .with_title(TITLE)
            .with_inner_size(PhysicalSize::<u32>::from(args.size));
        let window =
            Arc::new(event_loop.create_window(attributes).context("cannot open a window")?);
        let (display, _) = handles::of(&window)?;
        let device = gpu.open(Some(display))?;
        let viewer = Viewer::new(&device, args)?;
        // SAFETY: the device was opened for this window's display.
        let swapchain = unsafe { Swapchain::new(&device, window.clone()) }?;
        writeln!(std::io::stdout(), "{KEYS}")?;
        Ok(Self {
            viewer,
            swapchain,
            size: window.inner_size().into(),
            window,
            is_occluded: false,
            is_done: false,
            next_title: Instant::now(),
        })
    }

    fn handle(&mut self, event: WindowEvent) -> Result<()> {
        match event {
            WindowEvent::RedrawRequested => self.redraw()?,
            WindowEvent::Resized(size) => self.size = size.into(),
            WindowEvent::Occluded(is_occluded) => self.is_occluded = is_occluded,
            WindowEvent::CloseRequested | WindowEvent::Destroyed => self.is_done = true,
            // Keys that were already down when the window got the focus are synthetic.
            WindowEvent::KeyboardInput { event, is_synthetic: false, .. }
                if event.state.is_pressed() && !event.repeat =>
            {
                self.is_done = event.logical_key == NamedKey::Escape;
                if let Some(settings) =
                    after_key(self.viewer.settings(), event.logical_key.as_ref())
                {
                    self.viewer.apply(settings)?;
                    self.next_title = Instant::now();
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn is_hidden(&self) -> bool {
        self.is_occluded || self.size.contains(&0) || self.window.is_minimized() == Some(true)
    }

    fn redraw(&mut self) -> Result<()> {
        let Some(size) = self.swapchain.fit(self.size)? else { return Ok(()) };
        self.swapchain.present(self.viewer.draw(size)?)?;
        if Instant::now() >= self.next_title {
            let report = self.viewer.report();
            let facts: Vec<_> =
                report.iter().map(|(label, value)| format!("{label} {value}")).collect();
            self.window.set_title(&format!("{TITLE} | {}", facts.join(" | ")));
            self.next_title = Instant::now() + GLANCE;
        }
        Ok(())
    }
}

/// The new settings, if the key is one that changes them.
fn after_key(mut settings: Settings, key: Key<&str>) -> Option<Settings> {
    let (least, most) = settings.scene.resolutions().into_inner();
    match key {
        Key::Named(NamedKey::Tab) => {
            settings.scene = settings.scene.next();
            settings.resolution = settings.scene.default_resolution();
        }
        Key::Named(NamedKey::ArrowUp) => settings.resolution = most.min(settings.resolution * 2),
        Key::Named(NamedKey::ArrowDown) => settings.resolution = least.max(settings.resolution / 2),
        Key::Named(NamedKey::Space) => settings.paused ^= true,
        Key::Character("o" | "O") => settings.overlay ^= true,
        Key::Character(digit) => settings.method = Method::from_str(digit, false).ok()?,
        _ => return None,
    }
    Some(settings)
}
