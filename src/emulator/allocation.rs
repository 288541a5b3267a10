//! One `VkDeviceMemory` of an emulated type.
//!
//! Whatever properties its type claims, the allocation is real host-coherent memory that stays
//! mapped. The emulator can therefore fill it with poison, and can imitate the CPU's cache for a
//! type that is not coherent.

use std::{
    alloc,
    ops::Range,
    ptr::{self, NonNull},
    sync::atomic::Ordering::Relaxed,
};

use ash::{
    prelude::VkResult,
    vk::{self, MemoryPropertyFlags as Flags},
};
use parking_lot::Mutex;

use super::{
    POISON,
    device::EmulatedDevice,
    object_table::ObjectId,
    raw::{chain, find},
};

/// The real memory type behind every emulated one, and the real driver's limits on it.
pub struct BackingMemoryType {
    pub type_index: u32,
    pub max_size: u64,
    pub max_count: u32,
}

impl BackingMemoryType {
    pub fn choose(
        memory: &vk::PhysicalDeviceMemoryProperties,
        max_size: u64,
        max_count: u32,
    ) -> Option<Self> {
        let (index, chosen) = (memory.memory_types_as_slice().iter().enumerate())
            .filter(|(_, it)| {
                it.property_flags.contains(Flags::HOST_VISIBLE | Flags::HOST_COHERENT)
            })
            .min_by_key(|(_, it)| !it.property_flags.contains(Flags::HOST_CACHED))?;
        let heap_size = memory.memory_heaps[chosen.heap_index as usize].size;
        Some(Self { type_index: index as u32, max_size: max_size.min(heap_size), max_count })
    }
}

/// One allocation of the program's, and the real memory behind it.
pub struct EmulatedMemory {
    pub handle: vk::DeviceMemory,
    pub memory_type: vk::MemoryType,
    /// The index of `memory_type` in the layout.
    pub type_index: u32,
    pub size: u64,
    /// The offset of byte 0 in the real allocation. The padding is 0 unless the layout promises a
    /// larger map alignment than the real mapping happened to have.
    pub padding: u64,
    /// The only resource that may be bound to this memory, if the allocation is dedicated.
    pub dedicated_to: Option<ObjectId>,
    /// The range that the program has mapped.
    pub mapping: Mutex<Option<Range<u64>>>,
    /// The bytes as the GPU sees them.
    device_bytes: *mut u8,
    /// The bytes as the CPU sees them, if the memory type is host-visible and not coherent.
    host_copy: Option<HostCacheCopy>,
}

// SAFETY: the pointers lead to plain bytes that any thread may use. Vulkan makes the program
// synchronize its uses of them.
unsafe impl Send for EmulatedMemory {}
// SAFETY: as for `Send`.
unsafe impl Sync for EmulatedMemory {}

impl EmulatedMemory {
    /// # Safety
    /// As for `vkAllocateMemory`. The size is at most `device.backing.max_size`.
    pub unsafe fn new(
        device: &EmulatedDevice,
        info: &vk::MemoryAllocateInfo,
        allocator: *const vk::AllocationCallbacks,
        memory_type: vk::MemoryType,
    ) -> VkResult<Self> {
        let (size, flags) = (info.allocation_size, memory_type.property_flags);
        let length = usize::try_from(size).map_err(|_| vk::Result::ERROR_OUT_OF_HOST_MEMORY)?;
        let alignment = device.gpu.layout.min_memory_map_alignment as usize;
        let coherent = flags.contains(Flags::HOST_COHERENT);
        let needs_copy = flags.contains(Flags::HOST_VISIBLE) && !coherent;
        let host_copy = needs_copy.then(|| HostCacheCopy::new(length, alignment)).transpose()?;

        // SAFETY: the caller's promise covers the driver's calls. Both copies have `length` bytes
        // past their padding, and nothing else knows of them yet.
        unsafe {
            let external = chain(info.p_next).any(|(tag, _)| EXTERNAL_MEMORY.contains(&tag));
            let (mut handle, mut device_bytes) = allocate_mapped(device, *info, allocator)?;
            let mut padding = 0;
            if coherent && !external && device_bytes.align_offset(alignment) != 0 {
                (device.real.free_memory)(device.handle, handle, allocator);
                // A dedicated allocation may not be padded, so only the flags carry over.
                let mut flags: Option<vk::MemoryAllocateFlagsInfo> = find(info.p_next).copied();
                let mut padded =
                    vk::MemoryAllocateInfo::default().allocation_size(size + alignment as u64);
                if let Some(flags) = &mut flags {
                    flags.p_next = ptr::null();
                    padded = padded.push_next(flags);
                }
                (handle, device_bytes) = allocate_mapped(device, padded, allocator)?;
                padding = device_bytes.align_offset(alignment);
                device_bytes = device_bytes.add(padding);
            }
            if device.gpu.poison.load(Relaxed) && !external {
                device_bytes.write_bytes(POISON, length);
                if let Some(copy) = &host_copy {
                    copy.bytes.write_bytes(POISON, length);
                }
            }
            let dedicated_to =
                find::<vk::MemoryDedicatedAllocateInfo>(info.p_next).and_then(|it| {
                    [device.id(it.buffer), device.id(it.image)]
                        .into_iter()
                        .find(|id| id.handle != 0)
                });
            Ok(Self {
                handle,
                dedicated_to,
                memory_type,
                type_index: info.memory_type_index,
                size,
                padding: padding as u64,
                mapping: Mutex::new(None),
                device_bytes,
                host_copy,
            })
        }
    }

    /// The address of byte 0 for the program.
    pub fn host_bytes(&self) -> *mut u8 {
        self.host_copy.as_ref().map_or(self.device_bytes, |copy| copy.bytes)
    }

    /// Copies bytes between what the CPU sees and what the GPU sees, if those differ.
    ///
    /// # Safety
    /// The memory has not been freed, and `range` lies within it.
    pub unsafe fn flush_or_invalidate(&self, direction: CacheOp, range: Range<u64>) {
        let Some(copy) = &self.host_copy else { return };
        let (from, to) = match direction {
            CacheOp::Flush => (copy.bytes, self.device_bytes),
            CacheOp::Invalidate => (self.device_bytes, copy.bytes),
        };
        let (start, length) = (range.start as usize, (range.end - range.start) as usize);
        // SAFETY: the range lies within both copies, which are separate allocations.
        unsafe { ptr::copy_nonoverlapping(from.add(start), to.add(start), length) };
    }
}

/// The two operations that move bytes between the CPU's cache and non-coherent memory.
#[derive(Clone, Copy)]
pub enum CacheOp {
    Flush,
    Invalidate,
}

/// The structures that mark an allocation as shared with something outside the device. The emulator
/// neither poisons nor pads such memory.
const EXTERNAL_MEMORY: [vk::StructureType; 5] = [
    vk::StructureType::EXPORT_MEMORY_ALLOCATE_INFO,
    vk::StructureType::IMPORT_MEMORY_FD_INFO_KHR,
    vk::StructureType::IMPORT_MEMORY_HOST_POINTER_INFO_EXT,
    vk::StructureType::IMPORT_MEMORY_WIN32_HANDLE_INFO_KHR,
    vk::StructureType::IMPORT_ANDROID_HARDWARE_BUFFER_INFO_ANDROID,
];

/// Allocates and maps real memory of the backing type.
///
/// # Safety
/// As for `vkAllocateMemory`, but the memory type is ignored.
unsafe fn allocate_mapped(
    device: &EmulatedDevice,
    info: vk::MemoryAllocateInfo,
    allocator: *const vk::AllocationCallbacks,
) -> VkResult<(vk::DeviceMemory, *mut u8)> {
    let info = info.memory_type_index(device.backing.type_index);
    let (mut handle, mut bytes) = (vk::DeviceMemory::null(), ptr::null_mut());
    // SAFETY: the caller's promise. The memory is host-visible, new and so not yet mapped.
    unsafe {
        (device.real.allocate_memory)(device.handle, &info, allocator, &mut handle).result()?;
        let flags = vk::MemoryMapFlags::empty();
        if (device.real.map_memory)(device.handle, handle, 0, vk::WHOLE_SIZE, flags, &mut bytes)
            != vk::Result::SUCCESS
        {
            (device.real.free_memory)(device.handle, handle, allocator);
            return Err(vk::Result::ERROR_OUT_OF_HOST_MEMORY);
        }
    }
    Ok((handle, bytes.cast()))
}

/// Heap memory that stands in for the CPU's cache of a non-coherent allocation. The program's
/// mapping points here, and only a flush or an invalidate moves bytes to or from the real memory.
struct HostCacheCopy {
    block: NonNull<u8>,
    layout: alloc::Layout,
    bytes: *mut u8,
}

impl HostCacheCopy {
    fn new(length: usize, alignment: usize) -> VkResult<Self> {
        let no_memory = vk::Result::ERROR_OUT_OF_HOST_MEMORY;
        // The block is aligned by hand, because the system allocator writes zeros to every page
        // when it is asked for a large alignment.
        let layout =
            alloc::Layout::array::<u8>(length.saturating_add(alignment)).map_err(|_| no_memory)?;
        // SAFETY: the size is not 0, since `alignment` is not.
        let block = NonNull::new(unsafe { alloc::alloc_zeroed(layout) }).ok_or(no_memory)?;
        let bytes = block.as_ptr().wrapping_add(block.align_offset(alignment));
        Ok(Self { block, layout, bytes })
    }
}

impl Drop for HostCacheCopy {
    fn drop(&mut self) {
        // SAFETY: `new` allocated the block with this layout.
        unsafe { alloc::dealloc(self.block.as_ptr(), self.layout) };
    }
}
