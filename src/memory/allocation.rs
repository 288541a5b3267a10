//! The request that a caller makes of the memory allocator, and the allocation that comes back.
//!
//! An allocation is a range of a *block*, which is one `VkDeviceMemory`. Many buffers share their
//! block's `VkBuffer`, so the GPU finds a buffer's bytes by a handle and an offset.

use ash::vk;

use crate::error::{Result, error};
use crate::types::Purpose;
use crate::util::Label;
use crate::vulkan::HostPtr;

/// A request for memory for one buffer, image or piece of staging.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AllocationRequest<'a> {
    pub size: u64,
    /// The smallest size that the caller accepts. A resource needs all of `size`, but staging for a
    /// write can be any multiple of `unit`, up to `size`.
    pub unit: u64,
    /// The alignment of the allocation's offset, which is a power of two.
    pub align: u64,
    pub purpose: Purpose,
    pub kind: ResourceKind,
    /// The usage flags that the `VkBuffer` needs, beyond the flags that every block for this
    /// purpose has.
    pub raw_usage: vk::BufferUsageFlags,
    /// Whether to fail instead of spilling to system memory or exceeding the driver's budget.
    pub must_fit: bool,
    pub label: &'a Label,
}

/// The kind of resource that a request is for, which limits the blocks that can serve it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ResourceKind {
    /// A buffer that uses a range of its block's `VkBuffer`.
    Buffer,
    /// A buffer that will have a `VkBuffer` of its own.
    DedicatedBuffer,
    /// Staging memory. The caller gives the size of any new block, so that its blocks fit the
    /// staging cap.
    Staging { block: u64 },
    /// An image that can share a block. `types` is its `memoryTypeBits`.
    Image { types: u32 },
    /// An image for which the driver requires or prefers a dedicated allocation.
    DedicatedImage { types: u32, image: vk::Image },
}

impl<'a> AllocationRequest<'a> {
    /// Makes a request for a buffer. Even an empty buffer gets some bytes, so that it has a valid
    /// `VkBuffer` and offset to give to Vulkan.
    pub fn buffer(size: u64, align: u64, purpose: Purpose, label: &'a Label) -> Self {
        let (kind, raw_usage) = (ResourceKind::Buffer, vk::BufferUsageFlags::empty());
        Self { size, unit: size.max(1), align, purpose, kind, raw_usage, must_fit: false, label }
    }
}

/// The position of a byte as GPU commands name it: a `VkBuffer` and an offset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BufferOffset {
    pub buffer: vk::Buffer,
    pub offset: u64,
}

impl BufferOffset {
    #[inline]
    pub fn plus(self, bytes: u64) -> Self {
        Self { offset: self.offset + bytes, ..self }
    }
}

/// The position of a byte, both for GPU commands and for the CPU.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Location {
    pub gpu: BufferOffset,
    /// The mapped address of the byte, or `None` if the library has no mapping of its memory.
    pub host: Option<HostPtr>,
    /// The id of the block, or `usize::MAX` in an imported buffer.
    pub(super) block: usize,
}

impl Location {
    /// Makes a location in a buffer that the engine owns. Such a location has no mapped address, so
    /// nothing ever looks up its block to flush or invalidate.
    pub fn imported(gpu: BufferOffset) -> Self {
        Self { gpu, host: None, block: usize::MAX }
    }

    /// Returns the mapped address, for a caller that asked for host-visible memory.
    pub fn mapped(&self) -> Result<HostPtr> {
        self.host.ok_or_else(|| error!(Unsupported, "the memory cannot be mapped"))
    }

    pub fn is_imported(&self) -> bool {
        self.block == usize::MAX
    }

    /// Returns the location that is `bytes` further on.
    #[inline]
    pub fn at(&self, bytes: u64) -> Self {
        Self { gpu: self.gpu.plus(bytes), host: self.host.map(|host| host.at(bytes)), ..*self }
    }
}

/// A range of a block, which belongs to one owner until the owner passes it to `Memory::free`.
/// Dropping an allocation does not free it.
#[derive(Debug)]
#[must_use]
pub(crate) struct Allocation {
    pub(super) location: Location,
    /// The offset within the block. This differs from the offset in `location` if the allocation
    /// has its own `VkBuffer`.
    pub(super) start: u64,
    pub(super) size: u64,
    /// The unused bytes of the block, if this allocation has the block to itself, and otherwise 0.
    pub(super) slack: u64,
    pub(super) heap: usize,
    pub(super) bound_object: BoundObject,
}

/// A Vulkan object that is bound to an allocation, and is released when the allocation is freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BoundObject {
    /// Nothing of its own is bound: an ordinary buffer or staging uses its block's `VkBuffer`.
    None,
    /// A dedicated buffer's `VkBuffer`, whose handle is in the allocation's `location`.
    Buffer { size: u64 },
    /// A texture's image, which the allocation owns.
    Image(vk::Image),
}

impl Allocation {
    #[inline]
    pub fn location(&self) -> &Location {
        &self.location
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// The bytes that this allocation keeps from other uses: its size, and any slack in its block.
    pub fn footprint(&self) -> u64 {
        self.size + self.slack
    }

    pub fn heap(&self) -> usize {
        self.heap
    }

    /// Merges `next` into this allocation, if `next` starts where this one ends in the same block.
    /// Otherwise returns `next` unchanged.
    pub fn absorb(&mut self, next: Self) -> Option<Self> {
        if (next.location.block, next.start) != (self.location.block, self.start + self.size) {
            return Some(next);
        }
        self.size += next.size;
        None
    }
}
