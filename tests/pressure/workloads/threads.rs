//! One thread's slow work is not another's.

use std::thread;

use super::*;

#[test]
fn a_loader_that_has_filled_staging_leaves_room_for_another_threads_frame() {
    let data = pattern(1, 64 * MIB);
    for (each, frame) in
        [(64 * MIB, MIB), (14 * MIB, MIB), (MIB, MIB), (4 * MIB, 3 * MIB), (16 * KIB, MIB)]
    {
        for kind in KINDS {
            let (_watchdog, rig) = (watchdog(), quick(layout("nvidia"), untimed()));
            let (level, uniforms) = (kind.make(&rig, each), kind.make(&rig, frame));
            if each <= 64 * KIB {
                // Small writes may take all of the cap until a second thread has been seen.
                uniforms.write(&rig, &data[..16 * KIB as usize]).unwrap();
                rig.wait_idle();
            }
            rig.emulator().hold();
            thread::scope(|scope| {
                scope.spawn(|| {
                    (0..64 * MIB / each)
                        .for_each(|_| level.write(&rig, &data[..each as usize]).unwrap())
                });
                while rig.device.counters().bytes_staged < 26 * MIB {
                    until(|| rig.emulator().waiters() == 1);
                    if rig.device.counters().bytes_staged < 26 * MIB {
                        rig.emulator().release(1);
                    }
                }
                until(|| rig.emulator().waiters() == 1);
                let waits = rig.device.counters().waits;
                let frame = scope.spawn(|| uniforms.write(&rig, &data[..frame as usize]).unwrap());
                until(|| frame.is_finished() || rig.device.counters().waits > waits);
                let has_waited = rig.device.counters().waits > waits;
                rig.emulator().resume();
                assert!(!has_waited, "{kind:?}, behind writes of {each} bytes");
            });
            assert_same(&uniforms.read(&rig), &data[..frame as usize]);
        }
    }
}

#[test]
fn a_thread_inside_a_slow_call_to_allocate_or_free_holds_up_nobody() {
    each_kind_on_each_gpu(untimed(), |rig, kind| {
        let slow_calls: [&(dyn Fn() + Sync); 3] =
            [&|| drop(kind.make(rig, 64 * MIB)), &|| rig.device.trim().unwrap(), &|| {
                drop(rig.mapped(40 * MIB, COPY))
            }];
        for (byte, slow) in (1..).zip(slow_calls) {
            rig.emulator().park_memory_calls(1);
            thread::scope(|scope| {
                scope.spawn(slow);
                until(|| rig.emulator().parked() == 1);
                // The first time, this allocates blocks of its own as well.
                let small = kind.make(rig, 64);
                small.write(rig, &[byte; 64]).unwrap();
                small.draw(rig).wait().unwrap();
                let seen = small.read(rig);
                rig.emulator().park_memory_calls(0);
                assert_eq!(seen, [byte; 64]);
            });
        }
    });
}

#[test]
fn threads_that_allocate_at_once_keep_within_the_cap_and_the_devices_limits() {
    let _watchdog = watchdog();
    for allowed in [12, u32::MAX] {
        // The emulator reports an allocation past the count as a violation.
        let gpu = with_video_memory(48 * MIB).max_memory_allocation_count(allowed);
        let rig = Rig::with(gpu, small_cap().spill(false));
        let data = pattern(1, 5 * MIB);
        let work = |index: u64| {
            for round in 0..12 {
                let size = [256 * KIB, 5 * MIB, MIB][(index + round) as usize % 3];
                match KINDS[index as usize % 2].try_make(&rig, size) {
                    Ok(resource) => {
                        let written = resource.write(&rig, &data[..256 * KIB as usize]);
                        assert!(written.is_ok() || allowed == 12, "{written:?}");
                        rig.device.trim().unwrap();
                    }
                    Err(error) => assert_eq!(error.kind(), ErrorKind::OutOfMemory),
                }
            }
        };
        // They all plan their first blocks before the driver has answered any.
        rig.emulator().park_memory_calls(8);
        thread::scope(|scope| {
            (0..8).for_each(|index| _ = scope.spawn(move || work(index)));
            until(|| rig.emulator().parked() >= 4);
            rig.emulator().park_memory_calls(0);
        });
        assert!(rig.emulator().heap_usage()[1].peak <= CAP);
        assert_eq!(rig.emulator().counts().refused_allocations, 0);
        rig.assert_report_agrees();
    }
}
