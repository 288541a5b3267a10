//! What lets a device be closed while its handles live on.
//!
//! A call that uses the driver or mapped memory holds the state's lock or a [`Visit`]. Closing takes
//! that lock at a moment with no visit, and after it both are refused.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use ash::vk;
use parking_lot::Mutex;

use super::gpu::Gpu;
use crate::error::{Error, Result, error};

const CLOSED: usize = 1 << (usize::BITS - 1);

#[derive(Debug, Default)]
pub(crate) struct Life {
    /// How many visits there are, and the bit `CLOSED`.
    visits: AtomicUsize,
    tracked: Mutex<HashSet<Tracked>>,
}

/// An object whose owner may be out of the state's reach, such as an encoder that the user holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Tracked {
    CommandPool(vk::CommandPool),
    DescriptorPool(vk::DescriptorPool),
    Semaphore(vk::Semaphore),
}

/// Keeps the device from being closed.
#[derive(Debug)]
pub(crate) struct Visit<'a>(&'a AtomicUsize);

impl Gpu {
    #[inline]
    pub fn visit(&self) -> Result<Visit<'_>> {
        let before = self.life.visits.fetch_add(1, Ordering::Acquire);
        let visit = Visit(&self.life.visits);
        if before & CLOSED == 0 {
            return Ok(visit);
        }
        // The closing thread may not have said so yet.
        self.lost.store(true, Ordering::Relaxed);
        Err(self.why_unusable())
    }

    pub fn is_closed(&self) -> bool {
        self.life.visits.load(Ordering::Acquire) & CLOSED != 0
    }

    /// Closes it, unless there is a visit or it is closed already. From then on it counts as lost.
    pub fn try_close(&self) -> bool {
        let visits = &self.life.visits;
        let closed =
            visits.compare_exchange(0, CLOSED, Ordering::AcqRel, Ordering::Relaxed).is_ok();
        self.lost.fetch_or(closed, Ordering::Relaxed);
        closed
    }

    #[cold]
    pub(super) fn why_unusable(&self) -> Error {
        error!(DeviceLost, "the device is {}", if self.is_closed() { "closed" } else { "lost" })
    }

    /// Takes a new object of this device, for [`destroy`](Self::destroy).
    pub fn track(&self, object: Tracked) {
        self.life.tracked.lock().insert(object);
    }

    /// Does nothing if closing has destroyed it.
    ///
    /// # Safety
    /// The object is the caller's, and nothing uses it.
    pub unsafe fn destroy(&self, object: Tracked) {
        let mut tracked = self.life.tracked.lock();
        if tracked.remove(&object) {
            // SAFETY: by the contract. Closing waits for the lock.
            unsafe { object.destroy(&self.device) };
        }
    }

    /// # Safety
    /// The device is closed, and its work has finished.
    pub unsafe fn destroy_tracked(&self) {
        // SAFETY: by the contract, nothing uses them.
        self.life.tracked.lock().drain().for_each(|it| unsafe { it.destroy(&self.device) });
    }
}

impl Tracked {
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

impl Drop for Visit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Release);
    }
}
