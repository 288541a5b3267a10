//! Taking over the images that a loader filled on another queue family, at their first use.

use ash::vk::{self, PipelineStageFlags as Stages};

use super::barriers::layout_change;
use super::recording::{Recording, Undo};
use crate::error::Result;
use crate::resources::TextureId;
use crate::stats::{BarrierReason, Decision};
use crate::util::Label;

impl Recording<'_> {
    /// Queues the twin of the loader's release, if the texture has one.
    pub fn take_from_loader(&mut self, id: TextureId) {
        let (ours, texture) = (self.submitter.gpu.queue_families[0], self.resources.texture(id));
        if let Some(theirs) = texture.released_by().take() {
            let (range, copying) = (texture.shape().whole(), vk::ImageLayout::TRANSFER_DST_OPTIMAL);
            let acquire = layout_change(texture.image(), range, copying, texture.layout())
                .src_access_mask(vk::AccessFlags::empty())
                .src_queue_family_index(theirs)
                .dst_queue_family_index(ours);
            self.scratch.acquires.push(acquire);
            self.scratch.undo.push(Undo::Acquire(id, theirs));
        }
    }

    /// The CPU has seen the release finish, so this barrier waits for nothing, and starts no epoch.
    pub fn record_acquires(&mut self) -> Result<()> {
        if !self.scratch.acquires.is_empty() {
            let (commands, stages) =
                (self.commands()?, [Stages::TOP_OF_PIPE, Stages::ALL_COMMANDS]);
            // SAFETY: each matches its release, and no render pass is open.
            unsafe { self.gpu().image_barrier(commands, stages, &self.scratch.acquires) };
            self.scratch.acquires.clear();
            self.stats.record(Label::NONE, Decision::Barrier { reason: BarrierReason::Ownership });
        }
        Ok(())
    }
}
