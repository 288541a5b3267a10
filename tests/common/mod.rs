//! A device under validation, shared by the library's test programs.

#![allow(dead_code, reason = "each test program uses a part of this")]

pub mod child;
mod gpus;
mod pass;
mod queue_blocker;

use std::sync::Mutex;
use std::time::Duration;

use vkstage::ash::vk;
use vkstage::emulator::Emulator;
use vkstage::*;

#[allow(unused_imports, reason = "each test program uses a part of this")]
pub use {gpus::*, pass::*, queue_blocker::*};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const FOREVER: Duration = Duration::MAX;
pub const COPY: Usage = Usage::COPY_SRC.union(Usage::COPY_DST);
pub const READBACK: Usage = Usage::MAP_READ.union(Usage::COPY_DST);
pub const UPLOAD: Usage = Usage::MAP_WRITE.union(Usage::COPY_SRC);
pub const SMALLEST_CAP: u64 = 64 * KIB;

/// The test fixture: a device and its queue. Dropping it fails the test on any validation message,
/// emulator violation or leak, so it must be declared before, and so dropped after, everything that
/// is made from it.
pub struct Rig {
    pub device: Device,
    pub queue: Queue,
    /// Holds the work on a real device, where there is no emulator to do so.
    blocker: Mutex<Option<QueueBlocker>>,
    /// This field is last, so that its checks run after the device is gone.
    pub teardown_check: TeardownCheck,
}

/// Fails the test when dropped, if there was a validation message, an emulator violation or a leak.
pub struct TeardownCheck {
    pub name: String,
    pub log: ValidationLog,
    /// For a test that forgets a handle, and so keeps the device alive for good.
    pub expects_leaks: bool,
    emulator: Option<Emulator>,
}

impl Rig {
    /// The system pass leaves the test out here.
    pub fn emulator(&self) -> &Emulator {
        need_emulator();
        self.emulated().expect("this rig is on the real driver")
    }

    /// For a count that only the emulator has, beside checks that hold on any device.
    pub fn emulated(&self) -> Option<&Emulator> {
        self.teardown_check.emulator.as_ref()
    }

    /// Keeps later submissions from running until [`resume`](Self::resume), on any device.
    pub fn hold(&self) {
        if let Some(emulator) = self.emulated() {
            return emulator.hold();
        }
        let block = || QueueBlocker::block(&self.device, BlockedBy::EnginesOwnSubmit);
        self.blocker.lock().unwrap().get_or_insert_with(block);
    }

    /// Runs what is held, and returns when it has finished. The library is not told.
    pub fn resume(&self) {
        self.emulated().inspect(|emulator| emulator.resume());
        let blocker = self.blocker.lock().unwrap().take();
        drop(blocker);
    }

    /// Runs `count` held submissions and holds the rest. Only the emulator can count them: on a
    /// device, all of them run.
    pub fn release_at_least(&self, count: usize) {
        if let Some(emulator) = self.emulated() {
            return emulator.release(count);
        }
        if self.blocker.lock().unwrap().is_some() {
            self.resume();
            self.hold();
        }
    }

    /// Runs `code` while held submissions finish one by one, but only when it is blocked on them.
    /// A device cannot tell that it is, so there they all start just before it.
    pub fn releasing_on_demand<T>(&self, code: impl FnOnce() -> T) -> T {
        use std::sync::mpsc::{RecvTimeoutError, channel};
        const POLL_INTERVAL: Duration = Duration::from_micros(200);
        let Some(emulator) = self.emulated() else {
            self.blocker.lock().unwrap().iter().for_each(QueueBlocker::signal);
            let outcome = code();
            self.release_at_least(0);
            return outcome;
        };
        let (running, ended) = channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                while ended.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    if emulator.waiters() > 0 {
                        emulator.release(1);
                    }
                }
            });
            // Dropping this ends the thread, also if `code` panics.
            let _running = running;
            code()
        })
    }

    /// The driver's count on the emulator, and on a device the library's, of its blocks.
    pub fn live_allocations(&self) -> usize {
        let Counters { blocks_allocated, blocks_freed, .. } = self.device.counters();
        let blocks = (blocks_allocated - blocks_freed) as usize;
        self.emulated().map_or(blocks, Emulator::live_allocations)
    }

    /// On the emulator, checks each heap of `memory_report` against the driver, to the byte.
    #[track_caller]
    pub fn assert_report_agrees(&self) {
        if let Some(emulator) = self.emulated() {
            let reported =
                self.device.memory_report().heaps.into_iter().map(|it| it.total().allocated);
            let given = emulator.heap_usage().into_iter().map(|heap| heap.used);
            assert_eq!(Vec::from_iter(reported), Vec::from_iter(given));
        }
    }

    /// The largest such texture, by the driver's own word, or `None` if it has no such textures.
    pub fn texture_limit(&self, descriptor: &TextureDescriptor<'_>) -> Option<[u32; 3]> {
        use vk::{ImageTiling, ImageType, ImageUsageFlags as Uses};
        let (raw, is_3d) = (self.device.raw(), descriptor.dimension == TextureDimension::D3);
        // SAFETY: the physical device is the instance's, and the usage is not empty.
        let limits = unsafe {
            raw.instance.get_physical_device_image_format_properties(
                raw.physical_device,
                descriptor.format,
                if is_3d { ImageType::TYPE_3D } else { ImageType::TYPE_2D },
                ImageTiling::OPTIMAL,
                Uses::TRANSFER_SRC | Uses::TRANSFER_DST,
                vk::ImageCreateFlags::empty(),
            )
        };
        let vk::ImageFormatProperties { max_extent: most, max_array_layers, .. } = limits.ok()?;
        Some([most.width, most.height, if is_3d { most.depth } else { max_array_layers }])
    }

    /// Whether to go on with a texture whose format or size is [`optional`] in Vulkan.
    pub fn can_copy(&self, descriptor: &TextureDescriptor<'_>) -> bool {
        let TextureDescriptor { size, format, dimension, .. } = descriptor;
        let what = format!("{dimension:?} textures of {format:?}");
        match self.texture_limit(descriptor) {
            Some(most) => {
                optional(format!("{what} as large as {size:?}"), (0..3).all(|i| size[i] <= most[i]))
            }
            None => optional(what, false),
        }
    }

    pub fn buffer(&self, size: u64, usage: Usage) -> Buffer {
        self.device.create_buffer(&BufferDescriptor::new(size, usage)).unwrap()
    }

    pub fn mapped(&self, size: u64, usage: Usage) -> Buffer {
        self.device
            .create_buffer(&BufferDescriptor::new(size, usage).mapped_at_creation(true))
            .unwrap()
    }

    pub fn filled(&self, contents: &[u8], usage: Usage) -> Buffer {
        self.device.create_buffer_init(&BufferInitDescriptor::new(contents, usage)).unwrap()
    }

    pub fn read(&self, buffer: &Buffer) -> Vec<u8> {
        self.queue.read_buffer(buffer, ..).unwrap()
    }

    /// Encodes and submits, without waiting.
    pub fn run(&self, encode: impl FnOnce(&mut CommandEncoder) -> Result<()>) -> Submission {
        let mut encoder = self.device.create_command_encoder();
        encode(&mut encoder).unwrap();
        self.queue.submit([encoder.finish().unwrap()]).unwrap()
    }

    pub fn copy(&self, source: &Buffer, destination: &Buffer) -> Submission {
        self.run(|encoder| encoder.copy_buffer_to_buffer(source, 0, destination, 0, None))
    }

    pub fn wait_idle(&self) {
        self.device.wait_idle(FOREVER).unwrap();
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        // The device waits for its work when it is dropped, also after a failed assertion.
        self.resume();
    }
}

impl Drop for TeardownCheck {
    fn drop(&mut self) {
        let mut problems = self.log.take();
        // Debian 12's layer can block on its own lock, and then give up with this message, when a
        // `QueueBlocker` is signalled while another thread waits for the blocked work. Only the
        // system pass does that.
        problems.retain(|it| !(is_system_pass() && it.contains("VkSemaphore-state-timeout")));
        if let Some(emulator) = &self.emulator {
            problems.extend(emulator.violations());
            match (emulator.leaks(), self.expects_leaks) {
                (leaks, false) => problems.extend(leaks),
                (leaks, true) if leaks.is_empty() => problems.push("nothing leaked".into()),
                _ => {}
            }
        }
        problems.extend(gpus::stand_in_emulators().iter().flat_map(|it| it.violations()));
        if std::thread::panicking() {
            eprintln!("on {}: {problems:#?}", self.name);
        } else {
            assert!(problems.is_empty(), "on {}: {problems:#?}", self.name);
        }
    }
}

/// Has the GPU read what was pushed to a frame ring with `COPY_SRC`, as a draw would.
pub fn copy_from_ring(
    device: &Device,
    encoder: &mut CommandEncoder,
    from: RawBuffer,
    to: &Buffer,
    offset: u64,
) -> Result<()> {
    let to = encoder.use_buffer(to, offset..offset + from.size, Access::TRANSFER_WRITE)?;
    let region = vk::BufferCopy { src_offset: from.offset, dst_offset: to.offset, size: from.size };
    // SAFETY: the destination is declared, and the caller has begun the ring's frame in this encoder.
    unsafe {
        encoder.record_raw(|commands| {
            device.raw().device.cmd_copy_buffer(commands, from.buffer, to.buffer, &[region])
        })
    }
}

/// Bytes that are never zero, and differ with the seed and along their length.
pub fn pattern(seed: u64, len: u64) -> Vec<u8> {
    let byte = |i: u64| {
        (seed.wrapping_mul(7919).wrapping_add(i).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8
    };
    (0..len).map(|i| byte(i).max(1)).collect()
}

/// The kind of error that a call gave.
#[track_caller]
pub fn kind<T: std::fmt::Debug>(result: Result<T>) -> ErrorKind {
    result.unwrap_err().kind()
}

pub fn zeros(len: u64) -> Vec<u8> {
    vec![0; len as usize]
}

/// Puts `data` in a model of a buffer.
pub fn put(model: &mut [u8], offset: u64, data: &[u8]) {
    model[offset as usize..][..data.len()].copy_from_slice(data);
}

/// Like `assert_eq!`, but names the first difference instead of printing mebibytes.
#[track_caller]
pub fn assert_same(seen: &[u8], expected: &[u8]) {
    assert_eq!(seen.len(), expected.len(), "the lengths differ");
    if seen != expected {
        let at = seen.iter().zip(expected).take_while(|(a, b)| a == b).count();
        panic!("byte {at} of {} is {:#x}, not {:#x}", seen.len(), seen[at], expected[at]);
    }
}
