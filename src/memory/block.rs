//! A block is one `VkBuffer` with its memory. It holds one buffer, or many small ones packed
//! together.

use ash::vk;

use super::Age;
use super::allocator::{Allocation, Allocator, Resource};
use crate::error::Result;
use crate::host::HostPtr;
use crate::ranking::Purpose;
use crate::vulkan::Gpu;

/// The groups that memory is pooled and reported in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Buffers,
    Mappable,
    Staging,
    Textures,
}

impl Class {
    pub fn of(purpose: Purpose) -> Self {
        match purpose {
            Purpose::Buffer | Purpose::BufferMappedAtCreation | Purpose::BufferInResizableBar => {
                Self::Buffers
            }
            Purpose::MappableBuffer => Self::Mappable,
            Purpose::Staging | Purpose::MappedStaging => Self::Staging,
            Purpose::Texture => Self::Textures,
        }
    }

    /// The name of a block in debug tools, unless it belongs to one labelled buffer.
    pub fn block_name(self) -> &'static str {
        match self {
            Self::Buffers => "vkstage buffers",
            Self::Mappable => "vkstage mappable buffers",
            Self::Staging => "vkstage staging",
            Self::Textures => "vkstage texture",
        }
    }

    /// A block may come to hold any buffer of its class, so it allows all that they might do.
    fn usage(self, gpu: &Gpu) -> vk::BufferUsageFlags {
        use vk::BufferUsageFlags as Usage;
        let mut usage = Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
        if self == Self::Buffers {
            usage |= Usage::VERTEX_BUFFER | Usage::INDEX_BUFFER | Usage::INDIRECT_BUFFER;
            usage |= Usage::UNIFORM_BUFFER | Usage::STORAGE_BUFFER;
            if gpu.device_address {
                usage |= Usage::SHADER_DEVICE_ADDRESS;
            }
        }
        usage
    }

    /// The `memoryTypeBits` of this class's blocks, which Vulkan keeps the same at every size.
    pub fn allowed_types(self, gpu: &Gpu) -> Result<u32> {
        let (probe, needs) = self.create_buffer(gpu, 4)?;
        // SAFETY: the buffer was just made and never used.
        unsafe { gpu.device.destroy_buffer(probe, None) };
        Ok(needs.memory_type_bits)
    }

    fn create_buffer(self, gpu: &Gpu, size: u64) -> Result<(vk::Buffer, vk::MemoryRequirements)> {
        let info = vk::BufferCreateInfo::default()
            .size(size)
            .usage(self.usage(gpu))
            .sharing_mode(gpu.sharing_mode())
            .queue_family_indices(&gpu.queue_families);
        // SAFETY: callers pass a size above zero and within the device's limit, the usage needs no
        // feature that is off, and the queue families are distinct and of this device.
        let buffer =
            gpu.check("vkCreateBuffer", unsafe { gpu.device.create_buffer(&info, None) })?;
        // SAFETY: the buffer was just made on this device.
        Ok((buffer, unsafe { gpu.device.get_buffer_memory_requirements(buffer) }))
    }
}

/// A byte in a block, as the GPU and the CPU each address it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub block: usize,
    pub buffer: vk::Buffer,
    pub offset: u64,
    pub host: Option<HostPtr>,
}

impl Place {
    #[inline]
    pub fn at(&self, bytes: u64) -> Self {
        Self { offset: self.offset + bytes, host: self.host.map(|host| host.at(bytes)), ..*self }
    }
}

/// Bytes of a block that belong to one owner, until they are handed to `Memory::free`.
pub(crate) struct Span {
    pub place: Place,
    /// In whole granules, so at least what was asked for.
    pub size: u64,
    pub(super) slot: Option<offset_allocator::Allocation>,
}

impl Span {
    pub fn is_packed(&self) -> bool {
        self.slot.is_some()
    }
}

impl std::fmt::Debug for Span {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes at {:?}", self.size, self.place)
    }
}

pub(super) struct Block {
    pub buffer: vk::Buffer,
    pub allocation: Allocation,
    pub class: Class,
    pub size: u64,
    pub used: u64,
    pub last_used: Age,
    host: Option<HostPtr>,
    /// Counts in granules. A block without one holds a single span.
    packer: Option<Box<offset_allocator::Allocator>>,
}

/// What to make a [`Block`] of.
#[derive(Clone, Copy)]
pub(super) struct Recipe {
    pub class: Class,
    pub memory_type: u32,
    pub size: u64,
    pub packed: bool,
    /// Whether it gets a `VkDeviceMemory` of just its size, whatever that is.
    pub exact: bool,
}

impl Block {
    /// The packer allocates all its nodes up front, so their number is limited.
    pub const MAX_SPANS: u64 = 16 << 10;

    pub fn new(gpu: &Gpu, allocator: &mut Allocator, recipe: Recipe, now: Age) -> Result<Self> {
        let Recipe { class, memory_type, size, packed, exact } = recipe;
        let (buffer, needs) = class.create_buffer(gpu, size)?;
        // SAFETY: the buffer is new, and the type was ranked from this class's `allowed_types`.
        let bound = unsafe {
            allocator.bind_new(
                Resource::Buffer(buffer),
                needs,
                memory_type,
                exact,
                class.block_name(),
            )
        };
        // SAFETY: the buffer was just made and never used.
        let allocation =
            bound.inspect_err(|_| unsafe { gpu.device.destroy_buffer(buffer, None) })?;

        let has = |flag| allocation.inner.memory_properties().contains(flag);
        let (cached, coherent) = (
            has(vk::MemoryPropertyFlags::HOST_CACHED),
            has(vk::MemoryPropertyFlags::HOST_COHERENT),
        );
        let host =
            allocation.inner.mapped_ptr().map(|ptr| HostPtr::new(ptr.cast(), cached, coherent));
        let packer = packed.then(|| {
            let granules = size / gpu.limits.granule;
            // It needs one node for the free remainder, and keeps one more in hand.
            let nodes = granules.min(Self::MAX_SPANS) + 2;
            Box::new(offset_allocator::Allocator::with_max_allocs(granules as u32, nodes as u32))
        });
        Ok(Self { buffer, allocation, class, size, used: 0, last_used: now, host, packer })
    }

    pub fn is_packed(&self) -> bool {
        self.packer.is_some()
    }

    pub fn start(&self, id: usize) -> Place {
        Place { block: id, buffer: self.buffer, offset: 0, host: self.host }
    }

    /// Takes `size` bytes of a packed block, or the whole of an empty plain one.
    pub fn take(&mut self, id: usize, size: u64, granule: u64) -> Option<Span> {
        let (slot, size) = match &mut self.packer {
            Some(packer) => (Some(packer.allocate((size / granule) as u32)?), size),
            None => (None, self.size),
        };
        self.used += size;
        let place = self.start(id).at(slot.map_or(0, |slot| u64::from(slot.offset) * granule));
        Some(Span { place, size, slot })
    }

    pub fn give_back(&mut self, span: Span) {
        self.used -= span.size;
        if let (Some(packer), Some(slot)) = (&mut self.packer, span.slot) {
            packer.free(slot);
        }
    }

    /// # Safety
    /// Neither the GPU nor the CPU will touch the block again.
    pub unsafe fn destroy(self, gpu: &Gpu, allocator: &mut Allocator) {
        // SAFETY: the buffer is ours, and unused by the contract.
        unsafe { gpu.device.destroy_buffer(self.buffer, None) };
        allocator.free(self.allocation);
    }
}
