//! Creating and destroying devices.

use std::{
    ffi::{CStr, c_char},
    mem,
    sync::atomic::{
        AtomicBool,
        Ordering::{Relaxed, SeqCst},
    },
};

use ash::{
    prelude::VkResult,
    vk::{self, MemoryPropertyFlags as Flags},
};
use parking_lot::Mutex;

use super::{
    DeviceFns, families,
    instance::{EmulatedInstance, INSTANCES, MEMORY_BUDGET},
    portability::{self, PORTABILITY_SUBSET},
};
use crate::emulator::{
    Habit,
    allocation::BackingMemoryType,
    device::{DEVICES, EmulatedDevice},
    faults::MayFail,
    object_table::{ObjectId, ObjectInfo},
    queues::{CrossQueueTracker, DeviceQueues},
    raw::{array, find},
};

/// # Safety
/// As for `vkCreateDevice`.
pub unsafe extern "system" fn create_device(
    physical: vk::PhysicalDevice,
    info: *const vk::DeviceCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    out: *mut vk::Device,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and `out` holds a live device after a success.
    unsafe {
        let instance = INSTANCES.get(physical);
        let gpu = &instance.gpu;
        gpu.fallible(MayFail::MemoryOrLoss, || {
            if gpu.lost.load(SeqCst) {
                return Err(vk::Result::ERROR_DEVICE_LOST);
            }
            // The budget extension is the emulator's own, and the driver may not know it.
            let asked = array((*info).pp_enabled_extension_names, (*info).enabled_extension_count);
            let mut passed: Vec<_> = asked
                .iter()
                .copied()
                .filter(|&name| CStr::from_ptr(name) != MEMORY_BUDGET)
                .collect();
            if passed.len() < asked.len() && !gpu.memory_budget.load(Relaxed) {
                return Err(vk::Result::ERROR_EXTENSION_NOT_PRESENT);
            }
            let is_subset = gpu.habits.has(Habit::PortabilitySubset);
            if is_subset {
                let before = passed.len();
                passed.retain(|&name| CStr::from_ptr(name) != PORTABILITY_SUBSET);
                if passed.len() == before {
                    gpu.violation("vkCreateDevice", "VK_KHR_portability_subset is not enabled");
                }
            }
            let mut info = (*info).enabled_extension_names(&passed);
            let wanted = array(info.p_queue_create_infos, info.queue_create_info_count);
            let real_family = families::backing_family(&instance, physical).map(|(index, _)| index);
            let only_queue = real_family.map(|family| {
                vk::DeviceQueueCreateInfo::default()
                    .queue_family_index(family)
                    .queue_priorities(&[1.0])
            });
            if only_queue.is_some() {
                families::check_wanted(gpu, wanted)?;
                info = info.queue_create_infos(only_queue.as_slice());
            }
            let backing = backing(&instance, physical)?;
            let real_info = &raw mut info;
            let real_create = instance.real.create_device;
            let create = move || real_create(physical, real_info, allocator, out);
            // The caller's chain is relinked for the length of the call, as the loader also does.
            let chain = (&raw mut (*real_info).p_next).cast();
            if is_subset {
                portability::without_portability_features(chain, create)
            } else {
                create()
            }
            .result()?;

            let handle = *out;
            let driver = &instance.unhooked;
            let queues = DeviceQueues::new(&ash::Device::load(driver, handle), wanted, real_family);
            let mut device = EmulatedDevice {
                gpu: gpu.clone(),
                handle,
                instance: instance.handle,
                real: DeviceFns::load(|name| (driver.get_device_proc_addr)(handle, name.as_ptr())),
                physical,
                format_properties: driver.get_physical_device_format_properties,
                backing,
                forbidden_memory: forbidden_memory(&info),
                forbids_slice_views: is_subset
                    && find::<portability::Features>(info.p_next)
                        .is_none_or(|it| it.image_view2_d_on3_d_image == vk::FALSE),
                tracker: queues
                    .share_one()
                    .then(|| Mutex::new(CrossQueueTracker::new(queues.count()))),
                queues,
                lost: AtomicBool::new(false),
                pending_after_loss: Mutex::default(),
                allocations: Mutex::default(),
                timelines: Mutex::default(),
                sorted_regions: Mutex::default(),
            };
            gpu.created(ObjectId::new(instance.handle, handle), ObjectInfo::default());
            // If another thread loses the GPU now, the schedule's lock makes sure that either the
            // flag is seen here or that thread finds this device registered.
            let _schedule = gpu.schedule.lock();
            *device.lost.get_mut() = gpu.lost.load(SeqCst);
            DEVICES.insert(handle, device);
            Ok(vk::Result::SUCCESS)
        })
    }
}

/// # Safety
/// `physical` belongs to `instance`.
unsafe fn backing(
    instance: &EmulatedInstance,
    physical: vk::PhysicalDevice,
) -> VkResult<BackingMemoryType> {
    let mut properties = vk::PhysicalDeviceProperties::default();
    let mut memory = vk::PhysicalDeviceMemoryProperties::default();
    let mut maintenance3 =
        vk::PhysicalDeviceMaintenance3Properties::default().max_memory_allocation_size(u64::MAX);
    // SAFETY: the caller's promise, and the Vulkan 1.1 query is made only where it exists.
    unsafe {
        (instance.real.get_physical_device_properties)(physical, &mut properties);
        (instance.real.get_physical_device_memory_properties)(physical, &mut memory);
        if instance.api_version.min(properties.api_version) >= vk::API_VERSION_1_1 {
            let mut chain = vk::PhysicalDeviceProperties2::default().push_next(&mut maintenance3);
            (instance.real.get_physical_device_properties2)(physical, &mut chain);
        }
    }
    BackingMemoryType::choose(
        &memory,
        maintenance3.max_memory_allocation_size,
        properties.limits.max_memory_allocation_count,
    )
    .ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)
}

/// # Safety
/// The chain of `info` is valid.
unsafe fn forbidden_memory(info: &vk::DeviceCreateInfo) -> Flags {
    // SAFETY: the caller's promise.
    let (protected, amd_coherent) = unsafe {
        (
            find::<vk::PhysicalDeviceProtectedMemoryFeatures>(info.p_next)
                .map(|it| it.protected_memory)
                .or(find::<vk::PhysicalDeviceVulkan11Features>(info.p_next)
                    .map(|it| it.protected_memory)),
            find::<vk::PhysicalDeviceCoherentMemoryFeaturesAMD>(info.p_next)
                .map(|it| it.device_coherent_memory),
        )
    };
    let unless = |feature, flag| {
        if feature == Some(vk::TRUE) { Flags::empty() } else { flag }
    };
    unless(protected, Flags::PROTECTED) | unless(amd_coherent, Flags::DEVICE_COHERENT_AMD)
}

/// # Safety
/// As for `vkDestroyDevice`.
pub unsafe extern "system" fn destroy_device(
    handle: vk::Device,
    allocator: *const vk::AllocationCallbacks,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let Some(device) = DEVICES.find(handle) else {
            return;
        };
        let gpu = &device.gpu;
        device.check_not_pending_after_loss("vkDestroyDevice", |_| true);
        gpu.schedule.unregister_device(&device);
        gpu.objects.lock().remove_owner(ObjectId::new(device.instance, handle));
        let leaked = mem::take(&mut *device.allocations.lock());
        for allocation in leaked.into_values() {
            gpu.give_back(allocation.memory_type.heap_index as usize, allocation.size);
        }
        (device.real.destroy_device)(handle, allocator);
    }
}

/// # Safety
/// As for `vkGetDeviceProcAddr`.
pub unsafe extern "system" fn get_device_proc_addr(
    handle: vk::Device,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let real = (DEVICES.get(handle).real.get_device_proc_addr)(handle, name)?;
        DeviceFns::hook(CStr::from_ptr(name)).or(Some(real))
    }
}
