//! A device on an emulator, with the few Vulkan chores that every test needs.
//!
//! A `Rig` destroys what it made, and then fails the test on any validation message, violation or
//! leak that the test did not claim.

#[path = "../../common/child.rs"]
mod child;
mod validated;
mod work;

use std::{
    mem,
    sync::Mutex,
    thread,
    time::{Duration, Instant},
};

use ash::{
    prelude::VkResult,
    vk::{self, MemoryPropertyFlags as Flags},
};
use vkstage::emulator::{Emulator, GpuLayout};

pub use child::in_own_process;
pub use validated::ValidatedInstance;

/// Indices into the built-in layouts' memory types.
pub const NVIDIA_VIDEO: u32 = 1;
pub const NVIDIA_HOST: u32 = 4;
pub const NVIDIA_BAR: u32 = 5;
pub const MALI_COHERENT: u32 = 0;
pub const MALI_NON_COHERENT: u32 = 1;

pub fn layout(name: &str) -> GpuLayout {
    GpuLayout::builtin(name).unwrap()
}

pub fn emulate(layout: GpuLayout) -> Emulator {
    Emulator::new(layout).unwrap_or_else(|error| panic!("{error}"))
}

pub fn with_queues(layout: GpuLayout, families: &[(u32, usize)]) -> Rig {
    let emulator = emulate(layout);
    let validated = ValidatedInstance::new(&emulator.entry(), &[]).unwrap();
    Rig::with_queues(&emulator, validated, &[], families).unwrap()
}

/// Spins until another thread has got somewhere. The deadline only turns a hang into a failure.
pub fn wait_until(arrived: impl Fn() -> bool) {
    let start = Instant::now();
    while !arrived() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never happened");
        thread::yield_now();
    }
}

/// A buffer with an allocation of its own, which is mapped if it can be.
#[derive(Clone, Copy)]
pub struct Buffer {
    pub raw: vk::Buffer,
    pub memory: vk::DeviceMemory,
    pub size: u64,
    pub address: usize,
}

impl Buffer {
    pub fn read(&self) -> Vec<u8> {
        assert_ne!(self.address, 0, "not mapped");
        // SAFETY: the mapping has this size, and tests do not read while the GPU writes.
        unsafe { std::slice::from_raw_parts(self.address as *const u8, self.size as usize) }
            .to_vec()
    }

    pub fn set(&self, byte: u8) {
        assert_ne!(self.address, 0, "not mapped");
        // SAFETY: the mapping has this size, and tests do not write while the GPU uses it.
        unsafe { (self.address as *mut u8).write_bytes(byte, self.size as usize) }
    }

    pub fn range(&self, offset: u64, size: u64) -> [vk::MappedMemoryRange<'static>; 1] {
        [vk::MappedMemoryRange::default().memory(self.memory).offset(offset).size(size)]
    }
}

/// A command buffer with a pool of its own.
#[derive(Clone, Copy)]
pub struct Commands {
    pub pool: vk::CommandPool,
    pub raw: vk::CommandBuffer,
}

type Cleanup = Box<dyn FnOnce(&ash::Device) + Send>;

pub struct Rig {
    pub emulator: Emulator,
    pub physical: vk::PhysicalDevice,
    pub device: ash::Device,
    pub queue: Mutex<vk::Queue>,
    validated: Option<ValidatedInstance>,
    cleanups: Mutex<Vec<Cleanup>>,
    claimed_violations: Mutex<usize>,
    /// Whether other rigs use the emulator, so that its live objects are not this one's leaks.
    pub shared: bool,
}

impl Rig {
    pub fn new(name: &str) -> Self {
        Self::on(&emulate(layout(name))).unwrap()
    }

    pub fn on(emulator: &Emulator) -> VkResult<Self> {
        Self::with(emulator, ValidatedInstance::new(&emulator.entry(), &[])?, &[])
    }

    pub fn with(
        emulator: &Emulator,
        validated: ValidatedInstance,
        extensions: &[&std::ffi::CStr],
    ) -> VkResult<Self> {
        Self::with_queues(emulator, validated, extensions, &[(0, 1)])
    }

    /// The rig's own queue is the first of the first of `families`.
    pub fn with_queues(
        emulator: &Emulator,
        validated: ValidatedInstance,
        extensions: &[&std::ffi::CStr],
        families: &[(u32, usize)],
    ) -> VkResult<Self> {
        let (physical, device) = validated.create_device(extensions, families)?;
        Ok(Self {
            emulator: emulator.clone(),
            physical,
            // SAFETY: the device was made with this queue.
            queue: Mutex::new(unsafe { device.get_device_queue(families[0].0, 0) }),
            device,
            validated: Some(validated),
            cleanups: Mutex::default(),
            claimed_violations: Mutex::new(0),
            shared: false,
        })
    }

    pub fn instance(&self) -> &ash::Instance {
        &self.validated.as_ref().unwrap().instance
    }

    pub fn take_messages(&self) -> Vec<String> {
        mem::take(&mut self.validated.as_ref().unwrap().messages.lock().unwrap())
    }

    /// Asserts that there is exactly one new violation, and that it says `text`.
    #[track_caller]
    pub fn claim_violation(&self, text: &str) {
        let mut claimed = self.claimed_violations.lock().unwrap();
        let new = self.emulator.violations().split_off(*claimed);
        assert!(new.len() == 1 && new[0].contains(text), "expected {text:?}, got {new:?}");
        *claimed += 1;
    }

    /// Destroys `object` when the rig drops.
    pub fn own<T: Copy + Send + 'static>(
        &self,
        object: T,
        destroy: unsafe fn(&ash::Device, T, Option<&vk::AllocationCallbacks>),
    ) -> T {
        // SAFETY: cleanups run once, on an idle or lost device.
        self.cleanups
            .lock()
            .unwrap()
            .push(Box::new(move |device| unsafe { destroy(device, object, None) }));
        object
    }

    /// The caller frees it.
    pub fn allocate_raw(&self, memory_type: u32, size: u64) -> VkResult<vk::DeviceMemory> {
        let info =
            vk::MemoryAllocateInfo::default().memory_type_index(memory_type).allocation_size(size);
        // SAFETY: the emulator checks both numbers.
        unsafe { self.device.allocate_memory(&info, None) }
    }

    pub fn allocate(&self, memory_type: u32, size: u64) -> VkResult<vk::DeviceMemory> {
        Ok(self.own(self.allocate_raw(memory_type, size)?, ash::Device::free_memory))
    }

    pub fn map(&self, memory: vk::DeviceMemory, offset: u64, size: u64) -> VkResult<usize> {
        // SAFETY: the emulator checks the arguments.
        unsafe { self.device.map_memory(memory, offset, size, vk::MemoryMapFlags::empty()) }
            .map(|it| it as usize)
    }

    pub fn flush(&self, buffer: Buffer, offset: u64, size: u64) -> VkResult<()> {
        // SAFETY: the emulator checks the range.
        unsafe { self.device.flush_mapped_memory_ranges(&buffer.range(offset, size)) }
    }

    pub fn invalidate(&self, buffer: Buffer, offset: u64, size: u64) -> VkResult<()> {
        // SAFETY: the emulator checks the range.
        unsafe { self.device.invalidate_mapped_memory_ranges(&buffer.range(offset, size)) }
    }

    pub fn unbound_buffer(&self, size: u64) -> VkResult<vk::Buffer> {
        // SAFETY: the emulator checks the size.
        let buffer = unsafe { self.device.create_buffer(&buffer_info(size), None) }?;
        Ok(self.own(buffer, ash::Device::destroy_buffer))
    }

    pub fn buffer(&self, memory_type: u32, size: u64) -> VkResult<Buffer> {
        self.bind(self.unbound_buffer(size)?, memory_type, size)
    }

    pub fn bind(&self, raw: vk::Buffer, memory_type: u32, size: u64) -> VkResult<Buffer> {
        // SAFETY: the buffer is new, and the memory has the size that it asks for.
        let memory = unsafe {
            let memory =
                self.allocate(memory_type, self.device.get_buffer_memory_requirements(raw).size)?;
            self.device.bind_buffer_memory(raw, memory, 0)?;
            memory
        };
        let flags = self.emulator.layout().types[memory_type as usize].property_flags;
        let address = if flags.contains(Flags::HOST_VISIBLE) {
            self.map(memory, 0, vk::WHOLE_SIZE)?
        } else {
            0
        };
        Ok(Buffer { raw, memory, size, address })
    }

    pub fn unbound_image(&self, usage: vk::ImageUsageFlags) -> VkResult<vk::Image> {
        // SAFETY: every driver supports such an image.
        let image = unsafe { self.device.create_image(&image_info(usage), None) }?;
        Ok(self.own(image, ash::Device::destroy_image))
    }

    pub fn bound_image(&self, info: vk::ImageCreateInfo) -> vk::Image {
        // SAFETY: every driver supports the tests' images, and the memory is what they ask for.
        unsafe {
            let image = self.device.create_image(&info, None).unwrap();
            self.own(image, ash::Device::destroy_image);
            let size = self.device.get_image_memory_requirements(image).size;
            let memory = self.allocate(NVIDIA_VIDEO, size).unwrap();
            self.device.bind_image_memory(image, memory, 0).unwrap();
            image
        }
    }

    pub fn fence(&self) -> VkResult<vk::Fence> {
        // SAFETY: the structure is valid.
        let fence = unsafe { self.device.create_fence(&Default::default(), None) }?;
        Ok(self.own(fence, ash::Device::destroy_fence))
    }

    pub fn semaphore(&self, kind: vk::SemaphoreType) -> VkResult<vk::Semaphore> {
        let mut kind = vk::SemaphoreTypeCreateInfo::default().semaphore_type(kind);
        let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
        // SAFETY: the structure is valid.
        let semaphore = unsafe { self.device.create_semaphore(&info, None) }?;
        Ok(self.own(semaphore, ash::Device::destroy_semaphore))
    }

    pub fn timeline(&self) -> VkResult<vk::Semaphore> {
        self.semaphore(vk::SemaphoreType::TIMELINE)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if !self.shared {
            self.emulator.heal();
            self.emulator.resume();
        }
        if thread::panicking() {
            self.emulator.lose_device();
        }
        let idle = self.device_idle();
        for cleanup in self.cleanups.get_mut().unwrap().drain(..).rev() {
            cleanup(&self.device);
        }
        // SAFETY: the device is idle or lost, and nothing uses it after this.
        unsafe { self.device.destroy_device(None) };
        drop(self.validated.take());
        if !thread::panicking() {
            assert!(matches!(idle, Ok(()) | Err(vk::Result::ERROR_DEVICE_LOST)));
            let claimed = *self.claimed_violations.get_mut().unwrap();
            assert_eq!(self.emulator.violations()[claimed..], [""; 0]);
            assert!(self.shared || self.emulator.leaks().is_empty(), "{:?}", self.emulator.leaks());
        }
    }
}

pub fn buffer_info(size: u64) -> vk::BufferCreateInfo<'static> {
    vk::BufferCreateInfo::default()
        .size(size)
        .usage(vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST)
}

pub const IMAGE_EXTENT: vk::Extent3D = vk::Extent3D { width: 8, height: 8, depth: 1 };

pub const WHOLE_IMAGE: vk::ImageSubresourceRange = vk::ImageSubresourceRange {
    aspect_mask: vk::ImageAspectFlags::COLOR,
    base_mip_level: 0,
    level_count: 1,
    base_array_layer: 0,
    layer_count: 1,
};

pub fn image_info(usage: vk::ImageUsageFlags) -> vk::ImageCreateInfo<'static> {
    vk::ImageCreateInfo::default()
        .image_type(vk::ImageType::TYPE_2D)
        .format(vk::Format::R8G8B8A8_UNORM)
        .extent(IMAGE_EXTENT)
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .usage(usage)
}
