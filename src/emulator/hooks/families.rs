//! The layout's queue families, as a program finds them and asks for their queues.

use std::{ffi::c_void, ptr};

use ash::{prelude::VkResult, vk};

use super::instance::{EmulatedInstance, INSTANCES};
use crate::emulator::{
    device::{DEVICES, EmulatedDevice},
    gpu::EmulatedGpu,
    queue_families::GRAPHICS_OR_COMPUTE,
    queues::QueueName,
};

pub fn presents(family: &vk::QueueFamilyProperties) -> bool {
    family.queue_flags.contains(vk::QueueFlags::GRAPHICS)
}

/// The index and properties of the real queue family that runs all the emulated ones. Returns
/// `None` if the layout has no queue families.
///
/// # Safety
/// `physical` belongs to `instance`.
pub unsafe fn backing_family(
    instance: &EmulatedInstance,
    physical: vk::PhysicalDevice,
) -> Option<(u32, vk::QueueFamilyProperties)> {
    instance.gpu.layout.queue_families.first()?;
    let (call_driver, mut count) = (instance.real.get_physical_device_queue_family_properties, 0);
    // SAFETY: the caller's promise.
    unsafe { call_driver(physical, &mut count, ptr::null_mut()) };
    let mut real = vec![vk::QueueFamilyProperties::default(); count as usize];
    // SAFETY: the same, and there is room for `count`.
    unsafe { call_driver(physical, &mut count, real.as_mut_ptr()) };
    (0..).zip(real).min_by_key(|(_, it)| !it.queue_flags.contains(GRAPHICS_OR_COMPUTE))
}

/// Refuses a device that asks for queues which the layout does not have.
pub fn check_wanted(gpu: &EmulatedGpu, wanted: &[vk::DeviceQueueCreateInfo]) -> VkResult<()> {
    for (position, info) in wanted.iter().enumerate() {
        let (family, count) = (info.queue_family_index, info.queue_count);
        let offered = gpu.layout.queue_families.get(family as usize).map_or(0, |it| it.queue_count);
        let rule = if !(1..=offered).contains(&count) {
            format!("queue family {family} has {offered} queues, and {count} were asked for")
        } else if wanted[..position].iter().any(|it| it.queue_family_index == family) {
            format!("queue family {family} is listed twice")
        } else if !info.flags.is_empty() {
            format!("queue family {family} has no {:?} queues", info.flags)
        } else {
            continue;
        };
        return Err(gpu.refuse("vkCreateDevice", rule));
    }
    Ok(())
}

/// Fills the structures that extend an emulated family's properties with those of the real `family`.
///
/// # Safety
/// `physical` belongs to `instance` and has `family`, and `chain` may follow a
/// `VkQueueFamilyProperties2`.
unsafe fn fill_chain(
    instance: &EmulatedInstance,
    physical: vk::PhysicalDevice,
    family: u32,
    chain: *mut c_void,
) {
    // SAFETY: the caller's promise, and there is room for `count`.
    unsafe {
        let mut count = family + 1;
        let mut real = vec![vk::QueueFamilyProperties2::default(); count as usize];
        real[family as usize].p_next = chain;
        let call_driver = instance.real.get_physical_device_queue_family_properties2;
        call_driver(physical, &mut count, real.as_mut_ptr());
    }
}

macro_rules! property_hooks {
    ($($name:ident($Out:ident$(.$field:ident)?) $(and $fill:ident)?;)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name(
            physical: vk::PhysicalDevice,
            count: *mut u32,
            out: *mut vk::$Out,
        ) {
            // SAFETY: the arguments are the caller's, and no more than `*count` elements are written.
            unsafe {
                let instance = INSTANCES.get(physical);
                let Some(real) = backing_family(&instance, physical) else {
                    return (instance.real.$name)(physical, count, out);
                };
                let mut families = &instance.gpu.layout.queue_families[..];
                if !out.is_null() {
                    families = &families[..families.len().min(*count as usize)];
                    for (index, family) in families.iter().enumerate() {
                        $($fill(&instance, physical, real.0, (*out.add(index)).p_next);)?
                        (*out.add(index))$(.$field)? =
                            family.timestamp_valid_bits(real.1.timestamp_valid_bits);
                    }
                }
                *count = families.len() as u32;
            }
        }
    )*};
}

property_hooks! {
    get_physical_device_queue_family_properties(QueueFamilyProperties);
    get_physical_device_queue_family_properties2(QueueFamilyProperties2.queue_family_properties) and fill_chain;
}

/// The real family whose presentation support `family` shares. Returns `None` if the layout does
/// not let `family` present.
///
/// # Safety
/// `physical` belongs to `instance`.
unsafe fn real_present_family(
    instance: &EmulatedInstance,
    physical: vk::PhysicalDevice,
    family: u32,
) -> Option<u32> {
    // SAFETY: the caller's promise.
    let Some((real, _)) = (unsafe { backing_family(instance, physical) }) else {
        return Some(family);
    };
    instance.gpu.layout.queue_families.get(family as usize).is_some_and(presents).then_some(real)
}

/// Defines hooks that say whether a family can present. `$no` is the hook's answer for a family
/// that cannot.
macro_rules! presentation_hooks {
    ($($name:ident($($arg:ident: $Arg:ty),*) -> $Out:ident, $no:expr;)*) => {$(
        /// # Safety
        /// As for the Vulkan function that this stands in for.
        pub unsafe extern "system" fn $name(
            physical: vk::PhysicalDevice,
            family: u32,
            $($arg: $Arg),*
        ) -> vk::$Out {
            // SAFETY: the arguments are the caller's, with a family that the driver has.
            unsafe {
                let instance = INSTANCES.get(physical);
                match real_present_family(&instance, physical, family) {
                    Some(real) => (instance.real.$name)(physical, real, $($arg),*),
                    None => $no,
                }
            }
        }
    )*};
}

presentation_hooks! {
    get_physical_device_surface_support_khr(surface: vk::SurfaceKHR, out: *mut vk::Bool32)
        -> Result, { out.write(vk::FALSE); vk::Result::SUCCESS };
    xcb_presentation_support(connection: *mut vk::xcb_connection_t, visual: vk::xcb_visualid_t)
        -> Bool32, vk::FALSE;
    xlib_presentation_support(display: *mut vk::Display, visual: vk::VisualID) -> Bool32, vk::FALSE;
    wayland_presentation_support(display: *mut vk::wl_display) -> Bool32, vk::FALSE;
    win32_presentation_support() -> Bool32, vk::FALSE;
}

fn emulated_queue(device: &EmulatedDevice, family: u32, index: u32) -> vk::Queue {
    device.queues.handle(QueueName { family, index }).unwrap_or_else(|| {
        let rule = format!("the device was created without queue {index} of family {family}");
        device.gpu.violation("vkGetDeviceQueue", rule);
        vk::Queue::null()
    })
}

/// # Safety
/// As for `vkGetDeviceQueue`.
pub unsafe extern "system" fn get_device_queue(
    handle: vk::Device,
    family: u32,
    index: u32,
    out: *mut vk::Queue,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(handle);
        match device.queues.real_family {
            Some(_) => out.write(emulated_queue(&device, family, index)),
            None => (device.real.get_device_queue)(handle, family, index, out),
        }
    }
}

/// # Safety
/// As for `vkGetDeviceQueue2`.
pub unsafe extern "system" fn get_device_queue2(
    handle: vk::Device,
    info: *const vk::DeviceQueueInfo2,
    out: *mut vk::Queue,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let (device, info) = (DEVICES.get(handle), &*info);
        match device.queues.real_family {
            Some(_) if !info.flags.is_empty() => out.write(vk::Queue::null()),
            Some(_) => get_device_queue(handle, info.queue_family_index, info.queue_index, out),
            None => (device.real.get_device_queue2)(handle, info, out),
        }
    }
}
