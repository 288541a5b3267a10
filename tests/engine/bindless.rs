//! Buffers that are declared once, and then used by address or in the engine's own submits.

use ash::vk;
use bytemuck::cast_slice;
use vkstage::*;

use crate::common::*;
use crate::kit::{DATA, Engine};
use crate::support::spirv;

fn gpus_with_addresses() -> impl Iterator<Item = Rig> {
    real_and(builtin_layouts(), Options::default().buffer_device_address(true))
}

#[test]
fn a_shader_reaches_packed_buffers_by_their_addresses() {
    for rig in gpus_with_addresses() {
        let engine = Engine::new(&rig.device);
        let pipeline = engine.pipeline(spirv!("increment_address.comp"), &[]);
        let bindings = engine.bindings(&pipeline, &[]);
        let neighbour = rig.holding(&[9; 3], DATA);
        let (from, to) = (rig.recycled(12, DATA), rig.buffer(12, DATA));
        from.use_always(Access::STORAGE_READ).unwrap();
        to.use_always(Access::STORAGE_WRITE).unwrap();
        let addresses = [&from, &to].map(|buffer| buffer.device_address().unwrap());
        // SAFETY: both are always in use, and have three words.
        let dispatch = |commands| unsafe {
            pipeline.dispatch(commands, &bindings, cast_slice(&addresses), [3, 1, 1]);
        };

        rig.queue.write_buffer(&from, 4, &[10u32]).unwrap();
        // SAFETY: as above.
        rig.run(|encoder| unsafe { encoder.record_raw(dispatch) });
        assert_eq!(rig.words(&to), [1, 11, 1]);

        rig.queue.write_buffer(&from, 8, &[20u32]).unwrap();
        rig.queue.submit([]).unwrap();
        // SAFETY: as above.
        unsafe { engine.run(dispatch) };
        assert_eq!(rig.words(&to), [1, 11, 21]);
        assert_eq!(rig.words(&neighbour), [9; 3]);
    }
}

#[test]
fn a_shader_reaches_a_frame_ring_by_its_address() {
    for rig in gpus_with_addresses() {
        let engine = Engine::new(&rig.device);
        let pipeline = engine.pipeline(spirv!("increment_address.comp"), &[]);
        let (bindings, to) = (engine.bindings(&pipeline, &[]), rig.buffer(8, DATA));
        let ring =
            rig.device.create_frame_ring(&FrameRingDescriptor::new(KIB, Usage::STORAGE)).unwrap();
        rig.run(|encoder| {
            let frame = encoder.use_frame_ring(&ring)?;
            frame.push(&[1u32])?;
            let addresses =
                [ring.device_address()? + frame.push(&[5u32, 6])?.offset, to.device_address()?];
            encoder.use_buffer(&to, .., Access::STORAGE_WRITE)?;
            // SAFETY: both are declared, and have two words.
            unsafe {
                encoder.record_raw(|commands| {
                    pipeline.dispatch(commands, &bindings, cast_slice(&addresses), [2, 1, 1])
                })
            }
        });
        assert_eq!(rig.words(&to), [6, 7]);
    }
}

#[test]
fn the_engines_own_submit_sees_zeros_and_earlier_writes_at_once() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (from, to) = (rig.recycled(8, DATA), rig.buffer(8, DATA));
        rig.queue.write_buffer(&from, 0, &[5u32]).unwrap();
        let raws = [&from, &to].map(|buffer| buffer.use_always(Access::STORAGE_WRITE).unwrap());
        // SAFETY: both are always in use.
        unsafe { engine.run(|commands| engine.record_increment(commands, raws[0], raws[1])) };
        assert_eq!(rig.words(&to), [6, 1]);
    }
}

#[test]
fn neither_a_write_nor_a_drop_disturbs_the_engines_unfinished_submit() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (from, to) = (rig.holding(&[1], DATA), rig.buffer(4, DATA));
        let raws = [&from, &to].map(|buffer| buffer.use_always(Access::STORAGE_WRITE).unwrap());
        rig.wait_idle();

        rig.hold();
        // SAFETY: both are always in use.
        unsafe { engine.run(|commands| engine.record_increment(commands, raws[0], raws[1])) };
        let written = rig.counting(|| rig.queue.write_buffer(&from, 0, &[50u32]).unwrap());
        assert_eq!((written.direct_writes, written.staged_writes), (0, 1));
        drop(from);
        rig.device.trim().unwrap();
        let _would_take_its_place = rig.holding(&[70], DATA);
        rig.resume();
        assert_eq!(rig.words(&to), [2]);
    }
}

#[test]
fn a_dropped_buffer_is_freed_only_after_the_engines_submits() {
    let rig = Rig::any("intel", Options::default());
    let engine = Engine::new(&rig.device);
    let buffer =
        rig.device.create_buffer(&BufferDescriptor::new(MIB, DATA).dedicated(true)).unwrap();
    let raw = buffer.use_always(Access::TRANSFER_WRITE).unwrap();
    rig.wait_idle();
    rig.hold();
    // SAFETY: it is always in use.
    unsafe {
        engine.run(|commands| engine.vk.cmd_fill_buffer(commands, raw.buffer, 0, vk::WHOLE_SIZE, 1))
    };
    drop(buffer);
    rig.device.trim().unwrap();
    assert_eq!(rig.device.memory_report().total().used, MIB);
    rig.resume();
    rig.wait_idle();
    assert_eq!(rig.device.memory_report().total().used, 0);
}

#[test]
fn what_cannot_be_always_in_use_is_refused_and_unchanged() {
    let rig = Rig::like("intel", Options::default());
    let (plain, mapped, destroyed) =
        (rig.buffer(4, COPY), rig.mapped(4, DATA), rig.buffer(4, DATA));
    destroyed.destroy();
    let refused = [
        plain.use_always(Access::STORAGE_READ),
        mapped.use_always(Access::STORAGE_READ),
        destroyed.use_always(Access::STORAGE_READ),
        rig.buffer(4, Usage::MAP_READ | Usage::COPY_DST).use_always(Access::TRANSFER_WRITE),
    ];
    assert_eq!(refused.map(kind), [ErrorKind::Validation; 4]);
    mapped.unmap().unwrap();
    for buffer in [plain, mapped] {
        let written = rig.counting(|| rig.queue.write_buffer(&buffer, 0, &[1u32]).unwrap());
        assert_eq!(written.direct_writes, 1);
    }
}

#[test]
fn an_address_needs_the_option_and_a_live_buffer_that_is_not_mappable() {
    let plain = Rig::real();
    assert_eq!(kind(plain.buffer(4, DATA).device_address()), ErrorKind::Unsupported);
    let rig = gpus_with_addresses().next().unwrap();
    let (mappable, destroyed) = (rig.buffer(4, Usage::MAP_READ), rig.buffer(4, DATA));
    destroyed.destroy();
    assert_eq!([mappable, destroyed].map(|b| kind(b.device_address())), [ErrorKind::Validation; 2]);
}
