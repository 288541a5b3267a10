//! Support for Vulkan 1.1 devices, where some functions of Vulkan 1.2 come from extensions.
//!
//! The `KHR` functions for timeline semaphores and device addresses are put in the core function
//! table, so the rest of the library calls them by their core names on any device.

use std::ffi::{CString, c_void};

use crate::error::Result;

/// Returns a copy of `device` on which the Vulkan 1.2 functions that the library needs can be
/// called by their core names.
///
/// The error is the name of a function that the device lacks. A missing function is the only sign
/// of an old instance or a missing feature, because Vulkan cannot be asked which version an
/// instance was created for, or which features a device was created with.
///
/// # Safety
/// `device` was created from `instance`.
pub(crate) unsafe fn with_promoted_functions(
    instance: &ash::Instance,
    device: &ash::Device,
    has_addresses: bool,
) -> Result<ash::Device, &'static str> {
    let find = |name: &str, suffix: &str| {
        let name = CString::new([name, suffix].concat()).ok()?;
        // SAFETY: by the contract.
        unsafe { instance.get_device_proc_addr(device.handle(), name.as_ptr()) }
    };
    // A driver returns an extension's function only if the extension is enabled, but may return a
    // core function that the instance's version forbids. So the extension's is tried first.
    let is_extension = |name| match find(name, "KHR") {
        Some(_) => Ok(true),
        None => find(name, "").map(|_| false).ok_or(name),
    };
    let extension = ash::DeviceFnV1_2::load(|name| {
        find(&name.to_string_lossy(), "KHR").map_or(std::ptr::null(), |it| it as *const c_void)
    });

    let mut table = device.fp_v1_2().clone();
    if is_extension("vkWaitSemaphores")? {
        table.wait_semaphores = extension.wait_semaphores;
        table.get_semaphore_counter_value = extension.get_semaphore_counter_value;
    }
    if has_addresses && is_extension("vkGetBufferDeviceAddress")? {
        table.get_buffer_device_address = extension.get_buffer_device_address;
    }
    let (v1_0, v1_1, v1_3) =
        (device.fp_v1_0().clone(), device.fp_v1_1().clone(), device.fp_v1_3().clone());
    Ok(ash::Device::from_parts_1_3(device.handle(), v1_0, v1_1, table, v1_3))
}
