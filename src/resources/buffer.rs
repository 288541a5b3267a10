//! The record of one buffer.

use std::thread::{self, ThreadId};

use smallvec::SmallVec;

use super::hazards::RecentUses;
use super::init_tracker::InitTracker;
use super::mapping::{Mapping, OpenView, PendingMap};
use crate::error::{Error, Result, ensure, error};
use crate::memory::{Allocation, Location, Memory};
use crate::stats::{Decision, MapRoute, StagingReason, Stats};
use crate::sync::Serial;
use crate::upload::StagingAllocation;
use crate::util::{Label, Range, WORD, bounding_range};
use crate::vulkan::HeapCopy;

pub(crate) type BufferId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Status {
    Available,
    Pending,
    Mapped,
    Destroyed,
}

/// What a copy that runs with no lock held does to its buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CopyKind {
    Read,
    Write,
}

/// The fields before `rest` are all that a small write touches, and they are one cache line.
#[repr(C, align(64))]
pub(crate) struct BufferState {
    status: Status,
    always_in_use: bool,
    /// Whether it is the engine's `VkBuffer`.
    imported: bool,
    is_all_written: bool,
    /// Whether its memory and its usage both let the CPU read or write it.
    host_can_reach: bool,
    /// How many copies are running on it with no lock held.
    host_copies: u16,
    /// A submit or a map is waiting for those to end, so no new one may start.
    awaited: bool,
    /// The last submission to use it. That is the next one, if it has a queued write.
    last_use: Serial,
    last_write: Serial,
    /// Covers its queued writes.
    queued: Range,
    /// Covers what the GPU wrote since the CPU last invalidated its cache.
    needs_invalidate: Range,
    rest: Rest,
}

const _: () = assert!(std::mem::offset_of!(BufferState, rest) <= 64);

struct Rest {
    label: Label,
    location: Location,
    /// In whole words, so that the tail of an odd-sized buffer can be zeroed too.
    size: u64,
    /// `None` if it is imported, and once it is released.
    allocation: Option<Allocation>,
    /// Whether it is destroyed, and nothing on the CPU holds its memory any more.
    released: bool,
    /// How many encoders have been given its raw handle.
    pins: usize,
    writer: Option<ThreadId>,
    pending: Option<Box<PendingMap>>,
    /// It outlives `destroy` for as long as its views do.
    mapping: Option<Box<Mapping>>,
    heap_copy: Option<Box<HeapCopy>>,
    written: InitTracker,
    uses: RecentUses,
}

impl BufferState {
    /// Without a span it is the engine's, and holds its data.
    pub fn new(
        location: Location,
        allocation: Option<Allocation>,
        size: u64,
        label: Label,
        has_host_usage: bool,
    ) -> Self {
        let imported = allocation.is_none();
        Self {
            status: Status::Available,
            always_in_use: false,
            imported,
            is_all_written: imported,
            // The engine may have mapped its own.
            host_can_reach: imported || has_host_usage && location.host.is_some(),
            host_copies: 0,
            awaited: false,
            last_use: 0,
            last_write: 0,
            queued: 0..0,
            needs_invalidate: 0..0,
            rest: Rest {
                label,
                location,
                size: size.next_multiple_of(WORD),
                allocation,
                released: false,
                pins: 0,
                writer: None,
                pending: None,
                mapping: None,
                heap_copy: None,
                written: InitTracker::nothing(size),
                uses: RecentUses::default(),
            },
        }
    }

    pub fn label(&self) -> &Label {
        &self.rest.label
    }

    pub fn location(&self) -> &Location {
        &self.rest.location
    }

    pub fn size(&self) -> u64 {
        self.rest.size
    }

    pub fn uses(&mut self) -> &mut RecentUses {
        &mut self.rest.uses
    }

    #[inline]
    pub fn last_use(&self) -> Serial {
        self.last_use
    }

    pub fn last_write(&self) -> Serial {
        self.last_write
    }

    pub fn is_always_in_use(&self) -> bool {
        self.always_in_use
    }

    pub fn is_imported(&self) -> bool {
        self.imported
    }

    /// Whether the CPU could ever touch its memory after the GPU has written it.
    pub fn is_seen_by_host(&self) -> bool {
        self.host_can_reach && !self.always_in_use
    }

    /// WebGPU's "available": the queue may use the buffer.
    #[inline]
    pub fn check_available(&self) -> Result<()> {
        if self.status == Status::Available { Ok(()) } else { Err(self.unavailable()) }
    }

    pub fn check_not_destroyed(&self) -> Result<()> {
        if self.status == Status::Destroyed { Err(self.unavailable()) } else { Ok(()) }
    }

    pub fn destroy(&mut self) {
        self.status = Status::Destroyed;
    }

    pub fn pin(&mut self) -> Result<()> {
        self.check_not_destroyed()?;
        self.rest.pins += 1;
        Ok(())
    }

    pub fn unpin(&mut self) {
        self.rest.pins -= 1;
    }

    /// Visits the never-written parts of a range of whole words.
    pub fn for_each_gap(&self, range: &Range, visit: impl FnMut(Range)) {
        if !self.is_all_written {
            self.rest.written.for_each_gap(range, visit);
        }
    }

    #[inline]
    pub fn mark_written(&mut self, range: Range) {
        if !self.is_all_written {
            self.rest.written.mark(range);
            self.is_all_written = self.rest.written.is_all();
        }
    }

    /// Takes back a mark, for a write that the driver refused.
    pub fn unmark_written(&mut self, range: Range) {
        if !self.imported {
            self.rest.written.unmark(range);
            self.is_all_written = false;
        }
    }

    /// The driver has accepted a submission that uses the buffer, and writes these bytes of it.
    #[inline]
    pub fn gpu_uses(&mut self, serial: Serial, writes: &Range) {
        (self.last_use, self.awaited) = (serial, false);
        if !writes.is_empty() {
            (self.last_write, self.needs_invalidate) =
                (serial, bounding_range(&self.needs_invalidate, writes));
        }
    }

    /// Makes what finished GPU work wrote to it visible to the CPU.
    ///
    /// Writing needs this as much as reading: a flush sends whole atoms, stale neighbours included.
    pub fn invalidate(&mut self, memory: &mut Memory) -> Result<()> {
        let Range { start, end } = self.needs_invalidate;
        if start < end {
            memory.invalidate(&self.rest.location.at(start), end - start, &self.rest.label)?;
            self.needs_invalidate = 0..0;
        }
        Ok(())
    }

    pub fn has_host_copy(&self) -> bool {
        self.host_copies > 0
    }

    /// Whether the CPU may read it in place, once `last_write` has completed.
    pub fn is_readable(&self) -> bool {
        !self.always_in_use && self.rest.writer.is_none() && !self.awaited
    }

    /// A thread that waited for its own copy would wait for ever.
    pub fn check_not_filling(&self) -> Result<()> {
        ensure!(
            self.rest.writer != Some(thread::current().id()),
            Operation,
            "buffer {} is used or has a queued write, and this call is inside the write_buffer_with \
             that is filling it",
            self.rest.label
        );
        Ok(())
    }

    /// Keeps new copies from starting, so that the caller's wait for the running ones ends.
    pub fn await_host_copies(&mut self) {
        self.awaited = true;
    }

    pub fn is_pending(&self) -> bool {
        self.status == Status::Pending
    }

    pub fn is_mapped(&self) -> bool {
        self.status == Status::Mapped
    }

    /// Maps a range, in place or in `staging`. If that memory is not cached, views go through a
    /// copy on the heap. After an error, the staging is still the caller's.
    pub fn map(
        &mut self,
        range: Range,
        writable: bool,
        staging: &mut Option<StagingAllocation>,
        stats: &mut Stats,
    ) -> Result<()> {
        let rest = &mut self.rest;
        let location = *staging.as_ref().map_or(&rest.location, StagingAllocation::location);
        let route = match staging {
            _ if !location.host.is_some_and(|host| host.cached) => MapRoute::HeapCopy,
            Some(_) => MapRoute::Staging,
            None => MapRoute::InPlace,
        };
        if route == MapRoute::HeapCopy && rest.heap_copy.is_none() {
            rest.heap_copy = Some(Box::new(HeapCopy::new(rest.size)?));
        }
        let (offset, size) = (range.start, range.end - range.start);
        rest.mapping = Some(Box::new(Mapping::new(range, writable, location, staging.take())));
        self.status = Status::Mapped;
        stats.record(&rest.label, Decision::Mapped { offset, size, route });
        Ok(())
    }

    /// Gives a mapped buffer back to the GPU. If it was mapped in staging, returns that and the
    /// ranges to copy: only what was viewed, since the rest is zeroed if it is ever needed.
    pub fn unmap(
        &mut self,
        keep_heap_copy: bool,
    ) -> Result<Option<(StagingAllocation, SmallVec<[Range; 2]>)>> {
        if !self.is_mapped() {
            return Ok(None);
        }
        let views = self.view_count();
        ensure!(
            views == 0,
            Operation,
            "the buffer still has live views ({views}); drop them first"
        );
        self.status = Status::Available;
        let rest = &mut self.rest;
        rest.heap_copy.take_if(|_| !keep_heap_copy);
        Ok(rest.mapping.take().and_then(|mapping| mapping.into_staging()).map(|staging| {
            let mut viewed = SmallVec::new();
            rest.written.for_each_written(&(0..rest.size), |range| viewed.push(range));
            (staging, viewed)
        }))
    }

    /// Grants a view of `range`, whose alignment the caller has checked.
    pub fn open_view(
        &mut self,
        range: Range,
        mutable: bool,
        stats: &mut Stats,
    ) -> Result<OpenView> {
        let Rest { mapping, heap_copy, written, label, .. } = &mut self.rest;
        let Some(mapping) = mapping.as_mut().filter(|_| self.status == Status::Mapped) else {
            return Err(error!(Operation, "the buffer {}", self.status.words()));
        };
        let mut view = mapping.open_view(range.clone(), mutable)?;
        view.heap = heap_copy.as_ref().map(|copy| copy.start.at(range.start));
        written.for_each_gap(&range, |gap| {
            let (offset, size) = (gap.start, gap.end - gap.start);
            stats.record(label, Decision::ZeroedOnCpu { offset, size });
            view.gaps.push(gap);
        });
        self.mark_written(range);
        Ok(view)
    }

    pub fn close_view(&mut self, view: &OpenView) {
        self.rest.mapping.iter_mut().for_each(|mapping| mapping.close_view(view));
    }

    #[inline]
    pub(super) fn queued(&self) -> &Range {
        &self.queued
    }

    pub(super) fn queued_if_live(&self) -> Option<Range> {
        (!self.queued.is_empty() && !self.rest.released).then(|| self.queued.clone())
    }

    #[inline]
    pub(super) fn queue_write(&mut self, range: Range, serial: Serial) {
        (self.last_use, self.last_write) = (serial, serial);
        (self.queued, self.needs_invalidate) =
            (bounding_range(&self.queued, &range), bounding_range(&self.needs_invalidate, &range));
        self.mark_written(range);
    }

    pub(super) fn clear_queued(&mut self) {
        self.awaited &= self.queued.is_empty();
        self.queued = 0..0;
    }

    /// Why the CPU may not write it in place, whatever the GPU has finished.
    #[inline]
    pub(super) fn reason_to_stage(&self) -> Option<StagingReason> {
        match self {
            Self { always_in_use: true, .. } => Some(StagingReason::AlwaysInUse),
            _ if self.host_copies > 0 || self.awaited => Some(StagingReason::OtherThread),
            _ if !self.queued.is_empty() => Some(StagingReason::BehindQueuedWrite),
            _ => None,
        }
    }

    pub(super) fn begin_host_copy(&mut self, kind: CopyKind) {
        self.host_copies += 1;
        if kind == CopyKind::Write {
            self.rest.writer = Some(thread::current().id());
        }
    }

    pub(super) fn end_host_copy(&mut self, kind: CopyKind) {
        self.host_copies -= 1;
        self.rest.writer.take_if(|_| kind == CopyKind::Write);
    }

    pub(super) fn make_always_in_use(&mut self) {
        self.always_in_use = true;
    }

    pub(super) fn request_map(&mut self, pending: PendingMap) {
        (self.status, self.awaited) = (Status::Pending, false);
        self.rest.pending = Some(Box::new(pending));
    }

    pub(super) fn map_request(&self) -> Option<&PendingMap> {
        self.rest.pending.as_deref()
    }

    pub(super) fn take_map_request(&mut self) -> Option<PendingMap> {
        let pending = self.rest.pending.take()?;
        self.status = Status::Available;
        Some(*pending)
    }

    /// A destroyed buffer's memory and staging, once no view, pin or host copy is left.
    pub(super) fn take_memory_if_unreachable(
        &mut self,
    ) -> Option<(Option<Allocation>, Option<StagingAllocation>)> {
        let is_held = || self.rest.pins > 0 || self.has_host_copy() || self.view_count() > 0;
        if self.status != Status::Destroyed || is_held() || self.rest.released {
            return None;
        }
        (self.rest.heap_copy, self.rest.released) = (None, true);
        Some((
            self.rest.allocation.take(),
            self.rest.mapping.take().and_then(|it| it.into_staging()),
        ))
    }

    /// Gives up its memory, whoever holds it.
    pub(super) fn close(&mut self) -> Option<Allocation> {
        self.destroy();
        self.rest.allocation.take()
    }

    pub(super) fn view_count(&self) -> usize {
        self.rest.mapping.as_ref().map_or(0, |mapping| mapping.view_count())
    }

    #[cold]
    fn unavailable(&self) -> Error {
        error!(Validation, "buffer {} {}", self.rest.label, self.status.words())
    }
}

impl Status {
    fn words(self) -> &'static str {
        match self {
            Self::Available => "is not mapped",
            Self::Pending => "has a map pending",
            Self::Mapped => "is mapped",
            Self::Destroyed => "is destroyed",
        }
    }
}
