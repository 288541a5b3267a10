//! Binding images and dedicated buffers to their allocations, and aligning device addresses.
//!
//! An ordinary buffer is only a range of its block's `VkBuffer`. An image or a *dedicated buffer*
//! is a Vulkan object of its own, although the block of memory that it is bound to may be shared.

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

/// The `VkBuffer` of the dedicated buffer that was freed last, still bound to its memory.
///
/// The next dedicated buffer often has the same size and gets the same range of the same block, and
/// can then reuse this `VkBuffer`.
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
        // SAFETY: the buffer is ours or null. It is new or its allocation was freed, so nothing
        // uses it.
        unsafe { self.gpu.device.destroy_buffer(self.buffer, None) };
    }
}

impl<'a> AllocationRequest<'a> {
    /// Makes a request from an image's memory requirements.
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
        // A driver prefers a dedicated allocation to make a render target faster. For a small
        // image, the gain is not worth one of the device's limited allocations.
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
    /// Returns the request with the alignment that its extra usage flags require.
    ///
    /// The driver is asked once for each set of flags. [`choices`](Self::choices) reads the allowed
    /// memory types from the stored answer, so this must be called first.
    pub fn for_raw_usage<'a>(
        &mut self,
        request: AllocationRequest<'a>,
    ) -> Result<AllocationRequest<'a>> {
        let needs = match self.raw_usages.entry(request.raw_usage) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => *new.insert(BlockClass::of(&request).requirements(&self.gpu, 4)?),
        };
        // Vulkan guarantees that this alignment also suits the offsets of texel buffer views.
        Ok(AllocationRequest { align: request.align.max(needs.alignment), ..request })
    }

    /// Turns a request for a buffer into a request for the memory that a separate `VkBuffer` of
    /// `size` bytes requires.
    pub fn for_dedicated_buffer<'a>(
        &mut self,
        request: AllocationRequest<'a>,
        size: u64,
    ) -> Result<AllocationRequest<'a>> {
        let class = BlockClass::of(&request);
        let needs =
            match self.last_dedicated_buffer.filter(|last| (last.0, last.1) == (class, size)) {
                Some((.., needs)) => needs,
                None => class.requirements(&self.gpu, size)?,
            };
        self.last_dedicated_buffer = Some((class, size, needs));
        let align = needs.alignment.max(request.align);
        Ok(AllocationRequest {
            size: needs.size,
            unit: needs.size,
            align,
            kind: ResourceKind::DedicatedBuffer,
            ..request
        })
    }

    /// Returns the distance in bytes from an allocation's device address up to the next multiple of
    /// `align`. Unless `align` is 1, the allocation must be a buffer that has a device address.
    #[inline]
    pub fn address_padding(&self, allocation: &Allocation, align: u64) -> u64 {
        if align <= 1 {
            return 0;
        }
        let BufferOffset { buffer, offset } = allocation.location.gpu;
        let info = vk::BufferDeviceAddressInfo::default().buffer(buffer);
        // SAFETY: the allocation keeps the buffer alive and bound, and the buffer has
        // `SHADER_DEVICE_ADDRESS` usage.
        let address = unsafe { self.gpu.device.get_buffer_device_address(&info) } + offset;
        address.wrapping_neg() & (align - 1)
    }

    /// Moves the start of an allocation forward to a device address that is a multiple of `align`.
    /// The caller has allocated `align` spare bytes for this.
    ///
    /// The allocation is left unchanged if a `VkBuffer` cannot be bound at the new offset, or if
    /// the offset is not a multiple of the pool's granule, and so could split a non-coherent atom.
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

    /// Binds a `VkBuffer` of exactly `size` bytes to an allocation whose request came from
    /// [`for_dedicated_buffer`](Self::for_dedicated_buffer).
    ///
    /// The size is exact so that no descriptor of the buffer can reach the rest of the allocation,
    /// which may still hold another resource's bytes.
    pub fn bind_dedicated_buffer(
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
                // SAFETY: the buffer is new, and the allocation meets the requirements of a buffer
                // of the same class and size.
                gpu.check("vkBindBufferMemory", unsafe {
                    gpu.device.bind_buffer_memory(buffer, memory, start)
                })?;
                own
            }
        };
        let buffer = std::mem::take(&mut own.buffer);
        // SAFETY: nothing else has the buffer.
        unsafe { gpu.name(buffer, label.get().unwrap_or(class.block_name())) };
        (allocation.location.gpu, allocation.bound_object) =
            (BufferOffset { buffer, offset: 0 }, BoundObject::Buffer { size });
        Ok(())
    }

    /// Binds an image to an allocation. From then on, freeing the allocation destroys the image.
    ///
    /// # Safety
    /// The caller owns `image`, which has no memory yet. The allocation was made for the request
    /// that [`AllocationRequest::image`] returned for this image.
    pub unsafe fn bind_image(&self, allocation: &mut Allocation, image: vk::Image) -> Result<()> {
        let memory = self.blocks[allocation.location.block].block.memory();
        // SAFETY: by the contract.
        let bound = unsafe { self.gpu.device.bind_image_memory(image, memory, allocation.start) };
        self.gpu.check("vkBindImageMemory", bound)?;
        allocation.bound_object = BoundObject::Image(image);
        Ok(())
    }

    /// Releases the object that is bound to an allocation that is being freed. An image is
    /// destroyed, and a `VkBuffer` becomes the [`CachedBuffer`].
    pub(super) fn unbind(&mut self, allocation: &Allocation) {
        match allocation.bound_object {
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
            // SAFETY: the allocation owns the image, and is freed only when nothing uses it.
            BoundObject::Image(image) => unsafe { self.gpu.device.destroy_image(image, None) },
        }
    }
}
