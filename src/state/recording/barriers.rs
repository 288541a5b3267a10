//! Barriers and layout changes, from what the tracker has seen.

use ash::vk;

use super::{Recording, Undo};
use crate::error::Result;
use crate::label::Label;
use crate::record::{BarrierReason, Decision};
use crate::state::commands::Step;
use crate::state::{BufferId, Op, TextureUse};
use crate::track::{Range, Scope, Uses};

const EVERYTHING: Range = 0..u64::MAX;

impl Recording<'_> {
    /// The engine may have submitted work of its own since our last submission.
    pub(super) fn assume_engine_used_bindless(&mut self) {
        let (hazards, bindless) = (&mut self.state.hazards, &mut self.state.bindless);
        if bindless.count > 0 {
            hazards.note(&mut bindless.uses, EVERYTHING, bindless.scope);
        }
    }

    /// Records the one barrier that a step needs before it, if it needs any, and notes its uses.
    pub(super) fn synchronize(&mut self, step: Step<'_>) -> Result<()> {
        let by_engine = matches!(step.op, Op::Raw(_));
        let uses_bindless = matches!(step.op, Op::Raw(Some(_))) && self.state.bindless.count > 0;
        let mut conflict =
            step.buffers.iter().any(|used| self.needs_barrier(used.id, &used.range, used.scope));
        for used in step.textures {
            conflict |= self.prepare_texture(used);
        }
        if uses_bindless {
            conflict |= self.state.hazards.needs_barrier(
                &self.state.bindless.uses,
                &EVERYTHING,
                self.state.bindless.scope,
            );
        }
        if !self.scratch.transitions.is_empty() {
            self.barrier(BarrierReason::LayoutChange)?;
        } else if conflict {
            self.barrier(BarrierReason::Hazard)?;
        }

        for used in step.buffers.iter().filter(|used| !used.range.is_empty()) {
            self.note_use(used.id, used.range.clone(), used.scope, by_engine);
        }
        for used in step.textures {
            self.note_texture_use(used, by_engine);
        }
        if uses_bindless {
            self.assume_engine_used_bindless();
        }
        Ok(())
    }

    pub(super) fn needs_barrier(&self, id: BufferId, range: &Range, scope: Scope) -> bool {
        let hazards = &self.state.hazards;
        match self.state.buffers.get(id) {
            Some(buffer) if buffer.always_in_use => {
                hazards.needs_barrier(&self.state.bindless.uses, &as_bindless(id), scope)
            }
            Some(buffer) => hazards.needs_barrier(&buffer.uses, range, scope),
            // Dropped with a write still queued. If it was in use, `Hazards::forget` saw to that.
            None => hazards.needs_barrier(&Uses::default(), range, scope),
        }
    }

    pub(super) fn note_use(&mut self, id: BufferId, range: Range, scope: Scope, by_engine: bool) {
        let state = &mut *self.state;
        let Some(buffer) = state.buffers.get_mut(id).filter(|buffer| !buffer.destroyed) else {
            // Whatever has its memory next must come after this write, and has no record to go by.
            state.hazards.note(&mut Uses::default(), range, scope);
            self.closing_barrier.get_or_insert(BarrierReason::Hazard);
            return;
        };
        buffer.host_use.awaited = false;
        if scope.writes && buffer.place.host.is_some() {
            self.closing_barrier = Some(BarrierReason::Host);
        }
        if !buffer.always_in_use {
            return state.hazards.note(&mut buffer.uses, range, scope);
        }
        state.hazards.note(&mut state.bindless.uses, as_bindless(id), scope);
        if !by_engine || scope.writes {
            self.closing_barrier.get_or_insert(BarrierReason::Engine);
        }
    }

    /// Orders everything since the last barrier before everything to come.
    pub(super) fn barrier(&mut self, reason: BarrierReason) -> Result<()> {
        use vk::{AccessFlags as Access, PipelineStageFlags as Stages};
        let commands = self.commands()?;
        let mut before = self.state.hazards.barrier();
        let (mut after, mut visible_to) =
            (Stages::ALL_COMMANDS, Access::MEMORY_READ | Access::MEMORY_WRITE);
        match reason {
            // Waiting on a semaphore orders the CPU after the GPU, but does not show it the writes.
            BarrierReason::Host => {
                after |= Stages::HOST;
                visible_to |= Access::HOST_READ | Access::HOST_WRITE;
            }
            // A transition writes the whole image, and so follows uses from any earlier epoch.
            BarrierReason::LayoutChange => before = Scope::ANYTHING,
            BarrierReason::Hazard | BarrierReason::Engine => {}
        }
        let written = if before.writes { Access::MEMORY_WRITE } else { Access::empty() };
        let memory =
            vk::MemoryBarrier::default().src_access_mask(written).dst_access_mask(visible_to);
        let gpu = &self.state.gpu;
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
        self.state.record.note(Label::NONE, Decision::Barrier { reason });
        Ok(())
    }

    /// Queues the transition that a use needs, if any. Returns whether it conflicts with another.
    fn prepare_texture(&mut self, used: &TextureUse) -> bool {
        let texture = &mut self.state.textures[used.id];
        let from_engine = texture.imported
            && std::mem::replace(&mut texture.acquired_in, self.serial) != self.serial;
        if texture.layout != used.layout || from_engine {
            let transition = vk::ImageMemoryBarrier::default()
                .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
                .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE)
                .old_layout(texture.layout)
                .new_layout(used.layout)
                .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .image(texture.image)
                .subresource_range(texture.geometry.whole());
            self.scratch.transitions.push(transition);
            self.scratch.undo.push(Undo::Layout(used.id, texture.layout));
            texture.layout = used.layout;
        }
        self.state.hazards.needs_barrier(&texture.uses, &used.subresources, used.scope)
    }

    fn note_texture_use(&mut self, used: &TextureUse, by_engine: bool) {
        let texture = &mut self.state.textures[used.id];
        let mut scope = used.scope;
        if used.final_layout != used.layout {
            self.scratch.undo.push(Undo::Layout(used.id, texture.layout));
            (texture.layout, scope) = (used.final_layout, Scope::ANYTHING);
        }
        self.state.hazards.note(&mut texture.uses, used.subresources.clone(), scope);
        if texture.imported && !by_engine {
            self.closing_barrier.get_or_insert(BarrierReason::Engine);
        }
    }
}

fn as_bindless(id: BufferId) -> Range {
    id as u64..id as u64 + 1
}
