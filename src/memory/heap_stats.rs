//! What the library holds of each heap, against the device's limits.
//!
//! Blocks are made and freed with the state unlocked. Each counts from before the driver is asked
//! until after it is given back, so threads that race cannot pass a limit together.

#![forbid(unsafe_code)]

use super::block_cache::Timestamp;
use super::block_sizes::HeapSpace;

/// Some drivers allow billions, and slow down long before.
const MOST_ALLOCATIONS_PLANNED: u64 = 4096;

#[derive(Debug)]
struct Heap {
    size: u64,
    held: u64,
    /// The smallest block that the driver has refused since one was freed, and when.
    refused: Option<(u64, Timestamp)>,
}

#[derive(Debug)]
pub(super) struct HeapStats {
    heaps: Vec<Heap>,
    allocations: u64,
    max_allocations: u64,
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

    /// The largest block that the device's limits allow. It is 0 if they allow none.
    pub fn largest_possible(&self, heap: usize) -> u64 {
        let HeapSpace { room, allocations, .. } = self.space(heap);
        if allocations == 0 { 0 } else { room.min(self.max_size) }
    }

    /// The largest that is worth asking the driver for.
    pub fn largest_unrefused(&self, heap: usize) -> u64 {
        let below_refusal = self.heaps[heap].refused.map_or(u64::MAX, |(size, _)| size - 1);
        self.largest_possible(heap).min(below_refusal)
    }

    /// The largest that it is likely to give. Halving finds that in few attempts.
    pub fn largest_likely(&self, heap: usize) -> u64 {
        let half_refusal = self.heaps[heap].refused.map_or(u64::MAX, |(size, _)| size / 2);
        self.largest_possible(heap).min(half_refusal)
    }

    /// Why there is no block of `size` bytes, in words for an error.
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

    pub fn add(&mut self, heap: usize, size: u64) {
        self.heaps[heap].held += size;
        self.allocations += 1;
    }

    pub fn remove(&mut self, heap: usize, size: u64) {
        self.heaps[heap].held -= size;
        self.allocations -= 1;
    }

    /// A single refusal may be a passing one, and a spill is for good. So the first only starts the
    /// record, with a size that rules nothing out.
    pub fn note_refusal(&mut self, heap: usize, size: u64, now: Timestamp) {
        let refused = &mut self.heaps[heap].refused;
        *refused = Some((refused.map_or(u64::MAX, |(least, _)| least.min(size)), now));
    }

    pub fn note_success(&mut self, heap: usize, size: u64) {
        self.heaps[heap].refused.take_if(|(least, _)| size >= *least || *least == u64::MAX);
    }

    /// Lets the driver be asked again, in the heaps whose index and time of refusal are picked.
    pub fn forget_refusals(&mut self, pick: impl Fn(usize, Timestamp) -> bool) {
        for (index, heap) in self.heaps.iter_mut().enumerate() {
            heap.refused.take_if(|(_, when)| pick(index, *when));
        }
    }
}
