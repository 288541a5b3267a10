//! Finds the emulator's state from a dispatchable handle.
//!
//! The Vulkan loader starts every dispatchable object with a pointer to a dispatch table. An
//! instance shares its table with its physical devices, and a device with its queues and command
//! buffers. Layers use that pointer as a key, and so does the emulator: handles stay the driver's
//! own.

use std::{collections::BTreeMap, sync::Arc};

use ash::vk::Handle;
use parking_lot::RwLock;

pub struct Registry<T>(RwLock<BTreeMap<usize, Arc<T>>>);

/// # Safety
/// `handle` is a live dispatchable handle from the Vulkan loader.
pub unsafe fn key(handle: impl Handle) -> usize {
    // SAFETY: such a handle is the address of an object whose first word is the table's address.
    unsafe { *(handle.as_raw() as *const usize) }
}

impl<T> Registry<T> {
    pub const fn new() -> Self {
        Self(RwLock::new(BTreeMap::new()))
    }

    /// # Safety
    /// `handle` is a live dispatchable handle from the Vulkan loader.
    pub unsafe fn insert(&self, handle: impl Handle, state: T) {
        // SAFETY: the caller's promise.
        self.0.write().insert(unsafe { key(handle) }, Arc::new(state));
    }

    /// Removes a handle's state. Call this before the driver destroys the object, because a new
    /// object may then get the same key.
    ///
    /// # Safety
    /// `handle` is a live dispatchable handle from the Vulkan loader.
    pub unsafe fn remove(&self, handle: impl Handle) {
        // SAFETY: the caller's promise.
        self.0.write().remove(&unsafe { key(handle) });
    }

    /// # Safety
    /// `handle` is null or a live dispatchable handle from the Vulkan loader.
    pub unsafe fn find(&self, handle: impl Handle + Copy) -> Option<Arc<T>> {
        if handle.is_null() {
            return None;
        }
        // SAFETY: the caller's promise.
        self.0.read().get(&unsafe { key(handle) }).cloned()
    }

    /// # Safety
    /// `handle` is a live dispatchable handle that was made through the emulator.
    pub unsafe fn get(&self, handle: impl Handle + Copy) -> Arc<T> {
        // SAFETY: the caller's promise.
        unsafe { self.find(handle) }.expect("this Vulkan handle was not made through the emulator")
    }

    pub fn filter(&self, keep: impl Fn(&T) -> bool) -> Vec<Arc<T>> {
        self.0.read().values().filter(|state| keep(state)).cloned().collect()
    }
}
