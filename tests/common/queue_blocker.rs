//! Holding up the GPU's work on any device, with a semaphore.

use std::sync::Once;

use vkstage::ash::vk;
use vkstage::*;

use super::FOREVER;

#[derive(Clone, Copy, Debug)]
pub enum BlockedBy {
    /// A submission that the library knows about.
    SubmitWith,
    /// The engine's own `vkQueueSubmit`, which the library cannot see.
    EnginesOwnSubmit,
}

/// Blocks the queue on a timeline semaphore that only the test signals.
pub struct QueueBlocker {
    device: Device,
    semaphore: vk::Semaphore,
    signalled: Once,
}

impl QueueBlocker {
    pub fn block(device: &Device, by: BlockedBy) -> Self {
        let (raw, stages) = (&device.raw().device, vk::PipelineStageFlags::ALL_COMMANDS);
        let mut kind =
            vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
        let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
        // SAFETY: the library's devices have timeline semaphores.
        let semaphore = unsafe { raw.create_semaphore(&info, None) }.unwrap();
        match by {
            BlockedBy::SubmitWith => {
                let wait = SubmitDescriptor::default().wait_timeline(semaphore, 1, stages);
                // SAFETY: dropping the blocker signals the semaphore, and waits before destroying
                // it.
                unsafe { device.queue().submit_with(&wait, []) }.unwrap();
            }
            BlockedBy::EnginesOwnSubmit => device.queue().with_lock(|queue| {
                let (semaphores, stages) = ([semaphore], [stages]);
                let mut values =
                    vk::TimelineSemaphoreSubmitInfo::default().wait_semaphore_values(&[1]);
                let info = vk::SubmitInfo::default()
                    .wait_semaphores(&semaphores)
                    .wait_dst_stage_mask(&stages)
                    .push_next(&mut values);
                // SAFETY: as above, and the queue's lock is held.
                unsafe { raw.queue_submit(queue, &[info], vk::Fence::null()) }.unwrap();
            }),
        }
        Self { device: device.clone(), semaphore, signalled: Once::new() }
    }

    /// Lets the GPU go on.
    pub fn signal(&self) {
        let info = vk::SemaphoreSignalInfo::default().semaphore(self.semaphore).value(1);
        // SAFETY: the semaphore is still at zero.
        let signal = || unsafe { self.device.raw().device.signal_semaphore(&info) }.unwrap();
        self.signalled.call_once(signal);
    }

    /// Lets the GPU go on, and has the library wait for all its work.
    pub fn unblock(&self) {
        self.drain();
        self.device.wait_idle(FOREVER).unwrap();
    }

    /// Lets the GPU go on, and waits for the queue without telling the library that the work has
    /// finished.
    fn drain(&self) {
        self.signal();
        let raw = &self.device.raw().device;
        // SAFETY: the queue's lock is held.
        self.device.queue().with_lock(|queue| unsafe { raw.queue_wait_idle(queue) }).unwrap();
    }
}

impl Drop for QueueBlocker {
    fn drop(&mut self) {
        self.drain();
        // SAFETY: the queue is idle.
        unsafe { self.device.raw().device.destroy_semaphore(self.semaphore, None) };
    }
}
