//! Images and dedicated buffers: Vulkan objects of their own, bound to a span of a shared block.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use ash::vk;

use super::Memory;
use super::class::Class;
use super::span::{Address, Handle, Owner, Request, Span};
use crate::error::Result;
use crate::types::Purpose;
use crate::util::Label;
use crate::vulkan::Gpu;

/// The `VkBuffer` of the last dedicated buffer to go. The next is often its twin, in its place.
pub(super) struct Spare {
    gpu: Arc<Gpu>,
    buffer: vk::Buffer,
    block: usize,
    start: u64,
    size: u64,
}

impl Spare {
    pub fn is_in(&self, block: usize) -> bool {
        self.block == block
    }
}

impl Drop for Spare {
    fn drop(&mut self) {
        // SAFETY: the buffer is ours or null, and its span was freed, so nothing uses it.
        unsafe { self.gpu.device.destroy_buffer(self.buffer, None) };
    }
}

impl<'a> Request<'a> {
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
        let owner = if dedicated.requires_dedicated_allocation == vk::TRUE
            || prefers && super::sizes::stands_alone(size, size)
        {
            Owner::DedicatedImage { types, image }
        } else {
            Owner::Image { types }
        };
        Self { owner, ..Self::buffer(size, align, Purpose::Texture, label) }
    }
}

impl Memory {
    /// Learns what the request's raw usage needs of memory, and aligns it so.
    pub fn for_raw_usage<'a>(&mut self, request: Request<'a>) -> Result<Request<'a>> {
        let needs = match self.raw_usages.entry(request.raw_usage) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => *new.insert(Class::of(&request).requirements(&self.gpu, 4)?),
        };
        // Vulkan has that alignment cover the offsets of texel views too.
        Ok(Request { align: request.align.max(needs.alignment), ..request })
    }

    /// Turns a buffer's request into one for a `VkBuffer` of its own, of `size` bytes.
    pub fn for_own_buffer<'a>(&mut self, request: Request<'a>, size: u64) -> Result<Request<'a>> {
        let class = Class::of(&request);
        let needs = match self.last_own_buffer.filter(|last| (last.0, last.1) == (class, size)) {
            Some((.., needs)) => needs,
            None => class.requirements(&self.gpu, size)?,
        };
        self.last_own_buffer = Some((class, size, needs));
        let align = needs.alignment.max(request.align);
        Ok(Request {
            size: needs.size,
            unit: needs.size,
            align,
            owner: Owner::OwnBuffer,
            ..request
        })
    }

    /// The bytes from a span's device address up to a multiple of `align`. An `align` above 1 is
    /// only for a span that has an address.
    #[inline]
    pub fn address_padding(&self, span: &Span, align: u64) -> u64 {
        if align <= 1 {
            return 0;
        }
        let Address { buffer, offset } = span.place.gpu;
        let info = vk::BufferDeviceAddressInfo::default().buffer(buffer);
        // SAFETY: the span keeps the buffer alive and bound, and the buffer has the usage.
        let address = unsafe { self.gpu.device.get_buffer_device_address(&info) } + offset;
        address.wrapping_neg() & (align - 1)
    }

    /// Frees the start of a span that has `align` spare bytes, up to an aligned device address. The
    /// span stays as it is if a `VkBuffer` cannot be bound there, or if that would split an atom.
    pub fn align_address(&mut self, span: &mut Span, align: u64) -> Result<()> {
        let (padding, block) = (self.address_padding(span, align), span.place.block);
        if padding == 0 {
            return Ok(());
        }
        let slot = &mut self.slots[block];
        let (pool, start) = (&mut self.pools[slot.pool], span.start + padding);
        let needs = pool.class.requirements(&self.gpu, 4)?;
        if start.is_multiple_of(needs.alignment.max(pool.granule)) {
            if super::sizes::stands_alone(span.size, slot.block.recipe.size) {
                span.slack += padding;
            } else {
                pool.packer.give(block, span.start..start);
            }
            slot.used -= padding;
            (span.place, span.start) = (span.place.at(padding), start);
            span.size -= padding;
        }
        Ok(())
    }

    /// Gives a span from [`for_own_buffer`](Self::for_own_buffer) a `VkBuffer` of exactly `size`
    /// bytes, so that no descriptor of it can reach what the memory held before.
    pub fn bind_own_buffer(&mut self, span: &mut Span, size: u64, label: &Label) -> Result<()> {
        let (gpu, block, start) = (&self.gpu, span.place.block, span.start);
        let (class, memory) =
            (self.slots[block].block.recipe.class, self.slots[block].block.memory());
        let twin =
            self.spare.take().filter(|it| (it.block, it.start, it.size) == (block, start, size));
        let mut own = match twin {
            Some(twin) => twin,
            None => {
                let buffer = class.create_buffer(gpu, size)?.0;
                let own = Spare { gpu: gpu.clone(), buffer, block, start, size };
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
        (span.place.gpu, span.handle) = (Address { buffer, offset: 0 }, Handle::Buffer { size });
        Ok(())
    }

    /// Binds an image to a span. After that, freeing the span destroys it.
    ///
    /// # Safety
    /// `image` is the caller's and has no memory, and the span is from its [`Request::image`].
    pub unsafe fn bind_image(&self, span: &mut Span, image: vk::Image) -> Result<()> {
        let memory = self.slots[span.place.block].block.memory();
        // SAFETY: by the contract.
        let bound = unsafe { self.gpu.device.bind_image_memory(image, memory, span.start) };
        self.gpu.check("vkBindImageMemory", bound)?;
        span.handle = Handle::Image(image);
        Ok(())
    }

    pub(super) fn unbind(&mut self, span: &Span) {
        match span.handle {
            Handle::None => {}
            Handle::Buffer { size } => {
                let (buffer, block) = (span.place.gpu.buffer, span.place.block);
                self.spare =
                    Some(Spare { gpu: self.gpu.clone(), buffer, block, start: span.start, size });
            }
            // SAFETY: the image is the span's, and a span is freed only when nothing uses it.
            Handle::Image(image) => unsafe { self.gpu.device.destroy_image(image, None) },
        }
    }
}
