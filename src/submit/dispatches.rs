//! The queued writes that the scatter shader applies.
//!
//! A descriptor covers the bytes between them too, and debug tools take a shader to write all of
//! those. So a dispatch is kept apart from any other command on its `VkBuffer`, though the bytes
//! differ. That costs a barrier only where copies or fills go to the same one.

use ash::vk::{self, PipelineStageFlags as Stages};
use smallvec::SmallVec;

use super::recording::Recording;
use crate::error::Result;
use crate::memory::BufferOffset;
use crate::resources::{AccessScope, RecentUses};
use crate::stats::{BarrierReason, Decision};
use crate::upload::{DescriptorRange, Dispatch, ScatterPlan};
use crate::util::Label;
use crate::vulkan::ScatterPipeline;

/// A plan whose table is in staging, and what is needed to run it.
#[derive(Clone, Copy)]
pub(crate) struct ScatterDispatches<'a> {
    pub plan: &'a ScatterPlan,
    pub table: BufferOffset,
    pub pipeline: &'a ScatterPipeline,
}

impl Recording<'_> {
    /// `for_engine` is whether the queued writes had asked for a closing barrier for the engine. A
    /// barrier among them takes that request back, so it is made again after the last dispatch.
    pub fn record_dispatches(
        &mut self,
        scattering: ScatterDispatches<'_>,
        for_engine: bool,
    ) -> Result<()> {
        let ScatterDispatches { plan, table, pipeline } = scattering;
        let zeroed = self
            .scratch
            .gaps
            .iter()
            .map(|(id, _)| self.resources.buffer(*id).location().gpu.buffer);
        let mut touched = SmallVec::<[vk::Buffer; 8]>::new();
        for buffer in zeroed.chain(plan.rest().map(|group| group[0].to.buffer)) {
            touched.extend(Some(buffer).filter(|buffer| touched.last() != Some(buffer)));
        }
        let table = DescriptorRange { start: table, size: plan.table().len() as u64 };
        for &Dispatch { from, to, first, count } in plan.dispatches() {
            if touched.contains(&to.start.buffer) {
                self.barrier(BarrierReason::Hazard)?;
                touched.clear();
            }
            touched.push(to.start.buffer);
            let buffers = [from, to, table].map(|DescriptorRange { start, size }| {
                vk::DescriptorBufferInfo { buffer: start.buffer, offset: start.offset, range: size }
            });
            let (commands, set) = (self.commands()?, self.pool.descriptor_set(pipeline)?);
            // SAFETY: a plan is made only for a queue that can compute, and keeps to the device's
            // limits and to its windows. Every block has storage usage, and the set is fresh.
            unsafe { pipeline.record(commands, set, &buffers, [first, count]) };
            self.submitter.hazards.note(
                &mut RecentUses::default(),
                0..1,
                AccessScope::write(Stages::COMPUTE_SHADER),
            );
            self.stats.record(Label::NONE, Decision::WritesScattered { regions: count.into() });
        }
        self.submitter.hazards.owe_barrier();
        self.closing_barrier.for_engine |= for_engine;
        Ok(())
    }
}
