//! The locks, and every wait.
//!
//! The queue's lock is taken before the state's. Neither is held during a wait for the GPU or a
//! large copy, and the state's is never held while user code runs.

use std::mem::ManuallyDrop;
use std::sync::Arc;

use ash::vk;
use parking_lot::{Condvar, Mutex, MutexGuard, ReentrantMutex, ReentrantMutexGuard};

use super::{BufferId, State, Work};
use crate::error::{Result, ensure};
use crate::label::Label;
use crate::memory::{Layout, Memory, SharedAllocator};
use crate::options::Options;
use crate::record::{Decision, SubmitReason, WaitReason};
use crate::track::Serial;
use crate::upload::Staging;
use crate::vulkan::{Deadline, Gpu, Timeline};
use crate::wakers::Wakers;

/// What every handle of one device points to. The last one to go tears it down.
pub(crate) struct Shared {
    pub gpu: Arc<Gpu>,
    pub timeline: Arc<Timeline>,
    pub options: Options,
    pub wakers: Wakers,
    /// The largest write that is copied under the lock.
    pub small_write_limit: u64,
    /// Reentrant, so that the engine can call the library while it has the queue.
    pub queue: ReentrantMutex<vk::Queue>,
    state: ManuallyDrop<Mutex<State>>,
    memory_returned: Condvar,
}

impl Shared {
    pub fn new(
        gpu: Gpu,
        queue: vk::Queue,
        layout: Layout,
        allocator: Option<SharedAllocator>,
        options: Options,
    ) -> Result<Self> {
        let gpu = Arc::new(gpu);
        let timeline = Arc::new(Timeline::new(gpu.clone())?);
        let memory = Memory::new(
            gpu.clone(),
            layout,
            allocator,
            &options,
            Staging::chunk_size(options.staging_cap),
        )?;
        let state = State::new(gpu.clone(), timeline.clone(), memory, options);
        Ok(Self {
            wakers: Wakers::new(&timeline),
            gpu,
            timeline,
            options,
            small_write_limit: Staging::small_write_limit(options.staging_cap),
            queue: ReentrantMutex::new(queue),
            state: ManuallyDrop::new(Mutex::new(state)),
            memory_returned: Condvar::new(),
        })
    }

    #[inline]
    pub fn lock(&self) -> Result<MutexGuard<'_, State>> {
        self.gpu.check_not_lost()?;
        Ok(self.state.lock())
    }

    /// For giving things back and for reports, which work on a lost device too.
    pub fn lock_even_if_lost(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn stall_deadline(&self) -> Deadline {
        Deadline::after(self.options.stall_timeout)
    }

    /// Submits the queued writes and `work`, and returns the serial that covers them.
    pub fn submit(&self, mut work: Work<'_>, deadline: Deadline) -> Result<Serial> {
        let mut copy_deadline = None;
        loop {
            let queue = self.lock_queue(work.reason, deadline)?;
            let mut state = self.lock()?;
            let Some(busy) = state.check_work(&work)? else {
                // SAFETY: both locks are held, and the work has just been checked.
                return unsafe { state.submit(*queue, &mut work) };
            };
            drop(queue);
            // The wait for the queue's lock may have had no limit, so this one starts its own
            // clock.
            let deadline = *copy_deadline.get_or_insert_with(|| Deadline::after(deadline.timeout));
            self.wait_for_host_copy(&mut state, busy, deadline)?;
        }
    }

    /// Submits the queued writes, if there are any.
    pub fn flush(&self, reason: SubmitReason, deadline: Deadline) -> Result<Serial> {
        self.submit(Work::new(&mut [], reason), deadline)
    }

    /// Like `flush`, where it would only help: if it cannot be done now, the writes stay queued.
    pub fn flush_if_possible(&self, reason: SubmitReason) {
        let _ = self.flush(reason, Deadline::after(std::time::Duration::ZERO));
    }

    /// Blocks until `serial` completes, and first submits it if it is still only queued.
    pub fn finish(&self, serial: Serial, reason: WaitReason, deadline: Deadline) -> Result<()> {
        if serial > self.timeline.submitted() {
            let reason = match reason {
                WaitReason::Requested => SubmitReason::Requested,
                WaitReason::Map => SubmitReason::Map,
                WaitReason::Read => SubmitReason::Read,
                WaitReason::StagingFull => SubmitReason::StagingFull,
                WaitReason::LargeWrite => SubmitReason::LargeWrite,
                WaitReason::OutOfMemory => SubmitReason::OutOfMemory,
            };
            self.flush(reason, deadline)?;
        }
        self.wait(serial, reason, deadline, || false)
    }

    /// Blocks until a submitted `serial` completes, or `cancelled` says so.
    pub fn wait(
        &self,
        serial: Serial,
        reason: WaitReason,
        deadline: Deadline,
        cancelled: impl Fn() -> bool,
    ) -> Result<()> {
        if serial > self.timeline.completed() {
            self.lock()?.record.note(Label::NONE, Decision::Waited { serial, reason });
        }
        if reason == WaitReason::Read {
            self.timeline.spin(serial, self.options.read_spin.min(deadline.timeout))?;
        }
        self.timeline.wait(serial, deadline, cancelled)?;
        self.lock()?.maintain()
    }

    /// Blocks, with the lock released, until a large copy on another thread may have ended.
    pub fn wait_for_host_copy(
        &self,
        state: &mut MutexGuard<'_, State>,
        id: BufferId,
        deadline: Deadline,
    ) -> Result<()> {
        let buffer = &mut state.buffers[id];
        ensure!(
            buffer.host_use.writer != Some(std::thread::current().id()),
            Operation,
            "buffer {} is used or has a queued write, and this call is inside the write_buffer_with \
             that is filling it",
            buffer.label
        );
        ensure!(
            !deadline.has_passed(),
            Timeout,
            "another thread was still copying to or from buffer {} after {:?}",
            buffer.label,
            deadline.timeout
        );
        buffer.host_use.awaited = true;
        self.wait_for_other_threads(state, deadline);
        Ok(())
    }

    /// Tells waiting threads that a host copy has ended, or that staging has been given back.
    pub fn memory_returned(&self) {
        self.memory_returned.notify_all();
    }

    /// Runs an allocation. If memory is out, frees all that can be freed and tries again: first
    /// without waiting, then after the GPU has finished with what it holds.
    pub fn retry_if_out_of_memory<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        match attempt() {
            Err(error) if error.is_out_of_memory() => self.lock()?.trim()?,
            result => return result,
        }
        let error = match attempt() {
            Err(error) if error.is_out_of_memory() => error,
            result => return result,
        };
        let serial = self.lock()?.last_serial_holding_memory();
        if let Some(serial) = serial
            && self.finish(serial, WaitReason::OutOfMemory, self.stall_deadline()).is_err()
        {
            self.gpu.check_not_lost()?;
            return Err(error);
        }
        // Also with nothing to wait for: the work may have finished since the last trim.
        self.lock()?.trim()?;
        attempt()
    }

    pub(super) fn wait_for_other_threads(
        &self,
        state: &mut MutexGuard<'_, State>,
        deadline: Deadline,
    ) {
        self.memory_returned.wait_for(state, deadline.next_slice());
    }

    /// The engine's submits since our last may use a bindless buffer, and no serial covers them.
    /// Blocks until they are done or the device is lost, and says whether that could be confirmed.
    fn drain_engines_work(&mut self) -> bool {
        let (gpu, queue) = (&self.gpu, *self.queue.get_mut());
        // SAFETY: the queue is used only through a handle, and none is left.
        let wait = || gpu.check("vkQueueWaitIdle", unsafe { gpu.device.queue_wait_idle(queue) });
        self.state.get_mut().bindless.last_free <= self.timeline.submitted()
            || (0..Timeline::DRAIN_ATTEMPTS).any(|_| wait().is_ok() || gpu.is_lost())
    }

    /// A submit that the program asked for waits its turn. One that the library needs has a limit.
    fn lock_queue(
        &self,
        reason: SubmitReason,
        deadline: Deadline,
    ) -> Result<ReentrantMutexGuard<'_, vk::Queue>> {
        loop {
            if let Some(queue) =
                self.queue.try_lock().or_else(|| self.queue.try_lock_for(deadline.next_slice()))
            {
                return Ok(queue);
            }
            if reason == SubmitReason::Requested {
                return Ok(self.queue.lock());
            }
            ensure!(
                !deadline.has_passed(),
                Timeout,
                "another thread kept the queue's lock for {:?}",
                deadline.timeout
            );
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let drained = self.timeline.drain() && self.drain_engines_work();
        self.wakers.stop();
        // If the driver cannot even say that the GPU is done, leaking is the only safe course.
        if drained {
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.state) };
        }
    }
}

impl std::fmt::Debug for Shared {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.gpu.fmt(f)
    }
}
