//! Where bytes live: the choice of memory type, blocks of it, and keeping the CPU's view in step.

mod allocator;
mod block;
mod coherence;
mod image;
mod pool;
mod report;

use std::sync::Arc;
use std::time::{Duration, Instant};

use slab::Slab;

pub(crate) use crate::host::{HeapCopy, HostPtr, zeroed_vec};
pub(crate) use crate::ranking::Layout;
pub use crate::ranking::{MemoryChoice, Purpose};
pub(crate) use allocator::SharedAllocator;
pub(crate) use block::{Place, Span};
pub(crate) use image::ImageMemory;
pub(crate) use pool::Request;
pub use report::{HeapReport, MemoryReport, MemoryUse};

use self::allocator::Allocator;
use self::block::{Block, Class};
use crate::error::Result;
use crate::options::Options;
use crate::vulkan::Gpu;

/// A moment, by the clock and by the count of submits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Age {
    time: Instant,
    submits: u64,
}

impl Age {
    const IDLE_SUBMITS: u64 = 256;

    /// Whether memory last used at this moment has been idle for long enough to give back.
    pub fn is_old(self, now: Self, timeout: Duration) -> bool {
        now.submits - self.submits >= Self::IDLE_SUBMITS
            || now.time.duration_since(self.time) >= timeout
    }
}

/// All of a device's memory. It frees at once: waiting for the GPU first is its owner's job.
pub(crate) struct Memory {
    gpu: Arc<Gpu>,
    allocator: Allocator,
    /// In the order of [`Purpose::ALL`].
    rankings: Vec<Vec<MemoryChoice>>,
    spill: bool,
    staging_block_size: u64,
    blocks: Slab<Block>,
    pools: Vec<pool::Pool>,
    /// Blocks that hold nothing and are kept warm, oldest first.
    empty: Vec<usize>,
    staging_bytes: u64,
    /// By heap.
    texture_bytes: Vec<u64>,
    unflushed: coherence::Unflushed,
    /// The user's submits so far.
    pub submits: u64,
}

impl Memory {
    pub fn new(
        gpu: Arc<Gpu>,
        layout: Layout,
        engines_allocator: Option<SharedAllocator>,
        options: &Options,
        staging_block_size: u64,
    ) -> Result<Self> {
        let (for_buffers, for_copies) =
            (Class::Buffers.allowed_types(&gpu)?, Class::Staging.allowed_types(&gpu)?);
        let rank = |&purpose| match Class::of(purpose) {
            Class::Buffers => layout.rank(purpose, for_buffers),
            Class::Mappable | Class::Staging => layout.rank(purpose, for_copies),
            Class::Textures => layout.rank(purpose, u32::MAX),
        };
        Ok(Self {
            rankings: Purpose::ALL.iter().map(rank).collect(),
            texture_bytes: vec![0; layout.properties.memory_heap_count as usize],
            allocator: Allocator::new(gpu.clone(), layout, engines_allocator),
            gpu,
            spill: options.spill,
            staging_block_size,
            blocks: Slab::new(),
            pools: Vec::new(),
            empty: Vec::new(),
            staging_bytes: 0,
            unflushed: Default::default(),
            submits: 0,
        })
    }

    pub fn ranking(&self, purpose: Purpose) -> &[MemoryChoice] {
        &self.rankings[purpose as usize]
    }

    pub fn has_cached_staging(&self) -> bool {
        let flags = |choice: &MemoryChoice| {
            self.allocator.layout.memory_type(choice.memory_type).property_flags
        };
        self.ranking(Purpose::MappedStaging)
            .first()
            .is_some_and(|best| flags(best).contains(ash::vk::MemoryPropertyFlags::HOST_CACHED))
    }

    pub fn age(&self, time: Instant) -> Age {
        Age { time, submits: self.submits }
    }

    /// The size of all staging blocks, in use or not.
    pub fn staging_bytes(&self) -> u64 {
        self.staging_bytes
    }

    pub fn is_staging(&self, span: &Span) -> bool {
        self.blocks[span.place.block].class == Class::Staging
    }

    /// The first byte of a block.
    pub fn start_of(&self, block: usize) -> Place {
        self.blocks[block].start(block)
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        for block in self.blocks.drain() {
            // SAFETY: the owner waits for the GPU before it drops this, and views keep the owner
            // alive.
            unsafe { block.destroy(&self.gpu, &mut self.allocator) };
        }
    }
}
