//! Whole blocks from gpu-allocator. Making and freeing one can take milliseconds, and needs no lock.
//!
//! gpu-allocator's own packing and choice of type are bypassed: each block is a dedicated
//! allocation of a single type. So the library holds exactly what it asks for.

use std::sync::{Arc, Mutex, PoisonError};

use ash::vk;
use gpu_allocator::vulkan::{self, AllocationCreateDesc, AllocationScheme, AllocatorCreateDesc};
use gpu_allocator::{AllocationError, MemoryLocation};

use super::allocation::{BufferOffset, Location};
use super::block_class::BlockClass;
use crate::error::{Error, Result, error};
use crate::vulkan::{Gpu, HostPtr};

pub(crate) type SharedAllocator = Arc<Mutex<vulkan::Allocator>>;

/// What to make a [`Block`] of.
#[derive(Clone, Copy, Debug)]
pub(super) struct BlockDescriptor {
    pub class: BlockClass,
    pub memory_type: u32,
    pub heap: usize,
    pub size: u64,
    /// The only image that may be bound to it, or null.
    pub only_for: vk::Image,
}

/// One `VkDeviceMemory`. Unless it is for images, one `VkBuffer` covers it.
///
/// Dropping it frees both, so its owner must keep it until nothing uses its bytes.
pub(crate) struct Block {
    pub(super) descriptor: BlockDescriptor,
    buffer: vk::Buffer,
    allocation: vulkan::Allocation,
    allocator: SharedAllocator,
    gpu: Arc<Gpu>,
}

impl Block {
    pub(super) fn new(
        gpu: Arc<Gpu>,
        engines: Option<SharedAllocator>,
        descriptor: BlockDescriptor,
    ) -> Result<Self> {
        // One for each block, so that no thread waits for another's call to the driver.
        let allocator = engines.map_or_else(|| new_allocator(&gpu), Ok)?;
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
            // With a null image, Vulkan lets anything be bound to it.
            allocation_scheme: AllocationScheme::DedicatedImage(descriptor.only_for),
        });
        block.allocation = allocated.map_err(|error| translate(&block.gpu, &error))?;
        if descriptor.class != BlockClass::Textures {
            // SAFETY: the buffer is new, and the memory was made to its requirements, in a type
            // that was ranked from its class's.
            let bound =
                unsafe { block.gpu.device.bind_buffer_memory(block.buffer, block.memory(), 0) };
            block.gpu.check("vkBindBufferMemory", bound)?;
            // SAFETY: nothing else has the buffer yet.
            unsafe { block.gpu.name(block.buffer, descriptor.class.block_name()) };
        }
        Ok(block)
    }

    pub(super) fn memory(&self) -> vk::DeviceMemory {
        // SAFETY: the allocation is the whole of the memory, which is never freed or mapped by hand.
        unsafe { self.allocation.memory() }
    }

    /// The bytes that the driver gave, which can be a little more than the recipe's.
    pub(super) fn allocated(&self) -> u64 {
        self.allocation.size()
    }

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
        // SAFETY: the buffer is ours or null, and the owner has seen to it that nothing uses it.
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

/// gpu-allocator passes most driver errors on as text. All but device loss mean "no memory".
fn translate(gpu: &Gpu, error: &AllocationError) -> Error {
    let (lost, text) = (vk::Result::ERROR_DEVICE_LOST, error.to_string());
    if text.contains(&format!("{lost:?}")) || text.contains(&lost.to_string()) {
        return gpu.error("allocating memory", lost);
    }
    error!(OutOfMemory, "the driver could not allocate: {text}")
}
