//! What lets a device be closed while its handles live on.
//!
//! A call that uses the driver or mapped memory holds the state's lock or a [`DeviceGuard`]. Closing takes
//! that lock at a moment with no visit, and after it both are refused.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use ash::vk;
use parking_lot::Mutex;

use super::gpu::Gpu;
use crate::error::{Error, Result, error};

const CLOSED: usize = 1 << (usize::BITS - 1);

#[derive(Debug, Default)]
pub(crate) struct Shutdown {
    /// How many visits there are, and the bit `CLOSED`.
    guards: AtomicUsize,
    tracked: Mutex<HashSet<TrackedObject>>,
}

/// An object whose owner may be out of the state's reach, such as an encoder that the user holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum TrackedObject {
    CommandPool(vk::CommandPool),
    DescriptorPool(vk::DescriptorPool),
    Semaphore(vk::Semaphore),
}

/// Keeps the device from being closed.
#[derive(Debug)]
pub(crate) struct DeviceGuard<'a>(&'a AtomicUsize);

impl Gpu {
    #[inline]
    pub fn keep_open(&self) -> Result<DeviceGuard<'_>> {
        let before = self.shutdown.guards.fetch_add(1, Ordering::Acquire);
        let guard = DeviceGuard(&self.shutdown.guards);
        if before & CLOSED == 0 {
            return Ok(guard);
        }
        // The closing thread may not have said so yet.
        self.lost.store(true, Ordering::Relaxed);
        Err(self.lost_error())
    }

    pub fn is_closed(&self) -> bool {
        self.shutdown.guards.load(Ordering::Acquire) & CLOSED != 0
    }

    /// Closes it, unless there is a visit or it is closed already. From then on it counts as lost.
    pub fn try_close(&self) -> bool {
        let guards = &self.shutdown.guards;
        let closed =
            guards.compare_exchange(0, CLOSED, Ordering::AcqRel, Ordering::Relaxed).is_ok();
        self.lost.fetch_or(closed, Ordering::Relaxed);
        closed
    }

    #[cold]
    pub(super) fn lost_error(&self) -> Error {
        error!(DeviceLost, "the device is {}", if self.is_closed() { "closed" } else { "lost" })
    }

    /// Takes a new object of this device, for [`destroy`](Self::destroy).
    pub fn track(&self, object: TrackedObject) {
        self.shutdown.tracked.lock().insert(object);
    }

    /// Does nothing if closing has destroyed it.
    ///
    /// # Safety
    /// The object is the caller's, and nothing uses it.
    pub unsafe fn destroy(&self, object: TrackedObject) {
        let mut tracked = self.shutdown.tracked.lock();
        if tracked.remove(&object) {
            // SAFETY: by the contract. Closing waits for the lock.
            unsafe { object.destroy(&self.device) };
        }
    }

    /// # Safety
    /// The device is closed, and its work has finished.
    pub unsafe fn destroy_tracked(&self) {
        // SAFETY: by the contract, nothing uses them.
        self.shutdown.tracked.lock().drain().for_each(|it| unsafe { it.destroy(&self.device) });
    }
}

impl TrackedObject {
    /// # Safety
    /// It is a live object of the device, and nothing uses it.
    unsafe fn destroy(self, device: &ash::Device) {
        // SAFETY: by the contract.
        unsafe {
            match self {
                Self::CommandPool(pool) => device.destroy_command_pool(pool, None),
                Self::DescriptorPool(pool) => device.destroy_descriptor_pool(pool, None),
                Self::Semaphore(semaphore) => device.destroy_semaphore(semaphore, None),
            }
        }
    }
}

impl Drop for DeviceGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Release);
    }
}
