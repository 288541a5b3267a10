//! Where bytes live: one packer for buffers, images and staging, over whole blocks.
//!
//! A block is *in use*, *warm* (empty, and kept in case), or *in transit*: being made or freed by a
//! thread that has let go of the lock. Nothing here waits or calls `vkAllocateMemory`. It says what
//! it has, and the top decides what to do about the rest.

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
    /// What every start and size is a multiple of. Where memory is not coherent that is whole
    /// atoms, so that a flush or an invalidate never reaches a neighbour.
    granule: u64,
    suballocator: Suballocator,
}

struct BlockEntry {
    block: Block,
    start: Location,
    pool: usize,
    used: u64,
    /// Whether its `VkBuffer` has the name of a buffer, and not of its class.
    is_renamed: bool,
}

/// All of a device's memory. It frees at once: waiting for the GPU first is its owner's job.
pub(crate) struct Memory {
    /// The whole device's counters and events. They are kept here because nearly every call here
    /// records a decision.
    pub stats: Stats,
    gpu: Arc<Gpu>,
    layout: MemoryLayout,
    shared_allocator: Option<SharedAllocator>,
    /// In the order of [`Purpose::ALL`].
    rankings: Vec<Arc<[MemoryChoice]>>,
    /// What a `VkBuffer` needs, for each raw usage that has been asked for.
    raw_usages: HashMap<vk::BufferUsageFlags, vk::MemoryRequirements>,
    pools: Vec<Pool>,
    /// Before `blocks`, so that it goes before the memory that it is bound to.
    cached_buffer: Option<CachedBuffer>,
    /// What the last dedicated buffer needed, by its class and size.
    last_own_buffer: Option<(BlockClass, u64, vk::MemoryRequirements)>,
    blocks: Slab<BlockEntry>,
    cache: BlockCache,
    cache_limit: u64,
    /// Apart from the rest, because staging has a cap of its own.
    staging_cache: BlockCache,
    staging_bytes: u64,
    heap_stats: HeapStats,
    /// Blocks to free as soon as the lock is released.
    pending_free: Vec<Block>,
    pending_driver_calls: usize,
    /// The bytes of each heap that are being allocated, which the driver may not count yet.
    pending_bytes: [u64; vk::MAX_MEMORY_HEAPS],
    unflushed: coherence::Unflushed,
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
            last_own_buffer: None,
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

    pub fn ranking(&self, purpose: Purpose) -> &[MemoryChoice] {
        &self.rankings[purpose as usize]
    }

    /// The memory types that suit a request, best first.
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

    /// A small BAR is the driver's to use too. A ring may have a sixteenth of it, and all a quarter.
    pub fn frame_ring_purpose(&self, capacity: u64) -> Purpose {
        let is_small = self.ranking(Purpose::SmallFrameRing).first().is_some_and(|&best| {
            let HeapSpace { held, room, .. } = self.heap_stats.space(self.heap_of(best));
            capacity <= (held + room) / 16 && held.saturating_add(capacity) <= (held + room) / 4
        });
        if is_small { Purpose::SmallFrameRing } else { Purpose::LargeFrameRing }
    }

    pub fn is_unified(&self) -> bool {
        self.layout.unified
    }

    pub fn has_cached_staging(&self) -> bool {
        self.ranking(Purpose::MappedStaging).first().is_some_and(|best| {
            let flags = self.layout.memory_type(best.memory_type).property_flags;
            flags.contains(vk::MemoryPropertyFlags::HOST_CACHED)
        })
    }

    /// The size of all staging blocks: in use, warm, or on their way back to the driver.
    pub fn staging_bytes(&self) -> u64 {
        self.staging_bytes
    }

    pub fn count_submit(&mut self) {
        self.submits += 1;
    }

    pub fn now(&self) -> Timestamp {
        Timestamp { time: Instant::now(), submits: self.submits }
    }

    /// A span in a block that exists: in a hole if there is one, and otherwise in a warm block.
    pub fn suballocate(
        &mut self,
        request: &AllocationRequest<'_>,
        choice: MemoryChoice,
    ) -> Option<Allocation> {
        if matches!(request.kind, ResourceKind::DedicatedImage { .. }) {
            return None;
        }
        let index = self.pool(request, choice);
        let pool = &mut self.pools[index];
        let (align, whole) = (request.align.max(pool.granule), pool.rounded(request.size));
        let hole = pool.suballocator.allocate(whole, align).map(|at| (at, whole)).or_else(|| {
            let largest = pool.suballocator.largest(align);
            let part = pool.portion(request, largest)?;
            Some((pool.suballocator.allocate(part, align)?, part))
        });
        if let Some(((id, start), size)) = hole {
            return Some(self.make_allocation(id, start..start + size, request, choice));
        }

        let (least, wanted) = (pool.rounded(request.unit), self.wanted_block(request, index));
        let most = match request.kind {
            ResourceKind::Staging { .. } => wanted + wanted / 4,
            _ => block_sizes::largest_reusable(wanted),
        };
        let is_suitable =
            |cached: &CachedBlock| cached.pool == index && (least..=most).contains(&cached.size);
        let id = self.cache_for(index).reuse(is_suitable)?;
        Some(self.begin_using_block(id, request, choice))
    }

    /// Like [`suballocate`](Self::suballocate), in the best type that has room.
    pub fn suballocate_in_any_type(
        &mut self,
        request: &AllocationRequest<'_>,
    ) -> Option<Allocation> {
        self.choices(request).iter().find_map(|&choice| self.suballocate(request, choice))
    }

    /// Returns a span that nothing uses any more. A block that this empties stays warm.
    pub fn free(&mut self, allocation: Allocation) {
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
        if descriptor.only_for != vk::Image::null() {
            self.evict_cached(|cached| cached.block == id);
        }
        self.evict_stale();
    }

    /// Frees every block now, with what is bound to `allocations`. Other spans then have nothing to free.
    pub fn close(&mut self, allocations: impl Iterator<Item = Allocation>) {
        allocations.for_each(|allocation| self.unbind(&allocation));
        self.cached_buffer = None;
        self.pending_free.clear();
        self.blocks.clear();
        (self.cache, self.staging_cache, self.unflushed) = Default::default();
        self.shared_allocator = None;
    }

    /// Frees all but the first `size` bytes of a span of staging.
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

    /// Hands out the start of an empty block, and offers the rest to others.
    fn begin_using_block(
        &mut self,
        id: usize,
        request: &AllocationRequest<'_>,
        choice: MemoryChoice,
    ) -> Allocation {
        let entry = &mut self.blocks[id];
        let (index, descriptor) = (entry.pool, entry.block.descriptor);
        let pool = &mut self.pools[index];
        let size = pool.portion(request, descriptor.size).unwrap_or(descriptor.size);
        let has_own_block =
            block_sizes::needs_own_block(pool.rounded(request.unit), descriptor.size);
        if !has_own_block && size < descriptor.size && descriptor.only_for == vk::Image::null() {
            pool.suballocator.free(id, size..descriptor.size);
        }
        let name =
            request.label.get().filter(|_| has_own_block && request.kind == ResourceKind::Buffer);
        if std::mem::replace(&mut entry.is_renamed, name.is_some()) || name.is_some() {
            let name = name.unwrap_or(descriptor.class.block_name());
            // SAFETY: the block was empty, so nothing else is using its `VkBuffer`.
            unsafe { self.gpu.name(entry.start.gpu.buffer, name) };
        }
        self.cache_for(index).note_in_use(descriptor.size);
        let slack = if has_own_block { descriptor.size.saturating_sub(size) } else { 0 };
        Allocation { slack, ..self.make_allocation(id, 0..size, request, choice) }
    }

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
        // Writes take staging all the time, so they are told of once for each block.
        if request.purpose != Purpose::Staging {
            let packed = request.kind != ResourceKind::OwnBuffer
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
            handle: BoundObject::None,
        }
    }

    fn pool(&mut self, request: &AllocationRequest<'_>, choice: MemoryChoice) -> usize {
        let (class, memory_type) = (BlockClass::of(request), choice.memory_type);
        let is_it = |pool: &Pool| (pool.class, pool.memory_type) == (class, memory_type);
        self.pools.iter().position(is_it).unwrap_or_else(|| {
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

    fn cache_for(&mut self, pool: usize) -> &mut BlockCache {
        match self.pools[pool].class {
            BlockClass::Staging => &mut self.staging_cache,
            _ => &mut self.cache,
        }
    }
}

impl Pool {
    /// In whole granules, and at least one.
    fn rounded(&self, size: u64) -> u64 {
        (size.max(1) + self.granule - 1) & !(self.granule - 1)
    }

    /// How much of `room` a request would take, if that is enough for it.
    fn portion(&self, request: &AllocationRequest<'_>, room: u64) -> Option<u64> {
        let whole_units = room - room % request.unit;
        (whole_units > 0).then(|| self.rounded(request.size.min(whole_units)))
    }
}
