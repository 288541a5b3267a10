//! Flush and invalidate, for memory whose CPU cache the GPU does not see.
//!
//! Both work on whole atoms. Spans are whole atoms too, so neither can reach another buffer.

use ash::vk;

use super::block::Block;
use super::{Memory, Place};
use crate::error::Result;
use crate::label::Label;
use crate::record::{Decision, Record};
use crate::track::{Range, hull, round_out};
use crate::vulkan::Gpu;

/// What the CPU has written since the last flush, as ranges of blocks.
///
/// A freed span stays listed: its dirty cache lines could otherwise land on the next owner's data.
#[derive(Default)]
pub(super) struct Unflushed {
    ranges: Vec<(usize, Range)>,
    scratch: Vec<vk::MappedMemoryRange<'static>>,
}

impl Unflushed {
    /// Past this many ranges, the flush does not wait for a submit.
    const LIMIT: usize = 1024;

    /// Flushes and unlists a block that is about to be freed.
    pub fn forget_block(&mut self, id: usize, block: &Block, gpu: &Gpu, record: &mut Record) {
        let ranges = self.ranges.extract_if(.., |(other, _)| *other == id);
        if let Some(range) = ranges.map(|(_, range)| range).reduce(|a, b| hull(&a, &b)) {
            let size = range.end - range.start;
            record.note(Label::NONE, Decision::Flushed { ranges: 1, size });
            // SAFETY: the range is whole atoms of the block, which is still mapped. The bytes are
            // dead, so there is nothing to do about a failure.
            let _ =
                unsafe { gpu.device.flush_mapped_memory_ranges(&[mapped_range(block, &range)]) };
        }
    }
}

impl Memory {
    /// Notes that the CPU wrote `len` bytes at `place`. They are flushed before the next submit.
    #[inline]
    pub fn host_wrote(&mut self, place: &Place, len: u64, record: &mut Record) {
        if place.host.is_some_and(|host| !host.coherent) && len > 0 {
            self.list_for_flush(place, len, record);
        }
    }

    pub fn flush(&mut self, record: &mut Record) -> Result<()> {
        let Unflushed { ranges, scratch } = &mut self.unflushed;
        if ranges.is_empty() {
            return Ok(());
        }
        scratch.clear();
        scratch.extend(ranges.iter().map(|(id, range)| mapped_range(&self.blocks[*id], range)));
        // SAFETY: each range is whole atoms of a live block, and blocks are mapped for life.
        let flushed = unsafe { self.gpu.device.flush_mapped_memory_ranges(scratch) };
        self.gpu.check("vkFlushMappedMemoryRanges", flushed)?;
        let size = scratch.iter().map(|range| range.size).sum();
        record.note(Label::NONE, Decision::Flushed { ranges: ranges.len() as u64, size });
        ranges.clear();
        Ok(())
    }

    /// Lets the CPU see what finished GPU work wrote to `len` bytes at `place`.
    ///
    /// It would discard unflushed writes, but the submit that ran that work flushed them all.
    pub fn invalidate(
        &self,
        place: &Place,
        len: u64,
        label: &Label,
        record: &mut Record,
    ) -> Result<()> {
        if place.host.is_none_or(|host| host.coherent) || len == 0 {
            return Ok(());
        }
        let range = mapped_range(&self.blocks[place.block], &self.atoms(place, len));
        // SAFETY: the range is whole atoms of a live block, and blocks are mapped for life.
        let invalidated = unsafe { self.gpu.device.invalidate_mapped_memory_ranges(&[range]) };
        self.gpu.check("vkInvalidateMappedMemoryRanges", invalidated)?;
        record.note(label, Decision::Invalidated { size: range.size });
        Ok(())
    }

    fn list_for_flush(&mut self, place: &Place, len: u64, record: &mut Record) {
        let range = self.atoms(place, len);
        match self.unflushed.ranges.last_mut() {
            Some((block, last))
                if *block == place.block && range.start <= last.end && last.start <= range.end =>
            {
                *last = hull(last, &range);
            }
            _ => self.unflushed.ranges.push((place.block, range)),
        }
        if self.unflushed.ranges.len() >= Unflushed::LIMIT {
            // After a failure they stay listed, and the next submit reports it.
            let _ = self.flush(record);
        }
    }

    fn atoms(&self, place: &Place, len: u64) -> Range {
        round_out(&(place.offset..place.offset + len), self.gpu.limits.atom)
    }
}

fn mapped_range(block: &Block, range: &Range) -> vk::MappedMemoryRange<'static> {
    vk::MappedMemoryRange::default()
        .memory(block.allocation.memory)
        .offset(block.allocation.inner.offset() + range.start)
        .size(range.end - range.start)
}
