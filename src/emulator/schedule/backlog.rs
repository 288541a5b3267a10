//! The batches that the driver has not seen, and when each may go to it.
//!
//! Emulated queues share one real queue, where a batch that waits for a semaphore would block them
//! all. So such a batch stays in the backlog, with the later batches of its queue, until the
//! signals that it waits for have been submitted to the driver.

use std::{
    collections::VecDeque,
    ptr,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use ash::vk;

use super::submission::{Batches, OwnedBatch};
use crate::emulator::{device::EmulatedDevice, queues::QueueName};

/// A batch that the program has submitted, and that the driver has not been given yet.
pub struct DeferredBatch {
    pub device: Arc<EmulatedDevice>,
    pub queue: vk::Queue,
    pub batch: OwnedBatch,
    /// The number of the submit call that the batch came in.
    pub call: u64,
    /// Whether the batch is held until the test releases it. Otherwise it waits only for
    /// semaphores, or for earlier batches of its queue.
    pub is_held: bool,
}

impl DeferredBatch {
    pub fn is_on(&self, device: &EmulatedDevice) -> bool {
        ptr::eq(&*self.device, device)
    }

    /// Whether the batch is on the queue `name`. `None` matches every queue.
    pub fn is_named(&self, name: Option<QueueName>) -> bool {
        name.is_none_or(|name| self.device.queues.name(self.queue) == name)
    }

    fn send(&self) {
        let Self { device, queue, batch, .. } = self;
        // SAFETY: the program made this call, and keeps its objects alive until the work is done.
        let result = batch.with_borrowed(|it| unsafe { device.submit(*queue, it, batch.fence) });
        if let Err(error) = result {
            let cause = format!("the driver refused held work with {error:?}");
            device.gpu.violation("vkQueueSubmit", cause);
        }
    }
}

/// The deferred batches of all devices, in the order of submission.
#[derive(Default)]
pub struct Backlog(pub VecDeque<DeferredBatch>);

impl Backlog {
    pub fn on(&self, device: &EmulatedDevice) -> impl Iterator<Item = &DeferredBatch> {
        self.0.iter().filter(move |it| it.is_on(device))
    }

    /// The last batch of each held call.
    pub fn held_calls(&self) -> impl Iterator<Item = &DeferredBatch> {
        self.0.iter().filter(|it| it.is_held && it.batch.ends_call)
    }

    /// Whether `batches` can go to the driver now, given that the first `position` entries of the
    /// backlog were submitted before them.
    pub fn can_send(
        &self,
        position: usize,
        device: &EmulatedDevice,
        queue: vk::Queue,
        batches: Batches,
    ) -> bool {
        let ahead = || self.0.range(..position).filter(|it| it.is_on(device));
        !ahead().any(|it| it.queue == queue)
            && batches.all_waits(|semaphore, value| {
                let timelines = device.timelines.lock();
                if timelines.has(semaphore) {
                    !device.queues.share_one() || timelines.will_reach(semaphore, value)
                } else {
                    !ahead().any(|it| it.batch.signals(semaphore))
                }
            })
    }

    pub fn send_ready(&mut self) {
        while let Some(ready) = self.first_ready().and_then(|position| self.0.remove(position)) {
            ready.send();
            self.drop_if_lost(&ready.device);
        }
    }

    /// Drops the batches of a device that the real driver has lost, since they can never run.
    pub fn drop_if_lost(&mut self, device: &EmulatedDevice) {
        if device.lost.load(SeqCst) {
            self.0.retain(|it| !it.is_on(device));
        }
    }

    fn first_ready(&self) -> Option<usize> {
        self.0.iter().enumerate().position(|(position, it)| {
            !it.is_held
                && it
                    .batch
                    .with_borrowed(|batch| self.can_send(position, &it.device, it.queue, batch))
        })
    }

    /// Stops holding the chosen batches, and sends those that can go.
    pub fn release(&mut self, is_chosen: impl Fn(&DeferredBatch) -> bool) {
        self.0.iter_mut().for_each(|it| it.is_held &= !is_chosen(it));
        self.send_ready();
    }
}
