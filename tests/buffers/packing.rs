//! Small buffers share a `VkBuffer`, unless they ask for their own.

use std::collections::HashSet;

use vkstage::ash::vk::MemoryPropertyFlags as Flags;
use vkstage::*;

use crate::common::*;
use crate::support::*;

#[test]
fn a_thousand_small_buffers_share_one_allocation_and_keep_their_own_bytes() {
    for rig in all_gpus() {
        let data = |index| pattern(index, 4 * (1 + index % 100));
        let mut buffers = Vec::new();
        let cost = rig.cost(|| {
            buffers.extend((0..1000).map(|index| rig.buffer(data(index).len() as u64, COPY)))
        });
        assert_eq!(cost.library.blocks_allocated, 1);
        cost.driver.emulated.inspect(|it| assert_eq!((it.buffers, it.allocations), (1, 1)));
        (0..).zip(&buffers).for_each(|(index, buffer)| rig.write(buffer, 0, &data(index)));

        let all: Vec<_> = (0..1000).flat_map(data).collect();
        let (gathered, mut offset) = (rig.buffer(all.len() as u64, READBACK), 0);
        rig.run(|encoder| {
            buffers.iter().try_for_each(|buffer| {
                offset += buffer.size();
                encoder.copy_buffer_to_buffer(buffer, 0, &gathered, offset - buffer.size(), None)
            })
        });
        assert_bytes(&read_mapped(&gathered), &all);
    }
}

#[test]
fn packed_buffers_are_disjoint_and_have_the_alignment_that_their_usage_and_memory_need() {
    for rig in real_and(every_layout(), Options::default()) {
        let raw = rig.device.raw();
        // SAFETY: the physical device is the instance's.
        let limits =
            unsafe { raw.instance.get_physical_device_properties(raw.physical_device) }.limits;
        let best = rig.device.memory_choices(Purpose::Buffer)[0].memory_type as usize;
        let flags = rig.device.info().memory.memory_types[best].property_flags;
        let has_atoms =
            flags.contains(Flags::HOST_VISIBLE) && !flags.contains(Flags::HOST_COHERENT);
        let granule = if has_atoms { limits.non_coherent_atom_size.max(64) } else { 64 };
        let alignments = [
            limits.min_uniform_buffer_offset_alignment,
            limits.min_storage_buffer_offset_alignment,
            1,
            1,
        ];

        let [first, second] = [(); 2].map(|()| rig.buffer(4, Usage::VERTEX));
        assert_eq!(second.raw().unwrap().offset - first.raw().unwrap().offset, granule);

        let usages = [Usage::UNIFORM, Usage::STORAGE, Usage::INDEX, Usage::VERTEX | COPY];
        let sizes = [1, 31, 0, 4, 255, 257, 5000];
        let buffers: Vec<_> = (0..28).map(|n| rig.buffer(sizes[n % 7], usages[n % 4])).collect();
        let mut places: Vec<_> = buffers.iter().map(|buffer| buffer.raw().unwrap()).collect();
        assert!(places.iter().zip(&buffers).all(|(place, buffer)| place.size == buffer.size()));
        let is_aligned = |n: usize| places[n].offset % alignments[n % 4].max(granule) == 0;
        assert!((0..28).all(is_aligned), "{places:?}");
        places.sort_by_key(|place| place.offset);
        for pair in places.windows(2) {
            assert_eq!(pair[0].buffer, pair[1].buffer);
            assert!(pair[0].offset + pair[0].size <= pair[1].offset, "{pair:?}");
        }
    }
}

#[test]
fn dedicated_and_large_buffers_start_a_vulkan_buffer_of_their_own() {
    for rig in all_gpus() {
        let plain = BufferDescriptor::new(16, COPY).dedicated(true);
        let init = BufferInitDescriptor::new(&[1u8; 16], COPY).dedicated(true);
        let buffers = [
            rig.buffer(16, COPY),
            rig.device.create_buffer(&plain).unwrap(),
            rig.device.create_buffer(&plain.mapped_at_creation(true)).unwrap(),
            rig.device.create_buffer_init(&init).unwrap(),
            rig.buffer(8 * MIB, COPY),
            rig.buffer(16, COPY),
        ];
        let places = buffers.each_ref().map(|buffer| buffer.raw().unwrap());
        assert!(places[1..5].iter().all(|place| place.offset == 0));
        assert_eq!(places[0].buffer, places[5].buffer);
        assert_eq!(HashSet::from(places.map(|place| place.buffer)).len(), 5);
    }
}

#[test]
fn the_vulkan_buffer_of_a_dedicated_buffer_ends_where_the_buffer_does() {
    for rig in builtin_layouts().map(open) {
        for (size, whole) in [(16, 16), (64, 64), (61, 64), (100, 100), (5 * MIB + 4, 5 * MIB + 4)]
        {
            let buffer = rig
                .device
                .create_buffer(&BufferDescriptor::new(size, COPY).dedicated(true))
                .unwrap();
            let mut encoder = rig.device.create_command_encoder();
            let raw = encoder.use_buffer(&buffer, .., Access::TRANSFER_WRITE).unwrap();
            // SAFETY: it is never submitted. The emulator counts the bytes that the fill would reach.
            let cost = rig.cost(|| unsafe {
                let vk = &rig.device.raw().device;
                encoder
                    .record_raw(|it| vk.cmd_fill_buffer(it, raw.buffer, 0, ash::vk::WHOLE_SIZE, 0))
                    .unwrap()
            });
            assert_eq!(cost.driver.bytes_filled, whole);
        }
    }
}

#[test]
fn creating_and_dropping_buffers_reuses_their_memory() {
    for rig in any_of(["nvidia", "intel"].map(layout), Options::default().idle_timeout(FOREVER)) {
        let churn = || drop([4, 4 * KIB, 100 * KIB, 2 * MIB].map(|size| rig.buffer(size, COPY)));
        churn();
        let cost = rig.cost(|| (0..1000).for_each(|_| churn()));
        assert_eq!(cost.library.blocks_allocated, 0);
        cost.driver.emulated.inspect(|it| assert_eq!(it.objects, 0));
    }
}
