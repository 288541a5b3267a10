//! Poison, coherence, limits, and the rules of mapping.

use ash::vk::{self, ImageUsageFlags as ImageUsage, WHOLE_SIZE};
use vkstage::emulator::{GpuLayout, POISON};

use crate::rig::*;

const NO_ROOM: vk::Result = vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;
const REFUSED: vk::Result = vk::Result::ERROR_VALIDATION_FAILED_EXT;

/// 256 bytes of `outside`, but for `inside` over `range`.
fn striped(outside: u8, range: std::ops::Range<usize>, inside: u8) -> Vec<u8> {
    (0..256).map(|index| if range.contains(&index) { inside } else { outside }).collect()
}

#[test]
fn every_ordinary_type_of_every_layout_starts_poisoned() {
    use vk::MemoryPropertyFlags as Flags;
    assert_ne!(POISON, 0);
    for name in GpuLayout::builtin_names() {
        let rig = Rig::new(name);
        let types = || (0..).zip(rig.emulator.layout().types.iter().map(|it| it.property_flags));
        let (coherent, _) = types().find(|(_, it)| it.contains(Flags::HOST_COHERENT)).unwrap();
        let seen = rig.buffer(coherent, 256).unwrap();
        let special = Flags::PROTECTED | Flags::LAZILY_ALLOCATED | Flags::DEVICE_COHERENT_AMD;
        for (index, flags) in types().filter(|(_, it)| !it.intersects(special)) {
            let fresh = rig.buffer(index, 256).unwrap();
            if flags.contains(Flags::HOST_VISIBLE) {
                assert_eq!(fresh.read(), [POISON; 256], "{name} type {index}, on the CPU");
            }
            seen.set(0);
            rig.copy(fresh, seen).unwrap();
            assert_eq!(seen.read(), [POISON; 256], "{name} type {index}, on the GPU");
        }
    }
}

#[test]
fn without_poison_memory_is_left_alone() {
    let rig = Rig::new("mali");
    rig.emulator.set_poison(false);
    assert_eq!(rig.buffer(MALI_NON_COHERENT, 256).unwrap().read(), [0; 256]);
    rig.emulator.set_poison(true);
    assert_eq!(rig.buffer(MALI_NON_COHERENT, 256).unwrap().read(), [POISON; 256]);
}

#[test]
fn the_gpu_sees_only_flushed_atoms() {
    let rig = Rig::new("mali");
    let written = rig.buffer(MALI_NON_COHERENT, 256).unwrap();
    let seen = rig.buffer(MALI_COHERENT, 256).unwrap();
    let gpu_view = || rig.copy(written, seen).map(|()| seen.read()).unwrap();
    written.set(7);
    assert_eq!(gpu_view(), [POISON; 256]);
    rig.flush(written, 64, 64).unwrap();
    assert_eq!(gpu_view(), striped(POISON, 64..128, 7));
    rig.flush(written, 0, WHOLE_SIZE).unwrap();
    assert_eq!(gpu_view(), [7; 256]);
    assert_eq!(rig.emulator.counts().flushes, 2);
}

#[test]
fn the_cpu_sees_only_invalidated_atoms() {
    let rig = Rig::new("mali");
    let buffer = rig.buffer(MALI_NON_COHERENT, 256).unwrap();
    rig.submit(rig.filling(buffer, 9), None, None, vk::Fence::null()).unwrap();
    rig.queue_idle().unwrap();
    assert_eq!(buffer.read(), [POISON; 256]);
    rig.invalidate(buffer, 128, 64).unwrap();
    assert_eq!(buffer.read(), striped(POISON, 128..192, 9));
    rig.invalidate(buffer, 64, WHOLE_SIZE).unwrap();
    assert_eq!(buffer.read(), striped(POISON, 64..256, 9));
    assert_eq!(rig.emulator.counts().invalidates, 2);
}

#[test]
fn a_misaligned_range_is_a_violation_and_moves_whole_atoms() {
    let rig = Rig::new("mali");
    let buffer = rig.buffer(MALI_NON_COHERENT, 256).unwrap();
    buffer.set(1);
    rig.invalidate(buffer, 100, 40).unwrap();
    rig.claim_violation("vkInvalidateMappedMemoryRanges: bytes 100..140 are not aligned");
    assert_eq!(buffer.read(), striped(1, 64..192, POISON));
}

#[test]
fn flushed_ranges_are_checked_against_the_atom_and_the_mapping() {
    let rig = Rig::new("mali");
    for memory_type in [MALI_COHERENT, MALI_NON_COHERENT] {
        let memory = rig.allocate(memory_type, 200).unwrap();
        let it = Buffer { raw: vk::Buffer::null(), memory, size: 200, address: 0 };
        rig.flush(it, 0, 64).unwrap();
        rig.claim_violation("not mapped");
        rig.map(memory, 64, WHOLE_SIZE).unwrap();
        // The allocation's last atom may be short.
        rig.flush(it, 128, 72).unwrap();
        rig.flush(it, 192, WHOLE_SIZE).unwrap();
        for (offset, size, rule) in [
            (65, 63, "not aligned"),
            (64, 63, "not aligned"),
            (64, 0, "the size is 0"),
            (0, 128, "outside 64..200"),
            (192, 64, "outside 64..200"),
            (256, WHOLE_SIZE, "outside 64..200"),
            (64, u64::MAX - 1, "outside 64..200"),
        ] {
            rig.flush(it, offset, size).unwrap();
            rig.claim_violation(rule);
        }
    }
}

#[test]
fn bad_maps_are_refused() {
    let rig = Rig::new("nvidia");
    let refused = |memory, offset, size, rule| {
        assert_eq!(rig.map(memory, offset, size), Err(vk::Result::ERROR_MEMORY_MAP_FAILED));
        rig.claim_violation(rule);
    };
    refused(rig.allocate(NVIDIA_VIDEO, 256).unwrap(), 0, WHOLE_SIZE, "not host-visible");
    let memory = rig.allocate(NVIDIA_HOST, 256).unwrap();
    refused(memory, 0, 0, "the size is 0");
    refused(memory, 128, 129, "outside 0..256");
    let base = rig.map(memory, 0, 256).unwrap();
    refused(memory, 0, 256, "already mapped");
    // SAFETY: the emulator checks whether the memory is mapped.
    let unmap = || unsafe { rig.device.unmap_memory(memory) };
    unmap();
    unmap();
    rig.claim_violation("vkUnmapMemory: the memory is not mapped");
    assert_eq!(rig.map(memory, 100, 4), Ok(base + 100));
}

#[test]
fn mappings_have_the_alignment_that_the_layout_promises() {
    let alignment = 1 << 16;
    let rig = Rig::on(&emulate(layout("mali").min_memory_map_alignment(alignment))).unwrap();
    let [from, to] = [MALI_NON_COHERENT, MALI_COHERENT].map(|it| rig.buffer(it, 256).unwrap());
    assert_eq!([from, to].map(|it| it.address as u64 % alignment), [0, 0]);
    from.set(3);
    rig.flush(from, 0, WHOLE_SIZE).unwrap();
    rig.copy(from, to).unwrap();
    assert_eq!(to.read(), [3; 256]);
}

#[test]
fn a_full_heap_is_out_of_memory_until_something_is_freed() {
    let rig = Rig::on(&emulate(layout("nvidia").heap_size(2, 4096))).unwrap();
    let bar = || rig.emulator.heap_usage().iter().map(|it| (it.used, it.peak)).nth(2).unwrap();
    let first = rig.allocate_raw(NVIDIA_BAR, 3072).unwrap();
    assert_eq!(rig.allocate(NVIDIA_BAR, 1025), Err(NO_ROOM));
    assert_eq!(rig.allocate(NVIDIA_BAR, u64::MAX), Err(NO_ROOM));
    rig.allocate(NVIDIA_BAR, 1024).unwrap();
    rig.allocate(NVIDIA_VIDEO, 8192).unwrap();
    assert_eq!((bar(), rig.emulator.live_allocations()), ((4096, 4096), 3));

    // SAFETY: nothing uses the memory.
    unsafe { rig.device.free_memory(first, None) };
    assert_eq!((bar(), rig.emulator.live_allocations()), ((1024, 4096), 2));
    rig.emulator.reset_peaks();
    rig.allocate(NVIDIA_BAR, 2048).unwrap();
    assert_eq!(bar(), (3072, 3072));
}

#[test]
fn allocation_limits_are_enforced() {
    let tight = layout("nvidia").max_memory_allocation_size(1000).max_memory_allocation_count(2);
    let rig = Rig::on(&emulate(tight)).unwrap();
    assert_eq!(rig.allocate(NVIDIA_VIDEO, 1001), Err(NO_ROOM));
    rig.allocate(NVIDIA_VIDEO, 1000).unwrap();
    rig.allocate(NVIDIA_HOST, 1).unwrap();
    assert_eq!(rig.allocate(NVIDIA_VIDEO, 1), Err(vk::Result::ERROR_TOO_MANY_OBJECTS));
    rig.claim_violation("maxMemoryAllocationCount, 2");
    assert_eq!(rig.emulator.heap_usage()[0].peak, 1000);
}

#[test]
fn nonsense_allocations_are_violations() {
    for (name, memory_type, size, rule) in [
        ("nvidia", 0, 0, "the size is 0"),
        ("nvidia", 6, 64, "no memory type 6"),
        ("mali", 3, 64, "PROTECTED, whose feature is not enabled"),
        ("amd-rebar", 4, 64, "DEVICE_COHERENT_AMD, whose feature is not enabled"),
    ] {
        let rig = Rig::new(name);
        assert_eq!(rig.allocate(memory_type, size), Err(REFUSED));
        rig.claim_violation(rule);
        assert_eq!(rig.unbound_buffer(0), Err(REFUSED));
        rig.claim_violation("vkCreateBuffer: the size is 0");
    }
}

#[test]
fn only_transient_images_accept_lazily_allocated_memory() {
    let rig = Rig::new("mali");
    let device = &rig.device;
    let bits = |ask: &dyn Fn(&mut vk::MemoryRequirements2)| {
        let mut out = vk::MemoryRequirements2::default();
        ask(&mut out);
        out.memory_requirements.memory_type_bits
    };
    let transient = ImageUsage::COLOR_ATTACHMENT | ImageUsage::TRANSIENT_ATTACHMENT;
    // SAFETY: the objects are live, and the emulator refuses the one bad binding.
    unsafe {
        let (buffer, info) = (rig.unbound_buffer(256).unwrap(), buffer_info(256));
        let existing = vk::BufferMemoryRequirementsInfo2::default().buffer(buffer);
        let planned = vk::DeviceBufferMemoryRequirements::default().create_info(&info);
        assert_eq!(device.get_buffer_memory_requirements(buffer).memory_type_bits, 0b1011);
        assert_eq!(bits(&|out| device.get_buffer_memory_requirements2(&existing, out)), 0b1011);
        assert_eq!(
            bits(&|out| device.get_device_buffer_memory_requirements(&planned, out)),
            0b1011
        );

        let lazy = rig.allocate(2, 1 << 16).unwrap();
        assert_eq!(device.bind_buffer_memory(buffer, lazy, 0), Err(REFUSED));
        rig.claim_violation("memoryTypeBits");

        for (usage, expected) in [(ImageUsage::TRANSFER_DST, 0b1011), (transient, 0b1111)] {
            let (image, info) = (rig.unbound_image(usage).unwrap(), image_info(usage));
            let existing = vk::ImageMemoryRequirementsInfo2::default().image(image);
            let planned = vk::DeviceImageMemoryRequirements::default().create_info(&info);
            assert_eq!(device.get_image_memory_requirements(image).memory_type_bits, expected);
            assert_eq!(
                bits(&|out| device.get_image_memory_requirements2(&existing, out)),
                expected
            );
            assert_eq!(
                bits(&|out| device.get_device_image_memory_requirements(&planned, out)),
                expected
            );
        }
        device.bind_image_memory(rig.unbound_image(transient).unwrap(), lazy, 0).unwrap();
    }
}

#[test]
fn a_dedicated_allocation_binds_and_works() {
    let rig = Rig::new("nvidia");
    let raw = rig.unbound_buffer(256).unwrap();
    let mut dedicated = vk::MemoryDedicatedAllocateInfo::default().buffer(raw);
    let info =
        vk::MemoryAllocateInfo::default().memory_type_index(NVIDIA_VIDEO).push_next(&mut dedicated);
    // SAFETY: the buffer is new, and the memory has the size that it asks for.
    let memory = unsafe {
        let size = rig.device.get_buffer_memory_requirements(raw).size;
        let memory = rig.device.allocate_memory(&info.allocation_size(size), None).unwrap();
        let binding = vk::BindBufferMemoryInfo::default().buffer(raw).memory(memory);
        rig.device.bind_buffer_memory2(&[binding]).unwrap();
        rig.own(memory, ash::Device::free_memory)
    };
    let seen = rig.buffer(NVIDIA_HOST, 256).unwrap();
    seen.set(0);
    rig.copy(Buffer { raw, memory, size: 256, address: 0 }, seen).unwrap();
    assert_eq!(seen.read(), [POISON; 256]);
}

#[test]
fn dedicated_memory_takes_only_its_own_resource() {
    let rig = Rig::new("nvidia");
    let [own, other] = [(); 2].map(|()| rig.unbound_buffer(256).unwrap());
    let mut dedicated = vk::MemoryDedicatedAllocateInfo::default().buffer(own);
    // SAFETY: the memory has the size that its buffer asks for, and the emulator checks the rest.
    unsafe {
        let info = vk::MemoryAllocateInfo::default()
            .memory_type_index(NVIDIA_VIDEO)
            .allocation_size(rig.device.get_buffer_memory_requirements(own).size)
            .push_next(&mut dedicated);
        let memory = rig.device.allocate_memory(&info, None).unwrap();
        rig.own(memory, ash::Device::free_memory);
        assert_eq!(rig.device.bind_buffer_memory(other, memory, 0), Err(REFUSED));
        rig.claim_violation("dedicated to another resource");
        assert_eq!(rig.device.bind_buffer_memory(own, memory, 0), Ok(()));
    }
}

#[test]
fn threads_can_be_parked_in_memory_calls() {
    let rig = Rig::new("nvidia");
    let old = rig.allocate_raw(NVIDIA_VIDEO, 100).unwrap();
    let used = || rig.emulator.heap_usage()[0].used;
    rig.emulator.park_memory_calls(2);
    let meanwhile = std::thread::scope(|scope| {
        scope.spawn(|| rig.allocate(NVIDIA_VIDEO, 30).unwrap());
        // SAFETY: nothing uses the memory.
        scope.spawn(|| unsafe { rig.device.free_memory(old, None) });
        wait_until(|| rig.emulator.parked() == 2);
        let meanwhile = (rig.run(|_| {}), used());
        rig.emulator.park_memory_calls(0);
        meanwhile
    });
    assert_eq!(meanwhile, (Ok(()), 100));
    assert_eq!((rig.emulator.parked(), used()), (0, 30));
}

#[test]
fn a_layout_can_keep_optimal_images_out_of_some_types() {
    let rig = Rig::new("nvidia");
    let (device, usage) = (&rig.device, ImageUsage::TRANSFER_DST);
    // SAFETY: the objects are live, and the emulator refuses the binding.
    unsafe {
        let image = rig.unbound_image(usage).unwrap();
        assert_eq!(device.get_image_memory_requirements(image).memory_type_bits, 0b111);
        let mappable = rig.allocate(NVIDIA_BAR, 1 << 16).unwrap();
        assert_eq!(device.bind_image_memory(image, mappable, 0), Err(REFUSED));
        rig.claim_violation("memoryTypeBits");

        for (tiling, bits) in
            [(vk::ImageTiling::OPTIMAL, 0b111), (vk::ImageTiling::LINEAR, 0b111111)]
        {
            let info = image_info(usage).tiling(tiling);
            let info = info.sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(&[0, 2]);
            let planned = vk::DeviceImageMemoryRequirements::default().create_info(&info);
            let mut out = vk::MemoryRequirements2::default();
            device.get_device_image_memory_requirements(&planned, &mut out);
            assert_eq!(out.memory_requirements.memory_type_bits, bits);
        }
    }
}
