//! Hooks for instances, and for the physical-device queries that report the layout's properties.

use std::{
    env,
    ffi::{CStr, CString, c_char},
    ptr,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use ash::{prelude::VkResult, vk};

use super::{InstanceFns, portability::PORTABILITY_SUBSET};
use crate::emulator::{
    GpuLayout, Habit,
    faults::MayFail,
    gpu::EmulatedGpu,
    object_table::{ObjectId, ObjectInfo},
    raw::find_mut,
    registry::Registry,
};

pub static INSTANCES: Registry<EmulatedInstance> = Registry::new();

pub const MEMORY_BUDGET: &CStr = ash::ext::memory_budget::NAME;

/// The emulator's state for one `VkInstance`.
pub struct EmulatedInstance {
    pub gpu: Arc<EmulatedGpu>,
    pub handle: vk::Instance,
    pub real: InstanceFns,
    /// The driver's core functions, for calls that have no hook. In a layer they can be looked up
    /// only while the instance is being created, because later look-ups return the top of the layer
    /// chain.
    pub unhooked: ash::InstanceFnV1_0,
    pub api_version: u32,
}

impl EmulatedInstance {
    fn fallible(
        &self,
        may_fail: MayFail,
        call: impl FnOnce() -> VkResult<vk::Result>,
    ) -> vk::Result {
        self.gpu.fallible(may_fail, call)
    }

    /// The physical devices that the program sees. Where there are software devices, it sees only
    /// those, because hardware may refuse images the host-visible memory that backs every emulated
    /// type. A user who sets `VKSTAGE_DEVICE` is choosing, and sees them all.
    fn listed_devices(&self) -> VkResult<Vec<vk::PhysicalDevice>> {
        // SAFETY: the instance is alive, and the arguments are those of an enumeration.
        let mut devices = unsafe {
            enumerate(|count, out| (self.real.enumerate_physical_devices)(self.handle, count, out))?
        };
        let is_software = |&device: &vk::PhysicalDevice| {
            let mut properties = vk::PhysicalDeviceProperties::default();
            // SAFETY: the physical device is of this instance.
            unsafe { (self.real.get_physical_device_properties)(device, &mut properties) };
            properties.device_type == vk::PhysicalDeviceType::CPU
        };
        let user_chooses = env::var_os("VKSTAGE_DEVICE").is_some_and(|name| !name.is_empty());
        if !user_chooses && devices.iter().any(is_software) {
            devices.retain(is_software);
        }
        Ok(devices)
    }
}

/// Collects the answer of a Vulkan call that is made once for a count, and again for the elements.
fn enumerate<T: Default + Clone>(
    call: impl Fn(*mut u32, *mut T) -> vk::Result,
) -> VkResult<Vec<T>> {
    let mut count = 0;
    call(&mut count, ptr::null_mut()).result()?;
    let mut all = vec![T::default(); count as usize];
    call(&mut count, all.as_mut_ptr()).result()?;
    all.truncate(count as usize);
    Ok(all)
}

/// Implements Vulkan's two-call enumeration: writes the length of `all`, or as many of its elements
/// as the program has room for.
///
/// # Safety
/// `count` can be read and written, and `out` is null or has room for `*count` elements.
unsafe fn write_enumeration<T: Copy>(all: &[T], count: *mut u32, out: *mut T) -> vk::Result {
    let mut given = all.len();
    // SAFETY: by the contract.
    unsafe {
        if !out.is_null() {
            given = given.min(*count as usize);
            out.copy_from_nonoverlapping(all.as_ptr(), given);
        }
        *count = given as u32;
    }
    if given < all.len() { vk::Result::INCOMPLETE } else { vk::Result::SUCCESS }
}

/// # Safety
/// As for `vkCreateInstance`.
pub unsafe fn create_instance(
    gpu: Arc<EmulatedGpu>,
    info: *const vk::InstanceCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    out: *mut vk::Instance,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and `out` holds a live instance after a success.
    gpu.fallible(MayFail::Memory, || unsafe {
        (gpu.driver.fp_v1_0().create_instance)(info, allocator, out).result()?;
        let handle = *out;
        let api_version = (*info).p_application_info.as_ref().map_or(0, |it| it.api_version);
        let get = |name: &CStr| gpu.driver.get_instance_proc_addr(handle, name.as_ptr());
        // Prefer the core function to its KHR alias. Layers return an extension's function even
        // when the extension is not enabled, and then report the call as an error.
        let get_core = |name: &CStr| {
            let core = name.to_bytes().strip_suffix(b"KHR")?;
            get(&CString::new(core).ok().filter(|_| api_version >= vk::API_VERSION_1_1)?)
        };
        let real = InstanceFns::load(|name| get_core(name).or_else(|| get(name)));
        let unhooked = ash::Instance::load(gpu.driver.static_fn(), handle).fp_v1_0().clone();
        INSTANCES.insert(
            handle,
            EmulatedInstance { gpu: gpu.clone(), handle, real, unhooked, api_version },
        );
        gpu.created(ObjectId::new(vk::Instance::null(), handle), ObjectInfo::default());
        Ok(vk::Result::SUCCESS)
    })
}

/// # Safety
/// As for `vkDestroyInstance`.
pub unsafe extern "system" fn destroy_instance(
    handle: vk::Instance,
    allocator: *const vk::AllocationCallbacks,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let Some(instance) = INSTANCES.find(handle) else {
            return;
        };
        INSTANCES.remove(handle);
        instance.gpu.objects.lock().remove_owner(ObjectId::new(vk::Instance::null(), handle));
        (instance.real.destroy_instance)(handle, allocator);
    }
}

fallible_hooks! {
    INSTANCES;
    Memory get_physical_device_image_format_properties(
        physical: vk::PhysicalDevice, format: vk::Format, kind: vk::ImageType,
        tiling: vk::ImageTiling, usage: vk::ImageUsageFlags, flags: vk::ImageCreateFlags,
        out: *mut vk::ImageFormatProperties,
    );
    Memory get_physical_device_image_format_properties2(
        physical: vk::PhysicalDevice, info: *const vk::PhysicalDeviceImageFormatInfo2,
        out: *mut vk::ImageFormatProperties2,
    );
    HostMemory create_debug_utils_messenger_ext(
        instance: vk::Instance, info: *const vk::DebugUtilsMessengerCreateInfoEXT,
        allocator: *const vk::AllocationCallbacks, out: *mut vk::DebugUtilsMessengerEXT,
    );
}

/// # Safety
/// As for `vkEnumeratePhysicalDevices`.
pub unsafe extern "system" fn enumerate_physical_devices(
    handle: vk::Instance,
    count: *mut u32,
    out: *mut vk::PhysicalDevice,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let instance = INSTANCES.get(handle);
        instance.fallible(MayFail::Memory, || {
            Ok(write_enumeration(&instance.listed_devices()?, count, out))
        })
    }
}

/// # Safety
/// As for `vkEnumeratePhysicalDeviceGroups`.
pub unsafe extern "system" fn enumerate_physical_device_groups(
    handle: vk::Instance,
    count: *mut u32,
    out: *mut vk::PhysicalDeviceGroupProperties,
) -> vk::Result {
    // SAFETY: the arguments are the caller's. No structure extends this one, so no chain is lost.
    unsafe {
        let instance = INSTANCES.get(handle);
        let real = instance.real.enumerate_physical_device_groups;
        instance.fallible(MayFail::Memory, || {
            let listed = instance.listed_devices()?;
            let mut groups = enumerate(|count, out| real(handle, count, out))?;
            groups.retain(|group| listed.contains(&group.physical_devices[0]));
            Ok(write_enumeration(&groups, count, out))
        })
    }
}

/// # Safety
/// As for `vkEnumerateDeviceExtensionProperties`.
pub unsafe extern "system" fn enumerate_device_extension_properties(
    physical: vk::PhysicalDevice,
    layer: *const c_char,
    count: *mut u32,
    out: *mut vk::ExtensionProperties,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and no more than `*count` elements are written.
    unsafe {
        let instance = INSTANCES.get(physical);
        let real = instance.real.enumerate_device_extension_properties;
        instance.fallible(MayFail::Memory, || {
            if !layer.is_null() {
                return Ok(real(physical, layer, count, out));
            }
            let mut offered = enumerate(|count, out| real(physical, layer, count, out))?;
            offered.retain(|it| it.extension_name_as_c_str() != Ok(MEMORY_BUDGET));
            if instance.gpu.memory_budget.load(Relaxed) {
                let budget = vk::ExtensionProperties::default()
                    .spec_version(ash::ext::memory_budget::SPEC_VERSION);
                offered.extend(budget.extension_name(MEMORY_BUDGET));
            }

            if instance.gpu.habits.has(Habit::PortabilitySubset) {
                let subset = vk::ExtensionProperties::default().spec_version(1);
                offered.extend(subset.extension_name(PORTABILITY_SUBSET));
            }

            Ok(write_enumeration(&offered, count, out))
        })
    }
}

/// # Safety
/// As for `vkGetPhysicalDeviceProperties`.
pub unsafe extern "system" fn get_physical_device_properties(
    physical: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceProperties,
) {
    // SAFETY: the arguments are the caller's, and the driver initialises `out`.
    unsafe {
        let instance = INSTANCES.get(physical);
        (instance.real.get_physical_device_properties)(physical, out);
        apply_layout(&mut *out, &instance.gpu.layout);
    }
}

/// # Safety
/// As for `vkGetPhysicalDeviceProperties2`.
pub unsafe extern "system" fn get_physical_device_properties2(
    physical: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceProperties2,
) {
    // SAFETY: the arguments are the caller's, and the driver initialises `out` and its chain.
    unsafe {
        let instance = INSTANCES.get(physical);
        let layout = &instance.gpu.layout;
        (instance.real.get_physical_device_properties2)(physical, out);
        apply_layout(&mut (*out).properties, layout);
        let sizes = [
            find_mut::<vk::PhysicalDeviceMaintenance3Properties>((*out).p_next)
                .map(|it| &mut it.max_memory_allocation_size),
            find_mut::<vk::PhysicalDeviceVulkan11Properties>((*out).p_next)
                .map(|it| &mut it.max_memory_allocation_size),
        ];
        // A size that the loader left at 0, as it does for a 1.0 instance, stays 0.
        for size in sizes.into_iter().flatten().filter(|size| **size != 0) {
            *size = layout.max_memory_allocation_size;
        }
    }
}

/// Overwrites the real device's name, type and memory limits with the layout's.
fn apply_layout(properties: &mut vk::PhysicalDeviceProperties, layout: &GpuLayout) {
    let real_name = properties.device_name_as_c_str().unwrap_or_default().to_string_lossy();
    let mut name = format!("{} (emulated on {real_name})", layout.device_name);
    while name.len() >= vk::MAX_PHYSICAL_DEVICE_NAME_SIZE {
        name.pop();
    }
    let name = CString::new(name).unwrap_or_default();
    *properties =
        properties.device_name(&name).unwrap_or(*properties).device_type(layout.device_type);

    let limits = &mut properties.limits;
    limits.non_coherent_atom_size = layout.non_coherent_atom_size;
    limits.max_memory_allocation_count = layout.max_memory_allocation_count;
    limits.min_memory_map_alignment = layout.min_memory_map_alignment as usize;
    limits.buffer_image_granularity = layout.buffer_image_granularity;
    // The real driver still has to run the program, so an alignment is never lowered below its own.
    for (limit, wanted) in [
        (
            &mut limits.min_uniform_buffer_offset_alignment,
            layout.min_uniform_buffer_offset_alignment,
        ),
        (
            &mut limits.min_storage_buffer_offset_alignment,
            layout.min_storage_buffer_offset_alignment,
        ),
    ] {
        *limit = wanted.unwrap_or(1).max(*limit);
    }
}

/// # Safety
/// As for `vkGetPhysicalDeviceMemoryProperties`.
pub unsafe extern "system" fn get_physical_device_memory_properties(
    physical: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceMemoryProperties,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let layout = &INSTANCES.get(physical).gpu.layout;
        out.write(
            vk::PhysicalDeviceMemoryProperties::default()
                .memory_heaps(&layout.heaps)
                .memory_types(&layout.types),
        );
    }
}

/// # Safety
/// As for `vkGetPhysicalDeviceMemoryProperties2`.
pub unsafe extern "system" fn get_physical_device_memory_properties2(
    physical: vk::PhysicalDevice,
    out: *mut vk::PhysicalDeviceMemoryProperties2,
) {
    // SAFETY: the arguments are the caller's.
    let (instance, budget) = unsafe {
        get_physical_device_memory_properties(physical, &raw mut (*out).memory_properties);
        (
            INSTANCES.get(physical),
            find_mut::<vk::PhysicalDeviceMemoryBudgetPropertiesEXT>((*out).p_next),
        )
    };
    let (gpu, Some(budget)) = (&instance.gpu, budget) else {
        return;
    };
    if !gpu.memory_budget.load(Relaxed) {
        gpu.violation(
            "vkGetPhysicalDeviceMemoryProperties2",
            "VK_EXT_memory_budget is not offered",
        );
        return;
    }
    budget.heap_budget = std::array::from_fn(|heap| *gpu.budgets.lock().get(heap).unwrap_or(&0));
    let usage = gpu.heaps.lock();
    budget.heap_usage = std::array::from_fn(|heap| usage.get(heap).map_or(0, |it| it.used));
}
