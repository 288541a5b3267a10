//! The public report of how much memory the library holds in each heap, and what for.

use ash::vk;

use super::Memory;
use super::block_class::BlockClass;

/// The result of [`Device::memory_report`](crate::Device::memory_report).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryReport {
    /// One entry for each Vulkan memory heap, in order.
    pub heaps: Vec<HeapReport>,
}

impl MemoryReport {
    /// Staging memory over all heaps.
    pub fn staging(&self) -> MemoryUse {
        MemoryUse::sum(self.heaps.iter().map(|heap| heap.staging))
    }

    /// Memory of every kind, over all heaps.
    pub fn total(&self) -> MemoryUse {
        MemoryUse::sum(self.heaps.iter().map(HeapReport::total))
    }
}

/// What the library keeps in one heap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeapReport {
    /// The heap's size in bytes.
    pub size: u64,
    /// Whether the heap is local to the GPU.
    pub device_local: bool,
    /// Buffers that the GPU uses. On a discrete GPU, the buffers outside a device-local heap have
    /// spilled, or are frame rings.
    pub buffers: MemoryUse,
    /// Buffers with `MAP_READ` or `MAP_WRITE` usage.
    pub mappable_buffers: MemoryUse,
    /// Staging for uploads and readbacks, loaders' included.
    pub staging: MemoryUse,
    /// Textures that the library created.
    pub textures: MemoryUse,
    /// How much the driver advises this process to use, where it has `VK_EXT_memory_budget`.
    pub driver_budget: Option<u64>,
    /// How much the driver says that the whole process uses, where it has `VK_EXT_memory_budget`.
    pub driver_usage: Option<u64>,
}

impl HeapReport {
    /// The sum of the heap's buffers, mappable buffers, staging and textures.
    pub fn total(&self) -> MemoryUse {
        MemoryUse::sum([self.buffers, self.mappable_buffers, self.staging, self.textures])
    }
}

/// An amount of memory, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryUse {
    /// The bytes that the library has allocated from the driver, including cached empty blocks.
    pub allocated: u64,
    /// The part of `allocated` that has an owner, or that will be freed once the GPU has finished
    /// with it.
    pub used: u64,
}

impl MemoryUse {
    fn sum(parts: impl IntoIterator<Item = Self>) -> Self {
        parts.into_iter().fold(Self::default(), |sum, part| Self {
            allocated: sum.allocated + part.allocated,
            used: sum.used + part.used,
        })
    }
}

impl Memory {
    /// Adds up the blocks that are in use or cached. Blocks that are being allocated or freed are
    /// left out.
    pub fn report(&self) -> MemoryReport {
        let budget = self.gpu.memory_budget();
        let describe = |(index, heap): (usize, &vk::MemoryHeap)| HeapReport {
            size: heap.size,
            device_local: heap.flags.contains(vk::MemoryHeapFlags::DEVICE_LOCAL),
            driver_budget: budget.map(|budget| budget.heap_budget[index]),
            driver_usage: budget.map(|budget| budget.heap_usage[index]),
            ..HeapReport::default()
        };
        let mut heaps: Vec<_> = self
            .layout
            .properties
            .memory_heaps_as_slice()
            .iter()
            .enumerate()
            .map(describe)
            .collect();
        for (_, entry) in &self.blocks {
            let heap = &mut heaps[entry.block.descriptor.heap];
            let tally = match entry.block.descriptor.class {
                BlockClass::Buffers(_) => &mut heap.buffers,
                BlockClass::Mappable => &mut heap.mappable_buffers,
                BlockClass::Staging | BlockClass::LoaderStaging => &mut heap.staging,
                BlockClass::Textures => &mut heap.textures,
            };
            tally.allocated += entry.block.allocated();
            tally.used += entry.used;
        }
        MemoryReport { heaps }
    }
}
