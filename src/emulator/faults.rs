//! Decides which fallible calls fail.

use std::{
    ops::Range,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use ash::vk;
use parking_lot::Mutex;

/// A failure to schedule with [`Emulator::fail`](super::Emulator::fail).
///
/// Calls are numbered from then on: `nth` is 1 for the next fallible call. 0 also means the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    effect: Effect,
    nth: u64,
    times: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Effect {
    OutOfDeviceMemory,
    OutOfHostMemory,
    DeviceLost,
}

impl Fault {
    /// The `nth` fallible call does nothing and returns `ERROR_OUT_OF_DEVICE_MEMORY`, or
    /// `ERROR_OUT_OF_HOST_MEMORY` if the specification allows it only that. A failed
    /// `vkEndCommandBuffer` still ends the recording.
    pub fn out_of_memory(nth: u64) -> Self {
        Self { effect: Effect::OutOfDeviceMemory, nth, times: 1 }
    }

    /// Like [`out_of_memory`](Self::out_of_memory), but with the host's code wherever it is
    /// allowed.
    pub fn out_of_host_memory(nth: u64) -> Self {
        Self { effect: Effect::OutOfHostMemory, nth, times: 1 }
    }

    /// The device is lost, as by [`lose_device`](super::Emulator::lose_device), just before the
    /// `nth` fallible call.
    pub fn device_lost(nth: u64) -> Self {
        Self { effect: Effect::DeviceLost, nth, times: 1 }
    }

    /// Fails this many fallible calls in a row. `u64::MAX` lasts until
    /// [`heal`](super::Emulator::heal).
    #[must_use]
    pub fn times(mut self, times: u64) -> Self {
        self.times = times;
        self
    }
}

/// The errors that the specification lists for a call, of those that the emulator injects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum MayFail {
    HostMemory,
    DeviceMemory,
    Memory,
    MemoryOrLoss,
}

impl MayFail {
    pub fn out_of_memory_code(self, effect: Effect) -> vk::Result {
        match (self, effect) {
            (Self::DeviceMemory, _) => vk::Result::ERROR_OUT_OF_DEVICE_MEMORY,
            (Self::HostMemory, _) | (_, Effect::OutOfHostMemory) => {
                vk::Result::ERROR_OUT_OF_HOST_MEMORY
            }
            _ => vk::Result::ERROR_OUT_OF_DEVICE_MEMORY,
        }
    }
}

/// The faults that are scheduled, and the counters that decide when they are due.
#[derive(Default)]
pub(super) struct Faults {
    pub calls: AtomicU64,
    pub injected: AtomicU64,
    /// Whether `plan` has entries. While it has none, a fallible call takes no lock.
    armed: AtomicBool,
    /// Each scheduled fault, with the numbers of the calls that it hits.
    plan: Mutex<Vec<(Range<u64>, Effect)>>,
    /// A countdown to the allocation that is to fail, where 1 is the next. 0 means that none is.
    failing_allocation: AtomicU64,
}

impl Faults {
    pub fn schedule(&self, fault: Fault) {
        let mut plan = self.plan.lock();
        // `armed` is set before the call count is read, so that any call with a later number looks
        // at the plan.
        self.armed.store(true, SeqCst);
        let first = self.calls.load(SeqCst).saturating_add(fault.nth.saturating_sub(1));
        plan.push((first..first.saturating_add(fault.times), fault.effect));
    }

    pub fn clear(&self) {
        let mut plan = self.plan.lock();
        plan.clear();
        self.armed.store(false, SeqCst);
    }

    pub fn fail_allocation(&self, nth: u64) {
        self.failing_allocation.store(nth, SeqCst);
    }

    /// Counts an allocation, and returns whether it is the one to fail.
    pub fn next_allocation_fails(&self) -> bool {
        self.failing_allocation.fetch_update(SeqCst, SeqCst, |nth| nth.checked_sub(1)) == Ok(1)
    }

    /// Counts a fallible call, and returns the fault that is due at it, if any.
    pub fn next_call(&self) -> Option<Effect> {
        let call = self.calls.fetch_add(1, SeqCst);
        if !self.armed.load(SeqCst) {
            return None;
        }
        let plan = self.plan.lock();
        let due = plan.iter().filter(|(calls, _)| calls.contains(&call)).map(|&(_, effect)| effect);
        // If both are due at the same call, device loss wins over running out of memory.
        let effect = due.max_by_key(|&effect| effect == Effect::DeviceLost)?;
        self.injected.fetch_add(1, SeqCst);
        Some(effect)
    }
}
