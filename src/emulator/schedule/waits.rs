//! Blocks the threads that wait for the GPU.
//!
//! A thread blocks in the driver only if the work will finish without help. While the work depends
//! on a release or on a signal from the host, the thread sleeps here and polls the driver under the
//! schedule's lock. There are three reasons. A release can then submit the fence that is being
//! waited for. A device loss can wake the thread. And older validation layers deadlock if a wait
//! returns before the `vkSignalSemaphore` that ended it has returned.

use std::{
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::{Duration, Instant},
};

use ash::{prelude::VkResult, vk};
use parking_lot::MutexGuard;

use super::{Schedule, backlog::DeferredBatch};
use crate::emulator::device::EmulatedDevice;

/// How long a wait stays in the driver before it looks for a device loss.
const DRIVER_SLICE: Duration = Duration::from_millis(20);

/// How often a sleeping wait polls the driver. It must poll, because work that is already running
/// can end the wait without notifying the schedule.
pub const POLL_INTERVAL: Duration = Duration::from_millis(1);

impl Schedule {
    /// Waits for fences or semaphores. `call_driver` makes the real wait with the timeout that it
    /// is given. `is_submitted` returns whether the awaited signals have been submitted to the
    /// driver.
    ///
    /// # Safety
    /// The device is alive.
    pub unsafe fn wait(
        &self,
        device: &EmulatedDevice,
        timeout: u64,
        is_submitted: impl Fn() -> bool,
        call_driver: impl Fn(u64) -> vk::Result,
    ) -> VkResult<vk::Result> {
        let (start, timeout) = (Instant::now(), Duration::from_nanos(timeout));
        let mut state = self.lock();
        device.check_not_lost()?;
        let at_once = call_driver(0);
        if at_once != vk::Result::TIMEOUT || timeout.is_zero() {
            return Ok(at_once);
        }
        let _waiter = Waiter::new(self, device);
        loop {
            device.check_not_lost()?;
            let left = timeout.saturating_sub(start.elapsed());
            let polling = left.is_zero()
                || state.backlog.on(device).next().is_some()
                // SAFETY: the caller's promise.
                || unsafe { device.waits_for_host_signal(None) }
                || !is_submitted();
            let result = if polling {
                call_driver(0)
            } else {
                MutexGuard::unlocked(&mut state, || {
                    call_driver(left.min(DRIVER_SLICE).as_nanos() as u64)
                })
            };
            if result != vk::Result::TIMEOUT || left.is_zero() {
                return device.check_not_lost().map(|()| result);
            }
            if polling {
                self.changed.wait_for(&mut state, left.min(POLL_INTERVAL));
            }
        }
    }

    /// Asks about a fence or a semaphore without waiting.
    pub fn query(
        &self,
        device: &EmulatedDevice,
        call_driver: impl FnOnce() -> vk::Result,
    ) -> VkResult<vk::Result> {
        let _state = self.lock();
        device.check_not_lost().map(|()| call_driver())
    }

    /// Waits until one queue, or with `None` every queue, is idle. `call_driver` makes the real
    /// call.
    ///
    /// # Safety
    /// The device is alive.
    pub unsafe fn wait_idle(
        &self,
        device: &EmulatedDevice,
        queue: Option<vk::Queue>,
        call_driver: impl FnOnce() -> vk::Result,
    ) -> VkResult<vk::Result> {
        let mut state = self.lock();
        device.check_not_lost()?;
        let _waiter = Waiter::new(self, device);
        let in_the_way = |it: &DeferredBatch| queue.is_none_or(|queue| queue == it.queue);
        while state.backlog.on(device).any(in_the_way)
            // SAFETY: the caller's promise.
            || unsafe { device.waits_for_host_signal(queue) }
        {
            self.changed.wait_for(&mut state, POLL_INTERVAL);
        }
        let result = MutexGuard::unlocked(&mut state, call_driver);
        device.check_not_lost().map(|()| result)
    }
}

/// A guard that counts its thread as blocked until the guard is dropped.
struct Waiter<'a>(&'a AtomicUsize);

impl<'a> Waiter<'a> {
    fn new(schedule: &'a Schedule, device: &EmulatedDevice) -> Self {
        device.gpu.count(|counts| counts.blocked_waits += 1);
        schedule.waiters.fetch_add(1, SeqCst);
        Self(&schedule.waiters)
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
