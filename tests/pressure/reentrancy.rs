//! The user's code can call the library from inside the library's calls.

use std::sync::mpsc;

use vkstage::*;

use crate::support::*;

/// Takes every lock that the library has, and waits for the GPU.
fn use_the_library(device: &Device) {
    let queue = device.queue();
    let buffer = device.create_buffer(&BufferDescriptor::new(4, READBACK)).unwrap();
    let mut encoder = device.create_command_encoder();
    encoder.write_buffer(&buffer, 0, &[7u32]).unwrap();
    queue.with_lock(|_| queue.submit([encoder.finish().unwrap()])).unwrap();
    buffer.map_async(MapMode::Read, ..).unwrap().wait().unwrap();
    assert_eq!(*buffer.get_mapped_range::<u32>(..).unwrap(), [7]);
    device.trim().unwrap();
}

#[test]
fn from_closures_and_iterators() {
    let _watchdog = watchdog();
    for rig in any_of(BOTH_KINDS.map(layout), small_cap()) {
        let (buffer, mut encoder) = (rig.buffer(8, COPY), rig.device.create_command_encoder());
        rig.queue.with_lock(|_| use_the_library(&rig.device));
        let values = [1, 2u32].into_iter().inspect(|_| use_the_library(&rig.device));
        rig.queue.write_buffer_with(&buffer, .., |writer| writer.extend(values)).unwrap();
        // SAFETY: it records nothing.
        unsafe { encoder.record_raw(|_| use_the_library(&rig.device)) }.unwrap();
        let commands = encoder.finish().into_iter().inspect(|_| use_the_library(&rig.device));
        rig.queue.submit(commands).unwrap();
        assert_eq!(rig.queue.read_buffer::<u32>(&buffer, ..).unwrap(), [1, 2]);
    }
}

#[test]
fn from_wakers_when_they_are_woken_and_dropped() {
    struct CallsWhenDropped(Device, mpsc::Sender<&'static str>);
    impl Drop for CallsWhenDropped {
        fn drop(&mut self) {
            // Unlike the wake, this can come while the GPU is held.
            drop(
                self.0
                    .queue()
                    .on_submitted_work_done()
                    .map(|mut done| poll_with(&mut done, &waker(|| {}))),
            );
            self.1.send("dropped").unwrap();
        }
    }
    let _watchdog = watchdog();
    let rig = Rig::any("nvidia", small_cap());
    let (report, reports) = mpsc::channel();
    let calling_waker = || {
        let owned = CallsWhenDropped(rig.device.clone(), report.clone());
        waker(move || {
            let owned = &owned;
            use_the_library(&owned.0);
            owned.1.send("woken").unwrap();
        })
    };
    let buffer = rig.buffer(4, COPY);
    rig.hold();
    let mut submission = rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
    // The first goes with its future, and the second is replaced by the third.
    assert!(poll_with(&mut submission.clone(), &calling_waker()).is_pending());
    assert!(poll_with(&mut submission, &calling_waker()).is_pending());
    assert!(poll_with(&mut submission, &calling_waker()).is_pending());
    rig.resume();
    drop(report);
    assert_eq!(reports.iter().collect::<Vec<_>>(), ["dropped", "dropped", "woken", "dropped"]);
}

#[test]
fn from_the_waker_of_an_aborted_map() {
    let _watchdog = watchdog();
    let rig = Rig::any("nvidia", small_cap());
    let (buffer, (report, reports)) = (rig.buffer(4, READBACK), mpsc::channel());
    rig.hold();
    rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
    let (mut request, same) = (buffer.map_async(MapMode::Read, ..).unwrap(), buffer.clone());
    let map_again = waker(move || report.send(same.map_async(MapMode::Read, ..)).unwrap());
    assert!(poll_with(&mut request, &map_again).is_pending());
    buffer.unmap().unwrap();
    rig.resume();
    assert_eq!(kind(request.wait()), ErrorKind::Aborted);
    reports.recv().unwrap().unwrap().wait().unwrap();
    assert_eq!(buffer.map_state(), MapState::Mapped);
}

#[test]
fn using_a_buffer_from_inside_its_own_direct_write_is_refused() {
    let _watchdog = watchdog();
    let rig = Rig::any("mali", small_cap());
    let buffer = rig.buffer(4, READBACK);
    let fill = |writer: &mut Writer<'_>| {
        let mut encoder = rig.device.create_command_encoder();
        encoder.clear_buffer(&buffer, ..)?;
        assert_eq!(kind(rig.queue.submit([encoder.finish()?])), ErrorKind::Operation);
        assert_eq!(kind(buffer.map_async(MapMode::Read, ..)), ErrorKind::Operation);
        assert_eq!(kind(rig.queue.read_buffer::<u8>(&buffer, ..)), ErrorKind::Operation);
        writer.push([7u8; 4])
    };
    rig.queue.write_buffer_with(&buffer, .., fill).unwrap();
    assert_eq!(rig.read(&buffer), [7; 4]);
}

#[test]
fn a_staged_write_never_lands_in_a_buffer_that_was_mapped_from_inside_it() {
    let _watchdog = watchdog();
    let rig = Rig::any("mali", small_cap());
    let buffer = rig.buffer(4, READBACK);
    rig.hold();
    rig.run(|encoder| encoder.write_buffer(&buffer, 0, &[1u32]));
    let outcome = rig.queue.write_buffer_with(&buffer, .., |writer| {
        rig.resume();
        buffer.map_async(MapMode::Read, ..)?.wait()?;
        writer.push(2u32)
    });
    assert_eq!(kind(outcome), ErrorKind::Validation);
    rig.wait_idle();
    buffer.unmap().unwrap();
    assert_eq!(rig.queue.read_buffer::<u32>(&buffer, ..).unwrap(), [1]);
}

#[test]
fn a_write_inside_one_that_holds_the_staging_times_out() {
    let _watchdog = watchdog();
    let rig = rig_with_brief_stalls("nvidia");
    let ([outer, inner], data) =
        ([0; 2].map(|_| rig.buffer(CAP / 8 * 7, COPY)), pattern(1, CAP / 8 * 7));
    let fill = |writer: &mut Writer<'_>| {
        assert_eq!(kind(rig.queue.write_buffer(&inner, 0, &data)), ErrorKind::Timeout);
        writer.write(&data)
    };
    rig.queue.write_buffer_with(&outer, .., fill).unwrap();
    rig.wait_idle();
    assert_same(&rig.read(&outer), &data);
    assert_same(&rig.read(&inner), &zeros(inner.size()));
}
