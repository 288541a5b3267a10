//! The three ways that a device ends: it is closed, it is lost, or its last handle is dropped.
//!
//! A closed device counts as lost, so every later call fails with a device-lost error, and so does
//! every pending [`Completion`](crate::sync::Completion). After a loss the waker thread wakes the
//! futures, and after a close the closing thread does. A load may end sooner, as aborted, because the
//! loader's threads give up as soon as `close` is tried.

use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ash::vk;

use super::device::{DeviceInner, StateGuard};
use crate::error::{Result, ensure};
use crate::stats::SubmitReason;
use crate::sync::Serial;
use crate::upload::ScatterShader;

impl DeviceInner {
    /// Destroys every object that the library made from the `VkDevice`. The records of buffers and
    /// textures stay, so that their handles can still be asked and dropped.
    pub fn close(&self) -> Result<()> {
        let mut deadline = None;
        // A call that is still running keeps the device open, so this may take several attempts.
        while !self.gpu.is_closed() {
            let queue =
                match self.lock_queue(self.stall_deadline(), || self.gpu.keep_open().map(drop)) {
                    // Another thread has closed the device meanwhile.
                    Err(_) if self.gpu.is_closed() => break,
                    queue => queue?,
                };
            self.check_no_raw_submit()?;
            self.lock_even_if_lost().resources.check_no_views()?;
            self.submit_for_engine()?;
            self.close_attempts.fetch_add(1, Ordering::Relaxed);
            // SAFETY: the queue's lock is held.
            unsafe { self.wait_for_both_queues(*queue) }?;

            let mut state = self.lock_even_if_lost();
            state.resources.check_no_views()?;
            if !state.has_work_for_engine() && self.gpu.try_close() {
                // SAFETY: the queue is idle and locked, and no call is running or can start.
                unsafe { state.destroy_everything() };
                break;
            }
            drop((state, queue));
            let deadline = deadline.get_or_insert_with(|| self.stall_deadline());
            ensure!(
                !deadline.has_passed(),
                Timeout,
                "another call, or a load's source, was still running after {:?}; let it return first, \
                 and do not call close from a closure that vkstage is running",
                deadline.timeout
            );
            std::thread::sleep(Duration::from_millis(1));
        }
        // If another thread closed the device, it holds this lock until it has freed everything.
        drop(self.lock_even_if_lost());
        self.wakers.wake_all();
        Ok(())
    }

    /// Submits the queued writes, if the engine could see their effect after the library is gone.
    fn submit_for_engine(&self) -> Result<()> {
        if !self.lock_even_if_lost().has_work_for_engine() {
            return Ok(());
        }
        let flushed = self.submit_queued_writes(SubmitReason::Idle, self.stall_deadline());
        if self.gpu.is_lost() { Ok(()) } else { flushed.map(drop) }
    }

    /// Calls `vkQueueWaitIdle` on the main queue, and on the transfer queue if there is one.
    ///
    /// # Safety
    /// The caller holds the lock of `main`, which covers the transfer queue too.
    unsafe fn wait_for_both_queues(&self, main: vk::Queue) -> Result<()> {
        let mut queues = [main].into_iter().chain(self.gpu.transfer_queue.map(|it| it.raw));
        // SAFETY: by the contract.
        queues.try_for_each(|queue| unsafe { self.gpu.wait_for_queue(queue) })
    }
}

impl StateGuard<'_> {
    /// Gives back all of a lost device's memory that has no owner, so that a new device can have it.
    /// This runs each time that the state's lock is released after a loss.
    ///
    /// No serial will ever complete, but Vulkan counts nothing as in use once a wait for the queue has
    /// returned. That wait takes the queue's lock. If another thread has it, a later call tries again.
    #[cold]
    pub fn release_after_loss(&mut self) {
        let (device, state) = (self.device, &mut **self);
        if device.gpu.is_closed() {
            return;
        }
        state.uploader.staging.close_chunk(&mut state.memory);
        // Inside `submit_raw`, the engine may still submit work that uses what it declared.
        if state.last_serial_holding_memory().is_some()
            && !state.submitter.raw_submit.is_running()
            && let Some(queue) = device.queue.try_lock()
            // SAFETY: the queue's lock is held.
            && unsafe { device.wait_for_both_queues(*queue) }.is_ok()
        {
            state.retire(Serial::MAX);
        }
        self.free_blocks();
        self.evict_blocks(|_| true);
    }

    /// Whether the engine needs one more submit of the library's: for a queued write to an imported
    /// resource, or for the barrier or the layout change that must follow a `submit_raw`.
    fn has_work_for_engine(&self) -> bool {
        let is_owed = self.resources.has_write_for_engine()
            || self.submitter.submit_needed_by_engine().is_some();
        is_owed && !self.device.gpu.is_lost()
    }

    /// Fails the pending map requests, and frees all memory and objects.
    ///
    /// # Safety
    /// The device has just been closed, and its work has finished.
    unsafe fn destroy_everything(&mut self) {
        self.resolve_finished_maps();
        let state = &mut **self;
        state.retire(Serial::MAX);
        state.memory.close(state.resources.close());
        state.uploader.shader = ScatterShader::Unavailable;
        // SAFETY: by the contract.
        unsafe { self.device.gpu.destroy_tracked() };
    }
}

impl Drop for DeviceInner {
    fn drop(&mut self) {
        // A drop cannot report an error, so a program that must know calls `close`. A second attempt
        // delivers the other writes, if the first ended by dropping one that the driver refused.
        let _ = self.submit_for_engine().or_else(|_| self.submit_for_engine());

        // No serial covers work that a loss interrupted, nor the engine's submits since our last one.
        // Those may be using what `submit_raw` declared, or a dropped resource that was always in use.
        let state = self.state.get_mut();
        let is_idle =
            state.submitter.raw_submit.is_idle() && !state.resources.dropped_uses.has_unknown_uses;
        let is_gpu_done = if is_idle && !self.gpu.is_lost() {
            self.timeline.wait_before_destroying(self.timeline.submitted())
        } else {
            // SAFETY: the queue is used only through a handle, and none is left.
            unsafe { self.gpu.wait_for_queue(*self.queue.lock()) }.is_ok()
        };
        self.wakers.stop_thread();
        // If the driver cannot even say that the GPU is done, leaking is the only safe course.
        if is_gpu_done {
            self.lock_even_if_lost().retire(Serial::MAX);
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.state) };
        }
    }
}
