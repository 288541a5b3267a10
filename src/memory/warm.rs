//! Empty blocks that are kept, because a new one costs a call that can take milliseconds.
//!
//! How long they stay follows the program. One that frees 128 MiB and asks for it again finds it
//! here. One that has moved on to smaller things has soon asked for twice that much without touching
//! it, and then it goes.

#![forbid(unsafe_code)]

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// How much a program can ask for before the least block goes cold.
const LEAST_PATIENCE: u64 = 32 << 20;

/// A moment, by the clock and by the count of the program's submits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Age {
    pub time: Instant,
    pub submits: u64,
}

impl Age {
    const IDLE_SUBMITS: u64 = 256;

    /// Whether memory last used at this moment has been idle for long enough to give back.
    pub fn is_old(self, now: Self, timeout: Duration) -> bool {
        now.submits - self.submits >= Self::IDLE_SUBMITS
            || now.time.duration_since(self.time) >= timeout
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Empty {
    pub block: usize,
    pub pool: usize,
    pub heap: usize,
    pub size: u64,
    pub since: Age,
}

#[derive(Debug, Default)]
pub(super) struct Warm {
    /// Oldest first, each with the `traffic` at which it became empty.
    blocks: VecDeque<(Empty, u64)>,
    bytes: u64,
    /// The bytes that have ever been asked for.
    traffic: u64,
    /// The bytes of blocks in use: now, and at the recent peak.
    in_use: u64,
    peak: u64,
    /// How far use has recently fallen below its peak.
    swing: u64,
}

impl Warm {
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    pub fn bytes_in(&self, heap: usize) -> u64 {
        self.blocks.iter().filter(|it| it.0.heap == heap).map(|it| it.0.size).sum()
    }

    /// "Recent" is measured in requests, so that it means the same at any frame rate.
    pub fn note_request(&mut self, size: u64) {
        self.traffic += size;
        self.peak = self.peak.saturating_sub(size / 4).max(self.in_use);
        self.swing = self.swing.saturating_sub(size / 4);
    }

    /// Counts a block, new or from here, as in use.
    pub fn note_in_use(&mut self, size: u64) {
        self.in_use += size;
        self.peak = self.peak.max(self.in_use);
    }

    pub fn keep(&mut self, empty: Empty) {
        self.in_use -= empty.size;
        self.swing = self.swing.max(self.peak - self.in_use);
        self.bytes += empty.size;
        self.blocks.push_back((empty, self.traffic));
    }

    /// The smallest block that will do. Of equals it is the newest, so that the others can age.
    pub fn reuse(&mut self, will_do: impl Fn(&Empty) -> bool) -> Option<usize> {
        let suitable = self.blocks.iter().enumerate().rev().filter(|(_, it)| will_do(&it.0));
        let (index, _) = suitable.min_by_key(|(_, it)| it.0.size)?;
        self.remove(index)
    }

    /// The oldest block that `pick` accepts.
    pub fn evict(&mut self, pick: impl Fn(&Empty) -> bool) -> Option<usize> {
        self.remove(self.blocks.iter().position(|(empty, _)| pick(empty))?)
    }

    /// The oldest block, if the program has moved on from it or the set is past `limit`.
    pub fn evict_cold(&mut self, limit: u64) -> Option<usize> {
        let &(_, emptied_at) = self.blocks.front()?;
        let is_cold = self.traffic - emptied_at > 2 * self.swing + LEAST_PATIENCE;
        if is_cold || self.bytes > limit { self.remove(0) } else { None }
    }

    fn remove(&mut self, index: usize) -> Option<usize> {
        let (empty, _) = self.blocks.remove(index)?;
        self.bytes -= empty.size;
        Some(empty.block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Makes blocks of these sizes and drops them all. Returns how many were not found warm.
    fn step(warm: &mut Warm, sizes: &[u64]) -> usize {
        let mut misses = 0;
        for &size in sizes {
            misses += usize::from(warm.reuse(|empty| empty.size == size).is_none());
            warm.note_in_use(size);
            warm.note_request(size);
            while warm.evict_cold(u64::MAX).is_some() {}
        }
        let since = Age { time: Instant::now(), submits: 0 };
        sizes.iter().for_each(|&size| warm.keep(Empty { block: 0, pool: 0, heap: 0, size, since }));
        misses
    }

    #[test]
    fn what_comes_round_again_stays_and_what_does_not_goes() {
        for cycle in [&[16 * MIB; 8][..], &[256 * MIB; 8], &[80 * MIB], &[MIB; 500]] {
            let mut warm = Warm::default();
            assert_eq!([0; 3].map(|_| step(&mut warm, cycle)), [cycle.len(), 0, 0]);
            let total: u64 = cycle.iter().sum();
            (0..total / MIB).for_each(|_| _ = step(&mut warm, &[3 * MIB]));
            assert_eq!(warm.bytes, 3 * MIB);
        }
    }

    #[test]
    fn sizes_that_never_repeat_do_not_pile_up_beside_a_large_scene() {
        let mut warm = Warm::default();
        warm.note_in_use(4 << 30);
        (0..100).for_each(|n| _ = step(&mut warm, &[64 * MIB + n]));
        assert!(warm.bytes < 4 * 64 * MIB);
    }
}
