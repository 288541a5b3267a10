//! Every option at both ends of its range either works, or is refused with a reason.

use std::time::Duration;

use vkstage::*;

use crate::support::*;

/// Makes a call again for as long as it times out, which with no time to wait it may do.
fn retry_on_timeout<T>(mut call: impl FnMut() -> Result<T>) -> T {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Timeout => std::thread::yield_now(),
            outcome => return outcome.unwrap(),
        }
    }
}

#[test]
fn data_arrives_under_any_cap_and_timeout() {
    let _watchdog = watchdog();
    let caps = [64 * KIB, 64 * KIB + 1, 100_003, u64::MAX - 1, u64::MAX];
    let timeouts = [Duration::ZERO, Duration::from_nanos(1), FOREVER];
    for (cap, timeout) in caps.into_iter().flat_map(|cap| timeouts.map(|timeout| (cap, timeout))) {
        let options = untimed().staging_cap(cap).stall_timeout(timeout).idle_timeout(timeout);
        let rig = Rig::any("nvidia", options);
        let (buffer, data) = (rig.buffer(300 * KIB, COPY), pattern(1, 300 * KIB));
        for (offset, part) in (0..).step_by(30 * KIB as usize).zip(data.chunks(30 * KIB as usize)) {
            retry_on_timeout(|| rig.queue.write_buffer(&buffer, offset, part));
        }
        assert_same(&retry_on_timeout(|| rig.queue.read_buffer(&buffer, ..)), &data);
    }
}

#[test]
fn options_that_cannot_work_are_refused_and_leak_nothing() {
    let machine = Machine::new(layout("nvidia"));
    for (options, expected, name) in [
        (untimed().staging_cap(0), ErrorKind::Validation, "staging_cap"),
        (untimed().staging_cap(64 * KIB - 1), ErrorKind::Validation, "staging_cap"),
        (untimed().max_buffer_size(u64::MAX), ErrorKind::Unsupported, "max_buffer_size"),
    ] {
        let error = machine.open(options).unwrap_err();
        assert!(error.kind() == expected && error.to_string().contains(name), "{error}");
        machine.assert_torn_down();
    }
}

#[test]
fn a_buffer_size_limit_of_zero_binds_the_user_and_not_the_library() {
    let rig = Rig::any("nvidia", untimed().max_buffer_size(0));
    assert_eq!(
        kind(rig.device.create_buffer(&BufferDescriptor::new(4, COPY))),
        ErrorKind::Validation
    );
    assert!(rig.read(&rig.buffer(0, COPY)).is_empty());
    let texture = rig.device.create_texture(&rgba(2, 2)).unwrap();
    write_whole(&rig.queue, &texture, &[7; 16]).unwrap();
    assert_eq!(read_whole(&rig.queue, &texture).unwrap(), [7; 16]);
}

#[test]
fn the_largest_buffer_that_the_device_allows_fits_or_is_out_of_memory() {
    let gpu = with_video_memory(8 * MIB).heap_size(1, 8 * MIB);
    let largest = Rig::with(gpu.clone(), untimed()).device.info().max_buffer_size;
    let rig = Rig::with(gpu, untimed().max_buffer_size(largest));
    for (size, expected) in [
        (largest, ErrorKind::OutOfMemory),
        (largest + 4, ErrorKind::Validation),
        (u64::MAX - 3, ErrorKind::Validation),
    ] {
        for mapped in [false, true] {
            let descriptor = BufferDescriptor::new(size, COPY).mapped_at_creation(mapped);
            assert_eq!(kind(rig.device.create_buffer(&descriptor)), expected);
        }
    }
}

#[test]
fn a_staging_ring_of_any_size_works_or_says_why_not() {
    let rig = Rig::any("nvidia", small_cap());
    let buffer = rig.buffer(8, COPY);
    for (byte, (buffer_size, cap, expected)) in (1u8..).zip([
        (0, 0, Err(ErrorKind::OutOfMemory)),
        (u64::MAX, 7, Err(ErrorKind::OutOfMemory)),
        (u64::MAX, u64::MAX, Err(ErrorKind::Validation)),
        (0, u64::MAX, Ok(())),
        (u64::MAX, 9, Ok(())),
    ]) {
        let mut ring = StagingRing::new(&rig.device, buffer_size, cap);
        let mut encoder = rig.device.create_command_encoder();
        let written = ring.write::<u8>(&mut encoder, &buffer, ..).map(|mut slice| slice.fill(byte));
        assert_eq!(written.map_err(|error| error.kind()), expected);
        ring.submit([encoder.finish().unwrap()]).unwrap();
        assert_eq!(rig.read(&buffer), [if expected.is_ok() { byte } else { 0 }; 8]);
    }
}
