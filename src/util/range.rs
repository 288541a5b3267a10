//! The range type that the crate uses for bytes and rows, and arithmetic on such ranges.

/// A range of bytes, or of a texture's rows.
pub(crate) type Range = std::ops::Range<u64>;

/// Returns the smallest range that contains `range`, and starts and ends at multiples of `unit`.
pub(crate) fn align_outward(range: &Range, unit: u64) -> Range {
    range.start - range.start % unit..range.end.next_multiple_of(unit)
}

/// Returns the smallest range that contains both `a` and `b`. An empty `a` is ignored, so that a
/// fold can start from `0..0`. An empty `b` is not ignored.
#[inline]
pub(crate) fn bounding_range(a: &Range, b: &Range) -> Range {
    if a.is_empty() {
        return b.clone();
    }
    a.start.min(b.start)..a.end.max(b.end)
}

/// The size of a word in bytes. WebGPU's buffer writes and `vkCmdFillBuffer` both work in whole
/// words.
pub(crate) const WORD: u64 = 4;
