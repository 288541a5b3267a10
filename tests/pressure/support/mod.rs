//! What the tests of this program share.

mod engine;
mod threads;

use std::time::Duration;

use vkstage::ash::vk;
use vkstage::emulator::{Emulator, GpuLayout, HeapUsage};
use vkstage::*;

pub use engine::EnginesObjects;
pub use threads::{ParkedThread, poll_with, until, waker, watchdog};

pub use crate::common::*;

/// A staging cap that is quick to reach. One write can stage seven eighths of it.
pub const CAP: u64 = MIB;
/// For waits that can only time out, so that its length decides nothing.
pub const BRIEF: Duration = Duration::from_millis(20);
/// One discrete GPU, and one unified GPU whose cached memory is not coherent.
pub const BOTH_KINDS: [&str; 2] = ["nvidia", "mali"];

/// A discrete GPU with little video memory, which is heap 0. System memory is heap 1.
pub fn with_video_memory(size: u64) -> GpuLayout {
    // The BAR has to stay the smaller heap.
    layout("nvidia").heap_size(0, size).heap_size(2, size / 8)
}

/// Options under which the clock decides nothing.
pub fn untimed() -> Options {
    Options::default().stall_timeout(FOREVER).idle_timeout(FOREVER).read_spin(Default::default())
}

pub fn small_cap() -> Options {
    untimed().staging_cap(CAP)
}

/// For tests in which every stall is meant to time out.
pub fn brief_stalls() -> Options {
    small_cap().stall_timeout(BRIEF)
}

/// [`Rig::like`], with a [`small_cap`].
pub fn capped(gpu: &str) -> Rig {
    Rig::like(gpu, small_cap())
}

/// [`Rig::like`], with [`brief_stalls`].
pub fn rig_with_brief_stalls(gpu: &str) -> Rig {
    Rig::like(gpu, brief_stalls())
}

/// A texture of 4-byte texels that can be copied both ways.
pub fn rgba(width: u32, height: u32) -> TextureDescriptor<'static> {
    let usage = TextureUsage::COPY_SRC | TextureUsage::COPY_DST;
    TextureDescriptor::new([width, height, 1], vk::Format::R8G8B8A8_UNORM, usage)
}

pub fn write_whole(queue: &Queue, texture: &Texture, data: &[u8]) -> Result<()> {
    queue.write_texture(texture, data, TexelCopyBufferLayout::default(), texture.size())
}

pub fn read_whole(queue: &Queue, texture: &Texture) -> Result<Vec<u8>> {
    queue.read_texture(texture, texture.size())
}

/// Watches how far the heap that staging comes from grows, as the driver sees it. On a device there
/// is only the library's report, which has what staging is kept and not its peak.
pub struct StagingMeter<'a> {
    rig: &'a Rig,
    heap: usize,
    baseline: u64,
}

impl<'a> StagingMeter<'a> {
    /// Anything else that lives in that heap must exist by now.
    pub fn start(rig: &'a Rig) -> Self {
        rig.wait_idle();
        rig.device.trim().unwrap();
        rig.emulated().inspect(|it| it.reset_peaks());
        let memory_type = rig.device.memory_choices(Purpose::Staging)[0].memory_type;
        let heap = rig.device.info().memory.memory_types[memory_type as usize].heap_index as usize;
        Self { rig, heap, baseline: rig.emulated().map_or(0, |it| it.heap_usage()[heap].used) }
    }

    /// Also checks that the library's report agrees with the driver.
    #[track_caller]
    pub fn now(&self) -> u64 {
        let reported = self.rig.device.memory_report().staging().allocated;
        self.driver().inspect(|heap| assert_eq!(reported, heap.used - self.baseline));
        reported
    }

    fn driver(&self) -> Option<HeapUsage> {
        self.rig.emulated().map(|it| it.heap_usage()[self.heap])
    }

    #[track_caller]
    pub fn assert_peak_within(&self, limit: u64) {
        let peak = self.driver().map_or(self.now(), |heap| heap.peak - self.baseline);
        assert!(0 < peak && peak <= limit, "staging peaked at {peak}, and the limit is {limit}");
        assert!(self.now() <= peak);
    }
}

/// An emulated GPU under validation that holds no device, for tests of how devices begin and end.
pub struct Machine {
    pub emulator: Emulator,
    log: ValidationLog,
}

impl Machine {
    pub fn new(layout: GpuLayout) -> Self {
        Self { emulator: emulate(layout), log: ValidationLog::new() }
    }

    pub fn open(&self, options: Options) -> Result<Device> {
        let descriptor = DeviceDescriptor::default().options(options);
        Device::new(&descriptor.entry(self.emulator.entry()).validation(self.log.clone()))
    }

    #[track_caller]
    pub fn assert_valid(&self) {
        assert_eq!([self.log.take(), self.emulator.violations()].concat(), [""; 0]);
    }

    #[track_caller]
    pub fn assert_torn_down(&self) {
        self.assert_valid();
        assert_eq!(self.emulator.leaks(), [""; 0]);
    }
}

/// Runs `body` on a second library instance that adopts `host`'s device, as it would an engine's.
///
/// `body` must drop all that it makes, and must not use `host`.
pub fn adopting<R>(host: &Device, options: Options, body: impl FnOnce(Result<Device>) -> R) -> R {
    // SAFETY: the handles are the host's, which outlives the body and has enabled what the library
    // needs. Its own lock keeps it off the queue meanwhile.
    host.queue().with_lock(|_| body(unsafe { Device::from_raw(host.raw().clone(), &options) }))
}

/// Adopts the rig's device a second time, with some of the driver's functions replaced.
///
/// # Safety
/// The replacements are sound to call. The rig outlives the result, and leaves the queue to it.
pub unsafe fn with_functions(
    rig: &Rig,
    replace: impl FnOnce(&mut ash::DeviceFnV1_0, &mut ash::DeviceFnV1_2),
) -> Device {
    let (mut raw, real) = (rig.device.raw().clone(), &rig.device.raw().device);
    let (mut v1_0, mut v1_2) = (real.fp_v1_0().clone(), real.fp_v1_2().clone());
    replace(&mut v1_0, &mut v1_2);
    let (v1_1, v1_3) = (real.fp_v1_1().clone(), real.fp_v1_3().clone());
    raw.device = ash::Device::from_parts_1_3(real.handle(), v1_0, v1_1, v1_2, v1_3);
    // SAFETY: by the contract.
    unsafe { Device::from_raw(raw, &Options::default()) }.unwrap()
}
