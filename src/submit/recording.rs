//! Recording the queued writes and the command lists as Vulkan commands.
//!
//! A submission runs in this order:
//! 1. the *opening barrier*, if step 2 conflicts with earlier work or needs a layout transition;
//! 2. the zeroing of all never-written bytes and texels that the submission uses, and then the
//!    queued writes: buffer copies, texture copies, and the scatter shader's dispatches;
//! 3. the commands of each list, with a barrier wherever two conflict;
//! 4. the *closing barrier*, if the CPU, the engine's own submits or the next owner of a dropped
//!    buffer's memory may use what the submission used. For `submit_raw`, this barrier is left
//!    to the next submission, so that it comes after the engine's commands;
//! 5. any copies that loaders have waiting, which they recorded themselves.
//!
//! A [`Recording`] ends in [`commit`](Recording::commit) if the driver accepts the submission, and
//! in [`roll_back`](Recording::roll_back) if not. `barriers.rs` decides where the barriers go.
//!
//! All the handles used here are kept alive until the submission's serial completes, and every
//! range was validated when its command was made. The `SAFETY` notes rely on both.

use ash::vk::{self, PipelineStageFlags as Stages};
use smallvec::SmallVec;

use super::Submitter;
use super::barriers::{ClosingBarrier, RecordedBy};
use super::commands::{Command, CommandList, Op, TextureUse};
use super::copy_recorder::CopyRecorder;
use super::raw_submit::DeferredBarrier;
use super::zeroing::{ZeroPlan, Zeros};
use crate::error::Result;
use crate::memory::BufferOffset;
use crate::resources::{AccessScope, BufferId, DroppedUses, RecentUses, Resources, TextureId};
use crate::stats::{BarrierReason, Decision, Stats};
use crate::sync::Serial;
use crate::upload::{
    BufferCopies, BufferRegion, CopyBatch, DescriptorRange, Dispatch, QueuedRegion, ScatterPlan,
    TextureRegion,
};
use crate::util::{Label, Range, bounding_range};
use crate::vulkan::{CommandPool, Gpu, ScatterPipeline};

/// The vectors that a recording works in. They are reused, so a steady frame allocates nothing.
#[derive(Default)]
pub(super) struct RecordingScratch {
    /// The library's command buffers and the engine's, in the order that they run.
    pub order: Vec<vk::CommandBuffer>,
    /// The layout transitions that the next barrier will include.
    pub transitions: Vec<vk::ImageMemoryBarrier<'static>>,
    /// The queue family acquires of loaded images, which are recorded before the next command.
    pub acquires: Vec<vk::ImageMemoryBarrier<'static>>,
    /// What `roll_back` must undo, oldest first.
    pub undo: Vec<Undo>,
    /// The copies from zeroed memory that take the place of many small fills.
    pub zero_copies: BufferCopies,
    /// The live buffers that have queued writes, each with a range that covers its writes.
    pub queued_buffers: Vec<(BufferId, Range)>,
    /// The textures that have queued writes, with rows that cover those writes.
    pub queued_textures: Vec<TextureUse>,
    pub copy_recorder: CopyRecorder,
    /// The text of a debug label, with its terminating zero.
    text: Vec<u8>,
}

/// A change that recording made to a texture's record, to be undone if the submission is not made.
pub(super) enum Undo {
    /// The tracked layout was changed from this one.
    Layout(TextureId, vk::ImageLayout),
    /// The image was acquired from this queue family.
    Acquire(TextureId, u32),
}

/// One submission while it is being recorded. It must end in [`commit`](Self::commit) or
/// [`roll_back`](Self::roll_back), which give the command pool and the scratch back.
pub(super) struct Recording<'a> {
    pub submitter: &'a mut Submitter,
    pub resources: &'a mut Resources,
    pub stats: &'a mut Stats,
    pub zero_plan: &'a ZeroPlan,
    pub zeros: Zeros,
    pub scratch: RecordingScratch,
    /// The reasons so far to end with a barrier, starting with those that `submit_raw` left over.
    pub closing_barrier: ClosingBarrier,
    /// Whether the engine's next plain submit needs the closing barrier that `submit_raw` defers.
    /// If so, the library submits that barrier as soon as the closure ends.
    pub is_barrier_urgent: bool,
    /// Whether a dropped buffer's memory is waiting for a host barrier that is not yet recorded.
    /// The first barrier that the submission needs anyway also becomes the host barrier, so a
    /// steady frame gets no extra one.
    pub needs_host_barrier: bool,
    /// The last submission whose writes are made visible to the CPU by a barrier in this recording.
    pub host_barrier_covers: Option<Serial>,
    pub pool: CommandPool,
    /// The library's command buffer that is being recorded, if one is. It is ended before each of
    /// the engine's command buffers, and another is begun when the library next records a command.
    open: Option<vk::CommandBuffer>,
}

impl<'a> Recording<'a> {
    /// Starts a recording, and tells the hazard tracker of the resources that were destroyed since
    /// the last submission.
    pub fn new(
        submitter: &'a mut Submitter,
        resources: &'a mut Resources,
        stats: &'a mut Stats,
        zero_plan: &'a ZeroPlan,
        zeros: Zeros,
    ) -> Result<Self> {
        submitter.recordings += 1;
        submitter.hazards.add_dropped_uses(&resources.dropped_uses);
        Ok(Self {
            pool: submitter.pools.take()?,
            scratch: std::mem::take(&mut submitter.scratch),
            closing_barrier: submitter.raw_submit.deferred().barrier,
            is_barrier_urgent: false,
            needs_host_barrier: resources.needs_host_barrier,
            host_barrier_covers: None,
            open: None,
            submitter,
            resources,
            stats,
            zero_plan,
            zeros,
        })
    }

    pub fn gpu(&self) -> &Gpu {
        &self.submitter.gpu
    }

    /// Records the whole submission, in the order at the top of this file.
    pub fn record(
        &mut self,
        batch: &mut CopyBatch,
        lists: &[CommandList],
        scatter: Option<ScatterDispatches<'_>>,
    ) -> Result<()> {
        // The engine may have submitted work of its own since the library's last submission. That
        // work may have used any resource that is always in use, and any imported buffer.
        self.note_all_bindless_used();
        let mut used = lists.iter().flat_map(|list| &list.buffers);
        if self.resources.has_write_to_imported_buffer()
            || used.any(|used| self.resources.buffer(used.id).is_imported)
        {
            self.submitter.hazards.assume_unknown_uses();
        }
        self.record_queued(batch, scatter)?;
        lists
            .iter()
            .flat_map(CommandList::commands)
            .try_for_each(|command| self.record_command(command))?;
        // Resources that this submission makes always in use count as such only after the commit.
        // So `barrier_before` has not seen that `submit_raw`'s declared uses of them need a barrier
        // before the engine's later submits.
        if let [.., always, raw_submit] = lists
            && always.declares_always_in_use()
            && raw_submit.conflicts_with(always)
        {
            (self.closing_barrier.for_engine, self.is_barrier_urgent) = (true, true);
            self.submitter.hazards.require_barrier();
        }
        // A readback's staging is not a tracked resource, but the CPU must see the copied bytes.
        if lists.iter().any(|list| list.writes_staging) {
            self.note_untracked_write();
            self.closing_barrier.for_host = true;
        }
        // If the engine's submits follow, `barrier_before` has already restored the layouts and
        // closed the library's work. What must come after them is left to the next submission.
        if !ends_with_raw_submit(lists) {
            self.restore_layouts(&[]);
            self.record_requested_barrier(false)?;
        }
        self.end_command_buffer()
    }

    /// Ends a recording that the driver has accepted. Every resource that the submission uses is
    /// marked as in use until `serial` completes.
    pub fn commit(self, lists: &[CommandList], serial: Serial) {
        self.submitter.timeline.mark_submitted(serial);
        self.host_barrier_covers
            .into_iter()
            .for_each(|shown| self.resources.note_host_barrier(shown));
        self.resources.dropped_uses = DroppedUses::default();
        let is_raw = ends_with_raw_submit(lists);
        // The engine's submits inside `submit_raw` signal no serial, so what they use stays in use
        // until the library's next submission completes.
        let last_serial =
            if is_raw { self.submitter.timeline.require_next_submit() } else { serial };
        for (id, range) in &self.zero_plan.gaps {
            self.resources.buffer(*id).gpu_uses(serial, range);
        }
        self.scratch
            .queued_textures
            .iter()
            .for_each(|used| self.resources.texture(used.id).last_use = serial);
        for list in lists {
            let serial = if list.ends_with_raw_submit() { last_serial } else { serial };
            for used in &list.buffers {
                // A use with an empty range is a frame ring's, or an empty declaration that raw
                // commands can still bind. The engine's submits may use such a buffer too.
                let serial = if used.range.is_empty() { last_serial } else { serial };
                let writes = if used.scope.writes { &used.range } else { &(0..0) };
                self.resources.buffer(used.id).gpu_uses(serial, writes);
            }
            list.textures.iter().for_each(|used| self.resources.texture(used.id).last_use = serial);
        }
        for command in
            lists.iter().flat_map(CommandList::commands).filter(|it| matches!(it.op, Op::UseAlways))
        {
            command
                .buffers
                .iter()
                .for_each(|used| self.resources.use_buffer_always(used.id, used.scope));
            for used in command.textures {
                self.resources.use_texture_always(used.id, used.scope, used.layout);
                self.submitter.textures_to_restore.push(used.id);
            }
        }
        self.submitter
            .textures_to_restore
            .retain(|&id| self.resources.layout_to_restore(id).is_some());
        let deferred =
            DeferredBarrier { barrier: self.closing_barrier, is_urgent: self.is_barrier_urgent };
        self.submitter.raw_submit.library_submitted(is_raw.then_some(deferred));
        let (submitter, pool) = self.finish();
        submitter.in_flight.push(serial, pool);
    }

    /// Ends a recording that will not be submitted, and undoes its changes to the textures'
    /// records.
    pub fn roll_back(mut self) {
        for change in self.scratch.undo.drain(..).rev() {
            match change {
                Undo::Acquire(id, family) => self.resources.texture(id).released_by = Some(family),
                Undo::Layout(id, layout) => {
                    self.resources.texture(id).layout = layout;
                    self.submitter.textures_to_restore.push(id);
                }
            }
        }
        self.submitter
            .textures_to_restore
            .retain(|&id| self.resources.layout_to_restore(id).is_some());
        // The hazard tracker has counted barriers that will never run, so its state is now wrong.
        self.submitter.hazards.assume_unknown_uses();
        let (submitter, pool) = self.finish();
        submitter.pools.recycle(pool);
    }

    /// The command buffer to record into. One is begun if none is open.
    pub fn command_buffer(&mut self) -> Result<vk::CommandBuffer> {
        match self.open {
            Some(commands) => Ok(commands),
            None => Ok(*self.open.insert(self.pool.begin()?)),
        }
    }

    /// Ends the open command buffer, if there is one, and adds it to those that will be submitted.
    pub fn end_command_buffer(&mut self) -> Result<()> {
        if let Some(commands) = self.open.take() {
            // SAFETY: `command_buffer` began it, and the library starts no render pass or query.
            unsafe { self.pool.end(commands) }?;
            self.scratch.order.push(commands);
        }
        Ok(())
    }

    /// Records a fill of `range` of the buffer with zeros. The range is whole words, and not empty.
    pub fn fill(&mut self, id: BufferId, range: &Range) -> Result<()> {
        let (commands, to) =
            (self.command_buffer()?, self.resources.buffer(id).location.gpu.plus(range.start));
        // SAFETY: the range is whole words and not empty, as `vkCmdFillBuffer` requires.
        unsafe {
            self.gpu().device.cmd_fill_buffer(
                commands,
                to.buffer,
                to.offset,
                range.end - range.start,
                0,
            )
        };
        Ok(())
    }

    /// Records one copy command for `regions`, which must not overlap, and returns their number.
    /// The texture must already be in `TRANSFER_DST_OPTIMAL`.
    pub fn copy_to_texture(
        &mut self,
        from: vk::Buffer,
        to: TextureId,
        regions: impl Iterator<Item = vk::BufferImageCopy>,
    ) -> Result<u64> {
        let (commands, image) = (self.command_buffer()?, self.resources.texture(to).image);
        let (gpu, recorder) = (&self.submitter.gpu, &mut self.scratch.copy_recorder);
        // SAFETY: the regions passed WebGPU's copy rules, which imply Vulkan's, and the last
        // barrier left the image in the layout for copies.
        Ok(unsafe { recorder.copy_to_image(gpu, commands, from, image, regions) })
    }

    /// Inserts a debug label that says which bytes of which `VkBuffer` the buffer is. Many buffers
    /// share one `VkBuffer`, so an object name could not tell them apart in a debug tool.
    pub fn mark_for_debug_tools(&mut self, id: BufferId) -> Result<()> {
        use std::io::Write;
        let buffer = self.resources.buffer(id);
        if !self.submitter.debug_labels || buffer.label.get().is_none() {
            return Ok(());
        }
        let (label, start) = (&buffer.label, buffer.location.gpu);
        let (bytes, text) = (start.offset..start.offset + buffer.size, &mut self.scratch.text);
        text.clear();
        let _ = write!(text, "{label} is bytes {bytes:?} of VkBuffer {:?}\0", start.buffer);
        let commands = self.command_buffer()?;
        if let (Some(debug_utils), Ok(text)) =
            (&self.gpu().debug_utils, std::ffi::CStr::from_bytes_until_nul(&self.scratch.text))
        {
            let label = vk::DebugUtilsLabelEXT::default().label_name(text);
            // SAFETY: the extension is enabled, and the command buffer is recording.
            unsafe { debug_utils.cmd_insert_debug_utils_label(commands, &label) };
        }
        Ok(())
    }

    /// Records one command of a list, after the barrier that it needs.
    fn record_command(&mut self, command: Command<'_>) -> Result<()> {
        self.barrier_before(command)?;
        command.buffers.iter().try_for_each(|used| self.mark_for_debug_tools(used.id))?;
        match *command.op {
            Op::Copy { from, to, size } => {
                let commands = self.command_buffer()?;
                let region =
                    vk::BufferCopy { src_offset: from.offset, dst_offset: to.offset, size };
                // SAFETY: the size is not zero, and two buffers never overlap, even when they
                // share a `VkBuffer`.
                unsafe {
                    self.gpu().device.cmd_copy_buffer(commands, from.buffer, to.buffer, &[region])
                };
                self.stats.record(Label::NONE, Decision::Copied { size });
            }
            Op::Clear => {
                let (id, range) = (command.buffers[0].id, &command.buffers[0].range);
                self.fill(id, range)?;
                let cleared =
                    Decision::Cleared { offset: range.start, size: range.end - range.start };
                self.stats.record(&self.resources.buffer(id).label, cleared);
            }
            Op::CopyTexels { buffer, region, size } => {
                let TextureUse { id, scope, layout, .. } = command.textures[0];
                if scope.writes {
                    self.copy_to_texture(buffer, id, std::iter::once(region))?;
                } else {
                    let (commands, image) =
                        (self.command_buffer()?, self.resources.texture(id).image);
                    // SAFETY: as in `copy_to_texture`.
                    unsafe {
                        self.gpu().device.cmd_copy_image_to_buffer(
                            commands,
                            image,
                            layout,
                            buffer,
                            &[region],
                        )
                    };
                }
                self.stats.record(Label::NONE, Decision::Copied { size });
            }
            Op::Mipmaps => self.record_mipmaps(command.textures)?,
            Op::Raw(Some(commands)) => {
                self.end_command_buffer()?;
                self.scratch.order.push(commands);
            }
            Op::Raw(None) | Op::UseAlways | Op::RawSubmit | Op::Nothing => {}
        }
        Ok(())
    }

    /// Clears the scratch and returns it to the submitter. The caller disposes of the command pool.
    fn finish(self) -> (&'a mut Submitter, CommandPool) {
        let Self { submitter, mut scratch, pool, .. } = self;
        scratch.order.clear();
        scratch.transitions.clear();
        scratch.acquires.clear();
        scratch.undo.clear();
        scratch.zero_copies.clear();
        scratch.queued_buffers.clear();
        scratch.queued_textures.clear();
        submitter.scratch = scratch;
        (submitter, pool)
    }
}

/// Whether the engine's own submits follow this submission. If so, the resources that they use stay
/// in use until the next submission, which also records their closing barrier.
fn ends_with_raw_submit(lists: &[CommandList]) -> bool {
    lists.last().is_some_and(CommandList::ends_with_raw_submit)
}

impl Recording<'_> {
    /// Records steps 1 and 2 of a submission: the opening barrier, the zeroing and the queued
    /// writes.
    pub fn record_queued(
        &mut self,
        batch: &mut CopyBatch,
        scatter: Option<ScatterDispatches<'_>>,
    ) -> Result<()> {
        let (texture_writes, texture_regions) = (batch.textures.writes(), batch.textures.resolve());
        // List the textures that are written, with one use for each run of a texture's regions.
        let mut textures = std::mem::take(&mut self.scratch.queued_textures);
        textures.extend(
            texture_regions
                .iter()
                .map(|it| TextureUse::transfer_to(it.write.texture, it.write.texels.rows())),
        );
        textures.dedup_by(|next, last| {
            if last.id == next.id {
                last.rows = bounding_range(&last.rows, &next.rows);
            }
            last.id == next.id
        });
        self.scratch.queued_textures = textures;

        self.record_opening_barrier(scatter.is_some())?;
        let for_engine = self.closing_barrier.for_engine;
        self.record_zeroing()?;
        let (regions, commands) = match scatter {
            Some(scatter) => self.copy_regions(scatter.plan.remaining_copies()),
            None => self.copy_regions(batch.buffers.resolve()),
        }?;
        if commands > 0 {
            let writes = batch.buffers.writes();
            self.stats.record(Label::NONE, Decision::WritesCopied { writes, regions, commands });
        }
        self.record_texture_writes(texture_regions, texture_writes)?;
        scatter.map_or(Ok(()), |scatter| self.record_dispatches(scatter, for_engine))
    }

    /// Records each group of regions as one `vkCmdCopyBuffer`. Returns the numbers of regions and
    /// of commands.
    pub fn copy_regions<'r>(
        &mut self,
        groups: impl Iterator<Item = &'r [BufferRegion]>,
    ) -> Result<(u64, u64)> {
        let (mut regions, mut commands) = (0, 0);
        for group in groups {
            let command_buffer = self.command_buffer()?;
            // SAFETY: `resolve` gives groups of regions that are not empty and do not overlap.
            unsafe {
                self.scratch.copy_recorder.copy_to_buffer(
                    &self.submitter.gpu,
                    command_buffer,
                    group,
                )
            };
            (regions, commands) = (regions + group.len() as u64, commands + 1);
        }
        Ok((regions, commands))
    }

    /// Records the one barrier that the zeroing and the queued writes need before them, if they
    /// need any, and notes their uses. Every use is checked before any is noted, so that they all
    /// share the barrier. The uses of the queued texture writes are noted later, round by round.
    ///
    /// If the scatter shader runs, it has a barrier after any earlier use and before any later one.
    /// So the uses of the buffers that have queued writes need not be tracked one by one.
    fn record_opening_barrier(&mut self, has_dispatches: bool) -> Result<()> {
        let mut queued = std::mem::take(&mut self.scratch.queued_buffers);
        let has_dropped_buffer = self.resources.list_queued_buffers(&mut queued);
        let textures = std::mem::take(&mut self.scratch.queued_textures);
        let ZeroPlan { gaps, unwritten_rows: zeroed_rows, .. } = self.zero_plan;
        let write = AccessScope::TRANSFER_WRITE;

        // A dropped buffer's uses are no longer tracked, so this only asks whether every use needs
        // a barrier. `HazardTracker::add_dropped_uses` has arranged that, if the buffer was in use.
        let mut conflict = has_dropped_buffer
            && self.submitter.hazards.needs_barrier(&RecentUses::default(), &(0..1), write);
        conflict |= has_dispatches && self.submitter.hazards.has_uses();
        let tracked = if has_dispatches { &[] } else { &queued[..] };
        conflict |=
            tracked.iter().chain(gaps).any(|(id, range)| self.needs_barrier(*id, range, write));
        zeroed_rows.iter().chain(&textures).for_each(|used| conflict |= self.prepare_texture(used));
        let outcome = self
            .barrier_if(conflict)
            .and_then(|()| queued.iter().try_for_each(|(id, _)| self.mark_for_debug_tools(*id)));

        for (id, range) in tracked.iter().chain(gaps) {
            self.note_use(*id, range.clone(), write, RecordedBy::Library);
        }
        if has_dispatches {
            self.note_untracked_write();
            queued.iter().for_each(|(id, _)| {
                self.note_use_for_host_and_engine(*id, write, RecordedBy::Library)
            });
        }
        zeroed_rows.iter().for_each(|used| self.note_texture_use(used, RecordedBy::Library));
        if has_dropped_buffer {
            // The next owner of the dropped buffer's memory must come after the queued write to it.
            self.note_untracked_write();
            self.closing_barrier.for_next_owner = true;
            self.closing_barrier.for_host |= self.resources.needs_host_barrier;
            // A dropped buffer's `VkBuffer` may be the engine's, and may have been imported again.
            // The new record knows nothing of this write, so the next use needs a barrier.
            if self.resources.has_write_to_imported_buffer() {
                self.submitter.hazards.require_barrier();
            }
        }
        (self.scratch.queued_buffers, self.scratch.queued_textures) = (queued, textures);
        outcome
    }

    /// Records the queued texture writes, round by round, with a barrier between rounds. `writes`
    /// is how many regions were queued, for the statistics.
    fn record_texture_writes(
        &mut self,
        texture_regions: &[QueuedRegion],
        writes: u64,
    ) -> Result<()> {
        let textures = std::mem::take(&mut self.scratch.queued_textures);
        // The opening barrier has dealt with earlier work. So the first round needs another barrier
        // only if it writes rows that were just zeroed, or the tracker requires one for every use.
        let mut conflict = textures.iter().any(|used| self.prepare_texture(used));
        let mut commands = 0;
        for round in texture_regions.chunk_by(|a, b| a.round == b.round) {
            self.barrier_if(std::mem::replace(&mut conflict, true))?;
            for group in round.chunk_by(QueuedRegion::shares_command_with) {
                let TextureRegion { from, texture: to, .. } = group[0].write;
                self.copy_to_texture(from.buffer, to, group.iter().map(|it| it.to_vulkan()))?;
                let rows = group
                    .iter()
                    .fold(0..0, |rows, it| bounding_range(&rows, &it.write.texels.rows()));
                self.note_texture_use(&TextureUse::transfer_to(to, rows), RecordedBy::Library);
                commands += 1;
            }
        }
        self.scratch.queued_textures = textures;
        if commands > 0 {
            let regions = texture_regions.len() as u64;
            self.stats.record(Label::NONE, Decision::WritesCopied { writes, regions, commands });
        }
        Ok(())
    }
}

/// What is needed to record the scatter shader's dispatches.
#[derive(Clone, Copy)]
pub(crate) struct ScatterDispatches<'a> {
    pub plan: &'a ScatterPlan,
    /// Where the plan's table has been written in staging.
    pub table: BufferOffset,
    pub pipeline: &'a ScatterPipeline,
}

impl Recording<'_> {
    /// Records the scatter shader's dispatches, and makes whatever is used next wait for them.
    ///
    /// `for_engine` is whether the queued writes had asked for a closing barrier for the engine.
    /// A barrier among the writes clears that request, so it is made again after the last dispatch.
    pub fn record_dispatches(
        &mut self,
        scatter: ScatterDispatches<'_>,
        for_engine: bool,
    ) -> Result<()> {
        let ScatterDispatches { plan, table, pipeline } = scatter;
        let zeroed = self
            .zero_plan
            .gaps
            .iter()
            .map(|(id, _)| self.resources.buffer(*id).location.gpu.buffer);
        // A dispatch's descriptor also covers the bytes between its regions. So a barrier separates
        // it from any fill, copy or dispatch that has written to the same `VkBuffer`.
        let mut touched = SmallVec::<[vk::Buffer; 8]>::new();
        for buffer in zeroed.chain(plan.remaining_copies().map(|group| group[0].to.buffer)) {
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
            let (commands, set) = (self.command_buffer()?, self.pool.descriptor_set(pipeline)?);
            // SAFETY: a plan is made only for a queue that can compute. It keeps to the device's
            // limits, and its entries stay within their descriptor ranges. Every block has storage
            // usage, and the set is fresh.
            unsafe { pipeline.record(commands, set, &buffers, [first, count]) };
            self.submitter.hazards.note(
                &mut RecentUses::default(),
                0..1,
                AccessScope::write(Stages::COMPUTE_SHADER),
            );
            self.stats.record(Label::NONE, Decision::WritesScattered { regions: count.into() });
        }
        // The tracker does not know which bytes the dispatches wrote, so any use must now wait.
        self.submitter.hazards.require_barrier();
        self.closing_barrier.for_engine |= for_engine;
        Ok(())
    }
}
