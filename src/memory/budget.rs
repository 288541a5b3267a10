//! How much more fits in video memory.

use super::Memory;
use super::allocation::AllocationRequest;
use crate::error::{Error, error};
use crate::types::Purpose;

impl Memory {
    /// The room in the heaps that buffers go to before they spill. Warm blocks count, since they
    /// make way, and the holes in other blocks do not.
    pub fn video_memory_left(&self) -> u64 {
        let choices = self.ranking(Purpose::Buffer).iter().filter(|choice| !choice.spill);
        let heaps = choices.fold(0u32, |heaps, &choice| heaps | 1 << self.heap_of(choice));
        let budget = self.gpu.memory_budget();
        let left = |heap: usize| {
            let cache = self.cache.bytes_in(heap) + self.staging_cache.bytes_in(heap);
            let advised = budget.map_or(u64::MAX, |it| {
                it.heap_budget[heap]
                    .saturating_add(cache)
                    .saturating_sub(it.heap_usage[heap] + self.pending_bytes[heap])
            });
            advised.min(self.heap_stats.space(heap).room + cache)
        };
        (0..u32::BITS as usize).filter(|heap| heaps >> heap & 1 == 1).map(left).sum()
    }

    /// The largest new block that the request may have, by the driver's budget.
    pub(super) fn budget_left(&self, request: &AllocationRequest<'_>, heap: usize) -> u64 {
        let budget = request.must_fit.then(|| self.gpu.memory_budget()).flatten();
        budget.map_or(u64::MAX, |it| {
            it.heap_budget[heap].saturating_sub(it.heap_usage[heap] + self.pending_bytes[heap])
        })
    }

    /// The error for a request that must fit.
    pub fn must_fit_error(&self, request: &AllocationRequest<'_>) -> Error {
        let (size, left) = (request.size, self.video_memory_left());
        let catch = if size <= left { ", but not in one piece" } else { "" };
        error!(OutOfMemory, "{size} bytes do not fit in video memory, which has {left} left{catch}")
    }
}
