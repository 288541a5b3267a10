//! Which memory types a buffer or an image accepts, and binding it to one.

use ash::{
    prelude::VkResult,
    vk::{self, MemoryPropertyFlags as Flags},
};

use super::memory::find_allocation;
use crate::emulator::{
    device::{DEVICES, Device},
    faults::MayFail,
    raw::array,
};

/// Vulkan keeps lazily allocated memory for transient attachments. All other types are offered,
/// even those that need a feature: drivers do so too, and a program must pass them over itself.
fn refused_flags(transient: bool) -> Flags {
    if transient { Flags::empty() } else { Flags::LAZILY_ALLOCATED }
}

fn is_transient(device: &Device, image: vk::Image) -> bool {
    device.gpu.ledger.lock().live.get(&device.id(image)).is_some_and(|image| image.transient)
}

/// Replaces the real memory types in `requirements` with the layout's.
fn translate(device: &Device, requirements: &mut vk::MemoryRequirements, transient: bool) {
    let backed = requirements.memory_type_bits & (1 << device.backing.type_index) != 0;
    requirements.memory_type_bits = if backed {
        device.gpu.layout.type_bits_without(refused_flags(transient))
    } else {
        let cause = "the real driver cannot put this resource in host-visible memory; use a software driver";
        device.gpu.violation("memory requirements", cause);
        0
    };
}

/// Defines hooks that ask the driver for requirements, and translate them.
macro_rules! requirement_hooks {
    ($(
        $name:ident($device:ident, $subject:ident: $Subject:ty) -> $Out:ident$(.$field:ident)?,
        transient: $transient:expr;
    )*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name(handle: vk::Device, $subject: $Subject, out: *mut vk::$Out) {
            // SAFETY: the arguments are the caller's, and the driver initialises `out`.
            unsafe {
                let $device = DEVICES.get(handle);
                ($device.real.$name)(handle, $subject, out);
                translate(&$device, &mut (*out)$(.$field)?, $transient);
            }
        }
    )*};
}

requirement_hooks! {
    get_buffer_memory_requirements(device, buffer: vk::Buffer) -> MemoryRequirements,
    transient: false;

    get_buffer_memory_requirements2(device, info: *const vk::BufferMemoryRequirementsInfo2)
        -> MemoryRequirements2.memory_requirements,
    transient: false;

    get_device_buffer_memory_requirements(device, info: *const vk::DeviceBufferMemoryRequirements)
        -> MemoryRequirements2.memory_requirements,
    transient: false;

    get_image_memory_requirements(device, image: vk::Image) -> MemoryRequirements,
    transient: is_transient(&device, image);

    get_image_memory_requirements2(device, info: *const vk::ImageMemoryRequirementsInfo2)
        -> MemoryRequirements2.memory_requirements,
    transient: is_transient(&device, (*info).image);

    get_device_image_memory_requirements(device, info: *const vk::DeviceImageMemoryRequirements)
        -> MemoryRequirements2.memory_requirements,
    transient: (*(*info).p_create_info).usage.contains(vk::ImageUsageFlags::TRANSIENT_ATTACHMENT);
}

/// Checks a binding's memory type, and gives its offset in the real allocation.
fn real_offset(
    device: &Device,
    call: &str,
    memory: vk::DeviceMemory,
    offset: u64,
    transient: bool,
) -> VkResult<u64> {
    // An image that is bound to a swapchain names no memory.
    if memory == vk::DeviceMemory::null() {
        return Ok(offset);
    }
    let allocation = find_allocation(device, call, memory)?;
    if allocation.memory_type.property_flags.intersects(refused_flags(transient)) {
        return Err(device
            .gpu
            .refuse(call, "the memory's type is not in the resource's memoryTypeBits"));
    }
    Ok(offset.saturating_add(allocation.padding))
}

/// # Safety
/// As for `vkBindBufferMemory`.
pub unsafe extern "system" fn bind_buffer_memory(
    handle: vk::Device,
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    offset: u64,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and the offset names the same byte of the memory.
    unsafe {
        let device = DEVICES.get(handle);
        device.fallible(MayFail::Memory, || {
            let offset = real_offset(&device, "vkBindBufferMemory", memory, offset, false)?;
            Ok((device.real.bind_buffer_memory)(handle, buffer, memory, offset))
        })
    }
}

/// # Safety
/// As for `vkBindImageMemory`.
pub unsafe extern "system" fn bind_image_memory(
    handle: vk::Device,
    image: vk::Image,
    memory: vk::DeviceMemory,
    offset: u64,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and the offset names the same byte of the memory.
    unsafe {
        let device = DEVICES.get(handle);
        device.fallible(MayFail::Memory, || {
            let offset = real_offset(
                &device,
                "vkBindImageMemory",
                memory,
                offset,
                is_transient(&device, image),
            )?;
            Ok((device.real.bind_image_memory)(handle, image, memory, offset))
        })
    }
}

/// # Safety
/// As for `vkBindBufferMemory2`.
pub unsafe extern "system" fn bind_buffer_memory2(
    handle: vk::Device,
    count: u32,
    infos: *const vk::BindBufferMemoryInfo,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and each offset names the same byte of its memory.
    unsafe {
        let device = DEVICES.get(handle);
        device.fallible(MayFail::Memory, || {
            let mut infos = array(infos, count).to_vec();
            for it in &mut infos {
                it.memory_offset = real_offset(
                    &device,
                    "vkBindBufferMemory2",
                    it.memory,
                    it.memory_offset,
                    false,
                )?;
            }
            Ok((device.real.bind_buffer_memory2)(handle, count, infos.as_ptr()))
        })
    }
}

/// # Safety
/// As for `vkBindImageMemory2`.
pub unsafe extern "system" fn bind_image_memory2(
    handle: vk::Device,
    count: u32,
    infos: *const vk::BindImageMemoryInfo,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and each offset names the same byte of its memory.
    unsafe {
        let device = DEVICES.get(handle);
        device.fallible(MayFail::Memory, || {
            let mut infos = array(infos, count).to_vec();
            for it in &mut infos {
                let transient = is_transient(&device, it.image);
                it.memory_offset = real_offset(
                    &device,
                    "vkBindImageMemory2",
                    it.memory,
                    it.memory_offset,
                    transient,
                )?;
            }
            Ok((device.real.bind_image_memory2)(handle, count, infos.as_ptr()))
        })
    }
}
