//! The state's lock, and getting memory back: when the GPU finishes, when idle, and on request.

use std::ops::{Deref, DerefMut};

use parking_lot::MutexGuard;

use super::DeviceInner;
use super::aids::ScatterShader;
use crate::error::Result;
use crate::memory::{Memory, Timestamp};
use crate::resources::Resources;
use crate::stats::Stats;
use crate::submit::Submitter;
use crate::sync::{Deadline, Serial};
use crate::upload::{CopyBatch, ScatterPlan, StagingAllocation, StagingAllocator};

/// Everything that changes. Each part keeps its fields to itself.
pub(super) struct DeviceState {
    pub stats: Stats,
    pub resources: Resources,
    pub staging: StagingAllocator,
    pub batch: CopyBatch,
    pub scatter: ScatterPlan,
    pub submitter: Submitter,
    pub shader: ScatterShader,
    pub memory: Memory,
}

/// The lock. Letting go of it first frees whatever was let go of under it.
pub(super) struct StateGuard<'a> {
    pub device: &'a DeviceInner,
    guard: MutexGuard<'a, DeviceState>,
}

impl<'a> StateGuard<'a> {
    pub fn new(device: &'a DeviceInner) -> Self {
        Self { device, guard: device.state.lock() }
    }

    /// Runs something slow with the lock released. Anything may have changed after it.
    pub fn unlocked<R>(&mut self, run: impl FnOnce() -> R) -> R {
        self.free_blocks();
        let _guard = self.device.gpu.keep_open();
        MutexGuard::unlocked(&mut self.guard, run)
    }

    /// Blocks until another thread may have ended a host copy, or given memory back.
    pub fn wait_for_other_threads(&mut self, deadline: Deadline) -> Result<()> {
        let _guard = self.device.gpu.keep_open()?;
        if self.device.changed.wait_for(&mut self.guard, deadline.next_slice()).timed_out() {
            self.device.timeline.probe_for_loss();
        }
        self.device.gpu.check_not_lost()
    }

    /// Frees whatever was waiting for GPU work that has finished.
    pub fn reclaim(&mut self) -> Result<()> {
        let completed = self.device.timeline.refresh()?;
        self.retire(completed);
        Ok(())
    }

    /// Reclaims, and gives back what has been idle for long. Runs at each submit, poll and wait.
    pub fn maintain(&mut self) -> Result<()> {
        self.reclaim()?;
        self.release_old();
        Ok(())
    }

    pub fn release_old(&mut self) {
        let (now, timeout) = (self.memory.now(), self.device.options.idle_timeout);
        self.release_idle(|age| age.is_old(now, timeout));
        let DeviceState { memory, stats, .. } = &mut **self;
        memory.evict_over_budget(stats);
    }

    /// Reclaims, and gives back everything that is idle.
    pub fn trim(&mut self) -> Result<()> {
        self.reclaim()?;
        self.release_idle(|_| true);
        self.submitter.trim();
        self.resources.shrink_to_fit();
        self.free_blocks();
        Ok(())
    }

    /// Ends a lease. Its staging is reused once `serial` completes.
    pub fn free_staging(&mut self, lease: StagingAllocation, serial: Serial) {
        let completed = self.device.timeline.completed();
        let DeviceState { staging, memory, stats, .. } = &mut **self;
        staging.free_staging(lease, serial);
        staging.retire(completed, memory, stats);
        self.device.changed.notify_all();
    }

    pub fn retire(&mut self, completed: Serial) {
        let DeviceState { staging, memory, stats, resources, submitter, .. } = &mut **self;
        staging.retire(completed, memory, stats);
        submitter.retire(completed);
        resources.dropped().retire(completed);
        self.free_ready_allocations();
    }

    /// Hands the blocks that have been given up to the driver, with the lock released.
    pub fn free_blocks(&mut self) {
        self.free_ready_allocations();
        loop {
            let DeviceState { staging, memory, stats, .. } = &mut **self;
            // What the user held may have been past the cap, and must not stay warm there.
            if !(memory.has_pending_frees()
                || staging.is_over_cap(memory) && memory.release_staging_block(stats))
            {
                return;
            }
            let ((blocks, freed), _guard) =
                (memory.take_pending_frees(), self.device.gpu.keep_open());
            MutexGuard::unlocked(&mut self.guard, || {
                span!("free", blocks = blocks.len());
                drop(blocks)
            });
            self.memory.finish_freeing(freed);
            self.device.changed.notify_all();
        }
    }

    fn free_ready_allocations(&mut self) {
        while let Some(lease) = self.resources.dropped().pop_lease() {
            self.free_staging(lease, 0);
        }
        let DeviceState { resources, memory, stats, .. } = &mut **self;
        while let Some(allocation) = resources.dropped().pop_ready() {
            memory.free(allocation, stats);
        }
    }

    pub fn release_idle(&mut self, is_old: impl Fn(Timestamp) -> bool) {
        let DeviceState { memory, stats, batch, scatter, submitter, .. } = &mut **self;
        memory.release_old(is_old, stats);
        // When memory goes back with nothing queued, the lists that grew to describe it go as well.
        if memory.has_pending_frees() && batch.is_empty() {
            (*batch, *scatter) = Default::default();
            submitter.free_lists();
        }
    }
}

impl Drop for StateGuard<'_> {
    fn drop(&mut self) {
        if self.device.gpu.is_lost() {
            self.release_after_loss();
        }
        self.free_blocks();
    }
}

impl Deref for StateGuard<'_> {
    type Target = DeviceState;

    fn deref(&self) -> &DeviceState {
        &self.guard
    }
}

impl DerefMut for StateGuard<'_> {
    fn deref_mut(&mut self) -> &mut DeviceState {
        &mut self.guard
    }
}
