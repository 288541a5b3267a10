//! Held submissions, and the threads that wait for them.

use std::thread;

use ash::vk;
use vkstage::emulator::POISON;

use crate::rig::*;

#[test]
fn held_work_runs_only_when_released_and_in_order() {
    let rig = Rig::new("nvidia");
    let (buffer, timeline) = (rig.buffer(NVIDIA_HOST, 256).unwrap(), rig.timeline().unwrap());
    let submit = |n: u8| rig.submit_signalling(rig.filling(buffer, n), timeline, n.into()).unwrap();
    let state = || (rig.emulator.held(), rig.counter(timeline).unwrap(), buffer.read()[0]);
    rig.emulator.hold();
    (1..=4).for_each(submit);
    assert_eq!(rig.wait(timeline, 1, 3_000_000), Err(vk::Result::TIMEOUT));
    rig.emulator.release(0);
    assert_eq!(state(), (4, 0, POISON));

    rig.emulator.release(1);
    assert_eq!(state(), (3, 1, 1));
    assert_eq!(rig.wait(timeline, 1, u64::MAX), Ok(()));
    assert_eq!(rig.wait(timeline, 2, 0), Err(vk::Result::TIMEOUT));
    rig.emulator.release(2);
    assert_eq!(state(), (1, 3, 3));
    rig.emulator.release(100);
    submit(5);
    assert_eq!(state(), (1, 4, 4));

    rig.emulator.resume();
    assert_eq!(state(), (0, 5, 5));
    submit(6);
    rig.wait(timeline, 6, u64::MAX).unwrap();
    assert_eq!(state(), (0, 6, 6));
    assert_eq!(rig.emulator.counts().submits, 6);
    assert_eq!(rig.emulator.counts().fences, 0, "the emulator's own fences do not count");
}

#[test]
fn submit2_is_held_with_its_fence_and_binary_semaphores() {
    let rig = Rig::new("nvidia");
    let (buffer, fence) = (rig.buffer(NVIDIA_HOST, 256).unwrap(), rig.fence().unwrap());
    let link = [vk::SemaphoreSubmitInfo::default()
        .semaphore(rig.semaphore(vk::SemaphoreType::BINARY).unwrap())
        .stage_mask(vk::PipelineStageFlags2::ALL_COMMANDS)];
    let [first, second] = [1, 2]
        .map(|n| [vk::CommandBufferSubmitInfo::default().command_buffer(rig.filling(buffer, n))]);
    let batches = [
        vk::SubmitInfo2::default().command_buffer_infos(&first).signal_semaphore_infos(&link),
        vk::SubmitInfo2::default().wait_semaphore_infos(&link).command_buffer_infos(&second),
    ];
    // SAFETY: the fence is alive.
    let signalled = || unsafe { rig.device.get_fence_status(fence) };
    let state = || (rig.emulator.held(), signalled(), buffer.read()[0]);
    rig.emulator.hold();
    // SAFETY: the structures are valid, and the queue is locked.
    unsafe { rig.device.queue_submit2(*rig.queue.lock().unwrap(), &batches, fence) }.unwrap();
    assert_eq!(state(), (1, Ok(false), POISON));
    rig.emulator.release(1);
    assert_eq!(state(), (0, Ok(true), 2));
}

#[test]
fn every_kind_of_wait_blocks_until_the_release() {
    for idle in [Rig::queue_idle, Rig::device_idle] {
        let rig = Rig::new("nvidia");
        let buffer = rig.buffer(NVIDIA_HOST, 256).unwrap();
        let (timeline, fence) = (rig.timeline().unwrap(), rig.fence().unwrap());
        rig.emulator.hold();
        rig.submit(rig.filling(buffer, 1), None, Some((timeline, 1)), fence).unwrap();
        thread::scope(|scope| {
            let waits = [
                scope.spawn(|| rig.wait(timeline, 1, u64::MAX).map(|()| buffer.read()[0])),
                scope.spawn(|| rig.wait_fence(fence, u64::MAX).map(|()| buffer.read()[0])),
                scope.spawn(|| idle(&rig).map(|()| buffer.read()[0])),
            ];
            wait_until(|| rig.emulator.waiters() == 3);
            rig.emulator.release(1);
            assert_eq!(waits.map(|wait| wait.join().unwrap()), [Ok(1); 3]);
        });
        assert_eq!(rig.emulator.waiters(), 0);
    }
}

#[test]
fn released_work_may_wait_for_the_host() {
    let rig = Rig::new("nvidia");
    let (buffer, host_timeline) = (rig.buffer(NVIDIA_HOST, 256).unwrap(), rig.timeline().unwrap());
    rig.emulator.hold();
    rig.submit(rig.filling(buffer, 1), Some((host_timeline, 1)), None, vk::Fence::null()).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| rig.emulator.release(1));
        wait_until(|| rig.emulator.held() == 0);
        assert_eq!(buffer.read(), [POISON; 256]);
        rig.signal(host_timeline, 1).unwrap();
    });
    assert_eq!(buffer.read(), [1; 256]);
}

#[test]
fn a_signal_from_the_host_wakes_its_waiters() {
    let rig = Rig::new("nvidia");
    let (buffer, host_timeline) = (rig.buffer(NVIDIA_HOST, 256).unwrap(), rig.timeline().unwrap());
    for n in 1..=50 {
        let value = u64::from(n);
        rig.submit(rig.filling(buffer, n), Some((host_timeline, value)), None, vk::Fence::null())
            .unwrap();
        thread::scope(|scope| {
            scope.spawn(|| rig.wait(host_timeline, value, u64::MAX).unwrap());
            scope.spawn(|| rig.queue_idle().unwrap());
            wait_until(|| rig.emulator.waiters() == 2);
            rig.signal(host_timeline, value).unwrap();
        });
        assert_eq!(buffer.read(), [n; 256]);
    }
}

#[test]
fn threads_submit_and_wait_while_another_holds_and_releases() {
    let rig = Rig::new("nvidia");
    let work = || {
        let (buffer, commands) = (rig.buffer(NVIDIA_HOST, 256).unwrap(), rig.commands().unwrap());
        let (timeline, fence) = (rig.timeline().unwrap(), rig.fence().unwrap());
        for n in 1..=100 {
            let filling = rig.record_fill(commands, buffer, n).unwrap();
            if n % 2 == 0 {
                rig.submit_signalling(filling, timeline, n.into()).unwrap();
                rig.wait(timeline, n.into(), u64::MAX).unwrap();
            } else {
                rig.submit(filling, None, None, fence).unwrap();
                rig.wait_fence(fence, u64::MAX).unwrap();
                // SAFETY: the fence's work has finished.
                unsafe { rig.device.reset_fences(&[fence]) }.unwrap();
            }
            assert_eq!(buffer.read(), [n; 256]);
        }
    };
    rig.emulator.hold();
    thread::scope(|scope| {
        let workers = [(); 4].map(|()| scope.spawn(work));
        let done = || workers.iter().all(|it| it.is_finished());
        for round in (0..).take_while(|_| !done()) {
            wait_until(|| rig.emulator.held() > 0 || done());
            match round % 4 {
                0 => rig.emulator.resume(),
                count => rig.emulator.release(count),
            }
            thread::yield_now();
            rig.emulator.hold();
        }
    });
    assert_eq!(rig.emulator.counts().submits, 400);
}

#[test]
fn touching_what_held_work_needs_is_a_violation() {
    let rig = Rig::new("nvidia");
    let (buffer, commands) = (rig.buffer(NVIDIA_HOST, 256).unwrap(), rig.commands().unwrap());
    let fence = rig.fence().unwrap();
    rig.emulator.hold();
    rig.submit(rig.record_fill(commands, buffer, 1).unwrap(), None, None, fence).unwrap();
    // SAFETY: the driver has not seen the submission, and the loss below drops it.
    unsafe {
        rig.device.reset_fences(&[fence]).unwrap();
        rig.claim_violation("vkResetFences: FENCE");
        rig.device.reset_command_pool(commands.pool, Default::default()).unwrap();
        rig.claim_violation("vkResetCommandPool: COMMAND_BUFFER");
        rig.device.begin_command_buffer(commands.raw, &Default::default()).unwrap();
        rig.claim_violation("vkBeginCommandBuffer: COMMAND_BUFFER");
    }
    rig.emulator.lose_device();
}
