//! What a program attaches to objects: names, tags, labels and private data.

use std::ffi::CStr;

use ash::vk::{self, Handle};

use crate::emulator::{
    device::{DEVICES, EmulatedDevice},
    faults::MayFail,
    object_table::ObjectId,
};

/// Runs `call` with an object's handle. An emulated queue's handle is first replaced with the real
/// queue's, because the driver does not know the emulated one.
fn with_real_handle<R>(
    device: &EmulatedDevice,
    kind: vk::ObjectType,
    handle: u64,
    call: impl FnOnce(u64) -> R,
) -> R {
    match kind {
        vk::ObjectType::QUEUE => call(device.queues.lock_real(Handle::from_raw(handle)).as_raw()),
        _ => call(handle),
    }
}

/// # Safety
/// As for `vkSetDebugUtilsObjectTagEXT`.
pub unsafe extern "system" fn set_debug_utils_object_tag_ext(
    handle: vk::Device,
    info: *const vk::DebugUtilsObjectTagInfoEXT,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let (device, info) = (DEVICES.get(handle), &*info);
        with_real_handle(&device, info.object_type, info.object_handle, |object_handle| {
            let info = vk::DebugUtilsObjectTagInfoEXT { object_handle, ..*info };
            (device.real.set_debug_utils_object_tag_ext)(handle, &info)
        })
    }
}

macro_rules! private_data_hooks {
    ($($name:ident($Data:ty) $(-> $Out:ty)?;)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name(
            handle: vk::Device,
            kind: vk::ObjectType,
            object: u64,
            slot: vk::PrivateDataSlot,
            data: $Data,
        ) $(-> $Out)? {
            // SAFETY: the arguments are the caller's.
            unsafe {
                let device = DEVICES.get(handle);
                with_real_handle(&device, kind, object, |it| (device.real.$name)(handle, kind, it, slot, data))
            }
        }
    )*};
}

private_data_hooks! {
    set_private_data(u64) -> vk::Result;
    get_private_data(*mut u64);
}

/// # Safety
/// As for `vkSetDebugUtilsObjectNameEXT`.
pub unsafe extern "system" fn set_debug_utils_object_name_ext(
    handle: vk::Device,
    info: *const vk::DebugUtilsObjectNameInfoEXT,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let (device, info) = (DEVICES.get(handle), &*info);
        device.fallible(MayFail::Memory, || {
            with_real_handle(&device, info.object_type, info.object_handle, |object_handle| {
                let info = vk::DebugUtilsObjectNameInfoEXT { object_handle, ..*info };
                (device.real.set_debug_utils_object_name_ext)(handle, &info).result()
            })?;
            let name = info
                .object_name_as_c_str()
                .filter(|name| !name.is_empty())
                .map(CStr::to_string_lossy);
            if let Some(name) = &name {
                device.gpu.note_debug_name(name);
            }
            let id = ObjectId {
                owner: handle.as_raw(),
                kind: info.object_type,
                handle: info.object_handle,
            };
            if let Some(object) = device.gpu.objects.lock().live.get_mut(&id)
                && object.name.as_deref() != name.as_deref()
            {
                object.name = name.map(String::from);
            }
            Ok(vk::Result::SUCCESS)
        })
    }
}

/// # Safety
/// `label` points to a valid structure.
unsafe fn note_label(device: &EmulatedDevice, label: *const vk::DebugUtilsLabelEXT) {
    // SAFETY: the caller's promise.
    if let Some(name) = unsafe { (*label).label_name_as_c_str() } {
        device.gpu.note_debug_name(&name.to_string_lossy());
    }
}

/// Defines hooks that record a debug label. The hooks for a queue lock the real queue, because
/// another thread may be submitting held work to it.
macro_rules! label_hooks {
    ($($name:ident($Target:ident) $($lock:ident)?;)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name(target: vk::$Target, label: *const vk::DebugUtilsLabelEXT) {
            // SAFETY: the arguments are the caller's.
            unsafe {
                let device = DEVICES.get(target);
                note_label(&device, label);
                $(
                    let real_queue = device.queues.$lock(target);
                    let target = *real_queue;
                )?
                (device.real.$name)(target, label);
            }
        }
    )*};
}

label_hooks! {
    cmd_begin_debug_utils_label_ext(CommandBuffer);
    cmd_insert_debug_utils_label_ext(CommandBuffer);
    queue_begin_debug_utils_label_ext(Queue) lock_real;
    queue_insert_debug_utils_label_ext(Queue) lock_real;
}

/// # Safety
/// As for `vkQueueEndDebugUtilsLabelEXT`.
pub unsafe extern "system" fn queue_end_debug_utils_label_ext(queue: vk::Queue) {
    // SAFETY: the argument is the caller's.
    unsafe {
        let device = DEVICES.get(queue);
        let real_queue = device.queues.lock_real(queue);
        (device.real.queue_end_debug_utils_label_ext)(*real_queue);
    }
}
