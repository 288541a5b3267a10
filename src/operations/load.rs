//! All that a loader asks of the rest of the library.

use std::time::Duration;

use ash::vk;

use super::create::BufferInner;
use super::device::{DeviceInner, DeviceState};
use crate::error::{ErrorKind, Result};
use crate::memory::Location;
use crate::resources::TextureId;
use crate::stats::{Decision, StagingReason, SubmitReason};
use crate::submit::{LoadCommands, SubmitRequest};
use crate::sync::Deadline;
use crate::util::{Label, Range};

impl DeviceInner {
    pub fn close_attempts(&self) -> u64 {
        self.close_attempts.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// The CPU has put `part` of a load at `location`: in its buffer, or in the loader's staging.
    pub fn note_loaded_piece(
        &self,
        location: &Location,
        label: &Label,
        part: &Range,
        in_place: bool,
    ) {
        let (offset, size) = (part.start, part.end - part.start);
        self.note_host_write(location, size);
        let decision = match in_place {
            true => Decision::DirectWrite { offset, size },
            false => Decision::StagedWrite { offset, size, reason: StagingReason::Loader },
        };
        self.with_memory(|it| it.stats.record(label, decision));
    }

    /// Has bytes that this thread wrote flushed before the next submit to either queue.
    pub fn note_host_write(&self, location: &Location, size: u64) {
        location.host.inspect(|host| host.fence());
        let DeviceState { memory, .. } = &mut *self.lock_even_if_lost();
        memory.mark_for_flush(location, size);
    }

    /// Takes a buffer that a loader has filled.
    pub fn receive_buffer(&self, key: &BufferInner) {
        let DeviceState { resources, memory, .. } = &mut *self.lock_even_if_lost();
        let buffer = resources.buffer(key.id);
        buffer.mark_written(0..buffer.size());
        memory.stats.record(&key.label, Decision::Loaded { size: buffer.size() });
    }

    /// Takes a texture that a loader has filled, and perhaps released from a queue family.
    pub fn receive_texture(
        &self,
        id: TextureId,
        layout: vk::ImageLayout,
        released_by: Option<u32>,
    ) {
        let DeviceState { resources, memory, .. } = &mut *self.lock_even_if_lost();
        let texture = resources.texture(id);
        texture.assume_filled(layout);
        *texture.released_by() = released_by;
        memory
            .stats
            .record(texture.label(), Decision::Loaded { size: texture.shape().tight_size() });
    }

    /// Submits a loader's commands by themselves, to `transfer_queue` or else to the main queue. It
    /// does nothing if the queue's lock cannot be had in time. After an error, they will never run.
    ///
    /// # Safety
    /// The commands are valid on that queue, and are kept until their serial completes.
    pub unsafe fn submit_alone(
        &self,
        load: &LoadCommands,
        transfer_queue: Option<vk::Queue>,
        deadline: Deadline,
    ) -> Result<()> {
        // One lock for both queues is what lets the engine call `vkDeviceWaitIdle` under it.
        let Some(main) = self.queue.try_lock_for(deadline.timeout) else { return Ok(()) };
        span!("submit", reason = "a loader submits its copies");
        let mut state = self.lock_even_if_lost();
        state.submitter.remove_pending_load(load);
        if load.is_submitted() {
            return Ok(());
        }
        self.gpu.check_not_lost()?;
        let DeviceState { memory, .. } = &mut *state;
        memory.flush()?;

        let (commands, signals, serial) =
            ([load.commands], [load.timeline.semaphore], [load.serial]);
        let mut values =
            vk::TimelineSemaphoreSubmitInfo::default().signal_semaphore_values(&serial);
        let info = vk::SubmitInfo::default().command_buffers(&commands).signal_semaphores(&signals);
        let (queue, info) = (transfer_queue.unwrap_or(*main), info.push_next(&mut values));
        // SAFETY: by the contract, and the lock covers both queues.
        state.unlocked(|| unsafe { self.gpu.submit(queue, info, vk::Fence::null()) })?;
        load.timeline.mark_submitted(load.serial);
        state.memory.stats.record(Label::NONE, load.summary);
        if transfer_queue.is_none() {
            let reason = SubmitReason::Load;
            state
                .memory
                .stats
                .record(Label::NONE, Decision::Submitted { serial: load.serial, reason });
        }
        Ok(())
    }

    /// Offers commands to the next submission. If the program has made none for `patience`, this
    /// makes it. After an error the caller withdraws them.
    ///
    /// # Safety
    /// They are valid on the queue, and are kept until their serial completes or they are withdrawn.
    pub unsafe fn ride(
        &self,
        load: &LoadCommands,
        submit_after: Duration,
        deadline: Deadline,
    ) -> Result<()> {
        let mut state = self.lock()?;
        if !state.submitter.add_pending_load(load, submit_after) {
            return Ok(());
        }
        // A queued write can be waiting for a thread that is itself waiting for this load.
        let is_held_up = state.resources.find_host_copy(std::iter::empty()).is_some();
        drop(state);
        if is_held_up {
            // SAFETY: by the contract.
            return unsafe { self.submit_alone(load, None, deadline) };
        }
        let work =
            SubmitRequest { is_reported: false, ..SubmitRequest::new(&mut [], SubmitReason::Load) };
        match self.submit(work, deadline) {
            Err(error) if error.kind() != ErrorKind::Timeout => Err(error),
            _ => Ok(()),
        }
    }

    /// This thread is about to block on a load.
    pub fn note_wait_for_load(&self) {
        self.lock_even_if_lost().submitter.expect_no_request();
    }

    /// Takes an offer back, unless a submission has taken it.
    pub fn withdraw(&self, load: &LoadCommands) {
        self.lock_even_if_lost().submitter.remove_pending_load(load);
    }
}
