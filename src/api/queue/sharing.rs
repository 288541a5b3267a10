//! Sharing the Vulkan queue with the engine.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use ash::vk;
use parking_lot::{ArcReentrantMutexGuard, RawMutex, RawThreadId};

use super::Queue;
use crate::api::encoder::CommandEncoder;
use crate::error::{Result, in_call};
use crate::operations::{DeviceInner, QueueSlot};
use crate::stats::SubmitReason;
use crate::submit::{CommandList, Semaphores};
use crate::sync::Deadline;

/// The queue's lock, from [`Queue::lock`]. It derefs to the raw queue, and borrows nothing.
#[must_use = "the lock is released when this is dropped"]
pub struct QueueGuard {
    slot: ArcReentrantMutexGuard<RawMutex, RawThreadId, QueueSlot>,
    _device: Arc<DeviceInner>,
}

/// The engine's turn at the queue, with what it declared for that.
pub(crate) struct Turn<'a> {
    device: &'a DeviceInner,
    pub(super) slot: &'a QueueSlot,
    pub(super) declared: CommandList,
}

impl Queue {
    /// Lets `submit` make the engine's own calls of `vkQueueSubmit` or `vkQueueSubmit2`, which may use
    /// what `encoder` has declared since its last raw commands, and the frames of its rings.
    ///
    /// The queued writes, the encoder's commands, zeroing and barriers come first, in one submit of
    /// the library's. The resources then stay in use until all that `submit` sent has finished, even
    /// if it fails or panics. The library's next submit marks the end.
    ///
    /// A second submit follows the closure only if the engine's later submits could need it: to put
    /// a texture that is always in use back in its layout, or for a barrier after a declared use
    /// that conflicts with those of a resource that is always in use or imported.
    ///
    /// ```
    /// # use vkstage::{ash::vk, *};
    /// # let device = Device::new(&DeviceDescriptor::default())?;
    /// # let (queue, vk_device) = (device.queue(), &device.raw().device);
    /// # let camera = device.create_buffer(&BufferDescriptor::new(64, Usage::UNIFORM | Usage::COPY_DST))?;
    /// # let (info, fence) = (vk::SubmitInfo::default(), vk::Fence::null());
    /// queue.write_buffer(&camera, 0, &[1.0f32; 16])?;
    /// let mut uses = device.create_command_encoder();
    /// uses.use_buffer(&camera, .., Access::UNIFORM)?;
    /// queue.submit_raw(uses, |vk_queue| unsafe { vk_device.queue_submit(vk_queue, &[info], fence) })??;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// `submit` runs under the queue's lock, so it may present too. A write that it makes comes after
    /// its work, and a call that would have to submit is an operation error. The engine's semaphores
    /// hold back none of the library's part, so do not declare an acquired swapchain image.
    ///
    /// # Errors
    /// As for [`submit`](Self::submit), and then the closure is not run. If the second submit
    /// fails, the message says that the closure has run. Then call `submit([])` until it succeeds,
    /// before any submit of your own uses the declared resources.
    pub fn submit_raw<R>(
        &self,
        encoder: CommandEncoder,
        submit: impl FnOnce(vk::Queue) -> R,
    ) -> Result<R> {
        let (commands, declared) = encoder.finish_for_engine();
        let slot = in_call!(
            ("submit_raw"),
            self.device.lock_queue_to_submit(SubmitReason::Requested, Deadline::NEVER)
        )?;
        in_call!(("submit_raw"), slot.check_not_lent())?;
        let mut turn = Turn { device: &self.device, slot: &slot, declared };
        in_call!(
            ("submit_raw"),
            self.submit_all([commands], Semaphores::default(), Some(&mut turn))
        )?;
        let result = submit(slot.raw);
        in_call!(("submit_raw, after the closure had run"), self.device.end_turn(&slot))?;
        Ok(result)
    }

    /// Lends the raw queue: for presenting, waiting idle, and submits that use only the engine's own
    /// resources and those that are [always in use](crate::Buffer::use_always). Any other submit
    /// goes in [`submit_raw`](Self::submit_raw).
    ///
    /// Vulkan lets one thread at a time use a queue, so this lock is the only way to share it. Other
    /// threads' submits wait for `use_queue` to return; their writes go on. It may call the
    /// library.
    pub fn with_lock<R>(&self, use_queue: impl FnOnce(vk::Queue) -> R) -> R {
        use_queue(self.device.queue.lock().raw)
    }

    /// [`with_lock`](Self::with_lock) with no closure: the lock is held until the guard is dropped.
    pub fn lock(&self) -> QueueGuard {
        QueueGuard { slot: self.device.queue.lock_arc(), _device: self.device.clone() }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if self.slot.is_lent.get() {
            // Something panicked, so an error has nowhere to go. The next submit does what this cannot.
            let _ = self.device.end_turn(self.slot);
        }
    }
}

impl Deref for QueueGuard {
    type Target = vk::Queue;

    fn deref(&self) -> &vk::Queue {
        &self.slot.raw
    }
}

impl fmt::Debug for QueueGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("QueueGuard").field(&**self).finish()
    }
}
