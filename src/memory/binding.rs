//! Images and dedicated buffers: Vulkan objects of their own, bound to a span of a shared block.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use ash::vk;

use super::allocation::{Allocation, AllocationRequest, BoundObject, BufferOffset, ResourceKind};
use super::block_class::BlockClass;
use super::{Memory, block_sizes};
use crate::error::Result;
use crate::types::Purpose;
use crate::util::Label;
use crate::vulkan::Gpu;

/// The `VkBuffer` of the last dedicated buffer to go. The next is often its twin, in its place.
pub(super) struct CachedBuffer {
    gpu: Arc<Gpu>,
    buffer: vk::Buffer,
    block: usize,
    start: u64,
    size: u64,
}

impl CachedBuffer {
    pub fn is_in(&self, block: usize) -> bool {
        self.block == block
    }
}

impl Drop for CachedBuffer {
    fn drop(&mut self) {
        // SAFETY: the buffer is ours or null, and its span was freed, so nothing uses it.
        unsafe { self.gpu.device.destroy_buffer(self.buffer, None) };
    }
}

impl<'a> AllocationRequest<'a> {
    /// What an image needs.
    ///
    /// # Safety
    /// `image` is a live image of this device.
    pub unsafe fn image(gpu: &Gpu, image: vk::Image, label: &'a Label) -> Self {
        let mut dedicated = vk::MemoryDedicatedRequirements::default();
        let mut needs = vk::MemoryRequirements2::default().push_next(&mut dedicated);
        let info = vk::ImageMemoryRequirementsInfo2::default().image(image);
        // SAFETY: the image is live, by the contract.
        unsafe { gpu.device.get_image_memory_requirements2(&info, &mut needs) };
        let vk::MemoryRequirements { size, alignment: align, memory_type_bits: types } =
            needs.memory_requirements;
        // A preference is for a render target's speed. It is not worth an allocation for a small one.
        let prefers = dedicated.prefers_dedicated_allocation == vk::TRUE;
        let kind = if dedicated.requires_dedicated_allocation == vk::TRUE
            || prefers && block_sizes::needs_own_block(size, size)
        {
            ResourceKind::DedicatedImage { types, image }
        } else {
            ResourceKind::Image { types }
        };
        Self { kind, ..Self::buffer(size, align, Purpose::Texture, label) }
    }
}

impl Memory {
    /// Learns what the request's raw usage needs of memory, and aligns it so.
    pub fn for_raw_usage<'a>(
        &mut self,
        request: AllocationRequest<'a>,
    ) -> Result<AllocationRequest<'a>> {
        let needs = match self.raw_usages.entry(request.raw_usage) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => *new.insert(BlockClass::of(&request).requirements(&self.gpu, 4)?),
        };
        // Vulkan has that alignment cover the offsets of texel views too.
        Ok(AllocationRequest { align: request.align.max(needs.alignment), ..request })
    }

    /// Turns a buffer's request into one for a `VkBuffer` of its own, of `size` bytes.
    pub fn for_own_buffer<'a>(
        &mut self,
        request: AllocationRequest<'a>,
        size: u64,
    ) -> Result<AllocationRequest<'a>> {
        let class = BlockClass::of(&request);
        let needs = match self.last_own_buffer.filter(|last| (last.0, last.1) == (class, size)) {
            Some((.., needs)) => needs,
            None => class.requirements(&self.gpu, size)?,
        };
        self.last_own_buffer = Some((class, size, needs));
        let align = needs.alignment.max(request.align);
        Ok(AllocationRequest {
            size: needs.size,
            unit: needs.size,
            align,
            kind: ResourceKind::OwnBuffer,
            ..request
        })
    }

    /// The bytes from a span's device address up to a multiple of `align`. An `align` above 1 is
    /// only for a span that has an address.
    #[inline]
    pub fn address_padding(&self, allocation: &Allocation, align: u64) -> u64 {
        if align <= 1 {
            return 0;
        }
        let BufferOffset { buffer, offset } = allocation.location.gpu;
        let info = vk::BufferDeviceAddressInfo::default().buffer(buffer);
        // SAFETY: the span keeps the buffer alive and bound, and the buffer has the usage.
        let address = unsafe { self.gpu.device.get_buffer_device_address(&info) } + offset;
        address.wrapping_neg() & (align - 1)
    }

    /// Frees the start of a span that has `align` spare bytes, up to an aligned device address. The
    /// span stays as it is if a `VkBuffer` cannot be bound there, or if that would split an atom.
    pub fn align_address(&mut self, allocation: &mut Allocation, align: u64) -> Result<()> {
        let (padding, block) = (self.address_padding(allocation, align), allocation.location.block);
        if padding == 0 {
            return Ok(());
        }
        let entry = &mut self.blocks[block];
        let (pool, start) = (&mut self.pools[entry.pool], allocation.start + padding);
        let needs = pool.class.requirements(&self.gpu, 4)?;
        if start.is_multiple_of(needs.alignment.max(pool.granule)) {
            if block_sizes::needs_own_block(allocation.size, entry.block.descriptor.size) {
                allocation.slack += padding;
            } else {
                pool.suballocator.free(block, allocation.start..start);
            }
            entry.used -= padding;
            (allocation.location, allocation.start) = (allocation.location.at(padding), start);
            allocation.size -= padding;
        }
        Ok(())
    }

    /// Gives a span from [`for_own_buffer`](Self::for_own_buffer) a `VkBuffer` of exactly `size`
    /// bytes, so that no descriptor of it can reach what the memory held before.
    pub fn bind_own_buffer(
        &mut self,
        allocation: &mut Allocation,
        size: u64,
        label: &Label,
    ) -> Result<()> {
        let (gpu, block, start) = (&self.gpu, allocation.location.block, allocation.start);
        let (class, memory) =
            (self.blocks[block].block.descriptor.class, self.blocks[block].block.memory());
        let reusable = self
            .cached_buffer
            .take()
            .filter(|it| (it.block, it.start, it.size) == (block, start, size));
        let mut own = match reusable {
            Some(reusable) => reusable,
            None => {
                let buffer = class.create_buffer(gpu, size)?.0;
                let own = CachedBuffer { gpu: gpu.clone(), buffer, block, start, size };
                // SAFETY: the buffer is new, and the span was found for the needs of one just like it.
                gpu.check("vkBindBufferMemory", unsafe {
                    gpu.device.bind_buffer_memory(buffer, memory, start)
                })?;
                own
            }
        };
        let buffer = std::mem::take(&mut own.buffer);
        // SAFETY: nothing else has the buffer.
        unsafe { gpu.name(buffer, label.get().unwrap_or(class.block_name())) };
        (allocation.location.gpu, allocation.handle) =
            (BufferOffset { buffer, offset: 0 }, BoundObject::Buffer { size });
        Ok(())
    }

    /// Binds an image to a span. After that, freeing the span destroys it.
    ///
    /// # Safety
    /// `image` is the caller's and has no memory, and the span is from its [`AllocationRequest::image`].
    pub unsafe fn bind_image(&self, allocation: &mut Allocation, image: vk::Image) -> Result<()> {
        let memory = self.blocks[allocation.location.block].block.memory();
        // SAFETY: by the contract.
        let bound = unsafe { self.gpu.device.bind_image_memory(image, memory, allocation.start) };
        self.gpu.check("vkBindImageMemory", bound)?;
        allocation.handle = BoundObject::Image(image);
        Ok(())
    }

    pub(super) fn unbind(&mut self, allocation: &Allocation) {
        match allocation.handle {
            BoundObject::None => {}
            BoundObject::Buffer { size } => {
                let (buffer, block) = (allocation.location.gpu.buffer, allocation.location.block);
                self.cached_buffer = Some(CachedBuffer {
                    gpu: self.gpu.clone(),
                    buffer,
                    block,
                    start: allocation.start,
                    size,
                });
            }
            // SAFETY: the image is the span's, and a span is freed only when nothing uses it.
            BoundObject::Image(image) => unsafe { self.gpu.device.destroy_image(image, None) },
        }
    }
}
