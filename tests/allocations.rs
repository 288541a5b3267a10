//! What the library asks of the heap: nothing in a steady frame, and no more than in proportion.

mod common;
#[path = "common/heap.rs"]
mod heap;

use std::time::Duration;

use vkstage::ash::vk::{self, MemoryPropertyFlags};
use vkstage::emulator::GpuLayout;
use vkstage::*;

use common::{COPY, Rig, is_system_pass, layout};
use heap::heap_use;

fn open(layouts: impl IntoIterator<Item = GpuLayout>) -> impl Iterator<Item = Rig> {
    // On a slow machine the clock would give staging back between two frames.
    Rig::unvalidated(layouts, Options::default().idle_timeout(Duration::MAX))
}

impl Rig {
    fn labelled(&self, size: u64) -> Buffer {
        self.device.create_buffer(&BufferDescriptor::new(size, COPY).label("data")).unwrap()
    }

    #[track_caller]
    fn assert_creates_nothing(&self, code: impl FnOnce()) {
        let blocks = || self.device.counters().blocks_allocated;
        let objects = || self.emulated().map_or_else(blocks, |it| it.counts().objects);
        let before = objects();
        let allocations = heap_use(code).allocations;
        assert_eq!((allocations, objects() - before), (0, 0), "on {}", self.teardown_check.name);
    }
}

/// Keeps frames in flight. The emulator could hold them, but it allocates to do so.
struct FrameBlocker<'a> {
    gpu: &'a Rig,
    semaphore: vk::Semaphore,
}

impl<'a> FrameBlocker<'a> {
    fn new(gpu: &'a Rig) -> Self {
        let mut kind =
            vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
        let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
        // SAFETY: the library's device has timeline semaphores.
        let semaphore = unsafe { gpu.device.raw().device.create_semaphore(&info, None) }.unwrap();
        Self { gpu, semaphore }
    }

    fn submit(&self, frame: u64, commands: Option<CommandBuffer>) -> Submission {
        let stages = vk::PipelineStageFlags::ALL_COMMANDS;
        let wait = SubmitDescriptor::default().wait_timeline(self.semaphore, frame, stages);
        // SAFETY: dropping the blocker lets every frame through, and waits for them.
        unsafe { self.gpu.queue.submit_with(&wait, commands) }.unwrap()
    }

    fn let_through(&self, frame: u64) {
        let info = vk::SemaphoreSignalInfo::default().semaphore(self.semaphore).value(frame);
        // SAFETY: nothing else signals the semaphore, and frames are let through in order.
        unsafe { self.gpu.device.raw().device.signal_semaphore(&info) }.unwrap();
    }
}

impl Drop for FrameBlocker<'_> {
    fn drop(&mut self) {
        self.let_through(u32::MAX.into());
        self.gpu.device.wait_idle(Duration::MAX).unwrap();
        // SAFETY: the work that waited on it has finished.
        unsafe { self.gpu.device.raw().device.destroy_semaphore(self.semaphore, None) };
    }
}

/// Direct writes to coherent and to non-coherent memory, and staged ones from both.
fn gpus() -> impl Iterator<Item = Rig> {
    let direct = layout("mali").without_types(MemoryPropertyFlags::HOST_COHERENT);
    let mut staged = layout("nvidia").without_types(MemoryPropertyFlags::HOST_COHERENT);
    staged.device_name.push_str(", non-coherent");
    let property_flags = MemoryPropertyFlags::HOST_VISIBLE | MemoryPropertyFlags::HOST_CACHED;
    staged.types.push(vk::MemoryType { property_flags, heap_index: 1 });
    open([layout("intel"), direct, layout("nvidia"), staged])
}

/// A frame's writes, all of one size.
struct Frame {
    buffers: usize,
    size: u64,
    /// Each is a buffer's index, and an offset.
    writes: Vec<(usize, u64)>,
}

impl Frame {
    /// Writes of 64 bytes to one buffer, `stride` bytes apart.
    fn strided(count: u64, stride: u64) -> Self {
        Self { buffers: 1, size: 64, writes: (0..count).map(|index| (0, index * stride)).collect() }
    }

    fn one_write_to_each(buffers: u64) -> Self {
        let buffers = buffers as usize;
        Self { buffers, size: 64, writes: (0..buffers).map(|index| (index, 0)).collect() }
    }

    fn single(size: u64) -> Self {
        Self { buffers: 1, size, writes: vec![(0, 0)] }
    }

    fn reversed(mut self) -> Self {
        self.writes.reverse();
        self
    }

    fn shuffled(mut self) -> Self {
        fastrand::Rng::with_seed(1).shuffle(&mut self.writes);
        self
    }

    fn create_buffers(&self, gpu: &Rig) -> Vec<Buffer> {
        let last_offset = self.writes.iter().map(|&(_, offset)| offset).max().unwrap();
        (0..self.buffers).map(|_| gpu.labelled(last_offset + self.size)).collect()
    }

    fn write(&self, gpu: &Rig, buffers: &[Buffer], data: &[u8]) {
        for &(index, offset) in &self.writes {
            gpu.queue.write_buffer(&buffers[index], offset, data).unwrap();
        }
    }

    /// Runs the frame until it is steady, and then checks that more of them create nothing.
    fn assert_steady(&self) {
        for gpu in gpus() {
            let (buffers, mut data) = (self.create_buffers(&gpu), vec![0; self.size as usize]);
            let mut run = |number| {
                data.fill(number);
                self.write(&gpu, &buffers, &data);
                gpu.queue.submit([]).unwrap().wait().unwrap();
            };
            (1..=3).for_each(&mut run);
            gpu.assert_creates_nothing(|| (4..=20).for_each(run));

            assert_eq!(gpu.device.counters().staged_writes == 0, gpu.device.info().unified_memory);
            let (index, offset) = self.writes[0];
            let read = gpu.queue.read_buffer::<u8>(&buffers[index], offset..offset + self.size);
            assert!(read.unwrap() == data);
        }
    }
}

#[test]
fn the_meter_sees_this_threads_allocations() {
    let heap = heap_use(|| drop(std::hint::black_box([vec![1u8; 100], vec![0; 20]])));
    assert_eq!((heap.allocations, heap.live, heap.peak), (2, 0, 120));
}

#[test]
fn steady_adjacent_writes_allocate_nothing() {
    Frame::strided(10_000, 64).assert_steady();
}

#[test]
fn steady_shuffled_writes_allocate_nothing() {
    Frame::strided(10_000, 256).shuffled().assert_steady();
}

#[test]
fn steady_sparse_writes_allocate_nothing() {
    Frame::strided(1000, 4096).shuffled().assert_steady();
}

#[test]
fn steady_overlapping_writes_allocate_nothing() {
    Frame::strided(10_000, 24).shuffled().assert_steady();
}

#[test]
fn steady_writes_to_many_buffers_allocate_nothing() {
    Frame::one_write_to_each(10_000).shuffled().assert_steady();
}

#[test]
fn a_steady_write_of_several_mebibytes_allocates_nothing() {
    Frame::single(6 << 20).assert_steady();
}

#[test]
fn a_steady_write_that_is_submitted_in_pieces_allocates_nothing() {
    let (gpu, data) = (open([layout("nvidia")]).next().unwrap(), vec![1u8; 12 << 20]);
    gpu.need_memory_like("nvidia");
    let (buffer, blocker) = (gpu.labelled(data.len() as u64), FrameBlocker::new(&gpu));
    let frame = || {
        gpu.queue.write_buffer(&buffer, 0, &data).unwrap();
        gpu.queue.submit([]).unwrap()
    };
    // How many pieces are in flight at once is up to the GPU, so the warm-up has them all wait.
    blocker.submit(1, None);
    let warm_up = frame();
    blocker.let_through(1);
    warm_up.wait().unwrap();
    gpu.assert_creates_nothing(|| (0..10).for_each(|_| frame().wait().unwrap()));
    assert!(gpu.device.counters().submits > 2 * 11);
}

#[test]
fn steady_frames_allocate_nothing_with_two_in_flight() {
    let (uniforms, geometry) = (Frame::strided(1000, 256).shuffled(), vec![1u8; 3 << 20]);
    for gpu in gpus() {
        let buffers =
            [uniforms.create_buffers(&gpu).remove(0), gpu.labelled(geometry.len() as u64)];
        // This makes the buffers busy, and from then on each frame's copies keep them so.
        let mut encoder = gpu.device.create_command_encoder();
        buffers.iter().for_each(|buffer| encoder.clear_buffer(buffer, ..).unwrap());
        let blocker = FrameBlocker::new(&gpu);
        let mut in_flight = [blocker.submit(1, None), blocker.submit(2, encoder.finish().ok())];
        let mut run = |frame: u64| {
            uniforms.write(&gpu, &buffers, &[frame as u8; 64]);
            gpu.queue.write_buffer(&buffers[1], 0, &geometry).unwrap();
            in_flight.rotate_left(1);
            let oldest = std::mem::replace(&mut in_flight[1], blocker.submit(frame, None));
            blocker.let_through(frame - 2);
            oldest.wait().unwrap();
        };
        (3..20).for_each(&mut run);
        gpu.assert_creates_nothing(|| (20..=60).for_each(run));
        drop(blocker);
        assert_eq!(gpu.device.counters().direct_writes, 0);
        assert_eq!(gpu.queue.read_buffer::<u8>(&buffers[0], ..64).unwrap(), [60; 64]);
    }
}

/// Checks the heap's peak, over creating a frame's buffers and running it, at ten times the count.
///
/// A vector's spare capacity swings between none and half as it grows, so a single pair of counts
/// would measure luck. Each side is a sum over eight counts, spread evenly across one doubling.
fn assert_grows_in_proportion(frame_of: impl Fn(u64) -> Frame) {
    for name in ["intel", "nvidia"].into_iter().take(if is_system_pass() { 1 } else { 2 }) {
        let peak = |count: f64| {
            let (gpu, frame) = (open([layout(name)]).next().unwrap(), frame_of(count as u64));
            gpu.emulated().inspect(|it| it.set_poison(false));
            let run = || {
                let buffers = frame.create_buffers(&gpu);
                frame.write(&gpu, &buffers, &[1; 64]);
                gpu.device.wait_idle(Duration::MAX).unwrap();
            };
            heap_use(run).peak
        };
        let [few, many]: [isize; 2] = [2000.0, 20_000.0]
            .map(|count| (0..8).map(|step| peak(count * (f64::from(step) / 8.0).exp2())).sum());
        assert!(few > 0 && many <= 11 * few, "on {name}: {few} bytes became {many}");
    }
}

#[test]
fn bookkeeping_grows_in_proportion_to_writes_in_any_order() {
    assert_grows_in_proportion(|count| Frame::strided(count, 64));
    assert_grows_in_proportion(|count| Frame::strided(count, 64).reversed());
    assert_grows_in_proportion(|count| Frame::strided(count, 24).shuffled());
}

#[test]
fn bookkeeping_grows_in_proportion_to_separate_ranges_in_any_order() {
    assert_grows_in_proportion(|count| Frame::strided(count, 256).shuffled());
    assert_grows_in_proportion(|count| Frame::strided(count, 1088).reversed());
}

#[test]
fn bookkeeping_grows_in_proportion_to_buffers() {
    assert_grows_in_proportion(|count| Frame::one_write_to_each(count).shuffled());
}
