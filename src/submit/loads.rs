//! A loader's copies, waiting for the next submission to carry them.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use ash::vk::{self, PipelineStageFlags as Stages};

use super::Submitter;
use super::barriers::layout_change;
use super::recording::{Recording, Undo};
use crate::error::Result;
use crate::resources::TextureId;
use crate::stats::{BarrierReason, Decision};
use crate::sync::{Serial, Timeline};
use crate::util::Label;

/// A loader's copy commands. Their targets have no other user yet, so they need no barrier.
#[derive(Clone, Debug)]
pub(crate) struct LoadCommands {
    pub commands: vk::CommandBuffer,
    pub summary: Decision,
    /// The loader's own timeline. Whichever submit takes the commands signals `serial` on it.
    pub timeline: Arc<Timeline>,
    pub serial: Serial,
}

impl LoadCommands {
    pub fn is_submitted(&self) -> bool {
        self.timeline.submitted() >= self.serial
    }
}

impl Submitter {
    /// Lists a rider, unless it is or was listed. Says whether it still waits, though the program has
    /// asked for no submit within `patience`.
    pub fn offer(&mut self, load: &LoadCommands, submit_after: Duration) -> bool {
        if load.is_submitted() {
            return false;
        }
        if !self.pending_loads.iter().any(|other| other.commands == load.commands) {
            self.pending_loads.push(load.clone());
            self.timeline.require_next_submit();
        }
        self.last_request.is_none_or(|(time, _)| time.elapsed() >= submit_after)
    }

    pub fn withdraw(&mut self, load: &LoadCommands) {
        self.pending_loads.retain(|other| other.commands != load.commands);
    }

    pub fn note_request(&mut self) {
        self.last_request = Some((Instant::now(), thread::current().id()));
    }

    /// If this thread is the one that submits, riders need not wait for it while it waits for them.
    pub fn expect_no_request(&mut self) {
        self.last_request.take_if(|(_, thread)| *thread == thread::current().id());
    }
}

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
