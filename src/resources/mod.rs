//! What is known about each buffer and texture, from its creation until its memory is free.

#![forbid(unsafe_code)]

mod buffer;
mod deletion_queue;
mod hazards;
mod init_tracker;
mod mapping;
mod texture;

use std::collections::BTreeSet;
use std::sync::Arc;

use ash::vk;
use slab::Slab;

pub(crate) use buffer::{BufferId, BufferState, CopyKind};
pub(crate) use hazards::{AccessScope, DroppedUses, HazardTracker, RecentUses};
pub(crate) use mapping::{OpenView, PendingMap};
pub(crate) use texture::{TextureId, TextureState};

use self::deletion_queue::DeletionQueue;
use crate::error::{Result, error};
use crate::memory::{Allocation, Location};
use crate::stats::{Decision, StagingReason, Stats};
use crate::sync::{Completion, Serial, Timeline};
use crate::upload::StagingAllocation;
use crate::util::Range;
use crate::vulkan::HostPtr;

/// Which way a write goes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum WritePath {
    /// Straight to the buffer, whose first byte this is.
    Direct(HostPtr),
    Staged(StagingReason),
}

/// The buffers and textures that are always in use.
#[derive(Clone, Copy, Debug, Default)]
struct Bindless {
    count: usize,
    scope: AccessScope,
}

/// Who has writes queued, once each.
#[derive(Debug, Default)]
struct Destinations {
    /// A buffer that has since been dropped leaves its id here, and another may have it now.
    buffers: Vec<BufferId>,
    has_dropped_buffer: bool,
    has_imported_buffer: bool,
    textures: Vec<TextureId>,
}

pub(crate) struct Resources {
    timeline: Arc<Timeline>,
    buffers: Slab<BufferState>,
    textures: Slab<TextureState>,
    destinations: Destinations,
    pending_maps: BTreeSet<(Serial, BufferId)>,
    bindless: Bindless,
    /// How many copies are running with no lock held, over all buffers.
    host_copies: usize,
    /// How many writes since the last submit found their buffer in flight.
    busy_writes: u32,
    /// The last submission whose writes, and all earlier ones, a barrier has shown to the CPU.
    last_host_barrier: Serial,
    /// Whether a dropped buffer's memory is waiting for the next submission to have such a barrier.
    needs_host_barrier: bool,
    pub deletion_queue: DeletionQueue,
    dropped_uses: DroppedUses,
}

impl Resources {
    pub fn new(timeline: Arc<Timeline>) -> Self {
        Self {
            timeline,
            buffers: Slab::new(),
            textures: Slab::new(),
            destinations: Destinations::default(),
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

    #[inline]
    pub fn buffer(&mut self, id: BufferId) -> &mut BufferState {
        &mut self.buffers[id]
    }

    pub fn texture(&mut self, id: TextureId) -> &mut TextureState {
        &mut self.textures[id]
    }

    /// The uses of the resources that were destroyed since the last submission.
    pub fn dropped_uses(&mut self) -> &mut DroppedUses {
        &mut self.dropped_uses
    }

    pub fn add_buffer(&mut self, buffer: BufferState) -> BufferId {
        self.buffers.insert(buffer)
    }

    pub fn add_texture(&mut self, texture: TextureState) -> TextureId {
        self.textures.insert(texture)
    }

    /// Sends a destroyed buffer's memory to the deletion queue, once no view, encoder or host copy
    /// can reach it. Returns the staging that the buffer was mapped in, for the caller to free.
    pub fn release_buffer_if_unreachable(
        &mut self,
        id: BufferId,
        stats: &mut Stats,
    ) -> Option<StagingAllocation> {
        let buffer = &mut self.buffers[id];
        let (allocation, staging) = buffer.take_memory_if_unreachable()?;
        self.dropped_uses.add(std::mem::take(buffer.uses()));
        self.destinations.has_dropped_buffer |= !buffer.queued().is_empty();
        let (mut last_use, is_bindless) = (buffer.last_use(), buffer.is_always_in_use());
        // The CPU may write to the memory's next owner. That must not happen before a host barrier
        // has followed the GPU's writes, which a buffer that the CPU never used has not had.
        let has_unseen_writes = buffer.last_write() > self.last_host_barrier
            || is_bindless && self.bindless.scope.writes;
        if has_unseen_writes && buffer.location().host.is_some() {
            (last_use, self.needs_host_barrier) = (self.timeline.require_next_submit(), true);
        }
        let deferred = self.release(allocation, last_use, is_bindless);
        deferred.inspect(|&it| stats.record(self.buffers[id].label(), it));
        staging
    }

    /// Sends a destroyed texture's memory to the deletion queue, once no encoder can reach it. The
    /// texture's record goes too, once it has no handle and no queued write.
    pub fn release_texture_if_unreachable(&mut self, id: TextureId, stats: &mut Stats) {
        let texture = &mut self.textures[id];
        if let Some(allocation) = texture.take_memory_if_unreachable() {
            self.dropped_uses.add(std::mem::take(texture.uses()));
            let (last_use, is_bindless) = (texture.last_use(), texture.is_always_in_use());
            let deferred = self.release(allocation, last_use, is_bindless);
            deferred.inspect(|&it| stats.record(self.textures[id].label(), it));
        }
        if self.textures[id].is_forgotten() {
            self.textures.remove(id);
        }
    }

    /// Frees a destroyed resource's memory after `serial`. Returns the event to record if that
    /// submission has not finished yet.
    #[inline]
    fn release(
        &mut self,
        allocation: Option<Allocation>,
        mut serial: Serial,
        is_bindless: bool,
    ) -> Option<Decision> {
        if is_bindless {
            let count = self.bindless.count - 1;
            let scope = if count > 0 { self.bindless.scope } else { AccessScope::default() };
            self.bindless = Bindless { count, scope };
            // The engine's plain submits may be using the memory, and only a later serial covers them.
            serial = self.timeline.require_next_submit();
            self.dropped_uses.add_unknown();
        }
        let completed = self.timeline.completed();
        self.deletion_queue.add(allocation?, serial, completed);
        (serial > completed).then_some(Decision::FreeDeferred { serial })
    }

    pub fn needs_host_barrier(&self) -> bool {
        self.needs_host_barrier
    }

    /// Notes that a host barrier follows every write up to and in the submission `serial`.
    pub fn note_host_barrier(&mut self, serial: Serial) {
        (self.last_host_barrier, self.needs_host_barrier) = (serial, false);
    }

    pub fn check_no_views(&self) -> Result<()> {
        let viewed = self.buffers.iter().find(|(_, buffer)| buffer.view_count() > 0);
        viewed.map_or(Ok(()), |(_, buffer)| {
            Err(error!(Operation, "buffer {} still has a live view; drop it first", buffer.label()))
        })
    }

    /// Destroys every buffer and texture, and gives up their memory.
    pub fn close(&mut self) -> impl Iterator<Item = Allocation> {
        let buffers = self.buffers.iter_mut().filter_map(|(_, buffer)| buffer.close());
        buffers.chain(self.textures.iter_mut().filter_map(|(_, texture)| texture.close()))
    }

    /// Forgets a destroyed buffer, so that the next can have its id.
    pub fn remove_buffer(&mut self, id: BufferId) {
        self.buffers.remove(id);
    }

    /// The choice at the heart of `write_buffer`. It never waits to make a direct write possible.
    ///
    /// Asking the driver whether the GPU has finished can cost more than staging a small write, so
    /// after a few "no"s it is asked rarely, unless the write is `is_large` for.
    #[inline]
    pub fn write_path(
        &mut self,
        id: BufferId,
        location: &Location,
        is_large: bool,
    ) -> Result<WritePath> {
        let buffer = &self.buffers[id];
        buffer.check_available()?;
        let Some(host) = location.host else {
            return Ok(WritePath::Staged(StagingReason::NotHostVisible));
        };
        if let Some(reason) = buffer.reason_to_stage() {
            return Ok(WritePath::Staged(reason));
        }
        if buffer.last_use() > self.timeline.completed() {
            self.busy_writes = self.busy_writes.wrapping_add(1);
            let ask = is_large || self.busy_writes <= 8 || self.busy_writes.is_multiple_of(64);
            if !ask || buffer.last_use() > self.timeline.refresh()? {
                return Ok(WritePath::Staged(StagingReason::InFlight));
            }
        }
        Ok(WritePath::Direct(host))
    }

    /// Notes that the next submission writes `range` of the buffer.
    #[inline]
    pub fn queue_for_buffer(&mut self, id: BufferId, range: Range) {
        let buffer = &mut self.buffers[id];
        if buffer.queued().is_empty() {
            self.destinations.buffers.push(id);
            self.destinations.has_imported_buffer |= buffer.is_imported();
        }
        buffer.queue_write(range, self.timeline.require_next_submit());
    }

    pub fn queue_for_texture(&mut self, id: TextureId) {
        self.timeline.require_next_submit();
        if self.textures[id].queue_write() {
            self.destinations.textures.push(id);
        }
    }

    /// Puts in `out` the live buffers that have queued writes, with the bytes that those lie in.
    /// Returns whether some that are gone have writes too.
    pub fn list_queued_buffers(&self, out: &mut Vec<(BufferId, Range)>) -> bool {
        let live = |&id: &BufferId| Some((id, self.buffers.get(id)?.queued_if_live()?));
        out.extend(self.destinations.buffers.iter().filter_map(live));
        self.destinations.has_dropped_buffer
    }

    pub fn has_write_to_imported_buffer(&self) -> bool {
        self.destinations.has_imported_buffer
    }

    /// Whether a queued write goes to a buffer or an image of the engine's, which outlives the device.
    pub fn has_write_for_engine(&self) -> bool {
        let mut textures = self.destinations.textures.iter();
        self.has_write_to_imported_buffer() || textures.any(|&id| self.textures[id].is_imported())
    }

    /// Whether a queued write to the texture could ever be seen.
    pub fn wants_writes(&self, id: TextureId) -> bool {
        self.textures[id].wants_writes()
    }

    /// The queued writes have been submitted.
    pub fn clear_queued(&mut self, stats: &mut Stats) {
        for id in self.destinations.buffers.drain(..) {
            self.buffers.get_mut(id).into_iter().for_each(BufferState::clear_queued);
        }
        while let Some(id) = self.destinations.textures.pop() {
            self.textures[id].clear_queued();
            self.release_texture_if_unreachable(id, stats);
        }
        (self.destinations.has_dropped_buffer, self.destinations.has_imported_buffer) =
            (false, false);
        self.busy_writes = 0;
    }

    pub fn begin_host_copy(&mut self, id: BufferId, kind: CopyKind) {
        self.host_copies += 1;
        self.buffers[id].begin_host_copy(kind);
    }

    pub fn end_host_copy(&mut self, id: BufferId, kind: CopyKind) {
        self.host_copies -= 1;
        self.buffers[id].end_host_copy(kind);
    }

    /// A buffer, among these and those with queued writes, that a copy on the CPU is using.
    pub fn find_host_copy(&self, used: impl Iterator<Item = BufferId>) -> Option<BufferId> {
        let is_queued =
            |&id: &BufferId| self.buffers.get(id).is_some_and(|it| !it.queued().is_empty());
        let queued = self.destinations.buffers.iter().copied().filter(is_queued);
        let mut all = used.chain(queued).take_while(|_| self.host_copies > 0);
        all.find(|&id| self.buffers[id].has_host_copy())
    }

    /// Counts the buffer as used by all raw commands and all the engine's own submits from now on.
    pub fn use_buffer_always(&mut self, id: BufferId, scope: AccessScope) {
        let buffer = &mut self.buffers[id];
        self.bindless.count += usize::from(!buffer.is_always_in_use());
        self.bindless.scope = self.bindless.scope.union(scope);
        buffer.make_always_in_use();
    }

    /// The same for a texture, which they find in `layout`.
    pub fn use_texture_always(
        &mut self,
        id: TextureId,
        scope: AccessScope,
        layout: vk::ImageLayout,
    ) {
        let texture = &mut self.textures[id];
        self.bindless.count += usize::from(!texture.is_always_in_use());
        self.bindless.scope = self.bindless.scope.union(scope);
        texture.make_always_in_use(layout);
    }

    /// The layout that a texture must be put back in, if any. The id may be out of date.
    pub fn layout_to_restore(&self, id: TextureId) -> Option<vk::ImageLayout> {
        self.textures.get(id)?.layout_to_restore()
    }

    /// How the resources that are always in use may be used, if there are any.
    pub fn bindless_scope(&self) -> Option<AccessScope> {
        (self.bindless.count > 0).then_some(self.bindless.scope)
    }

    /// Accepts a map request, for a buffer that has no queued write.
    pub fn request_map(&mut self, id: BufferId, pending: PendingMap) {
        self.pending_maps.insert((pending.serial, id));
        self.buffers[id].request_map(pending);
    }

    /// Whether the buffer's pending request is the one with this completion. The id may be out of date.
    pub fn is_map_request(&self, id: BufferId, completion: &Arc<Completion>) -> bool {
        let pending = self.buffers.get(id).and_then(BufferState::map_request);
        pending.is_some_and(|it| Arc::ptr_eq(&it.completion, completion))
    }

    /// Ends a buffer's map request, if it has one, for the caller to grant or refuse.
    pub fn take_map_request(&mut self, id: BufferId) -> Option<PendingMap> {
        let pending = self.buffers[id].take_map_request()?;
        self.pending_maps.remove(&(pending.serial, id));
        Some(pending)
    }

    /// A buffer whose request waits for nothing after `serial`.
    pub fn first_map_request(&self, serial: Serial) -> Option<BufferId> {
        self.pending_maps.first().filter(|first| first.0 <= serial).map(|first| first.1)
    }

    /// Frees memory that belongs to no resource, once `serial` completes.
    pub fn free_after(&mut self, allocation: Allocation, serial: Serial) {
        self.deletion_queue.add(allocation, serial, self.timeline.completed());
    }

    pub fn shrink_to_fit(&mut self) {
        self.buffers.shrink_to_fit();
        self.destinations.buffers.shrink_to_fit();
    }
}
