//! Decides when submitted work reaches the driver, and blocks the threads that wait for it.
//!
//! A held submission is a copy that the driver has not seen. So it cannot run, it needs no device
//! feature, and a lost device can simply drop it.
//!
//! The schedule's lock comes before a device's timeline and queue locks. It is held over every real
//! submit and over the drain of a lost device, so whoever takes it sees a loss whole or not at all.

pub mod submission;
pub mod timelines;
mod waits;

use std::{
    collections::VecDeque,
    ptr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use ash::{prelude::VkResult, vk};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{
    device::{DEVICES, Device},
    gpu::Gpu,
    ledger::Id,
};
use submission::{Batches, KeptBatches, SemaphoreOp};

struct Held {
    device: Arc<Device>,
    queue: vk::Queue,
    batches: KeptBatches,
    fence: vk::Fence,
}

impl Held {
    fn is_on(&self, device: &Device) -> bool {
        ptr::eq(&*self.device, device)
    }

    fn send(&self) {
        // SAFETY: the program made this call, and keeps its objects alive until the work is done.
        let sent = self
            .batches
            .lend(|batches| unsafe { self.device.submit(self.queue, batches, self.fence) });
        if let Err(error) = sent {
            self.device
                .gpu
                .violation("vkQueueSubmit", format!("the driver refused held work with {error:?}"));
        }
    }
}

#[derive(Default)]
pub struct State {
    holding: bool,
    held: VecDeque<Held>,
    /// One entry for each fence that a `release` is waiting on. These devices must stay alive.
    releasing: Vec<vk::Device>,
}

#[derive(Default)]
pub struct Schedule {
    state: Mutex<State>,
    changed: Condvar,
    /// The length of `State::held`, for callers that would otherwise take the lock for nothing.
    pub held: AtomicUsize,
    pub waiters: AtomicUsize,
}

impl Schedule {
    /// Keeps held work where it is, and the device from being lost, until the guard drops.
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    fn publish(&self, state: &State) {
        self.held.store(state.held.len(), SeqCst);
        self.changed.notify_all();
    }

    pub fn hold(&self) {
        self.lock().holding = true;
    }

    /// # Safety
    /// As for `vkQueueSubmit`.
    pub unsafe fn submit(
        &self,
        device: &Arc<Device>,
        queue: vk::Queue,
        batches: Batches,
        fence: vk::Fence,
    ) -> VkResult<()> {
        let mut state = self.lock();
        device.check_not_lost()?;
        if !state.holding {
            // SAFETY: the caller's promise.
            unsafe { device.submit(queue, batches, fence) }?;
            self.changed.notify_all();
            return Ok(());
        }
        if let Some(tag) = batches.unknown_extension() {
            device.gpu.violation(
                "vkQueueSubmit",
                format!("the emulator cannot hold {tag:?}, and left it out"),
            );
        }
        state.held.push_back(Held {
            device: device.clone(),
            queue,
            batches: batches.keep(),
            fence,
        });
        self.publish(&state);
        Ok(())
    }

    /// # Safety
    /// As for `vkSignalSemaphore`.
    pub unsafe fn signal(&self, device: &Device, info: &vk::SemaphoreSignalInfo) -> VkResult<()> {
        let _state = self.lock();
        // The drain of a lost device may have signalled this value already, and no one can look.
        if device.check_not_lost().is_ok() {
            // SAFETY: the caller's promise.
            unsafe { (device.real.signal_semaphore)(device.handle, info) }.result()?;
            let signal = SemaphoreOp::Signal(info.semaphore, info.value);
            device.timelines.lock().note(vk::Queue::null(), signal);
            self.changed.notify_all();
        }
        Ok(())
    }

    /// Runs the oldest `count` held submissions to their end.
    pub fn release(&self, count: usize) {
        self.run_oldest(self.lock(), count);
    }

    pub fn resume(&self) {
        let mut state = self.lock();
        state.holding = false;
        self.run_oldest(state, usize::MAX);
    }

    fn run_oldest(&self, mut state: MutexGuard<State>, count: usize) {
        let count = count.min(state.held.len());
        let mut released: Vec<_> = state.held.drain(..count).collect();
        released.iter().for_each(Held::send);
        released.sort_by_key(|held| held.queue);
        released.dedup_by_key(|held| held.queue);
        // SAFETY: a device with held work is alive, and `retire` needs the lock held here.
        let mark_end = |held: &Held| unsafe { held.device.mark_end(held.queue) };
        let ends: Vec<_> = released.iter().map(mark_end).collect();
        state.releasing.extend(released.iter().map(|held| held.device.handle));
        self.publish(&state);

        for (Held { device, queue, .. }, end) in released.iter().zip(ends) {
            // SAFETY: `releasing` keeps the device alive, and the fence is fresh from `mark_end`.
            let finished = unsafe {
                while device.awaits_host(Some(*queue)) {
                    self.changed.wait_for(&mut state, waits::POLL_INTERVAL);
                }
                MutexGuard::unlocked(&mut state, || device.wait_for_end(end?))
            };
            if let Err(error) = finished {
                device
                    .gpu
                    .violation("release", format!("waiting for the driver failed with {error:?}"));
            }
            if let Some(index) = state.releasing.iter().position(|&it| it == device.handle) {
                state.releasing.swap_remove(index);
            }
            self.publish(&state);
        }
    }

    /// Hands a device's held work to the driver, ahead of a queue operation that cannot be held.
    /// The queue comes back locked, so that no loss can drain it before that operation is made.
    pub fn send_held<'d>(
        &self,
        device: &'d Device,
        queue: vk::Queue,
    ) -> VkResult<Option<MutexGuard<'d, ()>>> {
        let mut state = self.lock();
        device.check_not_lost()?;
        state.held.iter().filter(|held| held.is_on(device)).for_each(Held::send);
        state.held.retain(|held| !held.is_on(device));
        self.publish(&state);
        Ok(device.lock_queue(queue))
    }

    /// Takes a device that is about to be destroyed out of the emulator's reach.
    ///
    /// # Safety
    /// The device is alive.
    pub unsafe fn retire(&self, device: &Device) {
        let mut state = self.lock();
        if state.held.iter().any(|held| held.is_on(device)) {
            device.gpu.violation("vkDestroyDevice", "the device has unfinished work");
            state.held.retain(|held| !held.is_on(device));
            self.publish(&state);
        }
        self.changed.wait_while(&mut state, |state| state.releasing.contains(&device.handle));
        // SAFETY: the caller's promise.
        unsafe { DEVICES.remove(device.handle) };
    }

    pub fn lose_devices(&self, gpu: &Gpu) {
        let mut state = self.lock();
        state.held.drain(..).for_each(|held| held.device.abandon(&held.batches, held.fence));
        for device in DEVICES.filter(|device| ptr::eq(&*device.gpu, gpu)) {
            // SAFETY: a registered device is alive, and `retire` needs the lock held here.
            unsafe { device.lose() };
        }
        self.publish(&state);
    }

    /// Reports a call that changes or destroys something that held work needs. The validation layer
    /// cannot, since it has not seen that work.
    pub fn check_unused(&self, device: &Device, call: &str, is_affected: impl Fn(Id) -> bool) {
        device.check_not_abandoned(call, &is_affected);
        if self.held.load(SeqCst) == 0 {
            return;
        }
        let state = self.lock();
        let used = (state.held.iter().filter(|held| held.is_on(device)))
            .flat_map(|held| device.named_by(&held.batches, held.fence))
            .find(|&id| is_affected(id));
        if let Some(Id { kind, handle, .. }) = used {
            device
                .gpu
                .violation(call, format!("{kind:?} {handle:#x} is in use by unfinished work"));
        }
    }
}
