//! Closing a device while its handles live on.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ash::vk;
use vkstage::*;

use crate::common::*;
use crate::kit::*;

fn adopt(engine_device: &EngineDevice<'_>, options: Options) -> Device {
    // SAFETY: the engine has the requirements on, and is destroyed only after the device is closed.
    unsafe { Device::from_raw(engine_device.raw.clone(), &options) }.unwrap()
}

#[test]
fn every_kind_of_handle_outlives_the_vk_device() {
    for rig in all_gpus() {
        let engine_device = EngineDevice::new(&rig, &Options::default());
        let mut device = adopt(&engine_device, Options::default());
        let (queue, clone) = (device.queue(), device.clone());
        let create = |descriptor: BufferDescriptor<'_>| device.create_buffer(&descriptor).unwrap();
        let buffer = create(BufferDescriptor::new(16 * KIB, DATA));
        let alone = create(BufferDescriptor::new(4, DATA).dedicated(true));
        let mapped = create(BufferDescriptor::new(4, DATA).mapped_at_creation(true));
        let readback = create(BufferDescriptor::new(4, READBACK));
        let descriptor = TextureDescriptor::new([1; 3], vk::Format::R32_UINT, TextureUsage::all());
        let texture = device.create_texture(&descriptor).unwrap();
        let ring =
            device.create_frame_ring(&FrameRingDescriptor::new(KIB, Usage::UNIFORM)).unwrap();
        let mut staging = StagingRing::new(&device, KIB, KIB);
        texture.use_always(TextureAccess::SAMPLED).unwrap();
        (0..2048).for_each(|word| queue.write_buffer(&buffer, 8 * word, &[1u32]).unwrap());
        let submission = queue.submit([]).unwrap();
        // These two are still in flight as far as the library knows.
        let mut uses = device.create_command_encoder();
        uses.use_texture(&device.create_texture(&descriptor).unwrap(), TextureAccess::SAMPLED)
            .unwrap();
        uses.use_buffer(
            &create(BufferDescriptor::new(4, DATA).dedicated(true)),
            ..,
            Access::STORAGE_READ,
        )
        .unwrap();
        queue.submit_raw(uses, drop).unwrap();
        let request = readback.map_async(MapMode::Read, ..).unwrap();

        let mut encoder = device.create_command_encoder();
        let frame = encoder.use_frame_ring(&ring).unwrap();
        frame.push(&[1u32]).unwrap();
        encoder.write_buffer(&buffer, 0, &[1u32]).unwrap();
        staging.write::<u32>(&mut encoder, &buffer, ..4).unwrap()[0] = 1;
        let read = encoder.read_buffer::<u32>(&buffer, ..4).unwrap();
        encoder.use_buffer(&alone, .., Access::STORAGE_READ).unwrap();
        encoder.use_texture(&texture, TextureAccess::SAMPLED).unwrap();
        // SAFETY: it records nothing.
        unsafe { encoder.record_raw(drop) }.unwrap();
        queue.write_buffer(&alone, 0, &[1u32]).unwrap();

        device.close().unwrap();
        // The teardown check shows any object that is left, and any call that is made from here on.
        drop(engine_device);
        let calls = rig.emulated().map(|it| it.fallible_calls());
        let errors = [
            queue.write_buffer(&buffer, 0, &[1u32]).unwrap_err(),
            queue.write_buffer(&buffer, 0, &zeros(16 * KIB)).unwrap_err(),
            queue.read_texture::<u32>(&texture, [1; 3]).unwrap_err(),
            queue.submit([]).unwrap_err(),
            queue.submit_raw::<()>(clone.create_command_encoder(), |_| unreachable!()).unwrap_err(),
            clone.create_buffer(&BufferDescriptor::new(4, COPY)).unwrap_err(),
            clone.create_texture(&descriptor).unwrap_err(),
            clone.poll().unwrap_err(),
            clone.trim().unwrap_err(),
            clone.wait_idle(FOREVER).unwrap_err(),
            mapped.get_mapped_range::<u8>(..).unwrap_err(),
            mapped.unmap().unwrap_err(),
            buffer.raw().unwrap_err(),
            frame.push(&[1u32]).unwrap_err(),
            read.is_ready().unwrap_err(),
            submission.wait().unwrap_err(),
            pollster::block_on(request).unwrap_err(),
            encoder.generate_mipmaps([&texture]).unwrap_err(),
            // SAFETY: it records nothing.
            unsafe { encoder.record_raw(drop) }.unwrap_err(),
        ];
        for error in errors {
            assert!(
                error.kind() == ErrorKind::DeviceLost && error.to_string().ends_with("closed"),
                "{error:?}"
            );
        }
        assert_eq!(clone.memory_report().total().allocated, 0);
        assert!(clone.is_lost() && clone.clone().close().is_ok());
        drop((
            encoder, frame, ring, staging, read, submission, texture, readback, mapped, alone,
            buffer,
        ));
        drop((queue, clone, device));
        assert_eq!(rig.emulated().map(|it| it.fallible_calls()), calls);
    }
}

#[test]
fn it_waits_for_the_engines_submits_too() {
    let rig = Rig::on("intel");
    let engine_device = EngineDevice::new(&rig, &Options::default());
    let mut device = adopt(&engine_device, Options::default());
    rig.hold();
    // SAFETY: an empty submit is always valid.
    unsafe {
        engine_device.raw.device.queue_submit(
            *device.queue().lock(),
            &[Default::default()],
            vk::Fence::null(),
        )
    }
    .unwrap();
    rig.releasing_on_demand(|| device.close()).unwrap();
    assert_eq!(rig.emulator().held(), 0);
}

#[test]
fn a_live_view_or_a_running_call_refuses_it_and_nothing_changes() {
    let rig = Rig::any("nvidia", Options::default().stall_timeout(Duration::from_millis(20)));
    let (mut device, descriptor) =
        (rig.device.clone(), BufferDescriptor::new(4, COPY).label("terrain"));
    let buffer = device.create_buffer(&descriptor.mapped_at_creation(true)).unwrap();
    let mut view = buffer.get_mapped_range_mut::<u32>(..).unwrap();
    let error = device.close().unwrap_err();
    assert!(
        error.kind() == ErrorKind::Operation && error.to_string().contains("\"terrain\""),
        "{error:?}"
    );
    view[0] = 3;
    drop(view);
    buffer.unmap().unwrap();
    assert_eq!(rig.words(&buffer), [3]);

    let ring = device.create_frame_ring(&FrameRingDescriptor::new(KIB, Usage::UNIFORM)).unwrap();
    let mut encoder = device.create_command_encoder();
    let mut refused = || assert_eq!(kind(device.close()), ErrorKind::Timeout);
    let mut fill = |writer: &mut Writer<'_>| {
        refused();
        writer.push(4u32)
    };
    rig.queue.write_buffer_with(&buffer, .., &mut fill).unwrap();
    encoder.use_frame_ring(&ring).unwrap().push_with(4, &mut fill).unwrap();
    // SAFETY: it records nothing.
    unsafe { encoder.record_raw(|_| refused()) }.unwrap();
    assert_eq!(rig.words(&buffer), [4]);
}

#[test]
fn a_lost_device_can_be_closed() {
    let rig = Rig::on("nvidia");
    let engine_device = EngineDevice::new(&rig, &Options::default());
    let mut device = adopt(&engine_device, Options::default());
    let buffer = device.create_buffer_init(&BufferInitDescriptor::new(&[1u32], COPY)).unwrap();
    rig.emulator().set_habit(vkstage::emulator::Habit::PendingAfterLoss, true);
    rig.hold();
    device.queue().submit([]).unwrap();
    rig.emulator().lose_device();
    device.close().unwrap();
    drop(engine_device);
    assert_eq!(kind(buffer.raw()), ErrorKind::DeviceLost);
}

#[test]
fn threads_that_are_still_at_work_get_errors() {
    for rig in any_of(["nvidia", "mali"].map(layout), Options::default()) {
        let engine_device = EngineDevice::new(&rig, &Options::default());
        let mut device = adopt(&engine_device, Options::default().staging_cap(MIB));
        let (clone, started) = (device.clone(), AtomicBool::new(false));
        let work = || -> Result<()> {
            loop {
                let data = pattern(1, 300 * KIB);
                let buffer = clone.create_buffer_init(&BufferInitDescriptor::new(&data, COPY))?;
                assert_same(&clone.queue().read_buffer(&buffer, ..)?, &data);
                started.store(true, Ordering::Relaxed);
            }
        };
        std::thread::scope(|scope| {
            let threads = [scope.spawn(work), scope.spawn(work)];
            while !started.load(Ordering::Relaxed) {
                std::thread::yield_now();
            }
            device.close().unwrap();
            drop(engine_device);
            assert_eq!(threads.map(|it| kind(it.join().unwrap())), [ErrorKind::DeviceLost; 2]);
        });
    }
}
