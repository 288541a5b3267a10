//! One block of device memory, allocated through gpu-allocator.
//!
//! Allocating or freeing a block can take milliseconds, so neither needs the device's state to be
//! locked. gpu-allocator's own suballocation and choice of memory type are bypassed: each block is
//! a dedicated allocation that allows a single type. So the library holds exactly the memory that
//! it asks for.

use std::sync::{Arc, Mutex, PoisonError};

use ash::vk;
use gpu_allocator::vulkan::{self, AllocationCreateDesc, AllocationScheme, AllocatorCreateDesc};
use gpu_allocator::{AllocationError, MemoryLocation};

use super::allocation::{BufferOffset, Location};
use super::block_class::BlockClass;
use crate::error::{Error, Result, error};
use crate::vulkan::{Gpu, HostPtr};

/// A gpu-allocator instance, which the engine may be using too.
pub(crate) type SharedAllocator = Arc<Mutex<vulkan::Allocator>>;

/// The parameters of a [`Block`].
#[derive(Clone, Copy, Debug)]
pub(super) struct BlockDescriptor {
    pub class: BlockClass,
    pub memory_type: u32,
    pub heap: usize,
    pub size: u64,
    /// The image that the block is dedicated to, or null if the block is not dedicated to one.
    pub dedicated_image: vk::Image,
}

/// One `VkDeviceMemory`. Unless the block is for images, one `VkBuffer` covers all of it.
///
/// Dropping a block frees the memory and destroys the `VkBuffer`, so the owner must keep the block
/// until nothing uses its bytes.
pub(crate) struct Block {
    pub(super) descriptor: BlockDescriptor,
    buffer: vk::Buffer,
    allocation: vulkan::Allocation,
    allocator: SharedAllocator,
    gpu: Arc<Gpu>,
}

impl Block {
    /// Allocates a block, from the engine's allocator if there is one. Host-visible memory stays
    /// mapped until the block is dropped.
    pub(super) fn new(
        gpu: Arc<Gpu>,
        shared_allocator: Option<SharedAllocator>,
        descriptor: BlockDescriptor,
    ) -> Result<Self> {
        // Otherwise each block gets its own allocator, so that no thread waits on an allocator's
        // lock during another thread's call to the driver.
        let allocator = shared_allocator.map_or_else(|| new_allocator(&gpu), Ok)?;
        let (buffer, allocation) = Default::default();
        let mut block = Self { descriptor, buffer, allocation, allocator, gpu };
        let mut size = descriptor.size;
        if descriptor.class != BlockClass::Textures {
            let needs;
            (block.buffer, needs) = descriptor.class.create_buffer(&block.gpu, size)?;
            size = needs.size;
        }

        let memory_type_bits = 1 << descriptor.memory_type;
        let allocated = block.lock().allocate(&AllocationCreateDesc {
            name: descriptor.class.block_name(),
            requirements: vk::MemoryRequirements { size, alignment: 1, memory_type_bits },
            location: MemoryLocation::Unknown,
            linear: descriptor.class != BlockClass::Textures,
            // If the image is null, Vulkan lets any resource be bound to the memory.
            allocation_scheme: AllocationScheme::DedicatedImage(descriptor.dedicated_image),
        });
        block.allocation = allocated.map_err(|error| translate(&block.gpu, &error))?;
        if descriptor.class != BlockClass::Textures {
            // SAFETY: the buffer is new, and the memory was allocated to its requirements. The
            // memory type was chosen from the types that buffers of this class allow.
            let bound =
                unsafe { block.gpu.device.bind_buffer_memory(block.buffer, block.memory(), 0) };
            block.gpu.check("vkBindBufferMemory", bound)?;
            // SAFETY: nothing else has the buffer yet.
            unsafe { block.gpu.name(block.buffer, descriptor.class.block_name()) };
        }
        Ok(block)
    }

    pub(super) fn memory(&self) -> vk::DeviceMemory {
        // SAFETY: the allocation is the whole `VkDeviceMemory`, and the library never frees or maps
        // the memory through this handle.
        unsafe { self.allocation.memory() }
    }

    /// The size of the `VkDeviceMemory`. This can be a little more than the descriptor's size, if
    /// the block's `VkBuffer` requires more.
    pub(super) fn allocated(&self) -> u64 {
        self.allocation.size()
    }

    /// Returns the location of the block's first byte. `id` is the id that the block will have.
    pub(super) fn start(&self, id: usize) -> Location {
        use vk::MemoryPropertyFlags as Flags;
        let has = |flag| self.allocation.memory_properties().contains(flag);
        let host = (self.allocation.mapped_ptr()).map(|ptr| {
            HostPtr::new(ptr.cast(), has(Flags::HOST_CACHED), has(Flags::HOST_COHERENT))
        });
        Location { gpu: BufferOffset { buffer: self.buffer, offset: 0 }, host, block: id }
    }

    fn lock(&self) -> std::sync::MutexGuard<'_, vulkan::Allocator> {
        self.allocator.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: the buffer is ours or null, and the block's owner ensures that nothing uses it.
        unsafe { self.gpu.device.destroy_buffer(self.buffer, None) };
        let allocation = std::mem::take(&mut self.allocation);
        // Freeing fails only for an allocation from some other allocator.
        let _ = self.lock().free(allocation);
    }
}

fn new_allocator(gpu: &Gpu) -> Result<SharedAllocator> {
    let created = vulkan::Allocator::new(&AllocatorCreateDesc {
        instance: gpu.instance.clone(),
        device: gpu.device.clone(),
        physical_device: gpu.physical_device,
        debug_settings: Default::default(),
        buffer_device_address: gpu.device_address,
        allocation_sizes: Default::default(),
    });
    Ok(Arc::new(Mutex::new(created.map_err(|error| translate(gpu, &error))?)))
}

/// Converts an error from gpu-allocator, which reports most driver errors only as text. Every error
/// except device loss is treated as out of memory.
fn translate(gpu: &Gpu, error: &AllocationError) -> Error {
    let (lost, text) = (vk::Result::ERROR_DEVICE_LOST, error.to_string());
    if text.contains(&format!("{lost:?}")) || text.contains(&lost.to_string()) {
        return gpu.error("allocating memory", lost);
    }
    error!(OutOfMemory, "the driver could not allocate: {text}")
}
