//! No lock is held over a copy or a wait: one thread is stopped in the middle of one, and another
//! must get its work done meanwhile. Stalls have no limit here, so being held up is a hang.

use std::thread;

use vkstage::*;

use crate::support::*;

/// Small calls of every sort, none of which has to wait for the GPU.
fn work_without_waiting(rig: &Rig) -> (Buffer, Vec<u8>) {
    let (buffer, data) = (rig.mapped(4 * KIB, COPY), pattern(7, 4 * KIB));
    buffer.get_mapped_range_mut(..8).unwrap().copy_from_slice(&data[..8]);
    buffer.unmap().unwrap();
    rig.run(|encoder| encoder.write_buffer(&buffer, 8, &data[8..64]));
    for (offset, part) in (0..).step_by(64).zip(data.chunks(64)).skip(1) {
        rig.queue.write_buffer(&buffer, offset, part).unwrap();
    }
    rig.queue.submit([]).unwrap();
    rig.device.create_texture(&rgba(4, 4)).unwrap().destroy();
    rig.device.poll().unwrap();
    rig.device.trim().unwrap();
    assert!(rig.device.memory_report().total().used > 0);
    (buffer, data)
}

#[test]
fn a_write_of_64_mebibytes_holds_up_nobody() {
    let _watchdog = watchdog();
    let data = pattern(1, 64 * MIB);
    for rig in any_of(BOTH_KINDS.map(layout), untimed()) {
        let large = rig.buffer(64 * MIB, COPY);
        let writer = ParkedThread::writing(&rig.queue, &large, &data);
        let (small, expected) = work_without_waiting(&rig);
        assert_same(&rig.read(&small), &expected);
        writer.finish().unwrap();
        assert_same(&rig.read(&large), &data);
    }
}

#[test]
fn a_write_that_has_all_the_staging_it_can_get_leaves_room_for_small_ones() {
    let _watchdog = watchdog();
    let rig = capped("nvidia");
    let (large, data) = (rig.buffer(CAP / 8 * 7, COPY), pattern(1, CAP / 8 * 7));
    let (small, small_data) = (rig.buffer(2 * CAP, COPY), pattern(2, 2 * CAP));
    let meter = StagingMeter::start(&rig);
    let (queue, target, all) = (rig.queue.clone(), large.clone(), data.clone());
    let writer = ParkedThread::inside(move |park| {
        queue.write_buffer_with(&target, .., |writer| {
            park();
            writer.write(&all)
        })
    });
    for (offset, part) in (0..).step_by(4096).zip(small_data.chunks(4096)) {
        rig.queue.write_buffer(&small, offset, part).unwrap();
    }
    assert_same(&rig.read(&small), &small_data);
    writer.finish().unwrap();
    assert_same(&rig.read(&large), &data);
    meter.assert_peak_within(CAP);
}

#[test]
fn a_mapping_larger_than_the_cap_does_not_wait_for_other_threads_to_stop_writing() {
    let _watchdog = watchdog();
    let rig = rig_with_brief_stalls("nvidia");
    let (other, data) = (rig.buffer(64, COPY), pattern(1, 2 * CAP));
    let writer = ParkedThread::writing(&rig.queue, &other, &[1; 64]);
    let mapped = rig.mapped(2 * CAP, COPY);
    mapped.get_mapped_range_mut(..).unwrap().copy_from_slice(&data);
    mapped.unmap().unwrap();
    writer.finish().unwrap();
    rig.wait_idle();
    assert_same(&rig.read(&mapped), &data);
}

#[test]
fn a_thread_that_waits_for_the_gpu_holds_up_nobody() {
    let _watchdog = watchdog();
    let waits: [fn(&Rig, &Buffer) -> Result<()>; 6] = [
        |rig, _| rig.queue.on_submitted_work_done()?.wait(),
        |rig, _| pollster::block_on(rig.queue.on_submitted_work_done()?),
        |rig, _| rig.device.wait_idle(FOREVER),
        |_, busy| busy.map_async(MapMode::Read, ..)?.wait(),
        |rig, busy| rig.queue.read_buffer::<u8>(busy, ..).map(drop),
        |rig, busy| rig.queue.write_buffer(busy, 0, &pattern(1, busy.size())),
    ];
    for gpu in BOTH_KINDS {
        let rig = capped(gpu);
        for wait in waits {
            let busy = rig.buffer(2 * CAP, READBACK);
            rig.hold();
            rig.run(|encoder| encoder.clear_buffer(&busy, ..));
            thread::scope(|scope| {
                let waiting = scope.spawn(|| wait(&rig, &busy).unwrap());
                until(|| rig.emulator().waiters() == 1);
                let (small, expected) = work_without_waiting(&rig);
                let was_still_waiting = !waiting.is_finished();
                rig.resume();
                assert!(was_still_waiting);
                assert_same(&rig.read(&small), &expected);
            });
            rig.wait_idle();
            rig.device.trim().unwrap();
        }
    }
}

#[test]
fn writes_go_on_while_the_engine_has_the_queue_and_time_out_at_the_cap() {
    let _watchdog = watchdog();
    let rig = rig_with_brief_stalls("nvidia");
    let (buffer, queue) = (rig.buffer(CAP / 2, COPY), rig.queue.clone());
    let engine = ParkedThread::inside(move |park| {
        queue.with_lock(|_| park());
        Ok(())
    });
    rig.queue.write_buffer(&buffer, 0, &pattern(1, CAP / 2)).unwrap();
    assert_eq!(kind(rig.queue.write_buffer(&buffer, 0, &pattern(2, CAP / 2))), ErrorKind::Timeout);
    assert_eq!(rig.device.counters().submits, 0);
    rig.emulated().inspect(|it| assert_eq!(it.counts().submits, 0));
    engine.finish().unwrap();
    assert_same(&rig.read(&buffer), &pattern(1, CAP / 2));
}

#[test]
fn a_buffer_that_is_being_written_in_place_reaches_neither_the_gpu_nor_a_map() {
    let _watchdog = watchdog();
    let rig = Rig::any("mali", brief_stalls());
    let (buffer, data) = (rig.buffer(CAP, READBACK), pattern(1, CAP));
    let writer = ParkedThread::writing(&rig.queue, &buffer, &data);
    let mut encoder = rig.device.create_command_encoder();
    encoder.clear_buffer(&buffer, ..).unwrap();
    assert_eq!(kind(rig.queue.submit([encoder.finish().unwrap()])), ErrorKind::Timeout);
    assert_eq!(kind(buffer.map_async(MapMode::Read, ..)), ErrorKind::Timeout);
    assert_eq!(kind(rig.queue.read_buffer::<u8>(&buffer, ..)), ErrorKind::Timeout);
    // This one is staged, and lands on top.
    rig.queue.write_buffer(&buffer, CAP - 4, &[0u32]).unwrap();
    writer.finish().unwrap();
    assert_same(&rig.read(&buffer), &[&data[..data.len() - 4], &[0; 4]].concat());
}

#[test]
fn a_write_to_a_dropped_buffer_does_not_make_a_submit_wait_for_a_new_one() {
    let _watchdog = watchdog();
    let rig = rig_with_brief_stalls("mali");
    let dropped = rig.buffer(64, COPY);
    rig.hold();
    rig.run(|encoder| encoder.clear_buffer(&dropped, ..));
    rig.queue.write_buffer(&dropped, 0, &[1u32]).unwrap();
    rig.resume();
    drop(dropped);

    let new = rig.buffer(64, COPY);
    let writer = ParkedThread::writing(&rig.queue, &new, &[2; 64]);
    rig.queue.submit([]).unwrap();
    writer.finish().unwrap();
    assert_eq!(rig.read(&new), [2; 64]);
}

#[test]
fn a_buffer_destroyed_in_the_middle_of_a_write_keeps_its_memory_from_its_successor() {
    let _watchdog = watchdog();
    for rig in any_of(BOTH_KINDS.map(layout), small_cap()) {
        let outcome =
            if rig.device.info().unified_memory { Ok(()) } else { Err(ErrorKind::Validation) };
        let to_free = rig.buffer(CAP / 4, COPY);
        let writer = ParkedThread::writing(&rig.queue, &to_free, &pattern(1, CAP / 4));
        to_free.destroy();
        let successor = rig.filled(&pattern(2, CAP / 4), COPY);
        assert_eq!(writer.finish().map_err(|error| error.kind()), outcome);
        assert_same(&rig.read(&successor), &pattern(2, CAP / 4));
    }
}

#[test]
fn a_blocked_map_is_aborted_from_another_thread() {
    let _watchdog = watchdog();
    let rig = capped("nvidia");
    rig.hold();
    let aborts: [fn(Buffer); 3] =
        [|buffer| buffer.unmap().unwrap(), |buffer| buffer.destroy(), drop];
    for abort in aborts {
        let buffer = rig.buffer(64, READBACK);
        rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
        let request = buffer.map_async(MapMode::Read, ..).unwrap();
        let waiting = thread::spawn(move || request.wait());
        until(|| rig.emulator().waiters() == 1);
        abort(buffer);
        assert_eq!(kind(waiting.join().unwrap()), ErrorKind::Aborted);
    }
}

#[test]
fn a_write_that_fits_the_cap_is_seen_whole_or_not_at_all() {
    let rig = capped("nvidia");
    // Half the cap is several chunks of the ring.
    let (buffer, data) = (rig.buffer(CAP / 2, COPY), pattern(1, CAP / 2));
    let (most, last_word) = data.split_at(data.len() - 4);
    let written = rig.queue.write_buffer_with(&buffer, .., |writer| {
        writer.write(most)?;
        let seen = thread::scope(|scope| scope.spawn(|| rig.read(&buffer)).join().unwrap());
        assert_same(&seen, &zeros(CAP / 2));
        writer.write(last_word)
    });
    written.unwrap();
    assert_same(&rig.read(&buffer), &data);
}

#[test]
fn a_read_gets_staging_while_another_thread_keeps_the_ring_full() {
    let _watchdog = watchdog();
    let rig = capped("nvidia");
    let (large, small) = (rig.buffer(CAP / 32 + 4, COPY), rig.buffer(4, COPY));
    let (data, emulator) = (pattern(1, large.size()), rig.emulator());
    // Says whether there was room. With the GPU one step at a time, the ring is refilled at each.
    let frame = || {
        let has_room = rig.queue.try_write_buffer(&small, 0, &[7u32]).is_ok()
            && rig.queue.try_write_buffer(&large, 0, &data).is_ok();
        rig.queue.submit([]).unwrap();
        has_room
    };
    emulator.hold();
    while frame() {}
    thread::scope(|scope| {
        let reader = scope.spawn(|| rig.read(&small));
        let mut steps = 0;
        while !reader.is_finished() && steps < 2000 {
            if emulator.waiters() > 0 {
                emulator.release(1);
                while frame() {}
                steps += 1;
            }
            thread::yield_now();
        }
        emulator.resume();
        assert_eq!(reader.join().unwrap(), 7u32.to_ne_bytes());
        assert!(steps < 2000, "the read got no staging while the writes went on");
    });
}

#[test]
fn a_read_that_must_submit_does_not_wait_for_ever_for_the_queues_lock() {
    let _watchdog = watchdog();
    for rig in any_of(["nvidia", "intel"].map(layout), brief_stalls()) {
        let buffer = rig.buffer(4, COPY);
        rig.hold();
        rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
        rig.queue.write_buffer(&buffer, 0, &[7u8; 4]).unwrap();
        rig.resume();
        let read = || rig.queue.read_buffer::<u8>(&buffer, ..);
        let locked_out =
            rig.queue.with_lock(|_| thread::scope(|scope| scope.spawn(read).join().unwrap()));
        assert_eq!(kind(locked_out), ErrorKind::Timeout);
        assert_eq!(read().unwrap(), [7; 4]);
    }
}
