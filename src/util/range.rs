//! Arithmetic on ranges.

/// A run of bytes, or of a texture's rows.
pub(crate) type Range = std::ops::Range<u64>;

/// The smallest range of whole `unit`s that holds `range`.
pub(crate) fn align_outward(range: &Range, unit: u64) -> Range {
    range.start - range.start % unit..range.end.next_multiple_of(unit)
}

/// The smallest range that holds both. An empty `a` holds nothing.
#[inline]
pub(crate) fn bounding_range(a: &Range, b: &Range) -> Range {
    if a.is_empty() {
        return b.clone();
    }
    a.start.min(b.start)..a.end.max(b.end)
}

/// The unit of every WebGPU buffer write, and of `vkCmdFillBuffer`.
pub(crate) const WORD: u64 = 4;
