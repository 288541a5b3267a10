//! Adopting a device that an engine made.

use std::ffi::c_void;
use std::sync::{Arc, Mutex};
use std::{fmt, ptr};

use ash::{ext, vk};
use gpu_allocator::vulkan::Allocator;

use super::physical::{OLD_INSTANCE, PhysicalDeviceInfo};
use super::requirements::{Feature, QUEUE_KINDS};
use super::{Device, DeviceInfo};
use crate::error::{Result, ensure, error, in_call};
use crate::memory::MemoryLayout;
use crate::operations::DeviceInner;
use crate::types::Options;
use crate::vulkan::{Gpu, OwnedDevice, TransferQueue, with_promoted_functions};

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
    /// The queue that the library submits to. Use it only under
    /// [its lock](crate::Queue::with_lock).
    pub queue: vk::Queue,
    /// The family of `queue`.
    pub queue_family: u32,
    /// Other families whose queues will use the library's buffers and textures. If there are any,
    /// buffers and textures are created for concurrent sharing.
    pub other_queue_families: Vec<u32>,
    /// A second queue and its family, for [`Loader`](crate::Loader)s to copy on. A family that can
    /// only transfer is best. The first queue's lock covers this queue too, so use it only under
    /// that lock.
    pub transfer_queue: Option<(vk::Queue, u32)>,
    /// The engine's allocator, for the library to take its memory from.
    ///
    /// The library locks the allocator inside its own lock, so do not call the library while you
    /// hold the allocator's lock.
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
            transfer_queue: None,
            allocator: None,
            debug_utils: false,
        }
    }

    setters! {
        other_queue_families: Vec<u32>,
        allocator: some Arc<Mutex<Allocator>>,
        debug_utils: bool,
    }

    /// Sets [`transfer_queue`](field@Self::transfer_queue).
    pub fn transfer_queue(mut self, queue: vk::Queue, family: u32) -> Self {
        self.transfer_queue = Some((queue, family));
        self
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

impl Device {
    /// Runs the library inside the engine's device. None of the handles is ever destroyed.
    ///
    /// # Errors
    /// Unsupported, if the instance's version, the device or the queue's family is seen to fall
    /// short of the [requirements](Self::requirements). Vulkan does not tell which features are on,
    /// and a few drivers, such as SwiftShader, hide that a 1.1 device lacks its extension. The
    /// validation layer shows both mistakes. Validation, for a queue family that does not exist or
    /// options that make no sense. Out of memory, or device lost.
    ///
    /// # Safety
    /// - The handles are valid, belong together, and were created with the requirements enabled,
    ///   as by [`Requirements::create_device`](crate::Requirements::create_device).
    /// - The Vulkan handles outlive this device and every handle that came from it, of any kind, or
    ///   last until [`close`](Self::close) has succeeded. Nothing then uses [`raw`](Self::raw).
    ///   Only `close` will do if a waker or a load's source could hold the last handle, since the
    ///   library's threads drop wakers and sources.
    /// - For that long, the queues are used only under
    ///   [the lock](crate::Queue::with_lock). That includes `vkDeviceWaitIdle`, and rules
    ///   out a second `Device` on the same queue.
    /// - A shared allocator is for this device, and has `buffer_device_address` if the options do.
    pub unsafe fn from_raw(raw: RawDevice, options: &Options) -> Result<Self> {
        // SAFETY: the same contract.
        in_call!(("Device::from_raw"), unsafe { Self::assemble(raw, *options, ptr::null(), None) })
    }

    /// Checks a Vulkan device, opened or adopted, and builds the `Device` on it. `owned` is given
    /// if the library must destroy the device and its instance.
    ///
    /// # Safety
    /// As for `from_raw`. `features` is null, or the chain that the device was created with.
    pub(super) unsafe fn assemble(
        raw: RawDevice,
        options: Options,
        features: *const c_void,
        owned: Option<OwnedDevice>,
    ) -> Result<Self> {
        let (instance, physical_device) = (&raw.instance, raw.physical_device);
        // `PhysicalDeviceInfo::new` calls a function of Vulkan 1.1, which a 1.0 instance does not
        // allow. The instance cannot be asked its version, but most drivers then withhold 1.1's
        // functions.
        // SAFETY: the device is of this instance, by the contract.
        let trim = unsafe {
            instance.get_device_proc_addr(raw.device.handle(), c"vkTrimCommandPool".as_ptr())
        };
        ensure!(trim.is_some(), Unsupported, "the device has only Vulkan 1.0: {OLD_INSTANCE}");
        // SAFETY: the physical device is of this instance, by the contract.
        let (physical, memory, families) = unsafe {
            (
                PhysicalDeviceInfo::new(instance, physical_device)?,
                instance.get_physical_device_memory_properties(physical_device),
                instance.get_physical_device_queue_family_properties(physical_device),
            )
        };
        // SAFETY: the device is of this instance, by the contract.
        let device = unsafe {
            with_promoted_functions(instance, &raw.device, options.buffer_device_address)
        };
        let device = device.map_err(|missing| {
            error!(
                Unsupported,
                "the device has no {missing}: create it with `Requirements::create_device`, on an \
                 instance with an apiVersion of 1.2, or of 1.1 if the GPU has that function's KHR \
                 extension"
            )
        })?;
        let properties = &physical.properties;

        let transfer_queue =
            raw.transfer_queue.map(|it| describe_transfer_queue(it, &families)).transpose()?;
        let mut queue_families = vec![raw.queue_family];
        // If resources have concurrent sharing anyway, the transfer family shares them too, so that
        // loaded images need no ownership transfer.
        let is_shared = raw.other_queue_families.iter().any(|&family| family != raw.queue_family);
        let transfer_family = transfer_queue.map(|it| it.family).filter(|_| is_shared);
        for family in raw.other_queue_families.iter().copied().chain(transfer_family) {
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

        let has_slice_views = physical.portability().is_none_or(|had| {
            // SAFETY: the chain is valid, by the contract.
            had.image_view2_d_on3_d_image == vk::TRUE
                && unsafe { Feature::SliceViews.find_disabled(features) }.is_none()
        });
        let limits = physical.limits;
        options.check(limits.max_buffer_size)?;

        let layout = MemoryLayout::new(memory, properties.device_type);
        let info = DeviceInfo {
            name: physical.name.clone(),
            device_type: properties.device_type,
            unified_memory: layout.unified,
            memory,
            max_buffer_size: limits.max_buffer_size,
        };
        let gpu = Gpu {
            instance: instance.clone(),
            physical_device,
            device,
            queue_families,
            queue_flags,
            transfer_queue,
            limits,
            device_address: options.buffer_device_address,
            has_memory_budget: physical.has_extension(ext::memory_budget::NAME),
            has_slice_views,
            debug_utils: raw
                .debug_utils
                .then(|| ext::debug_utils::Device::new(instance, &raw.device)),
            lost: false.into(),
            shutdown: Default::default(),
            owned,
        };
        let inner =
            Arc::new(DeviceInner::new(gpu, raw.queue, layout, raw.allocator.clone(), options)?);
        Ok(Self { inner, description: Arc::new((raw, info)) })
    }
}

/// Checks that the transfer queue's family can copy, and looks up its granularity.
fn describe_transfer_queue(
    (raw, family): (vk::Queue, u32),
    families: &[vk::QueueFamilyProperties],
) -> Result<TransferQueue> {
    let can_copy = |it: &&vk::QueueFamilyProperties| {
        it.queue_flags.intersects(QUEUE_KINDS | vk::QueueFlags::TRANSFER)
    };
    let properties = families.get(family as usize).filter(can_copy).ok_or_else(|| {
        error!(Validation, "the transfer queue's family {family} does not exist, or cannot copy")
    })?;
    let vk::Extent3D { width, height, depth } = properties.min_image_transfer_granularity;
    Ok(TransferQueue { raw, family, granularity: [width, height, depth] })
}
