//! `Queue::write_buffers`.

use std::time::Duration;

use vkstage::*;

use crate::common::*;
use crate::support::*;

#[test]
fn any_list_of_writes_does_what_they_do_one_by_one() {
    let (size, source) = (256 * KIB, pattern(1, 512 * KIB));
    for rig in every_gpu() {
        let (mut rng, buffers) =
            (fastrand::Rng::with_seed(2), [0; 3].map(|_| rig.buffer(size, COPY)));
        let mut models = [0; 3].map(|_| zeros(size));
        // One is busy, so that even unified memory takes both paths.
        rig.hold();
        rig.run(|encoder| encoder.clear_buffer(&buffers[0], ..));
        let (mut index, mut end) = (0, 0);
        let writes = Vec::from_iter((0..600).map(|_| {
            let longest = [0, 64, 64, 64, 1000, 100 * KIB][rng.usize(..6)];
            let len = rng.u64(..=longest) / 4 * 4;
            if rng.u8(..4) == 0 || end + len > size {
                (index, end) = (rng.usize(..3), rng.u64(..=size - len) / 4 * 4);
            }
            let data = &source[rng.usize(..size as usize)..][..len as usize];
            put(&mut models[index], end, data);
            end += len;
            BufferWrite::new(&buffers[index], end - len, data)
        }));
        rig.queue.write_buffers(&writes).unwrap();
        rig.resume();
        buffers
            .iter()
            .zip(&models)
            .for_each(|(buffer, model)| assert_bytes(&rig.read(buffer), model));
    }
}

#[test]
fn adjacent_writes_are_each_counted_and_become_one_region() {
    for rig in each_like(DISCRETE) {
        let buffer = rig.buffer(640_000, COPY);
        let writes = Vec::from_iter(
            (0..10_000).map(|index| BufferWrite::new(&buffer, 64 * index, &[1u8; 64])),
        );
        let cost = rig.cost(|| (rig.queue.write_buffers(&writes).unwrap(), rig.submit()));
        assert_eq!(
            (cost.library.staged_writes, cost.library.bytes_staged, cost.driver.copy_regions),
            (10_000, 640_000, 1)
        );
    }
}

#[test]
fn one_bad_write_is_named_and_none_takes_effect() {
    let other = Rig::real();
    for rig in all_gpus() {
        let (good, destroyed) = (rig.buffer(16, COPY), rig.labelled("bad", 16, COPY));
        destroyed.destroy();
        let mapped = BufferDescriptor::new(16, COPY).mapped_at_creation(true).label("bad");
        let (mapped, plain) =
            (rig.device.create_buffer(&mapped).unwrap(), rig.labelled("bad", 16, COPY));
        let (read_only, foreign) =
            (rig.labelled("bad", 16, Usage::VERTEX), other.labelled("bad", 16, COPY));
        let bad = [
            (&destroyed, 0, 4),
            (&mapped, 0, 4),
            (&read_only, 0, 4),
            (&foreign, 0, 4),
            (&plain, 2, 4),
            (&plain, 16, 4),
            (&plain, 0, 3),
        ];
        for (buffer, offset, len) in bad {
            let data = &[1u8; 4][..len];
            let writes =
                [BufferWrite::new(&good, 0, &[1u32]), BufferWrite::new(buffer, offset, data)];
            let error = rig.queue.write_buffers(&writes).unwrap_err();
            assert_eq!(error.kind(), kind(rig.queue.write_buffer(buffer, offset, data)));
            assert!(error.to_string().contains("write 1, to \"bad\""), "{error}");
            assert_eq!(error.bytes_written(), 0);
        }
        assert_bytes(&rig.read(&good), &zeros(16));
    }
}

#[test]
fn a_timeout_at_the_cap_says_how_many_bytes_were_written() {
    let options = Options::default().staging_cap(SMALLEST_CAP);
    let options = options.stall_timeout(Duration::from_millis(300));
    let (rig, data) = (Rig::like("nvidia", options), pattern(1, 200 * KIB));
    let buffer = rig.buffer(200 * KIB, COPY);
    let write = |len: usize| {
        let pieces = (0..).zip(data[..len].chunks(1024));
        rig.queue.write_buffers(&Vec::from_iter(
            pieces.map(|(index, it)| BufferWrite::new(&buffer, KIB * index, it)),
        ))
    };
    rig.hold();
    let error = write(data.len()).unwrap_err();
    let written = error.bytes_written();
    assert!(error.kind() == ErrorKind::Timeout && (1..=SMALLEST_CAP).contains(&written), "{error}");
    // A list that could fit waits before its first byte.
    assert_eq!(write(8192).unwrap_err().bytes_written(), 0);
    rig.resume();
    let seen = rig.queue.read_buffer::<u8>(&buffer, ..written + 4 * KIB);
    assert_bytes(&seen.unwrap(), &zeros_with(written + 4 * KIB, &[(0, &data[..written as usize])]));
}
