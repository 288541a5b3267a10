//! Timeline semaphores, which tell how far the GPU has got, and deadlines for waiting on them.
//!
//! Every submission signals its serial on a [`Timeline`], so one comparison tells whether the GPU
//! has finished with a resource. The device has one timeline, and each loader has its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use ash::prelude::VkResult;
use ash::vk;

use super::serial::Serial;
use crate::error::{Result, ensure};
use crate::vulkan::{Gpu, TrackedObject, until_idle_or_lost};

/// The time at which a wait gives up.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Deadline {
    /// This is `None` if the wait never gives up, as when its end is too far away to represent.
    end: Option<Instant>,
    /// The length of time that the deadline was made from.
    pub timeout: Duration,
}

impl Deadline {
    /// The longest that a wait sleeps at once. Between slices it checks whether the device was
    /// lost, or the operation was aborted on another thread.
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

    /// How long a wait may sleep next: one slice, or the time that is left if that is less.
    pub fn next_slice(self) -> Duration {
        self.end.map_or(Self::SLICE, |end| {
            end.saturating_duration_since(Instant::now()).min(Self::SLICE)
        })
    }
}

/// A timeline semaphore, with the last serials that were submitted and seen to complete.
#[derive(Debug)]
pub(crate) struct Timeline {
    pub gpu: Arc<Gpu>,
    pub semaphore: vk::Semaphore,
    /// The latest serial that something is waiting for. If it is above `submitted`, the next
    /// submission must be made even if it has no commands.
    required: AtomicU64,
    /// The last serial that the driver has accepted.
    submitted: AtomicU64,
    /// The last serial that any thread has seen complete. The GPU may be further on.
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

    /// The last serial that is known to be complete. Unlike `refresh`, this does not ask the
    /// driver.
    #[inline]
    pub fn completed(&self) -> Serial {
        self.completed.load(Ordering::Acquire)
    }

    /// Returns the serial of the next submission, and makes sure that the next submit is not
    /// skipped for being empty. Call this under the state's lock, for something that will wait for
    /// the serial.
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

    /// Notes that the driver has accepted the submission that signals `serial`. Never call this
    /// sooner, or a thread could wait for a serial that nothing will signal.
    pub fn mark_submitted(&self, serial: Serial) {
        self.submitted.store(serial, Ordering::Release);
    }

    /// Returns the last completed serial. The driver is asked, unless everything that was submitted
    /// is known to be complete.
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

    /// Reads the semaphore, only so that the driver can report a lost device. A thread that waits
    /// for another thread calls this now and then, since nothing else may be calling the driver.
    pub fn probe_for_loss(&self) {
        // A loss is noted in the `Gpu`. Any other error leaves the question for the next probe.
        let _ = self.read_semaphore();
    }

    /// Whether `serial` is complete. The driver is asked only if that is not known already.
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

    /// Blocks until `serial` completes or `cancelled` returns true, and returns `Ok` for both.
    /// Fails if the deadline passes, or the device is lost or closed.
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

    /// Blocks with no deadline until `serial` completes, or the device is lost or closed. Returns
    /// false if the driver kept failing the wait, so that the GPU may still be using the objects.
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

    /// Calls `vkWaitSemaphores`. The caller must keep the device from being closed meanwhile.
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
        // SAFETY: the owner, which is the device's state or a loader, waits for its submissions
        // before it drops the timeline.
        unsafe { self.gpu.destroy(TrackedObject::Semaphore(self.semaphore)) };
    }
}

/// Makes a driver call, and repeats it once if the driver was out of memory. A brief lack of memory
/// should not stop a large write half way.
fn with_one_retry<T>(call: impl Fn() -> VkResult<T>) -> VkResult<T> {
    match call() {
        Err(vk::Result::ERROR_OUT_OF_HOST_MEMORY | vk::Result::ERROR_OUT_OF_DEVICE_MEMORY) => {
            call()
        }
        result => result,
    }
}

/// Turns a semaphore value of `u64::MAX` into a lost device. Some drivers report a loss as success
/// with that value, though the work never ran.
fn unless_lost(value: u64) -> VkResult<u64> {
    if value == u64::MAX { Err(vk::Result::ERROR_DEVICE_LOST) } else { Ok(value) }
}
