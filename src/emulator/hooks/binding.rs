//! Which memory types a buffer or an image accepts, and binding it to one.

use std::ops::Range;

use ash::{
    prelude::VkResult,
    vk::{self, Handle, MemoryPropertyFlags as Flags},
};

use super::{memory::find_allocation, sharing::make_exclusive};
use crate::emulator::{
    GpuLayout, Habit,
    device::{DEVICES, EmulatedDevice},
    faults::MayFail,
    object_table::{ObjectId, ObjectInfo},
    raw::array,
};

/// The `memoryTypeBits` of a resource. Lazily allocated types are only for transient attachments,
/// and a layout may restrict optimally tiled images to some types. All other types are offered,
/// even those that need a feature. Real drivers offer them too, and a program must skip them
/// itself.
fn type_bits(layout: &GpuLayout, resource: &ObjectInfo) -> u32 {
    let refused = if resource.transient { Flags::empty() } else { Flags::LAZILY_ALLOCATED };
    let bits = layout.type_bits_without(refused);
    match bits & layout.existing_image_types().map(|index| 1 << index).sum::<u32>() {
        for_images if resource.tiled && for_images != 0 => for_images,
        _ => bits,
    }
}

fn type_bits_of(device: &EmulatedDevice, resource: ObjectId) -> u32 {
    let layout = &device.gpu.layout;
    (device.with_object(resource, |it| type_bits(layout, it)))
        .unwrap_or_else(|| type_bits(layout, &ObjectInfo::default()))
}

/// Replaces the real memory types in `requirements` with the layout's.
fn translate(device: &EmulatedDevice, requirements: &mut vk::MemoryRequirements, type_bits: u32) {
    let backed = requirements.memory_type_bits & (1 << device.backing.type_index) != 0;
    requirements.memory_type_bits = if backed {
        type_bits
    } else {
        let cause = "the real driver cannot put this resource in host-visible memory; use a software driver";
        device.gpu.violation("memory requirements", cause);
        0
    };
}

/// Defines hooks that ask the driver for a resource's requirements, and translate them.
macro_rules! requirement_hooks {
    ($($name:ident($subject:ident: $Subject:ty) -> $Out:ident$(.$field:ident)? of $resource:expr;)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name(handle: vk::Device, $subject: $Subject, out: *mut vk::$Out) {
            // SAFETY: the arguments are the caller's, and the driver initialises `out`.
            unsafe {
                let device = DEVICES.get(handle);
                (device.real.$name)(handle, $subject, out);
                let type_bits = type_bits_of(&device, device.id($resource));
                translate(&device, &mut (*out)$(.$field)?, type_bits);
            }
        }
    )*};
}

requirement_hooks! {
    get_buffer_memory_requirements(buffer: vk::Buffer) -> MemoryRequirements of buffer;
    get_image_memory_requirements(image: vk::Image) -> MemoryRequirements of image;
    get_buffer_memory_requirements2(info: *const vk::BufferMemoryRequirementsInfo2)
        -> MemoryRequirements2.memory_requirements of (*info).buffer;
    get_image_memory_requirements2(info: *const vk::ImageMemoryRequirementsInfo2)
        -> MemoryRequirements2.memory_requirements of (*info).image;
}

/// Defines the hooks that give the requirements of a resource which has not been created yet.
/// `$describe` builds the `ObjectInfo` that the resource would have.
macro_rules! planned_requirement_hooks {
    ($($call:literal: $name:ident($Info:ident), $describe:expr;)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name(
            handle: vk::Device,
            info: *const vk::$Info,
            out: *mut vk::MemoryRequirements2,
        ) {
            // SAFETY: the arguments are the caller's, and the driver initialises `out`.
            unsafe {
                let (device, mut plan) = (DEVICES.get(handle), *(*info).p_create_info);
                make_exclusive(&device, $call, &mut plan);
                (device.real.$name)(handle, &(*info).create_info(&plan), out);
                let type_bits = type_bits(&device.gpu.layout, &$describe(&plan));
                translate(&device, &mut (*out).memory_requirements, type_bits);
            }
        }
    )*};
}

planned_requirement_hooks! {
    "vkGetDeviceBufferMemoryRequirements":
    get_device_buffer_memory_requirements(DeviceBufferMemoryRequirements), |_| ObjectInfo::default();
    "vkGetDeviceImageMemoryRequirements":
    get_device_image_memory_requirements(DeviceImageMemoryRequirements), ObjectInfo::image;
}

/// Checks a binding, and gives its offset in the real allocation.
///
/// # Safety
/// `resource` is a live buffer or image of the device.
unsafe fn real_offset(
    device: &EmulatedDevice,
    call: &str,
    resource: ObjectId,
    memory: vk::DeviceMemory,
    offset: u64,
) -> VkResult<u64> {
    // An image that is bound to a swapchain names no memory.
    if memory == vk::DeviceMemory::null() {
        return Ok(offset);
    }
    let (gpu, allocation) = (&device.gpu, find_allocation(device, call, memory)?);
    if type_bits_of(device, resource) >> allocation.type_index & 1 == 0 {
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
            note_binding(device, resource, memory, offset..offset.saturating_add(needs.size))
        {
            gpu.violation(call, rule);
        }
    }
    Ok(offset.saturating_add(allocation.padding))
}

/// Records the bytes that a resource is bound to. If they alias another live resource, returns the
/// text of the violation.
fn note_binding(
    device: &EmulatedDevice,
    resource: ObjectId,
    memory: vk::DeviceMemory,
    bytes: Range<u64>,
) -> Option<String> {
    let live = &mut device.gpu.objects.lock().live;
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
