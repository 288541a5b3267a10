//! A load that cannot finish ends once, says how far it got, and leaves nothing behind.

use std::io::{self, Read};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use vkstage::ash::vk;
use vkstage::emulator::Habit;
use vkstage::*;

use super::{file_of, load, load_and_pause, load_pattern, small_cap_loader};
use crate::support::*;

const SIZE: u64 = 200 * KIB;
const GIVEN: u64 = 100_001;

struct Broken;

impl Read for Broken {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::other("bad sector"))
    }
}

fn until_nothing_is_used(device: &Device) {
    until(|| device.memory_report().total().used == 0);
}

#[test]
fn a_bad_source_ends_its_own_load_and_no_other() {
    let _watchdog = watchdog();
    for rig in any_of(BOTH_KINDS.map(layout), untimed()) {
        let loader = rig.device.create_loader(&small_cap_loader()).unwrap();
        let some = || io::Cursor::new(pattern(1, GIVEN));
        let after_some = |end: fn(&mut Writer<'_>) -> Result<()>| {
            LoadSource::with(move |writer| {
                writer.write(&pattern(1, GIVEN)).and_then(|()| end(writer))
            })
        };
        let cases = [
            (
                LoadSource::file(file_of(&pattern(1, GIVEN)), 0..SIZE),
                "the file, at byte 100001, has no more",
            ),
            (LoadSource::reader(some()), "the reader has no more"),
            (LoadSource::reader(some().chain(Broken)), "the reader could not be read: bad sector"),
            (after_some(|_| Err(Error::aborted("bad checksum"))), "bad checksum"),
            (
                after_some(|_| std::panic::resume_unwind(Box::new("oops"))),
                "the source panicked: oops",
            ),
        ];
        let loads = cases.map(|(source, cause)| {
            (load(&loader, SIZE, source), load_pattern(&loader, 2, SIZE), cause)
        });
        for (bad, good, cause) in loads {
            let error = bad.wait().unwrap_err();
            let expected = format!(
                "the load of \"rock\": {cause} (the source had given {GIVEN} of {SIZE} bytes)"
            );
            let is_input = cause.starts_with("the file") || cause.starts_with("the reader");
            assert_eq!((error.to_string(), error.bytes_written()), (expected, GIVEN));
            assert_eq!(error.kind(), if is_input { ErrorKind::Io } else { ErrorKind::Aborted });
            assert_same(&rig.read(&good.wait().unwrap()), &pattern(2, SIZE));
            assert_eq!(
                [bad.is_ready().unwrap_err(), pollster::block_on(bad).unwrap_err()],
                [error.clone(), error]
            );
        }

        // Every byte was written, and still the closure's word is the last.
        let late = LoadSource::with(|writer| writer.push(1u32).and(Err(Error::aborted("no"))));
        let late = load(&loader, 4, late);
        assert_eq!(late.wait().unwrap_err().bytes_written(), 4);
        assert_eq!(
            kind(load(&loader, 4, LoadSource::with(|it| it.push(1u64))).wait()),
            ErrorKind::Range
        );
        until_nothing_is_used(&rig.device);
    }
}

#[test]
fn a_bad_request_is_refused_at_the_call() {
    let rig = Rig::real();
    let loader = rig.device.create_loader(&small_cap_loader()).unwrap();
    let buffer = |descriptor, bytes| {
        loader.load_buffer(&descriptor, LoadSource::slice(zeros(bytes))).map(drop)
    };
    let texture = |descriptor, bytes| {
        loader
            .load_texture(&descriptor, TexelOrder::MipMajor, LoadSource::slice(zeros(bytes)))
            .map(drop)
    };
    let plain = BufferDescriptor::new(8, COPY);
    for (refused, words) in [
        (buffer(plain, 4), "the source has 4 bytes, and the resource takes 8"),
        (buffer(plain.mapped_at_creation(true), 8), "cannot be mapped"),
        (buffer(BufferDescriptor::new(8, READBACK), 8), "cannot be mapped"),
        (buffer(BufferDescriptor::new(8, Usage::empty()), 8), "the usage is empty"),
        (texture(rgba(2, 2).mip_level_count(2), 16), "the resource takes 20"),
        (texture(rgba(20_000, 1), 80_000), "a row of 80000 bytes"),
        (rig.device.create_loader(&small_cap_loader().threads(0)).map(drop), "threads 0"),
        (rig.device.create_loader(&small_cap_loader().staging_cap(1)).map(drop), "staging_cap 1"),
        (
            rig.device.create_loader(&small_cap_loader().bytes_per_submit(0)).map(drop),
            "bytes_per_submit 0",
        ),
    ] {
        let error = refused.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Validation && error.to_string().contains(words),
            "{error:?}"
        );
    }
}

#[test]
fn a_lack_of_memory_ends_the_load_that_does_not_fit() {
    let rig = Rig::with(with_video_memory(8 * MIB), untimed().spill(false));
    let loader = rig.device.create_loader(&small_cap_loader()).unwrap();
    let never_run = LoadSource::with(|_| unreachable!());
    let (large, small) = (load(&loader, 9 * MIB, never_run), load_pattern(&loader, 1, KIB));
    assert_eq!(kind(large.wait()), ErrorKind::OutOfMemory);
    assert_same(&rig.read(&small.wait().unwrap()), &pattern(1, KIB));
}

#[test]
fn a_lost_device_ends_loads_at_every_stage() {
    let _watchdog = watchdog();
    for (habit, transfer_queue) in [
        (Habit::PendingAfterLoss, true),
        (Habit::PendingAfterLoss, false),
        (Habit::SilentLoss, true),
    ] {
        let rig = Rig::with(layout("nvidia"), untimed());
        let loader =
            rig.device.create_loader(&small_cap_loader().transfer_queue(transfer_queue)).unwrap();
        rig.emulator().set_habit(habit, true);
        rig.hold();
        let loads = [KIB, MIB, KIB].map(|size| load_pattern(&loader, 1, size));
        until(|| rig.emulator().held() > 0 && rig.device.counters().bytes_staged > 32 * KIB);
        rig.emulator().lose_device();
        let errors = loads.map(|load| pollster::block_on(load).unwrap_err());
        assert!(errors.iter().all(|error| error.kind() == ErrorKind::DeviceLost), "{errors:?}");
        assert_eq!([errors[0].bytes_written(), errors[2].bytes_written()], [KIB, 0]);
        assert!((32 * KIB..MIB).contains(&errors[1].bytes_written()));
    }
}

#[test]
fn dropping_a_load_stops_its_source_and_frees_its_memory() {
    let _watchdog = watchdog();
    for rig in any_of(["nvidia", "intel"].map(layout), untimed()) {
        let loader = rig.device.create_loader(&small_cap_loader()).unwrap();
        let (paused, resume) = load_and_pause(&loader, 20 * KIB, 9 * MIB);
        let waiting = load(&loader, 4, LoadSource::with(|_| std::process::abort()));
        assert!(rig.device.memory_report().total().used >= 9 * MIB);
        drop((waiting, paused));
        drop(resume);
        until_nothing_is_used(&rig.device);
        let counters = rig.device.counters();
        assert!(
            counters.bytes_staged + counters.bytes_direct <= 16 * KIB && counters.bytes_loaded == 0
        );

        // One that has finished, and was never asked for.
        let unwanted = load_pattern(&loader, 1, KIB);
        until(|| unwanted.is_ready().unwrap());
        drop(unwanted);
        until_nothing_is_used(&rig.device);
    }
}

#[test]
fn a_cancelled_loads_memory_waits_for_the_copies_that_the_gpu_has() {
    let _watchdog = watchdog();
    let rig = Rig::on("nvidia");
    let loader = rig.device.create_loader(&small_cap_loader()).unwrap();
    rig.hold();
    let load = load_pattern(&loader, 1, MIB);
    until(|| rig.emulator().held() > 0);
    drop(load);
    // This runs once the other has stopped.
    assert_eq!(kind(super::load(&loader, 4, LoadSource::reader(Broken)).wait()), ErrorKind::Io);
    assert!(rig.device.memory_report().heaps[0].buffers.used >= MIB);
    rig.resume();
    until_nothing_is_used(&rig.device);
}

#[test]
fn a_load_keeps_its_loader_and_the_last_handle_can_go_on_any_thread() {
    let _watchdog = watchdog();
    let rig = Rig::like("nvidia", untimed());
    let create = || rig.device.create_loader(&small_cap_loader().submit_after(FOREVER)).unwrap();
    let load = load_pattern(&create(), 1, SIZE);
    assert_same(&rig.read(&load.wait().unwrap()), &pattern(1, SIZE));
    drop(load);

    // Its copies wait for a submit that never comes.
    rig.queue.submit([]).unwrap();
    let loader = rig
        .device
        .create_loader(&small_cap_loader().transfer_queue(false).submit_after(FOREVER))
        .unwrap();
    let (staged, load) = (rig.device.counters().bytes_staged, load_pattern(&loader, 1, SIZE));
    until(|| rig.device.counters().bytes_staged == staged + 64 * KIB);
    drop((load, loader));
    assert_eq!(rig.device.memory_report().heaps.iter().map(|it| it.buffers.used).sum::<u64>(), 0);
    rig.wait_idle();

    let machine = Machine::new(layout("nvidia"));
    let loader = machine.open(untimed()).unwrap().create_loader(&small_cap_loader()).unwrap();
    let (give, take) = mpsc::channel::<Load<Buffer>>();
    let source = LoadSource::with(move |_| take.recv().map(drop).map_err(Error::aborted));
    let load = super::load(&loader, 4, source);
    drop(loader);
    give.send(load).unwrap();
    until(|| machine.emulator.leaks().is_empty());
    machine.assert_valid();
}

#[test]
fn waiting_under_the_queues_lock_times_out_with_the_reason() {
    let _watchdog = watchdog();
    let rig = Rig::like("nvidia", untimed().stall_timeout(BRIEF));
    let (loader, lock) = (rig.device.create_loader(&small_cap_loader()).unwrap(), rig.queue.lock());
    let load = load_pattern(&loader, 1, KIB);
    assert!(load.wait().unwrap_err().to_string().contains("release the queue's lock first"));
    drop(lock);
    assert_same(&rig.read(&load.wait().unwrap()), &pattern(1, KIB));
}

#[test]
fn closing_the_device_ends_its_loads() {
    let _watchdog = watchdog();
    for transfer_queue in [true, false] {
        let rig = Rig::with(layout("nvidia"), untimed());
        let descriptor = small_cap_loader().transfer_queue(transfer_queue).submit_after(FOREVER);
        let loader = rig.device.create_loader(&descriptor).unwrap();
        let endless = |_| load(&loader, 200 * MIB, LoadSource::reader(io::repeat(1)));
        rig.queue.submit([]).unwrap();
        let loads = [0; 2].map(endless);
        until(|| rig.device.counters().bytes_staged > 0);
        rig.device.clone().close().unwrap();
        assert_eq!(rig.emulator().leaks().len(), 2, "only the instance and the device are left");
        assert!(loads.iter().all(|load| load.wait().unwrap_err().to_string().contains("closed")));
        assert_eq!(kind(rig.device.create_loader(&small_cap_loader())), ErrorKind::DeviceLost);
    }
}

#[test]
fn closing_under_the_queues_lock_ends_them_too() {
    let (_watchdog, rig) = (watchdog(), Rig::with(layout("nvidia"), untimed()));
    let (loader, _lock) =
        (rig.device.create_loader(&small_cap_loader()).unwrap(), rig.queue.lock());
    let load = load_pattern(&loader, 1, MIB);
    until(|| rig.emulator().counts().copy_commands > 0);
    rig.device.clone().close().unwrap();
    assert_eq!(kind(load.wait()), ErrorKind::Aborted);
}

#[test]
fn a_source_that_waits_for_its_own_loader_times_out() {
    let (_watchdog, rig) = (watchdog(), rig_with_brief_stalls("nvidia"));
    let loader = rig.device.create_loader(&small_cap_loader()).unwrap();
    let inner = loader.clone();
    let source = LoadSource::with(move |_| load_pattern(&inner, 1, 64).wait().map(drop));
    let error = load(&loader, 4, source).wait().unwrap_err();
    assert!(error.to_string().contains("must not wait for its own loader"), "{error}");
}

#[test]
fn a_load_finishes_while_a_write_that_is_being_filled_holds_up_every_submit() {
    let (_watchdog, rig) = (watchdog(), Rig::like("intel", untimed()));
    let loader = rig.device.create_loader(&small_cap_loader().transfer_queue(false)).unwrap();
    let waits: [fn(Load<Texture>) -> Result<Texture>; 2] =
        [|load| load.wait_timeout(Duration::from_secs(20)), pollster::block_on];
    for wait in waits {
        let (buffer, mut loaded) = (rig.buffer(4, COPY), None);
        let fill = |writer: &mut Writer<'_>| {
            let other_write = || rig.queue.write_buffer(&buffer, 0, &[2u32]);
            thread::scope(|scope| scope.spawn(other_write).join().unwrap())?;
            let source = LoadSource::slice(pattern(1, SIZE));
            loaded =
                Some(wait(loader.load_texture(&rgba(256, 200), TexelOrder::MipMajor, source)?)?);
            writer.push(1u32)
        };
        rig.queue.write_buffer_with(&buffer, .., fill).unwrap();
        assert_same(&read_whole(&rig.queue, &loaded.unwrap()).unwrap(), &pattern(1, SIZE));
        assert_eq!(rig.queue.read_buffer::<u32>(&buffer, ..).unwrap(), [2]);
    }
}

#[test]
fn a_loader_can_be_dropped_after_a_submit_that_found_the_device_lost_and_signalled_nothing() {
    extern "system" fn lost(
        _: vk::Queue,
        _: u32,
        _: *const vk::SubmitInfo<'_>,
        _: vk::Fence,
    ) -> vk::Result {
        vk::Result::ERROR_DEVICE_LOST
    }

    let (_watchdog, rig) = (watchdog(), Rig::real());
    // SAFETY: the stand-in does nothing, and the rig outlives the device and leaves it the queue.
    let device = unsafe { with_functions(&rig, |v1_0, _| v1_0.queue_submit = lost) };
    let (queue, descriptor) = (device.queue(), small_cap_loader().transfer_queue(false));
    let (loader, lock) = (device.create_loader(&descriptor).unwrap(), queue.lock());
    let source = LoadSource::slice(pattern(1, 64));
    let load = loader.load_texture(&rgba(4, 4), TexelOrder::MipMajor, source).unwrap();
    // A submit reaches the driver only once it has the load's copies to carry.
    until(|| queue.submit([]).is_err());
    assert_eq!(kind(load.wait()), ErrorKind::DeviceLost);

    // The lock is held for as long as the drop takes.
    let (dropped, has_dropped) = mpsc::channel();
    let dropping = thread::spawn(move || {
        drop((load, loader));
        dropped.send(())
    });
    has_dropped.recv_timeout(Duration::from_secs(20)).expect("the loader's drop hangs");
    drop(lock);
    dropping.join().unwrap().unwrap();
}
