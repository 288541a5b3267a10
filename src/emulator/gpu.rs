//! The state of one emulated GPU, shared by its `Emulator` and every instance and device on it.

use std::{
    collections::BTreeSet,
    fmt,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use ash::{prelude::VkResult, vk};
use parking_lot::Mutex;

use super::{
    Counts, GpuLayout, HeapUsage,
    call_blocker::CallBlocker,
    faults::{Effect, Faults, MayFail},
    habit::Habits,
    object_table::{ObjectId, ObjectInfo, ObjectTable},
    schedule::Schedule,
};

/// Bounds the violations and debug names kept, so that a long run cannot exhaust memory.
const MAX_LOG_ENTRIES: usize = 4096;

/// One emulated GPU. Its own mutexes are leaf locks: no other lock is taken while one is held.
pub struct EmulatedGpu {
    pub layout: GpuLayout,
    /// The Vulkan loader, or in a layer, the rest of the chain.
    pub driver: ash::Entry,
    pub poison: AtomicBool,
    pub memory_budget: AtomicBool,
    /// Whether the GPU is lost, and so refuses new devices. Each device has a flag of its own,
    /// which is never cleared.
    pub lost: AtomicBool,
    pub faults: Faults,
    pub habits: Habits,
    pub memory_call_blocker: CallBlocker,
    pub schedule: Schedule,
    pub counts: Mutex<Counts>,
    pub heaps: Mutex<Vec<HeapUsage>>,
    pub budgets: Mutex<Vec<u64>>,
    pub objects: Mutex<ObjectTable>,
    pub violations: Mutex<Vec<String>>,
    pub on_violation: fn(),
    pub debug_names: Mutex<BTreeSet<String>>,
}

impl EmulatedGpu {
    pub fn new(layout: GpuLayout, driver: ash::Entry) -> Self {
        Self {
            heaps: Mutex::new(vec![HeapUsage::default(); layout.heaps.len()]),
            budgets: Mutex::new(layout.heaps.iter().map(|heap| heap.size).collect()),
            layout,
            driver,
            poison: AtomicBool::new(true),
            memory_budget: AtomicBool::new(true),
            lost: AtomicBool::new(false),
            faults: Faults::default(),
            habits: Habits::default(),
            memory_call_blocker: CallBlocker::default(),
            schedule: Schedule::default(),
            counts: Mutex::default(),
            objects: Mutex::default(),
            violations: Mutex::default(),
            on_violation: || {},
            debug_names: Mutex::default(),
        }
    }

    /// Runs a call that can fail, unless an injected fault is due. The caller must hold no lock.
    pub fn fallible(
        &self,
        may_fail: MayFail,
        call: impl FnOnce() -> VkResult<vk::Result>,
    ) -> vk::Result {
        match self.faults.next_call() {
            Some(Effect::DeviceLost) => self.lose(),
            Some(effect) => return may_fail.out_of_memory_code(effect),
            None => {}
        }
        call().unwrap_or_else(|error| error)
    }

    pub fn lose(&self) {
        self.lost.store(true, SeqCst);
        self.schedule.lose_devices(self);
    }

    pub fn count(&self, update: impl FnOnce(&mut Counts)) {
        update(&mut self.counts.lock());
    }

    /// Counts a new object, and adds it to the object table.
    pub fn created(&self, id: ObjectId, object: ObjectInfo) {
        self.count(|counts| {
            counts.objects += 1;
            match id.kind {
                vk::ObjectType::BUFFER => counts.buffers += 1,
                vk::ObjectType::IMAGE => counts.images += 1,
                vk::ObjectType::SEMAPHORE => counts.semaphores += 1,
                vk::ObjectType::FENCE => counts.fences += 1,
                vk::ObjectType::COMMAND_POOL => counts.command_pools += 1,
                vk::ObjectType::COMMAND_BUFFER => counts.command_buffers += 1,
                vk::ObjectType::DEVICE_MEMORY => {
                    counts.allocations += 1;
                    counts.bytes_allocated += object.size.unwrap_or(0);
                }
                _ => {}
            }
        });
        self.objects.lock().live.insert(id, object);
    }

    pub fn violation(&self, call: &str, rule: impl fmt::Display) {
        let mut violations = self.violations.lock();
        if violations.len() < MAX_LOG_ENTRIES {
            violations.push(format!("{call}: {rule}"));
            drop(violations);
            (self.on_violation)();
        }
    }

    /// Records a violation, and returns the error code for the call that caused it.
    pub fn refuse(&self, call: &str, rule: impl fmt::Display) -> vk::Result {
        self.violation(call, rule);
        vk::Result::ERROR_VALIDATION_FAILED_EXT
    }

    /// Remembers a debug name or label. Only the first use of a name allocates.
    pub fn note_debug_name(&self, name: &str) {
        let mut names = self.debug_names.lock();
        if names.len() < MAX_LOG_ENTRIES && !names.contains(name) {
            names.insert(name.to_owned());
        }
    }

    pub fn reserve(&self, heap: usize, size: u64) -> VkResult<()> {
        let usage = &mut self.heaps.lock()[heap];
        if size > self.layout.heaps[heap].size - usage.used {
            return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
        }
        usage.used += size;
        usage.peak = usage.peak.max(usage.used);
        Ok(())
    }

    pub fn give_back(&self, heap: usize, size: u64) {
        self.heaps.lock()[heap].used -= size;
    }
}
