//! Adopting a device that an engine made.

use std::ffi::CStr;
use std::fmt;
use std::sync::{Arc, Mutex};

use ash::{ext, khr, vk};
use gpu_allocator::vulkan::Allocator;

use super::{Device, DeviceInfo};
use crate::error::{Result, ensure, in_call};
use crate::memory::Layout;
use crate::options::Options;
use crate::state::Shared;
use crate::vulkan::{Gpu, Limits, OwnedDevice, driver_error, supports_extension};

/// A queue needs one of these. A transfer-only one cannot clear images, and may not copy any box.
pub(super) const QUEUE_KINDS: vk::QueueFlags =
    vk::QueueFlags::from_raw(vk::QueueFlags::GRAPHICS.as_raw() | vk::QueueFlags::COMPUTE.as_raw());

/// The Vulkan handles behind a [`Device`].
#[derive(Clone)]
#[non_exhaustive]
#[must_use]
pub struct RawDevice {
    /// The instance.
    pub instance: ash::Instance,
    /// The physical device.
    pub physical_device: vk::PhysicalDevice,
    /// The logical device.
    pub device: ash::Device,
    /// The queue that the library submits to. Use it only inside
    /// [`Queue::with_lock`](crate::Queue::with_lock).
    pub queue: vk::Queue,
    /// That queue's family.
    pub queue_family: u32,
    /// Other families whose queues will use the library's buffers and textures. With any, those are
    /// created for concurrent sharing.
    pub other_queue_families: Vec<u32>,
    /// The engine's allocator, for the library to take its memory from.
    ///
    /// The library locks it inside its own lock, so do not call the library while you hold it.
    pub allocator: Option<Arc<Mutex<Allocator>>>,
    /// Whether the instance has `VK_EXT_debug_utils` enabled, so that labels can reach debug tools.
    pub debug_utils: bool,
}

impl RawDevice {
    /// The handles that every device has.
    pub fn new(
        instance: ash::Instance,
        physical_device: vk::PhysicalDevice,
        device: ash::Device,
        queue: vk::Queue,
        queue_family: u32,
    ) -> Self {
        Self {
            instance,
            physical_device,
            device,
            queue,
            queue_family,
            other_queue_families: Vec::new(),
            allocator: None,
            debug_utils: false,
        }
    }

    setters! {
        other_queue_families: Vec<u32>,
        allocator: some Arc<Mutex<Allocator>>,
        debug_utils: bool,
    }
}

impl fmt::Debug for RawDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawDevice")
            .field("device", &self.device.handle())
            .field("queue", &self.queue)
            .field("queue_family", &self.queue_family)
            .finish_non_exhaustive()
    }
}

/// What an engine must enable on a device that it gives to [`Device::from_raw`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Requirements {
    /// The lowest Vulkan version, of both the instance and the device.
    pub api_version: u32,
    /// The queue's family must have at least one of these.
    pub queue_flags: vk::QueueFlags,
    /// The device extensions. There are none at present.
    pub device_extensions: &'static [&'static CStr],
    /// The features, ready to be added to and chained to a `VkDeviceCreateInfo`.
    pub features: vk::PhysicalDeviceVulkan12Features<'static>,
}

impl Device {
    /// What [`from_raw`](Self::from_raw) needs of a device, with these options.
    pub fn requirements(options: &Options) -> Requirements {
        Requirements {
            api_version: vk::API_VERSION_1_2,
            queue_flags: QUEUE_KINDS,
            device_extensions: &[],
            features: vk::PhysicalDeviceVulkan12Features::default()
                .timeline_semaphore(true)
                .buffer_device_address(options.buffer_device_address),
        }
    }

    /// Runs the library inside the engine's device. None of the handles is ever destroyed.
    ///
    /// # Errors
    /// Unsupported, if the device's version or the queue's family falls short of the
    /// [requirements](Self::requirements). Validation, for a queue family that does not exist or
    /// options that make no sense. Out of memory, or device lost.
    ///
    /// # Safety
    /// - The handles are valid, belong together, and were created with the requirements enabled.
    /// - They outlive this device and every buffer, view, texture, encoder and request made from
    ///   it.
    /// - For that long, the queue is used only inside
    ///   [`Queue::with_lock`](crate::Queue::with_lock). That includes `vkDeviceWaitIdle`, and rules
    ///   out a second `Device` on the same queue.
    /// - A shared allocator is for this device, and has `buffer_device_address` if the options do.
    pub unsafe fn from_raw(raw: RawDevice, options: &Options) -> Result<Self> {
        // SAFETY: the same contract.
        in_call!(("Device::from_raw"), unsafe { Self::assemble(raw, *options, None) })
    }

    /// # Safety
    /// As for `from_raw`.
    pub(super) unsafe fn assemble(
        raw: RawDevice,
        options: Options,
        owned: Option<OwnedDevice>,
    ) -> Result<Self> {
        let (instance, physical_device) = (&raw.instance, raw.physical_device);
        // SAFETY: the physical device is of this instance, by the contract.
        let (properties, memory, families, extensions) = unsafe {
            (
                instance.get_physical_device_properties(physical_device),
                instance.get_physical_device_memory_properties(physical_device),
                instance.get_physical_device_queue_family_properties(physical_device),
                instance.enumerate_device_extension_properties(physical_device),
            )
        };
        let extensions = extensions
            .map_err(|code| driver_error("vkEnumerateDeviceExtensionProperties", code))?;
        let name = device_name(&properties);
        ensure!(
            properties.api_version >= vk::API_VERSION_1_2,
            Unsupported,
            "{name} does not have Vulkan 1.2"
        );

        let mut queue_families = vec![raw.queue_family];
        for &family in &raw.other_queue_families {
            queue_families.extend(Some(family).filter(|family| !queue_families.contains(family)));
        }
        ensure!(
            queue_families.iter().all(|&family| (family as usize) < families.len()),
            Validation,
            "queue families {queue_families:?} are not all among the device's {}",
            families.len()
        );
        let queue_flags = families[raw.queue_family as usize].queue_flags;
        ensure!(
            queue_flags.intersects(QUEUE_KINDS),
            Unsupported,
            "queue family {} can neither draw nor compute",
            raw.queue_family
        );

        let mut allocations = vk::PhysicalDeviceMaintenance3Properties::default();
        let mut buffers =
            vk::PhysicalDeviceMaintenance4Properties::default().max_buffer_size(u64::MAX);
        let mut query = vk::PhysicalDeviceProperties2::default().push_next(&mut allocations);
        if supports_extension(&extensions, khr::maintenance4::NAME) {
            query = query.push_next(&mut buffers);
        }
        // SAFETY: the device knows both structures, by its version and its extensions.
        unsafe { instance.get_physical_device_properties2(physical_device, &mut query) };
        let limits = Limits::new(
            &properties.limits,
            allocations.max_memory_allocation_size,
            buffers.max_buffer_size,
        );
        options.check(limits.max_buffer_size)?;

        let layout = Layout::new(memory, properties.device_type);
        let info = DeviceInfo {
            name,
            device_type: properties.device_type,
            unified_memory: layout.unified,
            memory,
            max_buffer_size: limits.max_buffer_size,
        };
        let gpu = Gpu {
            instance: instance.clone(),
            physical_device,
            device: raw.device.clone(),
            queue_families,
            queue_flags,
            limits,
            device_address: options.buffer_device_address,
            has_memory_budget: supports_extension(&extensions, ext::memory_budget::NAME),
            debug_utils: raw
                .debug_utils
                .then(|| ext::debug_utils::Device::new(instance, &raw.device)),
            lost: false.into(),
            owned,
        };
        let shared = Arc::new(Shared::new(gpu, raw.queue, layout, raw.allocator.clone(), options)?);
        Ok(Self { shared, facts: Arc::new((raw, info)) })
    }
}

pub(super) fn device_name(properties: &vk::PhysicalDeviceProperties) -> String {
    properties.device_name_as_c_str().unwrap_or_default().to_string_lossy().into_owned()
}
