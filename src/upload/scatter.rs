//! Planning which buffer copies the scatter shader does, and building the table that it reads.
//!
//! A driver turns each region of a copy into a command of its own, so thousands of small regions
//! are slow. One dispatch of `shaders/scatter.comp` can do them all, with one invocation for each
//! region. Large regions, and small ones that are too few to be worth a dispatch, are still copied.

use super::buffer_copies::BufferRegion;
use crate::memory::BufferOffset;
use crate::util::{Range, WORD, bounding_range};

/// The fewest small regions between two `VkBuffer`s that get a dispatch. With fewer, binding a
/// pipeline costs more than it saves.
pub(crate) const SCATTER_FROM: usize = 1024;
/// The longest region that the shader copies. A table entry has six bits for a length in words.
const MAX_REGION_SIZE: u64 = 64 * WORD;
/// The largest source range of a dispatch. A table entry has 26 bits for a source offset in words.
const MAX_SOURCE_SIZE: u64 = (1 << 26) * WORD;

/// The device's limits on one dispatch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ScatterLimits {
    /// What a storage descriptor's offset must be a multiple of.
    pub alignment: u64,
    /// The most bytes that a storage descriptor can cover.
    pub range: u64,
    /// The most regions that one dispatch can have.
    pub regions: usize,
}

/// The bytes that a descriptor covers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DescriptorRange {
    pub start: BufferOffset,
    pub size: u64,
}

/// One dispatch of the scatter shader, which copies many regions from one `VkBuffer` to another.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dispatch {
    pub from: DescriptorRange,
    pub to: DescriptorRange,
    /// The index of the dispatch's first entry in the table.
    pub first: u32,
    pub count: u32,
}

/// A batch's buffer copies, divided into the shader's dispatches and the copies that remain.
#[derive(Debug, Default)]
pub(crate) struct ScatterPlan {
    /// One entry for each region that the shader copies. The first word is the destination offset.
    /// The second has the source offset, above six bits for the length less one. All are in words,
    /// and offsets count from the start of their descriptor.
    table: Vec<[u32; 2]>,
    dispatches: Vec<Dispatch>,
    /// The regions that are left to copy commands, still grouped by source and destination.
    rest: Vec<BufferRegion>,
}

impl ScatterPlan {
    /// The most bytes of table that a batch with this many regions can need. Resolving overlaps
    /// splits regions, but can at most double their number.
    pub fn table_size(regions: usize) -> u64 {
        2 * (regions * size_of::<[u32; 2]>()) as u64
    }

    /// Makes a new plan from the groups that `BufferCopies::resolve` gives, each sorted by
    /// destination. A group is split wherever it would exceed the limits of one dispatch.
    pub fn plan<'a>(
        &mut self,
        groups: impl Iterator<Item = &'a [BufferRegion]>,
        limits: ScatterLimits,
    ) {
        self.table.clear();
        self.dispatches.clear();
        self.rest.clear();
        for mut group in groups {
            while let Some(first) = group.first() {
                let start = first.to.offset - first.to.offset % limits.alignment;
                let fit = group.partition_point(|it| it.to.offset + it.len - start <= limits.range);
                let (part, later) = group.split_at(fit.clamp(1, limits.regions));
                self.plan_part(part, limits);
                group = later;
            }
        }
    }

    pub fn table(&self) -> &[u8] {
        bytemuck::cast_slice(&self.table)
    }

    pub fn dispatches(&self) -> &[Dispatch] {
        &self.dispatches
    }

    /// The regions that the shader does not copy, in one group for each copy command.
    pub fn remaining_copies(&self) -> impl Iterator<Item = &[BufferRegion]> {
        self.rest.chunk_by(|a, b| (a.from.buffer, a.to.buffer) == (b.from.buffer, b.to.buffer))
    }

    /// Plans one dispatch for the small regions of `part`, or leaves all of `part` to be copied if
    /// they are too few or their sources too far apart.
    ///
    /// `part` comes from one group. Its destinations fit in one descriptor, unless it is a single
    /// region.
    fn plan_part(&mut self, part: &[BufferRegion], limits: ScatterLimits) {
        let small = || part.iter().filter(|region| region.len <= MAX_REGION_SIZE);
        let (mut count, mut read, mut written) = (0, 0..0, 0..0);
        for BufferRegion { from, to, len, .. } in small() {
            read = bounding_range(&read, &(from.offset..from.offset + len));
            written = bounding_range(&written, &(to.offset..to.offset + len));
            count += 1;
        }
        let covering = |address: BufferOffset, bytes: Range| {
            let offset = bytes.start - bytes.start % limits.alignment;
            DescriptorRange { start: BufferOffset { offset, ..address }, size: bytes.end - offset }
        };
        let (from, to) = (covering(part[0].from, read), covering(part[0].to, written));
        if count < SCATTER_FROM || from.size > limits.range.min(MAX_SOURCE_SIZE) {
            return self.rest.extend_from_slice(part);
        }
        self.dispatches.push(Dispatch {
            from,
            to,
            first: self.table.len() as u32,
            count: count as u32,
        });
        let words = |bytes: u64| (bytes / WORD) as u32;
        self.table.extend(small().map(|region| {
            let source = words(region.from.offset - from.start.offset);
            [words(region.to.offset - to.start.offset), source << 6 | (words(region.len) - 1)]
        }));
        if count < part.len() {
            self.rest.extend(part.iter().filter(|region| region.len > MAX_REGION_SIZE));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use ash::vk::Handle;
    use proptest::prelude::*;

    use super::*;
    use crate::upload::buffer_copies::BufferCopies;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(40))]
        #[test]
        fn each_region_is_copied_or_scattered_once_within_the_limits(
            writes in prop::collection::vec((1..70u64, 1..9u64), 1000..6000),
            range in 100_000..900_000u64,
            regions in 1000..4000usize,
        ) {
            let at = |buffer, offset| BufferOffset { buffer: Handle::from_raw(buffer), offset };
            let (mut ranges, mut expected, mut end) = (BufferCopies::default(), BTreeSet::new(), 0);
            for (words, gap) in writes {
                let (from, to) = (at(1, end), at(2, end + 4 * gap));
                ranges.push(from, to, 4 * words);
                expected.insert((from, to, 4 * words));
                end = to.offset + 4 * words;
            }
            let mut scatter = ScatterPlan::default();
            scatter.plan(ranges.resolve(), ScatterLimits { alignment: 256, range, regions });

            for region in scatter.remaining_copies().flatten() {
                prop_assert!(expected.remove(&(region.from, region.to, region.len)));
            }
            for &Dispatch { from, to, first, count } in scatter.dispatches() {
                prop_assert!((SCATTER_FROM..=regions).contains(&(count as usize)));
                prop_assert!([from, to].iter().all(|it| it.size <= range && it.start.offset % 256 == 0));
                for entry in &scatter.table[first as usize..][..count as usize] {
                    let [write, read, len] = [entry[0], entry[1] >> 6, (entry[1] & 63) + 1].map(|it| 4 * u64::from(it));
                    prop_assert!(read + len <= from.size && write + len <= to.size);
                    prop_assert!(expected.remove(&(from.start.plus(read), to.start.plus(write), len)));
                }
            }
            prop_assert!(expected.is_empty());
        }
    }
}
