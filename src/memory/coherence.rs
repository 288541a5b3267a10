//! Flush and invalidate, for memory whose CPU cache the GPU does not see.
//!
//! Both work on whole atoms. Spans of such memory are whole atoms too, so neither can reach another
//! buffer.

use ash::vk;

use super::allocation::Location;
use super::{BlockEntry, Memory};
use crate::error::Result;
use crate::stats::Decision;
use crate::util::{Label, Range, align_outward, bounding_range};
use crate::vulkan::HostPtr;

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
}

impl Memory {
    /// Notes that the CPU wrote `len` bytes at `location`. They are flushed before the next submit.
    #[inline]
    pub fn mark_for_flush(&mut self, location: &Location, len: u64) {
        if let Some(host) = location.host.filter(|host| !host.coherent && len > 0)
            && !self.gpu.is_closed()
        {
            self.list_for_flush(location.block, self.atoms(location.block, host, len));
        }
    }

    pub fn flush(&mut self) -> Result<()> {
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
        self.stats.record(Label::NONE, Decision::Flushed { ranges: ranges.len() as u64, size });
        ranges.clear();
        Ok(())
    }

    /// Lets the CPU see what finished GPU work wrote to `len` bytes at `location`.
    ///
    /// It would discard unflushed writes, but the submit that ran that work flushed them all.
    pub fn invalidate(&mut self, location: &Location, len: u64, label: &Label) -> Result<()> {
        let Some(host) = location.host.filter(|host| !host.coherent && len > 0) else {
            return Ok(());
        };
        let range =
            mapped_range(&self.blocks[location.block], &self.atoms(location.block, host, len));
        // SAFETY: the range is whole atoms of a live block, and blocks are mapped for life.
        let invalidated = unsafe { self.gpu.device.invalidate_mapped_memory_ranges(&[range]) };
        self.gpu.check("vkInvalidateMappedMemoryRanges", invalidated)?;
        self.stats.record(label, Decision::Invalidated { size: range.size });
        Ok(())
    }

    /// Flushes and unlists a block that is about to be freed.
    pub(super) fn flush_before_free(&mut self, id: usize) {
        let ranges = self.unflushed.ranges.extract_if(.., |(other, _)| *other == id);
        if let Some(range) = ranges.map(|(_, range)| range).reduce(|a, b| bounding_range(&a, &b)) {
            let range = mapped_range(&self.blocks[id], &range);
            self.stats.record(Label::NONE, Decision::Flushed { ranges: 1, size: range.size });
            // SAFETY: the range is whole atoms of the block, which is still mapped. The bytes are
            // dead, so there is nothing to do about a failure.
            let _ = unsafe { self.gpu.device.flush_mapped_memory_ranges(&[range]) };
        }
    }

    fn list_for_flush(&mut self, id: usize, range: Range) {
        match self.unflushed.ranges.last_mut() {
            Some((block, last))
                if *block == id && range.start <= last.end && last.start <= range.end =>
            {
                *last = bounding_range(last, &range);
            }
            _ => self.unflushed.ranges.push((id, range)),
        }
        if self.unflushed.ranges.len() >= Unflushed::LIMIT {
            // After a failure they stay listed, and the next submit reports it.
            let _ = self.flush();
        }
    }

    /// Goes by the CPU's address, since the GPU's may count from a dedicated buffer's start.
    fn atoms(&self, id: usize, host: HostPtr, len: u64) -> Range {
        let first = self.blocks[id].start.host.unwrap_or(host);
        let offset = (host.as_ptr().addr() - first.as_ptr().addr()) as u64;
        align_outward(&(offset..offset + len), self.gpu.limits.atom)
    }
}

fn mapped_range(entry: &BlockEntry, range: &Range) -> vk::MappedMemoryRange<'static> {
    vk::MappedMemoryRange::default()
        .memory(entry.block.memory())
        .offset(range.start)
        .size(range.end - range.start)
}
