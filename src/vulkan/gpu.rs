//! The Vulkan device, its limits, and whether it is lost.
//!
//! Once a driver call reports `VK_ERROR_DEVICE_LOST`, a flag makes later calls fail with a
//! device-lost error. A closed device counts as lost: closing sets the same flag, so one check
//! covers both cases. `shutdown.rs` has the methods for closing.

use std::ffi::{CStr, CString};
use std::sync::atomic::{AtomicBool, Ordering};

use ash::prelude::VkResult;
use ash::{ext, vk};

use super::host_ptr::HostPtr;
use super::instance::OwnedInstance;
use super::shutdown::Shutdown;
use crate::error::{Error, Result, error};

/// The Vulkan device, and what the library knows of its queues, limits and features.
pub(crate) struct Gpu {
    pub instance: ash::Instance,
    pub physical_device: vk::PhysicalDevice,
    pub device: ash::Device,
    /// The family of the library's main queue, followed by any other families that share its
    /// resources.
    pub queue_families: Vec<u32>,
    /// The capabilities of the main queue's family.
    pub queue_flags: vk::QueueFlags,
    pub transfer_queue: Option<TransferQueue>,
    pub limits: Limits,
    /// Whether buffers have device addresses, which needs the `bufferDeviceAddress` feature.
    pub device_address: bool,
    /// Whether the physical device supports `VK_EXT_memory_budget`.
    pub has_memory_budget: bool,
    /// Whether a 3D image can have 2D views. Only a portability driver can lack this feature.
    pub has_slice_views: bool,
    /// The functions of `VK_EXT_debug_utils`, if that extension is enabled.
    pub debug_utils: Option<ext::debug_utils::Device>,
    /// Set when the device is lost or closed, and never cleared.
    pub lost: AtomicBool,
    pub shutdown: Shutdown,
    /// The device and instance, if the library created them. This is `None` for a device adopted
    /// from the engine, which the engine must destroy.
    pub owned: Option<OwnedDevice>,
}

/// A second queue, to which loaders submit their copies. The main queue's lock guards this queue
/// too.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TransferQueue {
    pub raw: vk::Queue,
    pub family: u32,
    /// `minImageTransferGranularity`.
    pub granularity: [u32; 3],
}

impl Gpu {
    /// Whether the device is known to be lost. A closed device counts as lost.
    pub fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Relaxed)
    }

    /// Returns a device-lost error if the device is lost or closed.
    #[inline]
    pub fn check_not_lost(&self) -> Result<()> {
        if self.is_lost() { Err(self.lost_error()) } else { Ok(()) }
    }

    /// Converts the result of the driver call named `call`. Passing results through this function
    /// or [`error`](Self::error) ensures that a reported loss is remembered.
    pub fn check<T>(&self, call: &str, result: VkResult<T>) -> Result<T> {
        result.map_err(|code| self.error(call, code))
    }

    /// Converts a driver's error code, and marks the device as lost if the code says so.
    pub fn error(&self, call: &str, code: vk::Result) -> Error {
        if code == vk::Result::ERROR_DEVICE_LOST {
            self.lost.store(true, Ordering::Relaxed);
        }
        driver_error(call, code)
    }

    /// Calls `vkQueueSubmit`. After an error the work is not pending, so its resources can be
    /// freed.
    ///
    /// Vulkan counts a submit that reports device loss as pending, although it may never signal
    /// anything. Waiting for the queue is the only sure way to end such a submit, and on a lost
    /// device the wait is short.
    ///
    /// # Safety
    /// As for `vkQueueSubmit`. The caller holds the queue's lock.
    pub unsafe fn submit(
        &self,
        queue: vk::Queue,
        info: vk::SubmitInfo<'_>,
        fence: vk::Fence,
    ) -> Result<()> {
        // SAFETY: by the contract.
        let submitted = unsafe { self.device.queue_submit(queue, &[info], fence) };
        if submitted == Err(vk::Result::ERROR_DEVICE_LOST) {
            self.lost.store(true, Ordering::Relaxed);
            // SAFETY: the caller holds the queue's lock.
            unsafe { self.wait_for_queue(queue) }?;
        }
        self.check("vkQueueSubmit", submitted)
    }

    /// Blocks until all work on the queue, including the engine's, has finished or been lost.
    /// Returns at once if the device is closed.
    ///
    /// # Safety
    /// Nothing else is using the queue.
    pub unsafe fn wait_for_queue(&self, queue: vk::Queue) -> Result<()> {
        let Ok(_guard) = self.keep_open() else { return Ok(()) };
        // SAFETY: by the contract.
        let waited = until_idle_or_lost(|| unsafe { self.device.queue_wait_idle(queue) });
        self.check("vkQueueWaitIdle", waited)
    }

    /// Returns the queue families that share every `VkBuffer`, including the transfer queue's.
    ///
    /// Concurrent sharing of a buffer costs nothing on any known GPU, and one `VkBuffer` holds many
    /// resources. Sharing an image can turn off its compression, so an image that the transfer
    /// queue fills gets an ownership transfer instead.
    pub fn buffer_families(&self) -> Vec<u32> {
        let transfer =
            self.transfer_queue.map(|it| it.family).filter(|it| !self.queue_families.contains(it));
        self.queue_families.iter().copied().chain(transfer).collect()
    }

    /// Returns `stages` if they are all known to be valid in a barrier on the main queue. Returns
    /// `ALL_COMMANDS` otherwise, or if `stages` is empty.
    pub fn valid_stages(&self, stages: vk::PipelineStageFlags) -> vk::PipelineStageFlags {
        use vk::PipelineStageFlags as Stages;
        let mut valid = Stages::TRANSFER | Stages::DRAW_INDIRECT;
        if self.queue_flags.contains(vk::QueueFlags::COMPUTE) {
            valid |= Stages::COMPUTE_SHADER;
        }
        if self.queue_flags.contains(vk::QueueFlags::GRAPHICS) {
            valid |= Stages::VERTEX_INPUT | Stages::VERTEX_SHADER | Stages::FRAGMENT_SHADER;
            valid |= Stages::COLOR_ATTACHMENT_OUTPUT;
        }
        if valid.contains(stages) && !stages.is_empty() { stages } else { Stages::ALL_COMMANDS }
    }

    /// Records a pipeline barrier that has only image memory barriers.
    ///
    /// # Safety
    /// `commands` is recording and outside a render pass. The stages and barriers are valid for
    /// that command buffer.
    pub unsafe fn image_barrier(
        &self,
        commands: vk::CommandBuffer,
        [before, after]: [vk::PipelineStageFlags; 2],
        images: &[vk::ImageMemoryBarrier<'_>],
    ) {
        let flags = vk::DependencyFlags::empty();
        // SAFETY: by the contract.
        unsafe {
            self.device.cmd_pipeline_barrier(commands, before, after, flags, &[], &[], images)
        };
    }

    /// Names an object for debug tools. A failure is ignored, since only the name is lost.
    ///
    /// # Safety
    /// `object` is a live object of this device, and no other thread is using it.
    pub unsafe fn name(&self, object: impl vk::Handle, name: &str) {
        if let Some(debug_utils) = &self.debug_utils
            && let Ok(name) = CString::new(name.replace('\0', "\\0"))
        {
            let info =
                vk::DebugUtilsObjectNameInfoEXT::default().object_handle(object).object_name(&name);
            // SAFETY: the extension is enabled, and the contract covers the object.
            let _ = unsafe { debug_utils.set_debug_utils_object_name(&info) };
        }
    }

    /// Asks the driver for each heap's budget and usage. Returns `None` if the device lacks
    /// `VK_EXT_memory_budget` or is closed.
    ///
    /// The caller must hold the state's lock, which keeps the device from being closed during the
    /// query.
    pub fn memory_budget(&self) -> Option<vk::PhysicalDeviceMemoryBudgetPropertiesEXT<'static>> {
        (self.has_memory_budget && !self.is_closed()).then(|| {
            let mut budget = vk::PhysicalDeviceMemoryBudgetPropertiesEXT::default();
            let mut properties =
                vk::PhysicalDeviceMemoryProperties2::default().push_next(&mut budget);
            // SAFETY: a physical-device query needs its extension to be supported, not enabled.
            unsafe {
                self.instance
                    .get_physical_device_memory_properties2(self.physical_device, &mut properties)
            };
            budget
        })
    }
}

impl std::fmt::Debug for Gpu {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Gpu({:?})", self.device.handle())
    }
}

/// Runs a wait that must succeed before objects can be destroyed, and retries a few times if it
/// fails, as it can when the driver is out of memory.
///
/// Device loss counts as success, because the objects of a lost device can be destroyed too.
pub(crate) fn until_idle_or_lost(wait: impl Fn() -> VkResult<()>) -> VkResult<()> {
    const ATTEMPTS: usize = 8;
    let attempt = || {
        wait()
            .or_else(|code| if code == vk::Result::ERROR_DEVICE_LOST { Ok(()) } else { Err(code) })
    };
    (1..ATTEMPTS).fold(attempt(), |waited, _| waited.or_else(|_| attempt()))
}

/// Returns the sharing mode for a resource that these queue families use.
pub(crate) fn sharing_mode(families: &[u32]) -> vk::SharingMode {
    if families.len() == 1 { vk::SharingMode::EXCLUSIVE } else { vk::SharingMode::CONCURRENT }
}

/// Converts the error code of the driver call named `call`. Where there is a device, use
/// [`Gpu::error`], which also remembers a loss.
pub(crate) fn driver_error(call: &str, code: vk::Result) -> Error {
    match code {
        vk::Result::ERROR_DEVICE_LOST => error!(DeviceLost, "the device is lost ({call} said so)"),
        vk::Result::ERROR_OUT_OF_HOST_MEMORY
        | vk::Result::ERROR_OUT_OF_DEVICE_MEMORY
        | vk::Result::ERROR_TOO_MANY_OBJECTS
        | vk::Result::ERROR_MEMORY_MAP_FAILED => error!(OutOfMemory, "{call} failed with {code:?}"),
        _ => error!(Unsupported, "{call} failed with {code:?}"),
    }
}

pub(crate) fn supports_extension(available: &[vk::ExtensionProperties], name: &CStr) -> bool {
    available.iter().any(|extension| extension.extension_name_as_c_str() == Ok(name))
}

/// The device's limits that the library has to respect.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// `nonCoherentAtomSize`, the unit of flushes and invalidates.
    pub atom: u64,
    /// `minUniformBufferOffsetAlignment`.
    pub uniform_alignment: u64,
    /// `minStorageBufferOffsetAlignment`.
    pub storage_alignment: u64,
    pub max_storage_range: u64,
    /// `maxComputeWorkGroupCount` along x.
    pub max_work_groups: u32,
    /// The size of the largest `VkBuffer` that fits in one allocation and in a Rust slice, rounded
    /// down to a multiple of the alignments above.
    pub max_buffer_size: u64,
    pub max_allocation_size: u64,
    pub max_allocation_count: u32,
    pub max_framebuffer_size: [u32; 2],
}

impl Limits {
    pub fn new(
        limits: &vk::PhysicalDeviceLimits,
        max_allocation_size: u64,
        max_buffer_size: u64,
    ) -> Self {
        let atom = limits.non_coherent_atom_size.max(1);
        let uniform_alignment = limits.min_uniform_buffer_offset_alignment.max(1);
        let storage_alignment = limits.min_storage_buffer_offset_alignment.max(1);
        // Rounding a buffer's size up to any of these alignments must not take it past the limit.
        let granule = atom.max(uniform_alignment).max(storage_alignment).max(HostPtr::ALIGN as u64);
        // A slice cannot be longer than `isize::MAX`.
        let largest = max_buffer_size.min(max_allocation_size).min(isize::MAX as u64);
        Self {
            atom,
            uniform_alignment,
            storage_alignment,
            max_storage_range: limits.max_storage_buffer_range.into(),
            max_work_groups: limits.max_compute_work_group_count[0].max(1),
            max_buffer_size: largest - largest % granule,
            max_allocation_size,
            max_allocation_count: limits.max_memory_allocation_count,
            max_framebuffer_size: [limits.max_framebuffer_width, limits.max_framebuffer_height],
        }
    }
}

/// A device that the library created, with its instance. Dropping this destroys the device first,
/// and then the instance.
pub(crate) struct OwnedDevice {
    pub device: ash::Device,
    pub instance: OwnedInstance,
}

impl Drop for OwnedDevice {
    fn drop(&mut self) {
        // SAFETY: every Vulkan object of the library keeps alive the `Gpu` that owns this device.
        // So all of them are gone, and no thread can reach the queue. The wait is for work that the
        // user submitted, such as a present.
        unsafe {
            // The library's own work is known to have finished, and a drop cannot return an error.
            let _ = until_idle_or_lost(|| self.device.device_wait_idle());
            self.device.destroy_device(None);
        }
    }
}
