//! The choice of Vulkan memory type for each purpose.
//!
//! Each [`Purpose`] scores a type by its property flags, and gets the types as a list with the best
//! first, so that allocation can fall back along the list. The ranking is a pure function of the
//! device's heaps and types.
//!
//! The *BAR* is the part of a discrete GPU's video memory that the CPU can map. A *small BAR* is a
//! separate heap, often of 256 MiB, and a *resizable BAR* covers all of video memory.

#![forbid(unsafe_code)]

use std::cmp::Reverse;

use ash::vk::{self, MemoryPropertyFlags as Flags};

use crate::types::{MemoryChoice, Purpose};

/// A device's memory heaps and types, and the facts that the ranking derives from them.
#[derive(Clone, Debug)]
pub(crate) struct MemoryLayout {
    pub properties: vk::PhysicalDeviceMemoryProperties,
    /// Whether the CPU can map the GPU's main memory, with no bus between the two.
    pub unified: bool,
    /// The size of the largest device-local heap.
    video_size: u64,
}

/// The properties of one memory type that the ranking looks at.
#[derive(Clone, Copy)]
struct TypeFlags {
    local: bool,
    visible: bool,
    cached: bool,
    coherent: bool,
    /// Whether the type is in the small BAR's heap, which the driver needs for itself.
    small_bar: bool,
}

impl MemoryLayout {
    pub fn new(
        properties: vk::PhysicalDeviceMemoryProperties,
        kind: vk::PhysicalDeviceType,
    ) -> Self {
        let mut layout = Self { properties, unified: false, video_size: 0 };
        let local: Vec<_> =
            layout.usable_types().filter(|(_, t)| has(t, Flags::DEVICE_LOCAL)).collect();
        layout.video_size = local.iter().map(|(_, t)| layout.heap_size(t)).max().unwrap_or(0);
        // The device type is not enough: an integrated GPU's main heap may be reserved memory that
        // the CPU cannot map.
        let main_heap_is_mappable = local
            .iter()
            .any(|(_, t)| has(t, Flags::HOST_VISIBLE) && layout.heap_size(t) == layout.video_size);
        let shares_memory = match kind {
            vk::PhysicalDeviceType::DISCRETE_GPU => false,
            vk::PhysicalDeviceType::INTEGRATED_GPU | vk::PhysicalDeviceType::CPU => true,
            _ => local.len() == layout.usable_types().count(),
        };
        layout.unified = main_heap_is_mappable && shares_memory;
        layout
    }

    pub fn memory_type(&self, index: u32) -> vk::MemoryType {
        self.properties.memory_types[index as usize]
    }

    fn heap_size(&self, memory_type: &vk::MemoryType) -> u64 {
        self.properties.memory_heaps[memory_type.heap_index as usize].size
    }

    /// Whether a memory type is host-visible but not coherent, and so needs flushes and
    /// invalidates.
    pub fn needs_flushing(&self, index: u32) -> bool {
        let memory_type = self.memory_type(index);
        has(&memory_type, Flags::HOST_VISIBLE) && !has(&memory_type, Flags::HOST_COHERENT)
    }

    /// Returns the memory types that suit `purpose`, best first. `allowed_bits` is the resource's
    /// `memoryTypeBits`.
    pub fn rank(&self, purpose: Purpose, allowed_bits: u32) -> Vec<MemoryChoice> {
        let purpose = if purpose == Purpose::LoaderStaging { Purpose::Staging } else { purpose };
        // Of several types with the same heap and flags, only the first is worth trying.
        let mut candidates: Vec<(u32, vk::MemoryType)> = Vec::new();
        for (index, new) in self.usable_types().filter(|(i, _)| allowed_bits >> i & 1 == 1) {
            let key = |t: &vk::MemoryType| (t.heap_index, t.property_flags);
            if candidates.iter().all(|(_, old)| key(old) != key(&new)) {
                candidates.push((index, new));
            }
        }
        let for_ring = matches!(purpose, Purpose::SmallFrameRing | Purpose::LargeFrameRing);
        let for_host = for_ring
            || matches!(
                purpose,
                Purpose::MappableBuffer | Purpose::Staging | Purpose::MappedStaging
            );
        candidates.retain(|(_, t)| !for_host || has(t, Flags::HOST_VISIBLE));
        // The small BAR is scarce, so any other purpose gets it only if there is no alternative.
        if purpose != Purpose::SmallFrameRing
            && candidates.iter().any(|(_, t)| !self.flags_of(t).small_bar)
        {
            candidates.retain(|(_, t)| !self.flags_of(t).small_bar);
        }
        candidates.sort_by_key(|(_, t)| {
            Reverse((self.score(purpose, self.flags_of(t)), self.heap_size(t)))
        });

        let has_local = candidates.iter().any(|(_, t)| has(t, Flags::DEVICE_LOCAL));
        let choose = |(memory_type, t): (u32, vk::MemoryType)| {
            let flags = self.flags_of(&t);
            let spill = !for_host && has_local && !flags.local;
            let reason = if for_ring {
                self.ring_reason(flags)
            } else if for_host {
                host_reason(purpose, flags)
            } else {
                self.gpu_reason(purpose, flags)
            };
            MemoryChoice { memory_type, reason, spill }
        };
        candidates.into_iter().map(choose).collect()
    }

    /// Scores a memory type for a purpose. Each element says whether the type has one desirable
    /// property, with the most important first, so scores compare lexicographically.
    fn score(&self, purpose: Purpose, t: TypeFlags) -> [bool; 4] {
        match purpose {
            // The GPU reads a spilled buffer over the bus for as long as the buffer exists. Cached
            // memory slows those reads, because they must snoop the CPU's cache.
            Purpose::Buffer | Purpose::BufferMappedAtCreation | Purpose::BufferInResizableBar
                if !t.local =>
            {
                [false, !t.cached, t.visible, t.coherent]
            }
            // Where the CPU can reach the GPU's memory cheaply, host-visible types are preferred,
            // so that writes need no staging.
            Purpose::BufferMappedAtCreation if self.unified => {
                [t.local, t.visible, t.cached, t.coherent]
            }
            Purpose::Buffer if self.unified => [t.local, t.visible, t.coherent, t.cached],
            Purpose::BufferInResizableBar => [t.local, t.visible, t.coherent, t.cached],
            Purpose::Buffer | Purpose::BufferMappedAtCreation | Purpose::Texture => {
                [t.local, !t.visible, t.coherent, !t.cached]
            }
            // The CPU never reads a frame ring, and a GPU across a bus reads uncached memory
            // faster.
            Purpose::SmallFrameRing | Purpose::LargeFrameRing => {
                [t.local, t.coherent, t.cached == self.unified, true]
            }
            Purpose::Staging | Purpose::LoaderStaging => {
                [!t.local || self.unified, t.coherent, t.cached, !t.local]
            }
            Purpose::MappableBuffer | Purpose::MappedStaging => {
                [t.cached, !t.local || self.unified, t.coherent, !t.local]
            }
        }
    }

    /// Explains the choice of a type for a texture, or for a buffer that need not be host-visible.
    fn gpu_reason(&self, purpose: Purpose, t: TypeFlags) -> &'static str {
        match purpose {
            _ if !t.local => "system memory, for when video memory is full",
            Purpose::Texture => "device-local",
            _ if !t.visible && self.unified => "device-local, though the CPU cannot write it",
            _ if !t.visible => "video memory, the fastest for the GPU; the CPU cannot write it",
            Purpose::BufferMappedAtCreation if self.unified && t.cached => {
                "unified and cached, so it can be mapped in place"
            }
            _ if self.unified => "unified, so it can be written in place",
            _ if t.small_bar => "the small BAR, since no other type is allowed",
            _ => "video memory that the CPU can write through a resizable BAR",
        }
    }

    /// Explains the choice of a type for a frame ring.
    fn ring_reason(&self, t: TypeFlags) -> &'static str {
        match t {
            TypeFlags { local: false, .. } => "system memory, which the GPU reads over the bus",
            _ if self.unified => "unified, so the GPU reads it where the CPU wrote it",
            TypeFlags { small_bar: true, .. } => {
                "the small BAR: video memory that the CPU can write"
            }
            _ => "video memory that the CPU can write through a resizable BAR",
        }
    }

    fn flags_of(&self, t: &vk::MemoryType) -> TypeFlags {
        let bar_flags = Flags::DEVICE_LOCAL | Flags::HOST_VISIBLE;
        let is_bar_in_same_heap = |(_, other): (u32, vk::MemoryType)| {
            other.heap_index == t.heap_index && has(&other, bar_flags)
        };
        TypeFlags {
            local: has(t, Flags::DEVICE_LOCAL),
            visible: has(t, Flags::HOST_VISIBLE),
            cached: has(t, Flags::HOST_CACHED),
            coherent: has(t, Flags::HOST_COHERENT),
            small_bar: !self.unified
                && self.heap_size(t) < self.video_size
                && self.usable_types().any(is_bar_in_same_heap),
        }
    }

    /// Iterates over the memory types that the library may use, with their indices. Protected,
    /// lazily allocated and AMD device-coherent types are left out, as is any type with an unknown
    /// flag.
    fn usable_types(&self) -> impl Iterator<Item = (u32, vk::MemoryType)> {
        let known =
            Flags::DEVICE_LOCAL | Flags::HOST_VISIBLE | Flags::HOST_COHERENT | Flags::HOST_CACHED;
        let types = self.properties.memory_types_as_slice().iter().copied();
        (0..).zip(types).filter(move |(_, t)| known.contains(t.property_flags))
    }
}

/// Explains the choice of a type for staging or a mappable buffer.
fn host_reason(purpose: Purpose, t: TypeFlags) -> &'static str {
    match purpose {
        _ if t.small_bar => "the small BAR, since nothing else can be mapped",
        Purpose::Staging if !t.coherent => "host-visible, with a flush before each submit",
        Purpose::Staging if t.local => "host-visible and coherent",
        Purpose::Staging => "coherent system memory, which leaves the BAR alone",
        _ if !t.cached => "not cached, so views go through a heap copy",
        _ if !t.coherent => "cached, so reads are fast, at the price of flushes and invalidates",
        _ => "cached, so reads are fast, and coherent",
    }
}

fn has(memory_type: &vk::MemoryType, flags: Flags) -> bool {
    memory_type.property_flags.contains(flags)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const KINDS: [vk::PhysicalDeviceType; 3] = [
        vk::PhysicalDeviceType::DISCRETE_GPU,
        vk::PhysicalDeviceType::INTEGRATED_GPU,
        vk::PhysicalDeviceType::OTHER,
    ];

    /// Makes a layout from `(heap, flags)` pairs, whose flags leave out the `DEVICE_LOCAL` bit.
    /// Heap 0 is video memory, heap 1 is a small BAR, and heap 2 is system memory.
    fn layout(types: &[(u32, u32)], kind: vk::PhysicalDeviceType) -> MemoryLayout {
        let mut properties = vk::PhysicalDeviceMemoryProperties {
            memory_heap_count: 3,
            memory_type_count: types.len() as u32,
            ..Default::default()
        };
        for (heap, size) in properties.memory_heaps.iter_mut().zip([8 << 30, 256 << 20, 16 << 30]) {
            heap.size = size;
        }
        for (entry, &(heap_index, bits)) in properties.memory_types.iter_mut().zip(types) {
            let property_flags = Flags::from_raw(bits << 1 | u32::from(heap_index < 2));
            *entry = vk::MemoryType { property_flags, heap_index };
        }
        MemoryLayout::new(properties, kind)
    }

    proptest! {
        #[test]
        fn every_ranking_keeps_the_rules(
            extra in prop::collection::vec((0..3u32, prop_oneof![4 => 0..8u32, 1 => 0..128u32]), 0..12),
            kind in prop::sample::select(&KINDS),
            bits in any::<u32>(),
        ) {
            // Plain video memory, the small BAR and coherent system memory are always present.
            let layout = layout(&[&[(0, 0), (1, 3), (2, 3)], &extra[..]].concat(), kind);
            let bits = bits | 0b111;
            let flags = |choice: &MemoryChoice| layout.memory_type(choice.memory_type).property_flags;
            for &purpose in Purpose::ALL {
                let ranked = layout.rank(purpose, bits);
                prop_assert!(!ranked.is_empty() && ranked.is_sorted_by_key(|choice| choice.spill));
                for choice in &ranked {
                    prop_assert!(bits >> choice.memory_type & 1 == 1);
                    prop_assert!(flags(choice).as_raw() < 16, "a special type was chosen");
                    prop_assert!(layout.unified || purpose == Purpose::SmallFrameRing || layout.memory_type(choice.memory_type).heap_index != 1);
                }
                let best = flags(&ranked[0]);
                match purpose {
                    Purpose::Staging | Purpose::LoaderStaging => {
                        prop_assert!(ranked.iter().all(|c| flags(c).contains(Flags::HOST_VISIBLE)));
                        prop_assert!(layout.unified || !best.contains(Flags::DEVICE_LOCAL));
                    }
                    Purpose::MappableBuffer | Purpose::MappedStaging => {
                        prop_assert!(ranked.iter().all(|c| flags(c).contains(Flags::HOST_VISIBLE)));
                        prop_assert!(ranked.is_sorted_by_key(|c| !flags(c).contains(Flags::HOST_CACHED)));
                    }
                    Purpose::Buffer | Purpose::BufferMappedAtCreation => {
                        prop_assert!(best.contains(Flags::DEVICE_LOCAL));
                        prop_assert_eq!(best.contains(Flags::HOST_VISIBLE), layout.unified);
                    }
                    Purpose::SmallFrameRing | Purpose::LargeFrameRing => {
                        prop_assert!(ranked.iter().all(|c| flags(c).contains(Flags::HOST_VISIBLE)));
                        prop_assert!(ranked.is_sorted_by_key(|c| !flags(c).contains(Flags::DEVICE_LOCAL)));
                    }
                    _ => prop_assert!(best.contains(Flags::DEVICE_LOCAL)),
                }
            }
        }
    }

    #[test]
    fn unified_takes_both_the_device_type_and_the_heaps() {
        let (small_bar, resizable_bar) = ([(0, 0), (1, 3), (2, 3)], [(0, 0), (0, 3), (2, 3)]);
        assert_eq!(KINDS.map(|kind| layout(&small_bar, kind).unified), [false; 3]);
        assert_eq!(KINDS.map(|kind| layout(&resizable_bar, kind).unified), [false, true, false]);
        assert_eq!(KINDS.map(|kind| layout(&[(0, 3)], kind).unified), [false, true, true]);
    }
}
