//! Decides when submitted work reaches the driver, and blocks the threads that wait for it.
//!
//! A held submission is a copy of the program's call, which the driver has not seen. So it cannot
//! run, holding needs no device feature, and a lost device can simply drop the copy.
//!
//! The schedule's lock is taken before a device's tracker, timeline and queue locks. It is held
//! during every real submit, and while a device is being lost. A thread that takes the lock
//! therefore sees a device loss either completed or not begun.

mod backlog;
pub mod submission;
pub mod timelines;
mod waits;

use std::{
    collections::BTreeMap,
    ptr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use ash::{prelude::VkResult, vk};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{
    device::{DEVICES, EmulatedDevice},
    gpu::EmulatedGpu,
    object_table::ObjectId,
    queues::QueueName,
};
use backlog::{Backlog, DeferredBatch};
use submission::{Batches, SemaphoreOp};

/// The part of the schedule that its lock protects.
#[derive(Default)]
pub struct ScheduleState {
    /// Whether new submissions are held, on the queues that are not in `exceptions`.
    holding: bool,
    /// The queues that are held although `holding` is false, or not held although it is true.
    exceptions: Vec<QueueName>,
    backlog: Backlog,
    /// How many submit calls have gone into the backlog.
    calls: u64,
    /// The devices on which a release is waiting for a fence, with one entry for each fence. They
    /// must not be destroyed meanwhile.
    releasing: Vec<vk::Device>,
}

impl ScheduleState {
    fn hold_all(&mut self, holding: bool) {
        self.holding = holding;
        self.exceptions.clear();
    }

    fn hold_one(&mut self, queue: QueueName, holding: bool) {
        self.exceptions.retain(|&it| it != queue);
        self.exceptions.extend((holding != self.holding).then_some(queue));
    }
}

#[derive(Default)]
pub struct Schedule {
    state: Mutex<ScheduleState>,
    changed: Condvar,
    /// A copy of the backlog's length, so that `check_unused` takes no lock when the backlog is
    /// empty.
    backlog_len: AtomicUsize,
    pub waiters: AtomicUsize,
}

impl Schedule {
    /// Takes the schedule's lock. Until the guard drops, no held work is released and no device is
    /// lost.
    pub fn lock(&self) -> MutexGuard<'_, ScheduleState> {
        self.state.lock()
    }

    fn notify_changed(&self, state: &ScheduleState) {
        self.backlog_len.store(state.backlog.0.len(), SeqCst);
        self.changed.notify_all();
    }

    pub fn hold(&self) {
        self.lock().hold_all(true);
    }

    pub fn hold_queue(&self, queue: QueueName) {
        self.lock().hold_one(queue, true);
    }

    /// How many submit calls are held on one queue, or with `None` on all.
    pub fn held(&self, queue: Option<QueueName>) -> usize {
        self.lock().backlog.held_calls().filter(|it| it.is_named(queue)).count()
    }

    /// Sends batches to the driver, or copies them to the backlog if they are held or must wait.
    ///
    /// # Safety
    /// As for `vkQueueSubmit`.
    pub unsafe fn submit(
        &self,
        device: &Arc<EmulatedDevice>,
        queue: vk::Queue,
        batches: Batches,
        fence: vk::Fence,
    ) -> VkResult<()> {
        let mut state = self.lock();
        device.check_not_lost()?;
        let is_held = state.holding != state.exceptions.contains(&device.queues.name(queue));
        if !is_held && state.backlog.can_send(state.backlog.0.len(), device, queue, batches) {
            // SAFETY: the caller's promise.
            unsafe { device.submit(queue, batches, fence) }.inspect_err(|_| {
                state.backlog.drop_if_lost(device);
                self.notify_changed(&state);
            })?;
        } else {
            if let Some(tag) = batches.unknown_extension() {
                let cause = format!("the emulator cannot hold {tag:?}, and left it out");
                device.gpu.violation("vkQueueSubmit", cause);
            }
            state.calls += 1;
            let call = state.calls;
            let defer =
                |batch| DeferredBatch { device: device.clone(), queue, batch, call, is_held };
            state.backlog.0.extend(batches.copy_batches(fence).map(defer));
        }
        // The tracker is updated under the lock, so that no thread sees the work finish before the
        // tracker knows of it.
        device.track(|tracker| tracker.submit(device, queue, batches, fence));
        state.backlog.send_ready();
        self.notify_changed(&state);
        Ok(())
    }

    /// Signals a timeline semaphore from the host, and sends the batches that were waiting for it.
    ///
    /// # Safety
    /// As for `vkSignalSemaphore`.
    pub unsafe fn signal(
        &self,
        device: &EmulatedDevice,
        info: &vk::SemaphoreSignalInfo,
    ) -> VkResult<()> {
        let mut state = self.lock();
        // The signal is skipped on a lost device. Losing it may have signalled this value already,
        // and the program can no longer read the counter.
        if device.check_not_lost().is_ok() {
            // SAFETY: the caller's promise.
            unsafe { (device.real.signal_semaphore)(device.handle, info) }.result()?;
            let signal = SemaphoreOp::Signal(info.semaphore, info.value);
            device.timelines.lock().note(vk::Queue::null(), signal);
            device.track(|tracker| tracker.signal_from_host(device, info.semaphore, info.value));
            state.backlog.send_ready();
            self.notify_changed(&state);
        }
        Ok(())
    }

    /// Releases the oldest `count` held submissions, and waits for them to finish.
    pub fn release(&self, count: usize) {
        let state = self.lock();
        let last = state.backlog.held_calls().take(count).last().map_or(0, |it| it.call);
        self.release_and_wait(state, |it| it.call <= last);
    }

    pub fn resume(&self) {
        let mut state = self.lock();
        state.hold_all(false);
        self.release_and_wait(state, |_| true);
    }

    pub fn resume_queue(&self, queue: QueueName) {
        let mut state = self.lock();
        state.hold_one(queue, false);
        self.release_and_wait(state, |it| it.is_named(Some(queue)));
    }

    /// Releases the held submissions that `is_chosen` accepts, and waits for them to finish.
    fn release_and_wait(
        &self,
        mut state: MutexGuard<ScheduleState>,
        is_chosen: impl Fn(&DeferredBatch) -> bool,
    ) {
        let chosen = state.backlog.held_calls().filter(|it| is_chosen(it));
        let last_calls: BTreeMap<_, _> =
            chosen.map(|it| (it.queue, (it.device.clone(), it.call))).collect();
        state.releasing.extend(last_calls.values().map(|(device, _)| device.handle));
        state.backlog.release(is_chosen);
        self.notify_changed(&state);

        for (queue, (device, last)) in last_calls {
            while state.backlog.on(&device).any(|it| it.queue == queue && it.call <= last) {
                self.changed.wait(&mut state);
            }
            // SAFETY: `releasing` keeps the device alive, and the fence has just come from
            // `submit_end_fence`.
            let finished = unsafe {
                let end = device.submit_end_fence(queue);
                while device.waits_for_host_signal(Some(queue)) {
                    self.changed.wait_for(&mut state, waits::POLL_INTERVAL);
                }
                MutexGuard::unlocked(&mut state, || device.wait_for_end_fence(end?))
            };
            if let Err(error) = finished
                && !device.lost.load(SeqCst)
            {
                device
                    .gpu
                    .violation("release", format!("waiting for the driver failed with {error:?}"));
            }
            if let Some(index) = state.releasing.iter().position(|&it| it == device.handle) {
                state.releasing.swap_remove(index);
            }
            self.notify_changed(&state);
        }
    }

    /// Sends held work to the driver before a present or a sparse bind on `queue`, which cannot be
    /// held and which waits for `semaphores`. Another queue that was held with `hold_queue` stays
    /// held, unless the operation is still blocked without it.
    ///
    /// Returns the real queue locked, so that the device cannot be lost before the caller has made
    /// the operation.
    pub fn send_held<'d>(
        &self,
        device: &'d EmulatedDevice,
        queue: vk::Queue,
        semaphores: &[vk::Semaphore],
    ) -> VkResult<MutexGuard<'d, vk::Queue>> {
        let mut state = self.lock();
        let in_the_way = |it: &DeferredBatch| {
            it.queue == queue || semaphores.iter().any(|&semaphore| it.batch.signals(semaphore))
        };
        let all_are_held = state.holding;
        state.backlog.release(|it| it.is_on(device) && (all_are_held || it.queue == queue));
        if state.backlog.on(device).any(in_the_way) {
            state.backlog.release(|it| it.is_on(device));
        }
        self.notify_changed(&state);
        self.changed.wait_while(&mut state, |state| state.backlog.on(device).any(in_the_way));
        device.check_not_lost()?;
        Ok(device.queues.lock_real(queue))
    }

    /// Removes a device that is about to be destroyed from the backlog and the registry, once no
    /// release is waiting on it.
    ///
    /// # Safety
    /// The device is alive.
    pub unsafe fn unregister_device(&self, device: &EmulatedDevice) {
        let mut state = self.lock();
        if state.backlog.on(device).next().is_some() {
            device.gpu.violation("vkDestroyDevice", "the device has unfinished work");
            state.backlog.0.retain(|it| !it.is_on(device));
            self.notify_changed(&state);
        }
        self.changed.wait_while(&mut state, |state| state.releasing.contains(&device.handle));
        // SAFETY: the caller's promise.
        unsafe { DEVICES.remove(device.handle) };
    }

    pub fn lose_devices(&self, gpu: &EmulatedGpu) {
        let mut state = self.lock();
        state.backlog.0.drain(..).for_each(|it| it.device.note_dropped_batch(&it.batch));
        for device in DEVICES.filter(|device| ptr::eq(&*device.gpu, gpu)) {
            // SAFETY: a registered device is alive, and `unregister_device` needs the lock that is
            // held here.
            unsafe { device.lose() };
        }
        self.notify_changed(&state);
    }

    /// Reports a violation if `call` changes or destroys an object that a deferred batch uses. The
    /// validation layer cannot report this, because it has not seen that batch.
    pub fn check_unused(
        &self,
        device: &EmulatedDevice,
        call: &str,
        is_affected: impl Fn(ObjectId) -> bool,
    ) {
        device.check_not_pending_after_loss(call, &is_affected);
        if self.backlog_len.load(SeqCst) == 0 {
            return;
        }
        let state = self.lock();
        let used = state
            .backlog
            .on(device)
            .flat_map(|it| it.batch.objects(device))
            .find(|&id| is_affected(id));
        if let Some(ObjectId { kind, handle, .. }) = used {
            device
                .gpu
                .violation(call, format!("{kind:?} {handle:#x} is in use by unfinished work"));
        }
    }
}
