//! One queue that is held or waiting leaves the others running.

use std::thread;

use vkstage::emulator::POISON;

use super::*;

#[test]
fn each_queue_is_held_by_itself() {
    let rig = three_queues();
    let (emulator, [main, transfer, _]) = (&rig.emulator, TestQueue::all(&rig));
    let buffer = shared_buffer(&rig, &[MAIN, TRANSFER]);
    let state = || {
        let held = [emulator.held(), emulator.held_on(MAIN, 0), emulator.held_on(TRANSFER, 0)];
        (held, buffer.read()[0], buffer.read()[4])
    };
    emulator.hold_queue(TRANSFER, 0);
    transfer.submit(None, |it| it.fill(buffer, 4..8, 1));
    main.submit(None, |it| it.fill(buffer, 0..4, 2));
    main.idle();
    assert_eq!(state(), ([1, 0, 1], 2, POISON));

    emulator.hold();
    main.submit(None, |it| it.fill(buffer, 0..4, 3));
    emulator.resume_queue(TRANSFER, 0);
    assert_eq!(state(), ([1, 1, 0], 2, 1));
    transfer.run(|it| it.fill(buffer, 4..8, 4));
    assert_eq!(state(), ([1, 1, 0], 2, 4));

    emulator.hold_queue(TRANSFER, 0);
    emulator.resume();
    transfer.run(|it| it.fill(buffer, 4..8, 5));
    assert_eq!(state(), ([0; 3], 3, 5));
}

#[test]
fn a_wait_stops_only_its_own_queue() {
    let rig = three_queues();
    let [main, transfer, compute] = TestQueue::all(&rig);
    let (buffer, host_timeline) =
        (shared_buffer(&rig, &[MAIN, TRANSFER, COMPUTE]), rig.timeline().unwrap());
    compute.submit(Some((main.done, 2)), |it| it.fill(buffer, 0..4, 3));
    main.submit(Some((host_timeline, 1)), |it| it.fill(buffer, 0..4, 1));
    main.submit(None, |it| it.fill(buffer, 0..4, 2));
    transfer.submit(None, |it| it.fill(buffer, 4..8, 4));
    transfer.idle();
    assert_eq!((rig.emulator.held(), buffer.read()[0], buffer.read()[4]), (0, POISON, 4));
    thread::scope(|scope| {
        scope.spawn(|| compute.idle());
        wait_until(|| rig.emulator.waiters() == 1);
        rig.signal(host_timeline, 1).unwrap();
    });
    assert_eq!(buffer.read()[0], 3);

    main.submit(Some((host_timeline, 2)), |it| it.fill(buffer, 0..4, 5));
    rig.emulator.lose_device();
    assert_eq!(rig.wait(main.done, 3, u64::MAX), Err(vk::Result::ERROR_DEVICE_LOST));
}

#[test]
fn the_batches_of_one_call_go_apart_and_binary_semaphores_order_them() {
    let rig = three_queues();
    let [main, transfer, _] = TestQueue::all(&rig);
    let (buffer, fence) = (shared_buffer(&rig, &[MAIN, TRANSFER]), rig.fence().unwrap());
    let binary = [rig.semaphore(vk::SemaphoreType::BINARY).unwrap()];
    let [first, second, third] = [(&main, 1), (&transfer, 2), (&main, 3)]
        .map(|(test_queue, byte)| test_queue.record(|it| it.fill(buffer, 0..4, byte)));
    let stages = [vk::PipelineStageFlags::TRANSFER];
    let (first, second, third, done) = ([first], [second], [third], [transfer.done]);
    let mut waited = vk::TimelineSemaphoreSubmitInfo::default().wait_semaphore_values(&[1]);
    let mut signalled = vk::TimelineSemaphoreSubmitInfo::default().signal_semaphore_values(&[1]);
    let waiting = vk::SubmitInfo::default().wait_dst_stage_mask(&stages);
    let around = [
        vk::SubmitInfo::default().command_buffers(&first).signal_semaphores(&binary),
        waiting.wait_semaphores(&done).command_buffers(&third).push_next(&mut waited),
    ];
    let between =
        waiting.wait_semaphores(&binary).command_buffers(&second).signal_semaphores(&done);
    rig.emulator.hold_queue(MAIN, 0);
    // SAFETY: the structures are valid, and the queues are locked.
    unsafe {
        rig.device.queue_submit(*main.queue.lock().unwrap(), &around, fence).unwrap();
        let between = [between.push_next(&mut signalled)];
        rig.device
            .queue_submit(*transfer.queue.lock().unwrap(), &between, vk::Fence::null())
            .unwrap();
    }
    assert_eq!((rig.emulator.held(), buffer.read()[0]), (1, POISON));
    rig.emulator.release(1);
    assert_eq!((rig.wait_fence(fence, 0), buffer.read()[0]), (Ok(()), 3));
}

#[test]
fn a_call_that_waits_for_its_own_signal_goes_to_the_driver_whole() {
    let rig = three_queues();
    let (main, fence) = (TestQueue::new(&rig, MAIN), rig.fence().unwrap());
    let done = [main.done];
    let mut signalled = vk::TimelineSemaphoreSubmitInfo::default().signal_semaphore_values(&[1]);
    let mut waited = vk::TimelineSemaphoreSubmitInfo::default().wait_semaphore_values(&[1]);
    let mut cannot_be_held = vk::ProtectedSubmitInfo::default();
    let waiting =
        vk::SubmitInfo::default().wait_dst_stage_mask(&[vk::PipelineStageFlags::TRANSFER]);
    let batches = [
        vk::SubmitInfo::default().signal_semaphores(&done).push_next(&mut signalled),
        waiting.wait_semaphores(&done).push_next(&mut waited).push_next(&mut cannot_be_held),
    ];
    // SAFETY: the structures are valid, and the queue is locked.
    unsafe { rig.device.queue_submit(*main.queue.lock().unwrap(), &batches, fence) }.unwrap();
    assert_eq!((rig.wait_fence(fence, u64::MAX), rig.emulator.violations()), (Ok(()), vec![]));
}
