//! Memory that is no longer wanted, kept until the GPU has finished with it.
//!
//! A resource can be destroyed while a submission still uses it. Its memory waits here for that
//! submission's serial, as does a submission's own scratch memory. The queue counts the waiting
//! bytes by heap, so that an allocation which finds no room can tell whether waiting would help.

use ash::vk;

use crate::memory::Allocation;
use crate::sync::{Serial, SerialQueue};

/// The allocations that wait for one serial, and their total size in each heap.
#[derive(Debug, Default)]
struct DeferredFrees {
    allocations: Vec<Allocation>,
    bytes_by_heap: [u64; vk::MAX_MEMORY_HEAPS],
}

/// Holds allocations until their last submission has finished. The queue frees nothing itself: the
/// caller takes each allocation from [`pop_ready`](Self::pop_ready) and frees it.
#[derive(Debug, Default)]
pub(crate) struct DeletionQueue {
    waiting: SerialQueue<DeferredFrees>,
    /// The allocations that the GPU has finished with.
    ready: Vec<Allocation>,
}

impl DeletionQueue {
    /// Keeps an allocation until `serial` completes. `completed` is the last serial that already
    /// has.
    pub(super) fn add(&mut self, allocation: Allocation, serial: Serial, completed: Serial) {
        if serial <= completed {
            return self.ready.push(allocation);
        }
        if self.waiting.last_for(serial).is_none() {
            self.waiting.push(serial, DeferredFrees::default());
        }
        if let Some(group) = self.waiting.last_for(serial) {
            group.bytes_by_heap[allocation.heap()] += allocation.footprint();
            group.allocations.push(allocation);
        }
    }

    /// Makes the allocations of the submissions up to `completed` ready to be freed.
    pub fn retire(&mut self, completed: Serial) {
        while let Some(mut group) = self.waiting.pop_completed(completed) {
            self.ready.append(&mut group.allocations);
        }
    }

    #[inline]
    pub fn pop_ready(&mut self) -> Option<Allocation> {
        self.ready.pop()
    }

    /// The last submission that any allocation is waiting for.
    pub fn last_serial(&self) -> Option<Serial> {
        self.waiting.last_serial()
    }

    /// How many bytes are waiting for the submission `serial` or a later one.
    pub fn bytes_from(&self, serial: Serial) -> u64 {
        let later = self.waiting.iter().rev().take_while(|(other, _)| *other >= serial);
        later.flat_map(|(_, group)| group.bytes_by_heap).sum()
    }

    /// How many bytes of a heap are waiting, and the last submission that they wait for. Returns
    /// `None` if none are.
    pub fn in_heap(&self, heap: usize) -> Option<(u64, Serial)> {
        let groups =
            self.waiting.iter().map(|(serial, group)| (group.bytes_by_heap[heap], *serial));
        groups
            .filter(|(bytes, _)| *bytes > 0)
            .reduce(|all, (bytes, serial)| (all.0 + bytes, serial))
    }
}
