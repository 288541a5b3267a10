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

use super::leases::WaitMode;
use super::locked::{DeviceState, StateGuard};
use crate::error::{Result, error};
use crate::memory::{Allocation, AllocationRequest, BlockSize};
use crate::stats::{SubmitReason, WaitReason};
use crate::sync::Serial;
use crate::types::MemoryChoice;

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
            let DeviceState { memory, stats, .. } = &mut **self;
            memory.evict_over_budget(stats);
            self.free_blocks();
        }
        if let Some(allocation) = self.take(request, best) {
            return Ok(allocation);
        }
        self.reclaim()?;
        // A streamer asks for too much often, and the answer must cost the frames nothing.
        if request.must_fit
            && request.size
                > self.memory.video_memory_left() + self.resources.dropped().bytes_from(0)
        {
            let hole = choices.iter().filter(|it| !it.spill).find_map(|&it| self.take(request, it));
            return hole.ok_or_else(|| self.memory.must_fit_error(request));
        }
        let (device, dropped) = (self.device, self.resources.dropped());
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
                let staging = self.staging.serials().map(|(_, last)| last);
                let serial = self.resources.dropped().last_serial().max(staging);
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
        let dropped = self.resources.dropped().in_heap(heap);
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
        let DeviceState { memory, stats, .. } = &mut **self;
        memory.suballocate(request, choice, stats)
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
            let DeviceState { memory, stats, .. } = &mut **self;
            let Some(pending) = memory.plan_block(request, choice, block_size, stats) else {
                return Ok(None);
            };
            let block = self.unlocked(|| pending.allocate());
            self.device.changed.notify_all();
            let DeviceState { memory, stats, .. } = &mut **self;
            let allocation = memory.add_block(pending, block, request, stats)?;
            if allocation.is_some() || block_size == BlockSize::Exact {
                return Ok(allocation);
            }
        }
    }

    fn trim_heaps(&mut self, pick: impl Fn(usize) -> bool) {
        let DeviceState { memory, stats, .. } = &mut **self;
        memory.trim_heaps(pick, stats);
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
