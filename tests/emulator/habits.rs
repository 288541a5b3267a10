//! The habits of hardware drivers, and refused commands.

use std::thread;

use ash::{prelude::VkResult, vk};
use vkstage::emulator::{Habit, POISON};

use crate::rig::*;

const LOST: vk::Result = vk::Result::ERROR_DEVICE_LOST;
const REFUSED: vk::Result = vk::Result::ERROR_FEATURE_NOT_PRESENT;

fn rig_with(habit: Habit) -> Rig {
    let rig = Rig::new("nvidia");
    rig.emulator.set_habit(habit, true);
    rig
}

fn image_info_to_write() -> vk::ImageCreateInfo<'static> {
    image_info(vk::ImageUsageFlags::TRANSFER_DST)
}

fn record_clear(rig: &Rig, commands: Commands, image: vk::Image) -> VkResult<()> {
    let (layout, black) = (vk::ImageLayout::GENERAL, vk::ClearColorValue::default());
    // SAFETY: the command buffer is recording, and is never submitted.
    rig.record(commands, |it| unsafe {
        rig.device.cmd_clear_color_image(it, image, layout, &black, &[WHOLE_IMAGE]);
    })
    .map(drop)
}

#[test]
fn a_silent_loss_shows_only_in_the_timelines() {
    let rig = rig_with(Habit::SilentLoss);
    let buffer = rig.buffer(NVIDIA_HOST, 256).unwrap();
    let (timeline, fence) = (rig.timeline().unwrap(), rig.fence().unwrap());
    rig.emulator.hold();
    rig.submit(rig.filling(buffer, 1), None, Some((timeline, 1)), fence).unwrap();
    assert_eq!(rig.counter(timeline), Ok(0));
    thread::scope(|scope| {
        let blocked = scope.spawn(|| rig.wait(timeline, 1, u64::MAX));
        wait_until(|| rig.emulator.waiters() == 1);
        rig.emulator.lose_device();
        assert_eq!(blocked.join().unwrap(), Ok(()));
    });
    rig.emulator.resume();
    let results = [
        rig.submit_signalling(rig.filling(buffer, 2), timeline, 2),
        rig.wait(timeline, 9, 0),
        rig.wait_fence(fence, u64::MAX),
        rig.queue_idle(),
        rig.device_idle(),
    ];
    assert_eq!(results, [Ok(()); 5]);
    assert_eq!((rig.counter(timeline), buffer.read()[0]), (Ok(u64::MAX), POISON));

    rig.emulator.set_habit(Habit::SilentLoss, false);
    assert_eq!(rig.counter(timeline), Err(LOST));
}

#[test]
fn work_that_a_loss_kept_from_running_is_pending_until_a_wait() {
    let rig = rig_with(Habit::PendingAfterLoss);
    let (buffer, commands) = (rig.buffer(NVIDIA_HOST, 256).unwrap(), rig.commands().unwrap());
    let (timeline, fence) = (rig.timeline().unwrap(), rig.fence().unwrap());
    let filling = rig.record_fill(commands, buffer, 1).unwrap();
    // SAFETY: the memory is new, and the driver never saw the work that names the pool.
    let (free, reset) = unsafe {
        (
            || rig.device.free_memory(rig.allocate_raw(NVIDIA_HOST, 64).unwrap(), None),
            || rig.device.reset_command_pool(commands.pool, Default::default()).unwrap(),
        )
    };
    rig.emulator.hold();
    rig.submit_signalling(filling, timeline, 1).unwrap();
    rig.emulator.lose_device();

    let waits: [&dyn Fn() -> VkResult<()>; 4] = [
        &|| rig.wait(timeline, 1, u64::MAX),
        &|| rig.wait_fence(fence, u64::MAX),
        &|| rig.queue_idle(),
        &|| rig.device_idle(),
    ];
    for wait in waits {
        assert_eq!(rig.counter(timeline), Err(LOST));
        free();
        rig.claim_violation("vkFreeMemory: the work that names COMMAND_BUFFER");
        reset();
        rig.claim_violation("vkResetCommandPool: the work that names COMMAND_BUFFER");
        assert_eq!(wait(), Err(LOST));
        free();
        reset();
        assert_eq!(rig.submit(filling, None, Some((timeline, 1)), fence), Err(LOST));
    }
}

#[test]
fn a_format_that_cannot_be_rendered_to_cannot_be_cleared() {
    let rig = Rig::new("nvidia");
    let commands = rig.commands().unwrap();
    let images = [vk::Format::E5B9G9R9_UFLOAT_PACK32, vk::Format::R8G8B8A8_UNORM]
        .map(|format| rig.bound_image(image_info_to_write().format(format)));
    let clear_each = || images.map(|image| record_clear(&rig, commands, image));
    assert_eq!(clear_each(), [Ok(()); 2]);
    rig.emulator.set_habit(Habit::ClearsByRendering, true);
    assert_eq!(clear_each(), [Err(REFUSED), Ok(())]);
}

#[test]
fn writes_to_one_resource_can_be_refused() {
    let rig = Rig::new("nvidia");
    let commands = rig.commands().unwrap();
    let [refused, other] = [(); 2].map(|()| rig.buffer(NVIDIA_HOST, 256).unwrap());
    let image = rig.bound_image(image_info_to_write());
    rig.emulator.refuse_writes_to(refused.raw);
    rig.emulator.refuse_writes_to(image);

    let layers = vk::ImageSubresourceLayers::default().aspect_mask(WHOLE_IMAGE.aspect_mask);
    let region = vk::BufferImageCopy::default()
        .image_subresource(layers.layer_count(1))
        .image_extent(IMAGE_EXTENT);
    // SAFETY: the command buffer is recording, and the buffer is as large as the image.
    let upload = |it| unsafe {
        let layout = vk::ImageLayout::TRANSFER_DST_OPTIMAL;
        rig.device.cmd_copy_buffer_to_image(it, other.raw, image, layout, &[region]);
    };
    let write_each = || {
        [
            rig.record(commands, upload).map(drop),
            record_clear(&rig, commands, image),
            rig.record_fill(commands, refused, 1).map(drop),
            rig.copy(other, refused),
        ]
    };
    assert_eq!(write_each(), [Err(REFUSED); 4]);
    assert_eq!(rig.copy(refused, other), Ok(()));
    rig.emulator.heal();
    assert_eq!(write_each(), [Ok(()); 4]);
}

#[test]
fn a_barrier_must_name_every_slice_of_a_volume() {
    let rig = rig_with(Habit::SliceBarriers);
    let volume =
        image_info_to_write().image_type(vk::ImageType::TYPE_3D).extent(IMAGE_EXTENT.depth(4));
    let plain = rig.bound_image(volume);
    let sliced = rig.bound_image(volume.flags(vk::ImageCreateFlags::TYPE_2D_ARRAY_COMPATIBLE));
    let barrier = |image, layers| {
        let barriers = [vk::ImageMemoryBarrier::default()
            .image(image)
            .new_layout(vk::ImageLayout::GENERAL)
            .subresource_range(WHOLE_IMAGE.layer_count(layers))];
        let (all, flags) = (vk::PipelineStageFlags::ALL_COMMANDS, Default::default());
        // SAFETY: the command buffer is recording, and the image is bound.
        rig.run(|it| unsafe {
            rig.device.cmd_pipeline_barrier(it, all, all, flags, &[], &[], &barriers);
        })
        .unwrap();
    };
    barrier(plain, 1);
    barrier(sliced, vk::REMAINING_ARRAY_LAYERS);
    barrier(sliced, 1);
    rig.claim_violation("vkCmdPipelineBarrier: a layer count of 1 counts slices");
    let layouts = [vk::ImageLayout::UNDEFINED, vk::ImageLayout::GENERAL];
    rig.run(|it| rig.change_layout(it, sliced, layouts)).unwrap();
    rig.claim_violation("vkCmdPipelineBarrier2");
    // A recent layer warns of the same.
    assert!(rig.take_messages().iter().all(|message| message.contains("maintenance9")));
}

#[test]
fn resources_that_alias_are_reported() {
    const PAGE: u64 = 1 << 16;
    let rig = Rig::on(&emulate(layout("nvidia").buffer_image_granularity(PAGE))).unwrap();
    rig.emulator.set_habit(Habit::NoAliasing, true);
    let memory = rig.allocate(NVIDIA_VIDEO, 2 * PAGE).unwrap();
    // SAFETY: each resource is new and never used, and each offset is aligned and in range.
    let (buffer_at, image_at) = unsafe {
        (
            |offset| {
                let buffer = rig.unbound_buffer(4096).unwrap();
                rig.device.bind_buffer_memory(buffer, memory, offset).unwrap();
            },
            |offset| {
                let image = rig.unbound_image(vk::ImageUsageFlags::SAMPLED).unwrap();
                rig.device.bind_image_memory(image, memory, offset).unwrap();
            },
        )
    };
    buffer_at(0);
    buffer_at(4096);
    image_at(PAGE);
    image_at(PAGE + 4096);
    buffer_at(4096);
    rig.claim_violation("vkBindBufferMemory: bytes 4096..8192 alias BUFFER");
    image_at(PAGE / 2);
    rig.claim_violation("at a granularity of 65536");
}

#[test]
fn a_portability_driver_wants_its_extension_and_its_features_enabled() {
    let emulator = emulate(layout("apple"));
    emulator.set_habit(Habit::PortabilitySubset, true);
    let rig = Rig::on(&emulator).unwrap();
    rig.claim_violation("VK_KHR_portability_subset is not enabled");

    let mut subset = vk::PhysicalDevicePortabilitySubsetFeaturesKHR::default();
    let mut timeline = vk::PhysicalDeviceTimelineSemaphoreFeatures::default();
    let mut all =
        vk::PhysicalDeviceFeatures2::default().push_next(&mut timeline).push_next(&mut subset);
    // SAFETY: the physical device is this instance's.
    unsafe { rig.instance().get_physical_device_features2(rig.physical, &mut all) };
    let had = [subset.image_view2_d_on3_d_image, subset.triangle_fans, timeline.timeline_semaphore];
    assert_eq!(had, [vk::TRUE, vk::FALSE, vk::TRUE]);

    let volume = image_info_to_write().image_type(vk::ImageType::TYPE_3D);
    rig.bound_image(volume);
    rig.bound_image(volume.flags(vk::ImageCreateFlags::TYPE_2D_ARRAY_COMPATIBLE));
    rig.claim_violation("needs imageView2DOn3DImage");
}
