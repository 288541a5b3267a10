//! A cache of empty memory blocks, kept because `vkAllocateMemory` can take milliseconds.
//!
//! How long a block stays depends on how much memory the program has recently freed. A program that
//! frees 128 MiB and asks for 128 MiB again finds its blocks here. If the program instead allocates
//! about twice that much without reusing a block, the block is *stale* and is evicted.

#![forbid(unsafe_code)]

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// How many bytes the program can allocate before a cached block goes stale, however little it has
/// recently freed.
const MIN_RETENTION: u64 = 32 << 20;

/// A moment, measured both by the clock and by the number of submits that the program has made.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timestamp {
    pub time: Instant,
    pub submits: u64,
}

impl Timestamp {
    /// After this many submits a timestamp is old, even if the timeout has not passed.
    const IDLE_SUBMITS: u64 = 256;

    /// Whether memory that was last used at this moment has been idle long enough to be freed.
    pub fn is_old(self, now: Self, timeout: Duration) -> bool {
        now.submits - self.submits >= Self::IDLE_SUBMITS
            || now.time.duration_since(self.time) >= timeout
    }
}

/// The cache's entry for one empty block. `Memory` still owns the block itself.
#[derive(Clone, Copy, Debug)]
pub(super) struct CachedBlock {
    /// The block's id.
    pub block: usize,
    pub pool: usize,
    pub heap: usize,
    pub size: u64,
    /// When the block became empty.
    pub since: Timestamp,
}

/// The empty blocks, and the measures of recent demand that decide when a block is stale.
#[derive(Debug, Default)]
pub(super) struct BlockCache {
    /// The cached blocks, oldest first, each with the value that `bytes_requested` had when the
    /// block became empty.
    blocks: VecDeque<(CachedBlock, u64)>,
    /// The total size of the cached blocks.
    bytes: u64,
    /// The total size of all allocations so far. Staleness is measured by how far this advances.
    bytes_requested: u64,
    /// The total size of the blocks that are in use.
    in_use: u64,
    /// The highest recent value of `in_use`.
    peak: u64,
    /// The furthest that `in_use` has recently fallen below `peak`, which estimates how much the
    /// program may ask for again.
    drop_from_peak: u64,
}

impl BlockCache {
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    pub fn bytes_in(&self, heap: usize) -> u64 {
        self.blocks.iter().filter(|it| it.0.heap == heap).map(|it| it.0.size).sum()
    }

    /// Counts an allocation of `size` bytes, and lets `peak` and `drop_from_peak` decay. They decay
    /// with the bytes allocated, not with time, so that "recent" means the same at any frame rate.
    pub fn note_request(&mut self, size: u64) {
        self.bytes_requested += size;
        self.peak = self.peak.saturating_sub(size / 4).max(self.in_use);
        self.drop_from_peak = self.drop_from_peak.saturating_sub(size / 4);
    }

    /// Counts a block of `size` bytes as in use, whether it is new or came from the cache.
    pub fn note_in_use(&mut self, size: u64) {
        self.in_use += size;
        self.peak = self.peak.max(self.in_use);
    }

    /// Adds a block that was in use and has just become empty.
    pub fn keep(&mut self, cached: CachedBlock) {
        self.in_use -= cached.size;
        self.drop_from_peak = self.drop_from_peak.max(self.peak - self.in_use);
        self.bytes += cached.size;
        self.blocks.push_back((cached, self.bytes_requested));
    }

    /// Removes the smallest suitable block, and returns its id. Among blocks of the same size the
    /// newest is taken, so that the others can age and be evicted.
    pub fn reuse(&mut self, is_suitable: impl Fn(&CachedBlock) -> bool) -> Option<usize> {
        let suitable = self.blocks.iter().enumerate().rev().filter(|(_, it)| is_suitable(&it.0));
        let (index, _) = suitable.min_by_key(|(_, it)| it.0.size)?;
        self.remove(index)
    }

    /// Removes the oldest block that `pick` accepts, and returns its id.
    pub fn evict(&mut self, pick: impl Fn(&CachedBlock) -> bool) -> Option<usize> {
        self.remove(self.blocks.iter().position(|(cached, _)| pick(cached))?)
    }

    /// Removes the oldest block and returns its id, if that block is stale or the cache holds more
    /// than `limit` bytes.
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

    /// Uses blocks of these sizes, and then empties them all. Returns how many of the blocks were
    /// not found in the cache.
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
