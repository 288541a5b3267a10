//! The library's own heap memory does not grow with the number of calls.

use vkstage::*;

use crate::heap::heap_use;
use crate::support::*;

#[track_caller]
fn assert_heap_grows_at_most(limit: u64, work: impl FnOnce()) {
    let peak = heap_use(work).peak as u64;
    assert!(0 < peak && peak <= limit, "the heap grew by {peak}, and the limit is {limit}");
}

/// Without validation, which compares every region of a copy with every other. And with one queue,
/// since for two the emulator keeps a list of them on this heap.
fn open(gpus: &[&str]) -> impl Iterator<Item = Rig> {
    Rig::unvalidated(gpus.iter().map(|gpu| layout(gpu).queue_families(&[])), small_cap())
}

#[test]
fn millions_of_scattered_words_with_no_submit() {
    const WRITES: u32 = 1 << 21;
    for rig in open(&BOTH_KINDS) {
        let (device, is_unified) = (&rig.device, rig.device.info().unified_memory);
        let size = 8 * u64::from(WRITES);
        // On the unified GPU this is non-coherent memory, whose writes are listed for flushing.
        let descriptor = BufferDescriptor::new(size, COPY).mapped_at_creation(is_unified);
        let (queue, buffer) = (device.queue(), device.create_buffer(&descriptor).unwrap());
        buffer.unmap().unwrap();
        // An odd stride visits each slot once. The words between slots keep any two from merging.
        let slot = |n: u32| n.wrapping_mul(0x9e37_79b1) % WRITES;
        assert_heap_grows_at_most(3 * CAP + size / 16, || {
            for n in 0..WRITES {
                queue.write_buffer(&buffer, 8 * u64::from(slot(n)), &[n + 1]).unwrap();
            }
        });
        let seen = queue.read_buffer::<[u32; 2]>(&buffer, ..).unwrap();
        assert!((0..WRITES).all(|n| seen[slot(n) as usize] == [n + 1, 0]));
    }
}

#[test]
fn a_million_writes_to_one_word() {
    let rig = open(&["nvidia"]).next().unwrap();
    rig.need_memory_like("nvidia");
    let device = &rig.device;
    let (queue, buffer) = (device.queue(), device.create_buffer(&BufferDescriptor::new(4, COPY)));
    let buffer = buffer.unwrap();
    assert_heap_grows_at_most(3 * CAP, || {
        (0..=1_000_000u32).for_each(|n| queue.write_buffer(&buffer, 0, &[n]).unwrap());
    });
    assert_eq!(queue.read_buffer::<u32>(&buffer, ..).unwrap(), [1_000_000]);
}

#[test]
fn single_texel_writes_with_no_submit() {
    let rig = open(&["nvidia"]).next().unwrap();
    let device = &rig.device;
    let (queue, texture) = (device.queue(), device.create_texture(&rgba(256, 256)).unwrap());
    assert_heap_grows_at_most(3 * CAP, || {
        for n in 0..256 * 256u32 {
            let texel = TexelCopyTextureInfo::new(&texture).origin([n % 256, n / 256, 0]);
            queue.write_texture(texel, &[n], TexelCopyBufferLayout::default(), [1; 3]).unwrap();
        }
    });
    let seen = queue.read_texture::<u32>(&texture, texture.size()).unwrap();
    assert!(seen.into_iter().eq(0..256 * 256));
}

#[test]
fn small_buffers_that_are_filled_and_dropped_with_no_submit() {
    let rig = open(&["nvidia"]).next().unwrap();
    let device = &rig.device;
    assert_heap_grows_at_most(6 * CAP, || {
        for n in 0..300_000u32 {
            device.create_buffer_init(&BufferInitDescriptor::new(&[n], COPY)).unwrap();
        }
    });
    assert!(device.memory_report().total().allocated <= 16 * MIB);
}

#[test]
fn futures_that_are_polled_and_dropped() {
    let rig = Rig::any("nvidia", small_cap());
    let (buffer, waker) = (rig.buffer(4, READBACK), waker(|| {}));
    rig.hold();
    let submission = rig.run(|encoder| encoder.clear_buffer(&buffer, ..));
    assert_heap_grows_at_most(16 * KIB, || {
        for _ in 0..10_000 {
            let mut request = buffer.map_async(MapMode::Read, ..).unwrap();
            assert!(poll_with(&mut submission.clone(), &waker).is_pending());
            assert!(poll_with(&mut request, &waker).is_pending());
            drop(request);
            buffer.unmap().unwrap();
        }
    });
}
