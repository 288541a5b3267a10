//! A map request, a mapping, and its views.
//!
//! Memory is mapped in Vulkan's sense for as long as it lives. WebGPU's "map" only passes the
//! buffer from the GPU to the CPU, and its cost is the wait for the GPU.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::error::{Result, ensure};
use crate::memory::Location;
use crate::sync::{Completion, Serial};
use crate::upload::StagingAllocation;
use crate::util::Range;
use crate::vulkan::HostPtr;

/// A map that has been asked for, and is not yet granted or aborted.
pub(crate) struct PendingMap {
    pub range: Range,
    pub writable: bool,
    /// The last submission that uses the buffer.
    pub serial: Serial,
    pub completion: Arc<Completion>,
}

/// A view that has been granted. Its holder alone may touch these bytes, until it is closed.
#[derive(Debug)]
pub(crate) struct OpenView {
    pub range: Range,
    /// The view's first byte in Vulkan memory.
    pub location: Location,
    pub mapped: HostPtr,
    /// The same byte in the heap copy, where that memory is not cached.
    pub heap: Option<HostPtr>,
    pub writable: bool,
    /// Never-written bytes, which the holder must zero before anyone sees them.
    pub gaps: SmallVec<[Range; 1]>,
}

pub(super) struct Mapping {
    range: Range,
    writable: bool,
    /// Where the buffer's first byte is, as far as views go.
    location: Location,
    /// Stands in for a buffer that was mapped at creation where the CPU cannot use it in place.
    staging: Option<StagingAllocation>,
    /// The live views, as `(start, end)`, with a count because empty ones can coincide.
    views: BTreeMap<(u64, u64), usize>,
}

impl Mapping {
    pub fn new(
        range: Range,
        writable: bool,
        location: Location,
        staging: Option<StagingAllocation>,
    ) -> Self {
        Self { range, writable, location, staging, views: BTreeMap::new() }
    }

    pub fn view_count(&self) -> usize {
        self.views.len()
    }

    pub fn into_staging(self) -> Option<StagingAllocation> {
        self.staging
    }

    pub fn open_view(&mut self, range: Range, mutable: bool) -> Result<OpenView> {
        let (mapped, writable) = (&self.range, self.writable);
        ensure!(
            mapped.start <= range.start && range.end <= mapped.end,
            Operation,
            "bytes {range:?} are not all within the mapped {mapped:?}"
        );
        ensure!(writable || !mutable, Operation, "the buffer is mapped for reading");
        // Views are disjoint, so only the last one that starts before this one ends can reach it.
        if let Some((&(start, end), _)) = self.views.range(..(range.end, 0)).next_back() {
            ensure!(
                end <= range.start,
                Operation,
                "bytes {range:?} overlap the live view of {start}..{end}"
            );
        }
        let location = self.location.at(range.start);
        let mapped = location.mapped()?;
        *self.views.entry((range.start, range.end)).or_default() += 1;
        Ok(OpenView { range, location, mapped, heap: None, writable, gaps: SmallVec::new() })
    }

    pub fn close_view(&mut self, view: &OpenView) {
        if let Entry::Occupied(mut count) = self.views.entry((view.range.start, view.range.end)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
