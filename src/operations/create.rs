//! Creating buffers and textures, and destroying them.
//!
//! A resource has two halves. What never changes is in a [`BufferInner`] or a [`TextureInner`], which
//! its handles share and read with no lock. What changes is in its record, under the state's lock.
//! Nothing is cleared at creation: a submit or a view zeroes the bytes that it finds unwritten.

use std::fmt;
use std::sync::Arc;
use std::task::Waker;

use ash::vk::{self, BufferUsageFlags as RawUsage};

use super::allocate::WaitMode;
use super::device::{DeviceInner, DeviceState, StateGuard};
use crate::error::{Result, attempt, ensure};
use crate::memory::{
    Allocation, AllocationRequest, BufferOffset, Location, Memory, create_image, format_features,
};
use crate::resources::{BufferId, BufferState, TextureId, TextureState};
use crate::texels::TextureShape;
use crate::types::{BufferDescriptor, Placement, Purpose, TextureDescriptor, TextureUsage, Usage};
use crate::util::{Label, WORD};
use crate::vulkan::HostPtr;

/// Vulkan requires this of an acceleration structure's offset.
const ACCELERATION_STRUCTURE_ALIGNMENT: u64 = 256;

/// What never changes about a buffer. Dropping it destroys the buffer.
pub(crate) struct BufferInner {
    pub device: Arc<DeviceInner>,
    pub id: BufferId,
    /// Where the buffer's first byte is.
    pub location: Location,
    pub label: Label,
    pub size: u64,
    pub usage: Usage,
    /// The Vulkan usage flags that `usage` has no name for.
    pub raw_usage: RawUsage,
}

/// What never changes about a texture. Dropping it destroys the texture.
pub(crate) struct TextureInner {
    pub device: Arc<DeviceInner>,
    pub id: TextureId,
    pub image: vk::Image,
    pub shape: TextureShape,
    pub usage: TextureUsage,
    pub partial_blocks: bool,
    pub label: Label,
}

impl DeviceInner {
    /// Creates a buffer from a descriptor that has been checked.
    pub fn create_buffer(
        self: &Arc<Self>,
        descriptor: &BufferDescriptor,
        label: &Label,
    ) -> Result<Arc<BufferInner>> {
        let purpose = match descriptor.placement {
            _ if descriptor.usage.is_mappable() => Purpose::MappableBuffer,
            Placement::ResizableBar => Purpose::BufferInResizableBar,
            Placement::Auto if descriptor.mapped_at_creation => Purpose::BufferMappedAtCreation,
            Placement::Auto => Purpose::Buffer,
        };
        self.create_buffer_for(purpose, descriptor, label)
    }

    /// Creates a buffer in the memory type that suits `purpose`. The library makes its own buffers
    /// with this, so the descriptor need not keep to WebGPU's rules.
    #[inline]
    pub fn create_buffer_for(
        self: &Arc<Self>,
        purpose: Purpose,
        descriptor: &BufferDescriptor,
        label: &Label,
    ) -> Result<Arc<BufferInner>> {
        let BufferDescriptor { size, usage, raw_usage, alignment, must_fit, .. } = *descriptor;
        let (limits, limit) = (&self.gpu.limits, self.gpu.limits.max_buffer_size);
        ensure!(
            size <= limit,
            OutOfMemory,
            "size {size} is past the device's largest allocation, {limit}"
        );
        let mut align = usage.binding_alignment(limits).max(HostPtr::ALIGN as u64).max(alignment);
        if raw_usage.contains(RawUsage::ACCELERATION_STRUCTURE_STORAGE_KHR) {
            align = align.max(ACCELERATION_STRUCTURE_ALIGNMENT);
        }
        let mut request = AllocationRequest::buffer(size, align, purpose, label);
        // A device that has addresses gives that usage to every block, so it needs no pool of its own.
        (request.raw_usage, request.must_fit) =
            (raw_usage & !RawUsage::SHADER_DEVICE_ADDRESS, must_fit);

        let mut state = self.lock()?;
        let address_alignment = if request.has_device_address(&self.gpu) { alignment } else { 1 };
        let allocation = state.allocate_buffer(request, descriptor.dedicated, address_alignment)?;
        let location = *allocation.location();
        let buffer = self.add_buffer(&mut state, location, Some(allocation), descriptor, label);
        drop(state);
        if descriptor.mapped_at_creation {
            buffer.map_at_creation()?;
        }
        Ok(buffer)
    }

    /// Wraps the bytes of the engine's `VkBuffer` that begin at `start`.
    pub fn import_buffer(
        self: &Arc<Self>,
        start: BufferOffset,
        descriptor: &BufferDescriptor,
        label: &Label,
    ) -> Result<Arc<BufferInner>> {
        Ok(self.add_buffer(&mut *self.lock()?, Location::imported(start), None, descriptor, label))
    }

    /// Creates a texture from a descriptor whose check gave `shape`.
    pub fn create_texture(
        self: &Arc<Self>,
        descriptor: &TextureDescriptor,
        shape: TextureShape,
        label: &Label,
    ) -> Result<Arc<TextureInner>> {
        self.gpu.check_not_lost()?;
        let _guard = self.gpu.keep_open()?;
        let image = create_image(&self.gpu, shape, descriptor.usage, label)?;
        let bound = attempt(|| {
            // SAFETY: the image was just made on this device.
            let mut request = unsafe { AllocationRequest::image(&self.gpu, image, label) };
            request.must_fit = descriptor.must_fit;
            let mut state = self.lock()?;
            let allocation = state.allocate(&request, WaitMode::Wait)?;
            // SAFETY: the image has no memory yet, and the allocation is from its request.
            state.bind_or_free(allocation, |memory, it| unsafe { memory.bind_image(it, image) })
        });
        // SAFETY: after an error the image is still ours, and was never used.
        let allocation =
            bound.inspect_err(|_| unsafe { self.gpu.device.destroy_image(image, None) })?;
        Ok(self.add_texture(image, Some(allocation), descriptor, shape, label))
    }

    /// Gives an image a record and a handle. An image with no `allocation` is the engine's. The
    /// caller keeps the device from being closed.
    pub fn add_texture(
        self: &Arc<Self>,
        image: vk::Image,
        allocation: Option<Allocation>,
        descriptor: &TextureDescriptor,
        shape: TextureShape,
        label: &Label,
    ) -> Arc<TextureInner> {
        let features = format_features(&self.gpu, &shape);
        let record = TextureState::new(image, shape, label.clone(), features, allocation);
        let id = self.lock_even_if_lost().resources.add_texture(record);
        let TextureDescriptor { usage, partial_blocks, .. } = *descriptor;
        let (device, label) = (self.clone(), label.clone());
        Arc::new(TextureInner { device, id, image, shape, usage, partial_blocks, label })
    }

    /// Gives memory a record and a handle. Memory with no `allocation` is the engine's.
    #[inline]
    fn add_buffer(
        self: &Arc<Self>,
        state: &mut DeviceState,
        location: Location,
        allocation: Option<Allocation>,
        descriptor: &BufferDescriptor,
        label: &Label,
    ) -> Arc<BufferInner> {
        let BufferDescriptor { size, usage, raw_usage, .. } = *descriptor;
        let has_host_usage =
            usage.is_mappable() || usage.intersects(Usage::COPY_SRC | Usage::COPY_DST);
        let record = BufferState::new(location, allocation, size, label.clone(), has_host_usage);
        let (device, id, label) = (self.clone(), state.resources.add_buffer(record), label.clone());
        Arc::new(BufferInner { device, id, location, label, size, usage, raw_usage })
    }
}

impl StateGuard<'_> {
    /// Finds a buffer's memory, at a device address that is a multiple of `address_alignment`.
    #[inline]
    fn allocate_buffer(
        &mut self,
        mut request: AllocationRequest,
        is_dedicated: bool,
        address_alignment: u64,
    ) -> Result<Allocation> {
        if !request.raw_usage.is_empty() {
            request = self.memory.for_raw_usage(request)?;
        }
        let (size, align) = (request.size, address_alignment);
        let mut allocation = match is_dedicated {
            true => self.allocate_dedicated_buffer(request, None)?,
            false => self.allocate(&request, WaitMode::Wait)?,
        };
        // An aligned offset gives an aligned address only if the block's own address is aligned,
        // and Vulkan has no way to ask for that. A `VkBuffer` can be bound further on instead.
        if self.memory.address_padding(&allocation, align) != 0
            && size + align <= self.device.gpu.limits.max_buffer_size
        {
            self.resources.free_after(allocation, 0);
            allocation = self.allocate_dedicated_buffer(request, Some(align))?;
        }
        self.bind_or_free(allocation, |memory, allocation| {
            ensure!(
                memory.address_padding(allocation, align) == 0,
                Unsupported,
                "the driver gives {size} bytes no device address that is a multiple of {align}; \
                 ask for a smaller alignment"
            );
            Ok(())
        })
    }

    /// Finds memory and gives it a `VkBuffer` of its own. With an `address_alignment`, it takes that
    /// many spare bytes, and starts the `VkBuffer` at an aligned address if one can be bound there.
    fn allocate_dedicated_buffer(
        &mut self,
        request: AllocationRequest,
        address_alignment: Option<u64>,
    ) -> Result<Allocation> {
        // Lazy zeroing works in whole words.
        let own_size = request.size.max(1).next_multiple_of(WORD);
        let request = self.memory.for_dedicated_buffer(request, own_size)?;
        let size = request.size + address_alignment.unwrap_or(0);
        let padded = AllocationRequest { size, unit: size, ..request };
        let allocation = self.allocate(&padded, WaitMode::Wait)?;
        self.bind_or_free(allocation, |memory, allocation| {
            memory.align_address(allocation, address_alignment.unwrap_or(1))?;
            memory.bind_dedicated_buffer(allocation, own_size, request.label)
        })
    }

    /// Runs the last step of making a resource, and frees its new allocation if that step fails.
    #[inline]
    fn bind_or_free(
        &mut self,
        mut allocation: Allocation,
        bind: impl FnOnce(&mut Memory, &mut Allocation) -> Result<()>,
    ) -> Result<Allocation> {
        if let Err(error) = bind(&mut self.memory, &mut allocation) {
            self.resources.free_after(allocation, 0);
            return Err(error);
        }
        Ok(allocation)
    }

    /// Changes a buffer's record. If that leaves the buffer destroyed and unreachable, its memory
    /// goes to the deletion queue, along with the staging that it was mapped in.
    pub fn update_buffer<R>(
        &mut self,
        id: BufferId,
        change: impl FnOnce(&mut BufferState) -> R,
    ) -> R {
        let state = &mut **self;
        let result = change(state.resources.buffer(id));
        if let Some(staging) =
            state.resources.release_buffer_if_unreachable(id, &mut state.memory.stats)
        {
            self.free_staging(staging, 0);
        }
        result
    }
}

impl BufferInner {
    /// The GPU's address of the byte at `offset` in the buffer.
    pub fn at(&self, offset: u64) -> BufferOffset {
        self.location.gpu.plus(offset)
    }

    /// Runs a check or a change on the buffer's record, unless the device is lost.
    pub fn with_state<R>(&self, run: impl FnOnce(&mut BufferState) -> Result<R>) -> Result<R> {
        run(self.device.lock()?.resources.buffer(self.id))
    }

    /// Runs [`StateGuard::update_buffer`], on a lost device too.
    pub fn update<R>(&self, change: impl FnOnce(&mut BufferState) -> R) -> R {
        self.device.lock_even_if_lost().update_buffer(self.id, change)
    }

    /// Aborts any map request, and has the queue refuse the buffer from now on. With `is_dropped`, the
    /// record goes too, and the next buffer can have its id.
    pub fn destroy(&self, is_dropped: bool) {
        let mut state = self.device.lock_even_if_lost();
        let waker = state.abort_map(self.id, if is_dropped { "dropped" } else { "destroyed" });
        state.update_buffer(self.id, BufferState::destroy);
        if is_dropped {
            state.resources.remove_buffer(self.id);
        }
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Drop for BufferInner {
    fn drop(&mut self) {
        self.destroy(true);
    }
}

impl fmt::Debug for BufferInner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Buffer")
            .field("label", &self.label.get())
            .field("size", &self.size)
            .field("usage", &self.usage)
            .finish()
    }
}

impl TextureInner {
    /// Runs a check or a change on the texture's record, unless the device is lost.
    pub fn with_state<R>(&self, run: impl FnOnce(&mut TextureState) -> Result<R>) -> Result<R> {
        run(self.device.lock()?.resources.texture(self.id))
    }

    /// Changes the texture's record, on a lost device too. If that leaves the texture destroyed and
    /// unreachable, its memory goes to the deletion queue.
    pub fn update<R>(&self, change: impl FnOnce(&mut TextureState) -> R) -> R {
        let state = &mut *self.device.lock_even_if_lost();
        let result = change(state.resources.texture(self.id));
        state.resources.release_texture_if_unreachable(self.id, &mut state.memory.stats);
        result
    }
}

impl Drop for TextureInner {
    fn drop(&mut self) {
        self.update(TextureState::drop_handle);
    }
}
