//! What has happened to which bytes: written yet, and used since the last barrier.
//!
//! Nothing here holds a Vulkan handle, so all of it is tested without a GPU.

#![forbid(unsafe_code)]

mod hazards;
mod range_set;
mod written;

pub(crate) use hazards::{Forgotten, Hazards, Scope, Uses};
pub(crate) use range_set::RangeSet;
pub(crate) use written::Written;

/// A submission's number, and the value that it signals on the timeline semaphore.
///
/// The first is 1, so serial 0 stands for "never used" and is always complete.
pub(crate) type Serial = u64;

/// A run of bytes, or of a texture's rows.
pub(crate) type Range = std::ops::Range<u64>;

/// The smallest range of whole `unit`s that holds `range`.
pub(crate) fn round_out(range: &Range, unit: u64) -> Range {
    range.start - range.start % unit..range.end.next_multiple_of(unit)
}

/// The smallest range that holds both. An empty `a` holds nothing.
#[inline]
pub(crate) fn hull(a: &Range, b: &Range) -> Range {
    if a.is_empty() {
        return b.clone();
    }
    a.start.min(b.start)..a.end.max(b.end)
}
