//! The classes of memory block, and the `VkBuffer` that covers a block of each class.
//!
//! Resources share a block only with others of the same class, and the memory report is divided by
//! class too.

use ash::vk;

use super::allocation::AllocationRequest;
use crate::error::Result;
use crate::types::Purpose;
use crate::vulkan::{Gpu, sharing_mode};

/// The kind of resource that a block holds. Buffers and images are in different classes, so they
/// are never neighbours and `bufferImageGranularity` never applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BlockClass {
    /// Buffers that the GPU uses, with any usage flags that they need beyond the common ones. Extra
    /// flags can restrict the memory types, so each set of flags is a separate class.
    Buffers(vk::BufferUsageFlags),
    /// Buffers with `MAP_READ` or `MAP_WRITE` usage.
    Mappable,
    /// Staging for writes, reads and mappings, which the staging cap limits.
    Staging,
    /// A loader's staging. This is a separate class because it does not count against the device's
    /// staging cap.
    LoaderStaging,
    Textures,
}

impl AllocationRequest<'_> {
    /// Whether the memory that this request gets has a device address.
    pub fn has_device_address(&self, gpu: &Gpu) -> bool {
        BlockClass::of(self).usage(gpu).contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS)
    }
}

impl BlockClass {
    pub fn of(request: &AllocationRequest<'_>) -> Self {
        Self::new(request.purpose, request.raw_usage)
    }

    pub fn new(purpose: Purpose, raw_usage: vk::BufferUsageFlags) -> Self {
        match purpose {
            Purpose::Buffer
            | Purpose::BufferMappedAtCreation
            | Purpose::BufferInResizableBar
            | Purpose::SmallFrameRing
            | Purpose::LargeFrameRing => Self::Buffers(raw_usage),
            Purpose::MappableBuffer => Self::Mappable,
            Purpose::Staging | Purpose::MappedStaging => Self::Staging,
            Purpose::LoaderStaging => Self::LoaderStaging,
            Purpose::Texture => Self::Textures,
        }
    }

    /// The name that debug tools show for a block, unless a single labelled buffer occupies it.
    pub fn block_name(self) -> &'static str {
        match self {
            Self::Buffers(_) => "vkstage buffers",
            Self::Mappable => "vkstage mappable buffers",
            Self::Staging => "vkstage staging",
            Self::LoaderStaging => "vkstage loader staging",
            Self::Textures => "vkstage textures",
        }
    }

    /// Returns the memory requirements of a `VkBuffer` of this class and size, by creating and
    /// destroying one. The alignment and memory types are the same for every size.
    pub fn requirements(self, gpu: &Gpu, size: u64) -> Result<vk::MemoryRequirements> {
        let (probe, needs) = self.create_buffer(gpu, size)?;
        // SAFETY: the buffer was just made and never used.
        unsafe { gpu.device.destroy_buffer(probe, None) };
        Ok(needs)
    }

    /// Creates a `VkBuffer` of this class with no memory bound, and returns it with its
    /// requirements.
    pub fn create_buffer(
        self,
        gpu: &Gpu,
        size: u64,
    ) -> Result<(vk::Buffer, vk::MemoryRequirements)> {
        let families = gpu.buffer_families();
        let info = vk::BufferCreateInfo::default()
            .size(size)
            .usage(self.usage(gpu))
            .sharing_mode(sharing_mode(&families))
            .queue_family_indices(&families);
        // SAFETY: callers pass a size above zero and within the device's limit. Each usage flag
        // either needs no feature that is off, or came through an `unsafe` setter whose caller
        // vouches for it. The queue families are distinct and belong to this device.
        let buffer =
            gpu.check("vkCreateBuffer", unsafe { gpu.device.create_buffer(&info, None) })?;
        // SAFETY: the buffer was just made on this device.
        Ok((buffer, unsafe { gpu.device.get_buffer_memory_requirements(buffer) }))
    }

    /// Returns the usage flags for a `VkBuffer` of this class. A block may come to hold any buffer
    /// of its class, so the flags allow everything that such a buffer might do.
    fn usage(self, gpu: &Gpu) -> vk::BufferUsageFlags {
        use vk::BufferUsageFlags as Usage;
        // The scatter shader reads staging, and writes any buffer.
        let mut usage = Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::STORAGE_BUFFER;
        if let Self::Buffers(raw_usage) = self {
            usage |= Usage::VERTEX_BUFFER | Usage::INDEX_BUFFER | Usage::INDIRECT_BUFFER;
            usage |= Usage::UNIFORM_BUFFER | raw_usage;
            if gpu.device_address {
                usage |= Usage::SHADER_DEVICE_ADDRESS;
            }
        }
        usage
    }
}
