//! Seeded random calls, made both on the device and on a model in plain vectors.
//!
//! The test waits for the GPU only when it has to. So writes go to resources that are in flight,
//! and new resources reuse the memory of dropped ones.

mod buffers;
mod textures;

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use vkstage::{CommandEncoder, Device, Options, Queue, StagingRing};

use super::Check;
use super::bytes::RandomBytes;
use super::watchdog::PartLog;
use crate::gpu::{Gpu, OpenGpu};
use buffers::{ModelBuffer, Readback};
use textures::ModelTexture;

/// The test runs on one device for each cap. Under the small cap, writes and reads are split into
/// pieces and must wait for staging space.
const STAGING_CAPS: [u64; 2] = [32 << 20, 256 << 10];
const STEPS_PER_DEVICE: usize = 3000;
pub const STEPS: usize = STAGING_CAPS.len() * STEPS_PER_DEVICE;

const BUFFERS: usize = 12;
const TEXTURES: usize = 4;
/// The largest buffer, and the most data in one call.
const MAX_SIZE: usize = 8 << 20;
const MAX_COMMANDS: usize = 5;

type StepFn = fn(&mut Stress) -> Result<()>;
type CommandFn = fn(&mut Stress, &mut CommandEncoder) -> Result<()>;

/// The kinds of step, each with its relative frequency and its name.
const MIX: [(usize, &str, StepFn); 12] = [
    (3, "create_buffer", Stress::replace_buffer),
    (5, "write_buffer", Stress::write_buffer),
    (2, "many small writes", Stress::write_small_pieces),
    (2, "write_buffer_with", Stress::write_buffer_with),
    (1, "MAP_WRITE and a copy", Stress::map_write),
    (6, "submit", Stress::submit_commands),
    (3, "read_buffer", Stress::read_buffer),
    (2, "a copy and MAP_READ", Stress::map_read),
    (1, "create_texture", Stress::replace_texture),
    (4, "write_texture", Stress::write_texture),
    (2, "read_texture", Stress::read_texture),
    (1, "poll, wait or trim", Stress::maintain),
];

const COMMANDS: [CommandFn; 6] = [
    Stress::copy_buffer,
    Stress::clear_buffer,
    Stress::write_in_encoder,
    Stress::write_through_ring,
    Stress::copy_to_texture,
    Stress::copy_from_texture,
];

struct Stress {
    device: Device,
    queue: Queue,
    ring: StagingRing,
    validate: bool,
    rng: Rng,
    random_bytes: RandomBytes,
    buffers: Vec<ModelBuffer>,
    textures: Vec<ModelTexture>,
    /// The maps that are still pending, oldest first.
    readbacks: VecDeque<Readback>,
}

pub fn run(check: Check, gpu: &Gpu, log: &PartLog<()>) -> Result<()> {
    let mut rng = Rng::with_seed(check.seed);
    for cap in STAGING_CAPS {
        let place = format!("staging cap {} KiB", cap >> 10);
        log.doing(&place);
        let mut open = gpu.open_with(Options::default().staging_cap(cap), check.validate)?;
        let mut stress = Stress::new(check, &open.device, rng.fork());
        // After one failure the model no longer matches the device, so the run on this device
        // stops.
        match stress.run(&mut open, &place, log) {
            Ok(()) => open.finish_work().iter().for_each(|problem| log.failed(problem)),
            Err(error) => log.failed(error),
        }
        log.closing(|| {
            drop(stress);
            open.close()
        });
    }
    Ok(())
}

impl Stress {
    fn new(check: Check, device: &Device, mut rng: Rng) -> Self {
        Self {
            device: device.clone(),
            queue: device.queue(),
            ring: StagingRing::new(device, 1 << 20, ((MAX_COMMANDS + 1) * MAX_SIZE) as u64),
            validate: check.validate,
            random_bytes: RandomBytes::new(&mut rng, MAX_SIZE),
            rng,
            buffers: Vec::new(),
            textures: Vec::new(),
            readbacks: VecDeque::new(),
        }
    }

    fn run(&mut self, open: &mut OpenGpu, place: &str, log: &PartLog<()>) -> Result<()> {
        (0..BUFFERS).try_for_each(|_| self.add_buffer())?;
        (0..TEXTURES).try_for_each(|_| self.add_texture())?;
        let mix = Vec::from_iter(MIX.iter().flat_map(|step| std::iter::repeat_n(step, step.0)));
        for number in 1..=STEPS_PER_DEVICE {
            let (_, name, step) = mix[self.rng.usize(..mix.len())];
            log.doing(format_args!("{place}, step {number}, {name}"));
            step(self)?;
            open.take_problems().iter().for_each(|problem| log.failed(problem));
            log.passed(());
        }
        log.doing(format_args!("{place}, reading everything"));
        self.readbacks.drain(..).try_for_each(Readback::verify)?;
        self.buffers.iter().try_for_each(|buffer| buffer.verify_all(&self.queue))?;
        self.textures.iter().try_for_each(|texture| texture.verify_all(&self.queue))
    }

    /// Encodes and submits random commands. They can be applied to the model as they are recorded,
    /// because the submit follows at once.
    fn submit_commands(&mut self) -> Result<()> {
        let mut encoder = self.device.create_command_encoder();
        for _ in 0..self.rng.usize(1..=MAX_COMMANDS) {
            COMMANDS[self.rng.usize(..COMMANDS.len())](self, &mut encoder)?;
        }
        self.ring.submit([encoder.finish()?])?;
        Ok(())
    }

    fn maintain(&mut self) -> Result<()> {
        match self.rng.u8(..4) {
            0 => self.device.trim()?,
            1 => self.device.wait_idle(Duration::MAX)?,
            _ => drop(self.device.poll()?),
        }
        Ok(())
    }
}

/// A random number from 1 to `max`, with each order of magnitude equally likely.
fn any_scale(rng: &mut Rng, max: usize) -> usize {
    let floor = 1 << rng.u32(..=max.ilog2());
    rng.usize(floor..=max.min(2 * floor))
}
