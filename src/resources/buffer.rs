//! The record of a buffer, and the choice between writing it directly and staging the write.

use std::thread::{self, ThreadId};

use super::Resources;
use super::hazards::{AccessScope, RecentUses};
use super::init_tracker::InitTracker;
use super::mapping::{Mapping, PendingMap};
use crate::error::{Error, Result, ensure, error};
use crate::memory::{Allocation, Location, Memory};
use crate::stats::{StagingReason, Stats};
use crate::sync::Serial;
use crate::upload::StagingAllocation;
use crate::util::{Label, Range, WORD, bounding_range};
use crate::vulkan::{HeapCopy, HostPtr};

pub(crate) type BufferId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BufferStatus {
    /// WebGPU's word for a buffer that the queue may use.
    Available,
    /// A map has been asked for.
    Pending,
    Mapped,
    Destroyed,
}

/// Which way a write to a buffer goes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum WritePath {
    /// Straight to the buffer, whose first byte this is.
    Direct(HostPtr),
    Staged(StagingReason),
}

/// What a *host copy* does to its buffer. That is a copy by the CPU which runs with no lock held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CopyKind {
    Read,
    Write,
}

/// The record of one buffer. The fields before `label` are all that a small write touches, and they
/// fit in one cache line.
#[repr(C, align(64))]
pub(crate) struct BufferState {
    pub(super) status: BufferStatus,
    pub is_always_in_use: bool,
    /// Whether the `VkBuffer` is the engine's.
    pub is_imported: bool,
    is_all_written: bool,
    /// Whether the buffer's memory and its usage both let the CPU read or write it.
    needs_host_barriers: bool,
    /// Whether a submit or a map is waiting for the host copies to end. No new one may then start.
    pub is_awaited: bool,
    host_copies: u16,
    /// The last submission that uses the buffer. That is the next one, if it has a queued write.
    pub last_use: Serial,
    pub last_write: Serial,
    /// A range that covers all its queued writes.
    queued: Range,
    /// A range that covers all that the GPU wrote since the CPU last invalidated its cache.
    needs_invalidate: Range,

    pub label: Label,
    pub location: Location,
    /// The size in whole words, so that the tail of an odd-sized buffer can be zeroed too.
    pub size: u64,
    pub uses: RecentUses,
    pub(super) written: InitTracker,
    /// This is `None` for an imported buffer, and once the memory has gone to the deletion queue.
    pub(super) allocation: Option<Allocation>,
    /// How many encoders have been given the buffer's raw handle.
    pins: usize,
    /// The thread whose host copy is writing the buffer, if one is.
    writer: Option<ThreadId>,
    pub(super) pending_map: Option<Box<PendingMap>>,
    /// A mapping outlives `destroy` for as long as its views do.
    pub(super) mapping: Option<Box<Mapping>>,
    pub(super) heap_copy: Option<Box<HeapCopy>>,
    /// Whether the buffer is destroyed, and nothing on the CPU can reach its memory any more.
    is_released: bool,
}

const _: () = assert!(std::mem::offset_of!(BufferState, label) <= 64);

impl Resources {
    #[inline]
    pub fn buffer(&mut self, id: BufferId) -> &mut BufferState {
        &mut self.buffers[id]
    }

    pub fn add_buffer(&mut self, buffer: BufferState) -> BufferId {
        self.buffers.insert(buffer)
    }

    /// Forgets a destroyed buffer, so that the next one can have its id.
    pub fn remove_buffer(&mut self, id: BufferId) {
        self.buffers.remove(id);
    }

    /// Chooses the path of a write to a buffer at `location`. It is direct only if the CPU can reach
    /// the buffer, and nothing else is using it. This never waits to make that so.
    ///
    /// Asking the driver whether the GPU has finished can cost more than staging a small write. So
    /// once a few writes have found their buffer busy, it is asked only now and then, or if `is_large`.
    #[inline]
    pub fn write_path(
        &mut self,
        id: BufferId,
        location: &Location,
        is_large: bool,
    ) -> Result<WritePath> {
        let buffer = &self.buffers[id];
        buffer.check_available()?;
        let reason = match location.host {
            None => StagingReason::NotHostVisible,
            _ if buffer.is_always_in_use => StagingReason::AlwaysInUse,
            _ if buffer.host_copies > 0 || buffer.is_awaited => StagingReason::OtherThread,
            _ if !buffer.queued.is_empty() => StagingReason::BehindQueuedWrite,
            Some(host) if buffer.last_use <= self.timeline.completed() => {
                return Ok(WritePath::Direct(host));
            }
            Some(host) => {
                self.busy_writes = self.busy_writes.wrapping_add(1);
                let asks = is_large || self.busy_writes <= 8 || self.busy_writes.is_multiple_of(64);
                if asks && buffer.last_use <= self.timeline.refresh()? {
                    return Ok(WritePath::Direct(host));
                }
                StagingReason::InFlight
            }
        };
        Ok(WritePath::Staged(reason))
    }

    /// Notes that the next submission writes `range` of the buffer.
    #[inline]
    pub fn queue_for_buffer(&mut self, id: BufferId, range: Range) {
        let buffer = &mut self.buffers[id];
        if buffer.queued.is_empty() {
            self.queued.buffers.push(id);
            self.queued.has_imported_buffer |= buffer.is_imported;
        }
        let serial = self.timeline.require_next_submit();
        (buffer.last_use, buffer.last_write) = (serial, serial);
        buffer.queued = bounding_range(&buffer.queued, &range);
        buffer.needs_invalidate = bounding_range(&buffer.needs_invalidate, &range);
        buffer.mark_written(range);
    }

    /// Adds to `out` the live buffers that have queued writes, each with a range that covers them.
    /// Returns whether any destroyed buffer has queued writes too.
    pub fn list_queued_buffers(&self, out: &mut Vec<(BufferId, Range)>) -> bool {
        let is_live = |it: &&BufferState| !it.queued.is_empty() && !it.is_released;
        let live =
            |&id: &BufferId| Some((id, self.buffers.get(id).filter(is_live)?.queued.clone()));
        out.extend(self.queued.buffers.iter().filter_map(live));
        self.queued.has_dropped_buffer
    }

    pub fn begin_host_copy(&mut self, id: BufferId, kind: CopyKind) {
        let buffer = &mut self.buffers[id];
        (self.host_copies, buffer.host_copies) = (self.host_copies + 1, buffer.host_copies + 1);
        if kind == CopyKind::Write {
            buffer.writer = Some(thread::current().id());
        }
    }

    pub fn end_host_copy(&mut self, id: BufferId, kind: CopyKind) {
        let buffer = &mut self.buffers[id];
        (self.host_copies, buffer.host_copies) = (self.host_copies - 1, buffer.host_copies - 1);
        buffer.writer.take_if(|_| kind == CopyKind::Write);
    }

    /// Finds a buffer that has a host copy running, among `used` and those with queued writes.
    pub fn find_host_copy(&self, used: impl Iterator<Item = BufferId>) -> Option<BufferId> {
        let is_queued =
            |&id: &BufferId| self.buffers.get(id).is_some_and(|it| !it.queued.is_empty());
        let queued = self.queued.buffers.iter().copied().filter(is_queued);
        let mut all = used.chain(queued).take_while(|_| self.host_copies > 0);
        all.find(|&id| self.buffers[id].has_host_copy())
    }

    /// Counts the buffer as used by all raw commands and all the engine's own submits from now on.
    pub fn use_buffer_always(&mut self, id: BufferId, scope: AccessScope) {
        self.bindless.add(scope, std::mem::replace(&mut self.buffers[id].is_always_in_use, true));
    }

    /// Sends a destroyed buffer's memory to the deletion queue, once no view, encoder or host copy
    /// can reach it. Returns the staging that the buffer was mapped in, for the caller to free.
    pub fn release_buffer_if_unreachable(
        &mut self,
        id: BufferId,
        stats: &mut Stats,
    ) -> Option<StagingAllocation> {
        let buffer = &mut self.buffers[id];
        let is_reachable = buffer.pins > 0 || buffer.has_host_copy() || buffer.view_count() > 0;
        if buffer.status != BufferStatus::Destroyed || is_reachable || buffer.is_released {
            return None;
        }
        (buffer.heap_copy, buffer.is_released) = (None, true);
        self.queued.has_dropped_buffer |= !buffer.queued.is_empty();
        // The CPU may write to the memory's next owner. That must not happen before a host barrier
        // has followed the GPU's writes, which a buffer that the CPU never used has not had.
        let BufferState { mut last_use, last_write, is_always_in_use, .. } = *buffer;
        let has_unseen_writes =
            last_write > self.last_host_barrier || is_always_in_use && self.bindless.scope.writes;
        if has_unseen_writes && buffer.location.host.is_some() {
            (last_use, self.needs_host_barrier) = (self.timeline.require_next_submit(), true);
        }
        let (allocation, uses) = (buffer.allocation.take(), std::mem::take(&mut buffer.uses));
        let deferred = self.release(allocation, uses, last_use, is_always_in_use);
        deferred.inspect(|&it| stats.record(&self.buffers[id].label, it));
        self.buffers[id].mapping.take()?.staging
    }
}

impl BufferState {
    /// The record of a new buffer. One with no `allocation` is the engine's, and counts as written.
    pub fn new(
        location: Location,
        allocation: Option<Allocation>,
        size: u64,
        label: Label,
        has_host_usage: bool,
    ) -> Self {
        let is_imported = allocation.is_none();
        Self {
            status: BufferStatus::Available,
            is_always_in_use: false,
            is_imported,
            is_all_written: is_imported,
            // The engine may have mapped its own buffer.
            needs_host_barriers: is_imported || has_host_usage && location.host.is_some(),
            is_awaited: false,
            host_copies: 0,
            last_use: 0,
            last_write: 0,
            queued: 0..0,
            needs_invalidate: 0..0,
            label,
            location,
            size: size.next_multiple_of(WORD),
            uses: RecentUses::default(),
            written: InitTracker::new(size),
            allocation,
            pins: 0,
            writer: None,
            pending_map: None,
            mapping: None,
            heap_copy: None,
            is_released: false,
        }
    }

    /// Checks that the queue may use the buffer.
    #[inline]
    pub fn check_available(&self) -> Result<()> {
        if self.status == BufferStatus::Available { Ok(()) } else { Err(self.unavailable()) }
    }

    pub fn check_not_destroyed(&self) -> Result<()> {
        if self.status == BufferStatus::Destroyed { Err(self.unavailable()) } else { Ok(()) }
    }

    pub fn destroy(&mut self) {
        self.status = BufferStatus::Destroyed;
    }

    /// Keeps the buffer's memory, even through `destroy`, while an encoder has its raw handle.
    pub fn pin(&mut self) -> Result<()> {
        self.check_not_destroyed().map(|()| self.pins += 1)
    }

    pub fn unpin(&mut self) {
        self.pins -= 1;
    }

    /// Visits the never-written parts of a range of whole words.
    pub fn for_each_gap(&self, range: &Range, visit: impl FnMut(Range)) {
        if !self.is_all_written {
            self.written.for_each_gap(range, visit);
        }
    }

    #[inline]
    pub fn mark_written(&mut self, range: Range) {
        if !self.is_all_written {
            self.written.mark(range);
            self.is_all_written = self.written.is_all();
        }
    }

    /// Takes back a mark, for a write that will not happen after all.
    pub fn unmark_written(&mut self, range: Range) {
        if !self.is_imported {
            self.written.unmark(range);
            self.is_all_written = false;
        }
    }

    /// Notes that the driver has accepted a submission that uses the buffer, and writes `writes` of it.
    #[inline]
    pub fn gpu_uses(&mut self, serial: Serial, writes: &Range) {
        (self.last_use, self.is_awaited) = (serial, false);
        if !writes.is_empty() {
            (self.last_write, self.needs_invalidate) =
                (serial, bounding_range(&self.needs_invalidate, writes));
        }
    }

    /// Makes what finished GPU work wrote to the buffer visible to the CPU.
    ///
    /// Writing needs this as much as reading: a flush sends whole atoms, stale neighbours included.
    pub fn invalidate(&mut self, memory: &mut Memory) -> Result<()> {
        let Range { start, end } = self.needs_invalidate;
        if start < end {
            memory.invalidate(&self.location.at(start), end - start, &self.label)?;
            self.needs_invalidate = 0..0;
        }
        Ok(())
    }

    /// Whether the CPU could ever touch the buffer's memory after the GPU has written it.
    pub fn is_seen_by_host(&self) -> bool {
        self.needs_host_barriers && !self.is_always_in_use
    }

    pub fn has_host_copy(&self) -> bool {
        self.host_copies > 0
    }

    /// Whether the CPU may read the buffer in place, once `last_write` has completed.
    pub fn is_readable(&self) -> bool {
        !self.is_always_in_use && self.writer.is_none() && !self.is_awaited
    }

    /// Refuses a wait for a host copy that is this thread's own, since that would never end.
    pub fn check_not_filling(&self) -> Result<()> {
        ensure!(
            self.writer != Some(thread::current().id()),
            Operation,
            "buffer {} is used or has a queued write, and this call is inside the write_buffer_with \
             that is filling it",
            self.label
        );
        Ok(())
    }

    pub(super) fn clear_queued(&mut self) {
        self.is_awaited &= self.queued.is_empty();
        self.queued = 0..0;
    }

    #[cold]
    fn unavailable(&self) -> Error {
        error!(Validation, "buffer {} {}", self.label, self.status.in_words())
    }
}

impl BufferStatus {
    pub(super) fn in_words(self) -> &'static str {
        match self {
            Self::Available => "is not mapped",
            Self::Pending => "has a map pending",
            Self::Mapped => "is mapped",
            Self::Destroyed => "is destroyed",
        }
    }
}
