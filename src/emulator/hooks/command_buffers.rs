//! The life cycle of command buffers.

use ash::vk::{self, Handle};

use super::objects::{register_created, unregister};
use crate::emulator::{
    device::{DEVICES, EmulatedDevice},
    faults::MayFail,
    object_table::{ObjectId, ObjectInfo},
    raw::array,
};

fn check_pool_unused(device: &EmulatedDevice, call: &str, pool: vk::CommandPool) {
    let in_pool = |id| device.gpu.objects.lock().live.get(&id).is_some_and(|it| it.pool == pool);
    device.gpu.schedule.check_unused(device, call, in_pool);
}

/// # Safety
/// As for `vkCreateCommandPool`.
pub unsafe extern "system" fn create_command_pool(
    handle: vk::Device,
    info: *const vk::CommandPoolCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    out: *mut vk::CommandPool,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and the real family has the device's queue.
    unsafe {
        let (device, family) = (DEVICES.get(handle), (*info).queue_family_index);
        device.fallible(MayFail::Memory, || {
            let real_family = device.queues.real_family;
            if real_family.is_some() && !device.queues.names().any(|it| it.family == family) {
                let rule = format!("the device has no queue of family {family}");
                return Err(device.gpu.refuse("vkCreateCommandPool", rule));
            }
            let info = (*info).queue_family_index(real_family.unwrap_or(family));
            let result = (device.real.create_command_pool)(handle, &info, allocator, out);
            register_created(&device, result, out, ObjectInfo { family, ..ObjectInfo::default() })
        })
    }
}

/// # Safety
/// As for `vkDestroyCommandPool`.
pub unsafe extern "system" fn destroy_command_pool(
    handle: vk::Device,
    pool: vk::CommandPool,
    allocator: *const vk::AllocationCallbacks,
) {
    if pool.is_null() {
        return;
    }
    // SAFETY: the handle is the caller's.
    let device = unsafe { DEVICES.get(handle) };
    check_pool_unused(&device, "vkDestroyCommandPool", pool);
    unregister(&device, pool);
    let in_pool =
        |id: &ObjectId, it: &mut ObjectInfo| id.owner == handle.as_raw() && it.pool == pool;
    let freed: Vec<_> = device.gpu.objects.lock().live.extract_if(in_pool).collect();
    device.track(|tracker| freed.iter().for_each(|&(id, _)| tracker.forget(id)));
    // SAFETY: the arguments are the caller's.
    unsafe { (device.real.destroy_command_pool)(handle, pool, allocator) };
}

/// # Safety
/// As for `vkAllocateCommandBuffers`.
pub unsafe extern "system" fn allocate_command_buffers(
    handle: vk::Device,
    info: *const vk::CommandBufferAllocateInfo,
    out: *mut vk::CommandBuffer,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and `out` has room for `count` handles.
    unsafe {
        let (device, pool, count) =
            (DEVICES.get(handle), (*info).command_pool, (*info).command_buffer_count);
        // A failure must leave every handle null.
        out.write_bytes(0, count as usize);
        device.fallible(MayFail::Memory, || {
            (device.real.allocate_command_buffers)(handle, info, out).result()?;
            let family = device.with_object(device.id(pool), |it| it.family).unwrap_or_default();
            for &commands in array(out, count) {
                device.gpu.created(
                    device.id(commands),
                    ObjectInfo { pool, family, ..ObjectInfo::default() },
                );
            }
            Ok(vk::Result::SUCCESS)
        })
    }
}

/// # Safety
/// As for `vkFreeCommandBuffers`.
pub unsafe extern "system" fn free_command_buffers(
    handle: vk::Device,
    pool: vk::CommandPool,
    count: u32,
    buffers: *const vk::CommandBuffer,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(handle);
        array(buffers, count).iter().for_each(|&commands| unregister(&device, commands));
        (device.real.free_command_buffers)(handle, pool, count, buffers);
    }
}

/// # Safety
/// As for `vkResetCommandPool`.
pub unsafe extern "system" fn reset_command_pool(
    handle: vk::Device,
    pool: vk::CommandPool,
    flags: vk::CommandPoolResetFlags,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(handle);
        check_pool_unused(&device, "vkResetCommandPool", pool);
        device.fallible(MayFail::DeviceMemory, || {
            Ok((device.real.reset_command_pool)(handle, pool, flags))
        })
    }
}

/// # Safety
/// As for `vkResetCommandBuffer`.
pub unsafe extern "system" fn reset_command_buffer(
    commands: vk::CommandBuffer,
    flags: vk::CommandBufferResetFlags,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(commands);
        device.check_unused("vkResetCommandBuffer", commands);
        device.fallible(MayFail::DeviceMemory, || {
            Ok((device.real.reset_command_buffer)(commands, flags))
        })
    }
}

/// # Safety
/// As for `vkBeginCommandBuffer`.
pub unsafe extern "system" fn begin_command_buffer(
    commands: vk::CommandBuffer,
    info: *const vk::CommandBufferBeginInfo,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(commands);
        device.check_unused("vkBeginCommandBuffer", commands);
        device.with_object(device.id(commands), |it| it.has_refused_command = false);
        device.track(|tracker| tracker.recording(commands).clear());
        device.fallible(MayFail::Memory, || Ok((device.real.begin_command_buffer)(commands, info)))
    }
}

/// # Safety
/// As for `vkEndCommandBuffer`.
pub unsafe extern "system" fn end_command_buffer(commands: vk::CommandBuffer) -> vk::Result {
    // SAFETY: the argument is the caller's.
    unsafe {
        let device = DEVICES.get(commands);
        // Even a failed end stops the recording, and the program may then begin again.
        let result = (device.real.end_command_buffer)(commands);
        device.fallible(MayFail::Memory, || {
            match device.with_object(device.id(commands), |it| it.has_refused_command) {
                Some(true) => Err(vk::Result::ERROR_FEATURE_NOT_PRESENT),
                _ => Ok(result),
            }
        })
    }
}
