//! One submission: check it, record it, hand it to the driver, and only then let it count.

use ash::vk;

use super::recording::Recording;
use super::{BufferId, CommandList, State};
use crate::error::Result;
use crate::label::Label;
use crate::record::{Decision, SubmitReason};
use crate::track::{Scope, Serial};

/// The engine's semaphores and fence for one submission, as parallel arrays for Vulkan.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Semaphores<'a> {
    pub waits: &'a [vk::Semaphore],
    pub wait_values: &'a [u64],
    pub wait_stages: &'a [vk::PipelineStageFlags],
    pub signals: &'a [vk::Semaphore],
    pub signal_values: &'a [u64],
    pub fence: vk::Fence,
}

/// What to submit after the queued writes.
pub(crate) struct Work<'a> {
    pub lists: &'a mut [CommandList],
    pub semaphores: Semaphores<'a>,
    pub reason: SubmitReason,
    /// A buffer that is always in use from the end of this submission on.
    pub always_in_use: Option<(BufferId, Scope)>,
}

impl<'a> Work<'a> {
    pub fn new(lists: &'a mut [CommandList], reason: SubmitReason) -> Self {
        Self { lists, semaphores: Semaphores::default(), reason, always_in_use: None }
    }

    fn is_empty(&self) -> bool {
        let Semaphores { waits, signals, fence, .. } = self.semaphores;
        self.lists.iter().all(CommandList::is_empty)
            && waits.is_empty()
            && signals.is_empty()
            && fence == vk::Fence::null()
    }
}

impl State {
    /// WebGPU's checks at submit. Returns a buffer that a host copy must first let go of, if any.
    pub(super) fn check_work(&self, work: &Work<'_>) -> Result<Option<BufferId>> {
        let used = || work.lists.iter().flat_map(|list| &list.buffers).map(|used| used.id);
        used().try_for_each(|id| self.buffers[id].check_available())?;
        let mut textures = work.lists.iter().flat_map(|list| &list.textures);
        textures.try_for_each(|used| self.textures[used.id].check_alive())?;
        if self.host_copies == 0 {
            return Ok(None);
        }
        let is_busy = |&id: &BufferId| {
            self.buffers.get(id).is_some_and(|buffer| buffer.host_use.is_running())
        };
        Ok(used().chain(self.queued.destinations.iter().copied()).find(is_busy))
    }

    /// Submits the queued writes and `work`, and returns the serial that covers them.
    ///
    /// After an error nothing has changed.
    ///
    /// # Safety
    /// `queue` is the device's queue and its lock is held. `check_work` has just returned `None`.
    pub(super) unsafe fn submit(
        &mut self,
        queue: vk::Queue,
        work: &mut Work<'_>,
    ) -> Result<Serial> {
        self.memory.submits += u64::from(work.reason == SubmitReason::Requested);
        self.maintain()?;
        // SAFETY: the same contract.
        let mut attempt = |state: &mut Self| unsafe { state.submit_once(queue, work) };
        match attempt(self) {
            Err(error) if error.is_out_of_memory() => {
                self.trim()?;
                attempt(self)
            }
            result => result,
        }
    }

    /// # Safety
    /// As for `submit`.
    unsafe fn submit_once(&mut self, queue: vk::Queue, work: &mut Work<'_>) -> Result<Serial> {
        self.memory.flush(&mut self.record)?;
        if work.is_empty() && !self.queued.serial_claimed {
            return Ok(self.timeline.submitted());
        }
        let serial = self.timeline.submitted() + 1;
        let mut recording = Recording::new(self, serial)?;
        let outcome = recording.record(work.lists, work.always_in_use.is_some()).and_then(|()| {
            // SAFETY: the caller holds the queue's lock, and has checked the work.
            unsafe { recording.send(queue, &work.semaphores) }
        });
        if let Err(error) = outcome {
            recording.roll_back();
            return Err(error);
        }
        recording.commit(work.lists);
        self.timeline.mark_submitted(serial);

        self.in_flight
            .extend(work.lists.iter_mut().filter_map(|list| Some((serial, list.recorder.take()?))));
        self.queued.serial_claimed = false;
        self.queued.writes.clear();
        self.queued.destinations.clear();
        self.queued.texture_writes.clear();
        self.busy_writes = 0;
        if let Some((id, scope)) = work.always_in_use {
            self.make_always_in_use(id, scope);
        }
        self.record.note(Label::NONE, Decision::Submitted { serial, reason: work.reason });
        Ok(serial)
    }
}
