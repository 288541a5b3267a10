//! The Vulkan device, its limits, and whether it is lost.

use std::ffi::{CStr, CString};
use std::sync::atomic::{AtomicBool, Ordering};

use ash::prelude::VkResult;
use ash::{ext, vk};

use super::host_ptr::HostPtr;
use super::instance::OwnedInstance;
use super::shutdown::Shutdown;
use crate::error::{Error, Result, error};

pub(crate) struct Gpu {
    pub instance: ash::Instance,
    pub physical_device: vk::PhysicalDevice,
    pub device: ash::Device,
    /// The family of the library's queue, then any others that share its resources.
    pub queue_families: Vec<u32>,
    pub queue_flags: vk::QueueFlags,
    pub transfer_queue: Option<TransferQueue>,
    pub limits: Limits,
    pub device_address: bool,
    pub has_memory_budget: bool,
    /// Whether a 3D image can have 2D views. Only a portability driver can be without them.
    pub has_slice_views: bool,
    pub debug_utils: Option<ext::debug_utils::Device>,
    pub lost: AtomicBool,
    pub shutdown: Shutdown,
    /// `None` for an adopted device, which stays the engine's to destroy.
    pub owned: Option<OwnedDevice>,
}

/// A second queue, for loaders. The first one's lock covers it too.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TransferQueue {
    pub raw: vk::Queue,
    pub family: u32,
    /// `minImageTransferGranularity`.
    pub granularity: [u32; 3],
}

impl Gpu {
    pub fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn check_not_lost(&self) -> Result<()> {
        if self.is_lost() { Err(self.lost_error()) } else { Ok(()) }
    }

    /// Every driver result goes through here, so that a loss is never missed.
    pub fn check<T>(&self, call: &str, result: VkResult<T>) -> Result<T> {
        result.map_err(|code| self.error(call, code))
    }

    pub fn error(&self, call: &str, code: vk::Result) -> Error {
        if code == vk::Result::ERROR_DEVICE_LOST {
            self.lost.store(true, Ordering::Relaxed);
        }
        driver_error(call, code)
    }

    /// Calls `vkQueueSubmit`. After an error the work is not pending, so what it uses can be freed.
    ///
    /// Vulkan counts a submit that reports a loss as pending, though it may never signal anything.
    /// Waiting for the queue is the one sure way to end it, and on a lost device that wait is short.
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

    /// Blocks until all that is on the queue, the engine's work too, has finished or is lost.
    ///
    /// # Safety
    /// Nothing else is using the queue.
    pub unsafe fn wait_for_queue(&self, queue: vk::Queue) -> Result<()> {
        let Ok(_guard) = self.keep_open() else { return Ok(()) };
        // SAFETY: by the contract.
        let waited = until_idle_or_lost(|| unsafe { self.device.queue_wait_idle(queue) });
        self.check("vkQueueWaitIdle", waited)
    }

    /// The families that share buffers. That costs nothing on any known GPU, and many resources
    /// are in one `VkBuffer`. Sharing an image can turn its compression off, so those change hands.
    pub fn buffer_families(&self) -> Vec<u32> {
        let transfer =
            self.transfer_queue.map(|it| it.family).filter(|it| !self.queue_families.contains(it));
        self.queue_families.iter().copied().chain(transfer).collect()
    }

    /// `stages`, or all commands if one of them might be invalid in a barrier on this queue.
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

    /// Records a barrier for some images and no other memory.
    ///
    /// # Safety
    /// `commands` is recording, outside a render pass, and the stages and barriers are valid in it.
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

    /// Names an object for debug tools. A failure costs only the name.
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

    /// Call it under the state's lock.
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

/// Makes a wait that comes before objects are destroyed, and asks again if the driver has no memory
/// for it. A lost device is as good as an idle one here.
pub(crate) fn until_idle_or_lost(wait: impl Fn() -> VkResult<()>) -> VkResult<()> {
    const ATTEMPTS: usize = 8;
    let attempt = || {
        wait()
            .or_else(|code| if code == vk::Result::ERROR_DEVICE_LOST { Ok(()) } else { Err(code) })
    };
    (1..ATTEMPTS).fold(attempt(), |waited, _| waited.or_else(|_| attempt()))
}

pub(crate) fn sharing_mode(families: &[u32]) -> vk::SharingMode {
    if families.len() == 1 { vk::SharingMode::EXCLUSIVE } else { vk::SharingMode::CONCURRENT }
}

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

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// `nonCoherentAtomSize`.
    pub atom: u64,
    pub uniform_alignment: u64,
    pub storage_alignment: u64,
    pub max_storage_range: u64,
    /// Along x.
    pub max_work_groups: u32,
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
        // Rounding a buffer up for any of these must not take it past the limit.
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

/// A device that the library created, and destroys before its instance.
pub(crate) struct OwnedDevice {
    pub device: ash::Device,
    pub instance: OwnedInstance,
}

impl Drop for OwnedDevice {
    fn drop(&mut self) {
        // SAFETY: every object of the library holds the `Gpu` that holds this, so all are gone and
        // no thread can reach the queue. The wait is for what the user submitted, such as a
        // present.
        unsafe {
            // The library's own work is known to be over, and a drop has nobody to give an error to.
            let _ = until_idle_or_lost(|| self.device.device_wait_idle());
            self.device.destroy_device(None);
        }
    }
}
