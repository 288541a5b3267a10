//! The emulator over a driver that does what no installed one can be made to do.

use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::mem::transmute;
use std::sync::LazyLock;

use ash::vk;
use vkstage::emulator::{Emulator, GpuLayout};

use crate::rig::*;

// SAFETY: the system's Vulkan loader is safe to load.
static LOADER: LazyLock<ash::Entry> = LazyLock::new(|| unsafe { ash::Entry::load() }.unwrap());

thread_local! {
    /// The instance that functions were last looked up for.
    static INSTANCE: Cell<vk::Instance> = const { Cell::new(vk::Instance::null()) };
    /// The names and the replacements of the functions that differ from the installed driver's.
    static REPLACED: Cell<Replacements> = const { Cell::new(&[]) };
}

type Replacements = &'static [(&'static CStr, *const ())];

/// An emulator over the installed driver with some functions replaced, for use on this thread.
///
/// # Safety
/// Each replacement has the signature, and keeps the rules, of the function that it is named for.
unsafe fn emulate_over(layout: GpuLayout, replacements: Replacements) -> Emulator {
    REPLACED.set(replacements);
    // SAFETY: the caller's promise, and all other functions are the loader's own.
    unsafe { Emulator::for_layer(layout, get_instance_proc_addr, 0, || ()) }.unwrap()
}

fn replacement(name: &CStr) -> vk::PFN_vkVoidFunction {
    let &(_, function) = REPLACED.get().iter().find(|(replaced, _)| *replaced == name)?;
    // SAFETY: a replacement is a function, by the contract of `emulate_over`.
    unsafe { transmute::<*const (), vk::PFN_vkVoidFunction>(function) }
}

/// # Safety
/// As for `vkGetInstanceProcAddr`.
unsafe extern "system" fn get_instance_proc_addr(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    if instance != vk::Instance::null() {
        INSTANCE.set(instance);
    }
    // SAFETY: the arguments are the caller's.
    unsafe {
        replacement(CStr::from_ptr(name)).or_else(|| LOADER.get_instance_proc_addr(instance, name))
    }
}

/// The installed driver's own functions, for a replacement to call.
fn real() -> ash::Instance {
    // SAFETY: a replacement runs only while the test's one instance is alive.
    unsafe { ash::Instance::load(LOADER.static_fn(), INSTANCE.get()) }
}

/// Runs `query` on a Vulkan 1.1 instance of the emulator.
fn ask<R>(emulator: &Emulator, query: impl FnOnce(&ash::Instance) -> R) -> R {
    let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_1);
    let info = vk::InstanceCreateInfo::default().application_info(&application);
    // SAFETY: the structures are valid, and the instance is destroyed after its last use.
    unsafe {
        let instance = emulator.entry().create_instance(&info, None).unwrap();
        let answer = query(&instance);
        instance.destroy_instance(None);
        answer
    }
}

#[test]
fn every_emulated_family_has_the_global_priorities_of_the_real_one() {
    const PRIORITIES: [vk::QueueGlobalPriorityKHR; 2] =
        [vk::QueueGlobalPriorityKHR::LOW, vk::QueueGlobalPriorityKHR::HIGH];

    /// # Safety
    /// As for `vkGetPhysicalDeviceQueueFamilyProperties2`, with priorities chained to family 0.
    unsafe extern "system" fn families(
        _: vk::PhysicalDevice,
        _: *mut u32,
        out: *mut vk::QueueFamilyProperties2,
    ) {
        // SAFETY: the caller's promise.
        let chained =
            unsafe { &mut *(*out).p_next.cast::<vk::QueueFamilyGlobalPriorityPropertiesKHR>() };
        *chained = chained.priorities(&PRIORITIES);
    }

    let replacements = &[(c"vkGetPhysicalDeviceQueueFamilyProperties2", families as *const ())];
    // SAFETY: the replacement has that function's signature.
    let emulator = unsafe { emulate_over(layout("nvidia"), replacements) };
    let mut priorities = [vk::QueueFamilyGlobalPriorityPropertiesKHR::default(); 3];
    let mut out =
        priorities.each_mut().map(|it| vk::QueueFamilyProperties2::default().push_next(it));
    // SAFETY: the physical device is the instance's, and `nvidia` has three families.
    ask(&emulator, |instance| unsafe {
        let physical = instance.enumerate_physical_devices().unwrap()[0];
        instance.get_physical_device_queue_family_properties2(physical, &mut out);
    });
    assert_eq!(priorities.each_ref().map(|it| it.priorities_as_slice()), [PRIORITIES; 3]);
}
