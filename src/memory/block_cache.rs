//! Empty blocks that are kept, because a new one costs a call that can take milliseconds.
//!
//! How long they stay follows the program. One that frees 128 MiB and asks for it again finds it
//! here. One that has moved on to smaller things has soon asked for twice that much without touching
//! it, and then it goes.

#![forbid(unsafe_code)]

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// How much a program can ask for before the least block goes cold.
const MIN_RETENTION: u64 = 32 << 20;

/// A moment, by the clock and by the count of the program's submits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timestamp {
    pub time: Instant,
    pub submits: u64,
}

impl Timestamp {
    const IDLE_SUBMITS: u64 = 256;

    /// Whether memory last used at this moment has been idle for long enough to give back.
    pub fn is_old(self, now: Self, timeout: Duration) -> bool {
        now.submits - self.submits >= Self::IDLE_SUBMITS
            || now.time.duration_since(self.time) >= timeout
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct CachedBlock {
    pub block: usize,
    pub pool: usize,
    pub heap: usize,
    pub size: u64,
    pub since: Timestamp,
}

#[derive(Debug, Default)]
pub(super) struct BlockCache {
    /// Oldest first, each with the `bytes_requested` at which it became empty.
    blocks: VecDeque<(CachedBlock, u64)>,
    bytes: u64,
    /// The bytes that have ever been asked for.
    bytes_requested: u64,
    /// The bytes of blocks in use: now, and at the recent peak.
    in_use: u64,
    peak: u64,
    /// How far use has recently fallen below its peak.
    drop_from_peak: u64,
}

impl BlockCache {
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    pub fn bytes_in(&self, heap: usize) -> u64 {
        self.blocks.iter().filter(|it| it.0.heap == heap).map(|it| it.0.size).sum()
    }

    /// "Recent" is measured in requests, so that it means the same at any frame rate.
    pub fn note_request(&mut self, size: u64) {
        self.bytes_requested += size;
        self.peak = self.peak.saturating_sub(size / 4).max(self.in_use);
        self.drop_from_peak = self.drop_from_peak.saturating_sub(size / 4);
    }

    /// Counts a block, new or from here, as in use.
    pub fn note_in_use(&mut self, size: u64) {
        self.in_use += size;
        self.peak = self.peak.max(self.in_use);
    }

    pub fn keep(&mut self, cached: CachedBlock) {
        self.in_use -= cached.size;
        self.drop_from_peak = self.drop_from_peak.max(self.peak - self.in_use);
        self.bytes += cached.size;
        self.blocks.push_back((cached, self.bytes_requested));
    }

    /// The smallest block that will do. Of equals it is the newest, so that the others can age.
    pub fn reuse(&mut self, is_suitable: impl Fn(&CachedBlock) -> bool) -> Option<usize> {
        let suitable = self.blocks.iter().enumerate().rev().filter(|(_, it)| is_suitable(&it.0));
        let (index, _) = suitable.min_by_key(|(_, it)| it.0.size)?;
        self.remove(index)
    }

    /// The oldest block that `pick` accepts.
    pub fn evict(&mut self, pick: impl Fn(&CachedBlock) -> bool) -> Option<usize> {
        self.remove(self.blocks.iter().position(|(cached, _)| pick(cached))?)
    }

    /// The oldest block, if the program has moved on from it or the set is past `limit`.
    pub fn evict_stale_block(&mut self, limit: u64) -> Option<usize> {
        let &(_, emptied_at) = self.blocks.front()?;
        let is_stale = self.bytes_requested - emptied_at > 2 * self.drop_from_peak + MIN_RETENTION;
        if is_stale || self.bytes > limit { self.remove(0) } else { None }
    }

    fn remove(&mut self, index: usize) -> Option<usize> {
        let (cached, _) = self.blocks.remove(index)?;
        self.bytes -= cached.size;
        Some(cached.block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Makes blocks of these sizes and drops them all. Returns how many were not found warm.
    fn step(cache: &mut BlockCache, sizes: &[u64]) -> usize {
        let mut misses = 0;
        for &size in sizes {
            misses += usize::from(cache.reuse(|cached| cached.size == size).is_none());
            cache.note_in_use(size);
            cache.note_request(size);
            while cache.evict_stale_block(u64::MAX).is_some() {}
        }
        let since = Timestamp { time: Instant::now(), submits: 0 };
        sizes
            .iter()
            .for_each(|&size| cache.keep(CachedBlock { block: 0, pool: 0, heap: 0, size, since }));
        misses
    }

    #[test]
    fn what_comes_round_again_stays_and_what_does_not_goes() {
        for cycle in [&[16 * MIB; 8][..], &[256 * MIB; 8], &[80 * MIB], &[MIB; 500]] {
            let mut cache = BlockCache::default();
            assert_eq!([0; 3].map(|_| step(&mut cache, cycle)), [cycle.len(), 0, 0]);
            let total: u64 = cycle.iter().sum();
            (0..total / MIB).for_each(|_| _ = step(&mut cache, &[3 * MIB]));
            assert_eq!(cache.bytes, 3 * MIB);
        }
    }

    #[test]
    fn sizes_that_never_repeat_do_not_pile_up_beside_a_large_scene() {
        let mut cache = BlockCache::default();
        cache.note_in_use(4 << 30);
        (0..100).for_each(|n| _ = step(&mut cache, &[64 * MIB + n]));
        assert!(cache.bytes < 4 * 64 * MIB);
    }
}
