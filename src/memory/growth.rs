//! Blocks on their way from the driver, and back to it.

use std::sync::Arc;

use ash::vk;

use super::block::{Block, Recipe, SharedAllocator};
use super::class::Class;
use super::span::{Owner, Request, Span};
use super::warm::{Age, Empty};
use super::{Memory, Slot, sizes};
use crate::error::{Error, Result, error};
use crate::stats::{Decision, Stats};
use crate::types::{MemoryChoice, Purpose};
use crate::util::Label;
use crate::vulkan::Gpu;

/// How large a block to settle for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fit {
    Usual,
    /// Whatever the heap seems to have left, down to the request itself.
    Any,
    /// Just the request, whatever the driver has said before. Others may have freed memory since.
    Exact,
}

/// A block that counts in the ledger, and is yet to be made. It must go to [`Memory::receive`].
#[must_use]
pub(crate) struct Order {
    recipe: Recipe,
    choice: MemoryChoice,
    gpu: Arc<Gpu>,
    engines_allocator: Option<SharedAllocator>,
}

impl Order {
    /// Calls the driver, so the state should be unlocked.
    pub fn fulfil(&self) -> Result<Block> {
        span!("allocate", size = self.recipe.size, memory_type = self.recipe.memory_type);
        Block::new(self.gpu.clone(), self.engines_allocator.clone(), self.recipe)
    }
}

impl Memory {
    /// Plans a new block for the request, unless it is known that the driver would refuse it.
    pub fn order(
        &mut self,
        request: &Request<'_>,
        choice: MemoryChoice,
        fit: Fit,
        stats: &mut Stats,
    ) -> Option<Order> {
        let index = self.pool(request, choice);
        let (pool, wanted) = (&self.pools[index], self.wanted_block(request, index));
        let (heap, least) = (pool.heap, pool.rounded(request.unit));
        let only_for = match request.owner {
            Owner::DedicatedImage { image, .. } => image,
            _ => vk::Image::null(),
        };
        let allowance = self.allowance(request, heap);
        let likely = self.ledger.largest_likely(heap).min(allowance);
        let size = match fit {
            // Vulkan wants exactly the image's size.
            _ if only_for != vk::Image::null() => request.size,
            Fit::Any if likely < wanted => least.max(likely - likely % least),
            Fit::Exact => least,
            _ => wanted,
        };
        let is_refused = fit != Fit::Exact && size > self.ledger.largest_unrefused(heap);
        let has_no_buffer = pool.class != Class::Textures && size > self.gpu.limits.max_buffer_size;
        if size > self.ledger.largest_possible(heap).min(allowance) || is_refused || has_no_buffer {
            return None;
        }
        let recipe =
            Recipe { class: pool.class, memory_type: pool.memory_type, heap, size, only_for };
        self.ledger.add(heap, size);
        self.on_order[heap] += size;
        self.in_transit += 1;
        self.make_room_in_budget(heap, size, stats);
        Some(Order {
            recipe,
            choice,
            gpu: self.gpu.clone(),
            engines_allocator: self.engines_allocator.clone(),
        })
    }

    /// Takes the outcome of an order, and gives the request its span. A refusal is remembered.
    pub fn receive(
        &mut self,
        Order { recipe, choice, .. }: Order,
        outcome: Result<Block>,
        request: &Request<'_>,
        stats: &mut Stats,
    ) -> Result<Option<Span>> {
        let Recipe { size, memory_type, heap, .. } = recipe;
        self.in_transit -= 1;
        self.ledger.remove(heap, size);
        self.on_order[heap] -= size;
        let block = match outcome {
            Err(error) if error.is_out_of_memory() => {
                self.ledger.note_refusal(heap, size, self.now());
                stats.record(Label::NONE, Decision::AllocationFailed { size, memory_type });
                return Ok(None);
            }
            outcome => outcome?,
        };
        self.ledger.add(heap, block.allocated());
        self.ledger.note_success(heap, size);
        stats.record(Label::NONE, Decision::BlockAllocated { size, memory_type });
        if recipe.class == Class::Staging {
            self.staging_bytes += size;
        }
        if let purpose @ Purpose::Staging = request.purpose {
            stats.record(
                Label::NONE,
                Decision::MemoryChosen { size, purpose, choice, packed: false },
            );
        }
        let (pool, id) = (self.pool(request, choice), self.slots.vacant_key());
        self.slots.insert(Slot { start: block.start(id), block, pool, used: 0, is_renamed: false });
        Ok(Some(self.open(id, request, choice, stats)))
    }

    /// The error for a request that this type could not meet.
    pub fn shortage(&self, request: &Request<'_>, choice: MemoryChoice) -> Error {
        let obstacle = self.ledger.obstacle(self.heap_of(choice), request.unit);
        error!(OutOfMemory, "no memory for {} bytes: {obstacle}", request.size)
    }

    /// The most that a heap may have left.
    pub fn room_in(&self, heap: usize) -> u64 {
        self.ledger.largest_unrefused(heap)
    }

    /// Whether some thread is making or freeing a block.
    pub fn has_blocks_in_transit(&self) -> bool {
        self.in_transit > 0
    }

    /// Gives up the warm blocks of some heaps.
    pub fn trim_heaps(&mut self, pick: impl Fn(usize) -> bool, stats: &mut Stats) {
        self.release_warm(|empty| pick(empty.heap), stats);
    }

    /// Gives up the warm blocks, and forgets the refusals, that are from long enough ago.
    pub fn release_old(&mut self, is_old: impl Fn(Age) -> bool, stats: &mut Stats) {
        self.release_warm(|empty| is_old(empty.since), stats);
        // Another program may have left since.
        self.ledger.forget_refusals(|_, when| is_old(when));
    }

    /// Gives up the oldest warm block of staging. Says whether there was one.
    pub fn release_staging_block(&mut self, stats: &mut Stats) -> bool {
        self.warm_staging.evict(|_| true).map(|id| self.doom(id, stats)).is_some()
    }

    /// Gives up warm blocks in each heap that is past the driver's budget.
    pub fn yield_to_budget(&mut self, stats: &mut Stats) {
        self.make_room_in_budget(0, 0, stats);
    }

    /// The same, as if `heap` had `more` bytes in use.
    fn make_room_in_budget(&mut self, heap: usize, more: u64, stats: &mut Stats) {
        let Some(budget) = (!self.warm.is_empty()).then(|| self.gpu.memory_budget()).flatten()
        else {
            return;
        };
        let mut usage = budget.heap_usage;
        usage[heap] += more;
        while let Some(id) = self.warm.evict(|it| usage[it.heap] > budget.heap_budget[it.heap]) {
            let Recipe { heap, size, .. } = self.slots[id].block.recipe;
            usage[heap] = usage[heap].saturating_sub(size);
            self.doom(id, stats);
        }
    }

    #[inline]
    pub fn has_doomed(&self) -> bool {
        !self.doomed.is_empty()
    }

    /// Hands over the blocks that were given up. Dropping them calls the driver, so the state
    /// should be unlocked. After that, the second part must go to [`bury`](Self::bury).
    pub fn take_doomed(&mut self) -> (Vec<Block>, Remains) {
        let blocks = std::mem::take(&mut self.doomed);
        let remains = blocks.iter().map(|block| (block.recipe, block.allocated())).collect();
        (blocks, Remains(remains))
    }

    pub fn bury(&mut self, Remains(remains): Remains) {
        for (recipe, allocated) in remains {
            self.in_transit -= 1;
            self.ledger.remove(recipe.heap, allocated);
            self.ledger.forget_refusals(|heap, _| heap == recipe.heap);
            if recipe.class == Class::Staging {
                self.staging_bytes -= recipe.size;
            }
        }
    }

    pub(super) fn wanted_block(&self, request: &Request<'_>, pool: usize) -> u64 {
        let pool = &self.pools[pool];
        let least = pool.rounded(request.unit);
        let size = match request.owner {
            Owner::Staging { block } => block,
            _ => sizes::block_for(least, self.ledger.supply(pool.heap)),
        };
        pool.rounded(size).min(self.gpu.limits.max_buffer_size).max(least)
    }

    pub(super) fn release_warm(&mut self, pick: impl Fn(&Empty) -> bool, stats: &mut Stats) {
        while let Some(id) = self.warm.evict(&pick).or_else(|| self.warm_staging.evict(&pick)) {
            self.doom(id, stats);
        }
    }

    pub(super) fn release_cold(&mut self, stats: &mut Stats) {
        while let Some(id) = self.warm.evict_cold(self.warm_limit) {
            self.doom(id, stats);
        }
    }

    fn doom(&mut self, id: usize, stats: &mut Stats) {
        self.spare.take_if(|spare| spare.is_in(id));
        self.flush_dying_block(id, stats);
        let block = self.slots.remove(id).block;
        let Recipe { size, memory_type, .. } = block.recipe;
        stats.record(Label::NONE, Decision::BlockFreed { size, memory_type });
        self.in_transit += 1;
        self.doomed.push(block);
    }
}

/// What the ledger still counts of blocks that are being freed.
#[must_use]
pub(crate) struct Remains(Vec<(Recipe, u64)>);
