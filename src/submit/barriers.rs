//! Barriers and layout changes, from what the tracker has seen.

use ash::vk;

use super::Submitter;
use super::commands::{Command, Op, TextureUse};
use super::recording::{Recording, Undo};
use crate::error::Result;
use crate::resources::{AccessScope, BufferId, RecentUses, TextureId};
use crate::stats::{BarrierReason, Decision};
use crate::util::{Label, Range};

const EVERYTHING: Range = 0..u64::MAX;

/// Who needs a barrier at the end of a submission.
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
    fn reason(self) -> Option<BarrierReason> {
        match self {
            Self { for_host: true, .. } => Some(BarrierReason::Host),
            Self { for_engine: true, .. } => Some(BarrierReason::Engine),
            Self { for_next_owner: true, .. } => Some(BarrierReason::Hazard),
            _ => None,
        }
    }
}

/// Whose command a use is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RecordedBy {
    Library,
    Engine,
}

impl Recording<'_> {
    /// Records the one barrier that a step needs before it, if it needs any, and notes its uses.
    pub fn barrier_before(&mut self, command: Command<'_>) -> Result<()> {
        let runs_engine = matches!(command.op, Op::Raw(Some(_)) | Op::RawSubmit);
        let by = if runs_engine || matches!(command.op, Op::Raw(None)) {
            RecordedBy::Engine
        } else {
            RecordedBy::Library
        };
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
            // The engine's submits come with no warning, so any barrier for them is now.
            Op::UseAlways => {
                // These have a new layout to stay in, once the driver has the submission.
                self.submitter
                    .textures_to_restore
                    .retain(|&id| command.textures.iter().all(|used| used.id != id));
                self.closing_barrier.for_engine |= conflict;
                return self.flush_closing_barrier(conflict);
            }
            // A barrier after this step would come before the work that it stands for.
            Op::RawSubmit => self.flush_closing_barrier(conflict)?,
            // It starts with a barrier of its own.
            Op::Mipmaps => self.barrier_if(false)?,
            _ => self.barrier_if(conflict)?,
        }
        for used in command.buffers.iter().filter(|used| !used.range.is_empty()) {
            self.note_use(used.id, used.range.clone(), used.scope, by);
        }
        command.textures.iter().for_each(|used| self.note_texture_use(used, by));
        // The engine orders its own submits where it has declared nothing, and asks for a barrier
        // after `submit_raw` by declaring. So this comes before the uses that were not declared.
        self.must_follow_raw_submit =
            matches!(command.op, Op::RawSubmit) && self.closing_barrier.for_engine;
        if let Some(scope) = bindless {
            self.note_all_bindless_used();
            self.request_engine_barrier(by, scope);
        }
        Ok(())
    }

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

    pub fn note_use(&mut self, id: BufferId, range: Range, scope: AccessScope, by: RecordedBy) {
        let (submitter, buffer) = (&mut *self.submitter, self.resources.buffer(id));
        if !buffer.is_always_in_use {
            submitter.hazards.note(&mut buffer.uses, range, scope);
        }
        self.note_other_users(id, scope, by);
    }

    /// What a use of the buffer means for the CPU, and for the engine's own submits.
    pub fn note_other_users(&mut self, id: BufferId, scope: AccessScope, by: RecordedBy) {
        let buffer = self.resources.buffer(id);
        self.closing_barrier.for_host |= scope.writes && buffer.is_seen_by_host();
        if buffer.is_always_in_use {
            self.note_one_bindless_used(as_bindless(id), scope, by);
        } else if buffer.is_imported {
            self.request_engine_barrier(by, scope);
        }
    }

    fn note_one_bindless_used(&mut self, which: Range, scope: AccessScope, by: RecordedBy) {
        self.submitter.hazards.note(&mut self.submitter.bindless_uses, which, scope);
        self.request_engine_barrier(
            by,
            scope.union(self.resources.bindless_scope().unwrap_or(scope)),
        );
    }

    /// Notes a copy to memory that has no record, so that the next barrier waits for it.
    pub fn note_untracked_write(&mut self) {
        self.submitter.hazards.note(&mut RecentUses::default(), 0..1, AccessScope::TRANSFER_WRITE);
    }

    /// Notes that the engine may have used every resource that is always in use.
    pub fn note_all_bindless_used(&mut self) {
        if let Some(scope) = self.resources.bindless_scope() {
            self.submitter.hazards.note(&mut self.submitter.bindless_uses, EVERYTHING, scope);
        }
    }

    /// Queues the transition that a use needs, if any. Returns whether it conflicts with another.
    pub fn prepare_texture(&mut self, used: &TextureUse) -> bool {
        self.queue_acquire(used.id);
        let texture = self.resources.texture(used.id);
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

    /// Queues the transitions that put textures which are always in use back in their layouts.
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

    pub fn note_texture_use(&mut self, used: &TextureUse, by: RecordedBy) {
        let (texture, mut scope) = (self.resources.texture(used.id), used.scope);
        if used.final_layout != used.layout {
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

    /// Records a barrier if there is a conflict, or a transition is queued.
    pub fn barrier_if(&mut self, conflict: bool) -> Result<()> {
        self.record_acquires()?;
        match self.scratch.transitions.is_empty() {
            false => self.barrier(BarrierReason::LayoutChange),
            true if conflict => self.barrier(BarrierReason::Hazard),
            true => Ok(()),
        }
    }

    /// The same, but one that is also the closing barrier, if that is wanted.
    pub fn flush_closing_barrier(&mut self, conflict: bool) -> Result<()> {
        self.closing_barrier.for_host |= self.needs_host_barrier;
        match std::mem::take(&mut self.closing_barrier).reason() {
            Some(reason) => self.barrier(reason),
            None => self.barrier_if(conflict),
        }
    }

    /// Orders everything since the last barrier before everything to come.
    pub fn barrier(&mut self, reason: BarrierReason) -> Result<()> {
        use vk::{AccessFlags as Access, PipelineStageFlags as Stages};
        self.record_acquires()?;
        let commands = self.command_buffer()?;
        let mut before = self.submitter.hazards.barrier();
        let (mut after, mut visible_to) =
            (Stages::ALL_COMMANDS, Access::MEMORY_READ | Access::MEMORY_WRITE);
        // Waiting on a semaphore orders the CPU after the GPU, but does not show it the writes.
        // They may be from any earlier epoch, which the barriers since have made available.
        if std::mem::take(&mut self.needs_host_barrier) || reason == BarrierReason::Host {
            // Only a closing barrier has that reason, and so follows this submission's own writes.
            let is_closing = reason == BarrierReason::Host;
            self.shown_to_host = Some(self.submitter.timeline.submitted() + u64::from(is_closing));
            after |= Stages::HOST;
            visible_to |= Access::HOST_READ | Access::HOST_WRITE;
        }
        // A transition writes the whole image, and so follows uses from any earlier epoch.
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
        // It holds back the engine's later submits as well as a closing one would.
        self.closing_barrier.for_engine = false;
        self.stats.record(Label::NONE, Decision::Barrier { reason });
        Ok(())
    }

    /// For memory that the engine's own submits use with no declaration, and so with no barrier.
    fn request_engine_barrier(&mut self, by: RecordedBy, scope: AccessScope) {
        self.closing_barrier.for_engine |= by == RecordedBy::Library || scope.writes;
    }
}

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

fn as_bindless(id: BufferId) -> Range {
    id as u64..id as u64 + 1
}

/// From the top, clear of the buffers.
fn texture_as_bindless(id: TextureId) -> Range {
    EVERYTHING.end - 1 - id as u64..EVERYTHING.end - id as u64
}
