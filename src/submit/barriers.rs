//! Deciding where a submission needs barriers and layout transitions, and recording them.
//!
//! Each barrier here is one global memory barrier, together with any image layout transitions that
//! are due. A command is handled in three steps: ask the [`HazardTracker`] whether its uses
//! conflict with any since the last barrier, record one barrier if they do or if a layout must
//! change, and then note the uses for later commands to be checked against.
//!
//! The tracker sees only the library's commands and the uses that the engine declares. Users that
//! it cannot see are served by a [`ClosingBarrier`] at the end of the submission.
//!
//! A resource that is *always in use*, or *bindless*, may be used by any of the engine's commands
//! with no declaration. All such resources are tracked as one, in `Submitter::bindless_uses`, where
//! each has one "byte". A raw command uses the whole of that range, so one check covers them all.
//!
//! [`HazardTracker`]: crate::resources::HazardTracker

use ash::vk;

use super::Submitter;
use super::commands::{Command, Op, TextureUse};
use super::recording::{Recording, Undo};
use crate::error::Result;
use crate::resources::{AccessScope, BufferId, RecentUses, TextureId};
use crate::stats::{BarrierReason, Decision};
use crate::util::{Label, Range};

/// The range of `Submitter::bindless_uses` that covers every resource that is always in use.
const EVERYTHING: Range = 0..u64::MAX;

/// The reasons so far for which a submission must end with a barrier. Each is a later user of the
/// memory that the hazard tracker will not be asked about. One barrier serves them all.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ClosingBarrier {
    /// The CPU may use memory that the submission wrote.
    pub for_host: bool,
    /// The engine's own submits, which declare nothing, may use the same memory.
    pub for_engine: bool,
    /// The submission wrote to a dropped buffer, whose memory will have another owner.
    pub for_next_owner: bool,
}

impl ClosingBarrier {
    /// The reason to report for the closing barrier, or `None` if no barrier is needed. The host
    /// comes first, because `Recording::barrier` adds the host's stage when it is given that
    /// reason.
    fn reason(self) -> Option<BarrierReason> {
        match self {
            Self { for_host: true, .. } => Some(BarrierReason::Host),
            Self { for_engine: true, .. } => Some(BarrierReason::Engine),
            Self { for_next_owner: true, .. } => Some(BarrierReason::Hazard),
            _ => None,
        }
    }
}

/// Who recorded the command that makes a use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RecordedBy {
    Library,
    Engine,
}

impl Recording<'_> {
    /// Records the one barrier that must come before `command`, if any must, and notes its uses.
    pub fn barrier_before(&mut self, command: Command<'_>) -> Result<()> {
        let runs_engine = matches!(command.op, Op::Raw(Some(_)) | Op::RawSubmit);
        let by = if runs_engine || matches!(command.op, Op::Raw(None)) {
            RecordedBy::Engine
        } else {
            RecordedBy::Library
        };
        // The engine's commands may also use any resource that is always in use. So all such
        // resources count among the uses, and such textures must be in their expected layouts.
        let bindless = self.resources.bindless_scope().filter(|_| runs_engine);
        if runs_engine {
            self.restore_layouts(command.textures);
        }
        let mut conflict =
            command.buffers.iter().any(|used| self.needs_barrier(used.id, &used.range, used.scope));
        command.textures.iter().for_each(|used| conflict |= self.prepare_texture(used));
        if let Some(scope) = bindless {
            let submitter = &self.submitter;
            conflict |=
                submitter.hazards.needs_barrier(&submitter.bindless_uses, &EVERYTHING, scope);
        }
        match command.op {
            // The library is not told of the engine's later submits, so any barrier that they need
            // for these resources must be recorded now.
            Op::UseAlways => {
                // These textures must not go back to their old layouts. The layouts that they were
                // just given become the expected ones when the submission is committed. If it is
                // rolled back instead, the undo entries list the textures again.
                for &TextureUse { id, layout, .. } in command.textures {
                    self.scratch.undo.push(Undo::Layout(id, layout));
                }
                self.submitter
                    .textures_to_restore
                    .retain(|&id| command.textures.iter().all(|used| used.id != id));
                self.closing_barrier.for_engine |= conflict;
                return self.record_requested_barrier(conflict);
            }
            // The engine's submits run after this whole submission, so a barrier at its end could
            // not follow them. Close the library's own work now, and leave the barrier that follows
            // the engine's work to the next submission.
            Op::RawSubmit => self.record_requested_barrier(conflict)?,
            // `record_mipmaps` starts with a barrier of its own, which settles any conflict.
            Op::Mipmaps => self.barrier_if(false)?,
            _ => self.barrier_if(conflict)?,
        }
        for used in command.buffers.iter().filter(|used| !used.range.is_empty()) {
            self.note_use(used.id, used.range.clone(), used.scope, by);
        }
        command.textures.iter().for_each(|used| self.note_texture_use(used, by));
        // After `submit_raw`, only a declared use makes the barrier for the engine urgent. Where
        // the engine has declared nothing, it orders its own submits. So this is decided before the
        // undeclared uses are noted below.
        self.is_barrier_urgent =
            matches!(command.op, Op::RawSubmit) && self.closing_barrier.for_engine;
        if let Some(scope) = bindless {
            self.note_all_bindless_used();
            self.request_engine_barrier(by, scope);
        }
        Ok(())
    }

    /// Whether a use of `range` of the buffer conflicts with a use since the last barrier. For a
    /// buffer that is always in use, the range is ignored and the whole buffer counts.
    pub fn needs_barrier(&mut self, id: BufferId, range: &Range, scope: AccessScope) -> bool {
        let (submitter, buffer) = (&*self.submitter, self.resources.buffer(id));
        if buffer.is_always_in_use {
            return submitter.hazards.needs_barrier(
                &submitter.bindless_uses,
                &as_bindless(id),
                scope,
            );
        }
        submitter.hazards.needs_barrier(&buffer.uses, range, scope)
    }

    /// Notes a use of a buffer, both in the hazard tracker and for the closing barrier.
    pub fn note_use(&mut self, id: BufferId, range: Range, scope: AccessScope, by: RecordedBy) {
        let (submitter, buffer) = (&mut *self.submitter, self.resources.buffer(id));
        if !buffer.is_always_in_use {
            submitter.hazards.note(&mut buffer.uses, range, scope);
        }
        self.note_use_for_host_and_engine(id, scope, by);
    }

    /// Notes what a use of the buffer means for the users that the hazard tracker cannot see. The
    /// CPU needs a closing barrier if it can reach a buffer that is written. The engine's own
    /// submits may need one if the buffer is imported or always in use.
    pub fn note_use_for_host_and_engine(
        &mut self,
        id: BufferId,
        scope: AccessScope,
        by: RecordedBy,
    ) {
        let buffer = self.resources.buffer(id);
        self.closing_barrier.for_host |= scope.writes && buffer.is_seen_by_host();
        if buffer.is_always_in_use {
            self.note_one_bindless_used(as_bindless(id), scope, by);
        } else if buffer.is_imported {
            self.request_engine_barrier(by, scope);
        }
    }

    /// Notes a use of one resource that is always in use. `slot` is its range in `bindless_uses`.
    fn note_one_bindless_used(&mut self, slot: Range, scope: AccessScope, by: RecordedBy) {
        self.submitter.hazards.note(&mut self.submitter.bindless_uses, slot, scope);
        self.request_engine_barrier(
            by,
            scope.union(self.resources.bindless_scope().unwrap_or(scope)),
        );
    }

    /// Notes a transfer write to memory whose uses are not tracked, such as staging or a dropped
    /// buffer. The write conflicts with nothing, but the next barrier waits for it.
    pub fn note_untracked_write(&mut self) {
        self.submitter.hazards.note(&mut RecentUses::default(), 0..1, AccessScope::TRANSFER_WRITE);
    }

    /// Notes that the engine may have used every resource that is always in use.
    pub fn note_all_bindless_used(&mut self) {
        if let Some(scope) = self.resources.bindless_scope() {
            self.submitter.hazards.note(&mut self.submitter.bindless_uses, EVERYTHING, scope);
        }
    }

    /// Queues the ownership acquire and the layout transition that a use of a texture needs, if
    /// any. Returns whether the use conflicts with a use since the last barrier.
    pub fn prepare_texture(&mut self, used: &TextureUse) -> bool {
        self.queue_acquire(used.id);
        let texture = self.resources.texture(used.id);
        // The engine may have used an imported image since the last submission. A transition waits
        // for all earlier commands, so one is queued even if the layout stays the same.
        if texture.is_first_use_of_import(self.submitter.recordings)
            || texture.layout != used.layout
        {
            self.transition(used.id, used.layout);
        }
        let (Submitter { hazards, bindless_uses, .. }, texture) =
            (&*self.submitter, self.resources.texture(used.id));
        hazards.needs_barrier(&texture.uses, &used.rows, used.scope)
            || texture.is_always_in_use()
                && hazards.needs_barrier(bindless_uses, &texture_as_bindless(used.id), used.scope)
    }

    /// Queues the transitions that put textures which are always in use back in the layouts that
    /// the engine expects. Textures in `except` are skipped, as their uses name a layout
    /// themselves.
    pub fn restore_layouts(&mut self, except: &[TextureUse]) {
        for index in 0..self.submitter.textures_to_restore.len() {
            let id = self.submitter.textures_to_restore[index];
            if let Some(resting_layout) = self.resources.layout_to_restore(id)
                && except.iter().all(|used| used.id != id)
            {
                self.transition(id, resting_layout);
            }
        }
    }

    /// Queues a transition of the whole image for the next barrier. The tracked layout changes at
    /// once, and is changed back if the recording is rolled back.
    fn transition(&mut self, id: TextureId, layout: vk::ImageLayout) {
        let texture = self.resources.texture(id);
        self.scratch.transitions.push(layout_change(
            texture.image,
            texture.shape.whole(),
            texture.layout,
            layout,
        ));
        self.scratch.undo.push(Undo::Layout(id, texture.layout));
        texture.layout = layout;
    }

    /// Notes a use of a texture in the hazard tracker and for the closing barrier, and tracks the
    /// layout that the use leaves the image in.
    pub fn note_texture_use(&mut self, used: &TextureUse, by: RecordedBy) {
        let (texture, mut scope) = (self.resources.texture(used.id), used.scope);
        if used.final_layout != used.layout {
            // The command changes the layout itself, which counts as a write at an unknown stage.
            self.scratch.undo.push(Undo::Layout(used.id, texture.layout));
            texture.layout = used.final_layout;
            scope = AccessScope::ANYTHING;
        }
        self.submitter.hazards.note(&mut texture.uses, used.rows.clone(), scope);
        if texture.is_always_in_use() {
            let textures_to_restore = &mut self.submitter.textures_to_restore;
            if self.resources.layout_to_restore(used.id).is_some()
                && textures_to_restore.last() != Some(&used.id)
            {
                textures_to_restore.push(used.id);
            }
            self.note_one_bindless_used(texture_as_bindless(used.id), scope, by);
        } else if texture.is_imported {
            self.request_engine_barrier(by, scope);
        }
    }

    /// Records a barrier if `conflict` is true or a layout transition is queued. Queued ownership
    /// acquires are recorded in any case.
    pub fn barrier_if(&mut self, conflict: bool) -> Result<()> {
        self.record_acquires()?;
        match self.scratch.transitions.is_empty() {
            false => self.barrier(BarrierReason::LayoutChange),
            true if conflict => self.barrier(BarrierReason::Hazard),
            true => Ok(()),
        }
    }

    /// Records the closing barrier now, if anything has asked for one. That barrier also settles
    /// `conflict` and the queued transitions. Otherwise this does what `barrier_if` does.
    pub fn record_requested_barrier(&mut self, conflict: bool) -> Result<()> {
        self.closing_barrier.for_host |= self.needs_host_barrier;
        match std::mem::take(&mut self.closing_barrier).reason() {
            Some(reason) => self.barrier(reason),
            None => self.barrier_if(conflict),
        }
    }

    /// Records a global barrier, with the queued layout transitions. It orders every use since the
    /// last barrier before all later commands, and starts a new epoch in the hazard tracker.
    pub fn barrier(&mut self, reason: BarrierReason) -> Result<()> {
        use vk::{AccessFlags as Access, PipelineStageFlags as Stages};
        self.record_acquires()?;
        let commands = self.command_buffer()?;
        let mut before = self.submitter.hazards.barrier();
        let (mut after, mut visible_to) =
            (Stages::ALL_COMMANDS, Access::MEMORY_READ | Access::MEMORY_WRITE);
        // Waiting on a semaphore orders the CPU after the GPU, but does not make the GPU's writes
        // visible to the CPU. That takes a barrier to the host stage. This one also covers writes
        // from before earlier barriers, since those barriers have made them available.
        if std::mem::take(&mut self.needs_host_barrier) || reason == BarrierReason::Host {
            // Only a closing barrier has the reason `Host`, so only then are this submission's own
            // writes covered. Any other barrier covers the submissions before this one.
            let is_closing = reason == BarrierReason::Host;
            self.host_barrier_covers =
                Some(self.submitter.timeline.submitted() + u64::from(is_closing));
            after |= Stages::HOST;
            visible_to |= Access::HOST_READ | Access::HOST_WRITE;
        }
        // A transition writes the whole image, so it must wait for the image's uses in every
        // earlier epoch, and not only for the stages that were used since the last barrier.
        if !self.scratch.transitions.is_empty() {
            before = AccessScope::ANYTHING;
        }
        let written = if before.writes { Access::MEMORY_WRITE } else { Access::empty() };
        let memory =
            vk::MemoryBarrier::default().src_access_mask(written).dst_access_mask(visible_to);
        let gpu = self.gpu();
        let (stages, flags) = (gpu.valid_stages(before.stages), vk::DependencyFlags::empty());
        // SAFETY: the stages are valid on this queue, the accesses go with any stage, no render
        // pass is open, and each transition starts from the image's tracked layout.
        unsafe {
            gpu.device.cmd_pipeline_barrier(
                commands,
                stages,
                after,
                flags,
                &[memory],
                &[],
                &self.scratch.transitions,
            )
        };
        self.scratch.transitions.clear();
        // This barrier orders the engine's later submits after all uses so far, just as a closing
        // barrier would.
        self.closing_barrier.for_engine = false;
        self.stats.record(Label::NONE, Decision::Barrier { reason });
        Ok(())
    }

    /// Asks for a closing barrier after a use of memory that the engine's own submits may also use.
    /// Those submits declare nothing, so the library cannot put a barrier in front of them later.
    ///
    /// Any use by the library needs the barrier. A use by the engine's commands needs it only if
    /// `scope` writes.
    fn request_engine_barrier(&mut self, by: RecordedBy, scope: AccessScope) {
        self.closing_barrier.for_engine |= by == RecordedBy::Library || scope.writes;
    }
}

/// An image barrier that changes the layout of `range`, and makes earlier writes visible to every
/// later access. It transfers no ownership between queue families.
pub(crate) fn layout_change(
    image: vk::Image,
    range: vk::ImageSubresourceRange,
    old: vk::ImageLayout,
    new: vk::ImageLayout,
) -> vk::ImageMemoryBarrier<'static> {
    vk::ImageMemoryBarrier::default()
        .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
        .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE)
        .old_layout(old)
        .new_layout(new)
        .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
        .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
        .image(image)
        .subresource_range(range)
}

/// The one "byte" that stands for a buffer in `Submitter::bindless_uses`.
fn as_bindless(id: BufferId) -> Range {
    id as u64..id as u64 + 1
}

/// The one "byte" that stands for a texture in `Submitter::bindless_uses`. Textures count down from
/// the end of the range, so that they never meet the buffers, which count up from 0.
fn texture_as_bindless(id: TextureId) -> Range {
    EVERYTHING.end - 1 - id as u64..EVERYTHING.end - id as u64
}
