//! Memory is kept while it is in use, and given back when it is not.

use std::time::Duration;

use vkstage::*;

use crate::support::*;

/// Leaves idle staging of both sorts, and empty blocks of both sorts.
fn use_and_drop_memory(rig: &Rig) {
    for size in [4 * KIB, 2 * CAP] {
        let (buffer, data) = (rig.buffer(size, COPY), pattern(1, size));
        rig.queue.write_buffer(&buffer, 0, &data).unwrap();
        rig.run(|encoder| encoder.write_buffer(&buffer, 0, &data[..64]));
        assert_same(&rig.read(&buffer), &data);
    }
}

#[track_caller]
fn assert_nothing_is_allocated(rig: &Rig) {
    assert_eq!(rig.live_allocations(), 0);
    assert_eq!(rig.device.memory_report().total(), MemoryUse::default());
}

#[test]
fn growing_frames_reuse_chunks_and_quiet_ones_give_them_back() {
    let rig = capped("nvidia");
    let (buffer, data) = (rig.buffer(CAP, COPY), pattern(1, CAP));
    let meter = StagingMeter::start(&rig);
    let frame = |size: u64| {
        rig.queue.write_buffer(&buffer, 0, &data[..size as usize]).unwrap();
        rig.queue.submit([]).unwrap().wait().unwrap();
    };
    let allocations = || {
        rig.emulated().map_or(rig.device.counters().blocks_allocated, |it| it.counts().allocations)
    };
    let before = allocations();
    (1..=192).for_each(|n| frame(n * CAP / 256));
    assert!(allocations() - before <= 8);
    assert!(meter.now() >= CAP / 4 * 3);

    let before = allocations();
    (0..300).for_each(|_| frame(64));
    assert_eq!(meter.now(), CAP / 8);
    assert_eq!(allocations() - before, 0);
}

#[test]
fn idle_memory_goes_after_256_submits() {
    for rig in any_of(BOTH_KINDS.map(layout), small_cap()) {
        use_and_drop_memory(&rig);
        let submit = |times| (0..times).for_each(|_| drop(rig.queue.submit([]).unwrap()));
        submit(1);
        let warm = rig.live_allocations();
        submit(200);
        assert!(warm > 0 && rig.live_allocations() == warm);
        submit(56);
        assert_nothing_is_allocated(&rig);
    }
}

#[test]
fn idle_memory_goes_at_the_first_submit_poll_or_wait_after_the_idle_timeout() {
    let calls: [fn(&Rig); 3] = [
        |rig| drop(rig.queue.submit([]).unwrap()),
        |rig| assert!(rig.device.poll().unwrap()),
        Rig::wait_idle,
    ];
    for rig in
        any_of(BOTH_KINDS.map(layout), untimed().staging_cap(CAP).idle_timeout(Duration::ZERO))
    {
        for call in calls {
            use_and_drop_memory(&rig);
            assert!(rig.live_allocations() > 0);
            call(&rig);
            assert_nothing_is_allocated(&rig);
        }
    }
}

#[test]
fn trim_gives_everything_back_at_once() {
    for rig in all_gpus() {
        use_and_drop_memory(&rig);
        let compressed = TextureDescriptor::new(
            [8, 8, 1],
            ash::vk::Format::BC1_RGB_UNORM_BLOCK,
            TextureUsage::COPY_SRC,
        );
        if rig.can_copy(&compressed) {
            drop(rig.device.create_texture(&compressed).unwrap());
        }
        assert!(rig.live_allocations() > 0);
        rig.device.trim().unwrap();
        assert_nothing_is_allocated(&rig);
    }
}

#[test]
fn trim_spares_what_is_queued_in_flight_recorded_or_mapped() {
    let _watchdog = watchdog();
    for rig in any_of(BOTH_KINDS.map(layout), small_cap()) {
        let [in_flight, queued, recorded] = [0; 3].map(|_| rig.buffer(64, COPY));
        let mapped = rig.mapped(64, COPY);
        rig.hold();
        rig.copy(&rig.filled(&[1; 64], COPY), &in_flight);
        rig.copy(&in_flight, &queued);
        rig.queue.write_buffer(&queued, 0, &[2u8; 64]).unwrap();
        let mut encoder = rig.device.create_command_encoder();
        encoder.write_buffer(&recorded, 0, &[3u8; 64]).unwrap();
        mapped.get_mapped_range_mut::<u8>(..).unwrap().fill(4);

        rig.device.trim().unwrap();
        rig.resume();
        rig.device.trim().unwrap();
        mapped.unmap().unwrap();
        rig.queue.submit([encoder.finish().unwrap()]).unwrap();
        let seen = [in_flight, queued, recorded, mapped].map(|buffer| rig.read(&buffer));
        assert_eq!(seen, [1, 2, 3, 4].map(|byte| vec![byte; 64]));
    }
}
