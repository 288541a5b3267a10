//! What is asked of memory, and what it hands out.

use ash::vk;

use crate::error::{Result, error};
use crate::types::Purpose;
use crate::util::Label;
use crate::vulkan::HostPtr;

#[derive(Clone, Copy, Debug)]
pub(crate) struct AllocationRequest<'a> {
    pub size: u64,
    /// The least that will do. Staging for a write can use any multiple of it, up to `size`.
    pub unit: u64,
    /// A power of two.
    pub align: u64,
    pub purpose: Purpose,
    pub kind: ResourceKind,
    /// What its `VkBuffer` needs beyond the usage that all of its purpose have.
    pub raw_usage: vk::BufferUsageFlags,
    /// Whether to fail, where another would spill or go past the driver's budget.
    pub must_fit: bool,
    pub label: &'a Label,
}

/// What the bytes are for, as far as that decides their block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ResourceKind {
    Buffer,
    /// A buffer that will have a `VkBuffer` of its own.
    OwnBuffer,
    /// Staging sizes its own blocks, to fit its cap.
    Staging {
        block: u64,
    },
    /// An image that allows these memory types.
    Image {
        types: u32,
    },
    /// An image that the driver wants to have an allocation made for it alone.
    DedicatedImage {
        types: u32,
        image: vk::Image,
    },
}

impl<'a> AllocationRequest<'a> {
    /// Even an empty buffer gets some bytes, so that it has a valid raw form.
    pub fn buffer(size: u64, align: u64, purpose: Purpose, label: &'a Label) -> Self {
        let (kind, raw_usage) = (ResourceKind::Buffer, vk::BufferUsageFlags::empty());
        Self { size, unit: size.max(1), align, purpose, kind, raw_usage, must_fit: false, label }
    }
}

/// A byte as the GPU addresses it.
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

/// A byte as the GPU and the CPU each address it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Location {
    pub gpu: BufferOffset,
    pub host: Option<HostPtr>,
    pub(super) block: usize,
}

impl Location {
    /// In a buffer of the engine's. The CPU cannot reach it, so its block is never asked for.
    pub fn imported(gpu: BufferOffset) -> Self {
        Self { gpu, host: None, block: usize::MAX }
    }

    /// The CPU's address, for memory that was asked to be host-visible.
    pub fn mapped(&self) -> Result<HostPtr> {
        self.host.ok_or_else(|| error!(Unsupported, "the memory cannot be mapped"))
    }

    pub fn is_imported(&self) -> bool {
        self.block == usize::MAX
    }

    #[inline]
    pub fn at(&self, bytes: u64) -> Self {
        Self { gpu: self.gpu.plus(bytes), host: self.host.map(|host| host.at(bytes)), ..*self }
    }
}

/// Bytes of a block that belong to one owner, until they are handed to `Memory::free`.
#[derive(Debug)]
#[must_use]
pub(crate) struct Allocation {
    pub(super) location: Location,
    /// Within the block. It differs from the place's offset if the span has its own `VkBuffer`.
    pub(super) start: u64,
    pub(super) size: u64,
    /// The rest of its block, if it has that to itself.
    pub(super) slack: u64,
    pub(super) heap: usize,
    pub(super) handle: BoundObject,
}

/// A Vulkan object that is bound to a span, and goes when it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BoundObject {
    None,
    Buffer { size: u64 },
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

    /// The bytes that nothing else can have while it lives.
    pub fn footprint(&self) -> u64 {
        self.size + self.slack
    }

    pub fn heap(&self) -> usize {
        self.heap
    }

    /// Grows to include `next` if that starts where this ends. Otherwise gives it back.
    pub fn absorb(&mut self, next: Self) -> Option<Self> {
        if (next.location.block, next.start) != (self.location.block, self.start + self.size) {
            return Some(next);
        }
        self.size += next.size;
        None
    }
}
