//! The state's lock, and getting memory back: when the GPU finishes, when idle, and on request.

use std::ops::{Deref, DerefMut};

use parking_lot::MutexGuard;

use super::Shared;
use super::aids::Shader;
use crate::error::Result;
use crate::memory::{Age, Memory};
use crate::resources::Resources;
use crate::stats::Record;
use crate::submit::Submitter;
use crate::sync::{Deadline, Serial};
use crate::upload::{Batch, Lease, Scatter, Staging};

/// Everything that changes. Each part keeps its fields to itself.
pub(super) struct State {
    pub record: Record,
    pub resources: Resources,
    pub staging: Staging,
    pub batch: Batch,
    pub scatter: Scatter,
    pub submitter: Submitter,
    pub shader: Shader,
    pub memory: Memory,
}

/// The lock. Letting go of it first frees whatever was let go of under it.
pub(super) struct Locked<'a> {
    pub shared: &'a Shared,
    guard: MutexGuard<'a, State>,
}

impl<'a> Locked<'a> {
    pub fn new(shared: &'a Shared) -> Self {
        Self { shared, guard: shared.state.lock() }
    }

    /// Runs something slow with the lock released. Anything may have changed after it.
    pub fn unlocked<R>(&mut self, run: impl FnOnce() -> R) -> R {
        self.free_blocks();
        let _visit = self.shared.gpu.visit();
        MutexGuard::unlocked(&mut self.guard, run)
    }

    /// Blocks until another thread may have ended a host copy, or given memory back.
    pub fn wait_for_other_threads(&mut self, deadline: Deadline) -> Result<()> {
        let _visit = self.shared.gpu.visit()?;
        if self.shared.changed.wait_for(&mut self.guard, deadline.next_slice()).timed_out() {
            self.shared.timeline.probe_for_loss();
        }
        self.shared.gpu.check_not_lost()
    }

    /// Frees whatever was waiting for GPU work that has finished.
    pub fn reclaim(&mut self) -> Result<()> {
        let completed = self.shared.timeline.refresh()?;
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
        let (now, timeout) = (self.memory.now(), self.shared.options.idle_timeout);
        self.release_idle(|age| age.is_old(now, timeout));
        let State { memory, record, .. } = &mut **self;
        memory.yield_to_budget(record);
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
    pub fn give_back(&mut self, lease: Lease, serial: Serial) {
        let completed = self.shared.timeline.completed();
        let State { staging, memory, record, .. } = &mut **self;
        staging.give_back(lease, serial);
        staging.retire(completed, memory, record);
        self.shared.changed.notify_all();
    }

    pub fn retire(&mut self, completed: Serial) {
        let State { staging, memory, record, resources, submitter, .. } = &mut **self;
        staging.retire(completed, memory, record);
        submitter.retire(completed);
        resources.dropped().retire(completed);
        self.free_spans();
    }

    /// Hands the blocks that have been given up to the driver, with the lock released.
    pub fn free_blocks(&mut self) {
        self.free_spans();
        loop {
            let State { staging, memory, record, .. } = &mut **self;
            // What the user held may have been past the cap, and must not stay warm there.
            if !(memory.has_doomed()
                || staging.is_over_cap(memory) && memory.release_staging_block(record))
            {
                return;
            }
            let ((blocks, remains), _visit) = (memory.take_doomed(), self.shared.gpu.visit());
            MutexGuard::unlocked(&mut self.guard, || {
                span!("free", blocks = blocks.len());
                drop(blocks)
            });
            self.memory.bury(remains);
            self.shared.changed.notify_all();
        }
    }

    fn free_spans(&mut self) {
        while let Some(lease) = self.resources.dropped().pop_lease() {
            self.give_back(lease, 0);
        }
        let State { resources, memory, record, .. } = &mut **self;
        while let Some(span) = resources.dropped().pop_ready() {
            memory.free(span, record);
        }
    }

    pub fn release_idle(&mut self, is_old: impl Fn(Age) -> bool) {
        let State { memory, record, batch, scatter, submitter, .. } = &mut **self;
        memory.release_old(is_old, record);
        // When memory goes back with nothing queued, the lists that grew to describe it go as well.
        if memory.has_doomed() && batch.is_empty() {
            (*batch, *scatter) = Default::default();
            submitter.free_lists();
        }
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if self.shared.gpu.is_lost() {
            self.release_after_loss();
        }
        self.free_blocks();
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.guard
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.guard
    }
}
