//! A panic in the user's code leaves the library whole.

use std::ops::{Bound, RangeBounds};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread;

use vkstage::*;

use crate::support::*;

struct DeliberatePanic;

/// Unwinds without the noise of the panic hook.
fn panic_quietly() -> ! {
    resume_unwind(Box::new(DeliberatePanic))
}

#[track_caller]
fn assert_panics<T>(call: impl FnOnce() -> T) {
    let payload = catch_unwind(AssertUnwindSafe(call)).err().expect("it returned");
    assert!(payload.is::<DeliberatePanic>());
}

#[test]
fn in_write_buffer_with_the_rest_becomes_zero() {
    let _watchdog = watchdog();
    for rig in any_of(BOTH_KINDS.map(layout), small_cap()) {
        for (size, written) in [(64, 0), (64, 5), (CAP / 2, CAP / 4 + 1), (3 * CAP, 3 * CAP / 2)] {
            let mut model = pattern(1, size + 8);
            let (buffer, data) = (rig.filled(&model, COPY), pattern(2, written));
            let values = data.iter().copied().chain(std::iter::from_fn(|| panic_quietly()));
            assert_panics(|| {
                rig.queue.write_buffer_with(&buffer, 4..4 + size, |writer| writer.extend(values))
            });
            put(&mut model, 4, &zeros(size));
            put(&mut model, 4, &data);
            assert_same(&rig.read(&buffer), &model);
        }
        rig.device.trim().unwrap();
        assert_eq!(rig.live_allocations(), 0);
    }
}

#[test]
fn in_record_raw_its_commands_are_left_out() {
    let rig = Rig::any("nvidia", small_cap());
    let buffer = rig.filled(&[1; 8], COPY);
    rig.run(|encoder| {
        let raw = encoder.use_buffer(&buffer, .., Access::TRANSFER_WRITE)?;
        // SAFETY: both fills are within the range, which stays declared until one is recorded.
        unsafe {
            let fill = |commands, at, word| {
                rig.device.raw().device.cmd_fill_buffer(
                    commands,
                    raw.buffer,
                    raw.offset + at,
                    4,
                    word,
                )
            };
            assert_panics(|| {
                encoder.record_raw(|commands| {
                    fill(commands, 0, 0x0202_0202);
                    panic_quietly()
                })
            });
            encoder.record_raw(|commands| fill(commands, 4, 0x0303_0303))
        }
    });
    assert_eq!(rig.read(&buffer), [1, 1, 1, 1, 3, 3, 3, 3]);
}

#[test]
fn in_with_lock_the_queue_is_free_again() {
    let _watchdog = watchdog();
    let rig = Rig::any("nvidia", small_cap());
    let buffer = rig.filled(&[1; 4], COPY);
    assert_panics(|| rig.queue.with_lock(|_| panic_quietly()));
    assert_eq!(thread::scope(|scope| scope.spawn(|| rig.read(&buffer)).join()).unwrap(), [1; 4]);
}

#[test]
fn in_the_iterator_of_a_submit_nothing_is_submitted() {
    let rig = Rig::any("nvidia", small_cap());
    let (buffer, mut ring) = (rig.filled(&[1; 4], COPY), StagingRing::new(&rig.device, 4, 4));
    let then_blow_up = |encoder: CommandEncoder| {
        encoder.finish().into_iter().chain(std::iter::from_fn(|| panic_quietly()))
    };
    let mut encoder = rig.device.create_command_encoder();
    encoder.clear_buffer(&buffer, ..).unwrap();
    assert_panics(|| rig.queue.submit(then_blow_up(encoder)));
    let mut encoder = rig.device.create_command_encoder();
    ring.write::<u8>(&mut encoder, &buffer, ..).unwrap().fill(2);
    assert_panics(|| ring.submit(then_blow_up(encoder)));
    assert_eq!(rig.read(&buffer), [1; 4]);

    ring.recall().unwrap();
    let mut encoder = rig.device.create_command_encoder();
    ring.write::<u8>(&mut encoder, &buffer, ..).unwrap().fill(3);
    ring.submit([encoder.finish().unwrap()]).unwrap();
    assert_eq!(rig.read(&buffer), [3; 4]);
}

#[test]
fn in_a_range_nothing_changes() {
    struct PanickingRange;
    impl RangeBounds<u64> for PanickingRange {
        fn start_bound(&self) -> Bound<&u64> {
            Bound::Unbounded
        }

        fn end_bound(&self) -> Bound<&u64> {
            panic_quietly()
        }
    }
    let rig = Rig::any("mali", small_cap());
    let (buffer, mut encoder) =
        (rig.filled(&[1; 8], READBACK), rig.device.create_command_encoder());
    assert_panics(|| rig.queue.write_buffer_with(&buffer, PanickingRange, |_| Ok(())));
    assert_panics(|| rig.queue.read_buffer::<u8>(&buffer, PanickingRange));
    assert_panics(|| encoder.clear_buffer(&buffer, PanickingRange));
    assert_panics(|| encoder.use_buffer(&buffer, PanickingRange, Access::TRANSFER_WRITE));
    assert_panics(|| buffer.map_async(MapMode::Read, PanickingRange));
    rig.queue.submit([encoder.finish().unwrap()]).unwrap();
    buffer.map_async(MapMode::Read, ..).unwrap().wait().unwrap();
    assert_panics(|| buffer.get_mapped_range::<u8>(PanickingRange));
    assert_eq!(*buffer.get_mapped_range::<u8>(..).unwrap(), [1; 8]);
}

#[test]
fn with_a_live_view_what_it_wrote_is_kept() {
    for rig in all_gpus() {
        let buffer = rig.mapped(4, COPY);
        assert_panics(|| {
            let mut view = buffer.get_mapped_range_mut::<u8>(..).unwrap();
            view[1] = 7;
            panic_quietly()
        });
        buffer.unmap().unwrap();
        assert_eq!(rig.read(&buffer), [0, 7, 0, 0]);
    }
}

#[test]
fn in_one_waker_the_other_futures_still_complete() {
    let _watchdog = watchdog();
    let rig = Rig::any("nvidia", small_cap());
    let buffer = rig.buffer(4, COPY);
    rig.hold();
    let mut first = rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
    let mut second = rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
    let (wake, woken) = std::sync::mpsc::channel();
    assert!(poll_with(&mut first, &waker(|| panic_quietly())).is_pending());
    assert!(poll_with(&mut second, &waker(move || wake.send(()).unwrap())).is_pending());
    rig.resume();
    woken.recv().unwrap();
    assert_eq!(pollster::block_on(first).and(pollster::block_on(second)), Ok(()));
}

#[test]
fn in_the_waker_of_an_aborted_map_the_abort_stands() {
    let _watchdog = watchdog();
    let rig = Rig::any("nvidia", small_cap());
    let aborts: [fn(Buffer); 3] =
        [|buffer| buffer.unmap().unwrap(), |buffer| buffer.destroy(), drop];
    rig.hold();
    for abort in aborts {
        let buffer = rig.buffer(4, READBACK);
        rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
        let mut request = buffer.map_async(MapMode::Read, ..).unwrap();
        assert!(poll_with(&mut request, &waker(|| panic_quietly())).is_pending());
        assert_panics(|| abort(buffer));
        assert_eq!(kind(request.wait()), ErrorKind::Aborted);
    }
    rig.resume();
    rig.wait_idle();
    assert_eq!(rig.device.memory_report().total().used, 0);
}
