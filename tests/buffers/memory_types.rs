//! Which memory each kind of buffer gets.

use vkstage::ash::vk::MemoryPropertyFlags as Flags;
use vkstage::*;

use crate::common::*;
use crate::support::*;

/// The columns of `BEST_TYPES`.
const PURPOSES: [Purpose; 10] = [
    Purpose::Buffer,
    Purpose::BufferMappedAtCreation,
    Purpose::BufferInResizableBar,
    Purpose::MappableBuffer,
    Purpose::Staging,
    Purpose::MappedStaging,
    Purpose::Texture,
    Purpose::SmallFrameRing,
    Purpose::LargeFrameRing,
    Purpose::LoaderStaging,
];

/// Indices into the `types` of each file in `gpus/`.
const BEST_TYPES: [(&str, [u32; 10]); 6] = [
    ("nvidia", [1, 1, 1, 4, 4, 4, 1, 5, 3, 4]),
    ("amd-rebar", [0, 0, 2, 3, 3, 3, 0, 2, 2, 3]),
    ("amd-apu", [0, 0, 0, 3, 3, 3, 0, 2, 1, 3]),
    ("intel", [2, 2, 2, 2, 2, 2, 0, 2, 2, 2]),
    ("apple", [1, 1, 1, 1, 1, 1, 0, 1, 1, 1]),
    ("mali", [0, 1, 0, 1, 0, 1, 0, 0, 0, 0]),
];

/// The heap of `nvidia` and of `amd-apu` that is the CPU's small window onto video memory.
const SMALL_BAR: usize = 2;

#[test]
fn each_purpose_ranks_the_right_type_first() {
    assert_eq!(PURPOSES, Purpose::ALL);
    for (gpu, expected) in BEST_TYPES {
        let rig = Rig::on(gpu);
        let best = PURPOSES.map(|purpose| rig.device.memory_choices(purpose)[0].memory_type);
        assert_eq!(best, expected, "{gpu}");
        assert_eq!(rig.device.info().unified_memory, UNIFIED.contains(&gpu), "{gpu}");
    }
}

#[test]
fn each_kind_of_buffer_is_allocated_from_that_type() {
    for (gpu, best) in BEST_TYPES {
        let rig = Rig::on(gpu);
        let plain = BufferDescriptor::new(KIB, COPY);
        let kinds = [
            (plain, best[0]),
            (plain.mapped_at_creation(true), best[1]),
            (plain.placement(Placement::ResizableBar), best[2]),
            (BufferDescriptor::new(KIB, READBACK), best[3]),
            (BufferDescriptor::new(KIB, UPLOAD).placement(Placement::ResizableBar), best[3]),
        ];
        for (descriptor, expected) in kinds {
            rig.device.trim().unwrap();
            let cost = rig.cost(|| rig.device.create_buffer(&descriptor).unwrap());
            let blocks =
                decided!(cost, Decision::BlockAllocated { memory_type, .. } => memory_type);
            assert_eq!(blocks[0], expected, "{gpu}: {descriptor:?}");
            let heap = layout(gpu).types[expected as usize].heap_index;
            assert!(rig.emulator().heap_usage()[heap as usize].used > 0);
        }
    }
}

#[test]
fn protected_lazy_and_device_coherent_types_are_not_even_a_last_resort() {
    let special = Flags::PROTECTED | Flags::LAZILY_ALLOCATED | Flags::DEVICE_COHERENT_AMD;
    for rig in every_gpu() {
        for choice in PURPOSES.iter().flat_map(|&purpose| rig.device.memory_choices(purpose)) {
            let flags =
                rig.device.info().memory.memory_types[choice.memory_type as usize].property_flags;
            assert!(!flags.intersects(special), "{choice:?}");
        }
    }
}

#[test]
fn mapping_300_mib_for_writing_leaves_a_small_bar_untouched() {
    for gpu in ["nvidia", "amd-apu"] {
        let rig = Rig::with(layout(gpu), Options::default().max_buffer_size(300 * MIB));
        rig.emulator().set_poison(false);
        // The small ones would fit in the BAR, and must not go there either.
        for (size, usage) in [(300 * MIB, UPLOAD), (300 * MIB, COPY), (KIB, UPLOAD), (KIB, COPY)] {
            let buffer = rig.mapped(size, usage);
            fill_and_unmap(&buffer, size - 8, &[1; 8]);
            assert_eq!(rig.queue.read_buffer::<u8>(&buffer, size - 8..).unwrap(), [1; 8]);
        }
        rig.write(&rig.buffer(4, COPY), 0, &[1; 4]);
        let heaps = rig.emulator().heap_usage();
        assert!(heaps[1].peak >= 300 * MIB && heaps[SMALL_BAR].peak == 0, "{heaps:?}");
    }
}

#[test]
fn with_no_cached_type_every_view_goes_through_a_heap_copy() {
    let data = pattern(1, KIB);
    for rig in ["nvidia", "intel"].map(uncached).map(open) {
        let cost = rig.cost(|| {
            let (mesh, upload) = (rig.mapped(KIB, COPY), rig.buffer(KIB, UPLOAD));
            map(&upload, MapMode::Write);
            for buffer in [mesh, upload] {
                fill_and_unmap(&buffer, 0, &data);
                assert_bytes(&rig.read_on_gpu(&buffer), &data);
            }
        });
        assert_eq!(cost.map_routes(), [MapRoute::HeapCopy; 4]);
    }
}
