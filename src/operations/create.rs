//! A buffer's life, from finding its memory to giving it up.

use std::task::Waker;

use ash::vk;

use super::allocate::WaitMode;
use super::device::{DeviceInner, DeviceState, StateGuard};
use crate::error::{Result, error};
use crate::memory::{Allocation, AllocationRequest, BufferOffset, Location};
use crate::resources::{BufferId, BufferState, TextureId, TextureState};
use crate::util::{Label, WORD};

/// What never changes about a buffer, so that its handle can carry it.
#[derive(Debug)]
pub(crate) struct BufferKey {
    pub id: BufferId,
    pub location: Location,
    pub label: Label,
}

pub(crate) struct BufferSpec<'a> {
    pub request: AllocationRequest<'a>,
    pub dedicated: bool,
    /// What its device address must be a multiple of. This is 1 for a buffer that has no address.
    pub address_alignment: u64,
    /// Whether its usage lets the CPU read or write it.
    pub has_host_usage: bool,
}

impl DeviceInner {
    pub fn create_buffer(&self, spec: &BufferSpec<'_>) -> Result<BufferKey> {
        let mut request @ AllocationRequest { size, label, .. } = spec.request;
        let mut state = self.lock()?;
        if !request.raw_usage.is_empty() {
            request = state.memory.for_raw_usage(request)?;
        }
        let align = spec.address_alignment;
        let mut allocation = if spec.dedicated {
            state.allocate_own_buffer(request, None)?
        } else {
            state.allocate(&request, WaitMode::Wait)?
        };
        // An aligned offset gives an aligned address only if the block's own address is aligned,
        // and Vulkan has no way to ask for that. A `VkBuffer` can be bound further on instead.
        if state.memory.address_padding(&allocation, align) != 0
            && size + align <= self.gpu.limits.max_buffer_size
        {
            state.resources.free_after(allocation, 0);
            allocation = state.allocate_own_buffer(request, Some(align))?;
        }
        if state.memory.address_padding(&allocation, align) != 0 {
            state.resources.free_after(allocation, 0);
            return Err(error!(
                Unsupported,
                "the driver gives {size} bytes no device address that is a multiple of {align}; \
                 ask for a smaller alignment"
            ));
        }
        let location = *allocation.location();
        let buffer =
            BufferState::new(location, Some(allocation), size, label.clone(), spec.has_host_usage);
        Ok(BufferKey { id: state.resources.add_buffer(buffer), location, label: label.clone() })
    }

    pub fn import_buffer(
        &self,
        start: BufferOffset,
        size: u64,
        label: &Label,
    ) -> Result<BufferKey> {
        let location = Location::imported(start);
        let buffer = BufferState::new(location, None, size, label.clone(), true);
        Ok(BufferKey {
            id: self.lock()?.resources.add_buffer(buffer),
            location,
            label: label.clone(),
        })
    }

    pub fn destroy_buffer(&self, id: BufferId) {
        let aborted = self.lock_even_if_lost().destroy_buffer(id, "destroyed");
        aborted.into_iter().for_each(Waker::wake);
    }

    pub fn drop_buffer(&self, id: BufferId) {
        let mut state = self.lock_even_if_lost();
        let aborted = state.destroy_buffer(id, "dropped");
        state.resources.remove_buffer(id);
        drop(state);
        aborted.into_iter().for_each(Waker::wake);
    }

    /// Runs a check or a change on the buffer's record, unless the device is lost.
    pub fn with_buffer<R>(
        &self,
        id: BufferId,
        visit: impl FnOnce(&mut BufferState) -> Result<R>,
    ) -> Result<R> {
        visit(self.lock()?.resources.buffer(id))
    }

    /// The same on a lost device too. If it lets go of a destroyed buffer, that is freed.
    pub fn change_buffer<R>(&self, id: BufferId, change: impl FnOnce(&mut BufferState) -> R) -> R {
        let DeviceState { resources, stats, .. } = &mut *self.lock_even_if_lost();
        resources.change_buffer(id, stats, change)
    }
}

impl StateGuard<'_> {
    /// Finds a span and gives it a `VkBuffer` of its own. With an `address_alignment`, the span has
    /// that many spare bytes, and the `VkBuffer` starts at an aligned address if one can be bound there.
    fn allocate_own_buffer(
        &mut self,
        request: AllocationRequest<'_>,
        address_alignment: Option<u64>,
    ) -> Result<Allocation> {
        // Lazy zeroing is in whole words.
        let own_size = request.size.max(1).next_multiple_of(WORD);
        let request = self.memory.for_own_buffer(request, own_size)?;
        let size = request.size + address_alignment.unwrap_or(0);
        let mut allocation =
            self.allocate(&AllocationRequest { size, unit: size, ..request }, WaitMode::Wait)?;
        let bound = (self.memory.align_address(&mut allocation, address_alignment.unwrap_or(1)))
            .and_then(|()| self.memory.bind_own_buffer(&mut allocation, own_size, request.label));
        if let Err(error) = bound {
            self.resources.free_after(allocation, 0);
            return Err(error);
        }
        Ok(allocation)
    }

    /// Ends the buffer's pending request, if it has one, and returns its waker for the caller to wake.
    pub fn abort_map(&mut self, id: BufferId, how: &str) -> Option<Waker> {
        let completion = self.resources.take_map_request(id)?.completion;
        completion.abort(error!(Aborted, "the buffer was {how} before the map finished"))
    }

    fn destroy_buffer(&mut self, id: BufferId, how: &str) -> Option<Waker> {
        let aborted = self.abort_map(id, how);
        let DeviceState { resources, stats, .. } = &mut **self;
        resources.change_buffer(id, stats, BufferState::destroy);
        aborted
    }
}

impl DeviceInner {
    /// Binds memory to `image`, which then goes with the span. After an error it is the caller's.
    ///
    /// # Safety
    /// `image` is a new image of this device.
    pub unsafe fn bind_image(
        &self,
        image: vk::Image,
        must_fit: bool,
        label: &Label,
    ) -> Result<Allocation> {
        // SAFETY: by the contract.
        let request = unsafe {
            AllocationRequest { must_fit, ..AllocationRequest::image(&self.gpu, image, label) }
        };
        let mut state = self.lock()?;
        let mut allocation = state.allocate(&request, WaitMode::Wait)?;
        // SAFETY: by the contract, and the span is from the image's request.
        match unsafe { state.memory.bind_image(&mut allocation, image) } {
            Ok(()) => Ok(allocation),
            Err(error) => {
                state.resources.free_after(allocation, 0);
                Err(error)
            }
        }
    }

    pub fn add_texture(&self, texture: TextureState) -> TextureId {
        self.lock_even_if_lost().resources.add_texture(texture)
    }

    /// Runs a check or a change on the texture's record, unless the device is lost.
    pub fn with_texture<R>(
        &self,
        id: TextureId,
        visit: impl FnOnce(&mut TextureState) -> Result<R>,
    ) -> Result<R> {
        visit(self.lock()?.resources.texture(id))
    }

    /// The same on a lost device too. If it lets go of a destroyed texture, that is freed.
    pub fn change_texture<R>(
        &self,
        id: TextureId,
        change: impl FnOnce(&mut TextureState) -> R,
    ) -> R {
        let DeviceState { resources, stats, .. } = &mut *self.lock_even_if_lost();
        resources.change_texture(id, stats, change)
    }
}
