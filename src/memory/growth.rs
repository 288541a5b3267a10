//! Blocks on their way from the driver, and back to it.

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

/// How large a block to settle for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BlockSize {
    Preferred,
    /// Whatever the heap seems to have left, down to the request itself.
    Reduced,
    /// Just the request, whatever the driver has said before. Others may have freed memory since.
    Exact,
}

/// A block that counts in the ledger, and is yet to be made. It must go to [`Memory::add_block`].
#[must_use]
pub(crate) struct PendingBlock {
    descriptor: BlockDescriptor,
    choice: MemoryChoice,
    gpu: Arc<Gpu>,
    shared_allocator: Option<SharedAllocator>,
}

impl PendingBlock {
    /// Calls the driver, so the state should be unlocked.
    pub fn allocate(&self) -> Result<Block> {
        span!("allocate", size = self.descriptor.size, memory_type = self.descriptor.memory_type);
        Block::new(self.gpu.clone(), self.shared_allocator.clone(), self.descriptor)
    }
}

impl Memory {
    /// Plans a new block for the request, unless it is known that the driver would refuse it.
    pub fn plan_block(
        &mut self,
        request: &AllocationRequest<'_>,
        choice: MemoryChoice,
        block_size: BlockSize,
    ) -> Option<PendingBlock> {
        let index = self.pool(request, choice);
        let (pool, wanted) = (&self.pools[index], self.wanted_block(request, index));
        let (heap, least) = (pool.heap, pool.rounded(request.unit));
        let only_for = match request.kind {
            ResourceKind::DedicatedImage { image, .. } => image,
            _ => vk::Image::null(),
        };
        let budget_left = self.budget_left(request, heap);
        let likely = self.heap_stats.largest_likely(heap).min(budget_left);
        let size = match block_size {
            // Vulkan wants exactly the image's size.
            _ if only_for != vk::Image::null() => request.size,
            BlockSize::Reduced if likely < wanted => least.max(likely - likely % least),
            BlockSize::Exact => least,
            _ => wanted,
        };
        let is_refused =
            block_size != BlockSize::Exact && size > self.heap_stats.largest_unrefused(heap);
        let has_no_buffer =
            pool.class != BlockClass::Textures && size > self.gpu.limits.max_buffer_size;
        if size > self.heap_stats.largest_possible(heap).min(budget_left)
            || is_refused
            || has_no_buffer
        {
            return None;
        }
        let descriptor = BlockDescriptor {
            class: pool.class,
            memory_type: pool.memory_type,
            heap,
            size,
            only_for,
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

    /// Takes the outcome of an order, and gives the request its span. A refusal is remembered.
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

    /// The error for a request that this type could not meet.
    pub fn out_of_memory_error(
        &self,
        request: &AllocationRequest<'_>,
        choice: MemoryChoice,
    ) -> Error {
        let refusal_reason = self.heap_stats.refusal_reason(self.heap_of(choice), request.unit);
        error!(OutOfMemory, "no memory for {} bytes: {refusal_reason}", request.size)
    }

    /// The most that a heap may have left.
    pub fn room_in(&self, heap: usize) -> u64 {
        self.heap_stats.largest_unrefused(heap)
    }

    /// Whether some thread is making or freeing a block.
    pub fn has_pending_driver_calls(&self) -> bool {
        self.pending_driver_calls > 0
    }

    /// Gives up the warm blocks of some heaps.
    pub fn evict_from_heaps(&mut self, pick: impl Fn(usize) -> bool) {
        self.evict_cached(|cached| pick(cached.heap));
    }

    /// Gives up the warm blocks, and forgets the refusals, that are from long enough ago.
    pub fn evict_old_blocks(&mut self, is_old: impl Fn(Timestamp) -> bool) {
        self.evict_cached(|cached| is_old(cached.since));
        // Another program may have left since.
        self.heap_stats.forget_refusals(|_, when| is_old(when));
    }

    /// Gives up the oldest warm block of staging. Says whether there was one.
    pub fn evict_staging_block(&mut self) -> bool {
        self.staging_cache.evict(|_| true).map(|id| self.schedule_free(id)).is_some()
    }

    /// Gives up warm blocks in each heap that is past the driver's budget.
    pub fn evict_over_budget(&mut self) {
        self.make_room_in_budget(0, 0);
    }

    /// The same, as if `heap` had `more` bytes in use.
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

    /// Hands over the blocks that were given up. Dropping them calls the driver, so the state
    /// should be unlocked. After that, the second part must go to [`finish_freeing`](Self::finish_freeing).
    pub fn take_pending_frees(&mut self) -> (Vec<Block>, FreedBlocks) {
        let blocks = std::mem::take(&mut self.pending_free);
        let freed = blocks.iter().map(|block| (block.descriptor, block.allocated())).collect();
        (blocks, FreedBlocks(freed))
    }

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

    pub(super) fn wanted_block(&self, request: &AllocationRequest<'_>, pool: usize) -> u64 {
        let pool = &self.pools[pool];
        let least = pool.rounded(request.unit);
        let size = match request.kind {
            ResourceKind::Staging { block } => block,
            _ => block_sizes::block_for(least, self.heap_stats.space(pool.heap)),
        };
        pool.rounded(size).min(self.gpu.limits.max_buffer_size).max(least)
    }

    pub(super) fn evict_cached(&mut self, pick: impl Fn(&CachedBlock) -> bool) {
        while let Some(id) = self.cache.evict(&pick).or_else(|| self.staging_cache.evict(&pick)) {
            self.schedule_free(id);
        }
    }

    pub(super) fn evict_stale(&mut self) {
        while let Some(id) = self.cache.evict_stale_block(self.cache_limit) {
            self.schedule_free(id);
        }
    }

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

/// What the ledger still counts of blocks that are being freed.
#[must_use]
pub(crate) struct FreedBlocks(Vec<(BlockDescriptor, u64)>);
