//! An instance and a device with no window: what any Vulkan program has already.

use anyhow::{Context, Result};
use ash::vk;

pub struct Headless {
    pub instance: ash::Instance,
    pub gpu: vk::PhysicalDevice,
    pub device: ash::Device,
    pub queue: vk::Queue,
    pub family: u32,
    _loader: ash::Entry,
}

impl Headless {
    /// Opens the first GPU of this version that can draw and compute.
    ///
    /// # Safety
    /// `create_device` returns a new device that it made from its arguments. All that is made from
    /// that is gone, and its work has finished, before the result is dropped.
    pub unsafe fn new(
        api_version: u32,
        create_device: impl FnOnce(
            &ash::Instance,
            vk::PhysicalDevice,
            &vk::DeviceCreateInfo<'_>,
        ) -> Result<ash::Device>,
    ) -> Result<Self> {
        // SAFETY: each call gets structures that outlive it, and handles from the calls before it.
        unsafe {
            let loader = ash::Entry::load()?;
            let application = vk::ApplicationInfo::default().api_version(api_version);
            let info = vk::InstanceCreateInfo::default().application_info(&application);
            let instance = loader.create_instance(&info, None)?;

            let with_family = |gpu| {
                let version = instance.get_physical_device_properties(gpu).api_version;
                let families = instance.get_physical_device_queue_family_properties(gpu);
                let wanted = vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE;
                let family = families.iter().position(|it| it.queue_flags.contains(wanted))?;
                (version >= api_version).then_some((gpu, family as u32))
            };
            let mut gpus = instance.enumerate_physical_devices()?.into_iter();
            let (gpu, family) = gpus.find_map(with_family).context("no suitable Vulkan device")?;

            let queues = [vk::DeviceQueueCreateInfo::default()
                .queue_family_index(family)
                .queue_priorities(&[1.0])];
            // The engine's own extensions and features would go here, in any structures.
            let info = vk::DeviceCreateInfo::default().queue_create_infos(&queues);
            let device = create_device(&instance, gpu, &info)?;
            let queue = device.get_device_queue(family, 0);
            Ok(Self { instance, gpu, device, queue, family, _loader: loader })
        }
    }
}

impl Drop for Headless {
    fn drop(&mut self) {
        // SAFETY: by the contract of `new`.
        unsafe {
            self.device.destroy_device(None);
            self.instance.destroy_instance(None);
        }
    }
}
