//! The staged path. Bytes wait in leases of [`StagingAllocator`], and a [`CopyBatch`] remembers where the GPU
//! must copy them. [`policy`] says who may lease how much, and how a large write is cut.

#![forbid(unsafe_code)]

mod buffer_copies;
mod ring_allocator;
mod scatter;
mod staging;
mod staging_cap;
mod texture_copies;

pub(crate) use buffer_copies::{BufferCopies, BufferRegion};
pub(crate) use ring_allocator::{FrameId, FrameRanges, RingAllocator};
pub(crate) use scatter::{DescriptorRange, Dispatch, SCATTER_FROM, ScatterLimits, ScatterPlan};
pub(crate) use staging::{
    StagingAllocation, StagingAllocator, StagingAttempt, StagingKind, StagingRequest,
};
pub(crate) use staging_cap::{STREAM_FROM, StagingCap};
pub(crate) use texture_copies::{QueuedRegion, TextureRegion};

use self::texture_copies::TextureCopies;

/// The queued writes: what the next submission starts with.
#[derive(Debug, Default)]
pub(crate) struct CopyBatch {
    pub buffers: BufferCopies,
    pub textures: TextureCopies,
}

impl CopyBatch {
    pub fn is_empty(&self) -> bool {
        self.buffers.writes() + self.textures.writes() == 0
    }

    pub fn clear(&mut self) {
        self.buffers.clear();
        self.textures.clear();
    }
}
