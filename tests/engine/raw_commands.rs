//! Declaring uses, and the engine's commands inside an encoder.

use std::panic::{AssertUnwindSafe, catch_unwind};

use ash::vk::{AccessFlags, PipelineStageFlags as Stages};
use vkstage::*;

use crate::common::*;
use crate::kit::{DATA, Engine};

#[test]
fn no_lazy_clear_wipes_what_the_engine_wrote() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (buffer, copy) = (rig.recycled(32, DATA), rig.buffer(32, COPY));
        rig.run(|encoder| engine.fill(encoder, &buffer, 8..16, 7));
        assert_eq!(rig.words(&buffer), [0, 0, 7, 7, 0, 0, 0, 0]);
        rig.copy(&buffer, &copy);
        assert_eq!(rig.words(&copy), [0, 0, 7, 7, 0, 0, 0, 0]);

        let mappable = rig.recycled(16, Usage::MAP_READ | Usage::COPY_DST);
        rig.run(|encoder| engine.fill(encoder, &mappable, 4..8, 9));
        mappable.map_async(MapMode::Read, ..).unwrap().wait().unwrap();
        assert_eq!(*mappable.get_mapped_range::<u32>(..).unwrap(), [0, 9, 0, 0]);
    }
}

#[test]
fn what_a_declared_write_skips_is_zero() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (short, long) = (rig.holding(&[4, 5], DATA), rig.recycled(16, DATA));
        rig.run(|encoder| engine.increment(encoder, &short, &long));
        assert_eq!(rig.words(&long), [5, 6, 0, 0]);
    }
}

#[test]
fn only_the_declared_range_is_zeroed_and_only_once() {
    let rig = Rig::any("nvidia", Options::default());
    let buffer = rig.buffer(4096, DATA);
    let zeroed_by_using = |range| {
        let declare = |encoder: &mut CommandEncoder| {
            encoder.use_buffer(&buffer, range, Access::STORAGE_READ).map(drop)
        };
        rig.counting(|| drop(rig.run(declare))).bytes_zeroed_on_gpu
    };
    assert_eq!([256..512, 256..512, 0..1024, 0..0].map(zeroed_by_using), [256, 0, 768, 0]);
}

#[test]
fn every_byte_of_an_odd_sized_buffer_is_zero_to_the_engine() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (odd, seen) = (rig.recycled(31, COPY), rig.filled(&[0xff; 32], COPY));
        rig.queue.write_buffer(&odd, 24, &[1u8, 2, 3, 4]).unwrap();
        rig.run(|encoder| {
            let from = encoder.use_buffer(&odd, .., Access::TRANSFER_READ)?;
            let to = encoder.use_buffer(&seen, .., Access::TRANSFER_WRITE)?;
            let all = ash::vk::BufferCopy {
                src_offset: from.offset,
                dst_offset: to.offset,
                size: from.size,
            };
            // SAFETY: both uses are declared.
            unsafe {
                encoder.record_raw(|commands| {
                    engine.vk.cmd_copy_buffer(commands, from.buffer, to.buffer, &[all])
                })
            }
        });
        assert_eq!(rig.read(&seen), [&[0; 24][..], &[1, 2, 3, 4, 0, 0, 0, 0xff]].concat());
    }
}

#[test]
fn zeros_are_decided_in_the_order_of_submission() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (new, seen) = (rig.recycled(8, DATA), rig.buffer(8, DATA));
        let [mut dropped, mut reads, mut writes] =
            [(); 3].map(|()| rig.device.create_command_encoder());
        engine.fill(&mut dropped, &new, .., 3).unwrap();
        engine.increment(&mut reads, &new, &seen).unwrap();
        engine.fill(&mut writes, &new, 4.., 7).unwrap();
        drop(dropped.finish());
        rig.queue.submit([writes.finish().unwrap(), reads.finish().unwrap()]).unwrap();
        assert_eq!(rig.words(&seen), [1, 8]);
    }
}

#[test]
fn raw_and_library_commands_run_in_the_order_recorded() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (a, b) = (rig.buffer(8, DATA), rig.buffer(8, DATA));
        for _ in 0..3 {
            rig.run(|encoder| {
                (0..10).try_for_each(|_| {
                    engine.increment(encoder, &a, &b)?;
                    encoder.copy_buffer_to_buffer(&b, 0, &a, 0, None)
                })?;
                encoder.clear_buffer(&a, 4..)
            });
        }
        assert_eq!(rig.words(&b), [30, 10]);
    }
}

#[test]
fn a_write_does_not_disturb_raw_commands_in_flight() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (from, to) = (rig.holding(&[1], DATA), rig.buffer(4, DATA));
        rig.hold();
        rig.run(|encoder| engine.increment(encoder, &from, &to));
        rig.queue.write_buffer(&from, 0, &[50u32]).unwrap();
        rig.resume();
        assert_eq!([rig.words(&from), rig.words(&to)], [[50], [2]]);
    }
}

#[test]
fn a_dropped_buffer_lives_until_its_raw_commands_finish() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (from, to) = (rig.holding(&[1], DATA), rig.buffer(4, DATA));
        let mut encoder = rig.device.create_command_encoder();
        engine.increment(&mut encoder, &from, &to).unwrap();
        drop(from);
        rig.hold();
        rig.queue.submit([encoder.finish().unwrap()]).unwrap();
        let _would_take_its_place = rig.holding(&[50], DATA);
        rig.resume();
        assert_eq!(rig.words(&to), [2]);
    }
}

#[test]
fn a_buffer_destroyed_after_its_use_is_declared_is_safe_to_record_and_refused_at_submit() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let descriptor = BufferDescriptor::new(MIB, DATA).dedicated(true).label("gone");
        let (gone, kept) =
            (rig.device.create_buffer(&descriptor).unwrap(), rig.holding(&[5], DATA));
        let allocated = || rig.device.memory_report().total().used;
        let mut encoder = rig.device.create_command_encoder();
        let from = encoder.use_buffer(&gone, .., Access::STORAGE_READ).unwrap();
        let to = encoder.use_buffer(&kept, .., Access::STORAGE_WRITE).unwrap();
        gone.destroy();
        rig.device.trim().unwrap();
        assert!(allocated() >= MIB);

        // SAFETY: both uses are declared.
        unsafe { encoder.record_raw(|commands| engine.record_increment(commands, from, to)) }
            .unwrap();
        let error = rig.queue.submit([encoder.finish().unwrap()]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Validation);
        assert!(error.to_string().contains("\"gone\" is destroyed"), "{error}");
        assert_eq!(rig.words(&kept), [5]);
        rig.device.trim().unwrap();
        assert!(allocated() < MIB);
    }
}

#[test]
fn a_declared_buffer_must_be_unmapped_by_the_submit() {
    let rig = Rig::real();
    let engine = Engine::new(&rig.device);
    let (from, to) = (rig.mapped(4, DATA), rig.buffer(4, DATA));
    let [early, late] = [(); 2].map(|()| {
        let mut encoder = rig.device.create_command_encoder();
        engine.increment(&mut encoder, &from, &to).unwrap();
        encoder.finish().unwrap()
    });
    assert_eq!(kind(rig.queue.submit([early])), ErrorKind::Validation);
    from.get_mapped_range_mut(..).unwrap()[0] = 8u32;
    from.unmap().unwrap();
    rig.queue.submit([late]).unwrap();
    assert_eq!(rig.words(&to), [9]);
}

#[test]
fn each_access_needs_just_its_usage() {
    let rig = Rig::real();
    let all = Usage::all() - Usage::MAP_READ - Usage::MAP_WRITE;
    let accesses = [
        (Access::VERTEX, Usage::VERTEX),
        (Access::INDEX, Usage::INDEX),
        (Access::UNIFORM, Usage::UNIFORM),
        (Access::STORAGE_READ, Usage::STORAGE),
        (Access::STORAGE_WRITE, Usage::STORAGE),
        (Access::INDIRECT, Usage::INDIRECT),
        (Access::TRANSFER_READ, Usage::COPY_SRC),
        (Access::TRANSFER_WRITE, Usage::COPY_DST),
        (Access::QUERY_RESOLVE, Usage::QUERY_RESOLVE),
        (Access::VERTEX | Access::INDEX, Usage::VERTEX | Usage::INDEX),
        (Access::raw(Stages::FRAGMENT_SHADER, AccessFlags::UNIFORM_READ), Usage::UNIFORM),
        (Access::raw(Stages::COMPUTE_SHADER, AccessFlags::SHADER_WRITE), Usage::STORAGE),
    ];
    rig.run(|encoder| {
        for (access, usage) in accesses {
            encoder.use_buffer(&rig.buffer(16, usage), .., access)?;
            for missing in usage {
                let refused = encoder.use_buffer(&rig.buffer(16, all - missing), .., access);
                assert_eq!(kind(refused), ErrorKind::Validation, "{missing}");
            }
        }
        Ok(())
    });
}

#[test]
fn a_declaration_gives_its_range_or_is_refused() {
    let (rig, other) = (Rig::real(), Rig::real());
    let usage = DATA | Usage::VERTEX | Usage::INDEX | Usage::UNIFORM;
    let (_neighbour, buffer) = (rig.buffer(4, usage), rig.buffer(1024, usage));
    let mut encoder = rig.device.create_command_encoder();

    let whole = buffer.raw().unwrap();
    let part = encoder.use_buffer(&buffer, 256..300, Access::UNIFORM).unwrap();
    assert_eq!((part.buffer, part.offset, part.size), (whole.buffer, whole.offset + 256, 44));
    encoder.use_buffer(&buffer, 2.., Access::INDEX).unwrap();

    let destroyed = rig.buffer(4, usage);
    destroyed.destroy();
    let shader_writes = Access::raw(Stages::ALL_COMMANDS, AccessFlags::MEMORY_WRITE);
    let refused = [
        encoder.use_buffer(&buffer, ..1025, Access::VERTEX),
        encoder.use_buffer(&buffer, 4..=u64::MAX, Access::VERTEX),
        encoder.use_buffer(&buffer, 1.., Access::INDEX),
        encoder.use_buffer(&buffer, 2.., Access::VERTEX),
        encoder.use_buffer(&buffer, 2.., Access::UNIFORM),
        encoder.use_buffer(&buffer, 2.., Access::STORAGE_READ),
        encoder.use_buffer(&destroyed, .., Access::VERTEX),
        encoder.use_buffer(&other.buffer(4, usage), .., Access::VERTEX),
        encoder.use_buffer(&rig.buffer(4, Usage::MAP_WRITE), .., shader_writes),
    ];
    assert_eq!(refused.map(kind), [ErrorKind::Validation; 9]);
    rig.queue.submit([encoder.finish().unwrap()]).unwrap();
}

#[test]
fn commands_whose_recording_panicked_are_left_out() {
    for rig in real_and([layout("nvidia")], Options::default()) {
        let engine = Engine::new(&rig.device);
        let buffer = rig.recycled(8, DATA);
        for _ in 0..3 {
            rig.run(|encoder| {
                let raw = encoder.use_buffer(&buffer, .., Access::TRANSFER_WRITE)?;
                // SAFETY: the use is declared.
                let outcome = catch_unwind(AssertUnwindSafe(|| unsafe {
                    encoder.record_raw(|commands| {
                        engine.vk.cmd_fill_buffer(commands, raw.buffer, raw.offset, raw.size, 1);
                        panic!("the engine's bug")
                    })
                }));
                assert!(outcome.is_err());
                engine.fill(encoder, &buffer, 4.., 2)
            });
            assert_eq!(rig.words(&buffer), [0, 2]);
        }
    }
}

#[test]
fn steady_frames_of_raw_commands_make_no_vulkan_objects() {
    let rig = Rig::on("nvidia");
    let (engine, buffer) = (Engine::new(&rig.device), rig.buffer(4, DATA));
    let frames = || {
        for frame in 0..10 {
            rig.run(|encoder| engine.fill(encoder, &buffer, .., frame)).wait().unwrap();
        }
        rig.emulator().counts().objects
    };
    assert_eq!(frames(), frames());
}
