//! Submitting, and waiting for the GPU and for other threads' copies.

use ash::vk;
use parking_lot::ReentrantMutexGuard;

use super::aids::Aids;
use super::leases::WaitMode;
use super::locked::{DeviceState, StateGuard};
use super::{DeviceInner, QueueSlot};
use crate::error::{Result, attempt, ensure};
use crate::resources::BufferId;
use crate::stats::{Decision, SubmitReason, WaitReason};
use crate::submit::{Outcome, Parts, ScatterDispatches, SubmitRequest};
use crate::sync::{Completion, Deadline, Serial};
use crate::util::Label;
use crate::vulkan::CommandPool;

/// How one attempt to submit ended, if not with an error.
enum Attempt {
    Made(Outcome),
    BlockedBy(BufferId),
    WantsScatter,
}

impl DeviceInner {
    /// Submits the queued writes and `work`, and returns the serial that covers them.
    pub fn submit(&self, mut work: SubmitRequest<'_>, deadline: Deadline) -> Result<Serial> {
        span!("submit", reason = %work.reason);
        // It is taken after the queue's lock, so that the lock's holder can close the device.
        let mut guard = None;
        let (mut aids, mut copy_deadline, mut has_trimmed) = (Aids::default(), None, false);
        let submitted = attempt(|| {
            loop {
                let queue = self.lock_queue_to_submit(work.reason, deadline)?;
                guard = Some(self.gpu.keep_open()?);
                queue.check_not_lent()?;
                let mut state = self.lock()?;
                // SAFETY: the queue is the device's and is locked, and the aids are kept below.
                let attempt = unsafe { state.try_submit(queue.raw, &mut work, &aids) };
                drop(queue);
                match attempt {
                    Ok(Attempt::Made(Outcome::Submitted(serial))) => {
                        if work.reason == SubmitReason::Requested {
                            state.memory.count_submit();
                            state.submitter.note_request();
                        }
                        state.release_old();
                        return Ok(serial);
                    }
                    Ok(Attempt::Made(Outcome::NeedsZeros(needed))) => {
                        state.get_zeros(needed, &mut aids)?
                    }
                    Ok(Attempt::Made(Outcome::CannotScatter)) => state.give_back_table(&mut aids),
                    Ok(Attempt::WantsScatter) => {
                        let wait_mode =
                            if work.is_reported { WaitMode::Wait } else { WaitMode::DontWait };
                        state.get_scatter(wait_mode, &mut aids);
                    }
                    Ok(Attempt::BlockedBy(id)) => {
                        // The wait for the queue's lock may have had no limit, so this has its own.
                        let deadline =
                            copy_deadline.get_or_insert_with(|| Deadline::after(deadline.timeout));
                        state.wait_for_host_copy(id, *deadline)?;
                    }
                    // A command buffer takes memory too, and what is idle may be in its way.
                    Err(error) if error.is_out_of_memory() && !has_trimmed => {
                        has_trimmed = true;
                        state.trim()?;
                    }
                    Err(error) => return Err(error),
                }
            }
        });
        if !aids.is_empty() {
            self.lock_even_if_lost().give_back_aids(&mut aids);
        }
        submitted
    }

    /// Submits the queued writes, if there are any.
    pub fn flush(&self, reason: SubmitReason, deadline: Deadline) -> Result<Serial> {
        self.submit(SubmitRequest::new(&mut [], reason), deadline)
    }

    /// Like `flush`, where it would only help: if it cannot be done, the writes stay queued.
    pub(super) fn flush_if_possible(&self, reason: SubmitReason, deadline: Deadline) {
        let _ = self.submit(
            SubmitRequest { is_reported: false, ..SubmitRequest::new(&mut [], reason) },
            deadline,
        );
    }

    /// Ends the engine's turn at the queue. Its next submit may come with no warning, so any barrier
    /// or layout change that it needs is submitted now.
    pub fn end_turn(&self, queue: &QueueSlot) -> Result<()> {
        queue.is_lent.set(false);
        let reason = self.lock_even_if_lost().submitter.owed_to_engine();
        reason.map_or(Ok(()), |reason| self.flush(reason, self.stall_deadline()).map(drop))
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
            self.lock()?.stats.record(Label::NONE, Decision::Waited { serial, reason });
            if reason == WaitReason::Read {
                self.timeline.spin(serial, self.options.read_spin.min(deadline.timeout))?;
            }
            self.timeline.wait(serial, deadline, cancelled)?;
        }
        self.lock()?.maintain()
    }

    pub fn take_command_pool(&self) -> Result<CommandPool> {
        self.lock()?.submitter.take_command_pool()
    }

    /// Takes the queue's lock, unless the device is lost or closed first. A submit that the program
    /// asked for waits its turn for as long as that takes. One that the library needs has a limit.
    pub fn lock_queue_to_submit(
        &self,
        reason: SubmitReason,
        mut deadline: Deadline,
    ) -> Result<ReentrantMutexGuard<'_, QueueSlot>> {
        if reason == SubmitReason::Requested {
            deadline = Deadline::NEVER;
        }
        self.lock_queue(deadline, || {
            self.timeline.probe_for_loss();
            self.gpu.check_not_lost()
        })
    }

    /// Takes the queue's lock. While another thread has it, `keep_waiting` is asked now and then.
    pub(super) fn lock_queue(
        &self,
        deadline: Deadline,
        keep_waiting: impl Fn() -> Result<()>,
    ) -> Result<ReentrantMutexGuard<'_, QueueSlot>> {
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
}

impl StateGuard<'_> {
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

    /// # Safety
    /// `queue` is the device's queue and its lock is held. The aids are kept until the work is done.
    unsafe fn try_submit(
        &mut self,
        queue: vk::Queue,
        work: &mut SubmitRequest<'_>,
        aids: &Aids,
    ) -> Result<Attempt> {
        if let Some(busy) = work.check(&mut self.resources)? {
            return Ok(Attempt::BlockedBy(busy));
        }
        self.reclaim()?;
        if self.wants_scatter(aids) {
            return Ok(Attempt::WantsScatter);
        }
        let planned = aids.scatter.as_ref().filter(|(_, table)| self.plan_scatter(table));
        let DeviceState { staging, memory, stats, resources, batch, scatter, submitter, .. } =
            &mut **self;
        staging.close_chunk(memory);
        memory.flush(stats)?;
        let scattering = planned.map(|(pipeline, table)| ScatterDispatches {
            plan: scatter,
            table: table.location().gpu,
            pipeline,
        });
        let parts = Parts { resources, batch, stats };
        // SAFETY: by the contract, and the work has been checked and flushed under this same lock.
        unsafe { submitter.submit(queue, work, parts, aids.zeros, scattering) }.map(Attempt::Made)
    }
}
