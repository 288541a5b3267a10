//! Finding a span: in a block that exists, in a new one, and under memory pressure.

use std::time::Instant;

use super::block::{Block, Class, Recipe, Span};
use super::{Age, Memory, MemoryChoice, Purpose};
use crate::error::{Error, Result, error};
use crate::label::Label;
use crate::record::{Decision, Record};

const MIN_PACKED_BLOCK: u64 = 4 << 20;
const MAX_PACKED_BLOCK: u64 = 64 << 20;
/// Empty blocks are kept up to these limits, since new memory costs a driver call and page faults.
const WARM_BYTES: u64 = 64 << 20;
const WARM_BLOCKS: usize = 64;

pub(crate) struct Request<'a> {
    pub size: u64,
    /// What will do, if memory is short. Only the staging ring can use less than it asks for.
    pub min_size: u64,
    pub purpose: Purpose,
    /// Whether it must have a `VkBuffer` to itself.
    pub dedicated: bool,
    pub label: &'a Label,
}

impl<'a> Request<'a> {
    pub fn new(size: u64, purpose: Purpose, label: &'a Label) -> Self {
        Self { size, min_size: size, purpose, dedicated: false, label }
    }
}

/// The packed blocks of one class and memory type.
pub(super) struct Pool {
    class: Class,
    memory_type: u32,
    /// The one that last had room is at the end.
    blocks: Vec<usize>,
}

impl Memory {
    /// A span of the best memory type, if a block that exists has room.
    pub fn reuse(&mut self, request: &Request<'_>, record: &mut Record) -> Option<Span> {
        let best = *self.ranking(request.purpose).first()?;
        let span = self.take_from_existing(request, best.memory_type)?;
        Some(self.hand_out(span, request, best, record))
    }

    /// A span of the best memory type that has any room.
    pub fn allocate(&mut self, request: &Request<'_>, record: &mut Record) -> Result<Span> {
        let choices = self.ranking(request.purpose).to_vec();
        let (span, choice) =
            self.first_that_fits(&choices, request.size, |memory, memory_type| {
                match memory.take_from_existing(request, memory_type) {
                    Some(span) => Ok(span),
                    None => memory.take_from_new(request, memory_type, record),
                }
            })?;
        Ok(self.hand_out(span, request, choice, record))
    }

    /// How much new memory `allocate` would take for this request.
    pub fn growth_for(&self, request: &Request<'_>) -> u64 {
        let best = self.ranking(request.purpose).first();
        best.map_or(0, |best| self.recipe(request, best.memory_type).size)
    }

    /// Returns a span that the GPU has finished with. Its block may stay warm.
    pub fn free(&mut self, span: Span, record: &mut Record) {
        let id = span.place.block;
        self.blocks[id].give_back(span);
        if self.blocks[id].used > 0 {
            return;
        }
        self.empty.push(id);
        // Staging has a cap of its own.
        let sizes =
            self.empty.iter().map(|&id| &self.blocks[id]).filter(|b| b.class != Class::Staging);
        if sizes.map(|block| block.size).sum::<u64>() > WARM_BYTES {
            self.release_empty(record, |other, _| other == id);
        } else if self.empty.len() > WARM_BLOCKS {
            let oldest = self.empty[0];
            self.release_empty(record, |other, _| other == oldest);
        }
    }

    /// Like `free`, but an emptied block goes back to the driver at once.
    pub fn release(&mut self, span: Span, record: &mut Record) {
        let id = span.place.block;
        self.free(span, record);
        self.release_empty(record, |other, _| other == id);
    }

    pub fn release_old(&mut self, record: &mut Record, is_old: impl Fn(Age) -> bool) {
        self.release_empty(record, |_, block| is_old(block.last_used));
    }

    pub fn release_an_empty_staging_block(&mut self, record: &mut Record) -> bool {
        let found = self.empty.iter().copied().find(|&id| self.blocks[id].class == Class::Staging);
        self.release_empty(record, |id, _| Some(id) == found);
        found.is_some()
    }

    /// Tries each memory type in turn, for as long as the trouble is a lack of memory.
    pub(super) fn first_that_fits<T>(
        &mut self,
        choices: &[MemoryChoice],
        size: u64,
        mut attempt: impl FnMut(&mut Self, u32) -> Result<T>,
    ) -> Result<(T, MemoryChoice)> {
        let mut failure = error!(Unsupported, "the device has no memory type for this");
        for &choice in choices {
            if choice.spill && !self.spill {
                return Err(failure.during("spilling to system memory is off"));
            }
            match attempt(self, choice.memory_type) {
                Err(error) if error.is_out_of_memory() => {
                    failure = error.during(format_args!("no memory for {size} bytes"))
                }
                result => return result.map(|value| (value, choice)),
            }
        }
        Err(failure)
    }

    /// After a failed allocation: frees the warm blocks that it was competing with.
    pub(super) fn relieve(
        &mut self,
        error: Error,
        memory_type: u32,
        size: u64,
        record: &mut Record,
    ) -> Result<Error> {
        if !error.is_out_of_memory() {
            return Err(error);
        }
        record.note(Label::NONE, Decision::AllocationFailed { size, memory_type });
        let types = self.allocator.layout.properties.memory_types;
        let heap = |memory_type: u32| types[memory_type as usize].heap_index;
        self.release_empty(record, |_, block| {
            heap(block.allocation.memory_type) == heap(memory_type)
        });
        Ok(error)
    }

    fn hand_out(
        &mut self,
        span: Span,
        request: &Request<'_>,
        choice: MemoryChoice,
        record: &mut Record,
    ) -> Span {
        let block = &mut self.blocks[span.place.block];
        let was_empty = block.used == span.size;
        // Reading the clock would be a good part of a small buffer's cost, so it is done once a
        // submit.
        if was_empty || block.last_used.submits != self.submits {
            block.last_used = Age { time: Instant::now(), submits: self.submits };
        }
        if was_empty {
            self.empty.retain(|&id| id != span.place.block);
            let own_name = request.label.get().filter(|_| !span.is_packed());
            // SAFETY: the block was empty, so nothing else is using its `VkBuffer`.
            unsafe { self.gpu.name(block.buffer, own_name.unwrap_or(block.class.block_name())) };
        }
        let (size, purpose, packed) = (request.size, request.purpose, span.is_packed());
        record.note(request.label, Decision::MemoryChosen { size, purpose, choice, packed });
        span
    }

    fn take_from_existing(&mut self, request: &Request<'_>, memory_type: u32) -> Option<Span> {
        let (class, size, granule) =
            (Class::of(request.purpose), self.rounded(request.size), self.gpu.limits.granule);
        let blocks = &mut self.blocks;
        if packs(request, self.staging_block_size) {
            let pool =
                self.pools.iter_mut().find(|p| (p.class, p.memory_type) == (class, memory_type))?;
            let mut newest_first = pool.blocks.iter().enumerate().rev();
            let (index, span) = newest_first
                .find_map(|(index, &id)| Some((index, blocks[id].take(id, size, granule)?)))?;
            pool.blocks[index..].rotate_left(1);
            return Some(span);
        }
        let slack = if request.dedicated { 0 } else { size / 4 };
        let id = self.empty.iter().copied().rfind(|&id| {
            let block = &blocks[id];
            let alike = (block.class, block.allocation.memory_type) == (class, memory_type);
            alike && !block.is_packed() && (size..=size + slack).contains(&block.size)
        })?;
        blocks[id].take(id, size, granule)
    }

    /// Asks for the usual block, then again with the warm ones freed, then for less and less.
    fn take_from_new(
        &mut self,
        request: &Request<'_>,
        memory_type: u32,
        record: &mut Record,
    ) -> Result<Span> {
        let (size, min_size) = (self.rounded(request.size), self.rounded(request.min_size));
        let mut recipe = self.recipe(request, memory_type);
        let mut relieved = false;
        let now = self.age(Instant::now());
        let block = loop {
            let error = match Block::new(&self.gpu, &mut self.allocator, recipe, now) {
                Ok(block) => break block,
                Err(error) => self.relieve(error, memory_type, recipe.size, record)?,
            };
            if relieved {
                if recipe.size == min_size {
                    return Err(error);
                }
                recipe.size = self.rounded(recipe.size / 4).max(min_size);
                // The packer rounds sizes up, so it needs some room to spare.
                if recipe.packed && recipe.size < 2 * size {
                    (recipe.packed, recipe.size) = (false, size);
                }
            }
            (relieved, recipe.exact) = (true, true);
        };

        record.note(Label::NONE, Decision::BlockAllocated { size: block.size, memory_type });
        if block.class == Class::Staging {
            self.staging_bytes += block.size;
        }
        let id = self.blocks.insert(block);
        self.empty.push(id);
        if recipe.packed {
            self.pool(recipe.class, memory_type).blocks.push(id);
        }
        let span = self.blocks[id].take(id, size, self.gpu.limits.granule);
        span.ok_or_else(|| error!(OutOfMemory, "a new block of {} bytes had no room", recipe.size))
    }

    fn recipe(&self, request: &Request<'_>, memory_type: u32) -> Recipe {
        let class = Class::of(request.purpose);
        let packed = packs(request, self.staging_block_size);
        let size = if !packed {
            request.size
        } else if class == Class::Staging {
            self.staging_block_size
        } else {
            // Growing by a sixteenth keeps both the waste and the number of allocations low.
            let pools =
                self.pools.iter().filter(|p| (p.class, p.memory_type) == (class, memory_type));
            let capacity: u64 = pools.flat_map(|p| &p.blocks).map(|&id| self.blocks[id].size).sum();
            let usable = self.rounded(request.size) * Block::MAX_SPANS;
            (capacity / 16).clamp(MIN_PACKED_BLOCK, MAX_PACKED_BLOCK).min(usable)
        };
        Recipe {
            class,
            memory_type,
            size: self.rounded(size),
            packed,
            exact: packed || class == Class::Staging,
        }
    }

    fn pool(&mut self, class: Class, memory_type: u32) -> &mut Pool {
        let found =
            self.pools.iter().position(|p| (p.class, p.memory_type) == (class, memory_type));
        let index = found.unwrap_or_else(|| {
            self.pools.push(Pool { class, memory_type, blocks: Vec::new() });
            self.pools.len() - 1
        });
        &mut self.pools[index]
    }

    fn release_empty(&mut self, record: &mut Record, pick: impl Fn(usize, &Block) -> bool) {
        while let Some(index) = self.empty.iter().position(|&id| pick(id, &self.blocks[id])) {
            let id = self.empty.remove(index);
            let block = self.blocks.remove(id);
            let (size, memory_type) = (block.size, block.allocation.memory_type);
            if block.is_packed() {
                self.pool(block.class, memory_type).blocks.retain(|&other| other != id);
            }
            if block.class == Class::Staging {
                self.staging_bytes -= size;
            }
            self.unflushed.forget_block(id, &block, &self.gpu, record);
            record.note(Label::NONE, Decision::BlockFreed { size, memory_type });
            // SAFETY: all its spans were freed, which is done only once nothing uses them.
            unsafe { block.destroy(&self.gpu, &mut self.allocator) };
        }
    }

    /// In whole granules. Even an empty buffer gets one, so that it has a valid raw form.
    fn rounded(&self, size: u64) -> u64 {
        size.max(1).next_multiple_of(self.gpu.limits.granule)
    }
}

fn packs(request: &Request<'_>, staging_block_size: u64) -> bool {
    let block_size = match Class::of(request.purpose) {
        Class::Staging => staging_block_size,
        _ => MIN_PACKED_BLOCK,
    };
    !request.dedicated && request.size <= block_size / 8
}
