//! The queue: writes, reads and submits, in the order that they are called.

mod read;
mod sharing;
mod submission;
mod write;
mod write_many;
mod writer;

use std::sync::Arc;

use smallvec::SmallVec;

pub use sharing::QueueGuard;
pub use submission::Submission;
pub(crate) use write::upload;
pub use write_many::BufferWrite;
pub use writer::Writer;

use self::sharing::Turn;
use crate::api::encoder::CommandBuffer;
use crate::error::{Result, ensure, in_call};
use crate::operations::DeviceInner;
use crate::stats::SubmitReason;
use crate::submit::{CommandList, Op, Semaphores, SubmitRequest, TextureUse};
use crate::sync::wake_each;
use crate::types::SubmitDescriptor;

/// The device's queue. Clones share it, and any thread may use it.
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
    /// The command buffers are consumed even then, and the queued writes stay queued.
    /// - Validation, if one is of another device, or uses a buffer that is mapped or pending, or a
    ///   resource that is destroyed.
    /// - Operation or timeout, if a [`write_buffer_with`](Self::write_buffer_with) on this thread
    ///   or another is still filling one of the buffers.
    /// - Unsupported, if the driver will not record a queued write. That write is dropped, and the
    ///   error names it.
    /// - Out of memory, or device lost.
    pub fn submit(
        &self,
        command_buffers: impl IntoIterator<Item = CommandBuffer>,
    ) -> Result<Submission> {
        in_call!(("submit"), self.submit_all(command_buffers, Semaphores::default(), None))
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
    /// - Every wait is satisfied in the end. Dropping the device waits for that.
    /// - A wait's stages cover all that depends on it. For the library's copies, clears, reads and
    ///   writes in these command buffers, that is `TRANSFER`.
    /// - No write on the queue depends on a wait. The library submits those by itself when it has
    ///   to, and no wait covers them. Write to an acquired swapchain image with
    ///   [`CommandEncoder::write_texture`](crate::CommandEncoder::write_texture).
    pub unsafe fn submit_with(
        &self,
        descriptor: &SubmitDescriptor,
        command_buffers: impl IntoIterator<Item = CommandBuffer>,
    ) -> Result<Submission> {
        let SubmitDescriptor { waits, wait_values, wait_stages, signals, signal_values, fence } =
            descriptor;
        let semaphores =
            Semaphores { waits, wait_values, wait_stages, signals, signal_values, fence: *fence };
        in_call!(("submit_with"), self.submit_all(command_buffers, semaphores, None))
    }

    /// Submits the queued writes, and returns something that completes when all work so far has.
    ///
    /// As in WebGPU, once it is seen to complete, so have all map requests made before this call.
    ///
    /// # Errors
    /// As for [`submit`](Self::submit) with no command buffers.
    pub fn on_submitted_work_done(&self) -> Result<Submission> {
        let submission = self.submit_all([], Semaphores::default(), None);
        in_call!(("on_submitted_work_done"), submission.map(Submission::ending_maps))
    }

    pub(crate) fn submit_all(
        &self,
        command_buffers: impl IntoIterator<Item = CommandBuffer>,
        semaphores: Semaphores<'_>,
        mut turn: Option<&mut Turn<'_>>,
    ) -> Result<Submission> {
        // The iterator and the drops of the handles are user code and take locks, so they run
        // outside.
        let mut buffers: SmallVec<[CommandBuffer; 2]> = command_buffers.into_iter().collect();
        let is_ours = |buffer: &CommandBuffer| Arc::ptr_eq(&buffer.device, &self.device);
        ensure!(
            buffers.iter().all(is_ours),
            Validation,
            "a command buffer belongs to another device"
        );
        let mut lists: SmallVec<[_; 2]> =
            buffers.iter_mut().map(CommandBuffer::start_submit).collect();
        lists.extend(always_in_use(&mut buffers));
        lists.extend(turn.as_mut().map(|turn| std::mem::take(&mut turn.declared)));
        let work =
            SubmitRequest { semaphores, ..SubmitRequest::new(&mut lists, SubmitReason::Requested) };
        let serial = self.device.submit(work, self.device.stall_deadline())?;
        // The engine's submits have no serial, so what they read waits for the next.
        let read_until = serial + u64::from(turn.is_some());
        turn.inspect(|turn| turn.slot.is_lent.set(true));
        buffers
            .iter_mut()
            .flat_map(|buffer| &mut buffer.frames)
            .for_each(|frame| frame.serial = read_until);
        wake_each(buffers.iter_mut().flat_map(|it| it.reads.set_serial(serial)));
        Ok(Submission::new(self.device.clone(), serial))
    }
}

/// One step, after all the commands, for what they declare to be always in use.
fn always_in_use(commands: &mut [CommandBuffer]) -> Option<CommandList> {
    let buffers = Vec::from_iter(commands.iter_mut().flat_map(|it| it.always_buffers.drain(..)));
    let mut textures =
        Vec::from_iter(commands.iter_mut().flat_map(|it| it.always_textures.drain(..)));
    // A barrier can change an image's layout only once, so the last declaration's is taken.
    textures.sort_by_key(|used| used.id);
    textures.dedup_by(|later, kept| {
        if later.id == kept.id {
            *kept = TextureUse { scope: kept.scope.union(later.scope), ..later.clone() };
        }
        later.id == kept.id
    });
    (buffers.len() + textures.len() > 0).then(|| {
        let mut list = CommandList::default();
        list.push(Op::Always, buffers, textures);
        list
    })
}
