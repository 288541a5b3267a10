//! The engine's own `vkQueueSubmit`, inside `submit_raw`.

use std::panic::{AssertUnwindSafe, catch_unwind};

use ash::vk::{self, PipelineStageFlags as Stages};
use vkstage::*;

use crate::common::*;
use crate::kit::*;

/// Declares an increment, and records it in a command buffer of the engine's.
fn declare(engine: &Engine, from: &Buffer, to: &Buffer) -> (CommandEncoder, vk::CommandBuffer) {
    let mut uses = engine.device.create_command_encoder();
    let from = uses.use_buffer(from, .., Access::STORAGE_READ).unwrap();
    let to = uses.use_buffer(to, .., Access::STORAGE_WRITE).unwrap();
    // SAFETY: the caller submits it with these declarations.
    (uses, unsafe { engine.record(|commands| engine.record_increment(commands, from, to)) })
}

fn send(engine: &Engine, commands: vk::CommandBuffer) {
    // SAFETY: each caller is inside the `submit_raw` that declares its uses.
    unsafe { engine.submit(vk::SubmitInfo::default().command_buffers(&[commands])) }
}

fn increment(engine: &Engine, from: &Buffer, to: &Buffer) {
    let (uses, commands) = declare(engine, from, to);
    engine.device.queue().submit_raw(uses, |_| send(engine, commands)).unwrap();
}

#[test]
fn it_sees_zeros_and_earlier_writes_and_no_later_one() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (from, to) = (rig.recycled(8, DATA), rig.buffer(8, DATA));
        rig.queue.write_buffer(&from, 0, &[1u32]).unwrap();
        let (uses, commands) = declare(&engine, &from, &to);
        let submit = |_| {
            // The library's part has finished, so only the engine's keeps the buffer busy.
            // SAFETY: the queue is locked.
            unsafe { engine.vk.queue_wait_idle(rig.device.raw().queue) }.unwrap();
            rig.hold();
            send(&engine, commands);
        };
        rig.queue.submit_raw(uses, submit).unwrap();
        assert!(!rig.device.poll().unwrap());
        rig.queue.write_buffer(&from, 0, &[2u32, 2]).unwrap();
        rig.resume();
        assert_eq!([rig.words(&to), rig.words(&from)], [[2, 1], [2, 2]]);
    }
}

#[test]
fn it_can_use_synchronization2() {
    use vk::{AccessFlags2 as Flags, PipelineStageFlags2 as Stages2};
    let mut wanted = vk::PhysicalDeviceSynchronization2Features::default().synchronization2(true);
    let features = vk::PhysicalDeviceFeatures2::default().push_next(&mut wanted);
    // SAFETY: the structure is core in the version that the library's instance has.
    let rig = Rig::open(None, unsafe { DeviceDescriptor::default().features(&features) });
    let (engine, from, to) =
        (Engine::new(&rig.device), rig.holding(&[4], DATA), rig.buffer(4, DATA));

    let mut uses = rig.device.create_command_encoder();
    let mut declare = |buffer, flags| {
        uses.use_buffer(buffer, .., Access::raw2(Stages2::COMPUTE_SHADER, flags)).unwrap()
    };
    let raw =
        [declare(&from, Flags::SHADER_STORAGE_READ), declare(&to, Flags::SHADER_STORAGE_WRITE)];
    // SAFETY: both are declared, and the feature is on.
    unsafe {
        let commands = engine.record(|commands| engine.record_increment(commands, raw[0], raw[1]));
        let commands = [vk::CommandBufferSubmitInfo::default().command_buffer(commands)];
        let info = vk::SubmitInfo2::default().command_buffer_infos(&commands);
        let submit = |queue| engine.vk.queue_submit2(queue, &[info], vk::Fence::null());
        rig.queue.submit_raw(uses, submit).unwrap().unwrap();
    }
    assert_eq!(rig.words(&to), [5]);
}

#[test]
fn the_new_flags_mean_what_the_old_ones_did() {
    use vk::{AccessFlags2 as Flags, ImageLayout, PipelineStageFlags2 as Stages2};
    for (stages, access, same) in [
        (Stages2::COPY, Flags::TRANSFER_READ, Access::TRANSFER_READ),
        (Stages2::CLEAR | Stages2::BLIT, Flags::TRANSFER_WRITE, Access::TRANSFER_WRITE),
        (Stages2::INDEX_INPUT, Flags::INDEX_READ, Access::INDEX),
        (Stages2::VERTEX_ATTRIBUTE_INPUT, Flags::VERTEX_ATTRIBUTE_READ, Access::VERTEX),
        (Stages2::PRE_RASTERIZATION_SHADERS, Flags::UNIFORM_READ, Access::UNIFORM),
    ] {
        assert_eq!(Access::raw2(stages, access), same);
    }
    let layout = ImageLayout::GENERAL;
    for (new, old) in [
        (Flags::SHADER_SAMPLED_READ, vk::AccessFlags::SHADER_READ),
        (Flags::SHADER_STORAGE_WRITE, vk::AccessFlags::SHADER_WRITE),
    ] {
        // SAFETY: neither is declared.
        unsafe {
            let new = TextureAccess::raw2(Stages2::FRAGMENT_SHADER, new, layout);
            assert_eq!(new, TextureAccess::raw(Stages::FRAGMENT_SHADER, old, layout));
        }
    }
}

#[test]
fn its_memory_is_kept_even_if_the_closure_panics() {
    for rig in any_of(["nvidia", "mali"].map(layout), Options::default()) {
        let engine = Engine::new(&rig.device);
        let (from, to) = (rig.holding(&[7], DATA), rig.buffer(4, DATA));
        let (place, (uses, commands)) = (from.raw().unwrap(), declare(&engine, &from, &to));
        drop(from);
        let submit = |queue| {
            // SAFETY: the queue is locked.
            unsafe { engine.vk.queue_wait_idle(queue) }.unwrap();
            rig.hold();
            send(&engine, commands);
            std::panic::resume_unwind(Box::new(()))
        };
        assert!(
            catch_unwind(AssertUnwindSafe(|| rig.queue.submit_raw::<()>(uses, submit))).is_err()
        );
        rig.device.poll().unwrap();
        assert_ne!(rig.holding(&[99], DATA).raw().unwrap(), place);
        rig.resume();
        assert_eq!(rig.words(&to), [8]);
    }
}

#[test]
fn its_barriers_are_on_each_side_and_a_frame_takes_one_more_submit() {
    use Command::*;
    let rig = Rig::like("intel", Options::default());
    let engine_device = EngineDevice::new(&rig, &Options::default());
    let mut raw = engine_device.raw.clone();
    let spy = Spy::on(&mut raw);
    // SAFETY: the engine made the device as the library asks, and outlives it.
    let device = unsafe { Device::from_raw(raw, &Options::default()) }.unwrap();
    let engine = Engine::new(&device);
    let buffer =
        |usage| device.create_buffer_init(&BufferInitDescriptor::new(&[1u32], usage)).unwrap();
    let (from, hidden, seen) = (buffer(DATA), buffer(Usage::STORAGE), buffer(DATA));

    increment(&engine, &from, &hidden);
    assert_eq!(spy.take(), [Dispatch]);
    increment(&engine, &hidden, &seen);
    assert_eq!(spy.take(), [Barrier(Stages::ALL_COMMANDS, true), Dispatch]);

    assert_eq!(device.queue().read_buffer::<u32>(&seen, ..).unwrap(), [3]);
    assert_eq!(spy.take(), [HostBarrier]);

    // The barrier that a staged write ends with also serves the engine's read of it.
    let before = device.counters();
    for frame in 0..10u32 {
        increment(&engine, &from, &hidden);
        device.queue().write_buffer(&from, 0, &[frame]).unwrap();
    }
    let frame = [Barrier(Stages::ALL_COMMANDS, true), Copy, HostBarrier, Dispatch];
    assert_eq!(spy.take().rchunks(4).take(9).collect::<Vec<_>>(), [frame; 9]);
    assert_eq!(device.counters().since(&before).submits, 10);
}

#[test]
fn the_library_does_not_submit_ahead_of_it() {
    let rig = Rig::any("nvidia", Options::default());
    let (engine, from, to) =
        (Engine::new(&rig.device), rig.holding(&[1], DATA), rig.buffer(4, DATA));
    let (uses, commands) = declare(&engine, &from, &to);
    let submit = |_| {
        rig.queue.write_buffer(&from, 0, &[5u32]).unwrap();
        let nested = || rig.queue.submit_raw(rig.device.create_command_encoder(), drop);
        let refused = [
            kind(nested()),
            kind(rig.queue.submit([])),
            kind(rig.queue.read_buffer::<u32>(&to, ..)),
            kind(rig.device.clone().close()),
        ];
        assert_eq!(refused, [ErrorKind::Operation; 4]);
        send(&engine, commands);
    };
    rig.queue.submit_raw(uses, submit).unwrap();
    assert_eq!([rig.words(&to), rig.words(&from)], [[2], [5]]);
}

#[test]
fn the_closure_does_not_run_if_a_declaration_is_refused() {
    let rig = Rig::real();
    let (buffer, mut uses) = (rig.mapped(4, DATA), rig.device.create_command_encoder());
    uses.use_buffer(&buffer, .., Access::STORAGE_READ).unwrap();
    assert_eq!(kind(rig.queue.submit_raw::<()>(uses, |_| unreachable!())), ErrorKind::Validation);
    rig.queue.submit([]).unwrap();
}

#[test]
fn a_frame_ring_waits_for_it() {
    let rig = Rig::any("mali", Options::default());
    let engine = Engine::new(&rig.device);
    let ring =
        rig.device.create_frame_ring(&FrameRingDescriptor::new(256, Usage::STORAGE)).unwrap();
    let results = [0; 3].map(|_| rig.buffer(256, DATA));
    rig.hold();
    rig.releasing_on_demand(|| {
        for (frame, result) in (0u32..).zip(&results) {
            let mut uses = rig.device.create_command_encoder();
            let from = uses.use_frame_ring(&ring).unwrap().push(&[frame; 64]).unwrap();
            let to = uses.use_buffer(result, .., Access::STORAGE_WRITE).unwrap();
            // SAFETY: both are declared.
            let commands = unsafe { engine.record(|it| engine.record_increment(it, from, to)) };
            rig.queue.submit_raw(uses, |_| send(&engine, commands)).unwrap();
        }
    });
    rig.resume();
    assert_eq!(results.map(|it| rig.words(&it)), [1, 2, 3].map(|word| [word; 64]));
}

#[test]
fn the_guard_keeps_other_threads_from_submitting() {
    let rig = Rig::any("nvidia", Options::default());
    let (buffer, guard) = (rig.buffer(4, COPY), rig.device.queue().lock());
    assert_eq!(*guard, rig.device.raw().queue);
    std::thread::scope(|scope| {
        let other = scope.spawn(|| rig.run(|encoder| encoder.clear_buffer(&buffer, ..)).value());
        (0..1000).for_each(|_| std::thread::yield_now());
        assert_eq!(rig.run(|encoder| encoder.clear_buffer(&buffer, ..)).value(), 1);
        drop(guard);
        assert_eq!(other.join().unwrap(), 2);
    });
}

#[test]
fn what_only_the_encoders_commands_use_does_not_wait_for_it() {
    let rig = Rig::any("nvidia", Options::default());
    let (from, to) = (rig.holding(&[6], DATA), rig.buffer(4, READBACK));
    let mut uses = rig.device.create_command_encoder();
    uses.copy_buffer_to_buffer(&from, 0, &to, 0, 4).unwrap();
    rig.queue.submit_raw(uses, drop).unwrap();
    let cost = rig.counting(|| to.map_async(MapMode::Read, ..).unwrap().wait().unwrap());
    assert_eq!((cost.submits, to.get_mapped_range::<u32>(..).unwrap()[0]), (0, 6));
}
