//! Opening rigs. The way that a test gets its rig says what it needs, and so what the system pass
//! does with it: see docs/testing.md.

use std::sync::OnceLock;

use vkstage::emulator::{Emulator, GpuLayout};
use vkstage::*;

use super::pass::*;
use super::{Rig, TeardownCheck};

/// The built-in GPUs whose buffers the CPU can write in place, and those where it cannot.
pub const UNIFIED: [&str; 3] = ["intel", "apple", "mali"];
pub const DISCRETE: [&str; 3] = ["nvidia", "amd-rebar", "amd-apu"];

pub fn layout(gpu: &str) -> GpuLayout {
    GpuLayout::builtin(gpu).unwrap()
}

/// The one way for a test to make an emulator, so that the system pass makes none.
pub fn emulate(layout: GpuLayout) -> Emulator {
    need_emulator();
    Emulator::new(layout).unwrap_or_else(|error| panic!("{error}"))
}

impl Rig {
    /// The machine's own driver, unaltered.
    pub fn real() -> Self {
        Self::real_with(Options::default())
    }

    pub fn real_with(options: Options) -> Self {
        Self::open(None, DeviceDescriptor::default().options(options))
    }

    /// A built-in layout, for a test that holds on any GPU. In the system pass, the device.
    pub fn any(gpu: &str, options: Options) -> Self {
        any_of([layout(gpu)], options).next().unwrap()
    }

    /// The same, for a test that needs only that layout's kind of memory, unified or discrete.
    pub fn like(gpu: &str, options: Options) -> Self {
        let rig = Self::any(gpu, options);
        rig.need_memory_like(gpu);
        rig
    }

    pub fn need_memory_like(&self, gpu: &str) {
        let unified = UNIFIED.contains(&gpu);
        if self.device.info().unified_memory != unified {
            leave_out_of_system_pass(if unified { "unified memory" } else { "discrete memory" });
        }
    }

    /// A built-in layout, for a test that needs that very one.
    pub fn on(gpu: &str) -> Self {
        Self::with(layout(gpu), Options::default())
    }

    pub fn with(layout: GpuLayout, options: Options) -> Self {
        Self::open(Some(emulate(layout)), DeviceDescriptor::default().options(options))
    }

    pub fn open(emulator: Option<Emulator>, descriptor: DeviceDescriptor<'_>) -> Self {
        keep_the_layer_loaded();
        Self::assemble(emulator, descriptor.validation(ValidationLog::new()))
    }

    /// Like [`any_of`], with no validation layer, for tests that it would slow or disturb.
    pub fn unvalidated(
        layouts: impl IntoIterator<Item = GpuLayout>,
        options: Options,
    ) -> impl Iterator<Item = Self> {
        let descriptor = move || DeviceDescriptor::default().options(options);
        or_the_device(layouts).map(move |emulator| Self::assemble(emulator, descriptor()))
    }

    fn assemble(emulator: Option<Emulator>, mut descriptor: DeviceDescriptor<'_>) -> Self {
        if emulator.is_some() {
            need_emulator();
        }
        let stand_in = stand_in_emulators().get(usize::from(descriptor.validation.is_none()));
        descriptor.entry = emulator.as_ref().or(stand_in).map(Emulator::entry);
        let device = Device::new(&descriptor).unwrap_or_else(|error| {
            // A device that opens only when it is asked for nothing more lacks something optional.
            let mut plain = DeviceDescriptor::default();
            (plain.entry, plain.validation) =
                (descriptor.entry.clone(), descriptor.validation.clone());
            if error.kind() == ErrorKind::Unsupported && Device::new(&plain).is_ok() {
                leave_out_of_system_pass(format!("more than the device has ({error})"));
            }
            panic!("{error}")
        });
        let (name, log) = (device.info().name.clone(), descriptor.validation.unwrap_or_default());
        note_device(&name);
        let teardown_check = TeardownCheck { name, log, emulator, expects_leaks: false };
        Self { queue: device.queue(), device, blocker: Default::default(), teardown_check }
    }
}

/// Each layout in turn, for a test that holds on any GPU. In the system pass, the device, once.
pub fn any_of(
    layouts: impl IntoIterator<Item = GpuLayout>,
    options: Options,
) -> impl Iterator<Item = Rig> {
    or_the_device(layouts)
        .map(move |emulator| Rig::open(emulator, DeviceDescriptor::default().options(options)))
}

/// [`Rig::like`] for each of [`UNIFIED`] or of [`DISCRETE`]. In the system pass, the device, once.
pub fn each_like(gpus: [&'static str; 3]) -> impl Iterator<Item = Rig> {
    let count = if is_system_pass() { 1 } else { gpus.len() };
    gpus.into_iter().take(count).map(|gpu| Rig::like(gpu, Options::default()))
}

pub fn builtin_layouts() -> impl Iterator<Item = GpuLayout> {
    GpuLayout::builtin_names().map(layout)
}

/// Each built-in layout in turn, for a test that needs the emulator.
pub fn emulated_gpus() -> impl Iterator<Item = Rig> {
    GpuLayout::builtin_names().map(Rig::on)
}

/// The real driver, then each built-in layout. In the system pass, only the first.
pub fn all_gpus() -> impl Iterator<Item = Rig> {
    real_and(builtin_layouts(), Options::default())
}

/// The real driver, then each layout. In the system pass, only the first.
pub fn real_and(
    layouts: impl IntoIterator<Item = GpuLayout>,
    options: Options,
) -> impl Iterator<Item = Rig> {
    let emulated = layouts.into_iter().filter(|_| !is_system_pass());
    std::iter::once_with(move || Rig::real_with(options))
        .chain(emulated.map(move |layout| Rig::with(layout, options)))
}

fn or_the_device(
    layouts: impl IntoIterator<Item = GpuLayout>,
) -> impl Iterator<Item = Option<Emulator>> {
    let emulated = layouts.into_iter().filter(|_| !is_system_pass());
    is_system_pass().then_some(None).into_iter().chain(emulated.map(|it| Some(emulate(it))))
}

/// The emulators that stand in for the system's device under `VKSTAGE_STAND_IN`. Tests get only an
/// entry, so to them it is a device like any other. The second emulator is for tests that measure
/// heap use. It has one queue, because with two the emulator stores every copy region on the heap.
pub(super) fn stand_in_emulators() -> &'static [Emulator] {
    static STAND_INS: OnceLock<Vec<Emulator>> = OnceLock::new();
    let layouts = stand_in().map(|name| GpuLayout::load(name).unwrap()).into_iter();
    let both = layouts.flat_map(|layout| [layout.clone(), layout.queue_families(&[])]);
    STAND_INS.get_or_init(|| both.map(|layout| Emulator::new(layout).unwrap()).collect())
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
