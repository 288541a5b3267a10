//! Remembers which submitted waits only the host can satisfy.
//!
//! Losing a device drains the real one. That would hang on work that waits for a timeline value
//! which the program, having seen the loss, will never signal. So the emulator signals it instead.

use std::collections::HashMap;

use ash::vk;

use super::submission::SemaphoreOp;

/// A submitted wait that no submitted signal satisfies.
pub struct Debt {
    pub queue: vk::Queue,
    pub semaphore: vk::Semaphore,
    pub value: u64,
    /// The semaphore gets this far by itself, and the host may not overtake it.
    pub after: u64,
}

#[derive(Default)]
pub struct Timelines {
    /// The highest value that each timeline semaphore has reached or is sure to.
    promised: HashMap<vk::Semaphore, u64>,
    /// In the order of submission.
    pub debts: Vec<Debt>,
}

impl Timelines {
    pub fn add(&mut self, semaphore: vk::Semaphore, initial_value: u64) {
        self.promised.insert(semaphore, initial_value);
    }

    pub fn remove(&mut self, semaphore: vk::Semaphore) {
        self.promised.remove(&semaphore);
        self.debts.retain(|debt| debt.semaphore != semaphore);
    }

    pub fn has(&self, semaphore: vk::Semaphore) -> bool {
        self.promised.contains_key(&semaphore)
    }

    pub fn is_promised(&self, semaphore: vk::Semaphore, value: u64) -> bool {
        self.promised.get(&semaphore).is_some_and(|&promised| promised >= value)
    }

    /// Notes an operation submitted to `queue`, which is null for the host's own signals.
    pub fn note(&mut self, queue: vk::Queue, operation: SemaphoreOp) {
        let (SemaphoreOp::Wait(semaphore, value) | SemaphoreOp::Signal(semaphore, value)) =
            operation;
        let Some(promised) = self.promised.get_mut(&semaphore) else {
            return;
        };
        match operation {
            SemaphoreOp::Wait(..) if value > *promised => {
                self.debts.push(Debt { queue, semaphore, value, after: *promised });
            }
            SemaphoreOp::Wait(..) => {}
            SemaphoreOp::Signal(..) => {
                *promised = value.max(*promised);
                self.debts.retain_mut(|debt| {
                    // A signal cannot satisfy a wait that is ahead of it in its own queue.
                    if debt.semaphore == semaphore && debt.queue != queue {
                        debt.after = value.max(debt.after);
                    }
                    debt.after < debt.value
                });
            }
        }
    }
}
