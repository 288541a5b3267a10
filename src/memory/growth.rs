//! Adding blocks to the allocator, and evicting them.
//!
//! `vkAllocateMemory` and `vkFreeMemory` can take milliseconds, so both are called with the
//! device's state unlocked. Each change therefore has three steps, of which the first and last hold
//! the lock:
//!
//! - To grow: [`Memory::plan_block`], [`PendingBlock::allocate`], then [`Memory::add_block`].
//! - To free evicted blocks: [`Memory::take_pending_frees`], dropping the blocks, then
//!   [`Memory::finish_freeing`].

use std::sync::Arc;

use ash::vk;

use super::allocation::{Allocation, AllocationRequest, ResourceKind};
use super::block::{Block, BlockDescriptor, SharedAllocator};
use super::block_cache::{CachedBlock, Timestamp};
use super::block_class::BlockClass;
use super::{BlockEntry, Memory, block_sizes};
use crate::error::{Error, Result, error};
use crate::stats::Decision;
use crate::types::{MemoryChoice, Purpose};
use crate::util::Label;
use crate::vulkan::Gpu;

/// How large a new block should be. The allocation fallback tries these sizes in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BlockSize {
    /// The usual size for the request, which may leave room for later requests.
    Preferred,
    /// The preferred size or as much as the heap seems to have left, but no less than the request
    /// needs.
    Reduced,
    /// Only as much as the request needs. The driver is asked even if it has refused that size
    /// before, since other users of the heap may have freed memory.
    Exact,
}

/// A block that is planned but not yet allocated. The heap statistics already count it, so it must
/// be passed to [`Memory::add_block`] even if the allocation fails.
#[must_use]
pub(crate) struct PendingBlock {
    descriptor: BlockDescriptor,
    choice: MemoryChoice,
    gpu: Arc<Gpu>,
    shared_allocator: Option<SharedAllocator>,
}

impl PendingBlock {
    /// Asks the driver for the block. This can be slow, so the state should be unlocked.
    pub fn allocate(&self) -> Result<Block> {
        span!("allocate", size = self.descriptor.size, memory_type = self.descriptor.memory_type);
        Block::new(self.gpu.clone(), self.shared_allocator.clone(), self.descriptor)
    }
}

impl Memory {
    /// Plans a new block for the request, and counts it against its heap.
    ///
    /// Returns `None` if the block would exceed a limit of the device, if the driver is expected to
    /// refuse it, or if the request must fit in the driver's budget and the block would not.
    pub fn plan_block(
        &mut self,
        request: &AllocationRequest<'_>,
        choice: MemoryChoice,
        block_size: BlockSize,
    ) -> Option<PendingBlock> {
        let pool_index = self.pool(request, choice);
        let (pool, wanted) = (&self.pools[pool_index], self.wanted_block(request, pool_index));
        let (heap, least) = (pool.heap, pool.rounded(request.unit));
        let dedicated_image = match request.kind {
            ResourceKind::DedicatedImage { image, .. } => image,
            _ => vk::Image::null(),
        };
        let budget_left = self.budget_left(request, heap);
        let likely = self.heap_stats.largest_likely(heap).min(budget_left);
        let size = match block_size {
            // Vulkan requires a dedicated allocation to have exactly the image's size.
            _ if dedicated_image != vk::Image::null() => request.size,
            BlockSize::Reduced if likely < wanted => least.max(likely - likely % least),
            BlockSize::Exact => least,
            _ => wanted,
        };
        let is_refused =
            block_size != BlockSize::Exact && size > self.heap_stats.largest_unrefused(heap);
        let exceeds_buffer_limit =
            pool.class != BlockClass::Textures && size > self.gpu.limits.max_buffer_size;
        if size > self.heap_stats.largest_possible(heap).min(budget_left)
            || is_refused
            || exceeds_buffer_limit
        {
            return None;
        }
        let descriptor = BlockDescriptor {
            class: pool.class,
            memory_type: pool.memory_type,
            heap,
            size,
            dedicated_image,
        };
        self.heap_stats.add(heap, size);
        self.pending_bytes[heap] += size;
        self.pending_driver_calls += 1;
        self.make_room_in_budget(heap, size);
        Some(PendingBlock {
            descriptor,
            choice,
            gpu: self.gpu.clone(),
            shared_allocator: self.shared_allocator.clone(),
        })
    }

    /// Takes the result of [`PendingBlock::allocate`], and allocates the request from the new
    /// block.
    ///
    /// If the driver was out of memory, this remembers the refusal and returns `None`.
    pub fn add_block(
        &mut self,
        PendingBlock { descriptor, choice, .. }: PendingBlock,
        outcome: Result<Block>,
        request: &AllocationRequest<'_>,
    ) -> Result<Option<Allocation>> {
        let BlockDescriptor { size, memory_type, heap, .. } = descriptor;
        self.pending_driver_calls -= 1;
        self.heap_stats.remove(heap, size);
        self.pending_bytes[heap] -= size;
        let block = match outcome {
            Err(error) if error.is_out_of_memory() => {
                self.heap_stats.note_refusal(heap, size, self.now());
                self.stats.record(Label::NONE, Decision::AllocationFailed { size, memory_type });
                return Ok(None);
            }
            outcome => outcome?,
        };
        self.heap_stats.add(heap, block.allocated());
        self.heap_stats.note_success(heap, size);
        self.stats.record(Label::NONE, Decision::BlockAllocated { size, memory_type });
        if descriptor.class == BlockClass::Staging {
            self.staging_bytes += size;
        }
        // Writes allocate staging too often to record each choice, so it is recorded for the block.
        if let purpose @ Purpose::Staging = request.purpose {
            self.stats.record(
                Label::NONE,
                Decision::MemoryChosen { size, purpose, choice, packed: false },
            );
        }
        let (pool, id) = (self.pool(request, choice), self.blocks.vacant_key());
        self.blocks.insert(BlockEntry {
            start: block.start(id),
            block,
            pool,
            used: 0,
            is_renamed: false,
        });
        Ok(Some(self.begin_using_block(id, request, choice)))
    }

    /// Makes the error for a request that found no memory. The message says why the heap of
    /// `choice` could not serve it.
    pub fn out_of_memory_error(
        &self,
        request: &AllocationRequest<'_>,
        choice: MemoryChoice,
    ) -> Error {
        let refusal_reason = self.heap_stats.refusal_reason(self.heap_of(choice), request.unit);
        error!(OutOfMemory, "no memory for {} bytes: {refusal_reason}", request.size)
    }

    /// The size of the largest block that a heap might still give, judging by the device's limits
    /// and the driver's refusals.
    pub fn room_in(&self, heap: usize) -> u64 {
        self.heap_stats.largest_unrefused(heap)
    }

    /// Whether any block is being allocated or freed, or is evicted and about to be freed.
    pub fn has_pending_driver_calls(&self) -> bool {
        self.pending_driver_calls > 0
    }

    /// Evicts the cached blocks of the heaps whose index `pick` accepts.
    pub fn evict_from_heaps(&mut self, pick: impl Fn(usize) -> bool) {
        self.evict_cached(|cached| pick(cached.heap));
    }

    /// Evicts the cached blocks, and forgets the driver's refusals, whose timestamps `is_old`
    /// accepts.
    pub fn evict_old_blocks(&mut self, is_old: impl Fn(Timestamp) -> bool) {
        self.evict_cached(|cached| is_old(cached.since));
        // Another program may have freed memory since an old refusal.
        self.heap_stats.forget_refusals(|_, when| is_old(when));
    }

    /// Evicts the oldest cached staging block, and returns whether there was one.
    pub fn evict_staging_block(&mut self) -> bool {
        self.staging_cache.evict(|_| true).map(|id| self.schedule_free(id)).is_some()
    }

    /// Evicts cached blocks from each heap that is over the driver's budget. Staging blocks stay.
    pub fn evict_over_budget(&mut self) {
        self.make_room_in_budget(0, 0);
    }

    /// Evicts cached blocks, oldest first, from each heap that would be over the driver's budget
    /// once `heap` has grown by `more` bytes. Staging blocks stay.
    fn make_room_in_budget(&mut self, heap: usize, more: u64) {
        let Some(budget) = (!self.cache.is_empty()).then(|| self.gpu.memory_budget()).flatten()
        else {
            return;
        };
        let mut usage = budget.heap_usage;
        usage[heap] += more;
        while let Some(id) = self.cache.evict(|it| usage[it.heap] > budget.heap_budget[it.heap]) {
            let BlockDescriptor { heap, size, .. } = self.blocks[id].block.descriptor;
            usage[heap] = usage[heap].saturating_sub(size);
            self.schedule_free(id);
        }
    }

    #[inline]
    pub fn has_pending_frees(&self) -> bool {
        !self.pending_free.is_empty()
    }

    /// Takes the evicted blocks, for the caller to drop.
    ///
    /// Dropping a block calls `vkFreeMemory`, so the state should be unlocked first. Afterwards the
    /// caller must pass the [`FreedBlocks`] to [`finish_freeing`](Self::finish_freeing).
    pub fn take_pending_frees(&mut self) -> (Vec<Block>, FreedBlocks) {
        let blocks = std::mem::take(&mut self.pending_free);
        let freed = blocks.iter().map(|block| (block.descriptor, block.allocated())).collect();
        (blocks, FreedBlocks(freed))
    }

    /// Removes freed blocks from the heap statistics. Their heaps now have more room, so the
    /// driver's refusals in those heaps are forgotten.
    pub fn finish_freeing(&mut self, FreedBlocks(freed): FreedBlocks) {
        for (descriptor, allocated) in freed {
            self.pending_driver_calls -= 1;
            self.heap_stats.remove(descriptor.heap, allocated);
            self.heap_stats.forget_refusals(|heap, _| heap == descriptor.heap);
            if descriptor.class == BlockClass::Staging {
                self.staging_bytes -= descriptor.size;
            }
        }
    }

    /// Returns the preferred size of a new block for the request, in the pool with index `pool`.
    pub(super) fn wanted_block(&self, request: &AllocationRequest<'_>, pool: usize) -> u64 {
        let pool = &self.pools[pool];
        let least = pool.rounded(request.unit);
        let size = match request.kind {
            ResourceKind::Staging { block } => block,
            _ => block_sizes::block_for(least, self.heap_stats.space(pool.heap)),
        };
        pool.rounded(size).min(self.gpu.limits.max_buffer_size).max(least)
    }

    /// Evicts every cached block that `pick` accepts, including staging blocks.
    pub(super) fn evict_cached(&mut self, pick: impl Fn(&CachedBlock) -> bool) {
        while let Some(id) = self.cache.evict(&pick).or_else(|| self.staging_cache.evict(&pick)) {
            self.schedule_free(id);
        }
    }

    /// Evicts the cached blocks that the program has stopped reusing, or that take the cache past
    /// its limit. Staging blocks stay.
    pub(super) fn evict_stale(&mut self) {
        while let Some(id) = self.cache.evict_stale_block(self.cache_limit) {
            self.schedule_free(id);
        }
    }

    /// Moves a block that has just left its cache to the list of pending frees.
    fn schedule_free(&mut self, id: usize) {
        self.cached_buffer.take_if(|cached_buffer| cached_buffer.is_in(id));
        self.flush_before_free(id);
        let block = self.blocks.remove(id).block;
        let BlockDescriptor { size, memory_type, .. } = block.descriptor;
        self.stats.record(Label::NONE, Decision::BlockFreed { size, memory_type });
        self.pending_driver_calls += 1;
        self.pending_free.push(block);
    }
}

/// The descriptors and allocated sizes of blocks that are being freed. The heap statistics count
/// these blocks until [`Memory::finish_freeing`].
#[must_use]
pub(crate) struct FreedBlocks(Vec<(BlockDescriptor, u64)>);
