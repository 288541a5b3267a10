//! A loader's copies: recording them, adding them to the next submission, and acquiring their
//! images from the transfer queue.
//!
//! Nothing else uses a resource while it loads, and the last owner of its memory has finished. So
//! the copies need no barriers except their images' layout transitions, which wait for no other
//! work.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use ash::vk::{self, AccessFlags, ImageLayout, PipelineStageFlags as Stages};

use super::Submitter;
use super::barriers::layout_change;
use super::copy_recorder::CopyRecorder;
use super::recording::{Recording, Undo};
use crate::error::Result;
use crate::resources::TextureId;
use crate::stats::{BarrierReason, Decision};
use crate::sync::{Serial, Timeline};
use crate::texels::TextureShape;
use crate::upload::{CopyBatch, QueuedRegion};
use crate::util::Label;
use crate::vulkan::CommandPool;

/// The layout that an image is in while a loader copies to it.
const COPYING: ImageLayout = ImageLayout::TRANSFER_DST_OPTIMAL;

/// The copies for one of a loader's command buffers, with the layout transitions around them.
#[derive(Default)]
pub(crate) struct LoadBatch {
    pub copies: CopyBatch,
    /// How many bytes are copied.
    pub size: u64,
    /// The image barriers that are recorded before the copies.
    before: Vec<vk::ImageMemoryBarrier<'static>>,
    /// The image barriers that are recorded after the copies.
    after: Vec<vk::ImageMemoryBarrier<'static>>,
}

/// A loader's recorded copy commands. They are submitted to the transfer queue, or else with the
/// next submission on the device's queue.
#[derive(Clone, Debug)]
pub(crate) struct LoadCommands {
    pub commands: vk::CommandBuffer,
    /// The event to record when the commands are submitted.
    pub summary: Decision,
    /// The loader's own timeline. Whichever submit takes the commands signals `serial` on it.
    pub timeline: Arc<Timeline>,
    pub serial: Serial,
}

impl LoadBatch {
    /// Adds the transition that makes an image ready for its first copy, which is in this batch.
    pub fn begin_image(&mut self, image: vk::Image, shape: &TextureShape) {
        let barrier = layout_change(image, shape.whole(), ImageLayout::UNDEFINED, COPYING);
        self.before.push(
            barrier
                .src_access_mask(AccessFlags::empty())
                .dst_access_mask(AccessFlags::TRANSFER_WRITE),
        );
    }

    /// Puts an image in `layout` after its last copy, which is in this batch. With `families`, the
    /// image is also released from the first queue family to the second.
    pub fn end_image(
        &mut self,
        image: vk::Image,
        shape: &TextureShape,
        layout: ImageLayout,
        families: Option<[u32; 2]>,
    ) {
        let [from, to] = families.unwrap_or([vk::QUEUE_FAMILY_IGNORED; 2]);
        let barrier = layout_change(image, shape.whole(), COPYING, layout)
            .src_access_mask(AccessFlags::TRANSFER_WRITE)
            .dst_access_mask(AccessFlags::empty())
            .src_queue_family_index(from)
            .dst_queue_family_index(to);
        self.after.extend((layout != COPYING || from != to).then_some(barrier));
    }

    /// Records the batch in a command buffer from `pool`. The submit that takes the commands must
    /// signal the next serial of `timeline`. `transfer_queue` is only for the statistics.
    ///
    /// # Safety
    /// The copies do not overlap, and are valid on the pool's queue family. Each image's earlier
    /// batches are submitted first.
    pub unsafe fn record(
        mut self,
        pool: &mut CommandPool,
        timeline: &Arc<Timeline>,
        transfer_queue: bool,
    ) -> Result<LoadCommands> {
        let (gpu, buffer, mut recorder) = (&timeline.gpu, pool.begin()?, CopyRecorder::default());
        let (mut regions, mut commands) = (0, 0);
        // SAFETY: by the contract. Any queue has these stages, and no render pass or query is open.
        unsafe {
            if !self.before.is_empty() {
                gpu.image_barrier(buffer, [Stages::TOP_OF_PIPE, Stages::TRANSFER], &self.before);
            }
            for group in self.copies.buffers.resolve() {
                recorder.copy_to_buffer(gpu, buffer, group);
                (regions, commands) = (regions + group.len() as u64, commands + 1);
            }
            for group in self.copies.textures.resolve().chunk_by(QueuedRegion::shares_command_with)
            {
                let (first, all) = (group[0].write, group.iter().map(|it| it.to_vulkan()));
                regions += recorder.copy_to_image(gpu, buffer, first.from.buffer, first.image, all);
                commands += 1;
            }
            if !self.after.is_empty() {
                gpu.image_barrier(buffer, [Stages::TRANSFER, Stages::BOTTOM_OF_PIPE], &self.after);
            }
            pool.end(buffer)?;
        }
        let (size, barriers) =
            (self.size, u64::from(!self.before.is_empty()) + u64::from(!self.after.is_empty()));
        let summary = Decision::LoadsCopied { size, regions, commands, barriers, transfer_queue };
        let (timeline, serial) = (timeline.clone(), timeline.submitted() + 1);
        Ok(LoadCommands { commands: buffer, summary, timeline, serial })
    }
}

impl LoadCommands {
    pub fn is_submitted(&self) -> bool {
        self.timeline.submitted() >= self.serial
    }
}

impl Submitter {
    /// Adds a loader's commands to the next submission, unless they are submitted or added already.
    ///
    /// Returns whether the loader should make that submission itself, because the program has made
    /// none for `submit_after`.
    pub fn add_pending_load(&mut self, load: &LoadCommands, submit_after: Duration) -> bool {
        if load.is_submitted() {
            return false;
        }
        if !self.pending_loads.iter().any(|other| other.commands == load.commands) {
            self.pending_loads.push(load.clone());
            self.timeline.require_next_submit();
        }
        self.last_program_submit.is_none_or(|(time, _)| time.elapsed() >= submit_after)
    }

    /// Takes a loader's commands back out of the next submission, if they are still waiting for it.
    pub fn remove_pending_load(&mut self, load: &LoadCommands) {
        self.pending_loads.retain(|other| other.commands != load.commands);
    }

    /// Notes that the program has just submitted, so that loaders keep waiting for its next submit.
    pub fn note_program_submit(&mut self) {
        self.last_program_submit = Some((Instant::now(), thread::current().id()));
    }

    /// Lets loaders submit by themselves, if the calling thread made the program's last submit. A
    /// thread calls this before it blocks on a load, as it cannot submit meanwhile.
    pub fn expect_no_program_submit(&mut self) {
        self.last_program_submit.take_if(|(_, thread)| *thread == thread::current().id());
    }
}

impl Recording<'_> {
    /// Queues the acquire barrier that matches a loader's release of the texture, if the texture
    /// came from the transfer queue and this is its first use.
    pub fn queue_acquire(&mut self, id: TextureId) {
        let (ours, texture) = (self.submitter.gpu.queue_families[0], self.resources.texture(id));
        if let Some(theirs) = texture.released_by.take() {
            let acquire =
                layout_change(texture.image, texture.shape.whole(), COPYING, texture.layout)
                    .src_access_mask(AccessFlags::empty())
                    .src_queue_family_index(theirs)
                    .dst_queue_family_index(ours);
            self.scratch.acquires.push(acquire);
            self.scratch.undo.push(Undo::Acquire(id, theirs));
        }
    }

    /// Records the queued acquire barriers. The CPU has seen each release finish, so this barrier
    /// waits for nothing, and the hazard tracker does not count it.
    pub fn record_acquires(&mut self) -> Result<()> {
        if !self.scratch.acquires.is_empty() {
            let (commands, stages) =
                (self.command_buffer()?, [Stages::TOP_OF_PIPE, Stages::ALL_COMMANDS]);
            // SAFETY: each acquire matches its release, and no render pass is open.
            unsafe { self.gpu().image_barrier(commands, stages, &self.scratch.acquires) };
            self.scratch.acquires.clear();
            self.stats.record(Label::NONE, Decision::Barrier { reason: BarrierReason::Ownership });
        }
        Ok(())
    }
}
