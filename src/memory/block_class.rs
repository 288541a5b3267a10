//! The groups that memory is pooled and reported in, and the `VkBuffer`s of each.

use ash::vk;

use super::allocation::AllocationRequest;
use crate::error::Result;
use crate::types::Purpose;
use crate::vulkan::{Gpu, sharing_mode};

/// A block holds one class. So a buffer is never beside an image, and `bufferImageGranularity`
/// never comes into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BlockClass {
    /// With any usage beyond what all have. That can restrict their memory types.
    Buffers(vk::BufferUsageFlags),
    Mappable,
    Staging,
    /// Apart from the rest, whose cap it does not count against.
    LoaderStaging,
    Textures,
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

    /// The name of a block in debug tools, unless it belongs to one labelled buffer.
    pub fn block_name(self) -> &'static str {
        match self {
            Self::Buffers(_) => "vkstage buffers",
            Self::Mappable => "vkstage mappable buffers",
            Self::Staging => "vkstage staging",
            Self::LoaderStaging => "vkstage loader staging",
            Self::Textures => "vkstage textures",
        }
    }

    /// What a `VkBuffer` of this class and size needs. Only the size differs from one to another.
    pub fn requirements(self, gpu: &Gpu, size: u64) -> Result<vk::MemoryRequirements> {
        let (probe, needs) = self.create_buffer(gpu, size)?;
        // SAFETY: the buffer was just made and never used.
        unsafe { gpu.device.destroy_buffer(probe, None) };
        Ok(needs)
    }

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
        // SAFETY: callers pass a size above zero and within the device's limit, the usage needs no
        // feature that is off or came in through an `unsafe` setter, and the queue families are distinct and of this device.
        let buffer =
            gpu.check("vkCreateBuffer", unsafe { gpu.device.create_buffer(&info, None) })?;
        // SAFETY: the buffer was just made on this device.
        Ok((buffer, unsafe { gpu.device.get_buffer_memory_requirements(buffer) }))
    }

    /// A block may come to hold any buffer of its class, so it allows all that they might do.
    fn usage(self, gpu: &Gpu) -> vk::BufferUsageFlags {
        use vk::BufferUsageFlags as Usage;
        // The scatter shader reads staging, and writes any buffer.
        let mut usage = Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::STORAGE_BUFFER;
        if let Self::Buffers(further) = self {
            usage |= Usage::VERTEX_BUFFER | Usage::INDEX_BUFFER | Usage::INDIRECT_BUFFER;
            usage |= Usage::UNIFORM_BUFFER | further;
            if gpu.device_address {
                usage |= Usage::SHADER_DEVICE_ADDRESS;
            }
        }
        usage
    }
}
