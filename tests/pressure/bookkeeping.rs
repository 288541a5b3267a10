//! The library's own heap memory does not grow with the number of calls.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use vkstage::emulator::Emulator;
use vkstage::*;

use crate::support::*;

thread_local! {
    /// Bytes that this thread has allocated and not freed: now, and at the most.
    static LIVE: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count(bytes: isize) {
    let (now, peak) = LIVE.get();
    LIVE.set((now + bytes, peak.max(now + bytes)));
}

// SAFETY: every call goes to the system's allocator, and counting does not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the same contract.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[track_caller]
fn assert_heap_grows_at_most(limit: u64, work: impl FnOnce()) {
    LIVE.set((0, 0));
    work();
    let peak = LIVE.get().1 as u64;
    assert!(0 < peak && peak <= limit, "the heap grew by {peak}, and the limit is {limit}");
}

/// Without validation, which compares every region of a copy with every other.
fn open(gpu: &str) -> Device {
    let entry = Emulator::new(layout(gpu)).unwrap();
    let descriptor = DeviceDescriptor::default().options(untimed().staging_cap(CAP));
    Device::new(&descriptor.entry(entry.entry())).unwrap()
}

#[test]
fn millions_of_scattered_words_with_no_submit() {
    const WRITES: u32 = 1 << 21;
    for gpu in BOTH_KINDS {
        let device = open(gpu);
        let size = 8 * u64::from(WRITES);
        // On the unified GPU this is non-coherent memory, whose writes are listed for flushing.
        let descriptor = BufferDescriptor::new(size, COPY).mapped_at_creation(gpu == "mali");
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
    let device = open("nvidia");
    let (queue, buffer) = (device.queue(), device.create_buffer(&BufferDescriptor::new(4, COPY)));
    let buffer = buffer.unwrap();
    assert_heap_grows_at_most(3 * CAP, || {
        (0..=1_000_000u32).for_each(|n| queue.write_buffer(&buffer, 0, &[n]).unwrap());
    });
    assert_eq!(queue.read_buffer::<u32>(&buffer, ..).unwrap(), [1_000_000]);
}

#[test]
fn single_texel_writes_with_no_submit() {
    let device = open("nvidia");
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
    let device = open("nvidia");
    assert_heap_grows_at_most(6 * CAP, || {
        for n in 0..300_000u32 {
            device.create_buffer_init(&BufferInitDescriptor::new(&[n], COPY)).unwrap();
        }
    });
    assert!(device.memory_report().total().allocated <= 16 * MIB);
}

#[test]
fn futures_that_are_polled_and_dropped() {
    let rig = capped("nvidia");
    let (buffer, waker) = (rig.buffer(4, READBACK), waker(|| {}));
    rig.emulator().hold();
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
