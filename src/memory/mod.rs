//! The device's memory allocator, which serves buffers, images and staging alike.
//!
//! A *block* is one `VkDeviceMemory`, and an [`Allocation`] is a range of a block. Blocks of the
//! same class and memory type form a *pool*, which has one suballocator. A block is in one of three
//! states:
//!
//! - *In use*: the block holds at least one allocation.
//! - *Cached*: the block is empty, and is kept because a new one can take milliseconds to allocate.
//! - *Pending*: a thread is allocating or freeing the block, with the device's state unlocked.
//!
//! [`Memory`] lives under the state's lock, so its methods never wait or call `vkAllocateMemory`.
//! When no block has room, `operations/allocate.rs` decides whether to grow, evict, wait or spill.
//!
//! | file | what it has |
//! |---|---|
//! | `allocation` | requests and their results |
//! | `ranking` | the choice of memory type |
//! | `suballocator` | the free ranges of a pool's blocks |
//! | `block`, `block_class`, `block_sizes` | one block, what it may hold, and its size |
//! | `growth`, `block_cache` | adding and evicting blocks, and keeping empty ones |
//! | `heap_stats`, `budget`, `report` | how much of each heap is taken |
//! | `binding`, `image` | images, and buffers that have their own `VkBuffer` |
//! | `coherence` | flushing and invalidating non-coherent memory |

mod allocation;
mod binding;
mod block;
mod block_cache;
mod block_class;
mod block_sizes;
mod budget;
mod coherence;
mod growth;
mod heap_stats;
mod image;
mod ranking;
mod report;
mod suballocator;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use ash::vk;
use slab::Slab;

pub(crate) use allocation::{Allocation, AllocationRequest, BufferOffset, Location, ResourceKind};
pub(crate) use block::SharedAllocator;
pub(crate) use block_cache::Timestamp;
pub(crate) use block_sizes::size_class;
pub(crate) use growth::BlockSize;
pub(crate) use image::{create_image, format_features};
pub(crate) use ranking::MemoryLayout;
pub use report::{HeapReport, MemoryReport, MemoryUse};
pub(crate) use suballocator::Suballocator;

use self::allocation::BoundObject;
use self::binding::CachedBuffer;
use self::block::Block;
use self::block_cache::{BlockCache, CachedBlock};
use self::block_class::BlockClass;
use self::block_sizes::HeapSpace;
use self::heap_stats::HeapStats;
use crate::error::Result;
use crate::stats::{Decision, Stats};
use crate::types::{MemoryChoice, Purpose};
use crate::util::Range;
use crate::vulkan::{Gpu, HostPtr};

/// The blocks of one class and memory type.
struct Pool {
    class: BlockClass,
    memory_type: u32,
    heap: usize,
    /// The offset and size of every allocation are multiples of this. In non-coherent memory a
    /// granule is a multiple of `nonCoherentAtomSize`, so that flushing or invalidating one
    /// allocation never reaches a neighbour.
    granule: u64,
    suballocator: Suballocator,
}

/// A block that is in use or cached, with its bookkeeping.
struct BlockEntry {
    block: Block,
    /// The location of the block's first byte.
    start: Location,
    /// An index into `Memory::pools`.
    pool: usize,
    /// The total size of the block's allocations. The block is cached when this falls to 0.
    used: u64,
    /// Whether the debug name of the block's `VkBuffer` is one buffer's label, in place of the name
    /// of the block's class.
    is_renamed: bool,
}

/// All the memory that the library holds on one device.
///
/// `Memory` does not know what the GPU is using, and can reuse a freed allocation at once. An
/// allocation's owner must wait for the GPU before freeing it.
pub(crate) struct Memory {
    /// The whole device's counters and events. They are kept in `Memory` because nearly every one
    /// of its methods records a decision.
    pub stats: Stats,
    gpu: Arc<Gpu>,
    layout: MemoryLayout,
    /// The engine's gpu-allocator, if the engine gave one for the library to take its blocks from.
    shared_allocator: Option<SharedAllocator>,
    /// The memory types that suit each purpose, best first. The purposes are in the order of
    /// [`Purpose::ALL`].
    rankings: Vec<Arc<[MemoryChoice]>>,
    /// The memory requirements of a `VkBuffer`, for each set of extra usage flags that a request
    /// has had so far.
    raw_usages: HashMap<vk::BufferUsageFlags, vk::MemoryRequirements>,
    pools: Vec<Pool>,
    /// A `VkBuffer` that is kept for reuse. This field is declared before `blocks`, so that the
    /// `VkBuffer` is destroyed before the memory that it is bound to is freed.
    cached_buffer: Option<CachedBuffer>,
    /// The class, size and memory requirements of the last dedicated buffer. Another buffer of the
    /// same class and size can reuse the requirements without asking the driver.
    last_dedicated_buffer: Option<(BlockClass, u64, vk::MemoryRequirements)>,
    /// The blocks that are in use or cached. A block's key in this slab is its id.
    blocks: Slab<BlockEntry>,
    /// The empty blocks of every class except [`BlockClass::Staging`].
    cache: BlockCache,
    /// The most bytes that `cache` may hold.
    cache_limit: u64,
    /// The empty staging blocks. They have a separate cache because the staging cap limits them,
    /// and `cache_limit` does not.
    staging_cache: BlockCache,
    staging_bytes: u64,
    heap_stats: HeapStats,
    /// Evicted blocks, which will be freed as soon as the state's lock is released.
    pending_free: Vec<Block>,
    /// How many blocks are being allocated or freed, including the blocks in `pending_free`.
    pending_driver_calls: usize,
    /// The bytes of each heap that are being allocated, which the driver may not count yet.
    pending_bytes: [u64; vk::MAX_MEMORY_HEAPS],
    unflushed: coherence::Unflushed,
    /// How many submits the program has made. Cached blocks age by this count as well as by time.
    submits: u64,
}

impl Memory {
    pub fn new(
        gpu: Arc<Gpu>,
        layout: MemoryLayout,
        shared_allocator: Option<SharedAllocator>,
        cache_limit: u64,
    ) -> Result<Self> {
        let types =
            |class: BlockClass| class.requirements(&gpu, 4).map(|needs| needs.memory_type_bits);
        let plain = vk::BufferUsageFlags::empty();
        let (for_buffers, for_copies) =
            (types(BlockClass::Buffers(plain))?, types(BlockClass::Staging)?);
        let rank = |&purpose| match BlockClass::new(purpose, plain) {
            BlockClass::Buffers(_) => layout.rank(purpose, for_buffers).into(),
            BlockClass::Mappable | BlockClass::Staging | BlockClass::LoaderStaging => {
                layout.rank(purpose, for_copies).into()
            }
            BlockClass::Textures => layout.rank(purpose, u32::MAX).into(),
        };
        let heaps = layout.properties.memory_heaps_as_slice().iter().map(|heap| heap.size);
        let limits = &gpu.limits;
        Ok(Self {
            stats: Stats::default(),
            rankings: Purpose::ALL.iter().map(rank).collect(),
            heap_stats: HeapStats::new(
                heaps,
                limits.max_allocation_count,
                limits.max_allocation_size,
            ),
            gpu,
            layout,
            shared_allocator,
            raw_usages: HashMap::new(),
            pools: Vec::new(),
            cached_buffer: None,
            last_dedicated_buffer: None,
            blocks: Slab::new(),
            cache: BlockCache::default(),
            cache_limit,
            staging_cache: BlockCache::default(),
            staging_bytes: 0,
            pending_free: Vec::new(),
            pending_driver_calls: 0,
            pending_bytes: Default::default(),
            unflushed: Default::default(),
            submits: 0,
        })
    }

    /// Returns the memory types that suit `purpose`, best first. An image or a buffer with extra
    /// usage flags may allow fewer types: see [`choices`](Self::choices).
    pub fn ranking(&self, purpose: Purpose) -> &[MemoryChoice] {
        &self.rankings[purpose as usize]
    }

    /// Returns the memory types that suit a request and that its resource allows, best first.
    pub fn choices(&self, request: &AllocationRequest<'_>) -> Arc<[MemoryChoice]> {
        match request.kind {
            ResourceKind::Image { types } | ResourceKind::DedicatedImage { types, .. } => {
                self.layout.rank(request.purpose, types).into()
            }
            _ if !request.raw_usage.is_empty() => {
                let types =
                    self.raw_usages.get(&request.raw_usage).map_or(0, |it| it.memory_type_bits);
                self.layout.rank(request.purpose, types).into()
            }
            _ => self.rankings[request.purpose as usize].clone(),
        }
    }

    pub fn heap_of(&self, choice: MemoryChoice) -> usize {
        self.layout.memory_type(choice.memory_type).heap_index as usize
    }

    /// Decides whether a frame ring of `capacity` bytes may go in the small BAR, the window of
    /// video memory that the CPU can map.
    ///
    /// The driver needs the small BAR too. So one ring may take a sixteenth of that heap, as long
    /// as the library's total there stays within a quarter.
    pub fn frame_ring_purpose(&self, capacity: u64) -> Purpose {
        let is_small = self.ranking(Purpose::SmallFrameRing).first().is_some_and(|&best| {
            let HeapSpace { held, room, .. } = self.heap_stats.space(self.heap_of(best));
            capacity <= (held + room) / 16 && held.saturating_add(capacity) <= (held + room) / 4
        });
        if is_small { Purpose::SmallFrameRing } else { Purpose::LargeFrameRing }
    }

    /// Whether the CPU can map the GPU's main memory, with no bus between the two.
    pub fn is_unified(&self) -> bool {
        self.layout.unified
    }

    /// Whether the best memory type for mapped staging is `HOST_CACHED`, and so is fast to read.
    pub fn has_cached_staging(&self) -> bool {
        self.ranking(Purpose::MappedStaging).first().is_some_and(|best| {
            let flags = self.layout.memory_type(best.memory_type).property_flags;
            flags.contains(vk::MemoryPropertyFlags::HOST_CACHED)
        })
    }

    /// The total size of the staging blocks that are in use, cached, or not yet freed after their
    /// eviction. Loaders' staging is not included.
    pub fn staging_bytes(&self) -> u64 {
        self.staging_bytes
    }

    pub fn count_submit(&mut self) {
        self.submits += 1;
    }

    /// The current time and submit count, by which cached blocks and the driver's refusals age.
    pub fn now(&self) -> Timestamp {
        Timestamp { time: Instant::now(), submits: self.submits }
    }

    /// Allocates from an existing block of the chosen memory type, or returns `None` if no block
    /// has room.
    ///
    /// The first choice is a hole that fits the whole request. The second is the largest hole, if
    /// the request accepts fewer bytes than its `size`. The last is a cached block.
    pub fn suballocate(
        &mut self,
        request: &AllocationRequest<'_>,
        choice: MemoryChoice,
    ) -> Option<Allocation> {
        if matches!(request.kind, ResourceKind::DedicatedImage { .. }) {
            return None;
        }
        let pool_index = self.pool(request, choice);
        let pool = &mut self.pools[pool_index];
        let (align, whole) = (request.align.max(pool.granule), pool.rounded(request.size));
        let hole = pool.suballocator.allocate(whole, align).map(|at| (at, whole)).or_else(|| {
            let largest = pool.suballocator.largest(align);
            let part = pool.size_within(request, largest)?;
            Some((pool.suballocator.allocate(part, align)?, part))
        });
        if let Some(((id, start), size)) = hole {
            return Some(self.make_allocation(id, start..start + size, request, choice));
        }

        let (min_block, wanted) =
            (pool.rounded(request.unit), self.wanted_block(request, pool_index));
        // A cached block is passed over if it is much larger than a new block would be.
        let max_block = match request.kind {
            ResourceKind::Staging { .. } => wanted + wanted / 4,
            _ => block_sizes::largest_reusable(wanted),
        };
        let is_suitable = |cached: &CachedBlock| {
            cached.pool == pool_index && (min_block..=max_block).contains(&cached.size)
        };
        let id = self.cache_for(pool_index).reuse(is_suitable)?;
        Some(self.begin_using_block(id, request, choice))
    }

    /// Calls [`suballocate`](Self::suballocate) for each memory type that suits the request, best
    /// first, until one has room.
    pub fn suballocate_in_any_type(
        &mut self,
        request: &AllocationRequest<'_>,
    ) -> Option<Allocation> {
        self.choices(request).iter().find_map(|&choice| self.suballocate(request, choice))
    }

    /// Frees an allocation that neither the GPU nor the CPU uses any more. If its block is then
    /// empty, the block goes to the cache.
    pub fn free(&mut self, allocation: Allocation) {
        // Closing the device has already freed every block.
        if !self.blocks.contains(allocation.location.block) {
            return;
        }
        self.unbind(&allocation);
        let Allocation { location: Location { block: id, .. }, start, size, heap, .. } = allocation;
        let entry = &mut self.blocks[id];
        let (pool, descriptor) = (entry.pool, entry.block.descriptor);
        entry.used -= size;
        if entry.used > 0 {
            return self.pools[pool].suballocator.free(id, start..start + size);
        }
        self.pools[pool].suballocator.forget(id);
        let cached =
            CachedBlock { block: id, pool, heap, size: descriptor.size, since: self.now() };
        self.cache_for(pool).keep(cached);
        // No other image may be bound to a dedicated image's block, so the block cannot be reused.
        if descriptor.dedicated_image != vk::Image::null() {
            self.evict_cached(|cached| cached.block == id);
        }
        self.evict_stale();
    }

    /// Destroys the images and `VkBuffer`s that are bound to `allocations`, and frees every block
    /// at once. Freeing any other allocation afterwards does nothing.
    pub fn close(&mut self, allocations: impl Iterator<Item = Allocation>) {
        allocations.for_each(|allocation| self.unbind(&allocation));
        self.cached_buffer = None;
        self.pending_free.clear();
        self.blocks.clear();
        (self.cache, self.staging_cache, self.unflushed) = Default::default();
        self.shared_allocator = None;
    }

    /// Frees all but the first `size` bytes of a staging allocation. The size is rounded up to
    /// whole granules.
    pub fn shorten(&mut self, allocation: &mut Allocation, size: u64) {
        let entry = &mut self.blocks[allocation.location.block];
        let pool = &mut self.pools[entry.pool];
        let size = pool.rounded(size);
        if size < allocation.size {
            pool.suballocator.free(
                allocation.location.block,
                allocation.start + size..allocation.start + allocation.size,
            );
            entry.used -= allocation.size - size;
            allocation.size = size;
        }
    }

    /// Allocates the start of an empty block. The rest of the block goes to the pool's
    /// suballocator, unless the resource is to have the block to itself.
    fn begin_using_block(
        &mut self,
        id: usize,
        request: &AllocationRequest<'_>,
        choice: MemoryChoice,
    ) -> Allocation {
        let entry = &mut self.blocks[id];
        let (pool_index, descriptor) = (entry.pool, entry.block.descriptor);
        let pool = &mut self.pools[pool_index];
        let size = pool.size_within(request, descriptor.size).unwrap_or(descriptor.size);
        let has_own_block =
            block_sizes::needs_own_block(pool.rounded(request.unit), descriptor.size);
        if !has_own_block
            && size < descriptor.size
            && descriptor.dedicated_image == vk::Image::null()
        {
            pool.suballocator.free(id, size..descriptor.size);
        }
        // A block that holds a single buffer takes that buffer's label as its debug name.
        let name =
            request.label.get().filter(|_| has_own_block && request.kind == ResourceKind::Buffer);
        if std::mem::replace(&mut entry.is_renamed, name.is_some()) || name.is_some() {
            let name = name.unwrap_or(descriptor.class.block_name());
            // SAFETY: the block was empty, so nothing else is using its `VkBuffer`.
            unsafe { self.gpu.name(entry.start.gpu.buffer, name) };
        }
        self.cache_for(pool_index).note_in_use(descriptor.size);
        let slack = if has_own_block { descriptor.size.saturating_sub(size) } else { 0 };
        Allocation { slack, ..self.make_allocation(id, 0..size, request, choice) }
    }

    /// Counts `range` of block `id` as used, records the decision, and returns the range as an
    /// allocation.
    fn make_allocation(
        &mut self,
        id: usize,
        range: Range,
        request: &AllocationRequest<'_>,
        choice: MemoryChoice,
    ) -> Allocation {
        let (entry, size) = (&mut self.blocks[id], range.end - range.start);
        entry.used += size;
        let (location, descriptor) = (entry.start.at(range.start), entry.block.descriptor);
        // Writes allocate staging constantly, so `add_block` records their choice of memory type
        // once for each block instead.
        if request.purpose != Purpose::Staging {
            let packed = request.kind != ResourceKind::DedicatedBuffer
                && size < descriptor.size
                && !block_sizes::needs_own_block(size, descriptor.size);
            let AllocationRequest { size, purpose, label, .. } = *request;
            self.stats.record(label, Decision::MemoryChosen { size, purpose, choice, packed });
        }
        if descriptor.class != BlockClass::Staging {
            self.cache.note_request(size);
            self.evict_stale();
        }
        Allocation {
            location,
            start: range.start,
            size,
            slack: 0,
            heap: descriptor.heap,
            bound_object: BoundObject::None,
        }
    }

    /// Returns the index of the pool for the request's class and the chosen memory type, and
    /// creates the pool on first use.
    fn pool(&mut self, request: &AllocationRequest<'_>, choice: MemoryChoice) -> usize {
        let (class, memory_type) = (BlockClass::of(request), choice.memory_type);
        let is_match = |pool: &Pool| (pool.class, pool.memory_type) == (class, memory_type);
        self.pools.iter().position(is_match).unwrap_or_else(|| {
            let needs_atoms =
                class != BlockClass::Textures && self.layout.needs_flushing(memory_type);
            let atom = if needs_atoms { self.gpu.limits.atom } else { 1 };
            let (heap, granule) = (self.heap_of(choice), atom.max(HostPtr::ALIGN as u64));
            self.pools.push(Pool {
                class,
                memory_type,
                heap,
                granule,
                suballocator: Suballocator::default(),
            });
            self.pools.len() - 1
        })
    }

    /// Returns the cache that keeps the empty blocks of a pool.
    fn cache_for(&mut self, pool: usize) -> &mut BlockCache {
        match self.pools[pool].class {
            BlockClass::Staging => &mut self.staging_cache,
            _ => &mut self.cache,
        }
    }
}

impl Pool {
    /// Rounds `size` up to a whole number of granules, and to at least one.
    fn rounded(&self, size: u64) -> u64 {
        (size.max(1) + self.granule - 1) & !(self.granule - 1)
    }

    /// Returns how many of `room` free bytes the request would take, or `None` if not even one of
    /// its units fits.
    fn size_within(&self, request: &AllocationRequest<'_>, room: u64) -> Option<u64> {
        let whole_units = room - room % request.unit;
        (whole_units > 0).then(|| self.rounded(request.size.min(whole_units)))
    }
}
