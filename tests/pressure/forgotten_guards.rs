//! `mem::forget` leaks, and does no more harm than that.

use std::mem::forget;

use vkstage::*;

use crate::support::*;

/// Whatever is forgotten keeps the device alive, so all that can be asked is that nothing is
/// invalid, and that no memory is left but the bytes that `test` says it owns.
fn leaking(test: impl Fn(&Device, &Queue, &Rig) -> u64) {
    let _watchdog = watchdog();
    for mut rig in any_of(BOTH_KINDS.map(layout), small_cap()) {
        rig.teardown_check.expects_leaks = true;
        let device = &rig.device;
        let owned = test(device, &rig.queue, &rig);
        device.wait_idle(FOREVER).unwrap();
        device.trim().unwrap();
        assert_eq!(device.memory_report().total().used, owned, "on {}", rig.teardown_check.name);

        let data = pattern(1, 2 * CAP);
        let buffer = device.create_buffer_init(&BufferInitDescriptor::new(&data, COPY)).unwrap();
        assert_same(&device.queue().read_buffer(&buffer, ..).unwrap(), &data);
    }
}

fn create(device: &Device, usage: Usage, mapped: bool) -> Buffer {
    device.create_buffer(&BufferDescriptor::new(KIB, usage).mapped_at_creation(mapped)).unwrap()
}

#[test]
fn a_forgotten_view_keeps_its_buffer_from_the_gpu_for_good() {
    leaking(|device, queue, _| {
        let buffer = create(device, UPLOAD, true);
        forget(buffer.get_mapped_range_mut::<u8>(..512).unwrap());
        forget(buffer.get_mapped_range::<u8>(512..768).unwrap());
        assert_eq!(kind(buffer.get_mapped_range::<u8>(..8)), ErrorKind::Operation);
        assert_eq!(kind(buffer.unmap()), ErrorKind::Operation);
        assert_eq!(kind(queue.read_buffer::<u8>(&buffer, ..)), ErrorKind::Validation);
        assert_eq!(*buffer.get_mapped_range::<u8>(768..).unwrap(), [0; 256]);
        buffer.destroy();
        KIB
    });
}

#[test]
fn a_leaked_slice_outlives_every_handle() {
    leaking(|device, _, _| {
        let buffer = create(device, UPLOAD, true);
        let slice: &'static mut BufferViewMut =
            Box::leak(Box::new(buffer.get_mapped_range_mut(..).unwrap()));
        buffer.destroy();
        drop(buffer);
        device.trim().unwrap();
        let successor = create(device, UPLOAD, true);
        let view = successor.get_mapped_range::<u8>(..).unwrap();
        slice.fill(9);
        assert_same(&view, &zeros(KIB));
        KIB
    });
}

#[test]
fn forgotten_requests_and_submissions_own_no_memory() {
    leaking(|device, queue, rig| {
        let buffer = create(device, READBACK, false);
        rig.hold();
        let mut encoder = device.create_command_encoder();
        encoder.write_buffer(&buffer, 0, &[7u32]).unwrap();
        let mut submission = queue.submit([encoder.finish().unwrap()]).unwrap();
        let mut request = buffer.map_async(MapMode::Read, ..).unwrap();
        assert!(poll_with(&mut submission, &waker(|| {})).is_pending());
        assert!(poll_with(&mut request, &waker(|| {})).is_pending());
        forget((submission, request));
        rig.resume();
        device.wait_idle(FOREVER).unwrap();
        assert_eq!(*buffer.get_mapped_range::<u32>(..4).unwrap(), [7]);
        0
    });
}

#[test]
fn forgotten_commands_never_run_and_do_not_use_up_the_cap() {
    leaking(|device, queue, _| {
        let buffer = device.create_buffer(&BufferDescriptor::new(CAP, COPY)).unwrap();
        let [unfinished, finished] = [0; 2].map(|_| {
            let mut encoder = device.create_command_encoder();
            encoder.write_buffer(&buffer, 0, &pattern(1, CAP)).unwrap();
            encoder
        });
        forget((unfinished, finished.finish().unwrap()));
        assert_same(&queue.read_buffer(&buffer, ..).unwrap(), &zeros(CAP));
        buffer.destroy();
        2 * CAP
    });
}

#[test]
fn a_forgotten_declaration_keeps_its_raw_handle_valid() {
    leaking(|device, _, _| {
        let (buffer, mut encoder) = (create(device, COPY, false), device.create_command_encoder());
        encoder.use_buffer(&buffer, .., Access::TRANSFER_READ).unwrap();
        forget(encoder);
        buffer.destroy();
        KIB
    });
}

#[test]
fn a_forgotten_slice_of_a_staging_ring_is_never_submitted() {
    leaking(|device, queue, _| {
        let (buffer, mut ring) = (create(device, COPY, false), StagingRing::new(device, KIB, KIB));
        let mut encoder = device.create_command_encoder();
        let mut slice = ring.write::<u8>(&mut encoder, &buffer, ..).unwrap();
        slice.fill(9);
        forget(slice);
        assert_eq!(kind(ring.finish()), ErrorKind::Operation);
        assert_eq!(kind(queue.submit([encoder.finish().unwrap()])), ErrorKind::Validation);
        assert_same(&queue.read_buffer(&buffer, ..).unwrap(), &zeros(KIB));
        KIB
    });
}

#[test]
fn destroy_frees_a_resource_that_has_a_forgotten_handle() {
    leaking(|device, _, _| {
        let (buffer, texture) = (create(device, COPY, true), device.create_texture(&rgba(4, 4)));
        let texture = texture.unwrap();
        forget((buffer.clone(), texture.clone(), device.queue()));
        buffer.destroy();
        texture.destroy();
        0
    });
}
