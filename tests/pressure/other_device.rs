//! A resource of another device is refused by every call that takes one.

use vkstage::*;

use crate::support::*;

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T>) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Validation, "{error}");
    assert!(error.to_string().contains("belongs to another device"), "{error}");
}

#[test]
fn buffers_and_textures() {
    let (rig, other) = (Rig::any("nvidia", small_cap()), Rig::any("mali", small_cap()));
    // Each is its device's first, so a missed check would find the other's state.
    let [ours, theirs] = [&rig, &other].map(|rig| rig.filled(&[1; 16], COPY));
    let [our_texture, their_texture] =
        [&rig, &other].map(|rig| rig.device.create_texture(&rgba(4, 1)).unwrap());
    let (queue, mut encoder) = (&rig.queue, rig.device.create_command_encoder());
    let (rows, mut ring) =
        (TexelCopyBufferLayout::default(), StagingRing::new(&rig.device, 64, 64));

    // Calls of no bytes take short cuts, which must come after the check.
    for texels in [4, 0] {
        let (size, len) = ([texels, 1, 1], 4 * u64::from(texels));
        let data = &pattern(1, len);
        assert_refused(queue.write_buffer(&theirs, 0, data));
        assert_refused(queue.write_buffer_elements(&theirs, 0, data, 0, None));
        assert_refused(queue.try_write_buffer(&theirs, 0, data));
        assert_refused(queue.write_buffer_with(&theirs, ..len, |writer| writer.write(data)));
        assert_refused(queue.read_buffer::<u8>(&theirs, ..len));
        assert_refused(queue.read_buffer_into(&theirs, 0, &mut zeros(len)));
        assert_refused(queue.write_texture(&their_texture, data, rows, size));
        assert_refused(queue.read_texture::<u8>(&their_texture, size));
        assert_refused(encoder.copy_buffer_to_buffer(&theirs, 0, &ours, 0, len));
        assert_refused(encoder.copy_buffer_to_buffer(&ours, 0, &theirs, 0, len));
        assert_refused(encoder.clear_buffer(&theirs, ..len));
        assert_refused(encoder.write_buffer(&theirs, 0, data));
        assert_refused(encoder.copy_buffer_to_texture(&theirs, rows, &our_texture, size));
        assert_refused(encoder.copy_buffer_to_texture(&ours, rows, &their_texture, size));
        assert_refused(encoder.copy_texture_to_buffer(&their_texture, &ours, rows, size));
        assert_refused(encoder.copy_texture_to_buffer(&our_texture, &theirs, rows, size));
        assert_refused(encoder.use_buffer(&theirs, ..len, Access::TRANSFER_WRITE));
        assert_refused(encoder.use_texture(&their_texture, TextureAccess::TRANSFER_WRITE));
        assert_refused(ring.write::<u8>(&mut encoder, &theirs, ..len));
        assert_refused(ring.write::<u8>(
            &mut other.device.create_command_encoder(),
            &theirs,
            ..len,
        ));
    }
    ring.submit([encoder.finish().unwrap()]).unwrap();
    for (rig, buffer, texture) in [(&rig, &ours, &our_texture), (&other, &theirs, &their_texture)] {
        assert_eq!(rig.read(buffer), [1; 16]);
        assert_eq!(read_whole(&rig.queue, texture).unwrap(), [0; 16]);
    }
}

#[test]
fn command_buffers_and_those_submitted_with_them() {
    let (rig, other) = (Rig::any("nvidia", small_cap()), Rig::any("mali", small_cap()));
    let [ours, theirs] = [&rig, &other].map(|rig| rig.filled(&[1; 16], COPY));
    let both = || {
        [(&rig, &ours), (&other, &theirs)].map(|(rig, buffer)| {
            let mut encoder = rig.device.create_command_encoder();
            encoder.clear_buffer(buffer, ..).unwrap();
            encoder.finish().unwrap()
        })
    };
    assert_refused(rig.queue.submit(both()));
    // SAFETY: there are no semaphores, and no fence.
    assert_refused(unsafe { rig.queue.submit_with(&SubmitDescriptor::default(), both()) });
    assert_refused(StagingRing::new(&rig.device, 64, 64).submit(both()));
    assert_eq!([rig.read(&ours), other.read(&theirs)], [[1; 16]; 2]);
}
