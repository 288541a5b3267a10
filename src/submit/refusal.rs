//! Finding and dropping a queued write that the driver will not record.
//!
//! A driver reports a recording error only at `vkEndCommandBuffer`, and does not say which command
//! caused it. If the write stayed queued, every later submit would fail too. So the writes to each
//! destination are recorded alone as a trial, and the destinations that fail lose their writes.

use super::recording::Recording;
use super::zeroing::{ZeroPlan, Zeros};
use super::{SubmitInputs, Submitter};
use crate::error::{Error, ErrorKind};
use crate::resources::Resources;
use crate::stats::Stats;
use crate::upload::CopyBatch;

impl Submitter {
    /// Drops the queued writes that caused `error`, which came from a recording. Returns the error,
    /// with the names of the resources that lost their writes.
    pub(super) fn drop_refused_writes(&mut self, error: Error, inputs: SubmitInputs<'_>) -> Error {
        // Other errors, such as a lack of memory, can pass and are not the fault of a write.
        if error.kind() != ErrorKind::Unsupported {
            return error;
        }
        let SubmitInputs { resources, batch, zeros, .. } = inputs;
        let mut refused = Vec::new();
        for id in batch.textures.textures() {
            let mut alone = CopyBatch { textures: batch.textures.only(id), ..CopyBatch::default() };
            if self.is_refused(&mut alone, resources, zeros) {
                batch.textures.retain_textures(|other| other != id);
                refused.push(format!("texture {}", resources.texture(id).label));
            }
        }

        let mut queued = Vec::new();
        resources.list_queued_buffers(&mut queued);
        // Buffers are tried by `VkBuffer`, which several of the library's buffers may share.
        for target in batch.buffers.destinations() {
            let mut alone =
                CopyBatch { buffers: batch.buffers.only(target), ..CopyBatch::default() };
            if !self.is_refused(&mut alone, resources, zeros) {
                continue;
            }
            batch.buffers.remove_destination(target);
            let lost: Vec<_> = alone.buffers.resolve().flatten().copied().collect();
            for &(id, _) in &queued {
                let buffer = resources.buffer(id);
                let (start, size) = (buffer.location.gpu, buffer.size);
                if start.buffer != target {
                    continue;
                }
                // The dropped ranges were marked as written when they were queued, but may hold
                // anything. Unmarking them has them zeroed before they are read.
                let within = |offset: u64| offset.saturating_sub(start.offset).min(size);
                let ranges =
                    lost.iter().map(|it| within(it.to.offset)..within(it.to.offset + it.len));
                ranges.filter(|range| !range.is_empty()).for_each(|it| buffer.unmark_written(it));
                refused.push(format!("buffer {}", buffer.label));
            }
        }
        if refused.is_empty() {
            return error;
        }
        error.during(format_args!(
            "the driver refused the queued writes to {}, which are dropped; the others stay queued",
            refused.join(", ")
        ))
    }

    /// Whether the driver refuses to record `batch`. The trial recording is always rolled back.
    fn is_refused(
        &mut self,
        batch: &mut CopyBatch,
        resources: &mut Resources,
        zeros: Zeros,
    ) -> bool {
        let (mut plan, mut discarded) = (ZeroPlan::default(), Stats::default());
        let mut error = None;
        if plan.make(resources, batch, &[]).least <= zeros.size
            && let Ok(mut trial) = Recording::new(self, resources, &mut discarded, &plan, zeros)
        {
            error = trial.record(batch, &[], None).err();
            trial.roll_back();
        }
        plan.undo(resources);
        error.is_some_and(|it| it.kind() == ErrorKind::Unsupported)
    }
}
