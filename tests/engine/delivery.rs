//! A call that returns `Ok` has delivered its writes, and has recorded the barriers that the
//! engine and the CPU rely on.

use ash::vk::{self, PipelineStageFlags as Stages};
use vkstage::emulator::Fault;
use vkstage::*;

use crate::common::*;
use crate::kit::*;

/// Adopts the engine's device, with a spy on the commands that reach its queue.
fn spied(engine_device: &EngineDevice<'_>) -> (Device, Spy) {
    let mut raw = engine_device.raw.clone();
    let spy = Spy::on(&mut raw);
    // SAFETY: the engine made the device as the library asks, and each caller drops it last.
    (unsafe { Device::from_raw(raw, &Options::default()) }.unwrap(), spy)
}

/// A second library instance on the rig's device. To it, the rig is the engine.
fn adopt_again(rig: &Rig) -> Device {
    // SAFETY: the rig outlives the result, and the tests use the two in turn, on one thread.
    unsafe { Device::from_raw(rig.device.raw().clone(), &Options::default()) }.unwrap()
}

fn import(device: &Device, buffer: &Buffer) -> Buffer {
    let (raw, descriptor) = (buffer.raw().unwrap(), BufferDescriptor::new(buffer.size(), COPY));
    // SAFETY: each caller keeps the buffer for longer than the import, and imports it once.
    unsafe { device.import_buffer(raw.buffer, raw.offset, &descriptor) }.unwrap()
}

#[test]
fn a_plain_submit_sees_what_submit_raw_wrote_to_a_buffer_that_it_need_not_declare() {
    let rig = Rig::any("nvidia", Options::default());
    let engine_device = EngineDevice::new(&rig, &Options::default());
    let (device, spy) = spied(&engine_device);
    let (engine, queue) = (Engine::new(&device), device.queue());
    let create = || device.create_buffer_init(&BufferInitDescriptor::new(&[0u32], COPY)).unwrap();
    let (always, owner, late, result) = (create(), create(), create(), create());
    always.use_always(Access::TRANSFER_READ).unwrap();
    let result_raw = result.use_always(Access::TRANSFER_READ).unwrap();

    for (word, buffer) in [(7, always), (8, import(&device, &owner)), (9, late.clone())] {
        let mut uses = device.create_command_encoder();
        if buffer == late {
            uses.use_buffer_always(&late, Access::TRANSFER_READ).unwrap();
        }
        let raw = uses.use_buffer(&buffer, .., Access::TRANSFER_WRITE).unwrap();
        let region =
            vk::BufferCopy { src_offset: raw.offset, dst_offset: result_raw.offset, size: 4 };
        // SAFETY: the fill is declared, and nothing else is using the copy's destination.
        unsafe {
            let fill = |it| engine.vk.cmd_fill_buffer(it, raw.buffer, raw.offset, 4, word);
            queue.submit_raw(uses, |_| engine.run(fill)).unwrap();
            engine
                .run(|it| engine.vk.cmd_copy_buffer(it, raw.buffer, result_raw.buffer, &[region]));
        }
        let commands = spy.take();
        let [.., Command::Fill, barrier, Command::Copy] = commands[..] else {
            panic!("there is no barrier between the fill and the copy in {commands:?}");
        };
        assert!(
            [Command::Barrier(Stages::TRANSFER, true), Command::HostBarrier].contains(&barrier)
        );

        // The library knows nothing of the copy's write, so ordering it is the engine's job.
        let written = [vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::TRANSFER_WRITE)
            .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE)];
        let (from, to, flags) = (Stages::TRANSFER, Stages::ALL_COMMANDS, Default::default());
        // SAFETY: a memory barrier names no object.
        unsafe {
            engine.run(|it| engine.vk.cmd_pipeline_barrier(it, from, to, flags, &written, &[], &[]))
        };
        assert_eq!(queue.read_buffer::<u32>(&result, ..).unwrap(), [word]);
    }
}

#[test]
fn submit_raw_makes_no_second_submit_for_what_it_only_reads() {
    let rig = Rig::any("nvidia", Options::default());
    let buffer = rig.holding(&[1], DATA);
    buffer.use_always(Access::STORAGE_READ).unwrap();
    let mut uses = rig.device.create_command_encoder();
    uses.use_buffer(&buffer, .., Access::STORAGE_READ).unwrap();
    assert_eq!(rig.counting(|| rig.queue.submit_raw(uses, drop).unwrap()).submits, 1);
}

#[test]
fn submit_raw_fails_if_it_cannot_put_a_texture_back_in_its_layout() {
    let rig = Rig::on("nvidia");
    let descriptor = TextureDescriptor::new([4, 4, 1], vk::Format::R32_UINT, TextureUsage::all());
    let texture = rig.device.create_texture(&descriptor).unwrap();
    texture.use_always(TextureAccess::SAMPLED).unwrap();
    let mut uses = rig.device.create_command_encoder();
    uses.use_texture(&texture, TextureAccess::COLOR_ATTACHMENT).unwrap();

    let run_out = |_| rig.emulator().fail(Fault::out_of_memory(1).times(u64::MAX));
    let submitted = rig.queue.submit_raw(uses, run_out);
    rig.emulator().heal();
    assert_eq!(texture.layout(), vk::ImageLayout::COLOR_ATTACHMENT_OPTIMAL);
    assert_eq!(kind(submitted), ErrorKind::OutOfMemory);
    rig.queue.submit([]).unwrap();
    assert_eq!(texture.layout(), vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL);
}

#[test]
fn a_declaration_for_life_that_fails_leaves_a_texture_due_back_in_its_old_layout() {
    let rig = Rig::on("nvidia");
    let descriptor = TextureDescriptor::new([4, 4, 1], vk::Format::R32_UINT, TextureUsage::all());
    let run_out = |call| rig.emulator().fail(Fault::out_of_memory(call).times(u64::MAX));
    for failing_call in 1.. {
        let texture = rig.device.create_texture(&descriptor).unwrap();
        texture.use_always(TextureAccess::SAMPLED).unwrap();
        let mut uses = rig.device.create_command_encoder();
        uses.use_texture(&texture, TextureAccess::COLOR_ATTACHMENT).unwrap();
        rig.queue.submit_raw(uses, |_| run_out(1)).unwrap_err();
        rig.emulator().heal();

        run_out(failing_call);
        let declared = texture.use_always(TextureAccess::COLOR_ATTACHMENT);
        rig.emulator().heal();
        if declared.is_ok() {
            return assert!(failing_call > 1);
        }
        rig.queue.submit([]).unwrap();
        assert_eq!(texture.layout(), vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL, "{failing_call}");
    }
}

#[test]
fn submit_raw_fails_if_a_running_copy_keeps_it_from_putting_a_texture_back() {
    let rig = Rig::like("intel", Options::default());
    let descriptor = TextureDescriptor::new([4, 4, 1], vk::Format::R32_UINT, TextureUsage::all());
    let (texture, buffer) = (rig.device.create_texture(&descriptor).unwrap(), rig.buffer(4, COPY));
    texture.use_always(TextureAccess::SAMPLED).unwrap();
    let mut uses = rig.device.create_command_encoder();
    uses.use_texture(&texture, TextureAccess::COLOR_ATTACHMENT).unwrap();

    let filled = rig.queue.write_buffer_with(&buffer, .., |_| {
        // Once this write is queued, no submit can go until the buffer is filled.
        rig.queue.submit_raw(uses, |_| rig.queue.write_buffer(&buffer, 0, &[1u32]).unwrap())
    });
    assert_eq!(kind(filled), ErrorKind::Operation);
    rig.queue.submit([]).unwrap();
    assert_eq!(texture.layout(), vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL);
}

#[test]
fn a_write_to_an_imported_buffer_arrives_when_every_handle_is_dropped() {
    let rig = Rig::any("nvidia", Options::default());
    let buffer = rig.holding(&[1], COPY);
    rig.wait_idle();
    let guest = adopt_again(&rig);
    guest.queue().write_buffer(&import(&guest, &buffer), 0, &[2u32]).unwrap();
    drop(guest);
    assert_eq!(rig.words(&buffer), [2]);
}

#[test]
fn a_write_to_an_imported_texture_arrives_when_every_handle_is_dropped() {
    let rig = Rig::any("nvidia", Options::default());
    let descriptor = TextureDescriptor::new([1; 3], vk::Format::R32_UINT, TextureUsage::all());
    let texture = rig.device.create_texture(&descriptor).unwrap();
    let write = |queue: Queue, texture: &Texture, word: u32| {
        queue.write_texture(texture, &[word], Default::default(), [1; 3]).unwrap()
    };
    write(rig.device.queue(), &texture, 1);
    rig.wait_idle();
    let guest = adopt_again(&rig);
    // SAFETY: the image outlives the result, whose write leaves it in the layout that it has now.
    let imported =
        unsafe { guest.import_texture(texture.raw().unwrap(), &descriptor, texture.layout()) };
    write(guest.queue(), &imported.unwrap(), 2);
    drop(guest);
    assert_eq!(rig.queue.read_texture::<u32>(&texture, [1; 3]).unwrap(), [2]);
}

#[test]
fn a_close_that_cannot_deliver_a_write_fails_and_can_be_called_again() {
    let rig = Rig::on("nvidia");
    let buffer = rig.holding(&[0], COPY);
    rig.wait_idle();
    let mut refusals = 0;
    // Two calls in a row fail, which defeats the submit's own retry. `nth` moves through its calls.
    for nth in 1..12 {
        let mut guest = adopt_again(&rig);
        guest.queue().write_buffer(&import(&guest, &buffer), 0, &[nth as u32]).unwrap();
        rig.emulator().fail(Fault::out_of_memory(nth).times(2));
        let closed = guest.close();
        rig.emulator().heal();
        if let Err(error) = closed {
            assert!(error.kind() == ErrorKind::OutOfMemory && !guest.is_lost(), "{error:?}");
            refusals += 1;
            guest.close().unwrap();
        }
        assert_eq!(rig.words(&buffer), [nth as u32]);
    }
    assert!(refusals > 0);
}

/// Has the GPU write a buffer whose usage keeps the CPU away from it.
fn written_by_the_gpu(engine: &Engine, input: &Buffer) -> Buffer {
    let descriptor = BufferDescriptor::new(input.size(), Usage::STORAGE);
    let output = engine.device.create_buffer(&descriptor).unwrap();
    let mut encoder = engine.device.create_command_encoder();
    engine.increment(&mut encoder, input, &output).unwrap();
    engine.device.queue().submit([encoder.finish().unwrap()]).unwrap().wait().unwrap();
    output
}

#[test]
fn the_cpu_gets_bytes_that_the_gpu_wrote_only_after_a_host_barrier() {
    type GpuWrite = fn(&Engine, &Buffer) -> Buffer;
    let gpu_writes: [GpuWrite; 3] = [
        written_by_the_gpu,
        |engine, input| {
            let output = engine.device.create_buffer(&BufferDescriptor::new(4, DATA)).unwrap();
            let raw = [(input, Access::STORAGE_READ), (&output, Access::STORAGE_WRITE)]
                .map(|(buffer, access)| buffer.use_always(access).unwrap());
            // SAFETY: both buffers are always in use in these ways.
            unsafe { engine.run(|commands| engine.record_increment(commands, raw[0], raw[1])) };
            output
        },
        // The inner write is staged, and is still queued when the buffer is dropped.
        |engine, _| {
            let output = engine.device.create_buffer(&BufferDescriptor::new(4, DATA)).unwrap();
            let (queue, overtaken) = (engine.device.queue(), output.clone());
            let fill = |_: &mut Writer<'_>| queue.write_buffer(&overtaken, 0, &[1u32]);
            queue.write_buffer_with(&output, .., fill).unwrap();
            output
        },
    ];
    for gpu_write in gpu_writes {
        let rig = Rig::like("intel", Options::default());
        let engine_device = EngineDevice::new(&rig, &Options::default());
        let (device, spy) = spied(&engine_device);
        let engine = Engine::new(&device);
        let create =
            || device.create_buffer_init(&BufferInitDescriptor::new(&[1u32], DATA)).unwrap();
        let mut kept = vec![create()];
        let written = gpu_write(&engine, &kept[0]).raw().unwrap();

        let mut commands = Vec::new();
        while kept.last().unwrap().raw().unwrap() != written {
            assert!(kept.len() < 3, "the bytes were not reused after wait_idle");
            if kept.len() > 1 {
                device.wait_idle(FOREVER).unwrap();
            }
            commands.extend(spy.take());
            kept.push(create());
        }
        assert_eq!(commands.last(), Some(&Command::HostBarrier), "{commands:?}");
    }
}

#[test]
fn a_frame_that_drops_what_the_gpu_wrote_has_no_more_barriers_than_on_a_discrete_gpu() {
    let barriers = ["intel", "nvidia"].map(|gpu| {
        let rig = Rig::on(gpu);
        let (engine, input) = (Engine::new(&rig.device), rig.holding(&[1], DATA));
        let frames = || (0..10).for_each(|_| drop(written_by_the_gpu(&engine, &input)));
        frames();
        let Counters { barriers, submits, blocks_allocated, .. } = rig.counting(frames);
        assert_eq!((submits, blocks_allocated), (10, 0));
        barriers
    });
    assert_eq!(barriers, [20, 20]);
}
