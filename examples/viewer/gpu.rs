//! Opening the device, real or emulated, and hearing what validation says of it.

use std::ffi::CStr;
use std::path::Path;

use anyhow::{Result, ensure};
use ash::khr;
use vkstage::emulator::{Emulator, GpuLayout};
use vkstage::{Device, DeviceDescriptor, ValidationLog};
use winit::raw_window_handle::RawDisplayHandle;

/// What outlives the device, and so can tell whether it was torn down properly.
pub struct Gpu {
    emulator: Option<Emulator>,
    validation: Option<ValidationLog>,
}

impl Gpu {
    pub fn new(layout: Option<&Path>, validate: bool) -> Result<Self> {
        let emulator = layout.map(GpuLayout::load).transpose()?.map(Emulator::new).transpose()?;
        if let Some(emulator) = &emulator {
            emulator.check_images()?;
            // Poison shows up mistakes, and would also show up in the times.
            emulator.set_poison(validate);
        }
        Ok(Self { emulator, validation: validate.then(ValidationLog::new) })
    }

    /// Opens the device. Given a display, it has the extensions to present there.
    pub fn open(&self, display: Option<RawDisplayHandle>) -> Result<Device> {
        let mut descriptor = DeviceDescriptor::default();
        descriptor.entry = self.emulator.as_ref().map(Emulator::entry);
        descriptor.validation = self.validation.clone();
        let Some(display) = display else { return Ok(Device::new(&descriptor)?) };

        let names = ash_window::enumerate_required_extensions(display)?;
        // SAFETY: ash-window's names are static C strings.
        let names: Vec<_> = names.iter().map(|&name| unsafe { CStr::from_ptr(name) }).collect();
        // SAFETY: they include `VK_KHR_surface`, which is all that the others depend on.
        Ok(Device::new(&unsafe { descriptor.extensions(&names, &[khr::swapchain::NAME]) })?)
    }

    /// With validation on, prints every message so far, and fails if there is one.
    pub fn check(&self) -> Result<()> {
        let Some(validation) = &self.validation else { return Ok(()) };
        let mut messages = validation.take();
        if let Some(emulator) = &self.emulator {
            messages.extend(emulator.violations());
            messages.extend(emulator.leaks().iter().map(|leak| format!("leaked: {leak}")));
        }
        messages.iter().for_each(|message| eprintln!("{message}"));
        ensure!(messages.is_empty(), "validation gave {} message(s)", messages.len());
        Ok(())
    }
}
