//! Losing the device ends everything that waits, once, and leaves nothing behind.

use std::sync::mpsc;
use std::task::Poll;
use std::thread;

use vkstage::*;

use crate::support::*;

/// Loses the device, and has the library notice. It needs work to be in flight.
fn lose(rig: &Rig) {
    rig.emulator().lose_device();
    assert_eq!(kind(rig.device.poll()), ErrorKind::DeviceLost);
    assert!(rig.device.is_lost());
}

fn pending_map(rig: &Rig) -> (Buffer, Submission, MapRequest) {
    let buffer = rig.buffer(64, READBACK);
    rig.emulator().hold();
    let submission = rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
    let request = buffer.map_async(MapMode::Read, ..).unwrap();
    (buffer, submission, request)
}

#[test]
fn a_pending_map_ends_with_one_error_however_the_program_looks() {
    let _watchdog = watchdog();
    let looks: [fn(&Rig, &mut MapRequest) -> Result<()>; 5] = [
        |_, request| request.wait(),
        |_, request| request.is_ready().map(drop),
        |_, request| pollster::block_on(request),
        |rig, _| rig.device.poll().map(drop),
        |rig, _| rig.device.wait_idle(FOREVER),
    ];
    for look in looks {
        let rig = capped("mali");
        let (buffer, _, mut request) = pending_map(&rig);
        rig.emulator().lose_device();
        assert_eq!(kind(look(&rig, &mut request)), ErrorKind::DeviceLost);
        assert_eq!(buffer.map_state(), MapState::Unmapped);
        let outcome = request.wait();
        drop(buffer);
        assert_eq!(request.wait(), outcome);
        assert_eq!(kind(outcome), ErrorKind::DeviceLost);
    }
}

#[test]
fn everything_can_be_dropped_before_the_library_has_noticed() {
    let _watchdog = watchdog();
    for rig in emulated_gpus() {
        let (buffer, _, request) = pending_map(&rig);
        let _queued = rig.filled(&[1; 64], COPY);
        rig.emulator().lose_device();
        drop(buffer);
        assert_eq!(kind(request.wait()), ErrorKind::Aborted);
        assert!(!rig.device.is_lost());
    }
}

#[test]
fn every_blocked_call_returns() {
    let _watchdog = watchdog();
    let options = untimed().staging_cap(CAP).spill(false);
    let rig = Rig::with(with_video_memory(32 * MIB), options);
    let (readback, submission, request) = pending_map(&rig);
    let (buffer, mut ring) = (rig.buffer(2 * CAP, COPY), StagingRing::new(&rig.device, 64, 64));
    let texture = rig.device.create_texture(&rgba(4, 4)).unwrap();
    let mut encoder = rig.device.create_command_encoder();
    ring.write::<u8>(&mut encoder, &buffer, ..64).unwrap();
    encoder.clear_buffer(&rig.buffer(20 * MIB, COPY), ..4).unwrap();
    ring.submit([encoder.finish().unwrap()]).unwrap();

    let (device, queue) = (&rig.device, &rig.queue);
    let calls: [Box<dyn FnOnce() -> Result<()> + Send>; 8] = [
        Box::new(|| submission.wait()),
        Box::new(|| request.wait()),
        Box::new(|| device.wait_idle(FOREVER)),
        Box::new(|| queue.read_buffer::<u8>(&buffer, ..64).map(drop)),
        Box::new(|| read_whole(queue, &texture).map(drop)),
        Box::new(|| queue.write_buffer(&buffer, 0, &pattern(1, 2 * CAP))),
        Box::new(|| device.create_buffer(&BufferDescriptor::new(20 * MIB, COPY)).map(drop)),
        Box::new(|| {
            ring.write::<u8>(&mut device.create_command_encoder(), &buffer, ..64).map(drop)
        }),
    ];
    thread::scope(|scope| {
        let threads = calls.map(|call| scope.spawn(call));
        let is_any_over = || threads.iter().any(|thread| thread.is_finished());
        until(|| rig.emulator().waiters() == threads.len() || is_any_over());
        rig.emulator().lose_device();
        assert_eq!(threads.map(|thread| kind(thread.join().unwrap())), [ErrorKind::DeviceLost; 8]);
    });
    assert_eq!(readback.map_state(), MapState::Unmapped);
}

#[test]
fn every_future_is_woken_once_and_fails() {
    let _watchdog = watchdog();
    let rig = capped("nvidia");
    let (mut buffers, mut futures) =
        (Vec::new(), Vec::<Box<dyn Future<Output = _> + Unpin>>::new());
    for (buffer, submission, request) in (0..3).map(|_| pending_map(&rig)) {
        buffers.push(buffer);
        futures.push(Box::new(submission));
        futures.push(Box::new(request));
    }
    let (wake, woken) = mpsc::channel();
    for (index, future) in futures.iter_mut().enumerate() {
        let wake = wake.clone();
        assert!(poll_with(future, &waker(move || wake.send(index).unwrap())).is_pending());
    }
    drop(wake);
    rig.emulator().lose_device();

    // This ends when the library has let go of the last waker.
    let mut woken: Vec<_> = woken.iter().collect();
    woken.sort_unstable();
    assert_eq!(woken, [0, 1, 2, 3, 4, 5]);
    for future in &mut futures {
        let outcome = poll_with(future, &waker(|| {})).map(kind);
        assert_eq!(outcome, Poll::Ready(ErrorKind::DeviceLost));
    }
}

#[test]
fn later_calls_fail_and_reports_still_work() {
    let _watchdog = watchdog();
    for gpu in BOTH_KINDS {
        let rig = capped(gpu);
        let (device, queue) = (&rig.device, &rig.queue);
        let (buffer, mapped) = (rig.buffer(64, COPY | Usage::STORAGE), rig.mapped(64, COPY));
        let (upload, texture) =
            (rig.buffer(64, UPLOAD), device.create_texture(&rgba(4, 4)).unwrap());
        let finished = queue.submit([]).unwrap();
        let commands = device.create_command_encoder().finish().unwrap();
        let (mut encoder, mut ring) =
            (device.create_command_encoder(), StagingRing::new(device, 64, 64));
        let _in_flight = pending_map(&rig);
        lose(&rig);

        let outcomes = [
            device.create_buffer(&BufferDescriptor::new(64, COPY)).map(drop),
            device.create_buffer_init(&BufferInitDescriptor::new(&[1u32], COPY)).map(drop),
            device.create_texture(&rgba(4, 4)).map(drop),
            device.poll().map(drop),
            device.wait_idle(FOREVER),
            device.trim(),
            queue.write_buffer(&buffer, 0, &[1u32]),
            queue.write_buffer::<u8>(&buffer, 0, &[]),
            queue.try_write_buffer(&buffer, 0, &[1u32]),
            queue.write_buffer_with(&buffer, .., |_| panic!("the device is lost")),
            queue.read_buffer::<u8>(&buffer, ..).map(drop),
            write_whole(queue, &texture, &[1; 64]),
            read_whole(queue, &texture).map(drop),
            queue.submit([commands]).map(drop),
            queue.on_submitted_work_done().map(drop),
            finished.wait(),
            finished.is_done().map(drop),
            upload.map_async(MapMode::Write, ..).map(drop),
            mapped.get_mapped_range::<u8>(..).map(drop),
            mapped.unmap(),
            buffer.raw().map(drop),
            buffer.use_always(Access::STORAGE_READ).map(drop),
            texture.raw().map(drop),
            ring.write::<u8>(&mut encoder, &buffer, ..).map(drop),
            encoder.write_buffer(&buffer, 0, &[1u32]),
            encoder.use_buffer(&buffer, .., Access::STORAGE_READ).map(drop),
            encoder.use_texture(&texture, TextureAccess::TRANSFER_READ).map(drop),
            // SAFETY: it records nothing.
            unsafe { encoder.record_raw(|_| ()) },
            encoder.finish().map(drop),
        ];
        for (index, outcome) in outcomes.into_iter().enumerate() {
            assert_eq!(outcome.map_err(|e| e.kind()), Err(ErrorKind::DeviceLost), "call {index}");
        }
        buffer.destroy();
        texture.destroy();
        assert!(device.memory_report().total().used > 0);
        assert_eq!(device.counters().submits, 1);
    }
}

#[test]
fn live_views_and_running_writes_keep_their_memory() {
    let _watchdog = watchdog();
    for rig in emulated_gpus() {
        let (data, new) = (pattern(1, MIB), rig.mapped(MIB, COPY));
        let readback = rig.filled(&data, READBACK);
        readback.map_async(MapMode::Read, ..).unwrap().wait().unwrap();
        let seen = readback.get_mapped_range::<u8>(..).unwrap();
        let mut writable = new.get_mapped_range_mut::<u8>(..).unwrap();
        let target = rig.buffer(MIB, COPY);
        let writer = ParkedThread::writing(&rig.queue, &target, &data);
        let _in_flight = pending_map(&rig);

        lose(&rig);
        [readback, new, target].iter().for_each(Buffer::destroy);
        writable.copy_from_slice(&seen);
        assert_same(&writable, &data);
        // A direct write needs nothing more of the device.
        let expected = (!rig.device.info().unified_memory).then_some(ErrorKind::DeviceLost);
        assert_eq!(writer.finish().err().map(|error| error.kind()), expected);
    }
}

#[test]
fn a_new_device_works_while_the_lost_one_is_still_held() {
    let machine = Machine::new(layout("nvidia"));
    let lost = machine.open(untimed()).unwrap();
    let fill = |device: &Device| {
        let buffer = device.create_buffer_init(&BufferInitDescriptor::new(&[7u32], COPY))?;
        device.queue().read_buffer::<u32>(&buffer, ..)
    };
    machine.emulator.lose_device();
    assert_eq!(kind(fill(&lost)), ErrorKind::DeviceLost);
    assert_eq!(kind(machine.open(untimed())), ErrorKind::DeviceLost);
    machine.emulator.heal();
    assert_eq!(fill(&machine.open(untimed()).unwrap()).unwrap(), [7]);
    drop(lost);
    machine.assert_torn_down();
}

#[test]
fn a_timeline_that_jumps_to_its_last_value_is_a_loss_and_not_success() {
    use vkstage::ash::vk;

    /// # Safety
    /// `value` can be written.
    unsafe extern "system" fn as_if_lost(
        _: vk::Device,
        _: vk::Semaphore,
        value: *mut u64,
    ) -> vk::Result {
        // SAFETY: by the contract.
        unsafe { value.write(u64::MAX) };
        vk::Result::SUCCESS
    }

    let rig = Rig::real();
    // SAFETY: the rig outlives this device, and leaves the queue to it.
    let device =
        unsafe { with_functions(&rig, |_, v1_2| v1_2.get_semaphore_counter_value = as_if_lost) };
    let buffer = device.create_buffer(&BufferDescriptor::new(4, COPY)).unwrap();
    let mut encoder = device.create_command_encoder();
    encoder.clear_buffer(&buffer, ..).unwrap();
    let submission = device.queue().submit([encoder.finish().unwrap()]).unwrap();
    assert_eq!(kind(submission.is_done()), ErrorKind::DeviceLost);
    assert!(device.is_lost());
}

#[test]
fn what_is_dropped_after_a_loss_goes_back_to_the_driver_while_a_handle_is_left() {
    let _watchdog = watchdog();
    for (gpu, drops_first) in BOTH_KINDS.into_iter().flat_map(|gpu| [(gpu, true), (gpu, false)]) {
        let rig = Rig::with(layout(gpu), untimed());
        rig.emulator().set_habit(emulator::Habit::PendingAfterLoss, true);
        rig.hold();
        let mut level = Vec::from_iter((0..4).map(|_| rig.filled(&pattern(1, 5 * MIB), COPY)));
        let texture = rig.device.create_texture(&rgba(64, 64)).unwrap();
        rig.copy(&level[0], &level[1]);
        level[2].use_always(Access::TRANSFER_READ).unwrap();
        rig.queue.write_buffer(&level[1], 0, &[1u32]).unwrap();
        write_whole(&rig.queue, &texture, &zeros(16 * KIB)).unwrap();
        if drops_first {
            level.clear();
        }
        lose(&rig);
        drop((level, texture));
        assert_eq!(rig.emulator().live_allocations(), 0);
        rig.assert_report_agrees();
    }
}
