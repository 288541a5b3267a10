//! Device memory of one chosen type, from gpu-allocator.
//!
//! gpu-allocator's own choice of type is bypassed, by offering it a single one. This file also adds
//! what it leaves out: Vulkan's allocation limits, and the non-coherent atom.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use ash::vk;
use gpu_allocator::vulkan::{self, AllocationCreateDesc, AllocationScheme, AllocatorCreateDesc};
use gpu_allocator::{AllocationError, AllocationSizes, MemoryLocation};

use crate::error::{Error, Result, ensure, error};
use crate::ranking::Layout;
use crate::vulkan::Gpu;

pub(crate) type SharedAllocator = Arc<Mutex<vulkan::Allocator>>;

/// gpu-allocator's smallest block. Anything that would fill one gets its own `VkDeviceMemory`.
const MIN_BLOCK: u64 = 4 << 20;
const MAX_BLOCK: u64 = 64 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Resource {
    Buffer(vk::Buffer),
    Image(vk::Image),
}

#[derive(Debug)]
pub(crate) struct Allocation {
    pub inner: vulkan::Allocation,
    pub memory: vk::DeviceMemory,
    pub memory_type: u32,
}

/// gpu-allocator never frees a type's last block, so each type has its own, dropped when empty.
#[derive(Debug)]
struct OwnAllocator {
    inner: vulkan::Allocator,
    live: usize,
}

#[derive(Debug)]
pub(crate) struct Allocator {
    gpu: Arc<Gpu>,
    pub layout: Layout,
    engines: Option<SharedAllocator>,
    /// By memory type, and by whether its allocations are dedicated.
    own: HashMap<(u32, bool), OwnAllocator>,
    /// How many allocations live in each `VkDeviceMemory`.
    memories: HashMap<vk::DeviceMemory, usize>,
}

impl Allocator {
    pub fn new(gpu: Arc<Gpu>, layout: Layout, engines: Option<SharedAllocator>) -> Self {
        Self { gpu, layout, engines, own: HashMap::new(), memories: HashMap::new() }
    }

    /// Allocates memory for `resource`, and binds it. `exact` takes no more from the driver than
    /// that.
    ///
    /// # Safety
    /// `resource` is a live, unbound resource of this device, `needs` are its requirements, and
    /// they allow `memory_type`.
    pub unsafe fn bind_new(
        &mut self,
        resource: Resource,
        mut needs: vk::MemoryRequirements,
        memory_type: u32,
        exact: bool,
        name: &str,
    ) -> Result<Allocation> {
        let limits = &self.gpu.limits;
        let heap_size = self.layout.heap_size(&self.layout.memory_type(memory_type));
        ensure!(
            needs.size <= limits.max_allocation_size.min(heap_size),
            OutOfMemory,
            "{} bytes is more than the heap's size or the device's largest allocation",
            needs.size
        );
        ensure!(
            self.memories.len() < limits.max_allocation_count as usize,
            OutOfMemory,
            "all {} of the device's allocations are taken",
            limits.max_allocation_count
        );
        let largest_block =
            (heap_size / 8).min(limits.max_allocation_size).min(MAX_BLOCK) / MIN_BLOCK * MIN_BLOCK;
        let dedicated = exact || needs.size >= MIN_BLOCK || largest_block == 0;
        needs.memory_type_bits = 1 << memory_type;
        if !dedicated {
            // Whole atoms, so that a flush or an invalidate never reaches a neighbour.
            needs.alignment = needs.alignment.max(limits.granule);
            needs.size = needs.size.next_multiple_of(limits.granule);
        }
        let desc = AllocationCreateDesc {
            name,
            requirements: needs,
            location: MemoryLocation::Unknown,
            linear: matches!(resource, Resource::Buffer(_)),
            allocation_scheme: match resource {
                Resource::Buffer(buffer) if dedicated => AllocationScheme::DedicatedBuffer(buffer),
                Resource::Image(image) if dedicated => AllocationScheme::DedicatedImage(image),
                _ => AllocationScheme::GpuAllocatorManaged,
            },
        };
        let inner = self
            .allocate(&desc, (memory_type, dedicated), largest_block)
            .map_err(|e| self.translate(&e))?;
        // SAFETY: the handle is only bound, flushed and invalidated, within this allocation.
        let memory = unsafe { inner.memory() };
        *self.memories.entry(memory).or_default() += 1;
        let offset = inner.offset();
        let allocation = Allocation { inner, memory, memory_type };

        // SAFETY: the resource is unbound, and the allocation was made to its requirements.
        let bound = unsafe {
            match resource {
                Resource::Buffer(buffer) => {
                    self.gpu.device.bind_buffer_memory(buffer, memory, offset)
                }
                Resource::Image(image) => self.gpu.device.bind_image_memory(image, memory, offset),
            }
        };
        match self.gpu.check("binding memory", bound) {
            Ok(()) => Ok(allocation),
            Err(error) => {
                self.free(allocation);
                Err(error)
            }
        }
    }

    pub fn free(&mut self, allocation: Allocation) {
        if let Some(live) = self.memories.get_mut(&allocation.memory) {
            *live -= 1;
            if *live == 0 {
                self.memories.remove(&allocation.memory);
            }
        }
        let key = (allocation.memory_type, allocation.inner.is_dedicated());
        // Freeing fails only for an allocation from some other allocator.
        if let Some(engines) = &self.engines {
            let _ = engines.lock().unwrap_or_else(PoisonError::into_inner).free(allocation.inner);
        } else if let Some(own) = self.own.get_mut(&key) {
            let _ = own.inner.free(allocation.inner);
            own.live -= 1;
            if own.live == 0 {
                self.own.remove(&key);
            }
        }
    }

    fn allocate(
        &mut self,
        desc: &AllocationCreateDesc<'_>,
        key: (u32, bool),
        largest_block: u64,
    ) -> gpu_allocator::Result<vulkan::Allocation> {
        if let Some(engines) = &self.engines {
            return engines.lock().unwrap_or_else(PoisonError::into_inner).allocate(desc);
        }
        let mut own = match self.own.remove(&key) {
            Some(own) => own,
            None => OwnAllocator { inner: self.new_allocator(largest_block)?, live: 0 },
        };
        let result = own.inner.allocate(desc);
        own.live += usize::from(result.is_ok());
        if own.live > 0 {
            self.own.insert(key, own);
        }
        result
    }

    fn new_allocator(&self, largest_block: u64) -> gpu_allocator::Result<vulkan::Allocator> {
        vulkan::Allocator::new(&AllocatorCreateDesc {
            instance: self.gpu.instance.clone(),
            device: self.gpu.device.clone(),
            physical_device: self.gpu.physical_device,
            debug_settings: Default::default(),
            buffer_device_address: self.gpu.device_address,
            allocation_sizes: AllocationSizes::new(MIN_BLOCK, MIN_BLOCK)
                .with_max_device_memblock_size(largest_block)
                .with_max_host_memblock_size(largest_block),
        })
    }

    /// gpu-allocator passes most driver errors on as text. All but device loss mean "no memory".
    fn translate(&self, error: &AllocationError) -> Error {
        let lost = vk::Result::ERROR_DEVICE_LOST;
        let text = error.to_string();
        if text.contains(&format!("{lost:?}")) || text.contains(&lost.to_string()) {
            return self.gpu.error("allocating memory", lost);
        }
        error!(OutOfMemory, "the driver could not allocate: {text}")
    }
}
