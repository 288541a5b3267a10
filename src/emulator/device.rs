//! The state of one logical device, and the emulator's own uses of the real one.

use std::{
    collections::HashMap,
    ops::Range,
    ptr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use ash::{
    prelude::VkResult,
    vk::{self, Handle},
};
use parking_lot::Mutex;

use super::{
    Habit,
    allocation::{Allocation, Backing},
    faults::MayFail,
    gpu::Gpu,
    hooks::DeviceFns,
    ledger::{Id, Object},
    queues::{Queues, Tracker},
    registry::Registry,
    schedule::{
        submission::{Batches, KeptBatch},
        timelines::Timelines,
    },
};

pub static DEVICES: Registry<Device> = Registry::new();

/// How long the drain of a lost device waits for a semaphore to catch up with its submitted
/// signals.
const CATCH_UP_TIMEOUT_NS: u64 = 10_000_000_000;

pub struct Device {
    pub gpu: Arc<Gpu>,
    pub handle: vk::Device,
    pub instance: vk::Instance,
    pub physical: vk::PhysicalDevice,
    pub real: DeviceFns,
    pub format_properties: vk::PFN_vkGetPhysicalDeviceFormatProperties,
    pub backing: Backing,
    /// Memory with any of these flags needs a feature that the device was created without.
    pub forbidden_memory: vk::MemoryPropertyFlags,
    /// Whether it is a portability device that was created without `imageView2DOn3DImage`.
    pub forbids_slice_views: bool,
    pub queues: Queues,
    /// Only where several emulated queues share the real one.
    pub tracker: Option<Mutex<Tracker>>,
    pub lost: AtomicBool,
    /// What the work names that a loss kept from running, until the program waits.
    pub abandoned: Mutex<Vec<Id>>,
    pub allocations: Mutex<HashMap<vk::DeviceMemory, Arc<Allocation>>>,
    pub timelines: Mutex<Timelines>,
    /// Room to sort a copy's regions in, kept so that recording does not allocate.
    pub sorted_regions: Mutex<Vec<Range<u64>>>,
}

impl Device {
    pub fn id(&self, object: impl Handle) -> Id {
        Id::new(self.handle, object)
    }

    /// Reads or changes the ledger's entry for a live object.
    pub fn with_object<R>(&self, id: Id, visit: impl FnOnce(&mut Object) -> R) -> Option<R> {
        self.gpu.ledger.lock().live.get_mut(&id).map(visit)
    }

    /// Runs a fallible call, unless a fault is due or the call must report a loss.
    pub fn fallible(
        &self,
        may_fail: MayFail,
        call: impl FnOnce() -> VkResult<vk::Result>,
    ) -> vk::Result {
        let result = self.gpu.fallible(may_fail, || match may_fail {
            MayFail::MemoryOrLoss => self.check_not_lost().and_then(|()| call()),
            _ => call(),
        });
        // A lost device says so wherever it may, even if it is short of memory too.
        let shortage = matches!(
            result,
            vk::Result::ERROR_OUT_OF_HOST_MEMORY | vk::Result::ERROR_OUT_OF_DEVICE_MEMORY
        );
        match self.check_not_lost() {
            Err(lost) if shortage && may_fail == MayFail::MemoryOrLoss => lost,
            _ => result,
        }
    }

    /// What a submit, a wait or a query of either kind of signal tells the program.
    pub fn admit(&self, result: vk::Result) -> vk::Result {
        match result {
            vk::Result::ERROR_DEVICE_LOST if self.gpu.habits.has(Habit::SilentLoss) => {
                vk::Result::SUCCESS
            }
            _ => result,
        }
    }

    /// Notes work that a loss keeps from running.
    pub fn abandon(&self, batch: &KeptBatch) {
        if self.gpu.habits.has(Habit::PendingAfterLoss) {
            self.abandoned.lock().extend(batch.objects(self));
        }
    }

    /// Reports a call that changes or destroys something that abandoned work needs.
    pub fn check_not_abandoned(&self, call: &str, is_affected: impl Fn(Id) -> bool) {
        if let Some(Id { kind, handle, .. }) =
            self.abandoned.lock().iter().find(|&&id| is_affected(id))
        {
            let rule = "is pending: the program has not waited for it since the device was lost";
            self.gpu.violation(call, format!("the work that names {kind:?} {handle:#x} {rule}"));
        }
    }

    pub fn check_not_lost(&self) -> VkResult<()> {
        if self.lost.load(SeqCst) { Err(vk::Result::ERROR_DEVICE_LOST) } else { Ok(()) }
    }

    /// Reports a call that changes or destroys `object` while held work needs it.
    pub fn check_unused(&self, call: &str, object: impl Handle) {
        let object = self.id(object);
        self.gpu.schedule.check_unused(self, call, |id| id == object);
    }

    /// Updates the tracker, if there is one.
    pub fn track(&self, update: impl FnOnce(&mut Tracker)) {
        if let Some(tracker) = &self.tracker {
            update(&mut tracker.lock());
        }
    }

    /// An object, as a violation names it.
    pub fn describe(&self, id: Id) -> String {
        self.with_object(id, |it| it.describe(&id))
            .unwrap_or_else(|| Object::default().describe(&id))
    }

    /// Really submits.
    ///
    /// # Safety
    /// As for `vkQueueSubmit`, but the queue needs no synchronization.
    pub unsafe fn submit(
        &self,
        queue: vk::Queue,
        batches: Batches,
        fence: vk::Fence,
    ) -> VkResult<()> {
        let real_queue = self.queues.lock_real(queue);
        // SAFETY: the caller's promise, and the queue is locked.
        let result = unsafe { batches.send(self, *real_queue, fence) };
        drop(real_queue);
        self.lost.fetch_or(result == vk::Result::ERROR_DEVICE_LOST, SeqCst);
        result.result()?;
        let mut timelines = self.timelines.lock();
        batches.for_each_semaphore(|operation| timelines.note(queue, operation));
        Ok(())
    }

    /// Whether work on a queue, or with `None` on any, waits for a signal that nothing has
    /// submitted.
    ///
    /// # Safety
    /// The device is alive.
    pub unsafe fn awaits_host(&self, queue: Option<vk::Queue>) -> bool {
        let debts = &mut self.timelines.lock().debts;
        // A signal can also come from where the emulator does not look, such as another process.
        debts.retain(|debt| {
            // SAFETY: a destroyed semaphore has no debts, and the lock keeps the others from going.
            unsafe { self.counter(debt.semaphore) }.is_ok_and(|value| value < debt.value)
        });
        debts.iter().any(|debt| queue.is_none_or(|queue| queue == debt.queue))
    }

    /// # Safety
    /// `semaphore` is a live timeline semaphore of this device.
    unsafe fn counter(&self, semaphore: vk::Semaphore) -> VkResult<u64> {
        let mut value = 0;
        // SAFETY: the caller's promise.
        unsafe { (self.real.get_semaphore_counter_value)(self.handle, semaphore, &mut value) }
            .result()?;
        Ok(value)
    }

    /// Submits a new fence behind everything on one of the device's queues.
    ///
    /// # Safety
    /// The device is alive.
    pub unsafe fn mark_end(&self, queue: vk::Queue) -> VkResult<vk::Fence> {
        let mut fence = vk::Fence::null();
        // SAFETY: the device is alive, and the fence is new and known to no one else.
        unsafe {
            (self.real.create_fence)(
                self.handle,
                &vk::FenceCreateInfo::default(),
                ptr::null(),
                &mut fence,
            )
            .result()?;
            self.submit(queue, Batches::original(&[vk::SubmitInfo::default()]), fence)
                .inspect_err(|_| (self.real.destroy_fence)(self.handle, fence, ptr::null()))?;
        }
        Ok(fence)
    }

    /// # Safety
    /// The device is alive, and `fence` comes from [`mark_end`](Self::mark_end). This destroys it.
    pub unsafe fn wait_for_end(&self, fence: vk::Fence) -> VkResult<()> {
        // SAFETY: the caller's promise.
        unsafe {
            let result = (self.real.wait_for_fences)(self.handle, 1, &fence, vk::TRUE, u64::MAX);
            (self.real.destroy_fence)(self.handle, fence, ptr::null());
            result.result()
        }
    }

    /// Really waits for every queue.
    ///
    /// # Safety
    /// The device is alive.
    pub unsafe fn wait_idle(&self) -> vk::Result {
        let _locks: smallvec::SmallVec<[_; 32]> = self.queues.lock_all().collect();
        // SAFETY: the device is alive, and all its queues are locked.
        unsafe { (self.real.device_wait_idle)(self.handle) }
    }

    /// Drains the real device, so that the program may destroy anything once it sees the loss.
    ///
    /// # Safety
    /// The device is alive, and the caller holds the schedule's lock.
    pub unsafe fn lose(&self) {
        if self.lost.load(SeqCst) {
            return;
        }
        // Errors are ignored: a driver that fails here has lost its device in earnest.
        for debt in self.timelines.lock().debts.drain(..) {
            let (semaphores, values) = ([debt.semaphore], [debt.after]);
            let catch_up = vk::SemaphoreWaitInfo::default().semaphores(&semaphores).values(&values);
            let signal =
                vk::SemaphoreSignalInfo::default().semaphore(debt.semaphore).value(debt.value);
            // SAFETY: a destroyed semaphore has no debts, and the lock keeps this one from going.
            // The signal is above its counter, and no submitted signal lies between the two.
            unsafe {
                let _ = (self.real.wait_semaphores)(self.handle, &catch_up, CATCH_UP_TIMEOUT_NS);
                let reached = self.counter(debt.semaphore);
                if reached.is_ok_and(|value| (debt.after..debt.value).contains(&value)) {
                    let _ = (self.real.signal_semaphore)(self.handle, &signal);
                }
            }
        }
        // SAFETY: the device is alive.
        let _ = unsafe { self.wait_idle() };
        self.lost.store(true, SeqCst);
    }
}
