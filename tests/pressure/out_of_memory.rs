//! Running out of memory is an ordinary error, and comes only after all else has been tried.

use std::thread;

use vkstage::*;

use crate::support::*;

const VIDEO: u64 = 32 * MIB;

fn small_gpu(spill: bool) -> Rig {
    Rig::with(with_video_memory(VIDEO), untimed().staging_cap(CAP).spill(spill))
}

/// Creates buffers with patterns in them until memory is out.
fn exhaust(rig: &Rig, size: u64) -> Vec<Buffer> {
    let mut buffers = Vec::new();
    loop {
        let data = pattern(buffers.len() as u64, size);
        match rig.device.create_buffer_init(&BufferInitDescriptor::new(&data, COPY)) {
            Ok(buffer) => buffers.push(buffer),
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::OutOfMemory, "{error}");
                assert!(!rig.device.is_lost());
                return buffers;
            }
        }
    }
}

#[track_caller]
fn assert_intact(rig: &Rig, buffers: &[Buffer]) {
    for (seed, buffer) in (0..).zip(buffers) {
        assert_same(&rig.read(buffer), &pattern(seed, buffer.size()));
    }
}

#[test]
fn without_spill_video_memory_fills_to_the_brim_and_the_device_still_works() {
    // Packed, sharing device memory, and with device memory of their own.
    for size in [100 * KIB, 3 * MIB / 2, 5 * MIB] {
        let rig = small_gpu(false);
        let mut buffers = exhaust(&rig, size);
        assert!(VIDEO - rig.emulator().heap_usage()[0].used < size);
        assert_eq!(rig.device.counters().spills, 0);
        assert_intact(&rig, &buffers);

        buffers.pop();
        buffers.push(rig.filled(&pattern(buffers.len() as u64, size), COPY));
        assert_intact(&rig, &buffers);
    }
}

#[test]
fn the_error_names_the_buffer_its_size_and_that_spill_is_off() {
    let rig = small_gpu(false);
    let descriptor = BufferDescriptor::new(2 * VIDEO, COPY).label("terrain");
    let message = rig.device.create_buffer(&descriptor).unwrap_err().to_string();
    for part in ["terrain", "67108864", "spilling to system memory is off"] {
        assert!(message.contains(part), "{message}");
    }
}

#[test]
fn buffers_spill_to_system_memory_and_say_so() {
    let rig = small_gpu(Options::default().spill);
    let buffers: Vec<_> = (0..4).map(|seed| rig.filled(&pattern(seed, 8 * MIB), COPY)).collect();
    assert_eq!(rig.device.counters().spills, 0);

    rig.device.record_events(true);
    let spilled = rig.device.create_buffer(&BufferDescriptor::new(8 * MIB, COPY).label("late"));
    let mut events = rig.device.take_events();
    events.retain(|event| match event.decision {
        Decision::MemoryChosen { choice, .. } => choice.spill,
        _ => false,
    });
    assert_eq!(events.iter().map(Event::label).collect::<Vec<_>>(), [Some("late")]);
    assert_eq!(rig.device.counters().spills, 1);
    let heaps = rig.device.memory_report().heaps;
    assert_eq!([0, 1, 2].map(|heap| heaps[heap].buffers.used), [VIDEO, 8 * MIB, 0]);

    let spilled = spilled.unwrap();
    assert_same(&rig.read(&spilled), &zeros(8 * MIB));
    rig.copy(&buffers[0], &spilled);
    assert_intact(&rig, &[spilled]);
    assert_intact(&rig, &buffers);
}

#[test]
fn spilling_ends_when_video_memory_has_room_again() {
    let rig = small_gpu(true);
    let hog = rig.buffer(VIDEO, COPY);
    let _spilled = rig.buffer(KIB, COPY);
    drop(hog);
    let _at_home = rig.buffer(KIB, COPY);
    assert_eq!(rig.device.counters().spills, 1);
    assert_eq!(rig.device.memory_report().heaps[0].buffers.used, KIB);
}

#[test]
fn with_every_heap_full_each_buffer_can_still_be_read() {
    let _watchdog = watchdog();
    let discrete = with_video_memory(8 * MIB).heap_size(1, 8 * MIB);
    for gpu in [discrete, layout("mali").heap_size(0, 8 * MIB)] {
        let rig = Rig::with(gpu, untimed());
        let buffers = exhaust(&rig, 3 * MIB / 2);
        assert!(buffers.len() >= 4);
        assert_intact(&rig, &buffers);
    }
}

#[test]
fn finished_work_and_cached_blocks_are_reclaimed_before_spilling() {
    let rig = small_gpu(true);
    rig.emulator().hold();
    let to_free = rig.buffer(20 * MIB, COPY);
    rig.run(|encoder| encoder.clear_buffer(&to_free, ..4));
    drop(to_free);
    rig.emulator().resume();
    let _whole_heap = rig.buffer(VIDEO, COPY);
    assert_eq!(rig.device.counters().spills, 0);
}

#[test]
fn an_allocation_waits_for_memory_that_unfinished_work_holds() {
    let _watchdog = watchdog();
    let rig = small_gpu(false);
    let to_free = rig.buffer(20 * MIB, COPY);
    // Not even submitted yet.
    rig.queue.write_buffer(&to_free, 0, &[1u32]).unwrap();
    drop(to_free);
    rig.emulator().hold();
    thread::scope(|scope| {
        let creating = scope.spawn(|| rig.buffer(20 * MIB, COPY));
        until(|| rig.emulator().waiters() == 1 || creating.is_finished());
        rig.emulator().resume();
        assert_same(&rig.read(&creating.join().unwrap()), &zeros(20 * MIB));
    });
}

#[test]
fn the_last_bytes_of_a_heap_are_used_at_the_exact_size() {
    for size in [4 * KIB, 300 * KIB, MIB] {
        let rig = small_gpu(true);
        let _hog = rig.buffer(VIDEO - size, COPY);
        let last = rig.filled(&pattern(0, size), COPY);
        assert_eq!((rig.emulator().heap_usage()[0].used, rig.device.counters().spills), (VIDEO, 0));
        assert_intact(&rig, &[last]);
    }
}

#[test]
fn idle_staging_makes_way_for_a_buffer_in_the_same_heap() {
    let rig = Rig::with(layout("nvidia").heap_size(1, 16 * MIB), untimed());
    let buffer = rig.filled(&pattern(0, 12 * MIB), COPY);
    assert!(rig.device.memory_report().staging().allocated >= 12 * MIB);
    drop(rig.buffer(16 * MIB, READBACK));
    assert_intact(&rig, &[buffer]);
}

#[test]
fn the_limit_on_the_number_of_allocations_is_never_broken() {
    let gpu =
        layout("nvidia").max_memory_allocation_count(6u32).max_memory_allocation_size(4 * MIB);
    let rig = Rig::with(gpu, untimed().staging_cap(CAP));
    let mut buffers = exhaust(&rig, 4 * MIB);
    // Filling a buffer takes one more, for staging.
    assert_eq!(buffers.len(), 5);
    assert_intact(&rig, &buffers);

    buffers.push(rig.buffer(4 * MIB, COPY));
    assert_eq!(kind(rig.device.create_texture(&rgba(4, 4))), ErrorKind::OutOfMemory);
    assert_eq!(kind(rig.queue.write_buffer(&buffers[0], 0, &[0u32])), ErrorKind::OutOfMemory);
    buffers.pop();
    assert_intact(&rig, &buffers);
}

#[test]
fn the_limit_on_the_size_of_an_allocation_is_never_broken() {
    let rig = Rig::with(layout("nvidia").max_memory_allocation_size(MIB), untimed());
    assert_eq!(rig.device.info().max_buffer_size, MIB);
    let too_large = BufferDescriptor::new(MIB + 4, COPY);
    assert_eq!(kind(rig.device.create_buffer(&too_large)), ErrorKind::OutOfMemory);
    assert_eq!(kind(rig.device.create_texture(&rgba(1024, 1024))), ErrorKind::OutOfMemory);
    let sizes = [MIB, 4, 400 * KIB, 600 * KIB];
    let create = |(seed, size)| rig.filled(&pattern(seed, size), COPY);
    assert_intact(&rig, &(0..).zip(sizes).map(create).collect::<Vec<_>>());
}

#[test]
fn calls_that_can_get_no_staging_fail_and_change_nothing() {
    let _watchdog = watchdog();
    let rig = Rig::with(layout("nvidia").heap_size(1, 8 * MIB), untimed().staging_cap(CAP));
    let (buffer, data) = (rig.filled(&pattern(0, 2 * CAP), COPY), pattern(9, 2 * CAP));
    let texture = rig.device.create_texture(&rgba(16, 16)).unwrap();
    let hog = rig.buffer(8 * MIB, READBACK);

    let mut encoder = rig.device.create_command_encoder();
    let mapped = BufferDescriptor::new(64, COPY).mapped_at_creation(true);
    let failures = [
        rig.queue.write_buffer(&buffer, 0, &data[..4]),
        rig.queue.write_buffer(&buffer, 0, &data),
        rig.queue.try_write_buffer(&buffer, 0, &data[..4]),
        rig.queue.write_buffer_with(&buffer, .., |_| panic!("it has no space")),
        write_whole(&rig.queue, &texture, &data),
        encoder.write_buffer(&buffer, 0, &data[..4]),
        rig.device.create_buffer(&mapped).map(drop),
        rig.device.create_buffer_init(&BufferInitDescriptor::new(&data, COPY)).map(drop),
        rig.queue.read_buffer::<u8>(&buffer, ..).map(drop),
        read_whole(&rig.queue, &texture).map(drop),
    ];
    for error in failures.map(Result::unwrap_err) {
        assert_eq!((error.kind(), error.bytes_written()), (ErrorKind::OutOfMemory, 0), "{error}");
    }

    drop(hog);
    rig.queue.submit([encoder.finish().unwrap()]).unwrap().wait().unwrap();
    assert_eq!(rig.device.memory_report().heaps[0].buffers.used, 2 * CAP);
    assert_intact(&rig, &[buffer]);
    assert_same(&read_whole(&rig.queue, &texture).unwrap(), &zeros(16 * 16 * 4));
}

#[test]
fn textures_spill_or_fail_as_buffers_do() {
    for spill in [true, false] {
        let rig = small_gpu(spill);
        let (descriptor, data) = (rgba(1536, 2048), pattern(1, 12 * MIB));
        let mut textures = [0; 2].map(|_| rig.device.create_texture(&descriptor).unwrap()).to_vec();
        write_whole(&rig.queue, &textures[0], &data).unwrap();
        match rig.device.create_texture(&descriptor) {
            Ok(spilled) => textures.push(spilled),
            Err(error) => assert_eq!(error.kind(), ErrorKind::OutOfMemory),
        }
        assert_eq!(textures.len(), 2 + usize::from(spill));
        assert_eq!(rig.device.counters().spills, u64::from(spill));
        assert_eq!(rig.device.memory_report().heaps[1].textures.used >= 12 * MIB, spill);
        assert_same(&read_whole(&rig.queue, &textures[0]).unwrap(), &data);
        assert_same(&read_whole(&rig.queue, &textures.pop().unwrap()).unwrap(), &zeros(12 * MIB));
    }
}

#[test]
fn a_hundred_thousand_small_buffers_fit_in_4096_allocations() {
    let rig = Rig::with(layout("amd-apu"), untimed().staging_cap(64 * KIB));
    let create = |n: u32| {
        let buffer = rig.buffer(4 + u64::from(n % 256) * 16, COPY | Usage::UNIFORM);
        rig.queue.write_buffer(&buffer, 0, &[n]).unwrap();
        buffer
    };
    let buffers: Vec<_> = (0..100_000).map(create).collect();
    assert!(rig.emulator().live_allocations() < 100);
    assert_eq!(rig.device.counters().spills, 0);
    for (n, buffer) in (0u32..).zip(&buffers).step_by(101) {
        assert_eq!(rig.queue.read_buffer::<u32>(buffer, ..4).unwrap(), [n]);
    }
}

#[test]
fn zeroing_that_can_get_no_memory_to_copy_from_does_not_block_the_queue() {
    let rig = Rig::with(layout("nvidia").heap_size(1, CAP / 8), small_cap());
    let format = ash::vk::Format::BC1_RGB_UNORM_BLOCK;
    let compressed = TextureDescriptor::new([64, 64, 1], format, rgba(1, 1).usage);
    let (texture, strided) =
        (rig.device.create_texture(&compressed).unwrap(), rig.buffer(800, COPY));
    (0..100).for_each(|index| rig.queue.write_buffer(&strided, 8 * index, &[1u8; 4]).unwrap());
    rig.run(|encoder| encoder.use_buffer(&strided, .., Access::TRANSFER_READ).map(drop));
    rig.queue.write_texture(&texture, &[1u8; 8], Default::default(), [4, 4, 1]).unwrap();
    rig.wait_idle();
    assert_same(&rig.read(&strided), &[[1; 4], [0; 4]].concat().repeat(100));
    assert_same(&read_whole(&rig.queue, &texture).unwrap(), &[&[1; 8], &zeros(2040)[..]].concat());
}

#[test]
fn one_passing_refusal_does_not_make_a_buffer_spill() {
    for nth in 1..4 {
        let rig = small_gpu(true);
        rig.emulator().fail(emulator::Fault::out_of_host_memory(nth));
        let _buffer = rig.buffer(8 * MIB, COPY);
        assert_eq!((rig.emulator().faults_injected(), rig.device.counters().spills), (1, 0));
    }
}
