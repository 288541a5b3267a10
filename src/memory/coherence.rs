//! Flushing and invalidating mapped memory that is not `HOST_COHERENT`.
//!
//! Both operations work on whole *atoms* of `nonCoherentAtomSize` bytes. Allocations in such memory
//! are whole atoms too, so neither operation can reach another buffer. The CPU's writes are listed
//! as they happen, and are flushed together before the next submit.

use ash::vk;

use super::allocation::Location;
use super::{BlockEntry, Memory};
use crate::error::Result;
use crate::stats::Decision;
use crate::util::{Label, Range, align_outward, bounding_range};
use crate::vulkan::HostPtr;

/// The ranges that the CPU has written since the last flush.
///
/// A range stays listed even after its allocation is freed. Otherwise its dirty cache lines could
/// later be written back over the next owner's data.
#[derive(Default)]
pub(super) struct Unflushed {
    /// Each range in whole atoms, with the id of its block.
    ranges: Vec<(usize, Range)>,
    /// The argument of `vkFlushMappedMemoryRanges`, kept to save an allocation on each flush.
    scratch: Vec<vk::MappedMemoryRange<'static>>,
}

impl Unflushed {
    /// Once this many ranges are listed, they are flushed without waiting for a submit.
    const LIMIT: usize = 1024;
}

impl Memory {
    /// Notes that the CPU wrote `len` bytes at `location`. If the memory is not coherent, the bytes
    /// will be flushed before the next submit.
    #[inline]
    pub fn mark_for_flush(&mut self, location: &Location, len: u64) {
        if let Some(host) = location.host.filter(|host| !host.coherent && len > 0)
            && !self.gpu.is_closed()
        {
            self.list_for_flush(location.block, self.atoms(location.block, host, len));
        }
    }

    /// Flushes all the listed ranges in one call to the driver. After an error they stay listed.
    pub fn flush(&mut self) -> Result<()> {
        let Unflushed { ranges, scratch } = &mut self.unflushed;
        if ranges.is_empty() {
            return Ok(());
        }
        scratch.clear();
        scratch.extend(ranges.iter().map(|(id, range)| mapped_range(&self.blocks[*id], range)));
        // SAFETY: each range is whole atoms of a live block, and a block stays mapped until it is
        // freed.
        let flushed = unsafe { self.gpu.device.flush_mapped_memory_ranges(scratch) };
        self.gpu.check("vkFlushMappedMemoryRanges", flushed)?;
        let size = scratch.iter().map(|range| range.size).sum();
        self.stats.record(Label::NONE, Decision::Flushed { ranges: ranges.len() as u64, size });
        ranges.clear();
        Ok(())
    }

    /// Lets the CPU see what finished GPU work wrote to `len` bytes at `location`.
    ///
    /// Invalidating would discard any unflushed CPU writes to these bytes, but the submit of that
    /// GPU work flushed them all.
    pub fn invalidate(&mut self, location: &Location, len: u64, label: &Label) -> Result<()> {
        let Some(host) = location.host.filter(|host| !host.coherent && len > 0) else {
            return Ok(());
        };
        let range =
            mapped_range(&self.blocks[location.block], &self.atoms(location.block, host, len));
        // SAFETY: the range is whole atoms of a live block, and a block stays mapped until it is
        // freed.
        let invalidated = unsafe { self.gpu.device.invalidate_mapped_memory_ranges(&[range]) };
        self.gpu.check("vkInvalidateMappedMemoryRanges", invalidated)?;
        self.stats.record(label, Decision::Invalidated { size: range.size });
        Ok(())
    }

    /// Flushes the listed ranges of a block that is about to be freed, and removes them from the
    /// list.
    pub(super) fn flush_before_free(&mut self, id: usize) {
        let ranges = self.unflushed.ranges.extract_if(.., |(other, _)| *other == id);
        if let Some(range) = ranges.map(|(_, range)| range).reduce(|a, b| bounding_range(&a, &b)) {
            let range = mapped_range(&self.blocks[id], &range);
            self.stats.record(Label::NONE, Decision::Flushed { ranges: 1, size: range.size });
            // SAFETY: the range is whole atoms of the block, which is still mapped. Nothing will
            // read the bytes again, so a failure can be ignored.
            let _ = unsafe { self.gpu.device.flush_mapped_memory_ranges(&[range]) };
        }
    }

    /// Adds a range of block `id` to the list, merged with the last range if the two touch.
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
            // If this flush fails, the ranges stay listed. The next submit tries again, and reports
            // its own failure.
            let _ = self.flush();
        }
    }

    /// Returns the range of block `id`, in whole atoms, that covers `len` bytes at `host`.
    ///
    /// The offset is worked out from the mapped address, because a location's GPU offset may count
    /// from the start of a dedicated buffer instead of the start of the block.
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
