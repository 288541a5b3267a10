//! Frame rings: what the GPU sees, when space comes back, and what a frame costs.

use std::time::Duration;

use vkstage::*;

use crate::common::*;
use crate::support::*;

const BRIEF: Duration = Duration::from_millis(20);

impl Rig {
    fn ring(&self, capacity: u64) -> FrameRing {
        let descriptor = FrameRingDescriptor::new(capacity, Usage::COPY_SRC).label("frames");
        self.device.create_frame_ring(&descriptor).unwrap()
    }

    fn begin(&self, ring: &FrameRing) -> (CommandEncoder, RingFrame) {
        let mut encoder = self.device.create_command_encoder();
        let frame = encoder.use_frame_ring(ring).unwrap();
        (encoder, frame)
    }

    /// Submits a frame that copies `data` through the ring to `offset` in the buffer.
    fn stream(
        &self,
        ring: &FrameRing,
        data: &[u8],
        to: &Buffer,
        offset: u64,
    ) -> Result<Submission> {
        let (mut encoder, frame) = self.begin(ring);
        copy_from_ring(&self.device, &mut encoder, frame.push(data)?, to, offset)?;
        self.queue.submit([encoder.finish()?])
    }
}

#[test]
fn frames_of_any_size_go_round_the_ring_and_none_overwrites_one_in_flight() {
    for rig in every_gpu() {
        let (ring, seen) = (rig.ring(4 * KIB), rig.buffer(120 * KIB, COPY));
        let (mut rng, mut expected) = (fastrand::Rng::with_seed(1), Vec::new());
        rig.hold();
        rig.releasing_on_demand(|| {
            for frame in 0..60 {
                let data = pattern(frame, 4 * rng.u64(1..512));
                rig.stream(&ring, &data, &seen, expected.len() as u64).unwrap();
                expected.extend(data);
            }
        });
        rig.resume();
        assert_bytes(&rig.read(&seen)[..expected.len()], &expected);
        assert!(rig.emulated().is_none() || rig.device.counters().waits > 5);
    }
}

#[test]
fn pushes_are_aligned_for_their_usages_and_in_one_vk_buffer() {
    for rig in all_gpus() {
        let raw = rig.device.raw();
        // SAFETY: the physical device is the instance's.
        let limits =
            unsafe { raw.instance.get_physical_device_properties(raw.physical_device) }.limits;
        let usages = [
            (Usage::VERTEX | Usage::INDEX, 16),
            (Usage::UNIFORM, limits.min_uniform_buffer_offset_alignment),
            (Usage::STORAGE, limits.min_storage_buffer_offset_alignment),
        ];
        for (usage, alignment) in usages {
            let ring =
                rig.device.create_frame_ring(&FrameRingDescriptor::new(9999, usage)).unwrap();
            let (_encoder, frame) = rig.begin(&ring);
            let mut end = 0;
            for size in [1, 0, 300, 7] {
                let pushed = frame.push(&pattern(1, size)).unwrap();
                assert_eq!(
                    (pushed.buffer, pushed.size, pushed.offset % alignment),
                    (ring.raw().buffer, size, 0)
                );
                assert!(std::mem::replace(&mut end, pushed.offset + size) <= pushed.offset);
            }
            assert_eq!((ring.binding(64).buffer, ring.binding(64).size), (ring.raw().buffer, 64));
            assert_eq!((ring.raw().offset, ring.alignment() % alignment), (0, 0));
        }
    }
}

#[test]
fn what_was_never_pushed_and_what_a_writer_leaves_is_zero() {
    for rig in every_gpu() {
        let seen = rig.buffer(LARGE_ATOM, COPY);
        // The next ring has this one's memory.
        rig.stream(&rig.ring(LARGE_ATOM), &pattern(1, LARGE_ATOM), &seen, 0)
            .unwrap()
            .wait()
            .unwrap();
        rig.wait_idle();
        let ring = rig.ring(LARGE_ATOM);
        let whole = |push: &dyn Fn(&RingFrame) -> Result<RawBuffer>| {
            let (mut encoder, frame) = rig.begin(&ring);
            push(&frame).unwrap();
            copy_from_ring(&rig.device, &mut encoder, ring.raw(), &seen, 0).unwrap();
            rig.queue.submit([encoder.finish().unwrap()]).unwrap();
            rig.read(&seen)
        };
        assert_bytes(
            &whole(&|frame| frame.push(&[5u8; 3])),
            &zeros_with(LARGE_ATOM, &[(0, &[5; 3])]),
        );
        assert_bytes(
            &whole(&|frame| frame.push(&[6u8; LARGE_ATOM as usize])),
            &[6; LARGE_ATOM as usize],
        );
        let part = whole(&|frame| frame.push_with(LARGE_ATOM, |writer| writer.write(&[7u8; 5])));
        assert_bytes(&part, &zeros_with(LARGE_ATOM, &[(0, &[7; 5])]));
    }
}

#[test]
fn a_steady_frame_makes_no_copy_barrier_wait_or_vulkan_object() {
    for rig in every_gpu() {
        let ring = rig.ring(3 * MIB);
        let frames = |count| {
            for _ in 0..count {
                let (mut encoder, frame) = rig.begin(&ring);
                // SAFETY: it records nothing.
                unsafe { encoder.record_raw(|_| frame.push(&[1u8; 1 << 20])) }.unwrap().unwrap();
                let done = rig.queue.submit([encoder.finish().unwrap()]).unwrap();
                while !done.is_done().unwrap() {
                    std::thread::yield_now();
                }
            }
        };
        frames(3);
        let Cost { driver, library, .. } = rig.cost(|| frames(10));
        assert_eq!(
            (driver.submits, driver.copy_commands, driver.fills, driver.barriers),
            (10, 0, 0, 0)
        );
        assert_eq!(
            (library.bytes_pushed, library.waits, library.blocks_allocated),
            (10 * MIB, 0, 0)
        );
        driver.emulated.inspect(|counts| assert_eq!(counts.objects, 0));
    }
}

#[test]
fn a_full_ring_times_out_and_works_again_once_its_oldest_frame_has_finished() {
    let rig = Rig::any("nvidia", Options::default().stall_timeout(BRIEF));
    let (ring, seen) = (rig.ring(2 * KIB), rig.buffer(3 * KIB, COPY));
    let stream = |index| rig.stream(&ring, &pattern(index, KIB), &seen, index * KIB);
    rig.hold();
    (0..2).for_each(|index| drop(stream(index).unwrap()));
    let error = stream(2).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Timeout);
    assert!(error.to_string().contains("frames") && error.to_string().contains("2048"), "{error}");
    rig.release_at_least(1);
    stream(2).unwrap();
    rig.resume();
    assert_bytes(&rig.read(&seen), &[0, 1, 2].map(|index| pattern(index, KIB)).concat());
}

#[test]
fn a_frame_larger_than_the_ring_is_an_error_with_both_sizes() {
    let rig = Rig::real();
    let ring = rig.ring(KIB);
    let (_encoder, frame) = rig.begin(&ring);
    frame.push(&[0u8; 1008]).unwrap();
    let error = frame.push(&[0u8; 32]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::OutOfMemory);
    assert!(error.to_string().contains("1040") && error.to_string().contains("1024"), "{error}");
    assert_eq!(kind(frame.push_with(u64::MAX, |_| Ok(()))), ErrorKind::OutOfMemory);
    frame.push(&[0u8; 16]).unwrap();
}

#[test]
fn space_comes_back_from_dropped_commands_and_from_a_fill_that_fails_or_panics() {
    let rig = Rig::real_with(Options::default().stall_timeout(BRIEF));
    let ring = rig.ring(KIB);
    let ((first, filled), (_second, frame)) = (rig.begin(&ring), rig.begin(&ring));
    filled.push(&[1u8; 1024]).unwrap();
    assert_eq!(kind(frame.push(&[2u8])), ErrorKind::Timeout);
    drop(first.finish().unwrap());
    assert_eq!(kind(filled.push(&[1u8])), ErrorKind::Validation);

    assert_eq!(kind(frame.push_with(KIB, |writer| writer.write(&[0u8; 1025]))), ErrorKind::Range);
    let panics = std::panic::AssertUnwindSafe(|| frame.push_with(KIB, |_| panic!("in the fill")));
    assert!(std::panic::catch_unwind(panics).is_err());
    frame.push(&[2u8; 1024]).unwrap();
}

#[test]
fn a_frame_takes_no_push_after_its_submit_even_one_that_began_before() {
    let rig = Rig::real();
    let ring = rig.ring(KIB);
    let (encoder, frame) = rig.begin(&ring);
    let late = frame.push_with(KIB, |_| rig.queue.submit([encoder.finish()?]).map(drop));
    assert_eq!(
        (kind(late), kind(frame.push(&[1u8]))),
        (ErrorKind::Validation, ErrorKind::Validation)
    );
    let (_encoder, next) = rig.begin(&ring);
    assert_eq!(kind(frame.push(&[1u8])), ErrorKind::Validation);
    next.push(&[1u8; 1024]).unwrap();
}

#[test]
fn threads_push_to_one_frame_and_to_frames_of_their_own() {
    for rig in any_of([layout("nvidia"), non_coherent("mali")], Options::default()) {
        let (ring, seen) = (rig.ring(160 * KIB), [0; 5].map(|_| rig.buffer(100 * KIB, COPY)));
        let (mut encoder, shared) = rig.begin(&ring);
        let pushed = std::thread::scope(|scope| {
            let threads = [0, 1, 2, 3].map(|thread| {
                let (rig, ring, seen, shared) = (&rig, &ring, &seen, &shared);
                scope.spawn(move || {
                    for (piece, data) in (0..).zip(pattern(thread, 100 * KIB).chunks(4096)) {
                        rig.stream(ring, data, &seen[thread as usize], 4096 * piece).unwrap();
                    }
                    shared.push(&pattern(thread + 10, 25 * KIB)).unwrap()
                })
            });
            threads.map(|thread| thread.join().unwrap())
        });
        for (thread, from) in (0..).zip(pushed) {
            copy_from_ring(&rig.device, &mut encoder, from, &seen[4], thread * 25 * KIB).unwrap();
            assert_bytes(&rig.read(&seen[thread as usize]), &pattern(thread, 100 * KIB));
        }
        rig.queue.submit([encoder.finish().unwrap()]).unwrap();
        assert_bytes(
            &rig.read(&seen[4]),
            &[10, 11, 12, 13].map(|seed| pattern(seed, 25 * KIB)).concat(),
        );
    }
}

#[test]
fn where_memory_is_not_coherent_frames_share_no_atom_and_abandoned_bytes_are_flushed() {
    for rig in non_coherent_layouts().map(open) {
        let (ring, atom) = (rig.ring(16 * KIB), rig.emulator().layout().non_coherent_atom_size);
        assert_eq!(ring.alignment() % atom, 0);
        let flushed = || {
            let cost =
                rig.cost(|| rig.run(|encoder| encoder.clear_buffer(&rig.buffer(4, COPY), ..)));
            decided!(cost, Decision::Flushed { size, .. } => size).iter().sum::<u64>()
        };
        flushed();
        let (encoder, frame) = rig.begin(&ring);
        frame.push_with(4 * KIB, |writer| writer.write(&[1u8; 5000])).unwrap_err();
        assert_eq!(flushed(), 4 * KIB);
        frame.push(&[1u8; 8192]).unwrap();
        drop(encoder);
        assert_eq!(flushed(), 8 * KIB);
    }
}

#[test]
fn a_binding_size_lies_past_the_last_push_and_is_zeros() {
    for rig in all_gpus() {
        let descriptor = FrameRingDescriptor::new(KIB, Usage::COPY_SRC).binding_size(300);
        let (ring, seen) =
            (rig.device.create_frame_ring(&descriptor).unwrap(), rig.buffer(KIB + 300, COPY));
        let (mut encoder, frame) = rig.begin(&ring);
        let mut bound = frame.push(&[1u8; 1024]).unwrap();
        assert_eq!(kind(frame.push(&[1u8])), ErrorKind::OutOfMemory);
        bound.size += 300;
        copy_from_ring(&rig.device, &mut encoder, bound, &seen, 0).unwrap();
        rig.queue.submit([encoder.finish().unwrap()]).unwrap();
        assert_bytes(&rig.read(&seen), &zeros_with(KIB + 300, &[(0, &[1; 1024])]));
    }
}

#[test]
fn a_dropped_ring_keeps_its_memory_until_its_frames_have_finished() {
    let rig = Rig::any("intel", Options::default());
    let seen = rig.buffer(KIB, COPY);
    rig.hold();
    rig.stream(&rig.ring(KIB), &pattern(1, KIB), &seen, 0).unwrap();
    rig.device.trim().unwrap();
    drop(rig.ring(KIB));
    rig.resume();
    assert_bytes(&rig.read(&seen), &pattern(1, KIB));
    drop(seen);
    rig.wait_idle();
    assert_eq!(rig.bytes_used(), 0);
}

#[test]
fn small_rings_take_at_most_a_quarter_of_a_small_bar_and_large_ones_none() {
    let heap_of = |rig: &Rig, ring: &dyn Fn()| {
        let used = || rig.device.memory_report().heaps.into_iter().map(|it| it.total().used);
        let before = used();
        ring();
        used().zip(before).position(|(after, before)| after > before).unwrap()
    };
    for (gpu, small, large) in
        [("nvidia", 2, 1), ("amd-apu", 2, 1), ("amd-rebar", 1, 1), ("mali", 0, 0)]
    {
        let (rig, rings) = (Rig::on(gpu), std::cell::RefCell::new(Vec::new()));
        let place = |size| heap_of(&rig, &|| rings.borrow_mut().push(rig.ring(size)));
        assert_eq!([place(20 * MIB), place(12 * MIB)], [large, small], "{gpu}");
        assert_eq!([0; 6].map(|_| place(12 * MIB))[5], large, "{gpu}");
        if small != large {
            assert!(rig.emulator().heap_usage()[small].used <= layout(gpu).heaps[small].size / 4);
        }
    }
}

#[test]
fn bad_descriptors_and_other_devices_are_refused() {
    let (rig, other) = (Rig::real(), Rig::real());
    let bad = [
        (0, Usage::VERTEX),
        (u64::MAX, Usage::VERTEX),
        (16, Usage::empty()),
        (16, COPY),
        (16, UPLOAD),
    ];
    for (capacity, usage) in bad {
        assert_eq!(
            kind(rig.device.create_frame_ring(&FrameRingDescriptor::new(capacity, usage))),
            ErrorKind::Validation
        );
    }
    assert_eq!(
        kind(other.device.create_command_encoder().use_frame_ring(&rig.ring(16))),
        ErrorKind::Validation
    );
}
