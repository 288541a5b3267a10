//! The timeline semaphore that every lifetime is measured against.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use ash::prelude::VkResult;
use ash::vk;

use super::serial::Serial;
use crate::error::{Result, ensure};
use crate::vulkan::{Gpu, TrackedObject, until_idle_or_lost};

/// When a wait gives up. One too far away to represent never does.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Deadline {
    end: Option<Instant>,
    pub timeout: Duration,
}

impl Deadline {
    /// Waits are cut into slices this long, to notice a loss or an abort on another thread.
    pub const SLICE: Duration = Duration::from_millis(50);

    pub const NEVER: Self = Self { end: None, timeout: Duration::MAX };

    pub fn after(timeout: Duration) -> Self {
        Self { end: Instant::now().checked_add(timeout), timeout }
    }

    /// The deadline of a call that tries once and does not wait.
    pub fn now() -> Self {
        Self::after(Duration::ZERO)
    }

    pub fn has_passed(self) -> bool {
        self.next_slice().is_zero()
    }

    pub fn next_slice(self) -> Duration {
        self.end.map_or(Self::SLICE, |end| {
            end.saturating_duration_since(Instant::now()).min(Self::SLICE)
        })
    }
}

#[derive(Debug)]
pub(crate) struct Timeline {
    pub gpu: Arc<Gpu>,
    pub semaphore: vk::Semaphore,
    /// One more than `submitted`, if anything is waiting for the next submission.
    required: AtomicU64,
    submitted: AtomicU64,
    /// The latest that any thread has seen complete. The GPU may be further on.
    completed: AtomicU64,
}

impl Timeline {
    pub fn new(gpu: Arc<Gpu>) -> Result<Self> {
        let mut kind =
            vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
        let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
        // SAFETY: every device that the library runs on has timeline semaphores enabled.
        let semaphore =
            gpu.check("vkCreateSemaphore", unsafe { gpu.device.create_semaphore(&info, None) })?;
        gpu.track(TrackedObject::Semaphore(semaphore));
        // SAFETY: the semaphore is new, so nothing else has it.
        unsafe { gpu.name(semaphore, "vkstage timeline") };
        let (required, submitted, completed) = Default::default();
        Ok(Self { gpu, semaphore, required, submitted, completed })
    }

    #[inline]
    pub fn submitted(&self) -> Serial {
        self.submitted.load(Ordering::Acquire)
    }

    #[inline]
    pub fn completed(&self) -> Serial {
        self.completed.load(Ordering::Acquire)
    }

    /// The serial of the next submission, which must now really be made. Call it under the state's
    /// lock, for something that will be part of that submission.
    #[inline]
    pub fn require_next_submit(&self) -> Serial {
        let next = self.submitted() + 1;
        self.required.store(next, Ordering::Relaxed);
        next
    }

    /// Whether something waits for the next serial, so that even an empty submit must be made.
    pub fn is_next_submit_required(&self) -> bool {
        self.required.load(Ordering::Relaxed) > self.submitted()
    }

    /// Call only after the driver has accepted the submission that signals `serial`.
    pub fn mark_submitted(&self, serial: Serial) {
        self.submitted.store(serial, Ordering::Release);
    }

    /// Asks the driver how far the GPU has come, unless it is known to be idle.
    pub fn refresh(&self) -> Result<Serial> {
        self.gpu.check_not_lost()?;
        let submitted = self.submitted();
        if self.completed() < submitted {
            let value = self.read_semaphore()?;
            // Another thread's submission can finish before it is marked as submitted.
            self.completed.fetch_max(value.min(submitted), Ordering::AcqRel);
        }
        Ok(self.completed())
    }

    /// Asks the driver something, only so that it can say if the device is lost. A wait for another
    /// thread calls this now and then, since nothing else may be calling the driver meanwhile.
    pub fn probe_for_loss(&self) {
        // A loss is noted in the `Gpu`. Any other error leaves the question for the next probe.
        let _ = self.read_semaphore();
    }

    pub fn has_reached(&self, serial: Serial) -> Result<bool> {
        self.gpu.check_not_lost()?;
        Ok(self.completed() >= serial || self.refresh()? >= serial)
    }

    /// Keeps asking whether `serial` is complete, for at most `limit`, without going to sleep.
    pub fn spin(&self, serial: Serial, limit: Duration) -> Result<()> {
        let deadline = Deadline::after(limit);
        while !deadline.has_passed() && !self.has_reached(serial)? {
            std::thread::yield_now();
        }
        Ok(())
    }

    /// Blocks until `serial` completes or `cancelled` says so.
    pub fn wait(
        &self,
        serial: Serial,
        deadline: Deadline,
        cancelled: impl Fn() -> bool,
    ) -> Result<()> {
        debug_assert!(serial <= self.submitted(), "nothing will ever signal this serial");
        loop {
            self.gpu.check_not_lost()?;
            if cancelled() || self.completed() >= serial {
                return Ok(());
            }
            let _guard = self.gpu.keep_open()?;
            let waited = self.wait_in_driver(serial, deadline.next_slice());
            if waited != Err(vk::Result::TIMEOUT) {
                self.gpu.check("vkWaitSemaphores", waited)?;
                // A lost device can end the wait with success. Only the value tells the two apart.
                if self.refresh()? >= serial {
                    return Ok(());
                }
            }
            ensure!(
                !deadline.has_passed(),
                Timeout,
                "submission {serial} did not finish within {:?}",
                deadline.timeout
            );
        }
    }

    /// Blocks until the GPU has got to `serial` or is lost. Says whether that could be
    /// confirmed.
    pub fn wait_before_destroying(&self, serial: Serial) -> bool {
        if self.completed() >= serial {
            return true;
        }
        let Ok(_guard) = self.gpu.keep_open() else { return true };
        until_idle_or_lost(|| self.wait_in_driver(serial, Duration::MAX)).is_ok()
    }

    fn read_semaphore(&self) -> Result<Serial> {
        let _guard = self.gpu.keep_open()?;
        // SAFETY: the semaphore is a live timeline semaphore of this device.
        let value = with_one_retry(|| unsafe {
            self.gpu.device.get_semaphore_counter_value(self.semaphore)
        });
        self.gpu.check("vkGetSemaphoreCounterValue", value.and_then(unless_lost))
    }

    /// The caller keeps the device from being closed.
    fn wait_in_driver(&self, serial: Serial, timeout: Duration) -> VkResult<()> {
        let (semaphores, values) = ([self.semaphore], [serial]);
        let info = vk::SemaphoreWaitInfo::default().semaphores(&semaphores).values(&values);
        let nanoseconds = u64::try_from(timeout.as_nanos()).unwrap_or(u64::MAX);
        // SAFETY: the semaphore is a live timeline semaphore of this device.
        with_one_retry(|| unsafe { self.gpu.device.wait_semaphores(&info, nanoseconds) })
    }
}

impl Drop for Timeline {
    fn drop(&mut self) {
        // SAFETY: the device's state holds this, and drains the queue before it lets go.
        unsafe { self.gpu.destroy(TrackedObject::Semaphore(self.semaphore)) };
    }
}

/// A passing lack of memory in the driver should not stop a large write half way.
fn with_one_retry<T>(call: impl Fn() -> VkResult<T>) -> VkResult<T> {
    match call() {
        Err(vk::Result::ERROR_OUT_OF_HOST_MEMORY | vk::Result::ERROR_OUT_OF_DEVICE_MEMORY) => {
            call()
        }
        result => result,
    }
}

/// Some drivers report a loss as success with this value, though the work never ran.
fn unless_lost(value: u64) -> VkResult<u64> {
    if value == u64::MAX { Err(vk::Result::ERROR_DEVICE_LOST) } else { Ok(value) }
}
