//! The bookkeeping that lets a device be closed while handles to it still exist.
//!
//! A call that uses the driver or mapped memory holds either the state's lock or a [`DeviceGuard`].
//! The device is closed under the state's lock, at a moment when no guard exists. From then on the
//! device counts as lost, and no call can get a guard or pass the check that comes with the lock.
//!
//! Closing must also destroy objects whose owners are out of its reach, so such objects are
//! registered here as [`TrackedObject`]s.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use ash::vk;
use parking_lot::Mutex;

use super::gpu::Gpu;
use crate::error::{Error, Result, error};

/// The bit of `Shutdown::guards` that says that the device is closed.
const CLOSED: usize = 1 << (usize::BITS - 1);

/// Whether the device is closed, what is keeping it open, and the objects that closing must
/// destroy.
#[derive(Debug, Default)]
pub(crate) struct Shutdown {
    /// The number of live [`DeviceGuard`]s, and the `CLOSED` bit. The two share an atomic so that
    /// closing can check for guards and forbid new ones in one step.
    guards: AtomicUsize,
    tracked: Mutex<HashSet<TrackedObject>>,
}

/// A Vulkan object that closing must destroy, but whose owner may be outside the device's state.
/// The command pool of an encoder that the user holds is an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum TrackedObject {
    CommandPool(vk::CommandPool),
    DescriptorPool(vk::DescriptorPool),
    Semaphore(vk::Semaphore),
}

/// A guard that keeps the device from being closed for as long as the guard exists.
#[derive(Debug)]
pub(crate) struct DeviceGuard<'a>(&'a AtomicUsize);

impl Gpu {
    /// Returns a guard that keeps the device from being closed, or an error if it is closed
    /// already. A device that is lost but not closed still gives guards.
    #[inline]
    pub fn keep_open(&self) -> Result<DeviceGuard<'_>> {
        let before = self.shutdown.guards.fetch_add(1, Ordering::Acquire);
        let guard = DeviceGuard(&self.shutdown.guards);
        if before & CLOSED == 0 {
            return Ok(guard);
        }
        // The closing thread may not have set `lost` yet.
        self.lost.store(true, Ordering::Relaxed);
        Err(self.lost_error())
    }

    pub fn is_closed(&self) -> bool {
        self.shutdown.guards.load(Ordering::Acquire) & CLOSED != 0
    }

    /// Marks the device as closed, unless a [`DeviceGuard`] exists or the device is closed already.
    /// Returns whether this call closed it. A closed device counts as lost.
    pub fn try_close(&self) -> bool {
        let guards = &self.shutdown.guards;
        let closed =
            guards.compare_exchange(0, CLOSED, Ordering::AcqRel, Ordering::Relaxed).is_ok();
        self.lost.fetch_or(closed, Ordering::Relaxed);
        closed
    }

    /// Makes the device-lost error, whose message says whether the device was closed or lost.
    #[cold]
    pub(super) fn lost_error(&self) -> Error {
        error!(DeviceLost, "the device is {}", if self.is_closed() { "closed" } else { "lost" })
    }

    /// Registers a new object of this device. Either its owner destroys the object with
    /// [`destroy`](Self::destroy), or closing the device does.
    pub fn track(&self, object: TrackedObject) {
        self.shutdown.tracked.lock().insert(object);
    }

    /// Destroys a tracked object, unless closing the device has already destroyed it.
    ///
    /// # Safety
    /// The caller owns the object, and nothing uses it.
    pub unsafe fn destroy(&self, object: TrackedObject) {
        let mut tracked = self.shutdown.tracked.lock();
        if tracked.remove(&object) {
            // SAFETY: by the contract. Closing needs the `tracked` lock, so it cannot finish during
            // this call.
            unsafe { object.destroy(&self.device) };
        }
    }

    /// Destroys every object that is still tracked, as the last step of closing.
    ///
    /// # Safety
    /// The device is closed, and its work has finished.
    pub unsafe fn destroy_tracked(&self) {
        // SAFETY: by the contract, nothing uses the objects.
        self.shutdown.tracked.lock().drain().for_each(|it| unsafe { it.destroy(&self.device) });
    }
}

impl TrackedObject {
    /// # Safety
    /// `self` is a live object of `device`, and nothing uses it.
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
