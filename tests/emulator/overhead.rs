//! The emulator sits in benchmarks' timed path, so a steady frame must not allocate in it.

#[path = "../common/heap.rs"]
mod heap;

use ash::vk;

use crate::rig::*;
use heap::heap_use;

#[test]
fn a_steady_frame_makes_no_heap_allocation() {
    for queues in [1, 2] {
        steady_frames(&with_queues(layout("mali"), &[(0, queues)]));
    }
}

fn steady_frames(rig: &Rig) {
    let (host_timeline, spare) = (rig.timeline().unwrap(), rig.commands().unwrap());
    let [from, to] = [(); 2].map(|()| rig.buffer(MALI_NON_COHERENT, 256).unwrap());
    let (commands, timeline) = (rig.commands().unwrap(), rig.timeline().unwrap());
    let fence = rig.fence().unwrap();
    let debug = ash::ext::debug_utils::Device::new(rig.instance(), &rig.device);
    let label = vk::DebugUtilsLabelEXT::default().label_name(c"uploads");
    let shuffled =
        [128, 0, 192, 64].map(|offset| vk::BufferCopy::default().dst_offset(offset).size(64));
    let frame = |n: u8| {
        from.set(n);
        rig.flush(from, 0, 256).unwrap();
        // SAFETY: the command buffer is recording, and the regions are within the buffers.
        let recorded = rig.record(commands, |it| unsafe {
            debug.cmd_insert_debug_utils_label(it, &label);
            rig.device.cmd_copy_buffer(it, from.raw, to.raw, &shuffled);
        });
        rig.submit(
            recorded.unwrap(),
            Some((host_timeline, n.into())),
            Some((timeline, n.into())),
            fence,
        )
        .unwrap();
        // This is checked against the work that waits.
        rig.record(spare, |_| ()).unwrap();
        rig.signal(host_timeline, n.into()).unwrap();
        rig.wait(timeline, n.into(), u64::MAX).unwrap();
        rig.wait_fence(fence, u64::MAX).unwrap();
        rig.counter(timeline).unwrap();
        rig.queue_idle().unwrap();
        rig.device_idle().unwrap();
        // SAFETY: the fence's work has finished.
        unsafe { rig.device.reset_fences(&[fence]) }.unwrap();
        rig.invalidate(to, 0, 256).unwrap();
    };
    frame(1);
    assert_eq!(heap_use(|| (2..=100).for_each(frame)).allocations, 0);
    let reading = heap_use(|| assert_eq!(to.read(), [100; 256]));
    assert!(reading.allocations > 0, "reading allocates, so the count works");
}

/// Only Linux is asked which pages are resident.
#[cfg(target_os = "linux")]
#[test]
fn without_poison_a_large_allocation_touches_no_pages() {
    // Every kind of page counts, so that the emulator's writes show wherever the driver keeps its
    // memory. Mesa 22 takes that from the heap, and Mesa 25 maps it from a file.
    let resident_mib = || {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let line = status.lines().find(|line| line.starts_with("VmRSS:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10
    };
    if !in_own_process("overhead::without_poison_a_large_allocation_touches_no_pages", &[]) {
        return;
    }
    let rig = Rig::new("mali");
    let cost_mib = |rig: &Rig, memory_type| {
        let before = resident_mib();
        rig.allocate(memory_type, 128 << 20).unwrap();
        resident_mib().saturating_sub(before)
    };
    // Some drivers, SwiftShader among them, touch the pages themselves.
    // SAFETY: the system's Vulkan loader is safe to load.
    let real = unsafe { ash::Entry::load() }.unwrap();
    let bare =
        Rig::with(&emulate(layout("mali")), ValidatedInstance::new(&real, &[]).unwrap(), &[])
            .unwrap();
    let driver = cost_mib(&bare, 0);

    rig.emulator.set_poison(false);
    for memory_type in [MALI_COHERENT, MALI_NON_COHERENT] {
        assert!(cost_mib(&rig, memory_type) < driver + 16, "type {memory_type}");
    }
    rig.emulator.set_poison(true);
    // Poison fills the bytes that the GPU sees, and the CPU's copy too where there is one.
    assert!(cost_mib(&rig, MALI_COHERENT) > 120);
    assert!(cost_mib(&rig, MALI_NON_COHERENT) > 240);
}
