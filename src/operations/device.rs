//! What all handles of a device share: its two locks, its waits, and its housekeeping.
//!
//! 1. **The queue's lock** stands for Vulkan's rule that one thread at a time uses a `VkQueue`. The
//!    engine takes it too, so it is reentrant, and user code can run under it.
//! 2. **The state's lock** guards all bookkeeping. It is taken second, and no user code runs under it.
//!
//! Neither lock is held during a wait, a large copy, `vkAllocateMemory` or `vkFreeMemory`, until the
//! device is being closed or is lost. The exception is a caller that holds the queue's lock all along,
//! as `submit_raw` does.

use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use ash::vk;
use parking_lot::{Condvar, Mutex, MutexGuard, ReentrantMutex, ReentrantMutexGuard};

use crate::error::{Result, ensure};
use crate::memory::{Memory, MemoryLayout, SharedAllocator, Timestamp};
use crate::resources::{BufferId, Resources};
use crate::stats::{Decision, SubmitReason, WaitReason};
use crate::submit::Submitter;
use crate::sync::{Completion, Deadline, Serial, Timeline, Wakers};
use crate::types::Options;
use crate::upload::{StagingAllocation, StagingCap, Uploader};
use crate::util::Label;
use crate::vulkan::Gpu;

/// What every handle of one device points to. Dropping the last handle tears the device down.
pub(crate) struct DeviceInner {
    pub gpu: Arc<Gpu>,
    pub timeline: Arc<Timeline>,
    pub options: Options,
    pub cap: StagingCap,
    pub queue: Arc<ReentrantMutex<vk::Queue>>,
    pub(super) wakers: Arc<Wakers>,
    /// This is leaked if the driver cannot confirm that the GPU has finished with it.
    pub(super) state: ManuallyDrop<Mutex<DeviceState>>,
    /// Signalled when a host copy ends, and when staging or a block is allocated or freed.
    pub(super) changed: Condvar,
    /// How often `close` has been tried. A load that began before the last attempt gives up.
    pub(super) close_attempts: AtomicU64,
}

/// Everything about a device that changes, in four parts. No part blocks.
pub(super) struct DeviceState {
    pub resources: Resources,
    pub uploader: Uploader,
    pub submitter: Submitter,
    pub memory: Memory,
}

/// The state's lock. Before it is released, it frees the blocks that were given up under it.
pub(super) struct StateGuard<'a> {
    pub device: &'a DeviceInner,
    guard: MutexGuard<'a, DeviceState>,
}

impl DeviceInner {
    pub fn new(
        gpu: Gpu,
        queue: vk::Queue,
        layout: MemoryLayout,
        allocator: Option<SharedAllocator>,
        options: Options,
    ) -> Result<Self> {
        let (gpu, cap) = (Arc::new(gpu), StagingCap::new(options.staging_cap));
        let timeline = Arc::new(Timeline::new(gpu.clone())?);
        let may_scatter = options.scatter && gpu.queue_flags.contains(vk::QueueFlags::COMPUTE);
        let state = DeviceState {
            resources: Resources::new(timeline.clone()),
            uploader: Uploader::new(cap, may_scatter),
            submitter: Submitter::new(gpu.clone(), timeline.clone(), options.debug_labels),
            memory: Memory::new(gpu.clone(), layout, allocator, options.warm_limit)?,
        };
        Ok(Self {
            wakers: Wakers::new(&timeline),
            gpu,
            timeline,
            options,
            cap,
            queue: Arc::new(ReentrantMutex::new(queue)),
            state: ManuallyDrop::new(Mutex::new(state)),
            changed: Condvar::new(),
            close_attempts: AtomicU64::new(0),
        })
    }

    /// Takes the state's lock, unless the device is lost or closed.
    pub(super) fn lock(&self) -> Result<StateGuard<'_>> {
        let state = self.lock_even_if_lost();
        self.gpu.check_not_lost().map(|()| state)
    }

    /// Takes the state's lock to free something or to report, which work on a lost device too.
    pub(super) fn lock_even_if_lost(&self) -> StateGuard<'_> {
        StateGuard { device: self, guard: self.state.lock() }
    }

    /// Takes the queue's lock. While another thread has it, an error from `keep_waiting` ends the wait.
    pub(super) fn lock_queue(
        &self,
        deadline: Deadline,
        keep_waiting: impl Fn() -> Result<()>,
    ) -> Result<ReentrantMutexGuard<'_, vk::Queue>> {
        if let Some(queue) = self.queue.try_lock() {
            return Ok(queue);
        }
        span!("wait", reason = "another thread has the queue's lock");
        loop {
            if let Some(queue) = self.queue.try_lock_for(deadline.next_slice()) {
                return Ok(queue);
            }
            ensure!(
                !deadline.has_passed(),
                Timeout,
                "another thread kept the queue's lock for {:?}",
                deadline.timeout
            );
            keep_waiting()?;
        }
    }

    /// Answers a question about memory or the stats, on a lost device too.
    pub fn with_memory<R>(&self, ask: impl FnOnce(&mut Memory) -> R) -> R {
        ask(&mut self.lock_even_if_lost().memory)
    }

    /// The deadline of a wait that starts now, and that the program did not ask for.
    pub fn stall_deadline(&self) -> Deadline {
        Deadline::after(self.options.stall_timeout)
    }

    /// A new completion, which waits for `serial` if that is known yet.
    pub fn completion<T: Clone>(&self, serial: Option<Serial>) -> Completion<T> {
        Completion::new(&self.timeline, &self.wakers, serial)
    }

    /// Blocks until `serial` completes. If it is the serial of the queued writes, submits them first.
    pub fn submit_and_wait(
        &self,
        serial: Serial,
        (submit, wait): (SubmitReason, WaitReason),
        deadline: Deadline,
    ) -> Result<()> {
        if serial > self.timeline.submitted() {
            // `deadline` is for the GPU, and may be endless. A wait for other threads never is.
            self.submit_queued_writes(submit, self.stall_deadline())?;
        }
        self.wait(serial, wait, deadline)
    }

    /// Blocks until a submitted `serial` completes.
    pub fn wait(&self, serial: Serial, reason: WaitReason, deadline: Deadline) -> Result<()> {
        self.wait_unless(serial, reason, deadline, || false)
    }

    /// Blocks until the GPU reaches the completion's serial, or the completion gets an outcome. A loss
    /// is such an outcome, so it is no error here.
    pub fn wait_for(
        &self,
        completion: &Completion,
        reason: WaitReason,
        deadline: Deadline,
    ) -> Result<()> {
        let has_outcome = || completion.has_outcome();
        let Some(serial) = completion.serial().filter(|_| !has_outcome()) else { return Ok(()) };
        let waited = self.wait_unless(serial, reason, deadline, has_outcome);
        if self.gpu.is_lost() { Ok(()) } else { waited }
    }

    /// Blocks until a submitted `serial` completes or `is_cancelled`, and frees what has finished.
    fn wait_unless(
        &self,
        serial: Serial,
        reason: WaitReason,
        deadline: Deadline,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<()> {
        if serial > self.timeline.completed() {
            span!("wait", serial, %reason);
            self.lock()?.note_event(Label::NONE, Decision::Waited { serial, reason });
            if reason == WaitReason::Read {
                self.timeline.spin(serial, self.options.read_spin.min(deadline.timeout))?;
            }
            self.timeline.wait(serial, deadline, is_cancelled)?;
        }
        let mut state = self.lock()?;
        state.reclaim().map(|()| state.evict_idle_blocks())
    }

    /// Frees what finished work was using, and ends the map requests that no longer have to wait.
    /// Returns whether all submitted work is known to have finished.
    pub fn poll(&self) -> Result<bool> {
        let mut state = self.lock_even_if_lost();
        let reclaimed = state.reclaim().map(|()| state.evict_idle_blocks());
        state.resolve_finished_maps();
        let is_idle = self.timeline.completed() == self.timeline.submitted();
        reclaimed.map(|()| is_idle && state.submitter.raw_submit.is_idle())
    }

    /// Gives back every cached block, command pool and list, however recently it was used.
    pub fn trim(&self) -> Result<()> {
        let mut state = self.lock()?;
        state.reclaim()?;
        state.evict_blocks(|_| true);
        state.submitter.trim();
        state.resources.shrink_to_fit();
        Ok(())
    }
}

impl StateGuard<'_> {
    /// Runs something slow with the lock released. Anything may have changed when this returns,
    /// except that an open device cannot have been closed.
    pub fn unlocked<R>(&mut self, run: impl FnOnce() -> R) -> R {
        self.free_blocks();
        let _guard = self.device.gpu.keep_open();
        MutexGuard::unlocked(&mut self.guard, run)
    }

    /// Sleeps until another thread may have ended a host copy or freed memory. The caller checks again.
    pub fn wait_for_other_threads(&mut self, deadline: Deadline) -> Result<()> {
        let _guard = self.device.gpu.keep_open()?;
        if self.device.changed.wait_for(&mut self.guard, deadline.next_slice()).timed_out() {
            self.device.timeline.probe_for_loss();
        }
        self.device.gpu.check_not_lost()
    }

    /// Sleeps until another thread's [`HostCopy`](super::write::HostCopy) on the buffer may have ended.
    pub fn wait_for_host_copy(&mut self, id: BufferId, deadline: Deadline) -> Result<()> {
        let buffer = self.resources.buffer(id);
        buffer.check_not_filling()?;
        ensure!(
            !deadline.has_passed(),
            Timeout,
            "another thread was still copying to or from buffer {} after {:?}",
            buffer.label,
            deadline.timeout
        );
        buffer.is_awaited = true;
        self.wait_for_other_threads(deadline)
    }

    /// Asks the driver how far the GPU has got, and frees whatever was waiting for that work.
    pub fn reclaim(&mut self) -> Result<()> {
        self.device.timeline.refresh().map(|completed| self.retire(completed))
    }

    /// Gives up the cached blocks that have been empty for the idle timeout, or that take a heap past
    /// the driver's budget. Each submit, poll and wait calls this.
    pub fn evict_idle_blocks(&mut self) {
        let (now, timeout) = (self.memory.now(), self.device.options.idle_timeout);
        self.evict_blocks(|since| since.is_old(now, timeout));
        self.memory.evict_over_budget();
    }

    /// Frees staging once `serial` completes. Serial 0 is always complete.
    pub fn free_staging(&mut self, staging: StagingAllocation, serial: Serial) {
        let state = &mut *self.guard;
        state.uploader.staging.free_after(staging, serial);
        state.uploader.staging.retire(self.device.timeline.completed(), &mut state.memory);
        self.device.changed.notify_all();
    }

    /// Calls `vkFreeMemory` on the blocks that have been given up, with the lock released.
    pub fn free_blocks(&mut self) {
        self.free_ready_allocations();
        // Staging that the user held can have gone past the cap, and must not stay cached there.
        while self.memory.has_pending_frees()
            || self.is_staging_over_cap() && self.memory.evict_staging_block()
        {
            let (blocks, freed) = self.memory.take_pending_frees();
            let _guard = self.device.gpu.keep_open();
            MutexGuard::unlocked(&mut self.guard, || {
                span!("free", blocks = blocks.len());
                drop(blocks)
            });
            self.memory.finish_freeing(freed);
            self.device.changed.notify_all();
        }
    }
}

impl DeviceState {
    /// Counts a decision, and keeps it as an event if the program has asked for those.
    #[inline(always)]
    pub fn note_event(&mut self, label: &Label, decision: Decision) {
        self.memory.stats.record(label, decision);
    }

    /// Frees the staging, command pools and dropped resources of the submissions up to `completed`.
    pub fn retire(&mut self, completed: Serial) {
        self.uploader.staging.retire(completed, &mut self.memory);
        self.submitter.retire(completed);
        self.resources.deletion_queue.retire(completed);
        self.free_ready_allocations();
    }

    /// Gives up the cached blocks that have been empty since a time that `is_old` accepts.
    pub fn evict_blocks(&mut self, is_old: impl Fn(Timestamp) -> bool) {
        self.memory.evict_old_blocks(is_old);
        // When memory goes back with nothing queued, the lists that grew to describe it go as well.
        if self.memory.has_pending_frees() && self.uploader.batch.is_empty() {
            (self.uploader.batch, self.uploader.scatter) = Default::default();
            self.submitter.release_scratch_lists();
        }
    }

    /// Makes what finished GPU work wrote to a buffer visible to the CPU.
    pub fn invalidate(&mut self, id: BufferId) -> Result<()> {
        self.resources.buffer(id).invalidate(&mut self.memory)
    }

    pub fn is_staging_over_cap(&self) -> bool {
        self.uploader.staging.is_over_cap(&self.memory)
    }

    fn free_ready_allocations(&mut self) {
        while let Some(allocation) = self.resources.deletion_queue.pop_ready() {
            self.memory.free(allocation);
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

impl fmt::Debug for DeviceInner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.gpu.fmt(f)
    }
}
