//! A texture's life, and its writes.

use ash::vk;

use super::allocate::WaitMode;
use super::device::{DeviceInner, DeviceState};
use super::upload::{StagedWrite, Target};
use crate::error::Result;
use crate::memory::{Allocation, AllocationRequest};
use crate::resources::{TextureId, TextureState};
use crate::texels::{SourceRows, TexelBox};
use crate::util::{Label, Range};
use crate::vulkan::HostPtr;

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

    /// Queues a write of a box, which is not empty.
    #[cfg_attr(
        not(feature = "tracing"),
        expect(unused_variables, reason = "the label is for the span")
    )]
    pub fn write_texture(
        &self,
        id: TextureId,
        texels: TexelBox,
        rows: &SourceRows<'_>,
        label: &Label,
    ) -> Result<()> {
        let (len, target) = (texels.tight_size(), Target::Texture { id, texels });
        let lock = || {
            self.lock()
                .and_then(|mut state| state.resources.texture(id).check_alive().map(|()| state))
        };
        if len <= self.cap.small_write {
            let mut state = lock()?;
            let (from, host) = state.take_from_chunk(len, TexelBox::STAGING_ALIGNMENT)?;
            // SAFETY: the page just gave these bytes, and nothing reads them before a submit.
            unsafe { pack(rows, 0..len, host) };
            return state.queue(&target, &from, 0..len);
        }
        span!("write", label = label.get(), size = len);
        let mut upload = StagedWrite::begin(lock()?, target, len, WaitMode::Wait)?;
        while let Some((host, part)) = upload.next_piece()? {
            // SAFETY: the piece is this long, and ours alone until the next call.
            unsafe { pack(rows, part, host) };
        }
        Ok(())
    }
}

/// Copies a range of whole rows, with no padding between them.
///
/// # Safety
/// As for [`HostPtr::write`], for that many bytes.
pub(super) unsafe fn pack(rows: &SourceRows<'_>, part: Range, mut to: HostPtr) {
    for run in rows.runs(part) {
        // SAFETY: the runs add up to the range, which the contract covers.
        to = unsafe { to.write_rows(run) };
    }
    to.fence();
}
