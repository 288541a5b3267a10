//! The memory of resources that are gone, until the GPU has finished with it.

use ash::vk;

use crate::memory::Allocation;
use crate::sync::{Serial, SerialQueue};

#[derive(Debug, Default)]
struct DeferredFrees {
    allocations: Vec<Allocation>,
    bytes_by_heap: [u64; vk::MAX_MEMORY_HEAPS],
}

#[derive(Debug, Default)]
pub(crate) struct DeletionQueue {
    waiting: SerialQueue<DeferredFrees>,
    /// What can be freed now.
    ready: Vec<Allocation>,
}

impl DeletionQueue {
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

    pub fn retire(&mut self, completed: Serial) {
        while let Some(mut group) = self.waiting.pop_completed(completed) {
            self.ready.append(&mut group.allocations);
        }
    }

    #[inline]
    pub fn pop_ready(&mut self) -> Option<Allocation> {
        self.ready.pop()
    }

    /// The last submission that any of it waits for.
    pub fn last_serial(&self) -> Option<Serial> {
        self.waiting.last_serial()
    }

    /// The bytes that wait for this submission, or a later one.
    pub fn bytes_from(&self, serial: Serial) -> u64 {
        let later = self.waiting.iter().rev().take_while(|(other, _)| *other >= serial);
        later.flat_map(|(_, group)| group.bytes_by_heap).sum()
    }

    /// The bytes of a heap that are waiting, and the last submission that they wait for.
    pub fn in_heap(&self, heap: usize) -> Option<(u64, Serial)> {
        let groups =
            self.waiting.iter().map(|(serial, group)| (group.bytes_by_heap[heap], *serial));
        groups
            .filter(|(bytes, _)| *bytes > 0)
            .reduce(|all, (bytes, serial)| (all.0 + bytes, serial))
    }
}
