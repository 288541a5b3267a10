//! Vulkan usages that WebGPU has no name for, alignments, and the engine's own buffers.

use ash::ext::conditional_rendering;
use ash::vk::{
    self, AccessFlags2 as Flags, BufferUsageFlags as Raw, PipelineStageFlags2 as Stages,
};
use vkstage::*;

use crate::common::*;
use crate::kit::*;
use crate::support::spirv;

fn describe(size: u64, usage: Usage, raw: Raw) -> BufferDescriptor<'static> {
    // SAFETY: each test has the flags' extensions on, or a spy that keeps them from the driver.
    unsafe { BufferDescriptor::new(size, usage).raw_usage(raw) }
}

#[test]
fn a_shader_reads_and_writes_texel_buffers() {
    use vk::DescriptorType as Kind;
    for rig in any_of(["nvidia", "mali"].map(layout), Options::default()) {
        let engine = Engine::new(&rig.device);
        let create = |raw| rig.device.create_buffer(&describe(12, COPY, raw)).unwrap();
        // The first of each is there so that the second has an offset.
        let [_a, from] = [Raw::UNIFORM_TEXEL_BUFFER; 2].map(create);
        let [_b, to] = [Raw::STORAGE_TEXEL_BUFFER; 2].map(create);
        rig.queue.write_buffer(&from, 4, &[6u32]).unwrap();

        let kinds = [Kind::UNIFORM_TEXEL_BUFFER, Kind::STORAGE_TEXEL_BUFFER];
        let pipeline = engine.pipeline(spirv!("increment_texels.comp"), &kinds);
        let (bindings, mut encoder) =
            (engine.bindings(&pipeline, &[]), rig.device.create_command_encoder());
        let uses = [(&from, Flags::SHADER_SAMPLED_READ), (&to, Flags::SHADER_STORAGE_WRITE)];
        for (binding, (buffer, access)) in uses.into_iter().enumerate() {
            let raw = encoder
                .use_buffer(buffer, .., Access::raw2(Stages::COMPUTE_SHADER, access))
                .unwrap();
            assert_ne!(raw.offset, 0);
            let info =
                vk::BufferViewCreateInfo::default().buffer(raw.buffer).format(vk::Format::R32_UINT);
            // SAFETY: the buffer has the usage, and the set is new.
            unsafe {
                let view =
                    engine.vk.create_buffer_view(&info.offset(raw.offset).range(raw.size), None);
                let views = [engine.own(view.unwrap())];
                let write = vk::WriteDescriptorSet::default()
                    .dst_set(bindings.set)
                    .dst_binding(binding as u32);
                let write = write.descriptor_type(kinds[binding]).texel_buffer_view(&views);
                engine.vk.update_descriptor_sets(&[write], &[]);
            }
        }
        // SAFETY: both are declared.
        unsafe { encoder.record_raw(|it| pipeline.dispatch(it, &bindings, &[], [3, 1, 1])) }
            .unwrap();
        rig.queue.submit([encoder.finish().unwrap()]).unwrap();
        assert_eq!(rig.words(&to), [1, 7, 1]);
        drop(engine);
    }
}

#[test]
fn a_buffer_decides_whether_a_dispatch_runs() {
    let mut wanted =
        vk::PhysicalDeviceConditionalRenderingFeaturesEXT::default().conditional_rendering(true);
    let (features, names) = (
        vk::PhysicalDeviceFeatures2::default().push_next(&mut wanted),
        [conditional_rendering::NAME],
    );
    // SAFETY: the extension depends on no other, and the structure is its own.
    let descriptor =
        unsafe { DeviceDescriptor::default().extensions(&[], &names).features(&features) };
    if Rig::real().device.info().name.contains("SwiftShader") {
        return assert_eq!(kind(Device::new(&descriptor)), ErrorKind::Unsupported);
    }
    let rig = Rig::open(None, descriptor);
    let engine = Engine::new(&rig.device);
    let functions = conditional_rendering::Device::new(&rig.device.raw().instance, &engine.vk);
    let conditions =
        rig.device.create_buffer(&describe(8, COPY, Raw::CONDITIONAL_RENDERING_EXT)).unwrap();
    rig.queue.write_buffer(&conditions, 4, &[1u32]).unwrap();

    let access =
        Access::raw2(Stages::CONDITIONAL_RENDERING_EXT, Flags::CONDITIONAL_RENDERING_READ_EXT);
    for (offset, expected) in [(0, 0), (4, 4)] {
        let (from, to) = (rig.holding(&[3], DATA), rig.buffer(4, DATA));
        rig.run(|encoder| {
            let condition = encoder.use_buffer(&conditions, offset..offset + 4, access)?;
            let from = encoder.use_buffer(&from, .., Access::STORAGE_READ)?;
            let to = encoder.use_buffer(&to, .., Access::STORAGE_WRITE)?;
            let info = vk::ConditionalRenderingBeginInfoEXT::default()
                .buffer(condition.buffer)
                .offset(condition.offset);
            // SAFETY: all three are declared, and the extension is on.
            unsafe {
                encoder.record_raw(|commands| {
                    (functions.fp().cmd_begin_conditional_rendering_ext)(commands, &info);
                    engine.record_increment(commands, from, to);
                    (functions.fp().cmd_end_conditional_rendering_ext)(commands);
                })
            }
        });
        assert_eq!(rig.words(&to), [expected]);
    }
}

#[test]
fn each_flag_reaches_the_driver_on_packed_and_zeroed_buffers_and_allows_its_access() {
    let (build, trace) = (Stages::ACCELERATION_STRUCTURE_BUILD_KHR, Stages::RAY_TRACING_SHADER_KHR);
    let cases = [
        (Raw::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR, build, Flags::SHADER_READ),
        (Raw::ACCELERATION_STRUCTURE_STORAGE_KHR, build, Flags::ACCELERATION_STRUCTURE_WRITE_KHR),
        (Raw::SHADER_BINDING_TABLE_KHR, trace, Flags::SHADER_BINDING_TABLE_READ_KHR),
        (Raw::RESOURCE_DESCRIPTOR_BUFFER_EXT, trace, Flags::DESCRIPTOR_BUFFER_READ_EXT),
        (
            Raw::CONDITIONAL_RENDERING_EXT,
            Stages::ALL_COMMANDS,
            Flags::CONDITIONAL_RENDERING_READ_EXT,
        ),
        (Raw::UNIFORM_TEXEL_BUFFER, trace, Flags::SHADER_SAMPLED_READ),
    ];
    let rig = Rig::any("nvidia", Options::default());
    let engine_device = EngineDevice::new(&rig, &Options::default());
    let mut raw = engine_device.raw.clone();
    let spy = Spy::on(&mut raw);
    // SAFETY: the engine made the device as the library asks, and outlives it.
    let device = unsafe { Device::from_raw(raw, &Options::default()) }.unwrap();
    let (queue, all) = (device.queue(), cases.iter().fold(Raw::empty(), |all, case| all | case.0));
    let plain = device.create_buffer(&BufferDescriptor::new(12, DATA)).unwrap();
    assert!(!spy.usage_of(plain.raw().unwrap().buffer).intersects(all));

    for (flag, stages, access) in cases {
        let create = |dedicated| {
            device.create_buffer(&describe(12, COPY, flag).dedicated(dedicated)).unwrap()
        };
        let [first, second, alone] = [false, false, true].map(create);
        let [a, b, c] = [&first, &second, &alone].map(|it| it.raw().unwrap());
        assert_eq!([a, c].map(|it| spy.usage_of(it.buffer) & all), [flag; 2]);
        assert!(a.buffer == b.buffer && a.offset != b.offset);
        assert!(flag != Raw::ACCELERATION_STRUCTURE_STORAGE_KHR || b.offset % 256 == 0);

        let (access, mut encoder) = (Access::raw2(stages, access), device.create_command_encoder());
        let refused = encoder.use_buffer(&plain, .., access).unwrap_err().to_string();
        assert!(
            refused.contains(&format!("{flag:?}")) && refused.contains("raw_usage"),
            "{refused}"
        );
        assert_eq!(kind(plain.use_always(access)), ErrorKind::Validation);
        encoder.use_buffer(&second, .., access).unwrap();
        queue.write_buffer(&second, 4, &[9u32]).unwrap();
        let before = device.counters();
        queue.submit([encoder.finish().unwrap()]).unwrap();
        assert_eq!(device.counters().since(&before).bytes_zeroed_on_gpu, 8);
        assert_eq!(queue.read_buffer::<u32>(&second, ..).unwrap(), [0, 9, 0]);
    }
}

#[test]
fn a_storage_buffer_is_scratch_only_with_an_address_and_never_an_attachment() {
    let scratch = Access::raw(
        vk::PipelineStageFlags::ACCELERATION_STRUCTURE_BUILD_KHR,
        vk::AccessFlags::ACCELERATION_STRUCTURE_WRITE_KHR,
    );
    let traced = Access::raw2(Stages::FRAGMENT_SHADER, Flags::ACCELERATION_STRUCTURE_READ_KHR);
    let drawn = Access::raw2(Stages::COLOR_ATTACHMENT_OUTPUT, Flags::COLOR_ATTACHMENT_WRITE);
    for has_address in [false, true] {
        let rig = Rig::real_with(Options::default().buffer_device_address(has_address));
        let (buffer, mut encoder) = (rig.buffer(4, DATA), rig.device.create_command_encoder());
        let accepted =
            [scratch, traced, drawn].map(|it| encoder.use_buffer(&buffer, .., it).is_ok());
        assert_eq!(accepted, [has_address, false, false]);
        let addressed = rig.device.create_buffer(&describe(4, COPY, Raw::SHADER_DEVICE_ADDRESS));
        assert_eq!(
            addressed.err().map(|it| it.kind()),
            (!has_address).then_some(ErrorKind::Unsupported)
        );
    }
}

#[test]
fn a_descriptor_takes_an_alignment_and_all_of_a_ported_buffers_flags() {
    let rig = Rig::real();
    let create = |descriptor| rig.device.create_buffer(&descriptor);
    let plain = rig.buffer(4, COPY);
    let ported =
        create(describe(4, Usage::empty(), Raw::VERTEX_BUFFER | Raw::TRANSFER_DST)).unwrap();
    assert_eq!(ported.usage(), Usage::VERTEX | Usage::COPY_DST);
    for alignment in [1, 512, 4096, 1 << 16] {
        let descriptor = BufferInitDescriptor::new(&[5u32], COPY).alignment(alignment);
        let buffer = rig.device.create_buffer_init(&descriptor).unwrap();
        let raw = buffer.raw().unwrap();
        assert_eq!([raw.buffer, ported.raw().unwrap().buffer], [plain.raw().unwrap().buffer; 2]);
        assert!(raw.offset > 0 && raw.offset.is_multiple_of(alignment), "{raw:?}");
        assert_eq!(rig.words(&buffer), [5]);
    }
    for refused in [
        BufferDescriptor::new(4, COPY).alignment(0),
        BufferDescriptor::new(4, COPY).alignment(48),
        describe(4, Usage::MAP_WRITE, Raw::UNIFORM_TEXEL_BUFFER),
        describe(4, Usage::MAP_WRITE, Raw::UNIFORM_BUFFER),
    ] {
        assert_eq!(kind(create(refused)), ErrorKind::Validation, "{refused:?}");
    }
}

/// A buffer of the engine's that only transfers can use.
fn engines_buffer(engine: &Engine, size: u64) -> vk::Buffer {
    let info =
        vk::BufferCreateInfo::default().size(size).usage(Raw::TRANSFER_SRC | Raw::TRANSFER_DST);
    // SAFETY: the memory is made to the buffer's needs, and the engine keeps both.
    unsafe {
        let buffer = engine.vk.create_buffer(&info, None).unwrap();
        let needs = engine.vk.get_buffer_memory_requirements(buffer);
        let info = vk::MemoryAllocateInfo::default().allocation_size(needs.size);
        let info = info.memory_type_index(needs.memory_type_bits.trailing_zeros());
        let memory = engine.own(engine.vk.allocate_memory(&info, None).unwrap());
        engine.vk.bind_buffer_memory(buffer, memory, 0).unwrap();
        engine.own(buffer)
    }
}

#[test]
fn an_imported_buffer_keeps_its_bytes_and_is_fenced_off_from_the_engines_submits() {
    const WORDS: u64 = 4096;
    let rig = Rig::any("nvidia", Options::default());
    let engine_device = EngineDevice::new(&rig, &Options::default());
    let mut raw = engine_device.raw.clone();
    let spy = Spy::on(&mut raw);
    // SAFETY: the engine made the device as the library asks, and outlives it.
    let device = unsafe { Device::from_raw(raw, &Options::default()) }.unwrap();
    let (engine, queue) = (Engine::new(&device), device.queue());
    let theirs = engines_buffer(&engine, 256 + 4 * WORDS);
    // SAFETY: the buffer has those bytes, and the engine keeps it.
    let import = |offset, size, usage| unsafe {
        device.import_buffer(theirs, offset, &BufferDescriptor::new(size, usage))
    };
    assert_eq!(
        [kind(import(4, 4, COPY)), kind(import(0, 4, READBACK))],
        [ErrorKind::Validation; 2]
    );
    let (head, body) = (import(0, 256, COPY).unwrap(), import(256, 4 * WORDS, COPY).unwrap());
    assert_eq!(body.raw().map(|it| (it.buffer, it.offset)), Ok((theirs, 256)));

    // SAFETY: the buffer is the engine's to fill.
    unsafe { engine.run(|it| engine.vk.cmd_fill_buffer(it, theirs, 0, vk::WHOLE_SIZE, 7)) };
    // Enough for the scatter shader, which this `VkBuffer` does not allow.
    (0..WORDS).step_by(2).for_each(|word| queue.write_buffer(&body, 4 * word, &[1u32]).unwrap());
    queue.submit([]).unwrap();
    let before = Command::Barrier(vk::PipelineStageFlags::ALL_COMMANDS, true);
    assert_eq!(spy.take(), [Command::Fill, before, Command::Copy, Command::HostBarrier]);
    assert_eq!(queue.read_buffer::<[u32; 2]>(&body, ..).unwrap(), [[1, 7]; WORDS as usize / 2]);

    // A write outlives the handle, since the bytes do.
    queue.write_buffer(&head, 0, &[2u32]).unwrap();
    drop(head);
    assert_eq!(queue.read_buffer::<u32>(&import(0, 8, COPY).unwrap(), ..).unwrap(), [2, 7]);
    assert_eq!(device.memory_report().heaps.iter().map(|it| it.buffers.allocated).sum::<u64>(), 0);
}
