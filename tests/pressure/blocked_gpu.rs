//! The GPU waits for a semaphore that only the calling thread will signal. A call that needs the
//! GPU must then time out, having changed nothing, and not deadlock.

use vkstage::*;

use crate::support::*;

fn with_the_gpu_blocked(test: impl Fn(&Rig, &dyn Fn() -> QueueBlocker)) {
    let _watchdog = watchdog();
    for by in [BlockedBy::SubmitWith, BlockedBy::EnginesOwnSubmit] {
        for rig in any_of([with_video_memory(32 * MIB)], brief_stalls().spill(false)) {
            test(&rig, &|| QueueBlocker::block(&rig.device, by));
        }
    }
}

#[track_caller]
fn assert_timed_out<T: std::fmt::Debug>(result: Result<T>) {
    let error = result.unwrap_err();
    assert_eq!((error.kind(), error.bytes_written()), (ErrorKind::Timeout, 0), "{error}");
}

#[test]
fn every_call_that_needs_staging_times_out_at_the_cap() {
    with_the_gpu_blocked(|rig, block| {
        rig.need_memory_like("nvidia");
        let (cap_sized, data) = (rig.buffer(CAP, COPY), pattern(1, CAP));
        let victim = rig.buffer(CAP / 2, COPY);
        let texture = rig.device.create_texture(&rgba(64, 64)).unwrap();
        let meter = StagingMeter::start(rig);
        let blocker = block();
        for (offset, part) in (0..).step_by(4096).zip(data.chunks(4096)) {
            rig.queue.write_buffer(&cap_sized, offset, part).unwrap();
        }

        let mut encoder = rig.device.create_command_encoder();
        let mapped = BufferDescriptor::new(64, COPY).mapped_at_creation(true);
        assert_timed_out(rig.queue.write_buffer(&victim, 0, &data[..4]));
        assert_timed_out(rig.queue.write_buffer(&victim, 0, &data[..data.len() / 2]));
        assert_timed_out(rig.queue.write_buffer_with(&victim, .., |_| panic!("it has no space")));
        assert_timed_out(write_whole(&rig.queue, &texture, &data));
        assert_timed_out(encoder.write_buffer(&victim, 0, &data[..4]));
        assert_timed_out(rig.device.create_buffer(&mapped));
        assert_timed_out(rig.device.create_buffer_init(&BufferInitDescriptor::new(&data, COPY)));
        assert_timed_out(rig.queue.read_buffer::<u8>(&victim, ..4));
        assert_timed_out(read_whole(&rig.queue, &texture));

        blocker.unblock();
        rig.queue.submit([encoder.finish().unwrap()]).unwrap().wait().unwrap();
        let heaps = rig.device.memory_report().heaps;
        let in_video_memory = heaps.iter().filter(|it| it.device_local).map(|it| it.buffers.used);
        assert_eq!(in_video_memory.sum::<u64>(), CAP + CAP / 2);
        assert_same(&rig.read(&cap_sized), &data);
        assert_same(&rig.read(&victim), &zeros(CAP / 2));
        assert_same(&read_whole(&rig.queue, &texture).unwrap(), &zeros(64 * 64 * 4));
        meter.assert_peak_within(CAP);
    });
}

#[test]
fn a_write_larger_than_the_cap_times_out_before_its_first_byte() {
    with_the_gpu_blocked(|rig, block| {
        rig.need_memory_like("nvidia");
        let (buffer, data) = (rig.buffer(4 * CAP, COPY), pattern(1, 4 * CAP));
        let texture = rig.device.create_texture(&rgba(1024, 1024)).unwrap();
        let blocker = block();
        assert_timed_out(rig.queue.write_buffer(&buffer, 0, &data));
        assert_timed_out(write_whole(&rig.queue, &texture, &data));
        blocker.unblock();
        assert_same(&rig.read(&buffer), &zeros(4 * CAP));
        assert_same(&read_whole(&rig.queue, &texture).unwrap(), &zeros(4 * CAP));
    });
}

#[test]
fn a_write_that_a_small_heap_cuts_into_pieces_times_out_before_its_first_byte() {
    let _watchdog = watchdog();
    let options = untimed().staging_cap(CAP).stall_timeout(BRIEF);
    let rig = Rig::with(layout("nvidia").heap_size(1, CAP / 4), options);
    let buffer = rig.buffer(CAP / 2, COPY);
    let blocker = QueueBlocker::block(&rig.device, BlockedBy::EnginesOwnSubmit);
    assert_timed_out(rig.queue.write_buffer(&buffer, 0, &pattern(1, CAP / 2)));
    blocker.unblock();
    assert_same(&rig.read(&buffer), &zeros(CAP / 2));
}

#[test]
fn a_write_that_fits_only_in_part_writes_none_of_it() {
    with_the_gpu_blocked(|rig, block| {
        rig.need_memory_like("nvidia");
        let (buffer, first) = (rig.buffer(CAP / 2, COPY), pattern(1, CAP / 2));
        let blocker = block();
        rig.queue.write_buffer(&buffer, 0, &first).unwrap();
        // Holding the queue's lock, as an engine does while it presents, changes nothing.
        assert_timed_out(
            rig.queue.with_lock(|_| rig.queue.write_buffer(&buffer, 0, &pattern(2, CAP / 2))),
        );
        blocker.unblock();
        assert_same(&rig.read(&buffer), &first);
    });
}

#[test]
fn an_allocation_stops_waiting_for_memory_that_the_gpu_holds() {
    with_the_gpu_blocked(|rig, block| {
        // For the size of its video memory.
        need_emulator();
        let descriptor = BufferDescriptor::new(20 * MIB, COPY);
        let to_free = rig.device.create_buffer(&descriptor).unwrap();
        let blocker = block();
        rig.run(|encoder| encoder.clear_buffer(&to_free, ..4));
        drop(to_free);
        assert_eq!(kind(rig.device.create_buffer(&descriptor)), ErrorKind::OutOfMemory);
        blocker.unblock();
        rig.device.create_buffer(&descriptor).unwrap();
    });
}

#[test]
fn the_staging_ring_and_waits_with_a_limit_time_out() {
    with_the_gpu_blocked(|rig, block| {
        let (buffer, mut ring) = (rig.buffer(64, READBACK), StagingRing::new(&rig.device, 64, 64));
        let blocker = block();
        let mut encoder = rig.device.create_command_encoder();
        ring.write::<u8>(&mut encoder, &buffer, ..).unwrap().fill(7);
        let submission = ring.submit([encoder.finish().unwrap()]).unwrap();
        let request = buffer.map_async(MapMode::Read, ..).unwrap();

        assert_timed_out(ring.write::<u8>(&mut rig.device.create_command_encoder(), &buffer, ..));
        assert_timed_out(submission.wait_timeout(BRIEF));
        assert_timed_out(request.wait_timeout(BRIEF));
        assert_timed_out(rig.device.wait_idle(BRIEF));
        assert_eq!(buffer.map_state(), MapState::Pending);
        blocker.unblock();
        request.wait().unwrap();
        assert_eq!(*buffer.get_mapped_range::<u8>(..).unwrap(), [7; 64]);
    });
}

#[test]
fn a_read_gives_up_after_the_read_timeout() {
    let _watchdog = watchdog();
    for rig in any_of(BOTH_KINDS.map(layout), untimed().read_timeout(BRIEF)) {
        let (source, readback) = (rig.filled(&[7; 64], COPY), rig.buffer(64, READBACK));
        let blocker = QueueBlocker::block(&rig.device, BlockedBy::SubmitWith);
        // A buffer that the GPU only reads could be read in place at once.
        rig.run(|encoder| encoder.write_buffer(&source, 0, &[7u8; 64]));
        rig.copy(&source, &readback);
        assert_timed_out(rig.queue.read_buffer::<u8>(&source, ..));
        assert_timed_out(rig.queue.read_buffer::<u8>(&readback, ..));
        blocker.unblock();
        // With no cached memory a read needs the GPU again, which the brief timeout would race.
        readback.map_async(MapMode::Read, ..).unwrap().wait().unwrap();
        assert_eq!(*readback.get_mapped_range::<u8>(..).unwrap(), [7; 64]);
        readback.unmap().unwrap();
        if rig.emulated().is_some() {
            assert_eq!(rig.read(&readback), [7; 64]);
        }
    }
}

#[test]
fn a_gpu_that_stalls_in_the_middle_of_a_write_is_reported_with_the_bytes_written() {
    let _watchdog = watchdog();
    let rig = rig_with_brief_stalls("nvidia");
    let (buffer, data) = (rig.buffer(4 * CAP, COPY), pattern(1, 4 * CAP));
    let (mut stalled, mut has_begun) = (Ok(()), false);
    // On a busy machine, the wait before the first byte can time out too.
    while !has_begun {
        stalled = rig.queue.write_buffer_with(&buffer, .., |writer| {
            has_begun = true;
            rig.hold();
            writer.write(&data)
        });
    }
    rig.resume();
    let error = stalled.unwrap_err();
    assert_eq!((error.kind(), error.bytes_written()), (ErrorKind::Timeout, CAP / 8 * 7));
    let mut model = zeros(4 * CAP);
    put(&mut model, 0, &data[..error.bytes_written() as usize]);
    assert_same(&rig.read(&buffer), &model);
}
