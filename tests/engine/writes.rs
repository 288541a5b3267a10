//! Writes among an encoder's commands, writes that are generated in place, and resizable BAR.

use std::panic::{AssertUnwindSafe, catch_unwind};

use ash::vk::MemoryPropertyFlags as Flags;
use vkstage::emulator::GpuLayout;
use vkstage::*;

use crate::common::*;
use crate::kit::{DATA, Engine};

#[test]
fn queue_writes_come_before_all_commands_and_encoder_writes_among_them() {
    for rig in all_gpus() {
        for (in_encoder, expected) in [(false, [[2], [2]]), (true, [[1], [2]])] {
            let [a, b, c] = [(); 3].map(|()| rig.buffer(4, COPY));
            rig.run(|encoder| {
                for (word, copy) in [(1u32, &b), (2, &c)] {
                    if in_encoder {
                        encoder.write_buffer(&a, 0, &[word])?;
                    } else {
                        rig.queue.write_buffer(&a, 0, &[word])?;
                    }
                    encoder.copy_buffer_to_buffer(&a, 0, copy, 0, None)?;
                }
                Ok(())
            });
            assert_eq!([rig.words(&b), rig.words(&c)], expected);
        }
    }
}

#[test]
fn each_dispatch_sees_the_encoder_write_before_it() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (constants, results) = (rig.recycled(8, DATA), [(); 3].map(|()| rig.buffer(8, DATA)));
        rig.run(|encoder| {
            [10u32, 20, 30].iter().zip(&results).try_for_each(|(&word, result)| {
                encoder.write_buffer(&constants, 4, &[word])?;
                engine.increment(encoder, &constants, result)
            })
        });
        assert_eq!(results.map(|result| rig.words(&result)), [[1, 11], [1, 21], [1, 31]]);
    }
}

#[test]
fn an_encoder_write_keeps_its_data_through_other_submits_and_past_the_cap() {
    for rig in any_of(builtin_layouts(), Options::default().staging_cap(64 * KIB)) {
        let (buffer, other) = (rig.buffer(256 * KIB, COPY), rig.buffer(256 * KIB, COPY));
        let mut encoder = rig.device.create_command_encoder();
        encoder.write_buffer(&buffer, 0, &pattern(1, 256 * KIB)).unwrap();
        rig.run(|encoder| encoder.write_buffer(&other, 0, &pattern(2, KIB)));
        rig.queue.write_buffer(&other, 0, &pattern(3, 256 * KIB)).unwrap();
        assert!(rig.read(&buffer).iter().all(|&byte| byte == 0));

        rig.queue.submit([encoder.finish().unwrap()]).unwrap();
        assert!(rig.read(&buffer) == pattern(1, 256 * KIB));
        assert!(rig.read(&other) == pattern(3, 256 * KIB));
    }
}

#[test]
fn an_encoder_write_that_is_refused_or_dropped_changes_nothing() {
    let rig = Rig::any("nvidia", Options::default());
    let buffer = rig.recycled(8, COPY);
    let mut encoder = rig.device.create_command_encoder();
    assert_eq!(kind(encoder.write_buffer(&buffer, 0, &[1u8; 3])), ErrorKind::Operation);
    let refused = [
        encoder.write_buffer(&buffer, 2, &[1u32]),
        encoder.write_buffer(&buffer, 8, &[1u32]),
        encoder.write_buffer(&buffer, u64::MAX - 3, &[1u32]),
        encoder.write_buffer::<u32>(&buffer, 12, &[]),
        encoder.write_buffer(&rig.buffer(4, Usage::COPY_SRC), 0, &[1u32]),
    ];
    assert_eq!(refused.map(kind), [ErrorKind::Validation; 5]);
    encoder.write_buffer::<u32>(&buffer, 8, &[]).unwrap();
    rig.queue.submit([encoder.finish().unwrap()]).unwrap();
    rig.device.create_command_encoder().write_buffer(&buffer, 0, &[1u32]).unwrap();

    assert_eq!(rig.words(&buffer), [0, 0]);
    rig.device.trim().unwrap();
    assert_eq!(rig.device.memory_report().staging().used, 0);
}

#[test]
fn generated_data_is_written_once_with_no_zero_pass() {
    for rig in all_gpus() {
        let (words, buffer) = (0..10_000u32, rig.buffer(40_000, COPY));
        let done = rig.counting(|| {
            rig.queue
                .write_buffer_with(&buffer, .., |writer| writer.extend(words.clone()))
                .unwrap();
            rig.wait_idle();
        });
        let direct = if rig.device.info().unified_memory { 40_000 } else { 0 };
        assert_eq!((done.bytes_direct, done.bytes_staged), (direct, 40_000 - direct));
        assert_eq!(done.copy_regions, u64::from(direct == 0));
        assert_eq!(done.bytes_zeroed_on_cpu + done.bytes_zeroed_on_gpu, 0);
        assert_eq!(rig.words(&buffer), Vec::from_iter(words));
    }
}

#[test]
fn what_a_generator_leaves_is_zero_however_it_ends() {
    type Ending = fn(&mut Writer<'_>) -> Result<()>;
    let endings: [(Ending, _); 3] = [
        (|_| Ok(()), Some(Ok(()))),
        (|writer| writer.write(&[1u8; 14]), Some(Err(ErrorKind::Range))),
        (|_| panic!("the generator's bug"), None),
    ];
    for rig in all_gpus() {
        for (ending, expected) in endings {
            let buffer = rig.filled(&[0xff; 24], COPY);
            let write = || {
                rig.queue.write_buffer_with(&buffer, 4..20, |writer| {
                    writer.write(&[1u8, 2, 3])?;
                    ending(writer)
                })
            };
            let outcome = catch_unwind(AssertUnwindSafe(write)).ok();
            assert_eq!(outcome.map(|result| result.map_err(|error| error.kind())), expected);
            assert_eq!(rig.words(&buffer), [!0, u32::from_ne_bytes([1, 2, 3, 0]), 0, 0, 0, !0]);
        }
    }
}

#[test]
fn generated_values_may_straddle_the_pieces_of_a_write_past_the_cap() {
    for rig in any_of(builtin_layouts(), Options::default().staging_cap(64 * KIB)) {
        let buffer = rig.filled(&pattern(1, MIB), COPY);
        let values = (0..100_000u32).map(|n| [n as u8, (n >> 8) as u8, 1, 2, 3, 4, 5]);
        let generate = |writer: &mut Writer<'_>| {
            writer.extend(values.clone())?;
            assert_eq!(writer.remaining(), MIB - 700_000);
            assert!(rig.device.memory_report().staging().allocated <= 64 * KIB);
            Ok(())
        };
        rig.queue.write_buffer_with(&buffer, .., generate).unwrap();
        let mut expected = Vec::from_iter(values.flatten());
        expected.resize(MIB as usize, 0);
        assert!(rig.read(&buffer) == expected, "on {}", rig.teardown_check.name);
    }
}

#[test]
fn a_generator_may_use_the_queue_for_other_buffers() {
    for rig in all_gpus() {
        let (buffer, other) = (rig.buffer(8, COPY), rig.buffer(4, COPY));
        let generate = |writer: &mut Writer<'_>| {
            writer.push(1u32)?;
            rig.queue.write_buffer(&other, 0, &[2u32])?;
            writer.write(&rig.words(&other))
        };
        rig.queue.write_buffer_with(&buffer, .., generate).unwrap();
        assert_eq!(rig.words(&buffer), [1, 2]);
    }
}

#[test]
fn a_generator_is_not_run_for_a_write_that_is_refused() {
    let rig = Rig::real();
    let (buffer, mapped) = (rig.buffer(8, COPY), rig.mapped(8, COPY));
    let read_only = rig.buffer(8, Usage::COPY_SRC);
    for (buffer, range) in
        [(&buffer, 2..6), (&buffer, 0..6), (&buffer, 0..12), (&mapped, 0..8), (&read_only, 0..8)]
    {
        let refused = rig.queue.write_buffer_with(buffer, range, |_| panic!("it was run"));
        assert_eq!(kind(refused), ErrorKind::Validation);
    }
}

fn placed(rig: &Rig, placement: Placement) -> (Buffer, Flags) {
    rig.device.record_events(true);
    let buffer = rig.device.create_buffer(&BufferDescriptor::new(8, DATA).placement(placement));
    let chosen = rig.device.take_events().iter().find_map(|event| match event.decision {
        Decision::MemoryChosen { choice, .. } => Some(choice.memory_type as usize),
        _ => None,
    });
    rig.device.record_events(false);
    (buffer.unwrap(), rig.device.info().memory.memory_types[chosen.unwrap()].property_flags)
}

#[test]
fn a_buffer_in_resizable_bar_gets_direct_writes_while_it_is_idle() {
    let rig = Rig::like("amd-rebar", Options::default());
    let engine = Engine::new(&rig.device);
    let direct_writes = |buffer: &Buffer, word: u32| {
        rig.counting(|| rig.queue.write_buffer(buffer, 0, &[word]).unwrap()).direct_writes
    };
    let (buffer, flags) = placed(&rig, Placement::ResizableBar);
    if !flags.contains(Flags::HOST_VISIBLE) {
        leave_out_of_system_pass("a resizable BAR");
    }
    assert!(flags.contains(Flags::DEVICE_LOCAL | Flags::HOST_VISIBLE));
    assert_eq!(direct_writes(&buffer, 1), 1);

    let (seen, _) = placed(&rig, Placement::Auto);
    rig.hold();
    rig.run(|encoder| engine.increment(encoder, &buffer, &seen));
    assert_eq!(rig.device.counters().copy_commands, 0);
    rig.emulated().inspect(|it| assert_eq!(it.counts().copy_commands, 0));
    assert_eq!(direct_writes(&buffer, 50), 0);
    rig.resume();
    assert_eq!(rig.words(&seen), [2, 1]);

    // Reading across the bus would be very slow.
    assert_eq!(rig.counting(|| assert_eq!(rig.words(&buffer), [50, 0])).direct_reads, 0);
    assert_eq!([direct_writes(&buffer, 3), direct_writes(&seen, 3)], [1, 0]);
}

#[test]
fn without_resizable_bar_the_placement_changes_nothing() {
    for gpu in GpuLayout::builtin_names().filter(|&gpu| gpu != "amd-rebar") {
        let rig = Rig::on(gpu);
        assert_eq!(
            placed(&rig, Placement::ResizableBar).1,
            placed(&rig, Placement::Auto).1,
            "{gpu}"
        );
    }
}
