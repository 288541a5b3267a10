//! Ties an `ash::Entry` to one emulated GPU.
//!
//! An entry holds only function pointers, and `vkCreateInstance` takes no handle that could tell
//! one GPU from another. So the global functions are compiled once for each index, or slot, of a
//! fixed table of GPUs. The function that the program calls then identifies the GPU, on any thread.

use std::{
    collections::VecDeque,
    ffi::{CStr, c_char},
    sync::{Arc, LazyLock, OnceLock},
};

use ash::vk::{self, Handle};
use parking_lot::Mutex;

use super::{
    EmulatorError,
    faults::MayFail,
    gpu::EmulatedGpu,
    hooks::{self, erase},
};

pub const SLOT_COUNT: usize = 256;

/// The GPU in each slot. A slot keeps its GPU until the slot is claimed again, so that an entry
/// goes on working after its `Emulator` is dropped.
static GPUS: [Mutex<Option<Arc<EmulatedGpu>>>; SLOT_COUNT] =
    [const { Mutex::new(None) }; SLOT_COUNT];

/// The slots that no `Emulator` owns, starting with the one that has been free the longest.
static FREE_SLOTS: LazyLock<Mutex<VecDeque<usize>>> =
    LazyLock::new(|| Mutex::new((0..SLOT_COUNT).collect()));

/// The system's Vulkan loader. It is never unloaded, because the emulator cannot know when the last
/// entry has been dropped.
static LOADER: OnceLock<ash::Entry> = OnceLock::new();

/// Owns one index into `GPUS` and `ENTRY_POINTS`, and frees the index when dropped.
pub struct EntryPointSlot(usize);

impl EntryPointSlot {
    pub fn claim(gpu: Arc<EmulatedGpu>) -> Result<Self, EmulatorError> {
        let index = FREE_SLOTS.lock().pop_front().ok_or(EmulatorError::TooMany)?;
        *GPUS[index].lock() = Some(gpu);
        Ok(Self(index))
    }

    pub fn entry(&self) -> ash::Entry {
        let get_instance_proc_addr = ENTRY_POINTS.as_flattened()[self.0];
        // SAFETY: the function follows `vkGetInstanceProcAddr`'s rules, and uses only statics.
        unsafe { ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr }) }
    }
}

impl Drop for EntryPointSlot {
    fn drop(&mut self) {
        FREE_SLOTS.lock().push_back(self.0);
    }
}

/// The real Vulkan loader.
pub fn loader() -> Result<ash::Entry, EmulatorError> {
    if let Some(loader) = LOADER.get() {
        return Ok(loader.clone());
    }
    let loader = load_driver().map_err(EmulatorError::NoDriver)?;
    Ok(LOADER.get_or_init(|| loader).clone())
}

fn gpu_in(slot: usize) -> Arc<EmulatedGpu> {
    GPUS[slot].lock().clone().expect("an entry exists only after its slot was filled")
}

/// Loads Vulkan, and makes sure that there is a device behind it.
fn load_driver() -> Result<ash::Entry, String> {
    // SAFETY: the system's Vulkan loader is safe to load. The instance is made from valid
    // structures, and destroyed after its only use.
    unsafe {
        let loader = ash::Entry::load().map_err(|error| error.to_string())?;
        let portability = ash::khr::portability_enumeration::NAME;
        let names = [portability.as_ptr()];
        let mut info = vk::InstanceCreateInfo::default();
        let offered = loader.enumerate_instance_extension_properties(None).unwrap_or_default();
        if offered.iter().any(|it| it.extension_name_as_c_str() == Ok(portability)) {
            info = info
                .flags(vk::InstanceCreateFlags::ENUMERATE_PORTABILITY_KHR)
                .enabled_extension_names(&names);
        }
        let instance = loader
            .create_instance(&info, None)
            .map_err(|error| format!("vkCreateInstance gave {error:?}"))?;
        let devices = instance.enumerate_physical_devices().unwrap_or_default();
        instance.destroy_instance(None);
        if devices.is_empty() { Err("Vulkan lists no device".into()) } else { Ok(loader) }
    }
}

macro_rules! entry_points {
    ($($digit:literal)*) => { entry_points!(@rows [$($digit)*] $($digit)*) };
    (@rows $columns:tt $($row:literal)*) => { [$(entry_points!(@row $row $columns)),*] };
    (@row $row:literal [$($column:literal)*]) => {
        [$(get_instance_proc_addr::<{ $row * 16 + $column }>),*]
    };
}

static ENTRY_POINTS: [[vk::PFN_vkGetInstanceProcAddr; 16]; SLOT_COUNT / 16] =
    entry_points!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);

/// # Safety
/// As for `vkGetInstanceProcAddr`.
unsafe extern "system" fn get_instance_proc_addr<const SLOT: usize>(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    let globals = [
        get_instance_proc_addr::<SLOT> as *const (),
        create_instance::<SLOT> as *const (),
        enumerate_version::<SLOT> as *const (),
        enumerate_layers::<SLOT> as *const (),
        enumerate_extensions::<SLOT> as *const (),
    ];
    // SAFETY: the arguments are the caller's, and `globals` is in the order of `GLOBAL_NAMES`.
    unsafe { look_up(SLOT, instance, name, &globals) }
}

const GLOBAL_NAMES: [&CStr; 5] = [
    c"vkGetInstanceProcAddr",
    c"vkCreateInstance",
    c"vkEnumerateInstanceVersion",
    c"vkEnumerateInstanceLayerProperties",
    c"vkEnumerateInstanceExtensionProperties",
];

/// # Safety
/// As for `vkGetInstanceProcAddr`, and `globals` are the functions of `GLOBAL_NAMES`.
unsafe fn look_up(
    slot: usize,
    instance: vk::Instance,
    name: *const c_char,
    globals: &[*const (); 5],
) -> vk::PFN_vkVoidFunction {
    // SAFETY: the caller's promise.
    unsafe {
        let real = gpu_in(slot).driver.get_instance_proc_addr(instance, name)?;
        let name = CStr::from_ptr(name);
        let hook = match GLOBAL_NAMES.iter().position(|&global| global == name) {
            Some(index) => Some(erase(globals[index])),
            // Inside a layer chain, `vkCreateDevice` may be asked for with no instance.
            None if instance.is_null() || hooks::instance::INSTANCES.find(instance).is_some() => {
                hooks::InstanceFns::hook(name).or_else(|| hooks::DeviceFns::hook(name))
            }
            None => None,
        };
        hook.or(Some(real))
    }
}

/// # Safety
/// As for `vkCreateInstance`.
unsafe extern "system" fn create_instance<const SLOT: usize>(
    info: *const vk::InstanceCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    out: *mut vk::Instance,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe { hooks::instance::create_instance(gpu_in(SLOT), info, allocator, out) }
}

/// The injected error that is due at a global call, if any. This function is not generic, so that
/// the functions which are compiled for every slot stay small.
fn injected_error(slot: usize, may_fail: MayFail) -> Option<vk::Result> {
    gpu_in(slot).fallible(may_fail, || Ok(vk::Result::SUCCESS)).result().err()
}

/// # Safety
/// As for `vkEnumerateInstanceVersion`.
unsafe extern "system" fn enumerate_version<const SLOT: usize>(out: *mut u32) -> vk::Result {
    match injected_error(SLOT, MayFail::HostMemory) {
        Some(error) => error,
        // SAFETY: the argument is the caller's.
        None => unsafe { (gpu_in(SLOT).driver.fp_v1_1().enumerate_instance_version)(out) },
    }
}

/// # Safety
/// As for `vkEnumerateInstanceLayerProperties`.
unsafe extern "system" fn enumerate_layers<const SLOT: usize>(
    count: *mut u32,
    out: *mut vk::LayerProperties,
) -> vk::Result {
    match injected_error(SLOT, MayFail::Memory) {
        Some(error) => error,
        // SAFETY: the arguments are the caller's.
        None => unsafe {
            (gpu_in(SLOT).driver.fp_v1_0().enumerate_instance_layer_properties)(count, out)
        },
    }
}

/// # Safety
/// As for `vkEnumerateInstanceExtensionProperties`.
unsafe extern "system" fn enumerate_extensions<const SLOT: usize>(
    layer: *const c_char,
    count: *mut u32,
    out: *mut vk::ExtensionProperties,
) -> vk::Result {
    match injected_error(SLOT, MayFail::Memory) {
        Some(error) => error,
        // SAFETY: the arguments are the caller's.
        None => unsafe {
            (gpu_in(SLOT).driver.fp_v1_0().enumerate_instance_extension_properties)(
                layer, count, out,
            )
        },
    }
}
