//! A device under validation, shared by the library's test programs.

#![allow(dead_code, reason = "each test program uses a part of this")]

use std::sync::OnceLock;
use std::time::Duration;

use vkstage::emulator::{Emulator, GpuLayout};
use vkstage::*;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const FOREVER: Duration = Duration::MAX;
pub const COPY: Usage = Usage::COPY_SRC.union(Usage::COPY_DST);

/// Dropping it fails the test on any validation message, emulator violation or leak, so it must be
/// declared before, and so dropped after, everything that is made from it.
pub struct Rig {
    pub device: Device,
    pub queue: Queue,
    /// Last, so that it runs after the device is gone.
    pub audit: Audit,
}

pub struct Audit {
    pub name: String,
    pub log: ValidationLog,
    emulator: Option<Emulator>,
}

impl Rig {
    /// The machine's own driver, unaltered.
    pub fn real() -> Self {
        Self::open(None, DeviceDescriptor::default())
    }

    /// One of the built-in layouts.
    pub fn on(gpu: &str) -> Self {
        Self::with(layout(gpu), Options::default())
    }

    pub fn with(layout: GpuLayout, options: Options) -> Self {
        let emulator = Emulator::new(layout).unwrap_or_else(|error| panic!("{error}"));
        Self::open(Some(emulator), DeviceDescriptor::default().options(options))
    }

    pub fn open(emulator: Option<Emulator>, descriptor: DeviceDescriptor<'_>) -> Self {
        keep_the_layer_loaded();
        let log = ValidationLog::new();
        let mut descriptor = descriptor.validation(log.clone());
        descriptor.entry = emulator.as_ref().map(Emulator::entry);
        let device = Device::new(&descriptor).unwrap_or_else(|error| panic!("{error}"));
        let audit = Audit { name: device.info().name.clone(), log, emulator };
        Self { queue: device.queue(), device, audit }
    }

    pub fn emulator(&self) -> &Emulator {
        self.audit.emulator.as_ref().expect("this rig is on the real driver")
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
        self.audit.emulator.iter().for_each(Emulator::resume);
    }
}

impl Drop for Audit {
    fn drop(&mut self) {
        let mut problems = self.log.take();
        if let Some(emulator) = &self.emulator {
            problems.extend(emulator.violations());
            problems.extend(emulator.leaks());
        }
        if std::thread::panicking() {
            eprintln!("on {}: {problems:#?}", self.name);
        } else {
            assert!(problems.is_empty(), "on {}: {problems:#?}", self.name);
        }
    }
}

/// Some builds of the layer leak a thread-local key each time that they are loaded, and abort when
/// the keys run out. One instance that is never destroyed stops the loader from unloading them.
fn keep_the_layer_loaded() {
    static KEPT: OnceLock<Option<(ash::Entry, ash::Instance)>> = OnceLock::new();
    let layers = [c"VK_LAYER_KHRONOS_validation".as_ptr()];
    let info = ash::vk::InstanceCreateInfo::default().enabled_layer_names(&layers);
    // SAFETY: the system's loader is safe to load. If either step fails, `Device::new` will say
    // why.
    KEPT.get_or_init(|| unsafe {
        let entry = ash::Entry::load().ok()?;
        let instance = entry.create_instance(&info, None).ok()?;
        Some((entry, instance))
    });
}

pub fn layout(gpu: &str) -> GpuLayout {
    GpuLayout::builtin(gpu).unwrap()
}

/// Each built-in layout in turn.
pub fn emulated_gpus() -> impl Iterator<Item = Rig> {
    GpuLayout::builtin_names().map(Rig::on)
}

/// The real driver, then each built-in layout.
pub fn all_gpus() -> impl Iterator<Item = Rig> {
    std::iter::once_with(Rig::real).chain(emulated_gpus())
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
