//! A machine with several GPUs that differ, each of them really the same physical device.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char};

use ash::vk::{self, Handle, StructureType as Tag};
use vkstage::*;

use crate::common::Rig;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lack {
    /// It has 1.1, and no `VK_KHR_timeline_semaphore`.
    Vulkan12,
    Swapchains,
    Anisotropy,
    /// In its own structure, and in Vulkan 1.2's.
    HostQueryReset,
    DeviceAddress,
    SliceViews,
    /// One that shows only when a device is created.
    ExtensionFeature,
}

#[derive(Clone, Copy)]
pub struct Gpu(pub &'static str, pub vk::PhysicalDeviceType, pub &'static [Lack]);

#[derive(Clone)]
struct Machine {
    entry: ash::Entry,
    gpus: Vec<Gpu>,
    /// The latest instance, and its first physical device.
    driver: Option<(ash::Instance, vk::PhysicalDevice)>,
}

thread_local!(static MACHINE: RefCell<Option<Machine>> = const { RefCell::new(None) });

/// Opens one of `gpus` under the rig's emulator and teardown check. Only this thread may use the
/// device, and only until the next call.
pub fn open(rig: &Rig, gpus: &[Gpu], descriptor: DeviceDescriptor<'_>) -> Result<Device> {
    MACHINE.set(Some(Machine { entry: rig.emulator().entry(), gpus: gpus.into(), driver: None }));
    // SAFETY: the function follows the rules of `vkGetInstanceProcAddr`.
    let entry = unsafe { ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr }) };
    // An empty name overrides `VKSTAGE_DEVICE`.
    let name = descriptor.device.unwrap_or("");
    Device::new(&descriptor.device(name).entry(entry).validation(rig.teardown_check.log.clone()))
}

fn machine() -> Machine {
    MACHINE.with_borrow(Clone::clone).expect("the machine is of another thread")
}

/// # Safety
/// As for `vkEnumeratePhysicalDevices`, and any array has room for all.
unsafe extern "system" fn enumerate(
    handle: vk::Instance,
    count: *mut u32,
    out: *mut vk::PhysicalDevice,
) -> vk::Result {
    let mut machine = machine();
    // SAFETY: by the contract.
    unsafe {
        let instance = ash::Instance::load(machine.entry.static_fn(), handle);
        let real = instance.enumerate_physical_devices().unwrap()[0];
        machine.driver = Some((instance, real));
        count.write(machine.gpus.len() as u32);
        for index in (0..machine.gpus.len()).filter(|_| !out.is_null()) {
            out.add(index).write(vk::PhysicalDevice::from_raw(index as u64 + 1));
        }
    }
    MACHINE.set(Some(machine));
    vk::Result::SUCCESS
}

/// Defines `vkGetInstanceProcAddr`, with a stand-in for each function of a physical device. A body
/// gets the GPU, and a closure that passes the call on.
macro_rules! stand_ins {
    ($(
        $name:literal $table:ident.$function:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?
        = |$gpu:pat_param, $real:ident| $body:expr;
    )*) => {
        $(unsafe extern "system" fn $function(
            handle: vk::PhysicalDevice, $($argument: $type),*
        ) $(-> $result)? {
            let Machine { gpus, driver, .. } = machine();
            let ($gpu, (instance, real)) = (gpus[handle.as_raw() as usize - 1], driver.unwrap());
            // SAFETY: the arguments are those of a valid Vulkan call.
            unsafe {
                let $real = move || (instance.$table().$function)(real, $($argument),*);
                $body
            }
        })*

        unsafe extern "system" fn get_instance_proc_addr(
            instance: vk::Instance,
            name: *const c_char,
        ) -> vk::PFN_vkVoidFunction {
            // SAFETY: the name is a string, and each function has its name's signature.
            unsafe {
                let function = match CStr::from_ptr(name).to_str().unwrap() {
                    "vkEnumeratePhysicalDevices" => enumerate as *const (),
                    $($name => $function as *const (),)*
                    // The driver would crash on these handles, where ash panics with the name.
                    other if other.starts_with("vkGetPhysicalDevice") => return None,
                    _ => return machine().entry.get_instance_proc_addr(instance, name),
                };
                std::mem::transmute::<*const (), vk::PFN_vkVoidFunction>(function)
            }
        }
    };
}

stand_ins! {
    "vkGetPhysicalDeviceProperties"
    fp_v1_0.get_physical_device_properties(out: *mut vk::PhysicalDeviceProperties)
    = |Gpu(name, kind, lacks), real| {
        real();
        *out = (*out).device_name(&CString::new(name).unwrap()).unwrap().device_type(kind);
        if lacks.contains(&Lack::Vulkan12) {
            (*out).api_version = vk::API_VERSION_1_1;
        }
    };

    "vkEnumerateDeviceExtensionProperties"
    fp_v1_0.enumerate_device_extension_properties(
        layer: *const c_char, count: *mut u32, out: *mut vk::ExtensionProperties
    ) -> vk::Result = |Gpu(.., lacks), real| {
        let result = real();
        let hidden = [(Lack::Swapchains, ash::khr::swapchain::NAME), (Lack::Vulkan12, ash::khr::timeline_semaphore::NAME)];
        for (_, name) in hidden.iter().filter(|(lack, _)| !out.is_null() && lacks.contains(lack)) {
            for it in std::slice::from_raw_parts_mut(out, *count as usize) {
                if it.extension_name_as_c_str() == Ok(name) {
                    *it = it.extension_name(c"VK_EXT_something_else").unwrap();
                }
            }
        }
        result
    };

    "vkGetPhysicalDeviceFeatures"
    fp_v1_0.get_physical_device_features(out: *mut vk::PhysicalDeviceFeatures)
    = |Gpu(.., lacks), real| {
        real();
        (*out).sampler_anisotropy &= u32::from(!lacks.contains(&Lack::Anisotropy));
    };

    "vkGetPhysicalDeviceFeatures2"
    fp_v1_1.get_physical_device_features2(out: *mut vk::PhysicalDeviceFeatures2<'_>)
    = |Gpu(.., lacks), real| {
        real();
        let mut next = out.cast::<vk::BaseOutStructure<'_>>();
        while !next.is_null() {
            lacks.iter().for_each(|&lack| clear_feature(next, lack));
            next = (*next).p_next;
        }
    };

    "vkCreateDevice"
    fp_v1_0.create_device(
        info: *const vk::DeviceCreateInfo<'_>, callbacks: *const vk::AllocationCallbacks<'_>,
        out: *mut vk::Device
    ) -> vk::Result = |Gpu(.., lacks), real| {
        if lacks.contains(&Lack::ExtensionFeature) {
            vk::Result::ERROR_FEATURE_NOT_PRESENT
        } else {
            real()
        }
    };

    "vkGetPhysicalDeviceProperties2"
    fp_v1_1.get_physical_device_properties2(out: *mut vk::PhysicalDeviceProperties2<'_>)
    = |_, real| real();

    "vkGetPhysicalDeviceMemoryProperties"
    fp_v1_0.get_physical_device_memory_properties(out: *mut vk::PhysicalDeviceMemoryProperties)
    = |_, real| real();

    "vkGetPhysicalDeviceMemoryProperties2"
    fp_v1_1.get_physical_device_memory_properties2(out: *mut vk::PhysicalDeviceMemoryProperties2<'_>)
    = |_, real| real();

    "vkGetPhysicalDeviceQueueFamilyProperties"
    fp_v1_0.get_physical_device_queue_family_properties(
        count: *mut u32, out: *mut vk::QueueFamilyProperties
    ) = |_, real| real();

    "vkGetPhysicalDeviceFormatProperties"
    fp_v1_0.get_physical_device_format_properties(format: vk::Format, out: *mut vk::FormatProperties)
    = |_, real| real();
}

/// # Safety
/// `features` is a structure of the type that its tag names.
unsafe fn clear_feature(features: *mut vk::BaseOutStructure<'_>, lack: Lack) {
    macro_rules! clear {
        ($Features:ident.$field:ident) => {
            (*features.cast::<vk::$Features<'_>>()).$field = vk::FALSE
        };
    }
    // SAFETY: by the contract.
    unsafe {
        match (lack, (*features).s_type) {
            (Lack::HostQueryReset, Tag::PHYSICAL_DEVICE_HOST_QUERY_RESET_FEATURES) => {
                clear!(PhysicalDeviceHostQueryResetFeatures.host_query_reset);
            }
            (Lack::HostQueryReset, Tag::PHYSICAL_DEVICE_VULKAN_1_2_FEATURES) => {
                clear!(PhysicalDeviceVulkan12Features.host_query_reset);
            }
            (Lack::DeviceAddress, Tag::PHYSICAL_DEVICE_BUFFER_DEVICE_ADDRESS_FEATURES) => {
                clear!(PhysicalDeviceBufferDeviceAddressFeatures.buffer_device_address);
            }
            (Lack::SliceViews, Tag::PHYSICAL_DEVICE_PORTABILITY_SUBSET_FEATURES_KHR) => {
                clear!(PhysicalDevicePortabilitySubsetFeaturesKHR.image_view2_d_on3_d_image);
            }
            _ => {}
        }
    }
}
