//! A best-fit suballocator over the free ranges, or *holes*, of any number of blocks.
//!
//! The suballocator stores nothing about the ranges that are in use. So an owner may free part of a
//! range, or two adjacent ranges in one call.

#![forbid(unsafe_code)]

use std::collections::{BTreeMap, BTreeSet};

use crate::util::Range;

/// How many of the smallest large-enough holes are tried. If alignment rules them all out, the
/// search skips to a hole so large that it fits at any alignment.
const NEAR_MISSES: usize = 4;

/// The holes of a set of blocks. A new suballocator has none: the caller adds a block by freeing
/// the block's range.
#[derive(Debug, Default)]
pub(crate) struct Suballocator {
    /// The holes as `(size, block, start)`. Taking the smallest hole that fits keeps large holes
    /// whole, and lets the emptiest blocks become empty.
    by_size: BTreeSet<(u64, usize, u64)>,
    /// The same holes as `(block, end) -> start`, to find the neighbours of a freed range.
    by_end: BTreeMap<(usize, u64), u64>,
    /// Freed ranges that are not yet in `by_size` or `by_end`. Resources are often dropped by the
    /// thousand, and sorting their ranges first merges them into a few holes.
    unsorted: Vec<(usize, Range)>,
}

impl Suballocator {
    /// Allocates `size` bytes at a multiple of `align`, which is a power of two. Returns the block
    /// and the offset.
    pub fn allocate(&mut self, size: u64, align: u64) -> Option<(usize, u64)> {
        self.merge_unsorted();
        let from = |size| self.by_size.range((size, 0, 0)..);
        let fits = |&&(len, _, start): &&(u64, usize, u64)| padding(start, align) + size <= len;
        let near = from(size).take(NEAR_MISSES).find(fits);
        let &(len, block, start) = near.or_else(|| from(size + align - 1).next())?;

        let (first, end) = (start + padding(start, align), start + len);
        self.by_size.remove(&(len, block, start));
        if first + size == end {
            self.by_end.remove(&(block, end));
        }
        self.add_hole(block, start..first);
        self.add_hole(block, first + size..end);
        Some((block, first))
    }

    /// Returns how many bytes the largest hole has from its first multiple of `align` onwards.
    pub fn largest(&mut self, align: u64) -> u64 {
        self.merge_unsorted();
        self.by_size.last().map_or(0, |&(len, _, start)| len.saturating_sub(padding(start, align)))
    }

    /// Frees a range, no part of which may be free already.
    pub fn free(&mut self, block: usize, range: Range) {
        match self.unsorted.last_mut() {
            Some((other, last)) if (*other, last.end) == (block, range.start) => {
                last.end = range.end
            }
            _ => self.unsorted.push((block, range)),
        }
    }

    /// Turns the ranges in `unsorted` into holes, joining adjacent ranges first.
    fn merge_unsorted(&mut self) {
        if self.unsorted.is_empty() {
            return;
        }
        let mut unsorted = std::mem::take(&mut self.unsorted);
        unsorted.sort_unstable_by_key(|(block, range)| (*block, range.start));
        for run in unsorted.chunk_by(|a, b| (a.0, a.1.end) == (b.0, b.1.start)) {
            self.merge(run[0].0, run[0].1.start..run[run.len() - 1].1.end);
        }
        unsorted.clear();
        self.unsorted = unsorted;
    }

    /// Adds a free range as a hole, joined with any holes that touch it.
    fn merge(&mut self, block: usize, Range { mut start, mut end }: Range) {
        if let Some(before) = self.by_end.remove(&(block, start)) {
            self.by_size.remove(&(start - before, block, before));
            start = before;
        }
        let next = self.holes(block, end).next();
        if let Some((&(_, after), _)) = next.filter(|hole| *hole.1 == end) {
            self.by_size.remove(&(after - end, block, end));
            end = after;
        }
        self.add_hole(block, start..end);
    }

    /// Removes all of a block's holes, so that nothing more is allocated from the block.
    pub fn forget(&mut self, block: usize) {
        self.merge_unsorted();
        loop {
            let Some((&(_, end), &start)) = self.holes(block, 0).next() else { return };
            self.by_end.remove(&(block, end));
            self.by_size.remove(&(end - start, block, start));
        }
    }

    /// Iterates in order over the block's holes that end at or after `from`, as entries of
    /// `by_end`.
    fn holes(&self, block: usize, from: u64) -> impl Iterator<Item = (&(usize, u64), &u64)> {
        self.by_end.range((block, from)..).take_while(move |((other, _), _)| *other == block)
    }

    /// Adds a hole to both indexes without merging, unless it is empty. The new hole replaces any
    /// entry of `by_end` that has the same end.
    fn add_hole(&mut self, block: usize, hole: Range) {
        if !hole.is_empty() {
            self.by_size.insert((hole.end - hole.start, block, hole.start));
            self.by_end.insert((block, hole.end), hole.start);
        }
    }
}

/// Returns the distance from `start` up to a multiple of `align`, which is a power of two.
fn padding(start: u64, align: u64) -> u64 {
    start.wrapping_neg() & (align - 1)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const BLOCK: usize = 100;

    proptest! {
        #[test]
        fn agrees_with_an_array_of_flags(
            steps in prop::collection::vec((any::<bool>(), 1..30u64, 0..4u32), 0..200),
        ) {
            let mut suballocator = Suballocator::default();
            let (mut free, mut taken) = ([[true; BLOCK]; 2], Vec::new());
            (0..2).for_each(|block| suballocator.free(block, 0..BLOCK as u64));
            for (takes, size, shift) in steps {
                let runs = free.iter().flat_map(|block| block.chunk_by(|a, b| a == b));
                let holes: Vec<_> = runs.filter(|run| run[0]).map(|run| run.len() as u64).collect();
                // `largest` merges the freed ranges. Calling it only before an allocation lets
                // several frees be sorted together.
                if takes {
                    prop_assert_eq!(suballocator.largest(1), holes.iter().copied().max().unwrap_or(0));
                    prop_assert_eq!(suballocator.by_size.len(), holes.len());
                }

                let align = 1 << shift;
                if !takes && !taken.is_empty() {
                    let (block, range): (usize, Range) = taken.remove(size as usize % taken.len());
                    free[block][range.start as usize..range.end as usize].fill(true);
                    suballocator.free(block, range);
                } else if let Some((block, start)) = suballocator.allocate(size, align) {
                    let flags = &mut free[block][start as usize..(start + size) as usize];
                    prop_assert!(start % align == 0 && !flags.contains(&false));
                    flags.fill(false);
                    taken.push((block, start..start + size));
                } else {
                    prop_assert!(holes.iter().all(|&hole| hole < size + align - 1));
                }
            }
        }
    }

    #[test]
    fn the_smallest_hole_is_used_and_a_forgotten_block_is_not() {
        let mut suballocator = Suballocator::default();
        [(0, 0..64), (1, 8..24), (1, 32..64), (2, 0..20)]
            .into_iter()
            .for_each(|(block, hole)| suballocator.free(block, hole));
        assert_eq!(suballocator.allocate(16, 8), Some((1, 8)));
        suballocator.forget(1);
        assert_eq!(suballocator.allocate(24, 8), Some((0, 0)));
    }
}
