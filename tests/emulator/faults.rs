//! Injected shortages and device loss.

use std::thread;

use ash::{
    prelude::VkResult,
    vk::{self, WHOLE_SIZE},
};
use vkstage::emulator::{Emulator, Fault, POISON};

use crate::rig::*;

const LOST: vk::Result = vk::Result::ERROR_DEVICE_LOST;
const DEVICE: vk::Result = vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;
const HOST: vk::Result = vk::Result::ERROR_OUT_OF_HOST_MEMORY;

/// How many fallible calls `scenario` makes. Each is written out there or in the rig.
const SCENARIO_CALLS: u64 = 39;

fn scenario(emulator: &Emulator) -> VkResult<()> {
    let entry = emulator.entry();
    // SAFETY: these queries have no preconditions.
    unsafe {
        entry.try_enumerate_instance_version()?;
        entry.enumerate_instance_layer_properties()?;
        entry.enumerate_instance_extension_properties(None)?;
    }
    let rig = Rig::on(emulator)?;
    let usage = vk::ImageUsageFlags::TRANSFER_DST;
    let (buffer, image) = (rig.buffer(MALI_NON_COHERENT, 256)?, rig.unbound_image(usage)?);
    let (timeline, fence, commands) = (rig.timeline()?, rig.fence()?, rig.commands()?);
    let name = vk::DebugUtilsObjectNameInfoEXT::default().object_handle(image).object_name(c"it");
    // SAFETY: the objects are live and unused, and the memory is large enough for the image.
    unsafe {
        let (instance, it) = (rig.instance(), image_info(usage));
        instance.enumerate_device_extension_properties(rig.physical)?;
        let _limits = instance.get_physical_device_image_format_properties(
            rig.physical,
            it.format,
            it.image_type,
            it.tiling,
            usage,
            it.flags,
        )?;
        let size = rig.device.get_image_memory_requirements(image).size;
        rig.device.bind_image_memory(image, rig.allocate(MALI_COHERENT, size)?, 0)?;
        ash::ext::debug_utils::Device::new(instance, &rig.device)
            .set_debug_utils_object_name(&name)?;
        rig.device.get_fence_status(fence)?;
        rig.device.reset_fences(&[fence])?;
    }
    rig.flush(buffer, 0, WHOLE_SIZE)?;
    rig.signal(timeline, 1)?;
    let filling = rig.record_fill(commands, buffer, 5)?;
    rig.submit(filling, Some((timeline, 1)), Some((timeline, 2)), fence)?;
    rig.wait(timeline, 2, u64::MAX)?;
    rig.wait_fence(fence, u64::MAX)?;
    assert_eq!(rig.counter(timeline)?, 2);
    rig.invalidate(buffer, 0, WHOLE_SIZE)?;
    assert_eq!(buffer.read(), [5; 256]);
    rig.queue_idle()?;
    rig.device_idle()
}

/// What the scenario returns with the fault at each of its calls in turn.
fn sweep(fault: fn(u64) -> Fault) -> Vec<vk::Result> {
    let emulator = emulate(layout("mali"));
    scenario(&emulator).unwrap();
    // The rig's teardown adds one call, after it has healed the emulator.
    assert_eq!(emulator.fallible_calls(), SCENARIO_CALLS + 1);
    let run = |nth| {
        emulator.fail(fault(nth));
        let error = scenario(&emulator).unwrap_err();
        emulator.heal();
        assert_eq!(emulator.faults_injected(), nth);
        assert_eq!(emulator.leaks(), [""; 0], "call {nth}");
        assert!(emulator.heap_usage().iter().all(|heap| heap.used == 0));
        error
    };
    (1..=SCENARIO_CALLS).map(run).collect()
}

#[test]
fn every_call_can_run_out_of_memory() {
    let errors = sweep(Fault::out_of_memory);
    let count = |code| errors.iter().filter(|&&error| error == code).count() as u64;
    // The version query and the messenger's creation may only lack host memory.
    assert_eq!((count(HOST), count(DEVICE)), (2, SCENARIO_CALLS - 2));
}

#[test]
fn the_device_can_be_lost_at_every_call() {
    assert_eq!(sweep(Fault::device_lost), [LOST; SCENARIO_CALLS as usize]);
}

#[test]
fn a_fault_hits_the_calls_it_names_with_a_code_they_may_return() {
    let rig = Rig::new("nvidia");
    let commands = rig.commands().unwrap();
    let attempts = || [(); 5].map(|()| rig.allocate(NVIDIA_VIDEO, 64).err());
    rig.emulator.fail(Fault::out_of_memory(2).times(2));
    rig.emulator.fail(Fault::out_of_host_memory(5));
    assert_eq!(attempts(), [None, Some(DEVICE), Some(DEVICE), None, Some(HOST)]);
    assert_eq!((rig.emulator.faults_injected(), rig.emulator.heap_usage()[0].peak), (3, 128));

    rig.emulator.fail(Fault::out_of_host_memory(1).times(u64::MAX));
    assert_eq!(attempts(), [Some(HOST); 5]);
    assert_eq!(rig.record(commands, |_| {}), Err(DEVICE), "a pool's reset has no host code");
    rig.emulator.heal();
    assert_eq!(attempts(), [None; 5]);
}

#[test]
fn a_failed_call_does_nothing_and_can_be_tried_again() {
    let rig = Rig::new("mali");
    let buffer = rig.buffer(MALI_NON_COHERENT, 256).unwrap();
    let (timeline, commands) = (rig.timeline().unwrap(), rig.commands().unwrap());
    for reset_begin_or_end in 1..=3 {
        rig.emulator.fail(Fault::out_of_memory(reset_begin_or_end));
        assert_eq!(rig.record_fill(commands, buffer, 1), Err(DEVICE));
    }
    let filling = rig.record_fill(commands, buffer, 1).unwrap();
    rig.emulator.fail(Fault::out_of_memory(1));
    assert_eq!(rig.submit_signalling(filling, timeline, 1), Err(DEVICE));
    rig.queue_idle().unwrap();
    assert_eq!((rig.counter(timeline), rig.emulator.counts().submits), (Ok(0), 0));

    rig.submit_signalling(filling, timeline, 1).unwrap();
    rig.queue_idle().unwrap();
    rig.emulator.fail(Fault::out_of_memory(1));
    assert_eq!(rig.invalidate(buffer, 0, WHOLE_SIZE), Err(DEVICE));
    assert_eq!(buffer.read(), [POISON; 256]);
    rig.invalidate(buffer, 0, WHOLE_SIZE).unwrap();
    assert_eq!(buffer.read(), [1; 256]);
}

#[test]
fn a_loss_shows_only_in_calls_that_may_report_it() {
    let rig = Rig::new("nvidia");
    rig.emulator.fail(Fault::device_lost(1));
    let buffer = rig.buffer(NVIDIA_HOST, 256).unwrap();
    let (timeline, fence) = (rig.timeline().unwrap(), rig.fence().unwrap());
    let filling = rig.filling(buffer, 1);
    assert_eq!(rig.signal(timeline, 1), Ok(()));
    assert_eq!(Rig::on(&rig.emulator).err(), Some(LOST));

    rig.emulator.heal();
    let results = [
        rig.submit_signalling(filling, timeline, 2),
        rig.wait(timeline, 0, 0),
        rig.counter(timeline).map(drop),
        rig.wait_fence(fence, 0),
        rig.queue_idle(),
        rig.device_idle(),
    ];
    assert_eq!(results, [Err(LOST); 6]);

    let mut replacement = Rig::on(&rig.emulator).unwrap();
    replacement.shared = true;
    assert_eq!(replacement.run(|_| {}), Ok(()));
}

#[test]
fn a_loss_ends_waits_for_held_work_and_drops_it() {
    let rig = Rig::new("nvidia");
    let buffer = rig.buffer(NVIDIA_HOST, 256).unwrap();
    let (timeline, fence) = (rig.timeline().unwrap(), rig.fence().unwrap());
    rig.emulator.hold();
    rig.submit(rig.filling(buffer, 1), None, Some((timeline, 1)), fence).unwrap();
    lose_under_waiters(&rig, timeline, fence);
    assert_eq!((rig.emulator.held(), buffer.read()[0]), (0, POISON));
}

#[test]
fn a_loss_drains_work_that_waits_for_a_signal_that_never_comes() {
    let rig = Rig::new("nvidia");
    let buffer = rig.buffer(NVIDIA_HOST, 256).unwrap();
    let (timeline, host_timeline) = (rig.timeline().unwrap(), rig.timeline().unwrap());
    let fence = rig.fence().unwrap();
    // The host and the queue were to take turns on `host_timeline`.
    rig.submit(
        rig.filling(buffer, 1),
        Some((host_timeline, 1)),
        Some((host_timeline, 2)),
        vk::Fence::null(),
    )
    .unwrap();
    rig.submit(rig.filling(buffer, 2), Some((host_timeline, 3)), Some((timeline, 1)), fence)
        .unwrap();
    lose_under_waiters(&rig, timeline, fence);
    assert_eq!(rig.signal(host_timeline, 1), Ok(()));
}

#[test]
fn a_loss_amid_busy_threads_ends_them_all() {
    for nth in (40..200).step_by(23) {
        let rig = Rig::new("nvidia");
        let work = || -> VkResult<()> {
            let (buffer, commands) = (rig.buffer(NVIDIA_HOST, 1 << 16)?, rig.commands()?);
            let timeline = rig.timeline()?;
            (1..).try_for_each(|value| {
                rig.submit_signalling(rig.record_fill(commands, buffer, 1)?, timeline, value)?;
                rig.wait(timeline, value, u64::MAX)
            })
        };
        rig.emulator.fail(Fault::device_lost(nth));
        let ends =
            thread::scope(|scope| [(); 4].map(|()| scope.spawn(work)).map(|it| it.join().unwrap()));
        assert_eq!(ends, [Err(LOST); 4]);
    }
}

fn lose_under_waiters(rig: &Rig, timeline: vk::Semaphore, fence: vk::Fence) {
    thread::scope(|scope| {
        let waits = [
            scope.spawn(|| rig.wait(timeline, 1, u64::MAX)),
            scope.spawn(|| rig.wait_fence(fence, u64::MAX)),
            scope.spawn(|| rig.queue_idle()),
        ];
        wait_until(|| rig.emulator.waiters() == 3);
        rig.emulator.lose_device();
        assert_eq!(waits.map(|wait| wait.join().unwrap()), [Err(LOST); 3]);
    });
}
