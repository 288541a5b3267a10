//! Where bytes live: one packer for buffers, images and staging, over whole blocks.
//!
//! A block is *in use*, *warm* (empty, and kept in case), or *in transit*: being made or freed by a
//! thread that has let go of the lock. Nothing here waits or calls `vkAllocateMemory`. It says what
//! it has, and the top decides what to do about the rest.

mod binding;
mod block;
mod budget;
mod class;
mod coherence;
mod growth;
mod ledger;
mod packer;
mod ranking;
mod report;
mod sizes;
mod span;
mod warm;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use ash::vk;
use slab::Slab;

pub(crate) use block::SharedAllocator;
pub(crate) use growth::Fit;
pub(crate) use packer::Packer;
pub(crate) use ranking::Layout;
pub use report::{HeapReport, MemoryReport, MemoryUse};
pub(crate) use sizes::size_class;
pub(crate) use span::{Address, Owner, Place, Request, Span};
pub(crate) use warm::Age;

use self::block::Block;
use self::class::Class;
use self::ledger::Ledger;
use self::sizes::Supply;
use self::span::Handle;
use self::warm::{Empty, Warm};
use crate::error::Result;
use crate::stats::{Decision, Stats};
use crate::types::{MemoryChoice, Options, Purpose};
use crate::util::Range;
use crate::vulkan::{Gpu, HostPtr};

/// The blocks of one class and memory type.
struct Pool {
    class: Class,
    memory_type: u32,
    heap: usize,
    /// What every start and size is a multiple of. Where memory is not coherent that is whole
    /// atoms, so that a flush or an invalidate never reaches a neighbour.
    granule: u64,
    packer: Packer,
}

struct Slot {
    block: Block,
    start: Place,
    pool: usize,
    used: u64,
    /// Whether its `VkBuffer` has the name of a buffer, and not of its class.
    is_renamed: bool,
}

/// All of a device's memory. It frees at once: waiting for the GPU first is its owner's job.
pub(crate) struct Memory {
    gpu: Arc<Gpu>,
    layout: Layout,
    engines_allocator: Option<SharedAllocator>,
    /// In the order of [`Purpose::ALL`].
    rankings: Vec<Arc<[MemoryChoice]>>,
    /// What a `VkBuffer` needs, for each raw usage that has been asked for.
    raw_usages: HashMap<vk::BufferUsageFlags, vk::MemoryRequirements>,
    pools: Vec<Pool>,
    /// Before `slots`, so that it goes before the memory that it is bound to.
    spare: Option<binding::Spare>,
    /// What the last dedicated buffer needed, by its class and size.
    last_own_buffer: Option<(Class, u64, vk::MemoryRequirements)>,
    slots: Slab<Slot>,
    warm: Warm,
    warm_limit: u64,
    /// Apart from the rest, because staging has a cap of its own.
    warm_staging: Warm,
    staging_bytes: u64,
    ledger: Ledger,
    /// Blocks to free as soon as the lock is released.
    doomed: Vec<Block>,
    in_transit: usize,
    /// The bytes of each heap that are being allocated, which the driver may not count yet.
    on_order: [u64; vk::MAX_MEMORY_HEAPS],
    unflushed: coherence::Unflushed,
    submits: u64,
}

impl Memory {
    pub fn new(
        gpu: Arc<Gpu>,
        layout: Layout,
        engines_allocator: Option<SharedAllocator>,
        options: &Options,
    ) -> Result<Self> {
        let types = |class: Class| class.requirements(&gpu, 4).map(|needs| needs.memory_type_bits);
        let plain = vk::BufferUsageFlags::empty();
        let (for_buffers, for_copies) = (types(Class::Buffers(plain))?, types(Class::Staging)?);
        let rank = |&purpose| match Class::new(purpose, plain) {
            Class::Buffers(_) => layout.rank(purpose, for_buffers).into(),
            Class::Mappable | Class::Staging | Class::LoaderStaging => {
                layout.rank(purpose, for_copies).into()
            }
            Class::Textures => layout.rank(purpose, u32::MAX).into(),
        };
        let heaps = layout.properties.memory_heaps_as_slice().iter().map(|heap| heap.size);
        let limits = &gpu.limits;
        Ok(Self {
            rankings: Purpose::ALL.iter().map(rank).collect(),
            ledger: Ledger::new(heaps, limits.max_allocation_count, limits.max_allocation_size),
            gpu,
            layout,
            engines_allocator,
            raw_usages: HashMap::new(),
            pools: Vec::new(),
            spare: None,
            last_own_buffer: None,
            slots: Slab::new(),
            warm: Warm::default(),
            warm_limit: options.warm_limit,
            warm_staging: Warm::default(),
            staging_bytes: 0,
            doomed: Vec::new(),
            in_transit: 0,
            on_order: Default::default(),
            unflushed: Default::default(),
            submits: 0,
        })
    }

    pub fn ranking(&self, purpose: Purpose) -> &[MemoryChoice] {
        &self.rankings[purpose as usize]
    }

    /// The memory types that suit a request, best first.
    pub fn choices(&self, request: &Request<'_>) -> Arc<[MemoryChoice]> {
        match request.owner {
            Owner::Image { types } | Owner::DedicatedImage { types, .. } => {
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
            let Supply { held, room, .. } = self.ledger.supply(self.heap_of(best));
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

    pub fn now(&self) -> Age {
        Age { time: Instant::now(), submits: self.submits }
    }

    /// A span in a block that exists: in a hole if there is one, and otherwise in a warm block.
    pub fn take(
        &mut self,
        request: &Request<'_>,
        choice: MemoryChoice,
        stats: &mut Stats,
    ) -> Option<Span> {
        if matches!(request.owner, Owner::DedicatedImage { .. }) {
            return None;
        }
        let index = self.pool(request, choice);
        let pool = &mut self.pools[index];
        let (align, whole) = (request.align.max(pool.granule), pool.rounded(request.size));
        let hole = pool.packer.take(whole, align).map(|at| (at, whole)).or_else(|| {
            let largest = pool.packer.largest(align);
            let part = pool.portion(request, largest)?;
            Some((pool.packer.take(part, align)?, part))
        });
        if let Some(((id, start), size)) = hole {
            return Some(self.hand_out(id, start..start + size, request, choice, stats));
        }

        let (least, wanted) = (pool.rounded(request.unit), self.wanted_block(request, index));
        let most = match request.owner {
            Owner::Staging { .. } => wanted + wanted / 4,
            _ => sizes::largest_stand_in(wanted),
        };
        let will_do = |empty: &Empty| empty.pool == index && (least..=most).contains(&empty.size);
        let id = self.warm_set(index).reuse(will_do)?;
        Some(self.open(id, request, choice, stats))
    }

    /// Returns a span that nothing uses any more. A block that this empties stays warm.
    pub fn free(&mut self, span: Span, stats: &mut Stats) {
        if !self.slots.contains(span.place.block) {
            return;
        }
        self.unbind(&span);
        let Span { place: Place { block: id, .. }, start, size, heap, .. } = span;
        let slot = &mut self.slots[id];
        let (pool, recipe) = (slot.pool, slot.block.recipe);
        slot.used -= size;
        if slot.used > 0 {
            return self.pools[pool].packer.give(id, start..start + size);
        }
        self.pools[pool].packer.forget(id);
        let empty = Empty { block: id, pool, heap, size: recipe.size, since: self.now() };
        self.warm_set(pool).keep(empty);
        if recipe.only_for != vk::Image::null() {
            self.release_warm(|empty| empty.block == id, stats);
        }
        self.release_cold(stats);
    }

    /// Frees every block now, with what is bound to `spans`. Other spans then have nothing to free.
    pub fn close(&mut self, spans: impl Iterator<Item = Span>) {
        spans.for_each(|span| self.unbind(&span));
        self.spare = None;
        self.doomed.clear();
        self.slots.clear();
        (self.warm, self.warm_staging, self.unflushed) = Default::default();
        self.engines_allocator = None;
    }

    /// Frees all but the first `size` bytes of a span of staging.
    pub fn shorten(&mut self, span: &mut Span, size: u64) {
        let slot = &mut self.slots[span.place.block];
        let pool = &mut self.pools[slot.pool];
        let size = pool.rounded(size);
        if size < span.size {
            pool.packer.give(span.place.block, span.start + size..span.start + span.size);
            slot.used -= span.size - size;
            span.size = size;
        }
    }

    /// Hands out the start of an empty block, and offers the rest to others.
    fn open(
        &mut self,
        id: usize,
        request: &Request<'_>,
        choice: MemoryChoice,
        stats: &mut Stats,
    ) -> Span {
        let slot = &mut self.slots[id];
        let (index, recipe) = (slot.pool, slot.block.recipe);
        let pool = &mut self.pools[index];
        let size = pool.portion(request, recipe.size).unwrap_or(recipe.size);
        let is_alone = sizes::stands_alone(pool.rounded(request.unit), recipe.size);
        if !is_alone && size < recipe.size && recipe.only_for == vk::Image::null() {
            pool.packer.give(id, size..recipe.size);
        }
        let name = request.label.get().filter(|_| is_alone && request.owner == Owner::Buffer);
        if std::mem::replace(&mut slot.is_renamed, name.is_some()) || name.is_some() {
            let name = name.unwrap_or(recipe.class.block_name());
            // SAFETY: the block was empty, so nothing else is using its `VkBuffer`.
            unsafe { self.gpu.name(slot.start.gpu.buffer, name) };
        }
        self.warm_set(index).note_in_use(recipe.size);
        let slack = if is_alone { recipe.size.saturating_sub(size) } else { 0 };
        Span { slack, ..self.hand_out(id, 0..size, request, choice, stats) }
    }

    fn hand_out(
        &mut self,
        id: usize,
        range: Range,
        request: &Request<'_>,
        choice: MemoryChoice,
        stats: &mut Stats,
    ) -> Span {
        let (slot, size) = (&mut self.slots[id], range.end - range.start);
        slot.used += size;
        let (place, recipe) = (slot.start.at(range.start), slot.block.recipe);
        // Writes take staging all the time, so they are told of once for each block.
        if request.purpose != Purpose::Staging {
            let packed = request.owner != Owner::OwnBuffer
                && size < recipe.size
                && !sizes::stands_alone(size, recipe.size);
            let Request { size, purpose, label, .. } = *request;
            stats.record(label, Decision::MemoryChosen { size, purpose, choice, packed });
        }
        if recipe.class != Class::Staging {
            self.warm.note_request(size);
            self.release_cold(stats);
        }
        Span { place, start: range.start, size, slack: 0, heap: recipe.heap, handle: Handle::None }
    }

    fn pool(&mut self, request: &Request<'_>, choice: MemoryChoice) -> usize {
        let (class, memory_type) = (Class::of(request), choice.memory_type);
        let is_it = |pool: &Pool| (pool.class, pool.memory_type) == (class, memory_type);
        self.pools.iter().position(is_it).unwrap_or_else(|| {
            let needs_atoms = class != Class::Textures && self.layout.needs_flushing(memory_type);
            let atom = if needs_atoms { self.gpu.limits.atom } else { 1 };
            let (heap, granule) = (self.heap_of(choice), atom.max(HostPtr::ALIGN as u64));
            self.pools.push(Pool { class, memory_type, heap, granule, packer: Packer::default() });
            self.pools.len() - 1
        })
    }

    fn warm_set(&mut self, pool: usize) -> &mut Warm {
        match self.pools[pool].class {
            Class::Staging => &mut self.warm_staging,
            _ => &mut self.warm,
        }
    }
}

impl Pool {
    /// In whole granules, and at least one.
    fn rounded(&self, size: u64) -> u64 {
        (size.max(1) + self.granule - 1) & !(self.granule - 1)
    }

    /// How much of `room` a request would take, if that is enough for it.
    fn portion(&self, request: &Request<'_>, room: u64) -> Option<u64> {
        let whole_units = room - room % request.unit;
        (whole_units > 0).then(|| self.rounded(request.size.min(whole_units)))
    }
}
