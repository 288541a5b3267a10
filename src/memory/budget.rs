//! How much more fits in video memory, for programs that would rather fail than spill.
//!
//! The answer comes from the heaps' sizes, and from the driver's budget where the device has
//! `VK_EXT_memory_budget`.

use super::Memory;
use super::allocation::AllocationRequest;
use crate::error::{Error, error};
use crate::types::Purpose;

impl Memory {
    /// Returns the free bytes in the heaps that buffers use before they spill to system memory.
    ///
    /// Cached blocks count as free, since they can be evicted. Holes in blocks that are in use do
    /// not count.
    pub fn video_memory_left(&self) -> u64 {
        let choices = self.ranking(Purpose::Buffer).iter().filter(|choice| !choice.spill);
        let heaps = choices.fold(0u32, |heaps, &choice| heaps | 1 << self.heap_of(choice));
        let budget = self.gpu.memory_budget();
        let left = |heap: usize| {
            let cached_bytes = self.cache.bytes_in(heap) + self.staging_cache.bytes_in(heap);
            let budget_left = budget.map_or(u64::MAX, |it| {
                it.heap_budget[heap]
                    .saturating_add(cached_bytes)
                    .saturating_sub(it.heap_usage[heap] + self.pending_bytes[heap])
            });
            budget_left.min(self.heap_stats.space(heap).room + cached_bytes)
        };
        (0..u32::BITS as usize).filter(|heap| heaps >> heap & 1 == 1).map(left).sum()
    }

    /// Returns the size of the largest new block that the driver's budget allows in `heap`. The
    /// budget limits only `must_fit` requests, so for any other this is `u64::MAX`.
    pub(super) fn budget_left(&self, request: &AllocationRequest<'_>, heap: usize) -> u64 {
        let budget = request.must_fit.then(|| self.gpu.memory_budget()).flatten();
        budget.map_or(u64::MAX, |it| {
            it.heap_budget[heap].saturating_sub(it.heap_usage[heap] + self.pending_bytes[heap])
        })
    }

    /// Makes the error for a `must_fit` request that does not fit in video memory.
    pub fn must_fit_error(&self, request: &AllocationRequest<'_>) -> Error {
        let (size, left) = (request.size, self.video_memory_left());
        let caveat = if size <= left { ", but not in one piece" } else { "" };
        error!(
            OutOfMemory,
            "{size} bytes do not fit in video memory, which has {left} left{caveat}"
        )
    }
}
