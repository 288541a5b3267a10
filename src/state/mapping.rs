//! The map state machine, and the views of a mapped buffer.
//!
//! Memory is mapped in Vulkan's sense for as long as it lives. WebGPU's "map" only passes the
//! buffer from the GPU to the CPU, and its cost is the wait for the GPU.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use smallvec::SmallVec;

use super::reclaim::Garbage;
use super::{BufferId, Holder, Interest, State};
use crate::error::{Result, ensure, error};
use crate::memory::{HeapCopy, HostPtr, Place, Span};
use crate::record::{Decision, MapRoute, StagingReason};
use crate::track::Range;
use crate::wakers::Wakers;

/// Where a map request and its buffer meet. The first outcome stands, so a request ends once.
#[derive(Debug)]
pub(crate) struct Ticket {
    /// The serial that the request waits for.
    pub interest: Interest,
    pub outcome: OnceLock<Result<()>>,
}

#[derive(Default)]
pub(super) enum MapStatus {
    #[default]
    Unmapped,
    Pending(Box<Pending>),
    Mapped(Box<Mapping>),
}

pub(super) struct Pending {
    range: Range,
    writable: bool,
    ticket: Arc<Ticket>,
}

pub(super) struct Mapping {
    range: Range,
    writable: bool,
    /// Stands in for a buffer that was mapped at creation where the CPU cannot use it in place.
    staging: Option<Span>,
    /// The live views, as `(start, end)`, with a count because empty ones can coincide.
    views: BTreeMap<(u64, u64), usize>,
}

/// A view that has been granted. Its holder alone may touch these bytes, until `close_view`.
#[derive(Debug)]
pub(crate) struct OpenView {
    pub range: Range,
    /// The view's first byte in Vulkan memory.
    pub device: HostPtr,
    /// The same byte in the heap copy, where that memory is not cached.
    pub heap: Option<HostPtr>,
    pub writable: bool,
    /// Never-written bytes, which the holder must zero before anyone sees them.
    pub gaps: SmallVec<[Range; 1]>,
}

impl MapStatus {
    pub fn view_count(&self) -> usize {
        match self {
            Self::Mapped(mapping) => mapping.views.len(),
            _ => 0,
        }
    }

    pub fn into_staging(self) -> Option<Span> {
        match self {
            Self::Mapped(mapping) => mapping.staging,
            _ => None,
        }
    }
}

impl fmt::Display for MapStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unmapped => "is not mapped",
            Self::Pending(_) => "has a map pending",
            Self::Mapped(_) => "is mapped",
        })
    }
}

impl super::BufferState {
    pub fn is_pending(&self) -> bool {
        matches!(self.map, MapStatus::Pending(_))
    }

    pub fn has_host_copy(&self) -> bool {
        self.host_use.is_running()
    }

    pub fn is_mapped(&self) -> bool {
        matches!(self.map, MapStatus::Mapped(_)) && !self.destroyed
    }
}

impl State {
    /// Maps all of a new buffer: in place, or in `staging`.
    pub fn map_at_creation(&mut self, id: BufferId, staging: Option<Span>) -> Result<()> {
        if let Some(span) = &staging {
            self.hold_staging(span, Some(Holder::User));
        }
        self.enter_mapped(id, 0..self.buffers[id].size, true, staging)
    }

    /// Maps all of a new buffer in uncached memory, for a caller that takes one mutable view of it.
    /// Dropping that view writes every byte from the heap copy, so none needs zeroing first.
    pub fn map_to_fill_heap_copy(&mut self, id: BufferId) -> Result<()> {
        self.map_at_creation(id, None)?;
        let buffer = &mut self.buffers[id];
        buffer.written.mark(0..buffer.size);
        Ok(())
    }

    /// Accepts a map request. Returns `None` if the buffer's queued writes must be submitted first.
    pub fn request_map(
        &mut self,
        id: BufferId,
        range: Range,
        writable: bool,
        wakers: &Wakers,
    ) -> Option<Arc<Ticket>> {
        let buffer = &mut self.buffers[id];
        if buffer.last_use > self.timeline.submitted() {
            return None;
        }
        let ticket = Arc::new(Ticket {
            interest: wakers.interest_in(buffer.last_use),
            outcome: OnceLock::new(),
        });
        buffer.host_use.awaited = false;
        buffer.map =
            MapStatus::Pending(Box::new(Pending { range, writable, ticket: ticket.clone() }));
        self.pending_maps.insert((buffer.last_use, id));
        Some(ticket)
    }

    /// Ends the buffer's pending request. Its serial has completed, or the device is lost.
    pub fn resolve_map(&mut self, id: BufferId) {
        let Some(pending) = self.take_pending(id) else { return };
        let outcome = (self.gpu.check_not_lost())
            .and_then(|()| self.invalidate(id))
            .and_then(|()| self.enter_mapped(id, pending.range.clone(), pending.writable, None));
        let _ = pending.ticket.outcome.set(outcome);
    }

    /// Ends every request that no longer has anything to wait for.
    pub fn resolve_finished_maps(&mut self) {
        while let Some(&(serial, id)) = self.pending_maps.first()
            && (serial <= self.timeline.completed() || self.gpu.is_lost())
        {
            self.resolve_map(id);
        }
    }

    /// Returns the request, if one was pending, for the caller to wake.
    pub fn abort_map(&mut self, id: BufferId, how: &str) -> Option<Interest> {
        let ticket = self.take_pending(id)?.ticket;
        let aborted = || Err(error!(Aborted, "the buffer was {how} before the map finished"));
        let _ = ticket.outcome.set(self.gpu.check_not_lost().and_then(|()| aborted()));
        Some(ticket.interest)
    }

    /// Gives a mapped buffer back to the GPU. Returns whether that took staging past its cap.
    pub fn unmap(&mut self, id: BufferId, keep_heap_copy: bool) -> Result<bool> {
        let buffer = &mut self.buffers[id];
        if !buffer.is_mapped() {
            return Ok(false);
        }
        let views = buffer.map.view_count();
        ensure!(
            views == 0,
            Operation,
            "the buffer still has live views ({views}); drop them first"
        );
        if !keep_heap_copy {
            buffer.heap_copy = None;
        }
        let Some(staging) = std::mem::take(&mut buffer.map).into_staging() else {
            return Ok(false);
        };

        // Only what was viewed is copied. The rest is still unwritten, and is zeroed if ever
        // needed.
        let mut viewed = SmallVec::<[Range; 2]>::new();
        buffer.written.for_each_written(&(0..buffer.size), |range| viewed.push(range));
        for range in viewed {
            self.queue_write(
                &staging.place.at(range.start),
                id,
                range,
                StagingReason::MappedAtCreation,
            );
        }
        self.unhold_staging(&staging, Some(Holder::User));
        self.free_after(self.buffers[id].last_use, Garbage::Span(staging));
        Ok(self.staging.is_over_cap(&self.memory))
    }

    /// Grants a view of `range`, whose alignment the caller has checked.
    pub fn open_view(&mut self, id: BufferId, range: Range, mutable: bool) -> Result<OpenView> {
        let buffer = &mut self.buffers[id];
        ensure!(!buffer.destroyed, Operation, "the buffer is destroyed");
        let MapStatus::Mapped(mapping) = &mut buffer.map else {
            return Err(error!(Operation, "the buffer {}", buffer.map));
        };
        let (mapped, writable) = (&mapping.range, mapping.writable);
        ensure!(
            mapped.start <= range.start && range.end <= mapped.end,
            Operation,
            "bytes {range:?} are not all within the mapped {mapped:?}"
        );
        ensure!(writable || !mutable, Operation, "the buffer is mapped for reading");
        // Views are disjoint, so only the last one that starts before this one ends can reach it.
        if let Some((&(start, end), _)) = mapping.views.range(..(range.end, 0)).next_back() {
            ensure!(
                end <= range.start,
                Operation,
                "bytes {range:?} overlap the live view of {start}..{end}"
            );
        }
        let device = mapping
            .place(&buffer.place)
            .host
            .ok_or_else(|| error!(Unsupported, "the memory cannot be mapped"))?;
        *mapping.views.entry((range.start, range.end)).or_default() += 1;

        let mut gaps = SmallVec::new();
        buffer.written.for_each_gap(&range, |gap| {
            let (offset, size) = (gap.start, gap.end - gap.start);
            self.record.note(&buffer.label, Decision::ZeroedOnCpu { offset, size });
            gaps.push(gap);
        });
        buffer.written.mark(range.clone());
        let heap = buffer.heap_copy.as_ref().map(|copy| copy.start.at(range.start));
        Ok(OpenView { device: device.at(range.start), heap, writable, gaps, range })
    }

    pub fn close_view(&mut self, id: BufferId, view: &OpenView, mutable: bool) {
        let buffer = &mut self.buffers[id];
        let MapStatus::Mapped(mapping) = &mut buffer.map else { return };
        let Range { start, end } = view.range;
        if let std::collections::btree_map::Entry::Occupied(mut count) =
            mapping.views.entry((start, end))
        {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        if mutable || !view.gaps.is_empty() {
            self.memory.host_wrote(
                &mapping.place(&buffer.place).at(start),
                end - start,
                &mut self.record,
            );
        }
        self.free_if_unreachable(id);
    }

    fn take_pending(&mut self, id: BufferId) -> Option<Box<Pending>> {
        let map = &mut self.buffers[id].map;
        match std::mem::take(map) {
            MapStatus::Pending(pending) => {
                self.pending_maps.remove(&(pending.ticket.interest.serial, id));
                Some(pending)
            }
            other => {
                *map = other;
                None
            }
        }
    }

    fn enter_mapped(
        &mut self,
        id: BufferId,
        range: Range,
        writable: bool,
        staging: Option<Span>,
    ) -> Result<()> {
        let buffer = &mut self.buffers[id];
        let (offset, size) = (range.start, range.end - range.start);
        let mapping = Box::new(Mapping { range, writable, staging, views: BTreeMap::new() });
        let cached = mapping.place(&buffer.place).host.is_some_and(|host| host.cached);
        if !cached && buffer.heap_copy.is_none() {
            match HeapCopy::new(buffer.size) {
                Ok(copy) => buffer.heap_copy = Some(Box::new(copy)),
                Err(error) => {
                    if let Some(span) = mapping.staging {
                        self.unhold_staging(&span, Some(Holder::User));
                        self.free_after(0, Garbage::Span(span));
                    }
                    return Err(error);
                }
            }
        }
        let route = match mapping.staging {
            _ if !cached => MapRoute::HeapCopy,
            Some(_) => MapRoute::Staging,
            None => MapRoute::InPlace,
        };
        buffer.map = MapStatus::Mapped(mapping);
        self.record.note(&buffer.label, Decision::Mapped { offset, size, route });
        Ok(())
    }
}

impl Mapping {
    /// Where the mapped bytes really are.
    fn place<'a>(&'a self, buffers_own: &'a Place) -> &'a Place {
        self.staging.as_ref().map_or(buffers_own, |span| &span.place)
    }
}
