//! What is known about each buffer and texture, from its creation until its memory is free.
//!
//! Each resource has a *record* here: whether it is mapped or destroyed, which of its bytes have been
//! written, and which submission last uses it. Nothing here waits.

#![forbid(unsafe_code)]

mod buffer;
mod deletion_queue;
mod hazards;
mod init_tracker;
mod mapping;
mod texture;

use std::collections::BTreeSet;
use std::sync::Arc;

use slab::Slab;

pub(crate) use buffer::{BufferId, BufferState, CopyKind, WritePath};
pub(crate) use hazards::{AccessScope, DroppedUses, HazardTracker, RecentUses};
pub(crate) use mapping::{OpenView, PendingMap};
pub(crate) use texture::{TextureId, TextureState};

use self::deletion_queue::DeletionQueue;
use crate::memory::Allocation;
use crate::stats::{Decision, Stats};
use crate::sync::{Serial, Timeline};

/// The records of a device's buffers and textures, and what is known about them as a whole.
pub(crate) struct Resources {
    timeline: Arc<Timeline>,
    buffers: Slab<BufferState>,
    textures: Slab<TextureState>,
    queued: QueuedDestinations,
    /// The buffers that have a map request, by the serial that it waits for.
    pending_maps: BTreeSet<(Serial, BufferId)>,
    bindless: Bindless,
    /// How many host copies are running, over all buffers.
    host_copies: usize,
    /// How many writes since the last submit found their buffer in use by the GPU.
    busy_writes: u32,
    /// The last submission whose writes, and all earlier ones, a barrier has made visible to the CPU.
    last_host_barrier: Serial,
    /// Whether a dropped buffer's memory is waiting for the next submission to have such a barrier.
    pub needs_host_barrier: bool,
    pub deletion_queue: DeletionQueue,
    /// The uses of the resources that were destroyed since the last submission.
    pub dropped_uses: DroppedUses,
}

/// The resources that are *always in use*: any of the engine's commands may use them without saying
/// so, as through a bindless descriptor array or a device address.
#[derive(Clone, Copy, Debug, Default)]
struct Bindless {
    count: usize,
    /// All the ways in which they were declared to be used.
    scope: AccessScope,
}

/// The resources that have queued writes, each listed once.
#[derive(Debug, Default)]
struct QueuedDestinations {
    /// A buffer that has since been dropped leaves its id here, and another buffer may have it now.
    buffers: Vec<BufferId>,
    has_dropped_buffer: bool,
    has_imported_buffer: bool,
    textures: Vec<TextureId>,
}

impl Resources {
    pub fn new(timeline: Arc<Timeline>) -> Self {
        Self {
            timeline,
            buffers: Slab::new(),
            textures: Slab::new(),
            queued: QueuedDestinations::default(),
            pending_maps: BTreeSet::new(),
            bindless: Bindless::default(),
            host_copies: 0,
            busy_writes: 0,
            last_host_barrier: 0,
            needs_host_barrier: false,
            deletion_queue: DeletionQueue::default(),
            dropped_uses: DroppedUses::default(),
        }
    }

    /// Frees memory that belongs to no resource, once `serial` completes. Serial 0 is always complete.
    pub fn free_after(&mut self, allocation: Allocation, serial: Serial) {
        self.deletion_queue.add(allocation, serial, self.timeline.completed());
    }

    /// Frees a destroyed resource's memory after `last_use`. Returns the event to record if that
    /// submission has not finished yet. An imported resource has no `allocation`.
    #[inline]
    fn release(
        &mut self,
        allocation: Option<Allocation>,
        uses: RecentUses,
        mut last_use: Serial,
        is_always_in_use: bool,
    ) -> Option<Decision> {
        self.dropped_uses.add(uses);
        if is_always_in_use {
            let count = self.bindless.count - 1;
            self.bindless =
                if count > 0 { Bindless { count, ..self.bindless } } else { Bindless::default() };
            // The engine's plain submits may be using the memory, and only a later serial covers them.
            last_use = self.timeline.require_next_submit();
            self.dropped_uses.has_unknown_uses = true;
        }
        let completed = self.timeline.completed();
        self.deletion_queue.add(allocation?, last_use, completed);
        (last_use > completed).then_some(Decision::FreeDeferred { serial: last_use })
    }

    /// Notes that a host barrier follows every write up to and in the submission `serial`.
    pub fn note_host_barrier(&mut self, serial: Serial) {
        (self.last_host_barrier, self.needs_host_barrier) = (serial, false);
    }

    /// How the resources that are always in use may be used, if there are any.
    pub fn bindless_scope(&self) -> Option<AccessScope> {
        (self.bindless.count > 0).then_some(self.bindless.scope)
    }

    pub fn has_write_to_imported_buffer(&self) -> bool {
        self.queued.has_imported_buffer
    }

    /// Whether a queued write goes to a buffer or an image of the engine's, which outlives the device.
    pub fn has_write_for_engine(&self) -> bool {
        let mut textures = self.queued.textures.iter();
        self.queued.has_imported_buffer || textures.any(|&id| self.textures[id].is_imported)
    }

    /// Forgets the queued writes, which have been submitted.
    pub fn clear_queued(&mut self, stats: &mut Stats) {
        for id in self.queued.buffers.drain(..) {
            self.buffers.get_mut(id).into_iter().for_each(BufferState::clear_queued);
        }
        while let Some(id) = self.queued.textures.pop() {
            self.textures[id].has_queued_write = false;
            self.release_texture_if_unreachable(id, stats);
        }
        (self.queued.has_dropped_buffer, self.queued.has_imported_buffer) = (false, false);
        self.busy_writes = 0;
    }

    /// Destroys every buffer and texture, and gives up their memory, whatever is holding it.
    pub fn close(&mut self) -> impl Iterator<Item = Allocation> {
        let buffers = self.buffers.iter_mut().filter_map(|(_, buffer)| {
            buffer.destroy();
            buffer.allocation.take()
        });
        buffers.chain(self.textures.iter_mut().filter_map(|(_, texture)| {
            texture.destroy();
            texture.allocation.take()
        }))
    }

    pub fn shrink_to_fit(&mut self) {
        self.buffers.shrink_to_fit();
        self.queued.buffers.shrink_to_fit();
    }
}

impl Bindless {
    /// Notes a declaration for life. A resource that had one already is counted only once.
    fn add(&mut self, scope: AccessScope, was_always_in_use: bool) {
        self.count += usize::from(!was_always_in_use);
        self.scope = self.scope.union(scope);
    }
}
