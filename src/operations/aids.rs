//! What a submission can turn out to need beside its work: zeros to copy from, and the scatter
//! shader with staging for its table. Getting either can be slow, so the locks are let go for it.

use std::sync::Arc;

use ash::vk;

use super::leases::WaitMode;
use super::locked::{DeviceState, StateGuard};
use crate::error::Result;
use crate::memory::{Allocation, AllocationRequest, ResourceKind};
use crate::stats::Decision;
use crate::submit::{Zeros, ZerosNeeded};
use crate::types::Purpose;
use crate::upload::{
    SCATTER_FROM, ScatterLimits, ScatterPlan, StagingAllocation, StagingKind, StagingRequest,
};
use crate::util::Label;
use crate::vulkan::{Gpu, HostPtr, ScatterPipeline};

/// The scatter shader is compiled when it is first worth having.
#[derive(Clone)]
pub(super) enum ScatterShader {
    NotMade,
    Made(Arc<ScatterPipeline>),
    /// It is turned off, could not be made, or is being made by another thread. Regions are copied.
    Unavailable,
}

impl ScatterShader {
    pub fn new(gpu: &Gpu, is_wanted: bool) -> Self {
        if is_wanted && gpu.queue_flags.contains(vk::QueueFlags::COMPUTE) {
            Self::NotMade
        } else {
            Self::Unavailable
        }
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
        let DeviceState { memory, stats, .. } = &mut **self;
        memory.mark_for_flush(allocation.location(), allocation.size(), stats);
        aids.zeros = Some(Zeros { address: allocation.location().gpu, size: allocation.size() });
        aids.allocations.push(allocation);
        Ok(())
    }

    pub fn wants_scatter(&self, aids: &Aids) -> bool {
        self.batch.buffers.len() >= SCATTER_FROM
            && !aids.has_tried_scatter
            && !self.resources.has_write_to_imported_buffer()
            && !matches!(self.shader, ScatterShader::Unavailable)
    }

    /// If any of it cannot be had at once, the regions are copied. With `WaitMode::Refuse`, that
    /// includes a shader that is yet to be made.
    pub fn get_scatter(&mut self, wait_mode: WaitMode, aids: &mut Aids) {
        let gpu = &self.device.gpu;
        aids.has_tried_scatter = true;
        if matches!(self.shader, ScatterShader::NotMade) && wait_mode == WaitMode::Wait {
            self.shader = ScatterShader::Unavailable;
            match self.unlocked(|| ScatterPipeline::new(gpu.clone())) {
                Ok(pipeline) => self.shader = ScatterShader::Made(Arc::new(pipeline)),
                Err(error) => {
                    self.stats.record(Label::NONE, Decision::ScatterFailed { error: error.kind() })
                }
            }
        }
        if let ScatterShader::Made(pipeline) = self.shader.clone() {
            let len = ScatterPlan::table_size(self.batch.buffers.len().max(1));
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
        let DeviceState { batch, scatter, memory, stats, .. } = &mut **self;
        scatter.plan(batch.buffers.resolve(), limits);
        let len = scatter.table().len() as u64;
        // Other threads may have queued more since the table was leased.
        if len == 0 || len > table.len().min(limits.range) {
            return false;
        }
        // SAFETY: the lease is ours alone and long enough, and no submission has it yet.
        unsafe { table.host().write(scatter.table()) };
        table.host().fence();
        memory.mark_for_flush(table.location(), len, stats);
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
