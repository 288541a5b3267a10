//! The queued writes to buffers, and how they are merged into few copy commands.
//!
//! A GPU may run the regions of a copy, and copies with no barrier between them, in any order. So
//! overlaps are resolved here on the CPU, where the later write wins. The regions that remain are
//! disjoint, and need no barriers between them.

use std::collections::{BTreeSet, BinaryHeap};

use ash::vk;

use crate::memory::BufferOffset;

/// One region of a `vkCmdCopyBuffer`, with its source and destination `VkBuffer`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BufferRegion {
    pub from: BufferOffset,
    pub to: BufferOffset,
    pub len: u64,
    /// The position of the write in the batch. Where two regions overlap, the higher one wins.
    order: u64,
}

impl BufferRegion {
    /// The end of the region at its destination.
    fn end(&self) -> BufferOffset {
        self.to.plus(self.len)
    }

    /// Extends the region to include `next`, if `next` starts where it ends at both the source and
    /// the destination. Returns whether it did.
    #[inline]
    fn absorb(&mut self, next: &Self) -> bool {
        let adjacent = self.end() == next.to && self.from.plus(self.len) == next.from;
        if adjacent {
            self.len += next.len;
            self.order = next.order;
        }
        adjacent
    }
}

/// The copies to buffers that are waiting to be recorded.
///
/// Every vector keeps its capacity from one submit to the next, so a steady frame allocates
/// nothing.
#[derive(Debug, Default)]
pub(crate) struct BufferCopies {
    regions: Vec<BufferRegion>,
    writes: u64,
    /// The vector that each pass of `resolve` writes to, and then swaps with `regions`.
    spare: Vec<BufferRegion>,
    /// Sort keys, each with a region's destination offset in its high bits and its index in the
    /// low.
    keys: Vec<u64>,
    /// For `drop_overwritten_bytes`, the regions that cover the current position, as
    /// `(order, index)`. The heap gives the latest write first.
    covering: BinaryHeap<(u64, usize)>,
}

impl BufferCopies {
    /// How many writes were pushed, before any merging.
    pub fn writes(&self) -> u64 {
        self.writes
    }

    /// How many regions there are so far.
    pub fn len(&self) -> usize {
        self.regions.len()
    }

    /// Whether a write to `to` would start where the last one ended.
    #[inline]
    pub fn is_continued_by(&self, to: BufferOffset) -> bool {
        self.regions.last().is_some_and(|last| last.end() == to)
    }

    /// Adds the copy for one write. It is merged into the last region if it continues that region.
    #[inline]
    pub fn push(&mut self, from: BufferOffset, to: BufferOffset, len: u64) {
        self.push_run(from, to, len, 1);
    }

    /// Adds one copy for a number of `writes` that lie end to end.
    #[inline]
    pub fn push_run(&mut self, from: BufferOffset, to: BufferOffset, len: u64, writes: u64) {
        self.writes += writes;
        let order = self.writes;
        let region = BufferRegion { from, to, len, order };
        if !self.regions.last_mut().is_some_and(|last| last.absorb(&region)) {
            self.regions.push(region);
        }
    }

    pub fn clear(&mut self) {
        self.regions.clear();
        self.writes = 0;
    }

    pub fn destinations(&self) -> BTreeSet<vk::Buffer> {
        self.regions.iter().map(|region| region.to.buffer).collect()
    }

    /// A new batch with only the writes to one `VkBuffer`.
    pub fn only(&self, buffer: vk::Buffer) -> Self {
        let regions = self.regions.iter().filter(|region| region.to.buffer == buffer).copied();
        Self { regions: regions.collect(), writes: self.writes, ..Self::default() }
    }

    pub fn remove_destination(&mut self, buffer: vk::Buffer) {
        self.regions.retain(|region| region.to.buffer != buffer);
    }

    /// Resolves overlaps and merges neighbours. Returns one group of disjoint regions for each pair
    /// of source and destination `VkBuffer`, sorted by destination. Each group is one copy command.
    ///
    /// The batch still has the same effect afterwards, so a submit that fails can be tried again.
    pub fn resolve(&mut self) -> impl Iterator<Item = &[BufferRegion]> {
        self.sort_by_destination();
        if self.regions.windows(2).any(|w| w[0].end() > w[1].to) {
            self.drop_overwritten_bytes();
        }
        self.regions.dedup_by(|next, last| last.absorb(next));
        let blocks = |region: &BufferRegion| (region.to.buffer, region.from.buffer);
        if !self.regions.is_sorted_by_key(blocks) {
            self.group_by_source();
        }
        self.regions.chunk_by(move |a, b| blocks(a) == blocks(b))
    }

    /// Sorts the regions by destination. Regions are slow to move because of their size, so if they
    /// all go to one `VkBuffer`, 64-bit keys are sorted and each region is moved only once.
    fn sort_by_destination(&mut self) {
        const INDEX_BITS: u32 = 24;
        let Self { regions, spare, keys, .. } = self;
        let has_key = |it: &BufferRegion| {
            it.to.buffer == regions[0].to.buffer && it.to.offset.leading_zeros() >= INDEX_BITS
        };
        if regions.is_sorted_by_key(|it| it.to)
            || regions.len() >> INDEX_BITS > 0
            || !regions.iter().all(has_key)
        {
            return regions.sort_unstable_by_key(|it| it.to);
        }
        keys.clear();
        keys.extend((0..).zip(&*regions).map(|(index, it)| it.to.offset << INDEX_BITS | index));
        keys.sort_unstable();
        spare.clear();
        spare.extend(keys.iter().map(|key| regions[(key % (1 << INDEX_BITS)) as usize]));
        std::mem::swap(regions, spare);
    }

    /// Groups each destination's regions by source `VkBuffer`, keeping their order. A destination
    /// has only a few staging blocks as sources, so one pass for each costs less than another sort.
    fn group_by_source(&mut self) {
        self.spare.clear();
        for group in self.regions.chunk_by(|a, b| a.to.buffer == b.to.buffer) {
            let sources = || group.iter().map(|region| region.from.buffer);
            let mut next = sources().min();
            while let Some(source) = next {
                self.spare.extend(group.iter().filter(|region| region.from.buffer == source));
                next = sources().filter(|&other| other > source).min();
            }
        }
        std::mem::swap(&mut self.regions, &mut self.spare);
    }

    /// Trims the regions so that each byte is copied only by its latest write. The regions must be
    /// sorted by destination, and are swept from low addresses to high.
    fn drop_overwritten_bytes(&mut self) {
        let Self { regions, spare: visible, covering, .. } = self;
        visible.clear();
        let mut next = 0;
        let mut position = regions[0].to;
        loop {
            while let Some(region) = regions.get(next).filter(|region| region.to <= position) {
                covering.push((region.order, next));
                next += 1;
            }
            while covering.peek().is_some_and(|&(_, top)| regions[top].end() <= position) {
                covering.pop();
            }
            let next_start = regions.get(next).map(|region| region.to);
            position = match (covering.peek(), next_start) {
                (None, None) => break,
                (None, Some(start)) => start,
                (Some(&(order, top)), _) => {
                    let top = &regions[top];
                    let until = next_start.map_or(top.end(), |start| start.min(top.end()));
                    visible.push(BufferRegion {
                        from: top.from.plus(position.offset - top.to.offset),
                        to: position,
                        len: until.offset - position.offset,
                        order,
                    });
                    until
                }
            };
        }
        std::mem::swap(regions, visible);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    fn at(block: usize, offset: u64) -> BufferOffset {
        BufferOffset { buffer: vk::Handle::from_raw(block as u64), offset }
    }

    proptest! {
        #[test]
        fn each_byte_is_copied_once_from_its_latest_write(
            writes in prop::collection::vec((0..2usize, 0..3usize, 0..40u64, 1..10u64, 0..10), 0..60),
        ) {
            let mut batch = BufferCopies::default();
            let mut latest = BTreeMap::new();
            let mut heads = [0; 2];
            for (chunk, block, offset, len, failed_submit) in writes {
                let (from, to) = (at(chunk, heads[chunk]), at(block, offset));
                heads[chunk] += len;
                batch.push(from, to, len);
                latest.extend((0..len).map(|i| (to.plus(i), from.plus(i))));
                if failed_submit == 0 {
                    batch.resolve().for_each(drop);
                }
            }

            let (mut copied, mut commands) = (BTreeMap::new(), BTreeSet::new());
            for command in batch.resolve() {
                let blocks = (command[0].from.buffer, command[0].to.buffer);
                prop_assert!(commands.insert(blocks), "two commands for one pair of blocks");
                for pair in command.windows(2) {
                    prop_assert!(!{ pair[0] }.absorb(&pair[1]), "adjacent regions were not merged");
                }
                for region in command {
                    prop_assert!(region.len > 0 && (region.from.buffer, region.to.buffer) == blocks);
                    for i in 0..region.len {
                        prop_assert_eq!(copied.insert(region.to.plus(i), region.from.plus(i)), None);
                    }
                }
            }
            prop_assert_eq!(copied, latest);
        }
    }

    #[test]
    fn adjacent_writes_are_merged_as_they_come() {
        let mut batch = BufferCopies::default();
        (0..1000).for_each(|i| batch.push(at(0, i * 64), at(1, i * 64), 64));
        assert_eq!((batch.regions.len(), batch.regions[0].len), (1, 64_000));
    }
}
