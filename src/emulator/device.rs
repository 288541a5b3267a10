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
    allocation::{BackingMemoryType, EmulatedMemory},
    faults::MayFail,
    gpu::EmulatedGpu,
    hooks::DeviceFns,
    object_table::{ObjectId, ObjectInfo},
    queues::{CrossQueueTracker, DeviceQueues},
    registry::Registry,
    schedule::{
        submission::{Batches, OwnedBatch},
        timelines::TimelineSemaphores,
    },
};

pub static DEVICES: Registry<EmulatedDevice> = Registry::new();

/// How long `EmulatedDevice::lose` waits for a timeline semaphore to reach the signals that have
/// been submitted for it.
const CATCH_UP_TIMEOUT_NS: u64 = 10_000_000_000;

/// The emulator's state for one `VkDevice`.
pub struct EmulatedDevice {
    pub gpu: Arc<EmulatedGpu>,
    pub handle: vk::Device,
    pub instance: vk::Instance,
    pub physical: vk::PhysicalDevice,
    pub real: DeviceFns,
    pub format_properties: vk::PFN_vkGetPhysicalDeviceFormatProperties,
    pub backing: BackingMemoryType,
    /// Memory with any of these flags needs a feature that the device was created without.
    pub forbidden_memory: vk::MemoryPropertyFlags,
    /// Whether this is a portability device that was created without `imageView2DOn3DImage`.
    pub forbids_slice_views: bool,
    pub queues: DeviceQueues,
    /// Checks for hazards between queues. It exists only if several emulated queues share the real
    /// one.
    pub tracker: Option<Mutex<CrossQueueTracker>>,
    pub lost: AtomicBool,
    /// The objects named by work that a device loss kept from running. Under
    /// `Habit::PendingAfterLoss` they count as in use until the program next waits.
    pub pending_after_loss: Mutex<Vec<ObjectId>>,
    pub allocations: Mutex<HashMap<vk::DeviceMemory, Arc<EmulatedMemory>>>,
    pub timelines: Mutex<TimelineSemaphores>,
    /// Scratch space for sorting a copy's regions. It is kept so that recording does not allocate.
    pub sorted_regions: Mutex<Vec<Range<u64>>>,
}

impl EmulatedDevice {
    pub fn id(&self, object: impl Handle) -> ObjectId {
        ObjectId::new(self.handle, object)
    }

    /// Reads or changes the object table's entry for a live object.
    pub fn with_object<R>(
        &self,
        id: ObjectId,
        visit: impl FnOnce(&mut ObjectInfo) -> R,
    ) -> Option<R> {
        self.gpu.objects.lock().live.get_mut(&id).map(visit)
    }

    /// Runs a call that can fail. Returns an error instead if an injected fault is due, or if the
    /// device is lost and the call may report that.
    pub fn fallible(
        &self,
        may_fail: MayFail,
        call: impl FnOnce() -> VkResult<vk::Result>,
    ) -> vk::Result {
        let result = self.gpu.fallible(may_fail, || match may_fail {
            MayFail::MemoryOrLoss => self.check_not_lost().and_then(|()| call()),
            _ => call(),
        });
        // A call that may report a device loss does so even if an out-of-memory fault also hit it.
        let shortage = matches!(
            result,
            vk::Result::ERROR_OUT_OF_HOST_MEMORY | vk::Result::ERROR_OUT_OF_DEVICE_MEMORY
        );
        match self.check_not_lost() {
            Err(lost) if shortage && may_fail == MayFail::MemoryOrLoss => lost,
            _ => result,
        }
    }

    /// Turns `ERROR_DEVICE_LOST` into success under `Habit::SilentLoss`. The results of submits,
    /// waits, and fence and semaphore queries go through this.
    pub fn hide_silent_loss(&self, result: vk::Result) -> vk::Result {
        match result {
            vk::Result::ERROR_DEVICE_LOST if self.gpu.habits.has(Habit::SilentLoss) => {
                vk::Result::SUCCESS
            }
            _ => result,
        }
    }

    /// Remembers the objects of a batch that will never run because the device is lost.
    pub fn note_dropped_batch(&self, batch: &OwnedBatch) {
        if self.gpu.habits.has(Habit::PendingAfterLoss) {
            self.pending_after_loss.lock().extend(batch.objects(self));
        }
    }

    /// Reports a violation if `call` changes or destroys an object in `pending_after_loss`.
    pub fn check_not_pending_after_loss(&self, call: &str, is_affected: impl Fn(ObjectId) -> bool) {
        if let Some(ObjectId { kind, handle, .. }) =
            self.pending_after_loss.lock().iter().find(|&&id| is_affected(id))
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
    pub fn track(&self, update: impl FnOnce(&mut CrossQueueTracker)) {
        if let Some(tracker) = &self.tracker {
            update(&mut tracker.lock());
        }
    }

    /// Describes an object for the text of a violation.
    pub fn describe(&self, id: ObjectId) -> String {
        self.with_object(id, |it| it.describe(&id))
            .unwrap_or_else(|| ObjectInfo::default().describe(&id))
    }

    /// Submits batches to the real queue, and records their timeline waits and signals.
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

    /// Whether work on `queue`, or on any queue if that is `None`, waits for a timeline value that
    /// no submitted signal reaches.
    ///
    /// # Safety
    /// The device is alive.
    pub unsafe fn waits_for_host_signal(&self, queue: Option<vk::Queue>) -> bool {
        let unsatisfied_waits = &mut self.timelines.lock().unsatisfied_waits;
        // A signal can also come from where the emulator does not look, such as another process.
        unsatisfied_waits.retain(|wait| {
            // SAFETY: destroying a semaphore removes its waits from this list, and the lock keeps
            // the other semaphores from being destroyed meanwhile.
            unsafe { self.counter(wait.semaphore) }.is_ok_and(|value| value < wait.value)
        });
        unsatisfied_waits.iter().any(|wait| queue.is_none_or(|queue| queue == wait.queue))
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

    /// Submits a new fence that signals when all earlier work on `queue` has finished.
    ///
    /// # Safety
    /// The device is alive.
    pub unsafe fn submit_end_fence(&self, queue: vk::Queue) -> VkResult<vk::Fence> {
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
            self.submit(queue, Batches::v1(&[vk::SubmitInfo::default()]), fence)
                .inspect_err(|_| (self.real.destroy_fence)(self.handle, fence, ptr::null()))?;
        }
        Ok(fence)
    }

    /// Waits for the fence, and destroys it.
    ///
    /// # Safety
    /// The device is alive, and `fence` comes from [`submit_end_fence`](Self::submit_end_fence).
    pub unsafe fn wait_for_end_fence(&self, fence: vk::Fence) -> VkResult<()> {
        // SAFETY: the caller's promise.
        unsafe {
            let result = (self.real.wait_for_fences)(self.handle, 1, &fence, vk::TRUE, u64::MAX);
            (self.real.destroy_fence)(self.handle, fence, ptr::null());
            result.result()
        }
    }

    /// Calls the real `vkDeviceWaitIdle`.
    ///
    /// # Safety
    /// The device is alive.
    pub unsafe fn wait_idle(&self) -> vk::Result {
        let _locks: smallvec::SmallVec<[_; 32]> = self.queues.lock_all().collect();
        // SAFETY: the device is alive, and all its queues are locked.
        unsafe { (self.real.device_wait_idle)(self.handle) }
    }

    /// Marks the device as lost, after letting the real device finish all its work. The program may
    /// then destroy anything as soon as it sees the loss. Waits that only the host could satisfy
    /// are signalled here, since the real device would otherwise never become idle.
    ///
    /// # Safety
    /// The device is alive, and the caller holds the schedule's lock.
    pub unsafe fn lose(&self) {
        if self.lost.load(SeqCst) {
            return;
        }
        // Errors are ignored, because a driver that fails here has really lost its device.
        for wait in self.timelines.lock().unsatisfied_waits.drain(..) {
            let (semaphores, values) = ([wait.semaphore], [wait.submitted_value]);
            let catch_up = vk::SemaphoreWaitInfo::default().semaphores(&semaphores).values(&values);
            let signal =
                vk::SemaphoreSignalInfo::default().semaphore(wait.semaphore).value(wait.value);
            // SAFETY: destroying a semaphore removes its waits from this list, and the lock keeps
            // this one from being destroyed meanwhile. The signal is above the semaphore's counter,
            // and no submitted signal lies between the two.
            unsafe {
                let _ = (self.real.wait_semaphores)(self.handle, &catch_up, CATCH_UP_TIMEOUT_NS);
                let reached = self.counter(wait.semaphore);
                if reached.is_ok_and(|value| (wait.submitted_value..wait.value).contains(&value)) {
                    let _ = (self.real.signal_semaphore)(self.handle, &signal);
                }
            }
        }
        // SAFETY: the device is alive.
        let _ = unsafe { self.wait_idle() };
        self.lost.store(true, SeqCst);
    }
}
