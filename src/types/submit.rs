//! The semaphores and the fence that the engine adds to one of the library's submits.

use ash::vk;
use smallvec::SmallVec;

/// The engine's semaphores and fence, for [`Queue::submit_with`](crate::Queue::submit_with).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct SubmitDescriptor {
    pub(crate) waits: SmallVec<[vk::Semaphore; 2]>,
    pub(crate) wait_values: SmallVec<[u64; 2]>,
    pub(crate) wait_stages: SmallVec<[vk::PipelineStageFlags; 2]>,
    pub(crate) signals: SmallVec<[vk::Semaphore; 2]>,
    pub(crate) signal_values: SmallVec<[u64; 2]>,
    pub(crate) fence: vk::Fence,
}

impl SubmitDescriptor {
    /// Holds back `stages` of the submission until a binary semaphore is signalled.
    pub fn wait(self, semaphore: vk::Semaphore, stages: vk::PipelineStageFlags) -> Self {
        self.wait_timeline(semaphore, 0, stages)
    }

    /// Holds back `stages` of the submission until a timeline semaphore reaches `value`.
    pub fn wait_timeline(
        mut self,
        semaphore: vk::Semaphore,
        value: u64,
        stages: vk::PipelineStageFlags,
    ) -> Self {
        self.waits.push(semaphore);
        self.wait_values.push(value);
        self.wait_stages.push(stages);
        self
    }

    /// Signals a binary semaphore when the submission finishes.
    pub fn signal(self, semaphore: vk::Semaphore) -> Self {
        self.signal_timeline(semaphore, 0)
    }

    /// Sets a timeline semaphore to `value` when the submission finishes.
    pub fn signal_timeline(mut self, semaphore: vk::Semaphore, value: u64) -> Self {
        self.signals.push(semaphore);
        self.signal_values.push(value);
        self
    }

    /// Signals a fence when the submission finishes.
    pub fn fence(mut self, fence: vk::Fence) -> Self {
        self.fence = fence;
        self
    }
}
