//! The two ways that a device ends: it is closed, or its last handle is dropped.

use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ash::vk;

use super::device::{DeviceInner, DeviceState, StateGuard};
use crate::error::{Result, ensure};
use crate::stats::SubmitReason;
use crate::sync::Serial;
use crate::upload::{ScatterShader, Uploader};

impl DeviceInner {
    /// Destroys every object that the library made from the `VkDevice`. The records stay, so handles can still be asked and dropped.
    pub fn close(&self) -> Result<()> {
        let mut deadline = None;
        while !self.gpu.is_closed() {
            let queue =
                match self.lock_queue(self.stall_deadline(), || self.gpu.keep_open().map(drop)) {
                    // Another thread has closed it meanwhile.
                    Err(_) if self.gpu.is_closed() => break,
                    queue => queue?,
                };
            self.check_no_raw_submit()?;
            self.lock_even_if_lost().resources.check_no_views()?;
            self.deliver_to_engine()?;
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
        // Another thread may have closed it, and be freeing still.
        drop(self.lock_even_if_lost());
        self.wakers.wake_all();
        Ok(())
    }

    /// Submits the queued writes if the engine could see their effect once the library is gone.
    fn deliver_to_engine(&self) -> Result<()> {
        if !self.lock_even_if_lost().has_work_for_engine() {
            return Ok(());
        }
        let flushed = self.flush(SubmitReason::Idle, self.stall_deadline());
        if self.gpu.is_lost() { Ok(()) } else { flushed.map(drop) }
    }

    /// How often closing has been tried. Loads from before the last time give up.
    pub fn close_attempts(&self) -> u64 {
        self.close_attempts.load(Ordering::Relaxed)
    }

    /// # Safety
    /// The caller holds the lock of `main`, which covers the transfer queue too.
    pub(super) unsafe fn wait_for_both_queues(&self, main: vk::Queue) -> Result<()> {
        let mut queues = [main].into_iter().chain(self.gpu.transfer_queue.map(|it| it.raw));
        // SAFETY: by the contract.
        queues.try_for_each(|queue| unsafe { self.gpu.wait_for_queue(queue) })
    }

    /// Blocks until the GPU is done or lost, and says whether that could be confirmed.
    fn drain(&mut self) -> bool {
        // No serial covers the engine's submits since our last, or work that a loss interrupted.
        let state = self.state.get_mut();
        let is_covered = state.submitter.raw_submit.is_covered()
            && !state.resources.dropped_uses().has_unknown_uses;
        if self.gpu.is_lost() || !is_covered {
            // SAFETY: the queue is used only through a handle, and none is left.
            return unsafe { self.gpu.wait_for_queue(*self.queue.lock()) }.is_ok();
        }
        self.timeline.drain_to(self.timeline.submitted())
    }
}

impl StateGuard<'_> {
    /// Gives back all of a lost device's memory that has no owner, so that a new device can have it.
    ///
    /// No serial will ever complete, but Vulkan counts nothing as in use once a wait for the queue has
    /// returned. That wait takes the queue's lock. If another thread has it, a later call tries again.
    #[cold]
    pub fn release_after_loss(&mut self) {
        let device = self.device;
        if device.gpu.is_closed() {
            return;
        }
        let DeviceState { memory, uploader: Uploader { staging, .. }, .. } = &mut **self;
        staging.close_chunk(memory);
        let is_any_in_flight = self.resources.deletion_queue.last_serial().is_some()
            || self.uploader.staging.serials().is_some();
        // Inside `submit_raw`, the engine may still submit work that uses what it declared.
        if is_any_in_flight
            && !self.submitter.raw_submit.is_running()
&& let Some(queue) = device.queue.try_lock()
            // SAFETY: the queue's lock is held.
            && unsafe { device.wait_for_both_queues(*queue) }.is_ok()
        {
            self.retire(Serial::MAX);
        }
        self.free_blocks();
        self.release_idle(|_| true);
    }

    fn has_work_for_engine(&self) -> bool {
        let is_owed =
            self.resources.has_write_for_engine() || self.submitter.owed_to_engine().is_some();
        is_owed && !self.device.gpu.is_lost()
    }

    /// # Safety
    /// The device has just been closed, and its work has finished.
    unsafe fn destroy_everything(&mut self) {
        self.resolve_finished_maps();
        self.retire(Serial::MAX);
        let DeviceState { resources, memory, uploader: Uploader { shader, .. }, .. } = &mut **self;
        memory.close(resources.close());
        *shader = ScatterShader::Unavailable;
        // SAFETY: by the contract.
        unsafe {
            self.device.gpu.destroy_tracked();
        }
    }
}

impl Drop for DeviceInner {
    fn drop(&mut self) {
        // A drop cannot report an error, so a program that must know calls `close`. A second attempt
        // delivers the other writes, if the first ended by dropping one that the driver refused.
        let _ = self.deliver_to_engine().or_else(|_| self.deliver_to_engine());
        let drained = self.drain();
        self.wakers.stop_thread();
        // If the driver cannot even say that the GPU is done, leaking is the only safe course.
        if drained {
            self.lock_even_if_lost().retire(Serial::MAX);
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.state) };
        }
    }
}
