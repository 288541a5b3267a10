//! Allocating, mapping, flushing and invalidating.
//!
//! The driver sees none of the program's maps and flushes, so their rules are checked here.

use std::{ffi::c_void, ops::Range, sync::Arc};

use ash::{
    prelude::VkResult,
    vk::{self, Handle, MemoryPropertyFlags as Flags},
};

use crate::emulator::{
    Habit,
    allocation::{CacheOp, EmulatedMemory},
    device::{DEVICES, EmulatedDevice},
    faults::MayFail,
    object_table::ObjectInfo,
    raw::array,
};

pub fn find_allocation(
    device: &EmulatedDevice,
    call: &str,
    memory: vk::DeviceMemory,
) -> VkResult<Arc<EmulatedMemory>> {
    let found = device.allocations.lock().get(&memory).cloned();
    found.ok_or_else(|| device.gpu.refuse(call, format!("{memory:?} is not a live allocation")))
}

/// # Safety
/// As for `vkAllocateMemory`.
pub unsafe extern "system" fn allocate_memory(
    handle: vk::Device,
    info: *const vk::MemoryAllocateInfo,
    allocator: *const vk::AllocationCallbacks,
    out: *mut vk::DeviceMemory,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    let (device, info) = unsafe { (DEVICES.get(handle), &*info) };
    let (gpu, size) = (&device.gpu, info.allocation_size);
    gpu.memory_call_blocker.park_if_requested();
    let allocate = || {
        if gpu.faults.next_allocation_fails() {
            return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
        }
        let memory_type = check_allocation(&device, info)?;
        let heap = memory_type.heap_index as usize;
        gpu.reserve(heap, size)?;
        // SAFETY: the arguments are the caller's, and the size was checked.
        let allocation = unsafe { EmulatedMemory::new(&device, info, allocator, memory_type) }
            .inspect_err(|_| gpu.give_back(heap, size))?;

        // The limit is checked again under the same lock as the insertion, so that racing threads
        // cannot exceed it together.
        let (memory, limit) = (allocation.handle, gpu.layout.max_memory_allocation_count);
        let mut allocations = device.allocations.lock();
        if allocations.len() >= limit as usize {
            drop(allocations);
            // SAFETY: the memory is new, and no one else knows of it.
            unsafe { (device.real.free_memory)(handle, memory, allocator) };
            gpu.give_back(heap, size);
            return Err(too_many_allocations(&device));
        }
        allocations.insert(memory, Arc::new(allocation));
        drop(allocations);
        gpu.created(device.id(memory), ObjectInfo::sized(size));
        // SAFETY: the caller gave `out` for this.
        unsafe { out.write(memory) };
        Ok(vk::Result::SUCCESS)
    };
    device.fallible(MayFail::Memory, || {
        allocate().inspect_err(|&error| {
            let is_shortage = error != vk::Result::ERROR_VALIDATION_FAILED_EXT;
            gpu.count(|counts| counts.refused_allocations += u64::from(is_shortage));
        })
    })
}

fn too_many_allocations(device: &EmulatedDevice) -> vk::Result {
    let limit = device.gpu.layout.max_memory_allocation_count;
    device.gpu.violation(
        "vkAllocateMemory",
        format!("more allocations than maxMemoryAllocationCount, {limit}"),
    );
    vk::Result::ERROR_TOO_MANY_OBJECTS
}

fn check_allocation(
    device: &EmulatedDevice,
    info: &vk::MemoryAllocateInfo,
) -> VkResult<vk::MemoryType> {
    let (layout, index, size) = (&device.gpu.layout, info.memory_type_index, info.allocation_size);
    let refuse = |rule: String| device.gpu.refuse("vkAllocateMemory", rule);
    let Some(&memory_type) = layout.types.get(index as usize) else {
        return Err(refuse(format!("there is no memory type {index}")));
    };
    if size == 0 {
        return Err(refuse("the size is 0".into()));
    }
    let forbidden = memory_type.property_flags & device.forbidden_memory;
    if !forbidden.is_empty() {
        return Err(refuse(format!(
            "memory type {index} is {forbidden:?}, whose feature is not enabled"
        )));
    }
    let live = device.allocations.lock().len();
    if live >= layout.max_memory_allocation_count as usize {
        return Err(too_many_allocations(device));
    }
    // Exceeding these size limits or the real driver's count is not the program's fault, so it
    // gives out-of-memory and no violation.
    if size > layout.max_memory_allocation_size.min(device.backing.max_size)
        || live >= device.backing.max_count as usize
    {
        return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
    }
    Ok(memory_type)
}

/// # Safety
/// As for `vkFreeMemory`.
pub unsafe extern "system" fn free_memory(
    handle: vk::Device,
    memory: vk::DeviceMemory,
    allocator: *const vk::AllocationCallbacks,
) {
    if memory == vk::DeviceMemory::null() {
        return;
    }
    // SAFETY: the handle is the caller's.
    let device = unsafe { DEVICES.get(handle) };
    device.gpu.memory_call_blocker.park_if_requested();
    // The emulator does not know which memory commands use, so any may be in use.
    device.check_not_pending_after_loss("vkFreeMemory", |id| {
        id.kind == vk::ObjectType::COMMAND_BUFFER
    });
    let Ok(allocation) = find_allocation(&device, "vkFreeMemory", memory) else {
        return;
    };
    device.allocations.lock().remove(&memory);
    device.gpu.objects.lock().live.remove(&device.id(memory));
    if device.gpu.habits.has(Habit::NoAliasing) {
        // A resource may outlive its memory, whose handle the next allocation may get.
        let live = &mut device.gpu.objects.lock().live;
        for (_, object) in live.iter_mut().filter(|(id, _)| id.owner == handle.as_raw()) {
            object.bound_to.take_if(|(it, _)| *it == memory);
        }
    }
    // SAFETY: the arguments are the caller's.
    unsafe { (device.real.free_memory)(handle, memory, allocator) };
    device.gpu.give_back(allocation.memory_type.heap_index as usize, allocation.size);
}

/// The bytes that an offset and a size select, if there are some and all lie within `bounds`.
fn select(offset: u64, size: u64, bounds: &Range<u64>) -> Result<Range<u64>, String> {
    let end = if size == vk::WHOLE_SIZE { bounds.end } else { offset.saturating_add(size) };
    if size == 0 {
        Err("the size is 0".into())
    } else if bounds.contains(&offset) && end <= bounds.end {
        Ok(offset..end)
    } else {
        Err(format!("bytes {offset}..{end} are outside {bounds:?}"))
    }
}

/// # Safety
/// As for `vkMapMemory`.
pub unsafe extern "system" fn map_memory(
    handle: vk::Device,
    memory: vk::DeviceMemory,
    offset: u64,
    size: u64,
    _flags: vk::MemoryMapFlags,
    out: *mut *mut c_void,
) -> vk::Result {
    // SAFETY: the handle is the caller's.
    let device = unsafe { DEVICES.get(handle) };
    device.fallible(MayFail::Memory, || {
        let refuse = |rule: &str| {
            device.gpu.violation("vkMapMemory", rule);
            vk::Result::ERROR_MEMORY_MAP_FAILED
        };
        let allocation = find_allocation(&device, "vkMapMemory", memory)?;
        if !allocation.memory_type.property_flags.contains(Flags::HOST_VISIBLE) {
            return Err(refuse("the memory is not host-visible"));
        }
        let range = select(offset, size, &(0..allocation.size)).map_err(|rule| refuse(&rule))?;
        let mut mapping = allocation.mapping.lock();
        if mapping.is_some() {
            return Err(refuse("the memory is already mapped"));
        }
        *mapping = Some(range);
        // SAFETY: the offset is within the allocation, and the caller gave `out` for this.
        unsafe { out.write(allocation.host_bytes().add(offset as usize).cast()) };
        Ok(vk::Result::SUCCESS)
    })
}

/// # Safety
/// As for `vkMapMemory2KHR`.
pub unsafe extern "system" fn map_memory2_khr(
    handle: vk::Device,
    info: *const vk::MemoryMapInfoKHR,
    out: *mut *mut c_void,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe { map_memory(handle, (*info).memory, (*info).offset, (*info).size, (*info).flags, out) }
}

/// # Safety
/// As for `vkUnmapMemory`.
pub unsafe extern "system" fn unmap_memory(handle: vk::Device, memory: vk::DeviceMemory) {
    // SAFETY: the handle is the caller's.
    let device = unsafe { DEVICES.get(handle) };
    if let Ok(allocation) = find_allocation(&device, "vkUnmapMemory", memory)
        && allocation.mapping.lock().take().is_none()
    {
        device.gpu.violation("vkUnmapMemory", "the memory is not mapped");
    }
}

/// # Safety
/// As for `vkUnmapMemory2KHR`.
pub unsafe extern "system" fn unmap_memory2_khr(
    handle: vk::Device,
    info: *const vk::MemoryUnmapInfoKHR,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe { unmap_memory(handle, (*info).memory) };
    vk::Result::SUCCESS
}

/// # Safety
/// As for `vkFlushMappedMemoryRanges`.
pub unsafe extern "system" fn flush_mapped_memory_ranges(
    handle: vk::Device,
    count: u32,
    ranges: *const vk::MappedMemoryRange,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe { flush_or_invalidate(&DEVICES.get(handle), CacheOp::Flush, array(ranges, count)) }
}

/// # Safety
/// As for `vkInvalidateMappedMemoryRanges`.
pub unsafe extern "system" fn invalidate_mapped_memory_ranges(
    handle: vk::Device,
    count: u32,
    ranges: *const vk::MappedMemoryRange,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe { flush_or_invalidate(&DEVICES.get(handle), CacheOp::Invalidate, array(ranges, count)) }
}

/// Flushes or invalidates mapped ranges. Like a driver, this returns success whatever the ranges
/// are, but it records a violation for each bad one.
///
/// # Safety
/// No other thread frees the memory that `ranges` name.
unsafe fn flush_or_invalidate(
    device: &EmulatedDevice,
    direction: CacheOp,
    ranges: &[vk::MappedMemoryRange],
) -> vk::Result {
    let (gpu, atom) = (&device.gpu, device.gpu.layout.non_coherent_atom_size);
    let call = match direction {
        CacheOp::Flush => "vkFlushMappedMemoryRanges",
        CacheOp::Invalidate => "vkInvalidateMappedMemoryRanges",
    };
    let apply_to_range = |range: &vk::MappedMemoryRange| -> VkResult<()> {
        let allocation = find_allocation(device, call, range.memory)?;
        let mapping = allocation.mapping.lock().clone();
        let mapping = mapping.ok_or_else(|| gpu.refuse(call, "the memory is not mapped"))?;
        let bytes =
            select(range.offset, range.size, &mapping).map_err(|rule| gpu.refuse(call, rule))?;
        let atoms =
            bytes.start / atom * atom..bytes.end.next_multiple_of(atom).min(allocation.size);
        if atoms != bytes {
            gpu.violation(
                call,
                format!("bytes {bytes:?} are not aligned to nonCoherentAtomSize, {atom}"),
            );
        }
        // SAFETY: the memory is live, and `atoms` was cut to its size.
        unsafe { allocation.flush_or_invalidate(direction, atoms) };
        Ok(())
    };
    device.fallible(MayFail::Memory, || {
        if ranges.is_empty() {
            gpu.violation(call, "there are no ranges");
        }
        let done = ranges.iter().filter(|range| apply_to_range(range).is_ok()).count() as u64;
        gpu.count(|counts| match direction {
            CacheOp::Flush => counts.flushes += done,
            CacheOp::Invalidate => counts.invalidates += done,
        });
        Ok(vk::Result::SUCCESS)
    })
}
