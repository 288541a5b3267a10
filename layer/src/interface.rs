//! The types of the loader's `vk_layer.h`, which ash does not have.

use std::{ffi::c_void, mem};

use ash::vk::{self, Handle};

/// `VkNegotiateLayerInterface`.
#[repr(C)]
pub struct Negotiation {
    kind: u32,
    next: *mut c_void,
    pub version: u32,
    pub get_instance_proc_addr: Option<vk::PFN_vkGetInstanceProcAddr>,
    pub get_device_proc_addr: Option<vk::PFN_vkGetDeviceProcAddr>,
    pub get_physical_device_proc_addr: Option<vk::PFN_vkGetInstanceProcAddr>,
}

/// `VkLayerInstanceLink` or `VkLayerDeviceLink`: how to reach the next layer.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Link<F> {
    next: *const Self,
    pub get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    /// Looks up the functions of a physical device, or in a device's link, those of the device.
    pub get_proc_addr: F,
}

/// The start of `VkLayerInstanceCreateInfo` or `VkLayerDeviceCreateInfo`. `T` is the union's member.
#[repr(C)]
struct LoaderInfo<T> {
    kind: vk::StructureType,
    next: *const c_void,
    function: u32,
    value: T,
}

const LAYER_LINK_INFO: u32 = 0;
const LOADER_DATA_CALLBACK: u32 = 1;

pub type SetDeviceLoaderData = unsafe extern "system" fn(vk::Device, *mut c_void) -> vk::Result;

/// Finds the value in the loader's create-info structure of this `kind` and `function`.
///
/// # Safety
/// `next` starts a valid chain, in which the loader's structure for `function` holds a `T`.
unsafe fn find<T>(
    mut next: *const c_void,
    kind: vk::StructureType,
    function: u32,
) -> Option<*mut T> {
    // SAFETY: every structure starts with `sType` and `pNext`, and the other fields are read only
    // if `sType` matches.
    unsafe {
        while !next.is_null() {
            let info = next.cast::<LoaderInfo<T>>().cast_mut();
            if (*info).kind == kind && (*info).function == function {
                return Some(&raw mut (*info).value);
            }
            next = (*info).next;
        }
    }
    None
}

/// Takes this layer's link out of a create info's chain, so that the next layer finds its own.
///
/// # Safety
/// `next` starts the chain that the loader passed down, and `F` is what links of `kind` hold.
pub unsafe fn take_link<F: Copy>(next: *const c_void, kind: vk::StructureType) -> Option<Link<F>> {
    // SAFETY: the caller's promise. The loader expects each layer to write here.
    unsafe {
        let first = find::<*const Link<F>>(next, kind, LAYER_LINK_INFO)?;
        let link = *first.read().as_ref()?;
        first.write(link.next);
        Some(link)
    }
}

/// # Safety
/// `next` starts the chain that the loader passed down to `vkCreateDevice`.
pub unsafe fn set_device_loader_data(next: *const c_void) -> Option<SetDeviceLoaderData> {
    // SAFETY: the caller's promise, and that structure holds this function.
    unsafe { *find(next, vk::StructureType::LOADER_DEVICE_CREATE_INFO, LOADER_DATA_CALLBACK)? }
}

/// The address of a handle's dispatch table. An instance shares it with its physical devices, and a
/// device with its queues.
///
/// # Safety
/// `handle` is a live dispatchable handle from the loader.
pub unsafe fn dispatch_key(handle: impl Handle) -> usize {
    // SAFETY: such a handle points to an object that starts with its dispatch table's address.
    unsafe { *(handle.as_raw() as *const usize) }
}

/// # Safety
/// `function` is the address of a function.
pub unsafe fn erased(function: *const ()) -> vk::PFN_vkVoidFunction {
    // SAFETY: the caller's promise. Whoever asked for it casts it back before a call.
    unsafe { mem::transmute(function) }
}

/// # Safety
/// `F` is the type of the function.
pub unsafe fn typed<F>(function: vk::PFN_vkVoidFunction) -> Option<F> {
    // SAFETY: the caller's promise.
    function.map(|function| unsafe { mem::transmute_copy(&function) })
}
