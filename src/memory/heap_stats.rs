//! How much of each heap the library holds, and which block sizes the driver has refused.
//!
//! Blocks are allocated and freed with the device's state unlocked. A block is counted from before
//! the driver is asked for it until after it has been freed, so that racing threads cannot together
//! exceed a limit of the device. Refusals are remembered so that a full heap does not cost a failed
//! `vkAllocateMemory` on every request.

#![forbid(unsafe_code)]

use super::block_cache::Timestamp;
use super::block_sizes::HeapSpace;

/// The most further allocations that block sizes are planned for. Some drivers allow billions of
/// allocations, but slow down long before that.
const MOST_ALLOCATIONS_PLANNED: u64 = 4096;

#[derive(Debug)]
struct Heap {
    size: u64,
    /// The total size of the library's blocks in this heap.
    held: u64,
    /// The smallest block size that the driver is known to refuse, and the time of the latest
    /// refusal. After a single refusal the size is `u64::MAX`: see [`HeapStats::note_refusal`].
    refused: Option<(u64, Timestamp)>,
}

/// The library's use of every heap, and the device's limits on allocations.
#[derive(Debug)]
pub(super) struct HeapStats {
    heaps: Vec<Heap>,
    /// How many blocks the library has, over all heaps.
    allocations: u64,
    /// `maxMemoryAllocationCount`.
    max_allocations: u64,
    /// `maxMemoryAllocationSize`.
    max_size: u64,
}

impl HeapStats {
    pub fn new(heaps: impl Iterator<Item = u64>, max_allocations: u32, max_size: u64) -> Self {
        let heaps = heaps.map(|size| Heap { size, held: 0, refused: None }).collect();
        Self { heaps, allocations: 0, max_allocations: max_allocations.into(), max_size }
    }

    pub fn space(&self, heap: usize) -> HeapSpace {
        let Heap { size, held, .. } = self.heaps[heap];
        let left = self.max_allocations - self.allocations;
        let allocations = left.min(MOST_ALLOCATIONS_PLANNED);
        HeapSpace { held, room: size.saturating_sub(held), allocations }
    }

    /// The size of the largest block that the heap's size and the device's limits allow, or 0 if
    /// they allow no more blocks.
    pub fn largest_possible(&self, heap: usize) -> u64 {
        let HeapSpace { room, allocations, .. } = self.space(heap);
        if allocations == 0 { 0 } else { room.min(self.max_size) }
    }

    /// The size of the largest block that is worth asking the driver for: one that is possible, and
    /// smaller than the size that the driver is known to refuse.
    pub fn largest_unrefused(&self, heap: usize) -> u64 {
        let below_refusal = self.heaps[heap].refused.map_or(u64::MAX, |(size, _)| size - 1);
        self.largest_possible(heap).min(below_refusal)
    }

    /// The size of the largest block that the driver is likely to give. Halving the size after each
    /// refusal finds an acceptable size in few attempts.
    pub fn largest_likely(&self, heap: usize) -> u64 {
        let half_refusal = self.heaps[heap].refused.map_or(u64::MAX, |(size, _)| size / 2);
        self.largest_possible(heap).min(half_refusal)
    }

    /// Explains, for an error message, why a heap cannot give a block of `size` bytes.
    pub fn refusal_reason(&self, heap: usize, size: u64) -> String {
        match self.space(heap) {
            HeapSpace { allocations: 0, .. } => {
                format!("all {} of the device's allocations are taken", self.max_allocations)
            }
            _ if size > self.max_size => {
                format!("the device's largest allocation is {}", self.max_size)
            }
            HeapSpace { room, .. } if room < size => format!("heap {heap} has {room} bytes left"),
            _ => format!("the driver has none left in heap {heap}"),
        }
    }

    /// Counts one more block, of `size` bytes.
    pub fn add(&mut self, heap: usize, size: u64) {
        self.heaps[heap].held += size;
        self.allocations += 1;
    }

    pub fn remove(&mut self, heap: usize, size: u64) {
        self.heaps[heap].held -= size;
        self.allocations -= 1;
    }

    /// Remembers that the driver refused a block of `size` bytes.
    ///
    /// A single refusal may be temporary, whereas a resource that spills to system memory stays
    /// there. So the first refusal is stored as `u64::MAX`, which rules out no size, and only later
    /// refusals count.
    pub fn note_refusal(&mut self, heap: usize, size: u64, now: Timestamp) {
        let refused = &mut self.heaps[heap].refused;
        *refused = Some((refused.map_or(u64::MAX, |(least, _)| least.min(size)), now));
    }

    /// Forgets the heap's refusal if a new block of `size` bytes disproves it, or if the driver had
    /// refused only once.
    pub fn note_success(&mut self, heap: usize, size: u64) {
        self.heaps[heap].refused.take_if(|(least, _)| size >= *least || *least == u64::MAX);
    }

    /// Forgets the refusals that `pick` accepts, given the heap's index and the time of the
    /// refusal. The driver may then be asked for those sizes again.
    pub fn forget_refusals(&mut self, pick: impl Fn(usize, Timestamp) -> bool) {
        for (index, heap) in self.heaps.iter_mut().enumerate() {
            heap.refused.take_if(|(_, when)| pick(index, *when));
        }
    }
}
