//! Counts, checks on commands, leaks and debug names.

use ash::vk::{self, ImageLayout, PipelineStageFlags as Stage, PipelineStageFlags2 as Stage2};
use vkstage::emulator::Counts;

use crate::rig::*;

fn region(dst_offset: u64, size: u64) -> vk::BufferCopy {
    vk::BufferCopy { src_offset: 0, dst_offset, size }
}

/// Records and never submits, so that the commands need not be ordered.
fn counts_of(rig: &Rig, body: impl FnOnce(vk::CommandBuffer)) -> Counts {
    let mut counts = Counts::default();
    let measure = |commands| {
        let before = rig.emulator.counts();
        body(commands);
        counts = rig.emulator.counts().since(&before);
    };
    rig.record(rig.commands().unwrap(), measure).unwrap();
    counts
}

#[test]
fn objects_are_counted_by_kind() {
    let rig = Rig::new("nvidia");
    let before = rig.emulator.counts();
    assert_eq!(before.objects, 2, "the instance and the device");
    for size in [100, 200, 300] {
        rig.allocate(NVIDIA_VIDEO, size).unwrap();
    }
    for _ in 0..2 {
        rig.unbound_buffer(4).unwrap();
        rig.commands().unwrap();
    }
    rig.unbound_image(vk::ImageUsageFlags::SAMPLED).unwrap();
    rig.timeline().unwrap();
    rig.fence().unwrap();
    // SAFETY: the structure is valid.
    let sampler = unsafe { rig.device.create_sampler(&Default::default(), None) }.unwrap();
    rig.own(sampler, ash::Device::destroy_sampler);

    let new = rig.emulator.counts().since(&before);
    assert_eq!((new.allocations, new.bytes_allocated, new.objects), (3, 600, 13));
    assert_eq!([new.buffers, new.command_pools, new.command_buffers], [2; 3]);
    assert_eq!([new.images, new.semaphores, new.fences], [1; 3]);
}

#[test]
fn buffer_commands_are_counted() {
    let rig = Rig::new("nvidia");
    let [from, to] = [(); 2].map(|()| rig.buffer(NVIDIA_VIDEO, 258).unwrap().raw);
    let regions = [vk::BufferCopy2::default().dst_offset(32).size(5)];
    let copy = vk::CopyBufferInfo2::default().src_buffer(from).dst_buffer(to).regions(&regions);
    // SAFETY: the command buffer is recording, and all ranges are within the buffers.
    let counts = counts_of(&rig, |it| unsafe {
        rig.device.cmd_copy_buffer(it, from, to, &[region(8, 8), region(0, 8), region(16, 4)]);
        rig.device.cmd_copy_buffer2(it, &copy);
        rig.device.cmd_update_buffer(it, to, 48, &[1; 4]);
        rig.device.cmd_fill_buffer(it, to, 64, 16, 0);
        rig.device.cmd_fill_buffer(it, to, 128, vk::WHOLE_SIZE, 0);
    });
    assert_eq!((counts.copy_commands, counts.copy_regions, counts.bytes_copied), (2, 4, 25));
    assert_eq!((counts.buffer_updates, counts.fills, counts.bytes_filled), (1, 2, 144));
}

#[test]
fn barriers_to_the_host_are_told_apart() {
    let rig = Rig::new("nvidia");
    let buffer = rig.buffer(NVIDIA_HOST, 256).unwrap().raw;
    // SAFETY: the command buffer is recording, and the barriers are valid.
    let counts = counts_of(&rig, |it| unsafe {
        for to in [Stage::HOST, Stage::TRANSFER, Stage::ALL_COMMANDS] {
            rig.device.cmd_pipeline_barrier(
                it,
                Stage::TRANSFER,
                to,
                Default::default(),
                &[],
                &[],
                &[],
            );
        }
        for to in [Stage2::HOST, Stage2::COPY] {
            let barriers =
                [vk::BufferMemoryBarrier2::default().buffer(buffer).size(4).dst_stage_mask(to)];
            rig.device.cmd_pipeline_barrier2(
                it,
                &vk::DependencyInfo::default().buffer_memory_barriers(&barriers),
            );
        }
    });
    assert_eq!((counts.barriers, counts.host_barriers), (5, 2));
}

#[test]
fn an_image_in_emulated_memory_is_cleared_copied_and_counted() {
    let rig = Rig::new("nvidia");
    let usage = vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST;
    let (image, seen) = (rig.unbound_image(usage).unwrap(), rig.buffer(NVIDIA_HOST, 256).unwrap());
    let texels = vk::BufferImageCopy::default().image_extent(IMAGE_EXTENT).image_subresource(
        vk::ImageSubresourceLayers::default()
            .aspect_mask(vk::ImageAspectFlags::COLOR)
            .layer_count(1),
    );
    let device = &rig.device;
    let (written, read) = (ImageLayout::TRANSFER_DST_OPTIMAL, ImageLayout::TRANSFER_SRC_OPTIMAL);
    let white = vk::ClearColorValue { float32: [1.0; 4] };
    // SAFETY: the image is bound before its use, and the buffer holds all its texels.
    unsafe {
        let memory =
            rig.allocate(NVIDIA_VIDEO, device.get_image_memory_requirements(image).size).unwrap();
        device
            .bind_image_memory2(&[vk::BindImageMemoryInfo::default().image(image).memory(memory)])
            .unwrap();
        rig.run(|it| rig.change_layout(it, image, [ImageLayout::UNDEFINED, written])).unwrap();
        rig.run(|it| device.cmd_copy_buffer_to_image(it, seen.raw, image, written, &[texels]))
            .unwrap();
        rig.run(|it| device.cmd_clear_color_image(it, image, written, &white, &[WHOLE_IMAGE]))
            .unwrap();
        rig.run(|it| rig.change_layout(it, image, [written, read])).unwrap();
        rig.run(|it| device.cmd_copy_image_to_buffer(it, image, read, seen.raw, &[texels]))
            .unwrap();
    }
    assert_eq!(seen.read(), [255; 256]);
    let counts = rig.emulator.counts();
    assert_eq!((counts.image_copies, counts.image_clears, counts.copy_commands), (2, 1, 0));
}

#[test]
fn overlapping_and_empty_regions_are_violations() {
    let rig = Rig::new("nvidia");
    let [from, to] = [(); 2].map(|()| rig.buffer(NVIDIA_VIDEO, 256).unwrap().raw);
    let copy = |regions: &[_]| {
        // SAFETY: the command buffer is recording, and is never submitted.
        counts_of(&rig, |it| unsafe { rig.device.cmd_copy_buffer(it, from, to, regions) })
    };
    copy(&[region(16, 8), region(64, 8), region(0, 17)]);
    rig.claim_violation("vkCmdCopyBuffer: destination regions 0..17 and 16..24 overlap");
    rig.take_messages();

    copy(&[region(0, 8), region(16, 0)]);
    rig.claim_violation("vkCmdCopyBuffer: the size is 0");
    // SAFETY: as above.
    counts_of(&rig, |it| unsafe { rig.device.cmd_fill_buffer(it, to, 0, 0, 0) });
    rig.claim_violation("vkCmdFillBuffer: the size is 0");
    assert_eq!(rig.take_messages().len(), 2, "the validation layer sees both too");
}

#[test]
fn the_validation_layer_sees_hazards_through_the_emulator() {
    let rig = Rig::new("nvidia");
    let [from, to] = [(); 2].map(|()| rig.buffer(NVIDIA_VIDEO, 256).unwrap().raw);
    // SAFETY: the command buffer is recording, and is never submitted.
    counts_of(&rig, |it| unsafe {
        rig.device.cmd_fill_buffer(it, from, 0, 8, 0);
        rig.device.cmd_copy_buffer(it, from, to, &[region(0, 8)]);
    });
    assert!(rig.take_messages()[0].contains("SYNC-HAZARD-READ"));
}

#[test]
fn leaks_are_named_and_outlast_their_device() {
    let emulator = emulate(layout("nvidia"));
    let validated = ValidatedInstance::new(&emulator.entry(), &[]).unwrap();
    let (_, device) = validated.create_device(&[], &[(0, 1)]).unwrap();
    let debug = ash::ext::debug_utils::Device::new(&validated.instance, &device);
    let info =
        vk::MemoryAllocateInfo::default().memory_type_index(NVIDIA_VIDEO).allocation_size(64);
    // SAFETY: the calls are valid, but for the leak, which harms nothing.
    unsafe {
        let memory = device.allocate_memory(&info, None).unwrap();
        let name =
            vk::DebugUtilsObjectNameInfoEXT::default().object_handle(memory).object_name(c"lost");
        debug.set_debug_utils_object_name(&name).unwrap();
        assert_eq!(emulator.leaks().len(), 3, "the instance, the device and the memory");
        device.destroy_device(None);
    }
    validated.messages.lock().unwrap().clear();
    drop(validated);
    let [leak] = &emulator.leaks()[..] else { panic!("{:?}", emulator.leaks()) };
    assert!(leak.starts_with("DEVICE_MEMORY 0x"), "{leak}");
    assert!(leak.ends_with("\"lost\" of 64 bytes, alive when its DEVICE was destroyed"), "{leak}");
    assert_eq!(emulator.heap_usage()[0].used, 0);
}

#[test]
fn names_and_labels_are_kept_once_each() {
    let rig = Rig::new("nvidia");
    let debug = ash::ext::debug_utils::Device::new(rig.instance(), &rig.device);
    let label = |name| vk::DebugUtilsLabelEXT::default().label_name(name);
    let name =
        vk::DebugUtilsObjectNameInfoEXT::default().object_handle(rig.unbound_buffer(4).unwrap());
    // SAFETY: the command buffer is recording, the queue is locked, and each label is closed.
    counts_of(&rig, |it| unsafe {
        debug.set_debug_utils_object_name(&name.object_name(c"mesh")).unwrap();
        debug.cmd_begin_debug_utils_label(it, &label(c"uploads"));
        debug.cmd_insert_debug_utils_label(it, &label(c"mesh"));
        debug.cmd_end_debug_utils_label(it);
        let queue = rig.queue.lock().unwrap();
        debug.queue_begin_debug_utils_label(*queue, &label(c"frame"));
        debug.queue_end_debug_utils_label(*queue);
    });
    assert_eq!(rig.emulator.debug_names(), ["frame", "mesh", "uploads"]);
}

#[test]
fn allocations_that_meet_a_limit_are_counted() {
    let small = layout("nvidia").heap_size(0, 1000).max_memory_allocation_size(2000);
    let rig = Rig::on(&emulate(small.max_memory_allocation_count(1))).unwrap();
    assert!(rig.allocate(NVIDIA_VIDEO, 1001).is_err());
    assert!(rig.allocate(NVIDIA_HOST, 2001).is_err());
    assert!(rig.allocate(NVIDIA_HOST, 0).is_err());
    rig.claim_violation("the size is 0");
    rig.allocate(NVIDIA_VIDEO, 1000).unwrap();
    assert!(rig.allocate(NVIDIA_HOST, 1).is_err());
    rig.claim_violation("maxMemoryAllocationCount");
    let counts = rig.emulator.counts();
    assert_eq!((counts.allocations, counts.refused_allocations), (1, 3));
}

#[test]
fn only_waits_that_block_are_counted() {
    let rig = Rig::new("nvidia");
    let (timeline, fence) = (rig.timeline().unwrap(), rig.fence().unwrap());
    let blocked = || rig.emulator.counts().blocked_waits;
    rig.wait(timeline, 0, u64::MAX).unwrap();
    assert!(rig.wait(timeline, 1, 0).is_err());
    assert_eq!(blocked(), 0);
    assert!(rig.wait(timeline, 1, 3_000_000).is_err());
    assert!(rig.wait_fence(fence, 3_000_000).is_err());
    rig.queue_idle().unwrap();
    assert_eq!(blocked(), 3);
}
