//! Submitting, and waiting for the GPU and for other threads' copies.

use std::sync::Arc;

use ash::vk;
use parking_lot::ReentrantMutexGuard;

use super::allocate::WaitMode;
use super::device::{DeviceInner, DeviceState, StateGuard};
use crate::error::{Result, attempt};
use crate::memory::{Allocation, AllocationRequest, ResourceKind};
use crate::resources::BufferId;
use crate::stats::{Decision, SubmitReason};
use crate::submit::{Outcome, Parts, ScatterDispatches, SubmitRequest, Zeros, ZerosNeeded};
use crate::sync::{Deadline, Serial};
use crate::types::Purpose;
use crate::upload::{
    SCATTER_FROM, ScatterLimits, ScatterPlan, ScatterShader, StagingAllocation, StagingKind,
    StagingRequest, Uploader,
};
use crate::util::Label;
use crate::vulkan::{CommandPool, HostPtr, ScatterPipeline};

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
                let mut state = self.lock_even_if_lost();
                state.submitter.raw_submit.check_not_running()?;
                self.gpu.check_not_lost()?;
                // SAFETY: the queue is the device's and is locked, and the aids are kept below.
                let attempt = unsafe { state.try_submit(*queue, &mut work, &aids) };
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
    pub fn end_raw_submit(&self) -> Result<()> {
        let mut state = self.lock_even_if_lost();
        let was_running = state.submitter.raw_submit.closure_ended();
        let reason = state.submitter.owed_to_engine().filter(|_| was_running);
        drop(state);
        reason.map_or(Ok(()), |reason| self.flush(reason, self.stall_deadline()).map(drop))
    }

    pub fn check_no_raw_submit(&self) -> Result<()> {
        self.lock_even_if_lost().submitter.raw_submit.check_not_running()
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
    ) -> Result<ReentrantMutexGuard<'_, vk::Queue>> {
        if reason == SubmitReason::Requested {
            deadline = Deadline::NEVER;
        }
        self.lock_queue(deadline, || {
            self.timeline.probe_for_loss();
            self.gpu.check_not_lost()
        })
    }
}

impl StateGuard<'_> {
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
        let DeviceState {
            memory,
            resources,
            submitter,
            uploader: Uploader { staging, batch, scatter, .. },
            ..
        } = &mut **self;
        staging.close_chunk(memory);
        memory.flush()?;
        let scattering = planned.map(|(pipeline, table)| ScatterDispatches {
            plan: scatter,
            table: table.location().gpu,
            pipeline,
        });
        let parts = Parts { resources, batch, stats: &mut memory.stats };
        // SAFETY: by the contract, and the work has been checked and flushed under this same lock.
        unsafe { submitter.submit(queue, work, parts, aids.zeros, scattering) }.map(Attempt::Made)
    }
}

/// What one call to submit has got so far.
#[derive(Default)]
pub(super) struct Aids {
    pub zeros: Option<Zeros>,
    allocations: Vec<Allocation>,
    /// Whether scattering has been looked into, and what came of it.
    has_tried_scatter: bool,
    pub scatter: Option<(Arc<ScatterPipeline>, StagingAllocation)>,
}

impl StateGuard<'_> {
    /// The caller may be making room for memory, so this cannot wait for any. If there is none, the
    /// room that queued writes have left in staging will do, so that they do not block the queue.
    pub fn get_zeros(
        &mut self,
        ZerosNeeded { wanted, least }: ZerosNeeded,
        aids: &mut Aids,
    ) -> Result<()> {
        let request = AllocationRequest::buffer(
            wanted,
            HostPtr::ALIGN as u64,
            Purpose::MappableBuffer,
            Label::NONE,
        );
        aids.zeros = Some(Zeros::default());
        let allocation = match self.allocate(&request, WaitMode::DontWait) {
            Err(error) if error.is_out_of_memory() && least == 0 => return Ok(()),
            Err(error) if error.is_out_of_memory() => {
                let kind = ResourceKind::Staging { block: self.device.cap.block };
                let request =
                    AllocationRequest { unit: least, purpose: Purpose::Staging, kind, ..request };
                let choices = self.memory.choices(&request);
                choices.iter().find_map(|&choice| self.take(&request, choice)).ok_or(error)?
            }
            allocation => allocation?,
        };
        if let Some(host) = allocation.location().host {
            // SAFETY: the span is new, and so ours alone.
            self.unlocked(|| unsafe { host.zero(allocation.size()) });
            host.fence();
        }
        let DeviceState { memory, .. } = &mut **self;
        memory.mark_for_flush(allocation.location(), allocation.size());
        aids.zeros = Some(Zeros { address: allocation.location().gpu, size: allocation.size() });
        aids.allocations.push(allocation);
        Ok(())
    }

    pub fn wants_scatter(&self, aids: &Aids) -> bool {
        self.uploader.batch.buffers.len() >= SCATTER_FROM
            && !aids.has_tried_scatter
            && !self.resources.has_write_to_imported_buffer()
            && !matches!(self.uploader.shader, ScatterShader::Unavailable)
    }

    /// If any of it cannot be had at once, the regions are copied. With `WaitMode::Refuse`, that
    /// includes a shader that is yet to be made.
    pub fn get_scatter(&mut self, wait_mode: WaitMode, aids: &mut Aids) {
        let gpu = &self.device.gpu;
        aids.has_tried_scatter = true;
        if matches!(self.uploader.shader, ScatterShader::NotMade) && wait_mode == WaitMode::Wait {
            self.uploader.shader = ScatterShader::Unavailable;
            match self.unlocked(|| ScatterPipeline::new(gpu.clone())) {
                Ok(pipeline) => self.uploader.shader = ScatterShader::Made(Arc::new(pipeline)),
                Err(error) => self
                    .memory
                    .stats
                    .record(Label::NONE, Decision::ScatterFailed { error: error.kind() }),
            }
        }
        if let ScatterShader::Made(pipeline) = self.uploader.shader.clone() {
            let len = ScatterPlan::table_size(self.uploader.batch.buffers.len().max(1));
            let (align, kind) =
                (gpu.limits.storage_alignment, StagingKind::Write { allowance: u64::MAX });
            let lease = self
                .try_allocate_staging(StagingRequest { len, unit: len, align, kind }, |_| false);
            aids.scatter = lease.ok().flatten().map(|lease| (pipeline, lease));
        }
    }

    /// Plans the dispatches and writes their table. Says whether there are any.
    pub fn plan_scatter(&mut self, table: &StagingAllocation) -> bool {
        // The engine's `VkBuffer` may not be one that a shader can write.
        if self.resources.has_write_to_imported_buffer() {
            return false;
        }
        let limits = &self.device.gpu.limits;
        let limits = ScatterLimits {
            // The shader reads vectors of 16 bytes too.
            alignment: limits.storage_alignment.max(16),
            range: limits.max_storage_range,
            regions: limits.max_work_groups.saturating_mul(ScatterPipeline::GROUP_SIZE) as usize,
        };
        let DeviceState { memory, uploader: Uploader { batch, scatter, .. }, .. } = &mut **self;
        scatter.plan(batch.buffers.resolve(), limits);
        let len = scatter.table().len() as u64;
        // Other threads may have queued more since the table was leased.
        if len == 0 || len > table.len().min(limits.range) {
            return false;
        }
        // SAFETY: the lease is ours alone and long enough, and no submission has it yet.
        unsafe { table.host().write(scatter.table()) };
        table.host().fence();
        memory.mark_for_flush(table.location(), len);
        true
    }

    /// They are freed once the last submission has finished.
    pub fn give_back_aids(&mut self, aids: &mut Aids) {
        let serial = self.device.timeline.submitted();
        aids.allocations
            .drain(..)
            .for_each(|allocation| self.resources.free_after(allocation, serial));
        self.give_back_table(aids);
    }

    pub fn give_back_table(&mut self, aids: &mut Aids) {
        if let Some((_, lease)) = aids.scatter.take() {
            self.free_staging(lease, self.device.timeline.submitted());
        }
    }
}

impl Aids {
    pub fn is_empty(&self) -> bool {
        self.allocations.is_empty() && self.scatter.is_none()
    }
}
