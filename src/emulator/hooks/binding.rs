//! Which memory types a buffer or an image accepts, and binding it to one.

use std::ops::Range;

use ash::{
    prelude::VkResult,
    vk::{self, Handle, MemoryPropertyFlags as Flags},
};

use super::memory::find_allocation;
use crate::emulator::{
    Habit,
    device::{DEVICES, Device},
    faults::MayFail,
    ledger::Id,
    raw::array,
};

/// Vulkan keeps lazily allocated memory for transient attachments. All other types are offered,
/// even those that need a feature: drivers do so too, and a program must pass them over itself.
fn refused_flags(transient: bool) -> Flags {
    if transient { Flags::empty() } else { Flags::LAZILY_ALLOCATED }
}

fn is_transient(device: &Device, resource: Id) -> bool {
    device.with_object(resource, |it| it.transient) == Some(true)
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
    transient: is_transient(&device, device.id(image));

    get_image_memory_requirements2(device, info: *const vk::ImageMemoryRequirementsInfo2)
        -> MemoryRequirements2.memory_requirements,
    transient: is_transient(&device, device.id((*info).image));

    get_device_image_memory_requirements(device, info: *const vk::DeviceImageMemoryRequirements)
        -> MemoryRequirements2.memory_requirements,
    transient: (*(*info).p_create_info).usage.contains(vk::ImageUsageFlags::TRANSIENT_ATTACHMENT);
}

/// Checks a binding, and gives its offset in the real allocation.
///
/// # Safety
/// `resource` is a live buffer or image of the device.
unsafe fn real_offset(
    device: &Device,
    call: &str,
    resource: Id,
    memory: vk::DeviceMemory,
    offset: u64,
) -> VkResult<u64> {
    // An image that is bound to a swapchain names no memory.
    if memory == vk::DeviceMemory::null() {
        return Ok(offset);
    }
    let (gpu, allocation) = (&device.gpu, find_allocation(device, call, memory)?);
    let refused = refused_flags(is_transient(device, resource));
    if allocation.memory_type.property_flags.intersects(refused) {
        return Err(gpu.refuse(call, "the memory's type is not in the resource's memoryTypeBits"));
    }
    if allocation.dedicated_to.is_some_and(|owner| owner != resource) {
        return Err(gpu.refuse(call, "the memory is dedicated to another resource"));
    }
    if gpu.habits.has(Habit::NoAliasing) {
        let (real, mut needs) = (&device.real, vk::MemoryRequirements::default());
        // SAFETY: the caller's promise.
        unsafe {
            if resource.kind == vk::ObjectType::IMAGE {
                let image = vk::Image::from_raw(resource.handle);
                (real.get_image_memory_requirements)(device.handle, image, &mut needs);
            } else {
                let buffer = vk::Buffer::from_raw(resource.handle);
                (real.get_buffer_memory_requirements)(device.handle, buffer, &mut needs);
            }
        }
        if let Some(rule) =
            occupy(device, resource, memory, offset..offset.saturating_add(needs.size))
        {
            gpu.violation(call, rule);
        }
    }
    Ok(offset.saturating_add(allocation.padding))
}

/// Notes where a resource lies, and describes a live one that it aliases.
fn occupy(
    device: &Device,
    resource: Id,
    memory: vk::DeviceMemory,
    bytes: Range<u64>,
) -> Option<String> {
    let live = &mut device.gpu.ledger.lock().live;
    let object = live.get_mut(&resource)?;
    object.bound_to = Some((memory, bytes.clone()));
    let tiled = object.tiled;
    live.iter().filter(|&(&id, _)| id != resource && id.owner == resource.owner).find_map(
        |(id, other)| {
            let (_, taken) = other.bound_to.as_ref().filter(|(it, _)| *it == memory)?;
            let page =
                if other.tiled == tiled { 1 } else { device.gpu.layout.buffer_image_granularity };
            let pages = |bytes: &Range<u64>| bytes.start / page..bytes.end.div_ceil(page);
            let (ours, theirs) = (pages(&bytes), pages(taken));
            (ours.start < theirs.end && theirs.start < ours.end).then(|| {
                let other = other.describe(id);
                format!("bytes {bytes:?} alias {other} at {taken:?}, at a granularity of {page}")
            })
        },
    )
}

/// Defines the hooks that bind one resource of a kind, and several.
macro_rules! bind_hooks {
    ($($call:literal: $one:ident($Handle:ident), $many:ident($Info:ident.$field:ident);)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $one(
            handle: vk::Device,
            resource: vk::$Handle,
            memory: vk::DeviceMemory,
            offset: u64,
        ) -> vk::Result {
            // SAFETY: the arguments are the caller's, and the offset names the same byte.
            unsafe {
                let device = DEVICES.get(handle);
                device.fallible(MayFail::Memory, || {
                    let offset = real_offset(&device, $call, device.id(resource), memory, offset)?;
                    Ok((device.real.$one)(handle, resource, memory, offset))
                })
            }
        }

        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $many(
            handle: vk::Device,
            count: u32,
            infos: *const vk::$Info,
        ) -> vk::Result {
            // SAFETY: the arguments are the caller's, and each offset names the same byte.
            unsafe {
                let device = DEVICES.get(handle);
                device.fallible(MayFail::Memory, || {
                    let mut infos = array(infos, count).to_vec();
                    for it in &mut infos {
                        let (call, resource) = (concat!($call, "2"), device.id(it.$field));
                        it.memory_offset =
                            real_offset(&device, call, resource, it.memory, it.memory_offset)?;
                    }
                    Ok((device.real.$many)(handle, count, infos.as_ptr()))
                })
            }
        }
    )*};
}

bind_hooks! {
    "vkBindBufferMemory": bind_buffer_memory(Buffer), bind_buffer_memory2(BindBufferMemoryInfo.buffer);
    "vkBindImageMemory": bind_image_memory(Image), bind_image_memory2(BindImageMemoryInfo.image);
}
