//! The part of a buffer's record that is about mapping: its request, its mapped range, and its views.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use smallvec::SmallVec;

use super::Resources;
use super::buffer::{BufferId, BufferState, BufferStatus};
use crate::error::{Result, ensure, error};
use crate::memory::Location;
use crate::stats::{Decision, MapRoute, Stats};
use crate::sync::{Completion, Serial};
use crate::upload::StagingAllocation;
use crate::util::Range;
use crate::vulkan::{HeapCopy, HostPtr};

/// A map that has been asked for, and is not yet granted or aborted.
pub(crate) struct PendingMap {
    pub range: Range,
    pub writable: bool,
    /// The last submission that uses the buffer.
    pub serial: Serial,
    pub completion: Arc<Completion>,
}

/// The range of a buffer that is mapped, and the views of it.
pub(super) struct Mapping {
    range: Range,
    writable: bool,
    /// Where the buffer's first byte is, as far as views go: in the buffer, or in `staging`.
    location: Location,
    /// Stands in for a buffer that was mapped at creation where the CPU cannot use it in place.
    pub staging: Option<StagingAllocation>,
    /// The live views, as `(start, end)`, with a count because empty ones can coincide.
    views: BTreeMap<(u64, u64), usize>,
}

/// A view that has been granted. Its holder alone may touch these bytes, until it is closed.
#[derive(Debug)]
pub(crate) struct OpenView {
    pub range: Range,
    /// The view's first byte in Vulkan memory.
    pub location: Location,
    pub mapped: HostPtr,
    /// The same byte in the heap copy, where the Vulkan memory is not cached.
    pub heap: Option<HostPtr>,
    /// Whether the buffer is mapped for writing.
    pub writable: bool,
    /// The never-written bytes, which the holder must zero before anyone sees them.
    pub gaps: SmallVec<[Range; 1]>,
}

impl Resources {
    /// Accepts a map request, for a buffer that has no queued write.
    pub fn request_map(&mut self, id: BufferId, pending: PendingMap) {
        self.pending_maps.insert((pending.serial, id));
        let buffer = &mut self.buffers[id];
        (buffer.status, buffer.is_awaited) = (BufferStatus::Pending, false);
        buffer.pending_map = Some(Box::new(pending));
    }

    /// Whether the buffer's pending request is the one with this completion. The id may be out of date.
    pub fn is_map_request(&self, id: BufferId, completion: &Arc<Completion>) -> bool {
        let pending = self.buffers.get(id).and_then(|it| it.pending_map.as_ref());
        pending.is_some_and(|it| Arc::ptr_eq(&it.completion, completion))
    }

    /// Removes a buffer's map request, if it has one, for the caller to grant or refuse.
    pub fn take_map_request(&mut self, id: BufferId) -> Option<PendingMap> {
        let pending = self.buffers[id].pending_map.take()?;
        self.buffers[id].status = BufferStatus::Available;
        self.pending_maps.remove(&(pending.serial, id));
        Some(*pending)
    }

    /// A buffer whose map request waits for nothing after `serial`.
    pub fn first_map_request(&self, serial: Serial) -> Option<BufferId> {
        self.pending_maps.first().filter(|first| first.0 <= serial).map(|first| first.1)
    }

    pub fn check_no_views(&self) -> Result<()> {
        let viewed = self.buffers.iter().find(|(_, buffer)| buffer.view_count() > 0);
        viewed.map_or(Ok(()), |(_, buffer)| {
            Err(error!(Operation, "buffer {} still has a live view; drop it first", buffer.label))
        })
    }
}

impl BufferState {
    pub fn is_pending(&self) -> bool {
        self.status == BufferStatus::Pending
    }

    pub fn is_mapped(&self) -> bool {
        self.status == BufferStatus::Mapped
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
        let location = *staging.as_ref().map_or(&self.location, StagingAllocation::location);
        let route = match staging {
            _ if !location.host.is_some_and(|host| host.cached) => MapRoute::HeapCopy,
            Some(_) => MapRoute::Staging,
            None => MapRoute::InPlace,
        };
        if route == MapRoute::HeapCopy && self.heap_copy.is_none() {
            self.heap_copy = Some(Box::new(HeapCopy::new(self.size)?));
        }
        let (offset, size) = (range.start, range.end - range.start);
        let (staging, views) = (staging.take(), BTreeMap::new());
        self.mapping = Some(Box::new(Mapping { range, writable, location, staging, views }));
        self.status = BufferStatus::Mapped;
        stats.record(&self.label, Decision::Mapped { offset, size, route });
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
        self.status = BufferStatus::Available;
        self.heap_copy.take_if(|_| !keep_heap_copy);
        Ok(self.mapping.take().and_then(|mapping| mapping.staging).map(|staging| {
            let mut viewed = SmallVec::new();
            self.written.for_each_written(&(0..self.size), |range| viewed.push(range));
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
        let mapping = self.mapping.as_deref_mut().filter(|_| self.status == BufferStatus::Mapped);
        let Some(Mapping { range: whole, writable, location, views, .. }) = mapping else {
            return Err(error!(Operation, "the buffer {}", self.status.in_words()));
        };
        ensure!(
            whole.start <= range.start && range.end <= whole.end,
            Operation,
            "bytes {range:?} are not all within the mapped {whole:?}"
        );
        ensure!(*writable || !mutable, Operation, "the buffer is mapped for reading");
        // Views are disjoint, so only the last one that starts before this one ends can reach it.
        if let Some((&(start, end), _)) = views.range(..(range.end, 0)).next_back() {
            ensure!(
                end <= range.start,
                Operation,
                "bytes {range:?} overlap the live view of {start}..{end}"
            );
        }
        let (location, writable, mut gaps) = (location.at(range.start), *writable, SmallVec::new());
        let (mapped, heap) =
            (location.mapped()?, self.heap_copy.as_ref().map(|it| it.start.at(range.start)));
        *views.entry((range.start, range.end)).or_default() += 1;
        self.written.for_each_gap(&range, |gap| {
            let (offset, size) = (gap.start, gap.end - gap.start);
            stats.record(&self.label, Decision::ZeroedOnCpu { offset, size });
            gaps.push(gap);
        });
        self.mark_written(range.clone());
        Ok(OpenView { range, location, mapped, heap, writable, gaps })
    }

    pub fn close_view(&mut self, view: &OpenView) {
        let entry =
            self.mapping.as_mut().map(|it| it.views.entry((view.range.start, view.range.end)));
        if let Some(Entry::Occupied(mut count)) = entry {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    pub(super) fn view_count(&self) -> usize {
        self.mapping.as_ref().map_or(0, |mapping| mapping.views.len())
    }
}
