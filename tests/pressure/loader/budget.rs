//! Knowing when to stop.

use vkstage::*;

use super::small_cap_loader;
use crate::support::*;

fn fitting(size: u64) -> BufferDescriptor<'static> {
    BufferDescriptor::new(size, COPY).must_fit(true)
}

#[test]
fn what_is_left_follows_the_drivers_budget_or_else_the_heap() {
    for (has_budget, expected) in [(true, 40 * MIB), (false, 64 * MIB)] {
        let emulator = emulate(with_video_memory(64 * MIB));
        emulator.set_memory_budget(has_budget);
        emulator.set_heap_budget(0, 40 * MIB);
        let rig = Rig::open(Some(emulator), DeviceDescriptor::default().options(untimed()));
        assert_eq!(rig.device.video_memory_left(), expected);

        let first = rig.device.create_buffer(&fitting(16 * MIB)).unwrap();
        let left = rig.device.video_memory_left();
        assert_eq!(left, expected - 16 * MIB);
        let error = rig.device.create_buffer(&fitting(left + 64)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::OutOfMemory);
        assert!(
            error.to_string().ends_with(&format!("video memory, which has {left} left")),
            "{error}"
        );
        let second = rig.device.create_buffer(&fitting(left)).unwrap();
        assert_eq!(rig.device.video_memory_left(), 0);

        // Empty blocks are still the library's, and make way.
        drop((first, second));
        assert_eq!(rig.device.video_memory_left(), expected);
        rig.device.create_buffer(&fitting(expected)).unwrap();
        assert_eq!(rig.device.counters().spills, 0);
        rig.emulator().set_heap_budget(0, 32 * MIB);
        assert_eq!(rig.device.create_buffer(&fitting(expected)).is_ok(), !has_budget);
    }
}

#[test]
fn a_resource_that_must_fit_neither_spills_nor_waits_nor_takes_the_frames_staging() {
    let rig = Rig::with(with_video_memory(8 * MIB), untimed());
    let (full, loader) =
        (rig.buffer(8 * MIB, COPY), rig.device.create_loader(&small_cap_loader()).unwrap());
    rig.hold();
    rig.queue.write_buffer(&full, 0, &[1u32]).unwrap();
    rig.queue.submit([]).unwrap();

    let (before, blank) = (rig.device.counters(), || LoadSource::with(|_| Ok(())));
    let refused = [
        kind(rig.device.create_buffer(&fitting(4))),
        kind(
            rig.device.create_buffer_init(&BufferInitDescriptor::new(&[1u32], COPY).must_fit(true)),
        ),
        kind(rig.device.create_texture(&rgba(1, 1).must_fit(true))),
        kind(loader.load_buffer(&fitting(4), blank()).unwrap().wait()),
        kind(
            loader
                .load_texture(&rgba(1, 1).must_fit(true), TexelOrder::MipMajor, blank())
                .unwrap()
                .wait(),
        ),
    ];
    assert_eq!(refused, [ErrorKind::OutOfMemory; 5]);
    assert_eq!(rig.device.counters().since(&before), Counters::default());
    rig.buffer(4, COPY);
    assert_eq!(rig.device.counters().spills, 1);
}

fn with_budget(gpu: &str, budget: u64) -> Rig {
    let rig = Rig::with(layout(gpu), brief_stalls());
    rig.emulator().set_heap_budget(0, budget);
    rig
}

#[test]
fn what_can_never_fit_waits_for_nothing_that_was_dropped_and_trims_nothing() {
    for gpu in BOTH_KINDS {
        let rig = with_budget(gpu, 16 * MIB);
        let texture = rig.device.create_texture(&rgba(4, 4)).unwrap();
        read_whole(&rig.queue, &texture).unwrap();
        rig.hold();
        rig.run(|encoder| encoder.clear_buffer(&rig.buffer(4, COPY), ..));
        let before = rig.device.counters();
        assert_eq!(kind(rig.device.create_buffer(&fitting(100 * MIB))), ErrorKind::OutOfMemory);
        assert_eq!(rig.device.counters().since(&before), Counters::default());
    }
}

#[test]
fn two_threads_cannot_both_fit_in_room_for_one() {
    let (_watchdog, rig) = (watchdog(), with_budget("nvidia", 40 * MIB));
    let create = || rig.device.create_buffer(&fitting(32 * MIB));
    rig.emulator().park_memory_calls(1);
    std::thread::scope(|scope| {
        let first = scope.spawn(create);
        until(|| rig.emulator().parked() == 1);
        let second = create();
        rig.emulator().park_memory_calls(0);
        assert_eq!([first.join().unwrap().is_ok(), second.is_ok()], [true, false]);
    });
}
