//! One frame, from the scene to the picture, whether or not there is a window.

use std::collections::VecDeque;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use vkstage::{Device, Submission, Texture};

use crate::args::Args;
use crate::renderer::{FRAMES_IN_FLIGHT, Renderer};
use crate::scene::{self, Scene, SceneKind};
use crate::stats::{Sample, Stats};
use crate::upload::{Method, Uploader};

/// The animation goes by frames, not by the clock, so that a picture can be made again.
const FRAMES_A_SECOND: u64 = 60;

/// What the keys and flags choose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub scene: SceneKind,
    pub resolution: u32,
    pub method: Method,
    pub overlay: bool,
    pub paused: bool,
}

pub struct Viewer {
    settings: Settings,
    frame: u64,
    scene: Box<dyn Scene>,
    uploader: Uploader,
    renderer: Renderer,
    in_flight: VecDeque<Submission>,
    stats: Stats,
    /// Last, so that it outlives the Vulkan objects above.
    device: Device,
}

impl Viewer {
    pub fn new(device: &Device, args: &Args) -> Result<Self> {
        let settings = Settings {
            scene: args.scene,
            resolution: args.resolution.unwrap_or(args.scene.default_resolution()),
            method: args.method,
            overlay: !args.no_overlay,
            paused: false,
        };
        // SAFETY: the viewer keeps the device, and waits for the GPU before it drops either.
        let (scene, renderer) = unsafe {
            (settings.scene.create(device, settings.resolution)?, Renderer::new(device, args.size)?)
        };
        Ok(Self {
            settings,
            frame: 0,
            uploader: Uploader::new(device, scene.capacity())?,
            scene,
            renderer,
            in_flight: VecDeque::new(),
            stats: Stats::default(),
            device: device.clone(),
        })
    }

    /// Submits the next frame, and returns the texture that it draws.
    pub fn draw(&mut self, size: [u32; 2]) -> Result<&Texture> {
        if self.in_flight.len() == FRAMES_IN_FLIGHT {
            self.in_flight.pop_front().as_ref().map(Submission::wait).transpose()?;
        }
        let Settings { scene: kind, method, overlay, paused, .. } = self.settings;
        self.frame += u64::from(!paused);
        let frame_of_loop = self.frame % (scene::LOOP_SECONDS * FRAMES_A_SECOND);
        self.scene.set_time(frame_of_loop as f32 / FRAMES_A_SECOND as f32);

        let started = Instant::now();
        if method != Method::Compute {
            self.scene.mesh();
        }
        let mesh_time = started.elapsed();

        let mut encoder = self.device.create_command_encoder();
        let (before, started) = (self.device.counters(), Instant::now());
        let geometry = self.uploader.upload(method, &*self.scene, &mut encoder)?;
        let upload_time = started.elapsed();
        let own_staging = if method.has_own_staging() { self.scene.vertices().len() } else { 0 };
        let bytes_staged = self.device.counters().since(&before).bytes_staged + own_staging as u64;
        self.stats.add(Sample { mesh_time, upload_time, bytes_staged });

        let text = if overlay { self.report() } else { Vec::new() };
        self.renderer.resize(size)?;
        self.renderer.draw(&mut encoder, kind.eye(), &geometry, self.scene.indices(), &text)?;
        self.in_flight.push_back(self.device.queue().submit([encoder.finish()?])?);
        Ok(self.renderer.picture())
    }

    pub fn frame(&self) -> u64 {
        self.frame
    }

    pub fn settings(&self) -> Settings {
        self.settings
    }

    pub fn apply(&mut self, settings: Settings) -> Result<()> {
        let Settings { scene, resolution, .. } = settings;
        if (scene, resolution) != (self.settings.scene, self.settings.resolution) {
            // This is for the scene's pipelines. Its buffers could be dropped at any time.
            self.device.wait_idle(Duration::MAX)?;
            // SAFETY: as in `new`.
            self.scene = unsafe { scene.create(&self.device, resolution) }?;
            self.uploader = Uploader::new(&self.device, self.scene.capacity())?;
        }
        (self.settings, self.stats) = (settings, Stats::default());
        Ok(())
    }

    /// Labelled facts about the latest frames, for the overlay, the title and the terminal.
    pub fn report(&self) -> Vec<(&'static str, String)> {
        let Settings { scene, resolution, method, paused, .. } = self.settings;
        let [width, height, _] = self.renderer.picture().size();
        let paused = if paused { ", paused" } else { "" };
        let mut lines = vec![
            ("method", format!("{} {}", method as u8, method.description())),
            ("scene", format!("{scene}, resolution {resolution}")),
        ];
        lines.extend(self.stats.report());
        lines.push(("picture", format!("{width}x{height}, frame {}{paused}", self.frame)));
        lines.push(("device", self.device.info().name.clone()));
        lines
    }

    /// Prints the report, and saves the last frame if there is somewhere to save it.
    pub fn finish(self, screenshot: Option<&Path>) -> Result<()> {
        self.device.wait_idle(Duration::MAX)?;
        if let Some(path) = screenshot {
            self.save(path).with_context(|| format!("cannot save {}", path.display()))?;
        }
        for (label, value) in self.report() {
            writeln!(std::io::stdout(), "{label:13}{value}")?;
        }
        Ok(())
    }

    fn save(&self, path: &Path) -> Result<()> {
        let picture = self.renderer.picture();
        let [width, height, _] = picture.size();
        let pixels = self.device.queue().read_texture::<[u8; 4]>(picture, picture.size())?;
        let rgb: Vec<u8> = pixels.iter().flat_map(|&[r, g, b, _]| [r, g, b]).collect();

        let mut file = Vec::new();
        let mut encoder = png::Encoder::new(&mut file, width, height);
        encoder.set_color(png::ColorType::Rgb);
        encoder.set_compression(png::Compression::High);
        let mut writer = encoder.write_header()?;
        writer.write_image_data(&rgb)?;
        writer.finish()?;
        Ok(std::fs::write(path, file)?)
    }
}

impl Drop for Viewer {
    fn drop(&mut self) {
        // A lost device has finished too.
        let _ = self.device.wait_idle(Duration::MAX);
    }
}
