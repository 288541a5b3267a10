//! What hardware drivers do and software drivers do not, with the emulator in their place.

use std::thread;

use vkstage::ash::vk;
use vkstage::emulator::{Fault, Habit};
use vkstage::*;

use crate::support::*;

fn with_habit(gpu: &str, habit: Habit) -> Rig {
    let rig = Rig::with(layout(gpu), small_cap());
    rig.emulator().set_habit(habit, true);
    rig
}

#[test]
fn a_loss_that_only_moves_the_timeline_is_an_error_on_every_path_that_waits() {
    let _watchdog = watchdog();
    let waits: [fn(&Rig, &Buffer) -> Result<()>; 9] = [
        |rig, busy| rig.queue.read_buffer::<u8>(busy, ..64).map(drop),
        |rig, _| read_whole(&rig.queue, &rig.device.create_texture(&rgba(4, 4))?).map(drop),
        |_, busy| busy.map_async(MapMode::Read, ..)?.wait(),
        |_, busy| pollster::block_on(busy.map_async(MapMode::Read, ..)?),
        |rig, _| rig.queue.on_submitted_work_done()?.wait(),
        |rig, _| pollster::block_on(rig.queue.on_submitted_work_done()?),
        |rig, _| rig.device.wait_idle(FOREVER),
        |rig, busy| rig.queue.write_buffer(busy, 0, &zeros(2 * CAP)),
        |rig, busy| (0..9).try_for_each(|_| rig.queue.write_buffer(busy, 0, &zeros(CAP / 8))),
    ];
    for (gpu, wait) in BOTH_KINDS.into_iter().flat_map(|gpu| waits.map(|wait| (gpu, wait))) {
        let rig = with_habit(gpu, Habit::SilentLoss);
        let busy = rig.buffer(2 * CAP, READBACK);
        rig.emulator().hold();
        rig.run(|encoder| encoder.clear_buffer(&busy, ..));
        thread::scope(|scope| {
            let waiting = scope.spawn(|| wait(&rig, &busy));
            until(|| rig.emulator().waiters() > 0);
            rig.emulator().lose_device();
            assert_eq!(kind(waiting.join().unwrap()), ErrorKind::DeviceLost);
        });
    }
}

#[test]
fn a_read_after_a_silent_loss_does_not_give_the_last_reads_bytes() {
    let rig = with_habit("nvidia", Habit::SilentLoss);
    assert_eq!(rig.read(&rig.filled(&[7; 64], COPY)), [7; 64]);
    rig.emulator().lose_device();
    assert_eq!(kind(rig.queue.read_buffer::<u8>(&rig.buffer(64, COPY), ..)), ErrorKind::DeviceLost);
}

#[test]
fn what_a_submit_that_lost_the_device_uses_is_kept_until_a_wait() {
    let mut lost_in_submit = 0;
    for nth in 1..12 {
        let rig = Rig::with(layout("nvidia"), small_cap().warm_limit(0));
        rig.emulator().set_habit(Habit::PendingAfterLoss, true);
        let (buffer, texture) =
            (rig.buffer(2 * CAP, COPY), rig.device.create_texture(&rgba(4, 4)).unwrap());
        let mut encoder = rig.device.create_command_encoder();
        encoder.write_buffer(&buffer, 0, &zeros(2 * CAP)).unwrap();
        encoder.use_texture(&texture, TextureAccess::TRANSFER_READ).unwrap();
        // SAFETY: it records nothing.
        unsafe { encoder.record_raw(|_| ()) }.unwrap();
        drop((buffer, texture));
        rig.emulator().fail(Fault::device_lost(nth));
        let submitted = rig.queue.submit([encoder.finish().unwrap()]);
        lost_in_submit +=
            u32::from(submitted.is_err_and(|error| error.to_string().contains("vkQueueSubmit")));
    }
    assert!(lost_in_submit > 0);
}

#[test]
fn a_queued_write_that_the_driver_refuses_is_reported_once_and_the_others_go_on() {
    for gpu in BOTH_KINDS {
        let rig = Rig::with(layout(gpu), small_cap());
        let texture = |label| rig.device.create_texture(&rgba(4, 4).label(label)).unwrap();
        let buffer = |label| {
            let descriptor = BufferDescriptor::new(64, COPY).dedicated(true).label(label);
            rig.device.create_buffer(&descriptor).unwrap()
        };
        let (textures, buffers) =
            (["bad image", "good"].map(texture), ["bad mesh", "good"].map(buffer));
        write_whole(&rig.queue, &textures[0], &[1; 64]).unwrap();
        rig.emulator().hold();
        rig.run(|encoder| buffers.iter().try_for_each(|it| encoder.clear_buffer(it, ..4)));
        textures.iter().for_each(|it| write_whole(&rig.queue, it, &[2; 64]).unwrap());
        buffers.iter().for_each(|it| rig.queue.write_buffer(it, 0, &[2u8; 64]).unwrap());
        rig.emulator().resume();
        rig.emulator().refuse_writes_to(textures[0].raw().unwrap());
        rig.emulator().refuse_writes_to(buffers[0].raw().unwrap().buffer);

        let error = rig.queue.submit([]).unwrap_err();
        let message = error.to_string();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(
            message.contains("bad image")
                && message.contains("bad mesh")
                && !message.contains("good"),
            "{message}"
        );
        rig.queue.submit([]).unwrap().wait().unwrap();
        rig.emulator().heal();
        assert_eq!(textures.map(|it| read_whole(&rig.queue, &it).unwrap()), [[1; 64], [2; 64]]);
        assert_eq!(buffers.map(|it| rig.read(&it)), [[0; 64], [2; 64]]);
    }
}

#[test]
fn a_refusal_is_not_lost_in_a_submit_that_the_library_makes_by_the_way() {
    let rig = Rig::with(layout("nvidia"), untimed());
    let texture = rig.device.create_texture(&rgba(4, 4).label("bad")).unwrap();
    rig.emulator().refuse_writes_to(texture.raw().unwrap());
    write_whole(&rig.queue, &texture, &[1; 64]).unwrap();
    let streamed = rig.filled(&pattern(1, 12 * MIB), COPY);
    assert!(rig.queue.submit([]).unwrap_err().to_string().contains("bad"));
    assert_same(&rig.read(&streamed), &pattern(1, 12 * MIB));
}

#[test]
fn a_refused_command_in_an_encoder_costs_no_queued_write() {
    let rig = Rig::with(layout("nvidia"), small_cap());
    let (texture, buffer) =
        (rig.device.create_texture(&rgba(4, 4)).unwrap(), rig.filled(&[1; 8], COPY));
    rig.emulator().refuse_writes_to(texture.raw().unwrap());
    let mut encoder = rig.device.create_command_encoder();
    encoder.write_texture(&texture, &[1u32; 16], Default::default(), [4, 4, 1]).unwrap();
    assert_eq!(kind(rig.queue.submit([encoder.finish().unwrap()])), ErrorKind::Unsupported);
    assert_eq!(rig.read(&buffer), [1; 8]);
}

#[test]
fn a_format_that_cannot_be_drawn_to_is_zeroed_by_a_copy() {
    let rig = with_habit("apple", Habit::ClearsByRendering);
    for format in
        [vk::Format::E5B9G9R9_UFLOAT_PACK32, vk::Format::R8G8B8A8_SNORM, vk::Format::R8G8B8A8_UNORM]
    {
        let texture = rig
            .device
            .create_texture(&TextureDescriptor::new([300, 400, 1], format, rgba(1, 1).usage))
            .unwrap();
        rig.queue.write_texture(&texture, &[1u8; 4], Default::default(), [1; 3]).unwrap();
        assert_same(
            &read_whole(&rig.queue, &texture).unwrap(),
            &[&[1; 4], &zeros(4 * 300 * 400 - 4)[..]].concat(),
        );
    }
}

#[test]
fn a_barrier_covers_every_slice_of_a_3d_image() {
    let rig = with_habit("nvidia", Habit::SliceBarriers);
    let mut descriptor = rgba(4, 4).dimension(TextureDimension::D3);
    descriptor.size[2] = 4;
    descriptor.usage |= TextureUsage::RENDER_ATTACHMENT;
    let texture = rig.device.create_texture(&descriptor).unwrap();
    assert_same(&read_whole(&rig.queue, &texture).unwrap(), &zeros(256));
}
