//! Staged writes, from the call until the next submit.
//!
//! A staged write puts its bytes in host-visible memory from `staging`, and adds a copy to the
//! [`CopyBatch`]. At submit, `buffer_copies` and `texture_copies` merge the batch into as few copy
//! commands as they can, and `scatter` picks out the small copies that a compute shader does
//! faster. `ring_allocator` is separate: it hands out the bytes of a frame ring, which need no
//! copy.
//!
//! This module only keeps account. It writes no bytes and records no commands.

#![forbid(unsafe_code)]

mod buffer_copies;
mod ring_allocator;
mod scatter;
mod staging;
mod texture_copies;

pub(crate) use buffer_copies::{BufferCopies, BufferRegion};
pub(crate) use ring_allocator::{FrameId, FrameRanges, RingAllocator};
pub(crate) use scatter::{DescriptorRange, Dispatch, SCATTER_FROM, ScatterLimits, ScatterPlan};
pub(crate) use staging::{
    StagingAllocation, StagingAttempt, StagingCap, StagingKind, StagingRequest,
};
pub(crate) use texture_copies::{QueuedRegion, TextureRegion};

use self::staging::StagingAllocator;
use self::texture_copies::TextureCopies;
use crate::vulkan::ScatterPipeline;

/// Everything that a staged write needs between the call and the next submit.
pub(crate) struct Uploader {
    /// The host-visible memory that holds the bytes until the GPU has copied them.
    pub staging: StagingAllocator,
    /// The copies out of staging, which the next submission starts with.
    pub batch: CopyBatch,
    /// Which of the batch's copies the scatter shader does instead. Each submit that scatters makes
    /// a new plan.
    pub scatter: ScatterPlan,
    pub shader: ScatterShader,
}

impl Uploader {
    pub fn new(cap: StagingCap, may_scatter: bool) -> Self {
        let shader = if may_scatter { ScatterShader::NotMade } else { ScatterShader::Unavailable };
        let (batch, scatter) = Default::default();
        Self { staging: StagingAllocator::new(cap), batch, scatter, shader }
    }
}

/// Copies out of staging that are yet to be recorded. The [`Uploader`] has one batch, for the
/// queued writes, and a loader has one for each of its command buffers.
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

/// The scatter shader's pipeline, which is compiled when a submit first has a use for it.
pub(crate) enum ScatterShader {
    NotMade,
    Made(ScatterPipeline),
    /// Scattering is off, the pipeline could not be made, or another thread is making it.
    Unavailable,
}

impl ScatterShader {
    pub fn pipeline(&self) -> Option<&ScatterPipeline> {
        if let Self::Made(pipeline) = self { Some(pipeline) } else { None }
    }
}
