//! The state's lock, and getting memory back: when the GPU finishes, when idle, and on request.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use ash::vk;
use parking_lot::{Condvar, Mutex, MutexGuard, ReentrantMutex, ReentrantMutexGuard};

use crate::error::{Result, ensure};
use crate::memory::{Memory, MemoryLayout, MemoryReport, SharedAllocator, Timestamp};
use crate::resources::{BufferId, Resources};
use crate::stats::{Decision, Stats, SubmitReason, WaitReason};
use crate::submit::Submitter;
use crate::sync::{Completion, Deadline, Serial, Timeline, Wakers};
use crate::types::{MemoryChoice, Options, Purpose};
use crate::upload::{StagingAllocation, StagingCap, Uploader};
use crate::util::Label;
use crate::vulkan::Gpu;

/// What every handle of one device points to. The last one to go tears it down.
pub(crate) struct DeviceInner {
    pub gpu: Arc<Gpu>,
    pub timeline: Arc<Timeline>,
    pub options: Options,
    pub cap: StagingCap,
    pub(super) wakers: Arc<Wakers>,
    /// Reentrant, so that the engine can call the library while it has the queue.
    pub queue: Arc<ReentrantMutex<vk::Queue>>,
    pub(super) state: ManuallyDrop<Mutex<DeviceState>>,
    /// Tells waiting threads that a host copy has ended, or that memory has changed hands.
    pub(super) changed: Condvar,
    pub(super) close_attempts: AtomicU64,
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
        let state = DeviceState {
            resources: Resources::new(timeline.clone()),
            uploader: Uploader::new(
                cap,
                options.scatter && gpu.queue_flags.contains(vk::QueueFlags::COMPUTE),
            ),
            submitter: Submitter::new(gpu.clone(), timeline.clone(), options.debug_labels),
            memory: Memory::new(gpu.clone(), layout, allocator, &options)?,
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

    pub fn stall_deadline(&self) -> Deadline {
        Deadline::after(self.options.stall_timeout)
    }

    /// A new completion, which waits for `serial` if that is known yet.
    pub fn completion<T: Clone>(&self, serial: Option<Serial>) -> Completion<T> {
        Completion::new(&self.timeline, &self.wakers, serial)
    }

    /// Catches up with the GPU, and ends the map requests that no longer have to wait.
    pub fn poll(&self) -> Result<()> {
        let mut state = self.lock_even_if_lost();
        let maintained = state.maintain();
        state.resolve_finished_maps();
        maintained
    }

    pub fn is_idle(&self) -> bool {
        self.timeline.completed() == self.timeline.submitted()
            && self.lock_even_if_lost().submitter.raw_submit.is_covered()
    }

    pub fn trim(&self) -> Result<()> {
        self.lock()?.trim()
    }

    pub fn memory_choices(&self, purpose: Purpose) -> Vec<MemoryChoice> {
        self.lock_even_if_lost().memory.ranking(purpose).to_vec()
    }

    pub fn frame_ring_purpose(&self, capacity: u64) -> Purpose {
        self.lock_even_if_lost().memory.frame_ring_purpose(capacity)
    }

    pub fn video_memory_left(&self) -> u64 {
        self.lock_even_if_lost().memory.video_memory_left()
    }

    pub fn memory_report(&self) -> MemoryReport {
        self.lock_even_if_lost().memory.report()
    }

    pub fn with_stats<R>(&self, visit: impl FnOnce(&mut Stats) -> R) -> R {
        visit(&mut self.lock_even_if_lost().memory.stats)
    }

    /// Blocks until `serial` completes, and first submits it if that is still to do.
    pub fn finish(
        &self,
        serial: Serial,
        (submit, wait): (SubmitReason, WaitReason),
        deadline: Deadline,
    ) -> Result<()> {
        if serial > self.timeline.submitted() {
            // `deadline` is for the GPU, and may be none. Waits for other threads always have one.
            self.flush(submit, self.stall_deadline())?;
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

    /// Blocks until a submitted `serial` completes, or `cancelled` says so.
    fn wait_unless(
        &self,
        serial: Serial,
        reason: WaitReason,
        deadline: Deadline,
        cancelled: impl Fn() -> bool,
    ) -> Result<()> {
        if serial > self.timeline.completed() {
            span!("wait", serial, %reason);
            self.lock()?.memory.stats.record(Label::NONE, Decision::Waited { serial, reason });
            if reason == WaitReason::Read {
                self.timeline.spin(serial, self.options.read_spin.min(deadline.timeout))?;
            }
            self.timeline.wait(serial, deadline, cancelled)?;
        }
        self.lock()?.maintain()
    }

    /// Takes the queue's lock. While another thread has it, `keep_waiting` is asked now and then.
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

    pub(super) fn lock(&self) -> Result<StateGuard<'_>> {
        let state = self.lock_even_if_lost();
        self.gpu.check_not_lost().map(|()| state)
    }

    /// For giving things back and for reports, which work on a lost device too.
    pub(super) fn lock_even_if_lost(&self) -> StateGuard<'_> {
        StateGuard::new(self)
    }
}

impl std::fmt::Debug for DeviceInner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.gpu.fmt(f)
    }
}

/// Everything that changes. Each part keeps its fields to itself.
pub(super) struct DeviceState {
    pub resources: Resources,
    pub uploader: Uploader,
    pub submitter: Submitter,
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

    /// Blocks until a large copy on another thread may have ended.
    pub fn wait_for_host_copy(&mut self, id: BufferId, deadline: Deadline) -> Result<()> {
        let buffer = self.resources.buffer(id);
        buffer.check_not_filling()?;
        ensure!(
            !deadline.has_passed(),
            Timeout,
            "another thread was still copying to or from buffer {} after {:?}",
            buffer.label(),
            deadline.timeout
        );
        buffer.await_host_copies();
        self.wait_for_other_threads(deadline)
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
        let DeviceState { memory, .. } = &mut **self;
        memory.evict_over_budget();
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
        let DeviceState { memory, uploader: Uploader { staging, .. }, .. } = &mut **self;
        staging.free_after(lease, serial);
        staging.retire(completed, memory);
        self.device.changed.notify_all();
    }

    pub fn retire(&mut self, completed: Serial) {
        let DeviceState {
            memory, resources, submitter, uploader: Uploader { staging, .. }, ..
        } = &mut **self;
        staging.retire(completed, memory);
        submitter.retire(completed);
        resources.deletion_queue.retire(completed);
        self.free_ready_allocations();
    }

    /// Hands the blocks that have been given up to the driver, with the lock released.
    pub fn free_blocks(&mut self) {
        self.free_ready_allocations();
        loop {
            let DeviceState { memory, uploader: Uploader { staging, .. }, .. } = &mut **self;
            // What the user held may have been past the cap, and must not stay warm there.
            if !(memory.has_pending_frees()
                || staging.is_over_cap(memory) && memory.release_staging_block())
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
        let DeviceState { resources, memory, .. } = &mut **self;
        while let Some(allocation) = resources.deletion_queue.pop_ready() {
            memory.free(allocation);
        }
    }

    pub fn release_idle(&mut self, is_old: impl Fn(Timestamp) -> bool) {
        let DeviceState { memory, submitter, uploader: Uploader { batch, scatter, .. }, .. } =
            &mut **self;
        memory.release_old(is_old);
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

impl DeviceState {
    /// Counts a decision, and keeps it as an event if the program has asked for those.
    #[inline(always)]
    pub fn record(&mut self, label: &Label, decision: Decision) {
        self.memory.stats.record(label, decision);
    }
}
