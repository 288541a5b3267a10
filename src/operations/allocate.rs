//! The one way to get memory, and what it tries when memory is short.
//!
//! 1. **Reclaim** what finished work held.
//! 2. **Grow** by a block of the usual size.
//! 3. **Trim** the heap's warm blocks.
//! 4. **Wait** for dropped resources, if they could make room, and for other threads' blocks.
//! 5. **Shrink** the block, down to the request itself.
//! 6. **Spill**: the same in the next memory type. That is for good, so it comes last.
//! 7. Wait for all that holds memory, trim everything, and climb once more, this time asking the
//!    driver even where it has refused before. Then **fail**.

use std::sync::Arc;
use std::time::Duration;

use super::device::{DeviceInner, DeviceState, StateGuard};
use crate::error::{Error, Result, ensure, error};
use crate::memory::{Allocation, AllocationRequest, BlockSize, Location};
use crate::stats::{SubmitReason, WaitReason};
use crate::sync::{Deadline, Serial};
use crate::types::MemoryChoice;
use crate::upload::{StagingAllocation, StagingAttempt, StagingKind, StagingRequest, Uploader};
use crate::vulkan::HostPtr;

/// A program that writes to resources and drops them need never submit. With this much waiting for
/// a submit, the library makes one before it grows. If the GPU then falls behind, it waits as well.
const MOST_UNSUBMITTED: u64 = 32 << 20;
const MOST_DROPPED: u64 = 64 << 20;

impl StateGuard<'_> {
    /// Finds a span. The lock is released meanwhile, unless a block that exists has room.
    pub fn allocate(
        &mut self,
        request: &AllocationRequest<'_>,
        wait_mode: WaitMode,
    ) -> Result<Allocation> {
        let choices = self.memory.choices(request);
        let &best = choices
            .first()
            .ok_or_else(|| error!(Unsupported, "the device has no memory type for this"))?;
        if request.must_fit {
            // A warm block may be from before the budget fell.
            let DeviceState { memory, .. } = &mut **self;
            memory.evict_over_budget();
            self.free_blocks();
        }
        if let Some(allocation) = self.take(request, best) {
            return Ok(allocation);
        }
        self.reclaim()?;
        // A streamer asks for too much often, and the answer must cost the frames nothing.
        if request.must_fit
            && request.size
                > self.memory.video_memory_left() + self.resources.deletion_queue.bytes_from(0)
        {
            let hole = choices.iter().filter(|it| !it.spill).find_map(|&it| self.take(request, it));
            return hole.ok_or_else(|| self.memory.must_fit_error(request));
        }
        let (device, dropped) = (self.device, &self.resources.deletion_queue);
        let next = device.timeline.submitted() + 1;
        if dropped.bytes_from(next) >= MOST_UNSUBMITTED && wait_mode == WaitMode::Wait {
            if dropped.bytes_from(0) >= MOST_DROPPED {
                self.wait_for_memory(next, wait_mode)?;
            } else {
                self.unlocked(|| {
                    device.flush_if_possible(SubmitReason::OutOfMemory, device.stall_deadline())
                });
            }
        }

        let may_spill = self.device.options.spill && !request.must_fit;
        let allowed = || choices.iter().copied().filter(|choice| may_spill || !choice.spill);
        for is_last_resort in [false, true] {
            if is_last_resort && request.must_fit {
                return Err(self.memory.must_fit_error(request));
            }
            if is_last_resort {
                let staging = self.uploader.staging.serials().map(|(_, last)| last);
                let serial = self.resources.deletion_queue.last_serial().max(staging);
                self.wait_for_memory(serial.unwrap_or(0), wait_mode)?;
                self.reclaim()?;
                self.trim_heaps(|_| true);
            }
            for choice in allowed() {
                if let Some(allocation) =
                    self.try_memory_type(request, choice, is_last_resort, wait_mode)?
                {
                    return Ok(allocation);
                }
            }
        }
        let error = self.memory.out_of_memory_error(request, allowed().next_back().unwrap_or(best));
        let could_spill = allowed().count() < choices.len();
        Err(if could_spill { error.during("spilling to system memory is off") } else { error })
    }

    /// Steps 2 to 5, in one memory type. The ledger knows which blocks the driver has refused, so
    /// on a full heap this makes no call to it.
    fn try_memory_type(
        &mut self,
        request: &AllocationRequest<'_>,
        choice: MemoryChoice,
        is_last_resort: bool,
        wait_mode: WaitMode,
    ) -> Result<Option<Allocation>> {
        let heap = self.memory.heap_of(choice);
        if let Some(allocation) = self.take_or_grow(request, choice, BlockSize::Preferred)? {
            return Ok(Some(allocation));
        }
        self.trim_heaps(|other| other == heap);
        if let Some(allocation) = self.take_or_grow(request, choice, BlockSize::Preferred)? {
            return Ok(Some(allocation));
        }
        let room = self.memory.room_in(heap);
        let dropped = self.resources.deletion_queue.in_heap(heap);
        let helpful = dropped.filter(|(bytes, _)| !is_last_resort && room + bytes >= request.unit);
        self.wait_for_memory(helpful.map_or(0, |(_, serial)| serial), wait_mode)?;
        if let Some(allocation) = self.take(request, choice) {
            return Ok(Some(allocation));
        }
        self.trim_heaps(|other| other == heap);
        match self.take_or_grow(request, choice, BlockSize::Reduced)? {
            None if is_last_resort => self.take_or_grow(request, choice, BlockSize::Exact),
            allocation => Ok(allocation),
        }
    }

    pub fn take(
        &mut self,
        request: &AllocationRequest<'_>,
        choice: MemoryChoice,
    ) -> Option<Allocation> {
        let DeviceState { memory, .. } = &mut **self;
        memory.suballocate(request, choice)
    }

    fn take_or_grow(
        &mut self,
        request: &AllocationRequest<'_>,
        choice: MemoryChoice,
        block_size: BlockSize,
    ) -> Result<Option<Allocation>> {
        loop {
            if let Some(allocation) = self.take(request, choice) {
                return Ok(Some(allocation));
            }
            let DeviceState { memory, .. } = &mut **self;
            let Some(pending) = memory.plan_block(request, choice, block_size) else {
                return Ok(None);
            };
            let block = self.unlocked(|| pending.allocate());
            self.device.changed.notify_all();
            let DeviceState { memory, .. } = &mut **self;
            let allocation = memory.add_block(pending, block, request)?;
            if allocation.is_some() || block_size == BlockSize::Exact {
                return Ok(allocation);
            }
        }
    }

    fn trim_heaps(&mut self, pick: impl Fn(usize) -> bool) {
        let DeviceState { memory, .. } = &mut **self;
        memory.trim_heaps(pick);
        self.free_blocks();
    }

    /// Waits for `serial`, and for the blocks that other threads are making or freeing. It only
    /// might help, so the one error is a lost device.
    fn wait_for_memory(&mut self, serial: Serial, wait_mode: WaitMode) -> Result<()> {
        let device = self.device;
        if wait_mode == WaitMode::DontWait {
            return Ok(());
        }
        let deadline = device.stall_deadline();
        if serial > device.timeline.completed() {
            self.unlocked(|| {
                if serial > device.timeline.submitted() {
                    device.flush_if_possible(SubmitReason::OutOfMemory, deadline);
                }
                if serial <= device.timeline.submitted() {
                    let _ = device.wait(serial, WaitReason::OutOfMemory, deadline);
                }
            });
        }
        self.retire(device.timeline.completed());
        self.free_blocks();
        while self.memory.has_pending_driver_calls() && !deadline.has_passed() {
            self.wait_for_other_threads(deadline)?;
        }
        device.gpu.check_not_lost()
    }
}

/// What a call does when it could only go on by waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WaitMode {
    Wait,
    DontWait,
}

/// One call's wait for staging. Its clock starts when it first has to wait.
pub(super) struct StagingWait {
    pub reason: WaitReason,
    wait_mode: WaitMode,
    deadline: Option<Deadline>,
    /// The last submission that had staging when the call began.
    earlier: Serial,
}

impl StagingWait {
    pub fn new(state: &StateGuard<'_>, wait_mode: WaitMode) -> Self {
        Self {
            reason: WaitReason::StagingFull,
            wait_mode,
            deadline: None,
            earlier: state.uploader.staging.serials().map_or(0, |(_, last)| last),
        }
    }

    /// Whether all staging that was in flight when the call began has come back.
    pub fn has_earlier_work_finished(&self, state: &StateGuard<'_>) -> bool {
        state.uploader.staging.serials().is_none_or(|(first, _)| first > self.earlier)
    }

    pub fn deadline(&mut self, device: &DeviceInner) -> Deadline {
        *self.deadline.get_or_insert_with(|| device.stall_deadline())
    }
}

impl StateGuard<'_> {
    /// A lease, if there is one without waiting. With `may_exceed_cap` it may take staging past the cap.
    pub fn try_allocate_staging(
        &mut self,
        request: StagingRequest,
        may_exceed_cap: impl Fn(&Self) -> bool,
    ) -> Result<Option<StagingAllocation>> {
        let DeviceState { memory, uploader: Uploader { staging, .. }, .. } = &mut **self;
        if let Some(lease) = staging.take_existing(request, memory) {
            return Ok(Some(lease));
        }
        self.reclaim()?;
        loop {
            self.free_blocks();
            // If the user's mappings pin every block, there must still be a way forward.
            let may_exceed_cap = may_exceed_cap(self) || !self.will_staging_be_freed();
            let DeviceState { memory, uploader: Uploader { staging, .. }, .. } = &mut **self;
            let block = match staging.try_allocate(request, may_exceed_cap, memory) {
                StagingAttempt::Allocated(lease) => return Ok(Some(lease)),
                StagingAttempt::Full => return Ok(None),
                StagingAttempt::EvictedBlock => continue,
                StagingAttempt::NeedsBlock(request) => request,
            };
            let (allocation, error) = match self.allocate(&block, WaitMode::DontWait) {
                Ok(allocation) => (Some(allocation), None),
                Err(error) => (None, Some(error)),
            };
            let lease = self.uploader.staging.finish_growing(&block, request.kind, allocation);
            // With no memory to grow into, staging makes do with what it has.
            let may_pass = self.will_staging_be_freed()
                || self.resources.deletion_queue.last_serial().is_some();
            return error
                .filter(|error| !(may_pass && error.is_out_of_memory()))
                .map_or(Ok(lease), Err);
        }
    }

    /// Submits the queued writes, and waits for the oldest staging to come back.
    pub fn wait_for_staging(&mut self, staging_wait: &mut StagingWait) -> Result<()> {
        let device = self.device;
        let full = || format!("staging is at its cap of {} bytes", device.cap.total);
        if staging_wait.wait_mode == WaitMode::DontWait {
            let at_once = Deadline::after(Duration::ZERO);
            self.unlocked(|| device.flush_if_possible(SubmitReason::StagingFull, at_once));
            device.gpu.check_not_lost()?;
            return Err(error!(Timeout, "{}, and the call would have to wait", full()));
        }
        ensure!(
            !staging_wait.deadline.is_some_and(Deadline::has_passed),
            Timeout,
            "{}, and none came back within {:?}",
            full(),
            device.options.stall_timeout
        );
        let deadline = staging_wait.deadline(device);
        let oldest = self.uploader.staging.serials().map(|(first, _)| first);
        match oldest.or(self.resources.deletion_queue.last_serial()) {
            Some(serial) => self
                .unlocked(|| {
                    device.flush(SubmitReason::StagingFull, deadline)?;
                    device.wait(serial, staging_wait.reason, deadline)
                })
                .map_err(|error| error.during(full())),
            None => self.wait_for_other_threads(deadline),
        }
    }

    /// One lease of `len` bytes. For the user it goes past the cap once all earlier work has
    /// finished, since other threads may never stop writing.
    pub fn allocate_staging(
        &mut self,
        len: u64,
        align: u64,
        kind: StagingKind,
    ) -> Result<StagingAllocation> {
        let request = StagingRequest { len, unit: len.max(1), align, kind };
        let mut staging_wait = StagingWait::new(self, WaitMode::Wait);
        loop {
            let may_exceed_cap = |state: &Self| {
                kind == StagingKind::UserOwned && staging_wait.has_earlier_work_finished(state)
            };
            if let Some(lease) = self.try_allocate_staging(request, may_exceed_cap)? {
                return Ok(lease);
            }
            if kind == StagingKind::UserOwned {
                self.wait_for_staging(&mut staging_wait)?;
                continue;
            }
            self.uploader.staging.read_starts_waiting();
            let waited = self.wait_for_staging(&mut staging_wait);
            self.uploader.staging.read_stops_waiting();
            self.device.changed.notify_all();
            waited?;
        }
    }

    pub fn will_staging_be_freed(&self) -> bool {
        self.uploader.staging.will_free_any() || self.memory.has_pending_driver_calls()
    }
}

/// A lease that the API holds. Dropping it gives it back.
#[derive(Debug)]
pub(crate) struct StagingGuard {
    device: Arc<DeviceInner>,
    lease: Option<StagingAllocation>,
    pub location: Location,
    pub host: HostPtr,
    /// Whether the GPU may be using it.
    is_in_flight: bool,
}

impl StagingGuard {
    pub(super) fn new(device: &Arc<DeviceInner>, lease: StagingAllocation) -> Self {
        let (location, host) = (*lease.location(), lease.host());
        Self { device: device.clone(), lease: Some(lease), location, host, is_in_flight: false }
    }

    /// Call it before a submit that uses the lease.
    pub fn will_be_submitted(&mut self) {
        self.is_in_flight = true;
    }

    /// Call it once that submission has completed.
    pub(super) fn has_finished(&mut self) {
        self.is_in_flight = false;
    }
}

impl Drop for StagingGuard {
    fn drop(&mut self) {
        let mut state = self.device.lock_even_if_lost();
        let serial = if self.is_in_flight { self.device.timeline.submitted() } else { 0 };
        self.lease.take().into_iter().for_each(|lease| state.free_staging(lease, serial));
    }
}

/// For a write that no wait could ever bring room for.
pub(super) fn never_fits(len: u64, bulk_limit: u64) -> Error {
    error!(
        OutOfMemory,
        "{len} bytes cannot be staged at once: the staging cap leaves {bulk_limit} for one write"
    )
}

impl DeviceState {
    /// The last submission that staging or a dropped resource is waiting for.
    pub fn last_serial_holding_memory(&self) -> Option<Serial> {
        let staging = self.uploader.staging.serials().map(|(_, last)| last);
        self.resources.deletion_queue.last_serial().max(staging)
    }
}
