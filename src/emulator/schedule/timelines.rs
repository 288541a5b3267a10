//! Remembers which submitted waits only the host can satisfy.
//!
//! To emulate a device loss, the emulator first waits for the real device to be idle. That wait
//! would hang on work that waits for a timeline value which the program, having seen the loss, will
//! never signal. So the emulator signals such values itself.

use std::collections::HashMap;

use ash::vk;

use super::submission::SemaphoreOp;

/// A submitted wait that no submitted signal satisfies.
pub struct UnsatisfiedWait {
    pub queue: vk::Queue,
    pub semaphore: vk::Semaphore,
    pub value: u64,
    /// The value that submitted signals will bring the semaphore to. The host must not signal
    /// `value` until the semaphore has reached this one.
    pub submitted_value: u64,
}

#[derive(Default)]
pub struct TimelineSemaphores {
    /// For each timeline semaphore, the highest value that it has reached or that a submitted
    /// signal will give it.
    highest_submitted: HashMap<vk::Semaphore, u64>,
    /// The waits that no submitted signal satisfies, in the order of submission.
    pub unsatisfied_waits: Vec<UnsatisfiedWait>,
}

impl TimelineSemaphores {
    pub fn add(&mut self, semaphore: vk::Semaphore, initial_value: u64) {
        self.highest_submitted.insert(semaphore, initial_value);
    }

    pub fn remove(&mut self, semaphore: vk::Semaphore) {
        self.highest_submitted.remove(&semaphore);
        self.unsatisfied_waits.retain(|wait| wait.semaphore != semaphore);
    }

    pub fn has(&self, semaphore: vk::Semaphore) -> bool {
        self.highest_submitted.contains_key(&semaphore)
    }

    pub fn will_reach(&self, semaphore: vk::Semaphore, value: u64) -> bool {
        self.highest_submitted
            .get(&semaphore)
            .is_some_and(|&highest_submitted| highest_submitted >= value)
    }

    /// Notes an operation submitted to `queue`, which is null for the host's own signals.
    pub fn note(&mut self, queue: vk::Queue, operation: SemaphoreOp) {
        let (SemaphoreOp::Wait(semaphore, value) | SemaphoreOp::Signal(semaphore, value)) =
            operation;
        let Some(highest_submitted) = self.highest_submitted.get_mut(&semaphore) else {
            return;
        };
        match operation {
            SemaphoreOp::Wait(..) if value > *highest_submitted => {
                self.unsatisfied_waits.push(UnsatisfiedWait {
                    queue,
                    semaphore,
                    value,
                    submitted_value: *highest_submitted,
                });
            }
            SemaphoreOp::Wait(..) => {}
            SemaphoreOp::Signal(..) => {
                *highest_submitted = value.max(*highest_submitted);
                self.unsatisfied_waits.retain_mut(|wait| {
                    // A signal cannot satisfy a wait that is ahead of it in its own queue.
                    if wait.semaphore == semaphore && wait.queue != queue {
                        wait.submitted_value = value.max(wait.submitted_value);
                    }
                    wait.submitted_value < wait.value
                });
            }
        }
    }
}
