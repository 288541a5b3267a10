//! Running totals of the library's decisions.

use super::decision::{Decision, StagingReason};

/// Defines [`Counters`] from a list of fields, so that `since` and `iter` cannot miss a field.
macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// Totals since the device was made, from [`Device::counters`](crate::Device::counters).
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Counters {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Counters {
            /// Returns how much each counter has grown since an `earlier` reading.
            #[must_use]
            pub fn since(&self, earlier: &Self) -> Self {
                Self { $($name: self.$name.saturating_sub(earlier.$name),)* }
            }

            /// Every counter, with the name of its field.
            pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($name), self.$name),)*].into_iter()
            }
        }
    };
}

counters! {
    /// Writes that the CPU copied straight into their buffer.
    direct_writes,
    /// The bytes of the direct writes.
    bytes_direct,
    /// Writes that went through the library's staging. A write that is split into pieces counts
    /// once for each piece.
    ///
    /// A `StagingRing` and other `MAP_WRITE` buffers are the program's own, so uploads from them
    /// count as copies instead.
    staged_writes,
    /// The bytes of the staged writes.
    bytes_staged,
    /// Staged writes that would have been direct if their buffer had been idle.
    staged_while_busy,
    /// Reads that the CPU copied straight out of their buffer.
    direct_reads,
    /// Pieces of reads that went through staging.
    staged_reads,
    /// Copy commands recorded, for writes, reads and encoders alike.
    copy_commands,
    /// The regions in all the copy commands.
    copy_regions,
    /// Never-written bytes that the CPU zeroed.
    bytes_zeroed_on_cpu,
    /// Never-written bytes that the GPU zeroed.
    bytes_zeroed_on_gpu,
    /// Never-written texture subresources that the GPU zeroed. Each is one layer of one mip level.
    subresources_zeroed,
    /// Pipeline barriers recorded.
    barriers,
    /// Flushes of non-coherent memory, each of any number of ranges.
    flushes,
    /// Invalidations of non-coherent memory.
    invalidates,
    /// Calls to `vkQueueSubmit`.
    submits,
    /// Times that a call needed GPU work that was not yet known to be finished.
    waits,
    /// Blocks of memory taken from the driver.
    blocks_allocated,
    /// Blocks of memory given back.
    blocks_freed,
    /// Attempts to allocate that the driver refused.
    failed_allocations,
    /// Buffers and textures put in system memory because video memory was full.
    spills,
    /// Dispatches of the shader that applies many small writes.
    scatter_dispatches,
    /// The regions that the scatter dispatches wrote.
    scatter_regions,
    /// The bytes of frame rings that submitted frames have taken.
    bytes_pushed,
    /// The bytes of the buffers and textures that loaders have finished.
    bytes_loaded,
    /// Submits that went to the transfer queue. These are counted in `submits` too.
    transfer_submits,
    /// 1 if the scatter shader's pipeline could not be created, and otherwise 0. A failure turns
    /// scattering off.
    scatter_failures,
}

impl Counters {
    /// Adds a decision to the counters that it affects.
    #[inline(always)]
    pub(super) fn count(&mut self, decision: &Decision) {
        match *decision {
            Decision::DirectWrite { size, .. } => {
                self.direct_writes += 1;
                self.bytes_direct += size;
            }
            Decision::StagedWrite { size, reason, .. } => {
                use StagingReason::{BehindQueuedWrite, InFlight, OtherThread};
                self.staged_writes += 1;
                self.bytes_staged += size;
                self.staged_while_busy +=
                    u64::from(matches!(reason, InFlight | BehindQueuedWrite | OtherThread));
            }
            Decision::DirectRead { .. } => self.direct_reads += 1,
            Decision::StagedRead { .. } => self.staged_reads += 1,
            Decision::WritesCopied { commands, regions, .. }
            | Decision::ZerosCopied { commands, regions } => {
                self.copy_commands += commands;
                self.copy_regions += regions;
            }
            Decision::WritesScattered { regions } => {
                self.scatter_dispatches += 1;
                self.scatter_regions += regions;
            }
            Decision::ScatterFailed { .. } => self.scatter_failures += 1,
            Decision::FramePushed { size, .. } => self.bytes_pushed += size,
            Decision::LoadsCopied { regions, commands, barriers, transfer_queue, .. } => {
                self.copy_commands += commands;
                self.copy_regions += regions;
                self.barriers += barriers;
                self.submits += u64::from(transfer_queue);
                self.transfer_submits += u64::from(transfer_queue);
            }
            Decision::Loaded { size } => self.bytes_loaded += size,
            Decision::Copied { .. } => {
                self.copy_commands += 1;
                self.copy_regions += 1;
            }
            Decision::ZeroedOnCpu { size, .. } => self.bytes_zeroed_on_cpu += size,
            Decision::ZeroedOnGpu { size, .. } => self.bytes_zeroed_on_gpu += size,
            Decision::TextureZeroed { .. } => self.subresources_zeroed += 1,
            Decision::Barrier { .. } => self.barriers += 1,
            Decision::Flushed { .. } => self.flushes += 1,
            Decision::Invalidated { .. } => self.invalidates += 1,
            Decision::Submitted { .. } => self.submits += 1,
            Decision::Waited { .. } => self.waits += 1,
            Decision::BlockAllocated { .. } => self.blocks_allocated += 1,
            Decision::BlockFreed { .. } => self.blocks_freed += 1,
            Decision::AllocationFailed { .. } => self.failed_allocations += 1,
            Decision::MemoryChosen { choice, .. } => self.spills += u64::from(choice.spill),
            Decision::Mapped { .. }
            | Decision::Cleared { .. }
            | Decision::MipGenerated { .. }
            | Decision::FreeDeferred { .. }
            | Decision::EventsDropped { .. } => {}
        }
    }
}
