//! Opens the device that `--gpu` names, and collects its validation messages, violations and leaks.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use vkstage::emulator::{Emulator, GpuLayout};
use vkstage::{Device, DeviceDescriptor, Event, Options, ValidationLog};

use crate::work_releaser::WorkReleaser;

/// The name of this machine's own device.
pub const REAL: &str = "real";

/// A GPU to run on.
#[derive(Clone)]
pub struct Gpu {
    /// The argument of `--gpu`, as it was typed.
    pub name: String,
    pub layout: Option<GpuLayout>,
}

/// A device that is open on a [`Gpu`].
pub struct OpenGpu {
    /// This field is dropped first, so that held work is released before the device waits for it.
    releaser: Option<WorkReleaser>,
    pub device: Device,
    problem_sources: Option<ProblemSources>,
}

/// Where a device's problems are collected from under `--validate`.
struct ProblemSources {
    log: ValidationLog,
    emulator: Option<Emulator>,
    violations_seen: usize,
}

impl Gpu {
    pub fn load(name_or_path: &Path) -> Result<Self> {
        let name = name_or_path.display().to_string();
        let is_real = name.eq_ignore_ascii_case(REAL);
        Ok(Self { name, layout: (!is_real).then(|| GpuLayout::load(name_or_path)).transpose()? })
    }

    /// Fails if this GPU is emulated on hardware that cannot give its textures any memory.
    pub fn check_textures(&self) -> Result<()> {
        let emulator = self.layout.clone().map(Emulator::new).transpose()?;
        Ok(emulator.iter().try_for_each(Emulator::check_images)?)
    }

    /// Opens a device with no held work, validation, events or poison, all of which would distort a
    /// timing.
    pub fn open_for_timing(&self) -> Result<Device> {
        let mut descriptor = DeviceDescriptor::default();
        let emulator = self.layout.clone().map(Emulator::new).transpose()?;
        emulator.iter().for_each(|emulator| emulator.set_poison(false));
        descriptor.entry = emulator.as_ref().map(Emulator::entry);
        Ok(Device::new(&descriptor)?)
    }

    pub fn open(&self, validate: bool) -> Result<OpenGpu> {
        self.open_with(Options::default(), validate)
    }

    pub fn open_with(&self, options: Options, validate: bool) -> Result<OpenGpu> {
        let emulator = self.layout.clone().map(Emulator::new).transpose()?;
        // The idle timeout is off, so that the library's decisions do not depend on how fast the
        // output is read.
        let options = options.idle_timeout(Duration::MAX);
        let mut descriptor = DeviceDescriptor::default().options(options);
        descriptor.entry = emulator.as_ref().map(Emulator::entry);
        descriptor.validation = validate.then(ValidationLog::new);
        let device = Device::new(&descriptor)?;
        device.record_events(true);
        Ok(OpenGpu {
            releaser: emulator
                .clone()
                .map(|emulator| WorkReleaser::start(&device, emulator))
                .transpose()?,
            problem_sources: descriptor.validation.map(|log| ProblemSources {
                log,
                emulator,
                violations_seen: 0,
            }),
            device,
        })
    }
}

impl OpenGpu {
    pub fn take_events(&self) -> Vec<Event> {
        self.releaser.as_ref().map_or_else(|| self.device.take_events(), WorkReleaser::take_events)
    }

    /// Finishes all work, and returns the problems found since the last call.
    pub fn finish_work(&mut self) -> Vec<String> {
        let failure = self.device.wait_idle(Duration::MAX).err();
        let problems = self.take_problems().into_iter();
        problems.chain(failure.map(|error| error.to_string())).collect()
    }

    /// Returns the problems found since the last call, and discards the events.
    pub fn take_problems(&mut self) -> Vec<String> {
        self.take_events();
        self.problem_sources.iter_mut().flat_map(ProblemSources::take_problems).collect()
    }

    /// Destroys the device, and returns the problems that this reveals, such as leaks.
    pub fn close(self) -> Vec<String> {
        let Self { releaser, device, problem_sources } = self;
        drop((releaser, device));
        let Some(mut problem_sources) = problem_sources else { return Vec::new() };
        let mut problems = problem_sources.take_problems();
        let leaks = problem_sources.emulator.iter().flat_map(Emulator::leaks);
        problems.extend(leaks.map(|leak| format!("leaked: {leak}")));
        problems.iter().map(|problem| format!("when the device was closed: {problem}")).collect()
    }
}

impl ProblemSources {
    fn take_problems(&mut self) -> Vec<String> {
        let violations = self.emulator.as_ref().map(Emulator::violations).unwrap_or_default();
        let seen = std::mem::replace(&mut self.violations_seen, violations.len());
        let messages = self.log.take().into_iter().map(|text| format!("validation layer: {text}"));
        messages.chain(violations[seen..].iter().map(|text| format!("emulator: {text}"))).collect()
    }
}
