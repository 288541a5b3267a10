//! The queue: writes, reads and submits, in the order that they are called.

mod read;
mod submission;
mod write;

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use ash::vk;
use parking_lot::{ArcReentrantMutexGuard, RawMutex, RawThreadId};
use smallvec::SmallVec;

pub use submission::Submission;

use crate::api::encoder::{CommandBuffer, CommandEncoder};
use crate::error::{Result, in_call};
use crate::operations::DeviceInner;
use crate::types::SubmitDescriptor;

/// The device's queue. Clones are handles to the same queue, and any thread may use them.
#[derive(Clone, Debug)]
pub struct Queue {
    pub(crate) device: Arc<DeviceInner>,
}

impl Queue {
    pub(crate) fn new(device: Arc<DeviceInner>) -> Self {
        Self { device }
    }

    /// Submits the queued writes, and then the command buffers in order.
    ///
    /// `submit([])` sends just the writes, and costs no `vkQueueSubmit` if there are none.
    ///
    /// # Errors
    /// The command buffers are consumed even after an error, and the queued writes stay queued.
    /// - Validation, if a command buffer is of another device, or uses a buffer that is mapped or
    ///   pending, or a resource that is destroyed.
    /// - Operation or timeout, if a [`write_buffer_with`](Self::write_buffer_with) on this thread
    ///   or another is still filling one of the buffers.
    /// - Unsupported, if the driver will not record a queued write. The error names the resources,
    ///   and comes only once, because all their queued writes are dropped. A texture is then as it
    ///   was, and those bytes of a buffer are zero.
    /// - Out of memory, or device lost.
    pub fn submit(
        &self,
        command_buffers: impl IntoIterator<Item = CommandBuffer>,
    ) -> Result<Submission> {
        in_call!(("submit"), self.submit_all(command_buffers, None))
    }

    /// Like [`submit`](Self::submit), with the engine's semaphores and fence, as a swapchain needs.
    ///
    /// # Errors
    /// As for [`submit`](Self::submit). After an error, no semaphore has been waited on or
    /// signalled.
    ///
    /// # Safety
    /// - The semaphores, values, stages and fence are valid for a `vkQueueSubmit` on this queue,
    ///   and live until the submission finishes.
    /// - Every wait is satisfied in the end. Dropping the device waits until then.
    /// - A wait's stages cover all that depends on it. For the library's copies, clears, reads and
    ///   writes in these command buffers, that is `TRANSFER`.
    /// - No write on the queue depends on a wait. The library submits queued writes by itself when
    ///   it has to, and no wait covers those submits. Write to an acquired swapchain image with
    ///   [`CommandEncoder::write_texture`](crate::CommandEncoder::write_texture).
    pub unsafe fn submit_with(
        &self,
        descriptor: &SubmitDescriptor,
        command_buffers: impl IntoIterator<Item = CommandBuffer>,
    ) -> Result<Submission> {
        in_call!(("submit_with"), self.submit_all(command_buffers, Some(descriptor)))
    }

    /// Submits the queued writes, and returns a [`Submission`] that completes when all work so far
    /// has.
    ///
    /// As in WebGPU, once the submission is seen to complete, so have all map requests made before
    /// this call.
    ///
    /// # Errors
    /// As for [`submit`](Self::submit) with no command buffers.
    pub fn on_submitted_work_done(&self) -> Result<Submission> {
        let submission = self.submit_all([], None);
        in_call!(("on_submitted_work_done"), submission.map(Submission::ending_maps))
    }

    fn submit_all(
        &self,
        command_buffers: impl IntoIterator<Item = CommandBuffer>,
        descriptor: Option<&SubmitDescriptor>,
    ) -> Result<Submission> {
        // The iterator is user code, so it runs before any lock is taken.
        let mut commands: SmallVec<[_; 2]> =
            command_buffers.into_iter().map(|it| it.commands).collect();
        let serial = self.device.submit_commands(&mut commands, descriptor, None)?;
        Ok(Submission::new(self.device.clone(), serial))
    }
}

/// The queue's lock, from [`Queue::lock`]. The guard derefs to the raw queue, and borrows nothing.
#[must_use = "the lock is released when this is dropped"]
pub struct QueueGuard {
    slot: ArcReentrantMutexGuard<RawMutex, RawThreadId, vk::Queue>,
    _device: Arc<DeviceInner>,
}

impl Queue {
    /// Runs the closure `submit`, in which the engine makes its own calls of `vkQueueSubmit` or
    /// `vkQueueSubmit2`. The engine's work may use the resources that `encoder` has declared since
    /// its last raw commands, and the encoder's frames of any frame rings.
    ///
    /// The queued writes, the encoder's commands, zeroing and barriers come first, in one submit of
    /// the library's. The resources then stay in use until all that `submit` sent has finished,
    /// even if it fails or panics. The library learns that the work has finished from its own next
    /// submit.
    ///
    /// A second submit follows the closure only if the engine's later submits could need it: to put
    /// a texture that is always in use back in its layout, or for a barrier after a declared use
    /// that conflicts with the engine's undeclared uses of a resource that is always in use or
    /// imported.
    ///
    /// ```
    /// # use vkstage::{ash::vk, *};
    /// # let device = Device::new(&DeviceDescriptor::default())?;
    /// # let (queue, vk_device) = (device.queue(), &device.raw().device);
    /// # let camera = device.create_buffer(
    /// #     &BufferDescriptor::new(64, Usage::UNIFORM | Usage::COPY_DST),
    /// # )?;
    /// # let (info, fence) = (vk::SubmitInfo::default(), vk::Fence::null());
    /// queue.write_buffer(&camera, 0, &[1.0f32; 16])?;
    /// let mut uses = device.create_command_encoder();
    /// uses.use_buffer(&camera, .., Access::UNIFORM)?;
    /// queue.submit_raw(uses, |vk_queue| unsafe {
    ///     vk_device.queue_submit(vk_queue, &[info], fence)
    /// })??;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// `submit` runs under the queue's lock, so it may present too. A queue write that the closure
    /// makes comes after the closure's submits, and a call that would have to submit is an
    /// operation error. The engine's semaphores do not hold back the library's submit, so do not
    /// declare an acquired swapchain image.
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
        self.device.submit_raw(commands, declared, submit)
    }

    /// Lends the raw queue: for presenting, waiting idle, and submits that use only the engine's
    /// own resources and those that are [always in use](crate::Buffer::use_always). Any other
    /// submit goes in [`submit_raw`](Self::submit_raw).
    ///
    /// Vulkan lets one thread at a time use a queue, so this lock is the only way to share it.
    /// Other threads' submits wait for `use_queue` to return, but their writes do not. `use_queue`
    /// may call the library.
    pub fn with_lock<R>(&self, use_queue: impl FnOnce(vk::Queue) -> R) -> R {
        use_queue(*self.device.queue.lock())
    }

    /// [`with_lock`](Self::with_lock) with no closure: the lock is held until the guard is dropped.
    pub fn lock(&self) -> QueueGuard {
        QueueGuard { slot: self.device.queue.lock_arc(), _device: self.device.clone() }
    }
}

impl Deref for QueueGuard {
    type Target = vk::Queue;

    fn deref(&self) -> &vk::Queue {
        &self.slot
    }
}

impl fmt::Debug for QueueGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("QueueGuard").field(&**self).finish()
    }
}
