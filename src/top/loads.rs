//! All that a loader asks of the rest of the library.

use std::sync::Arc;
use std::time::Duration;

use ash::vk;

use super::locked::State;
use super::{BufferKey, Shared};
use crate::error::{ErrorKind, Result, error};
use crate::label::Label;
use crate::memory::Place;
use crate::record::{Decision, StagingReason, SubmitReason};
use crate::resources::TextureId;
use crate::submit::{Rider, Work};
use crate::track::{Range, Serial};
use crate::vulkan::{Deadline, Timeline};

impl Shared {
    /// The CPU has put `part` of a load at `place`: in its buffer, or in the loader's staging.
    pub fn note_loaded_piece(&self, place: &Place, label: &Label, part: &Range, in_place: bool) {
        let (offset, size) = (part.start, part.end - part.start);
        self.note_host_write(place, size);
        let decision = match in_place {
            true => Decision::DirectWrite { offset, size },
            false => Decision::StagedWrite { offset, size, reason: StagingReason::Loader },
        };
        self.with_record(|record| record.note(label, decision));
    }

    /// Has bytes that this thread wrote flushed before the next submit to either queue.
    pub fn note_host_write(&self, place: &Place, size: u64) {
        place.host.inspect(|host| host.fence());
        let State { memory, record, .. } = &mut *self.lock_even_if_lost();
        memory.host_wrote(place, size, record);
    }

    /// Takes a buffer that a loader has filled.
    pub fn receive_buffer(&self, key: &BufferKey) {
        let State { resources, record, .. } = &mut *self.lock_even_if_lost();
        let buffer = resources.buffer(key.id);
        buffer.mark_written(0..buffer.size());
        record.note(&key.label, Decision::Loaded { size: buffer.size() });
    }

    /// Takes a texture that a loader has filled, and perhaps released from a queue family.
    pub fn receive_texture(
        &self,
        id: TextureId,
        layout: vk::ImageLayout,
        released_by: Option<u32>,
    ) {
        let State { resources, record, .. } = &mut *self.lock_even_if_lost();
        let texture = resources.texture(id);
        texture.assume_filled(layout);
        *texture.released_by() = released_by;
        record.note(texture.label(), Decision::Loaded { size: texture.geometry().tight_size() });
    }

    /// Submits to the transfer queue, and gives the serial on `timeline`. That is `None` if the lock
    /// could not be had in time. After an error, the commands will never run.
    ///
    /// # Safety
    /// They are valid there, and are kept until that serial completes. Only the caller signals `timeline`.
    pub unsafe fn submit_transfer(
        &self,
        rider: &Rider,
        timeline: &Timeline,
        deadline: Deadline,
    ) -> Result<Option<Serial>> {
        let queue = self
            .gpu
            .transfer_queue
            .ok_or_else(|| error!(Unsupported, "there is no transfer queue"))?;
        // One lock for both queues is what lets the engine call `vkDeviceWaitIdle` under it.
        let Some(_lock) = self.queue.try_lock_for(deadline.timeout) else { return Ok(None) };
        span!("submit", reason = "a loader's copies go to the transfer queue");
        let mut state = self.lock()?;
        let State { memory, record, .. } = &mut *state;
        memory.flush(record)?;

        let (commands, signals, serial) =
            ([rider.commands], [timeline.semaphore], [timeline.submitted() + 1]);
        let mut values =
            vk::TimelineSemaphoreSubmitInfo::default().signal_semaphore_values(&serial);
        let info = vk::SubmitInfo::default().command_buffers(&commands).signal_semaphores(&signals);
        let info = info.push_next(&mut values);
        // SAFETY: by the contract, and the lock covers this queue.
        state.unlocked(|| unsafe { self.gpu.submit(queue.raw, info, vk::Fence::null()) })?;
        timeline.mark_submitted(serial[0]);
        state.record.note(Label::NONE, rider.summary);
        Ok(Some(serial[0]))
    }

    /// Offers commands to the next submission, and gives its serial once there has been one. If the
    /// program has made none for `patience`, this makes it. After an error they will never run.
    ///
    /// # Safety
    /// They are valid on the queue, and are kept until that serial completes or they are withdrawn.
    pub unsafe fn ride(
        &self,
        rider: &Arc<Rider>,
        patience: Duration,
        deadline: Deadline,
    ) -> Result<Option<Serial>> {
        let is_overdue = self.lock_even_if_lost().submitter.offer(rider, patience);
        let work = Work { is_reported: false, ..Work::new(&mut [], SubmitReason::Load) };
        match is_overdue.then(|| self.submit(work, deadline)) {
            Some(Err(error)) if error.kind() != ErrorKind::Timeout => {
                self.withdraw(rider).map(Some).ok_or(error)
            }
            _ => Ok(rider.serial.get().copied()),
        }
    }

    /// This thread is about to block on a load.
    pub fn note_wait_for_load(&self) {
        self.lock_even_if_lost().submitter.expect_no_request();
    }

    /// Takes an offer back, unless a submission has taken it: then this is its serial.
    pub fn withdraw(&self, rider: &Arc<Rider>) -> Option<Serial> {
        self.lock_even_if_lost().submitter.withdraw(rider);
        rider.serial.get().copied()
    }
}
