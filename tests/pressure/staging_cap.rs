//! Staging stays under its cap, by the driver's count of the heap.

use std::thread;

use vkstage::*;

use crate::support::*;

#[test]
fn two_gibibytes_with_no_submit_arrive_intact_within_the_default_cap() {
    const SIZE: u64 = 256 * MIB;
    let _watchdog = watchdog();
    let rig = Rig::with(layout("nvidia"), untimed());
    rig.emulator().set_poison(false);
    let buffers: Vec<_> = (0..8).map(|_| rig.buffer(SIZE, COPY)).collect();
    let meter = StagingMeter::start(&rig);

    // Each write is another window on the source, so none can stand in for another.
    let source = pattern(1, 49 * MIB);
    let sizes = [4, 60 * KIB + 4, MIB - 8, 9 * MIB, 256, 48 * MIB, 3 * MIB + 12];
    let mut writes = Vec::new();
    for buffer in &buffers {
        let mut offset = 0;
        while offset < SIZE {
            let size = sizes[writes.len() % sizes.len()].min(SIZE - offset);
            let data = &source[writes.len()..][..size as usize];
            rig.queue.write_buffer(buffer, offset, data).unwrap();
            writes.push((buffer, offset, data));
            offset += size;
        }
    }
    assert_eq!(rig.device.counters().bytes_staged, 2048 * MIB);

    let mut seen = zeros(48 * MIB);
    for (buffer, offset, data) in writes {
        rig.queue.read_buffer_into(buffer, offset, &mut seen[..data.len()]).unwrap();
        assert_same(&seen[..data.len()], data);
    }
    meter.assert_peak_within(32 * MIB);
}

#[test]
fn writes_of_every_size_stay_within_the_cap_on_every_gpu() {
    let _watchdog = watchdog();
    for rig in any_of(builtin_layouts(), small_cap()) {
        let buffer = rig.buffer(4 * CAP, COPY | Usage::STORAGE);
        // So that unified memory is staged too.
        buffer.use_always(Access::STORAGE_READ).unwrap();
        let meter = StagingMeter::start(&rig);
        let mut model = zeros(buffer.size());
        // Around the largest small write, a chunk, the most that fits at once, and the cap.
        let edges = [8, CAP / 32, CAP / 8, CAP / 8 * 7, CAP, 3 * CAP];
        let sizes = edges.into_iter().flat_map(|edge| [edge - 4, edge, edge + 4]);
        for (seed, size) in (0..).zip(sizes.clone().chain(sizes.rev())) {
            let (offset, data) = (seed * 1028, pattern(seed, size));
            rig.queue.write_buffer(&buffer, offset, &data).unwrap();
            put(&mut model, offset, &data);
        }
        assert_same(&rig.read(&buffer), &model);
        meter.assert_peak_within(CAP);
    }
}

#[test]
fn a_write_larger_than_the_cap_goes_in_pieces() {
    let rig = capped("nvidia");
    let (buffer, data) = (rig.buffer(10 * CAP, COPY), pattern(1, 10 * CAP));
    let meter = StagingMeter::start(&rig);
    rig.queue.write_buffer(&buffer, 0, &data).unwrap();
    assert!(rig.device.counters().staged_writes > 10);
    assert_same(&rig.read(&buffer), &data);
    meter.assert_peak_within(CAP);
}

#[test]
fn a_write_larger_than_any_staging_allocation_goes_in_pieces() {
    // The usual chunk is 4 MiB, which this heap cannot hold even once.
    let rig = Rig::with(layout("nvidia").heap_size(1, 3 * MIB), untimed());
    let (buffer, data) = (rig.buffer(16 * MIB, COPY), pattern(1, 16 * MIB));
    rig.queue.write_buffer(&buffer, 0, &data).unwrap();
    assert_same(&rig.read(&buffer), &data);
}

#[test]
fn at_the_cap_a_write_submits_and_waits_for_the_gpu() {
    let _watchdog = watchdog();
    let rig = capped("nvidia");
    let (buffer, data) = (rig.buffer(3 * CAP, COPY), pattern(1, 3 * CAP));
    let meter = StagingMeter::start(&rig);
    rig.hold();
    thread::scope(|scope| {
        scope.spawn(|| {
            for (offset, part) in (0..).step_by(4096).zip(data.chunks(4096)) {
                rig.queue.write_buffer(&buffer, offset, part).unwrap();
            }
        });
        until(|| rig.emulator().waiters() == 1);
        let seen = (rig.emulator().held(), rig.device.counters().bytes_staged);
        rig.resume();
        assert_eq!(seen, (1, CAP));
    });
    assert_same(&rig.read(&buffer), &data);
    meter.assert_peak_within(CAP);
}

#[test]
fn unmapping_new_buffers_with_no_submit_stays_within_the_cap() {
    let rig = capped("nvidia");
    let meter = StagingMeter::start(&rig);
    let sizes = [4 * KIB, 12 * KIB, 100 * KIB, 300 * KIB, CAP].into_iter().cycle();
    let create = |(seed, size)| {
        let (buffer, data) = (rig.mapped(size, COPY), pattern(seed, size));
        buffer.get_mapped_range_mut(..).unwrap().copy_from_slice(&data);
        buffer.unmap().unwrap();
        (buffer, data)
    };
    for (buffer, data) in (0..100).zip(sizes).map(create).collect::<Vec<_>>() {
        assert_same(&rig.read(&buffer), &data);
    }
    meter.assert_peak_within(CAP);
}

#[test]
fn what_the_user_holds_mapped_may_pass_the_cap_and_is_given_back() {
    let _watchdog = watchdog();
    let rig = capped("nvidia");
    let (other, data) = (rig.buffer(3 * CAP, COPY), pattern(1, 3 * CAP));
    let meter = StagingMeter::start(&rig);
    let mapped = rig.mapped(3 * CAP, COPY);
    mapped.get_mapped_range_mut(..).unwrap().copy_from_slice(&data);
    rig.queue.write_buffer(&other, 0, &data).unwrap();
    meter.assert_peak_within(3 * CAP + CAP);

    mapped.unmap().unwrap();
    rig.wait_idle();
    assert!(meter.now() <= CAP);
    assert_same(&rig.read(&mapped), &data);
    assert_same(&rig.read(&other), &data);
}

#[test]
fn writes_go_on_when_small_mappings_pin_every_staging_block() {
    let _watchdog = watchdog();
    let rig = capped("nvidia");
    let mut pins: Vec<_> = (0..512).map(|_| rig.mapped(CAP / 256, COPY)).collect();
    let mut index = 0..;
    pins.retain(|_| index.next().unwrap() % 16 == 0);
    let pinned = rig.device.memory_report().staging();
    assert!(pinned.allocated - pinned.used > CAP);

    let (buffer, data) = (rig.buffer(CAP / 2, COPY), pattern(1, CAP / 2));
    rig.queue.write_buffer(&buffer, 0, &data).unwrap();
    assert!(rig.device.memory_report().staging().allocated <= pinned.allocated + CAP / 8);
    assert_same(&rig.read(&buffer), &data);
}

#[test]
fn encoder_writes_pass_the_cap_only_until_they_have_run() {
    let rig = Rig::any("nvidia", small_cap());
    let (buffer, data) = (rig.buffer(4 * CAP, COPY), pattern(1, 4 * CAP));
    let meter = StagingMeter::start(&rig);
    let record = || {
        let mut encoder = rig.device.create_command_encoder();
        for (offset, part) in (0..).step_by(8192).zip(data.chunks(8192)) {
            encoder.write_buffer(&buffer, offset, part).unwrap();
        }
        assert!(meter.now() >= 4 * CAP);
        encoder.finish().unwrap()
    };
    drop(record());
    assert!(meter.now() <= CAP);
    rig.queue.submit([record()]).unwrap().wait().unwrap();
    assert!(meter.now() <= CAP);
    assert_same(&rig.read(&buffer), &data);
}

#[test]
fn submitted_encoder_writes_count_against_the_cap() {
    let rig = Rig::any("nvidia", brief_stalls());
    let buffer = rig.buffer(CAP / 4, COPY);
    let meter = StagingMeter::start(&rig);
    rig.hold();
    for seed in 0..4 {
        rig.run(|encoder| encoder.write_buffer(&buffer, 0, &pattern(seed, CAP / 4)));
    }
    let mut encoder = rig.device.create_command_encoder();
    assert_eq!(kind(encoder.write_buffer(&buffer, 0, &pattern(4, CAP / 4))), ErrorKind::Timeout);
    rig.resume();
    rig.queue.submit([encoder.finish().unwrap()]).unwrap().wait().unwrap();
    meter.assert_peak_within(CAP);
    assert_same(&rig.read(&buffer), &pattern(3, CAP / 4));
}

#[test]
fn texture_writes_and_reads_stay_within_the_cap() {
    let _watchdog = watchdog();
    // Rows of 4 bytes, rows that do not divide a chunk, and rows that are larger than one.
    let rigs = || any_of(BOTH_KINDS.map(layout), untimed().staging_cap(64 * KIB));
    for ([width, height], rig) in [[1, 4000], [333, 200], [5001, 20]]
        .into_iter()
        .flat_map(|size| rigs().map(move |rig| (size, rig)))
    {
        if !rig.can_copy(&rgba(width, height)) {
            continue;
        }
        let textures = [0; 6].map(|_| rig.device.create_texture(&rgba(width, height)).unwrap());
        let data = |seed| pattern(seed, u64::from(4 * width * height));
        let meter = StagingMeter::start(&rig);
        for (seed, texture) in (0..).zip(&textures) {
            write_whole(&rig.queue, texture, &data(seed)).unwrap();
        }
        for (seed, texture) in (0..).zip(&textures) {
            assert_same(&read_whole(&rig.queue, texture).unwrap(), &data(seed));
        }
        meter.assert_peak_within(64 * KIB);
    }
}

#[test]
fn a_texture_row_larger_than_the_cap_is_refused() {
    let rig = Rig::any("nvidia", untimed().staging_cap(64 * KIB));
    if !rig.can_copy(&rgba(16384, 1)) {
        leave_out_of_system_pass("wider textures");
    }
    let texture = rig.device.create_texture(&rgba(16384, 1)).unwrap();
    let refused = write_whole(&rig.queue, &texture, &pattern(1, 64 * KIB));
    assert_eq!(kind(refused), ErrorKind::OutOfMemory);
    assert_same(&read_whole(&rig.queue, &texture).unwrap(), &zeros(64 * KIB));
}

#[test]
fn try_write_buffer_writes_all_or_nothing_and_never_waits() {
    let _watchdog = watchdog();
    for size in [4 * KIB, 200 * KIB] {
        let rig = capped("nvidia");
        let (buffer, data) = (rig.buffer(2 * CAP, COPY), pattern(1, size));
        let meter = StagingMeter::start(&rig);
        let (mut model, mut offset) = (zeros(2 * CAP), 0);
        rig.hold();
        let refusal = loop {
            match rig.queue.try_write_buffer(&buffer, offset, &data) {
                Ok(()) => put(&mut model, offset, &data),
                Err(error) => break error,
            }
            offset += size;
        };
        assert_eq!((refusal.kind(), refusal.bytes_written()), (ErrorKind::Timeout, 0));
        assert!(offset + size > CAP / 8 * 7, "refused after only {offset} bytes");
        assert_eq!((rig.device.counters().submits, rig.device.counters().waits), (1, 0));
        rig.emulated().inspect(|it| assert_eq!(it.held(), 1));

        rig.resume();
        rig.queue.try_write_buffer(&buffer, offset + size, &data).unwrap();
        put(&mut model, offset + size, &data);
        assert_same(&rig.read(&buffer), &model);
        meter.assert_peak_within(CAP);
    }
}

#[test]
fn try_write_buffer_refuses_more_than_the_cap_can_hold() {
    let (most, data) = (CAP as usize / 8 * 7, pattern(1, 2 * CAP));
    let rig = capped("nvidia");
    let buffer = rig.buffer(2 * CAP, COPY);
    let refused = rig.queue.try_write_buffer(&buffer, 0, &data[..most + 4]);
    assert_eq!(kind(refused), ErrorKind::OutOfMemory);
    assert_same(&rig.read(&buffer), &zeros(2 * CAP));
    rig.queue.try_write_buffer(&buffer, 0, &data[..most]).unwrap();
    assert_same(&rig.read(&buffer)[..most], &data[..most]);
}

#[test]
fn try_write_buffer_takes_more_than_the_cap_if_it_needs_no_staging() {
    let (rig, data) = (capped("mali"), pattern(1, 2 * CAP));
    let buffer = rig.buffer(2 * CAP, COPY);
    rig.queue.try_write_buffer(&buffer, 0, &data).unwrap();
    assert_same(&rig.read(&buffer), &data);
}

#[test]
fn try_write_buffer_promises_space_only_if_some_will_come() {
    let rig = Rig::with(layout("nvidia").heap_size(1, CAP / 4), untimed().staging_cap(CAP));
    let buffer = rig.buffer(CAP / 2, COPY);
    let refused = rig.queue.try_write_buffer(&buffer, 0, &pattern(1, CAP / 2));
    assert_eq!(kind(refused), ErrorKind::OutOfMemory);
    assert_same(&rig.read(&buffer), &zeros(CAP / 2));
}

#[test]
fn try_write_buffer_has_the_whole_ring_after_wide_texture_rows() {
    let rig = Rig::like("nvidia", untimed().staging_cap(64 * KIB));
    if !rig.can_copy(&rgba(7680, 2)) {
        leave_out_of_system_pass("wider textures");
    }
    let texture = rig.device.create_texture(&rgba(7680, 2)).unwrap();
    write_whole(&rig.queue, &texture, &pattern(1, 60 * KIB)).unwrap();
    rig.wait_idle();
    let (buffer, data) = (rig.buffer(56 * KIB, COPY), pattern(2, 56 * KIB));
    rig.queue.try_write_buffer(&buffer, 0, &data).unwrap();
    assert_same(&rig.read(&buffer), &data);
}

#[test]
fn a_texture_write_that_just_fills_its_chunks_never_waits_half_way() {
    // Rows of 4,100 bytes, of which three chunks hold 3,069 with no padding.
    let rig = Rig::any("nvidia", Options::default().stall_timeout(Default::default()));
    let texture = rig.device.create_texture(&rgba(1025, 3069)).unwrap();
    let data = pattern(1, 4100 * 3069);
    rig.hold();
    write_whole(&rig.queue, &texture, &data).unwrap();
    rig.resume();
    assert_same(&read_whole(&rig.queue, &texture).unwrap(), &data);
}

#[test]
fn the_slack_of_large_mappings_leaves_the_cap_to_writes() {
    let rig = capped("nvidia");
    let _mapped = [0; 4].map(|_| rig.mapped(8 * MIB + 4, COPY));
    let (buffer, data) = (rig.buffer(CAP / 2, COPY), pattern(1, CAP / 2));
    rig.queue.try_write_buffer(&buffer, 0, &data).unwrap();
    assert_same(&rig.read(&buffer), &data);
}
