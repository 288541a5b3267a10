//! Getting memory, and what a call does when there is none.
//!
//! Every buffer, texture and block of staging comes from [`StateGuard::allocate`]. If no block has
//! room, it falls back through these steps, and stops at the first that finds some:
//!
//! 1. **Reclaim** what finished work was holding.
//! 2. **Grow** by a block of the preferred size.
//! 3. **Evict** the heap's cached blocks.
//! 4. **Wait** for dropped resources, if they could make room, and for other threads' blocks.
//! 5. **Shrink** the new block, down to the size of the request.
//! 6. **Spill**: do the same in the next memory type. A resource never moves, so this comes last.
//! 7. Wait for all work that holds memory, evict every cached block, and go round once more, this
//!    time asking the driver even for sizes that it has refused. Then **fail**.
//!
//! Staging also has a cap. A call that finds staging at its cap submits the queued writes, and waits
//! for the oldest staging to be freed: see [`StateGuard::wait_for_staging`].

use std::sync::Arc;

use super::device::{DeviceInner, DeviceState, StateGuard};
use crate::error::{Result, ensure, error};
use crate::memory::{Allocation, AllocationRequest, BlockSize, Location};
use crate::stats::{SubmitReason, WaitReason};
use crate::sync::{Deadline, Serial};
use crate::types::MemoryChoice;
use crate::upload::{StagingAllocation, StagingAttempt, StagingKind, StagingRequest};

/// A program that writes to resources and drops them need never submit. Once this many dropped bytes
/// are waiting for a submit, the library makes one before it allocates a block.
const MOST_UNSUBMITTED: u64 = 32 << 20;
/// If the GPU then falls behind until this many are waiting in all, the library waits for it as well.
const MOST_DROPPED: u64 = 64 << 20;

/// What a call does when it could only go on by waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WaitMode {
    Wait,
    DontWait,
}

impl StateGuard<'_> {
    /// Allocates by the steps at the top of this file. The lock is released meanwhile, unless a block
    /// that exists has room.
    pub fn allocate(&mut self, request: &AllocationRequest, mode: WaitMode) -> Result<Allocation> {
        let choices = self.memory.choices(request);
        let &best = choices
            .first()
            .ok_or_else(|| error!(Unsupported, "the device has no memory type for this"))?;
        if request.must_fit {
            // A cached block may date from before the driver's budget fell.
            self.memory.evict_over_budget();
            self.free_blocks();
        }
        if let Some(allocation) = self.memory.suballocate(request, best) {
            return Ok(allocation);
        }
        self.reclaim()?;
        // A program that streams asks for too much often, and that answer must cost its frames nothing.
        let dropped = self.resources.deletion_queue.bytes_from(0);
        if request.must_fit && request.size > self.memory.video_memory_left() + dropped {
            let mut local = choices.iter().filter(|it| !it.spill);
            let hole = local.find_map(|&it| self.memory.suballocate(request, it));
            return hole.ok_or_else(|| self.memory.must_fit_error(request));
        }
        let (device, next) = (self.device, self.device.timeline.submitted() + 1);
        if self.resources.deletion_queue.bytes_from(next) >= MOST_UNSUBMITTED
            && mode == WaitMode::Wait
        {
            if dropped >= MOST_DROPPED {
                self.wait_for_memory(next, mode)?;
            } else {
                let deadline = device.stall_deadline();
                self.unlocked(|| device.submit_if_possible(SubmitReason::OutOfMemory, deadline));
            }
        }

        let may_spill = device.options.spill && !request.must_fit;
        let allowed = || choices.iter().copied().filter(|choice| may_spill || !choice.spill);
        for is_last_resort in [false, true] {
            if is_last_resort && request.must_fit {
                return Err(self.memory.must_fit_error(request));
            }
            if is_last_resort {
                self.wait_for_memory(self.last_serial_holding_memory().unwrap_or(0), mode)?;
                self.reclaim()?;
                self.evict_from_heaps(|_| true);
            }
            for choice in allowed() {
                if let Some(found) = self.try_memory_type(request, choice, is_last_resort, mode)? {
                    return Ok(found);
                }
            }
        }
        let error = self.memory.out_of_memory_error(request, allowed().next_back().unwrap_or(best));
        let could_spill = allowed().count() < choices.len();
        Err(if could_spill { error.during("spilling to system memory is off") } else { error })
    }

    /// Steps 2 to 5, in one memory type. The sizes that the driver has refused are remembered, so on
    /// a full heap this makes no call to it.
    fn try_memory_type(
        &mut self,
        request: &AllocationRequest,
        choice: MemoryChoice,
        is_last_resort: bool,
        mode: WaitMode,
    ) -> Result<Option<Allocation>> {
        let heap = self.memory.heap_of(choice);
        if let Some(allocation) = self.suballocate_or_grow(request, choice, BlockSize::Preferred)? {
            return Ok(Some(allocation));
        }
        self.evict_from_heaps(|other| other == heap);
        if let Some(allocation) = self.suballocate_or_grow(request, choice, BlockSize::Preferred)? {
            return Ok(Some(allocation));
        }
        let room = self.memory.room_in(heap);
        let dropped = self.resources.deletion_queue.in_heap(heap);
        let helpful = dropped.filter(|(bytes, _)| !is_last_resort && room + bytes >= request.unit);
        self.wait_for_memory(helpful.map_or(0, |(_, serial)| serial), mode)?;
        if let Some(allocation) = self.memory.suballocate(request, choice) {
            return Ok(Some(allocation));
        }
        self.evict_from_heaps(|other| other == heap);
        match self.suballocate_or_grow(request, choice, BlockSize::Reduced)? {
            None if is_last_resort => self.suballocate_or_grow(request, choice, BlockSize::Exact),
            allocation => Ok(allocation),
        }
    }

    /// Allocates from a block that exists, or else from a new one. The driver is asked for that with
    /// the lock released, and is asked again until its refusals rule the size out.
    fn suballocate_or_grow(
        &mut self,
        request: &AllocationRequest,
        choice: MemoryChoice,
        size: BlockSize,
    ) -> Result<Option<Allocation>> {
        loop {
            if let Some(allocation) = self.memory.suballocate(request, choice) {
                return Ok(Some(allocation));
            }
            let Some(pending) = self.memory.plan_block(request, choice, size) else {
                return Ok(None);
            };
            let block = self.unlocked(|| pending.allocate());
            self.device.changed.notify_all();
            let allocation = self.memory.add_block(pending, block, request)?;
            if allocation.is_some() || size == BlockSize::Exact {
                return Ok(allocation);
            }
        }
    }

    /// Frees the cached blocks of the heaps that `pick` accepts.
    fn evict_from_heaps(&mut self, pick: impl Fn(usize) -> bool) {
        self.memory.evict_from_heaps(pick);
        self.free_blocks();
    }

    /// Waits for `serial`, and for the blocks that other threads are allocating or freeing. The caller
    /// can go on to its next step without either, so the only error is a lost device.
    fn wait_for_memory(&mut self, serial: Serial, mode: WaitMode) -> Result<()> {
        let device = self.device;
        if mode == WaitMode::DontWait {
            return Ok(());
        }
        let deadline = device.stall_deadline();
        if serial > device.timeline.completed() {
            self.unlocked(|| {
                if serial > device.timeline.submitted() {
                    device.submit_if_possible(SubmitReason::OutOfMemory, deadline);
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

    /// Allocates staging if that needs no wait. It stays within the cap, unless `may_exceed_cap`.
    pub fn try_allocate_staging(
        &mut self,
        request: StagingRequest,
        may_exceed_cap: impl Fn(&Self) -> bool,
    ) -> Result<Option<StagingAllocation>> {
        if let Some(staging) = self.take_existing_staging(request) {
            return Ok(Some(staging));
        }
        self.reclaim()?;
        let block = loop {
            self.free_blocks();
            // If the user's mappings hold every block, there must still be a way forward.
            let may_exceed_cap = may_exceed_cap(self) || !self.will_staging_be_freed();
            let state = &mut **self;
            match state.uploader.staging.try_allocate(request, may_exceed_cap, &mut state.memory) {
                StagingAttempt::Allocated(staging) => return Ok(Some(staging)),
                StagingAttempt::Full => return Ok(None),
                StagingAttempt::EvictedBlock => continue,
                StagingAttempt::NeedsBlock(block) => break block,
            }
        };
        let allocated = self.allocate(&block, WaitMode::DontWait);
        match self.uploader.staging.finish_growing(&block, request.kind, allocated) {
            // With no memory to grow into, the caller can wait for the staging that there is.
            Err(error) if error.is_out_of_memory() && self.will_memory_be_freed() => Ok(None),
            staging => staging.map(Some),
        }
    }

    /// Allocates `len` bytes of staging in one piece, for a read or for the user, and waits if it must.
    ///
    /// Other threads may never stop writing. So the user's staging goes past the cap once all earlier
    /// work has finished, and bulk writes are held off while a read waits.
    pub fn allocate_staging(
        &mut self,
        len: u64,
        align: u64,
        kind: StagingKind,
    ) -> Result<StagingAllocation> {
        let request = StagingRequest { len, unit: len.max(1), align, kind };
        let (mut wait, is_read) =
            (StagingWait::new(self, WaitMode::Wait), kind == StagingKind::Read);
        loop {
            let may_exceed_cap = |state: &Self| !is_read && wait.has_earlier_work_finished(state);
            if let Some(staging) = self.try_allocate_staging(request, may_exceed_cap)? {
                return Ok(staging);
            }
            self.uploader.staging.waiting_reads += usize::from(is_read);
            let waited = self.wait_for_staging(&mut wait);
            if is_read {
                self.uploader.staging.waiting_reads -= 1;
                self.device.changed.notify_all();
            }
            waited?;
        }
    }

    /// Submits the queued writes, and waits for the oldest staging to be freed. The caller then tries
    /// to allocate again.
    pub fn wait_for_staging(&mut self, wait: &mut StagingWait) -> Result<()> {
        let device = self.device;
        let full = || format!("staging is at its cap of {} bytes", device.cap.total);
        if wait.mode == WaitMode::DontWait {
            self.unlocked(|| device.submit_if_possible(SubmitReason::StagingFull, Deadline::now()));
            device.gpu.check_not_lost()?;
            return Err(error!(Timeout, "{}, and the call would have to wait", full()));
        }
        ensure!(
            !wait.deadline.is_some_and(Deadline::has_passed),
            Timeout,
            "{}, and none came back within {:?}",
            full(),
            device.options.stall_timeout
        );
        let deadline = wait.deadline(device);
        let oldest = self.uploader.staging.serials().map(|(first, _)| first);
        let Some(serial) = oldest.or(self.resources.deletion_queue.last_serial()) else {
            return self.wait_for_other_threads(deadline);
        };
        let waited = self.unlocked(|| {
            device.submit_queued_writes(SubmitReason::StagingFull, deadline)?;
            device.wait(serial, wait.reason, deadline)
        });
        waited.map_err(|error| error.during(full()))
    }
}

impl DeviceState {
    /// Allocates staging from a block that exists, with no call to the driver.
    pub fn take_existing_staging(&mut self, request: StagingRequest) -> Option<StagingAllocation> {
        self.uploader.staging.take_existing(request, &mut self.memory)
    }

    /// The last submission that staging or a dropped resource is waiting for.
    pub fn last_serial_holding_memory(&self) -> Option<Serial> {
        let staging = self.uploader.staging.serials().map(|(_, last)| last);
        self.resources.deletion_queue.last_serial().max(staging)
    }

    /// Whether waiting would free any staging, or any dropped resource's memory.
    pub fn will_memory_be_freed(&self) -> bool {
        self.will_staging_be_freed() || self.resources.deletion_queue.last_serial().is_some()
    }

    fn will_staging_be_freed(&self) -> bool {
        self.uploader.staging.will_free_any() || self.memory.has_pending_driver_calls()
    }
}

/// One call's wait for staging, which may take several calls of `wait_for_staging`.
pub(super) struct StagingWait {
    pub reason: WaitReason,
    mode: WaitMode,
    /// The clock starts when the call first has to wait.
    deadline: Option<Deadline>,
    /// The last submission that had staging when the call began.
    earlier: Serial,
}

impl StagingWait {
    pub fn new(state: &DeviceState, mode: WaitMode) -> Self {
        let earlier = state.uploader.staging.serials().map_or(0, |(_, last)| last);
        Self { reason: WaitReason::StagingFull, mode, deadline: None, earlier }
    }

    /// Whether all staging that was in flight when the call began has been freed.
    pub fn has_earlier_work_finished(&self, state: &DeviceState) -> bool {
        state.uploader.staging.serials().is_none_or(|(first, _)| first > self.earlier)
    }

    pub fn deadline(&mut self, device: &DeviceInner) -> Deadline {
        *self.deadline.get_or_insert_with(|| device.stall_deadline())
    }
}

/// Staging that outlives the state's lock, in an encoder or a read. Dropping the guard frees it.
#[derive(Debug)]
pub(crate) struct StagingGuard {
    device: Arc<DeviceInner>,
    staging: Option<StagingAllocation>,
    pub location: Location,
    /// Whether the GPU may be using the staging. If so, it is freed after the latest submission.
    pub(crate) is_in_flight: bool,
}

impl StagingGuard {
    pub(super) fn new(device: &Arc<DeviceInner>, staging: StagingAllocation) -> Self {
        let location = *staging.location();
        Self { device: device.clone(), staging: Some(staging), location, is_in_flight: false }
    }
}

impl Drop for StagingGuard {
    fn drop(&mut self) {
        let mut state = self.device.lock_even_if_lost();
        let serial = if self.is_in_flight { self.device.timeline.submitted() } else { 0 };
        self.staging.take().into_iter().for_each(|staging| state.free_staging(staging, serial));
    }
}
