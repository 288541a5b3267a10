//! Presents the rest of the layer chain to the emulator as if it were a driver.
//!
//! Each function has the safety contract of the Vulkan function of its name.

use std::{
    collections::BTreeMap,
    ffi::{CStr, c_char},
};

use ash::vk::{self, Handle, StructureType};
use parking_lot::Mutex;

use crate::{
    interface::{self, SetDeviceLoaderData, dispatch_key, erased, take_link, typed},
    process,
};

const BROKEN_CHAIN: vk::Result = vk::Result::ERROR_INITIALIZATION_FAILED;

/// The next layer's functions for one instance.
#[derive(Clone, Copy)]
struct NextInstance {
    handle: vk::Instance,
    get_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    get_physical_device_proc_addr: Option<vk::PFN_vkGetInstanceProcAddr>,
    destroy: vk::PFN_vkDestroyInstance,
}

/// The next layer's functions for one device, and the loader's callback for dispatchable objects.
#[derive(Clone, Copy)]
struct NextDevice {
    get_proc_addr: vk::PFN_vkGetDeviceProcAddr,
    set_loader_data: SetDeviceLoaderData,
    destroy: vk::PFN_vkDestroyDevice,
}

static INSTANCES: Mutex<BTreeMap<usize, NextInstance>> = Mutex::new(BTreeMap::new());
static DEVICES: Mutex<BTreeMap<usize, NextDevice>> = Mutex::new(BTreeMap::new());

/// # Safety
/// `handle` is null or a live dispatchable handle from the loader.
unsafe fn find<T: Copy>(all: &Mutex<BTreeMap<usize, T>>, handle: impl Handle + Copy) -> Option<T> {
    // SAFETY: the caller's promise.
    let key = (!handle.is_null()).then(|| unsafe { dispatch_key(handle) })?;
    all.lock().get(&key).copied()
}

/// # Safety
/// As for `vkGetInstanceProcAddr`.
pub unsafe extern "system" fn get_instance_proc_addr(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: the arguments are the caller's, and each function has its name's signature.
    unsafe {
        match CStr::from_ptr(name).to_bytes() {
            b"vkGetInstanceProcAddr" => erased(get_instance_proc_addr as _),
            b"vk_layerGetPhysicalDeviceProcAddr" => erased(get_physical_device_proc_addr as _),
            b"vkGetDeviceProcAddr" => erased(get_device_proc_addr as _),
            b"vkCreateInstance" => erased(create_instance as _),
            b"vkDestroyInstance" => erased(destroy_instance as _),
            b"vkCreateDevice" => erased(create_device as _),
            // The loader answers these from the manifests.
            global if global.starts_with(b"vkEnumerateInstance") => None,
            _ => (find(&INSTANCES, instance)?.get_proc_addr)(instance, name),
        }
    }
}

/// Passes a look-up on to the next layer. The loader calls this for physical-device functions that
/// it does not know, and the emulator hooks none of those.
///
/// # Safety
/// As for `vkGetInstanceProcAddr`.
pub unsafe extern "system" fn get_physical_device_proc_addr(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: the arguments are the caller's.
    unsafe { find(&INSTANCES, instance)?.get_physical_device_proc_addr?(instance, name) }
}

/// # Safety
/// As for `vkGetDeviceProcAddr`.
unsafe extern "system" fn get_device_proc_addr(
    device: vk::Device,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: the arguments are the caller's, and each function has its name's signature.
    unsafe {
        let next = (find(&DEVICES, device)?.get_proc_addr)(device, name)?;
        match CStr::from_ptr(name).to_bytes() {
            b"vkGetDeviceProcAddr" => erased(get_device_proc_addr as _),
            b"vkDestroyDevice" => erased(destroy_device as _),
            b"vkGetDeviceQueue" => erased(get_device_queue as _),
            b"vkGetDeviceQueue2" => erased(get_device_queue2 as _),
            _ => Some(next),
        }
    }
}

/// # Safety
/// As for `vkCreateInstance`, with the loader's chain.
unsafe extern "system" fn create_instance(
    info: *const vk::InstanceCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    out: *mut vk::Instance,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and `out` holds a live instance after a success.
    let create = || unsafe {
        let link = take_link((*info).p_next, StructureType::LOADER_INSTANCE_CREATE_INFO)?;
        let get_proc_addr = link.get_instance_proc_addr;
        let create: vk::PFN_vkCreateInstance =
            typed(get_proc_addr(vk::Instance::null(), c"vkCreateInstance".as_ptr()))?;
        let result = create(info, allocator, out);
        if result == vk::Result::SUCCESS {
            let instance = NextInstance {
                handle: *out,
                get_proc_addr,
                get_physical_device_proc_addr: link.get_proc_addr,
                // This is looked up now, because later the loader would return the top of the
                // chain.
                destroy: typed(get_proc_addr(*out, c"vkDestroyInstance".as_ptr()))?,
            };
            let key = dispatch_key(*out);
            INSTANCES.lock().insert(key, instance);
            process::keep_saving(move || INSTANCES.lock().contains_key(&key));
        }
        Some(result)
    };
    create().unwrap_or(BROKEN_CHAIN)
}

/// # Safety
/// As for `vkDestroyInstance`, and the handle is not null.
unsafe extern "system" fn destroy_instance(
    handle: vk::Instance,
    allocator: *const vk::AllocationCallbacks,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let instance = INSTANCES.lock().remove(&dispatch_key(handle));
        instance.inspect(|it| (it.destroy)(handle, allocator));
    }
    process::save();
}

/// # Safety
/// As for `vkCreateDevice`, with the loader's chain.
unsafe extern "system" fn create_device(
    physical: vk::PhysicalDevice,
    info: *const vk::DeviceCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    out: *mut vk::Device,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and `out` holds a live device after a success.
    let create = || unsafe {
        let link = take_link((*info).p_next, StructureType::LOADER_DEVICE_CREATE_INFO)?;
        let set_loader_data = interface::set_device_loader_data((*info).p_next)?;
        let instance = find(&INSTANCES, physical)?.handle;
        let create: vk::PFN_vkCreateDevice =
            typed((link.get_instance_proc_addr)(instance, c"vkCreateDevice".as_ptr()))?;
        let result = create(physical, info, allocator, out);
        if result == vk::Result::SUCCESS {
            let get_proc_addr: vk::PFN_vkGetDeviceProcAddr = link.get_proc_addr;
            // This is looked up now, because the program may destroy the device from a static
            // destructor, when the validation layer can no longer look up a name.
            let destroy = typed(get_proc_addr(*out, c"vkDestroyDevice".as_ptr()))?;
            let device = NextDevice { get_proc_addr, set_loader_data, destroy };
            DEVICES.lock().insert(dispatch_key(*out), device);
        }
        Some(result)
    };
    create().unwrap_or(BROKEN_CHAIN)
}

/// # Safety
/// The device is alive, was made through this layer, and has a function `name` of type `F`.
unsafe fn next_function<F>(handle: vk::Device, name: &CStr) -> (NextDevice, F) {
    // SAFETY: the caller's promise.
    unsafe {
        let device = find(&DEVICES, handle).expect("the device was made through this layer");
        let function = typed((device.get_proc_addr)(handle, name.as_ptr()));
        (device, function.expect("only the functions that a device has are handed out"))
    }
}

/// # Safety
/// As for `vkDestroyDevice`, and the handle is not null.
unsafe extern "system" fn destroy_device(
    handle: vk::Device,
    allocator: *const vk::AllocationCallbacks,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.lock().remove(&dispatch_key(handle));
        device.inspect(|it| (it.destroy)(handle, allocator));
    }
}

/// Defines functions that fetch a queue and set its dispatch pointer. The loader sets that pointer
/// only on queues that it returns to the program, but the layers below also need it on the queues
/// that only the emulator holds.
macro_rules! queue_getters {
    ($($name:ident($($arg:ident: $Arg:ty),*) = $symbol:literal as $Pfn:ident;)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        unsafe extern "system" fn $name(handle: vk::Device, $($arg: $Arg,)* out: *mut vk::Queue) {
            // SAFETY: the arguments are the caller's, and a queue is a dispatchable object.
            unsafe {
                let (device, get) = next_function::<vk::$Pfn>(handle, $symbol);
                get(handle, $($arg,)* out);
                if !(*out).is_null() {
                    // It fails only for a device that the loader does not know.
                    let _ = (device.set_loader_data)(handle, (*out).as_raw() as _);
                }
            }
        }
    )*};
}

queue_getters! {
    get_device_queue(family: u32, index: u32) = c"vkGetDeviceQueue" as PFN_vkGetDeviceQueue;
    get_device_queue2(info: *const vk::DeviceQueueInfo2) = c"vkGetDeviceQueue2" as PFN_vkGetDeviceQueue2;
}
