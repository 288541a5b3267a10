//! A device on an emulator, with the few Vulkan chores that every test needs.
//!
//! A `Rig` destroys what it made, and then fails the test on any validation message, violation or
//! leak that the test did not claim.

use std::{
    ffi::c_void,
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

/// Spins until another thread has got somewhere. The deadline only turns a hang into a failure.
pub fn wait_until(arrived: impl Fn() -> bool) {
    let start = Instant::now();
    while !arrived() {
        assert!(
            start.elapsed() < Duration::from_secs(60),
            "it never happened"
        );
        thread::yield_now();
    }
}

type Messages = Mutex<Vec<String>>;

/// # Safety
/// As for a debug messenger's callback, with `messages` pointing to a live `Messages`.
unsafe extern "system" fn collect(
    _: vk::DebugUtilsMessageSeverityFlagsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT,
    messages: *mut c_void,
) -> vk::Bool32 {
    // SAFETY: the caller's promise.
    let (text, messages) = unsafe { ((*data).message_as_c_str(), &*messages.cast::<Messages>()) };
    messages
        .lock()
        .unwrap()
        .push(text.unwrap_or_default().to_string_lossy().into());
    vk::FALSE
}

/// An instance under the validation layer, with its synchronization checks on.
pub struct Validated {
    pub instance: ash::Instance,
    pub messages: Box<Messages>,
    debug: ash::ext::debug_utils::Instance,
    messenger: vk::DebugUtilsMessengerEXT,
}

impl Validated {
    pub fn new(entry: &ash::Entry, extra: &[&std::ffi::CStr]) -> VkResult<Self> {
        use vk::{
            DebugUtilsMessageSeverityFlagsEXT as Severity, DebugUtilsMessageTypeFlagsEXT as Kind,
        };
        let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_3);
        let layers = [c"VK_LAYER_KHRONOS_validation".as_ptr()];
        let extensions = [
            ash::ext::debug_utils::NAME,
            ash::ext::validation_features::NAME,
        ];
        let extensions: Vec<_> = extensions
            .iter()
            .chain(extra)
            .map(|name| name.as_ptr())
            .collect();
        let checks = [vk::ValidationFeatureEnableEXT::SYNCHRONIZATION_VALIDATION];
        let mut features =
            vk::ValidationFeaturesEXT::default().enabled_validation_features(&checks);
        let info = vk::InstanceCreateInfo::default()
            .application_info(&application)
            .enabled_layer_names(&layers)
            .enabled_extension_names(&extensions)
            .push_next(&mut features);
        let messages = Box::<Messages>::default();
        let listener = vk::DebugUtilsMessengerCreateInfoEXT::default()
            .message_severity(Severity::WARNING | Severity::ERROR)
            .message_type(Kind::VALIDATION | Kind::PERFORMANCE)
            .pfn_user_callback(Some(collect))
            .user_data((&raw const *messages).cast_mut().cast());
        // SAFETY: the structures are valid, and `messages` outlives the messenger.
        unsafe {
            let instance = entry.create_instance(&info, None).inspect_err(|&error| {
                let missing = vk::Result::ERROR_LAYER_NOT_PRESENT;
                assert_ne!(
                    error, missing,
                    "install the validation layer (vulkan-validationlayers)"
                );
            })?;
            let debug = ash::ext::debug_utils::Instance::new(entry, &instance);
            let messenger = debug
                .create_debug_utils_messenger(&listener, None)
                .inspect_err(|_| instance.destroy_instance(None))?;
            Ok(Self {
                instance,
                messages,
                debug,
                messenger,
            })
        }
    }

    /// A device on the first physical device, with one queue.
    pub fn create_device(
        &self,
        extensions: &[&std::ffi::CStr],
    ) -> VkResult<(vk::PhysicalDevice, ash::Device)> {
        let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
        let extensions: Vec<_> = extensions.iter().map(|name| name.as_ptr()).collect();
        let mut v12 = vk::PhysicalDeviceVulkan12Features::default().timeline_semaphore(true);
        let mut v13 = vk::PhysicalDeviceVulkan13Features::default()
            .synchronization2(true)
            .maintenance4(true);
        let info = vk::DeviceCreateInfo::default()
            .queue_create_infos(&queues)
            .enabled_extension_names(&extensions)
            .push_next(&mut v12)
            .push_next(&mut v13);
        // SAFETY: the structures are valid.
        unsafe {
            let physical = self.instance.enumerate_physical_devices()?[0];
            Ok((
                physical,
                self.instance.create_device(physical, &info, None)?,
            ))
        }
    }
}

impl Drop for Validated {
    fn drop(&mut self) {
        // SAFETY: the devices are gone, and nothing uses the instance after this.
        unsafe {
            self.debug
                .destroy_debug_utils_messenger(self.messenger, None);
            self.instance.destroy_instance(None);
        }
        if !thread::panicking() {
            assert_eq!(
                *self.messages.lock().unwrap(),
                [""; 0],
                "validation messages"
            );
        }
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
        [vk::MappedMemoryRange::default()
            .memory(self.memory)
            .offset(offset)
            .size(size)]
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
    validated: Option<Validated>,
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
        Self::with(emulator, Validated::new(&emulator.entry(), &[])?, &[])
    }

    pub fn with(
        emulator: &Emulator,
        validated: Validated,
        extensions: &[&std::ffi::CStr],
    ) -> VkResult<Self> {
        let (physical, device) = validated.create_device(extensions)?;
        Ok(Self {
            emulator: emulator.clone(),
            physical,
            // SAFETY: the device was made with this queue.
            queue: Mutex::new(unsafe { device.get_device_queue(0, 0) }),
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
        assert!(
            new.len() == 1 && new[0].contains(text),
            "expected {text:?}, got {new:?}"
        );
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
            .push(Box::new(move |device| unsafe {
                destroy(device, object, None)
            }));
        object
    }

    /// The caller frees it.
    pub fn allocate_raw(&self, memory_type: u32, size: u64) -> VkResult<vk::DeviceMemory> {
        let info = vk::MemoryAllocateInfo::default()
            .memory_type_index(memory_type)
            .allocation_size(size);
        // SAFETY: the emulator checks both numbers.
        unsafe { self.device.allocate_memory(&info, None) }
    }

    pub fn allocate(&self, memory_type: u32, size: u64) -> VkResult<vk::DeviceMemory> {
        Ok(self.own(
            self.allocate_raw(memory_type, size)?,
            ash::Device::free_memory,
        ))
    }

    pub fn map(&self, memory: vk::DeviceMemory, offset: u64, size: u64) -> VkResult<usize> {
        // SAFETY: the emulator checks the arguments.
        unsafe {
            self.device
                .map_memory(memory, offset, size, vk::MemoryMapFlags::empty())
        }
        .map(|it| it as usize)
    }

    pub fn flush(&self, buffer: Buffer, offset: u64, size: u64) -> VkResult<()> {
        // SAFETY: the emulator checks the range.
        unsafe {
            self.device
                .flush_mapped_memory_ranges(&buffer.range(offset, size))
        }
    }

    pub fn invalidate(&self, buffer: Buffer, offset: u64, size: u64) -> VkResult<()> {
        // SAFETY: the emulator checks the range.
        unsafe {
            self.device
                .invalidate_mapped_memory_ranges(&buffer.range(offset, size))
        }
    }

    pub fn unbound_buffer(&self, size: u64) -> VkResult<vk::Buffer> {
        // SAFETY: the emulator checks the size.
        let buffer = unsafe { self.device.create_buffer(&buffer_info(size), None) }?;
        Ok(self.own(buffer, ash::Device::destroy_buffer))
    }

    pub fn buffer(&self, memory_type: u32, size: u64) -> VkResult<Buffer> {
        let raw = self.unbound_buffer(size)?;
        // SAFETY: the buffer is new, and the memory has the size that it asks for.
        let memory = unsafe {
            let memory = self.allocate(
                memory_type,
                self.device.get_buffer_memory_requirements(raw).size,
            )?;
            self.device.bind_buffer_memory(raw, memory, 0)?;
            memory
        };
        let flags = self.emulator.layout().types[memory_type as usize].property_flags;
        let address = if flags.contains(Flags::HOST_VISIBLE) {
            self.map(memory, 0, vk::WHOLE_SIZE)?
        } else {
            0
        };
        Ok(Buffer {
            raw,
            memory,
            size,
            address,
        })
    }

    pub fn unbound_image(&self, usage: vk::ImageUsageFlags) -> VkResult<vk::Image> {
        // SAFETY: every driver supports such an image.
        let image = unsafe { self.device.create_image(&image_info(usage), None) }?;
        Ok(self.own(image, ash::Device::destroy_image))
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

    pub fn commands(&self) -> VkResult<Commands> {
        // SAFETY: the structures are valid, and the pool is this thread's alone.
        unsafe {
            let pool = self.device.create_command_pool(&Default::default(), None)?;
            self.own(pool, ash::Device::destroy_command_pool);
            let info = vk::CommandBufferAllocateInfo::default()
                .command_pool(pool)
                .command_buffer_count(1);
            Ok(Commands {
                pool,
                raw: self.device.allocate_command_buffers(&info)?[0],
            })
        }
    }

    /// Records `body` afresh, and then a barrier to later transfers and to the host.
    pub fn record(
        &self,
        commands: Commands,
        body: impl FnOnce(vk::CommandBuffer),
    ) -> VkResult<vk::CommandBuffer> {
        use vk::{AccessFlags as Access, PipelineStageFlags as Stage};
        let barrier = vk::MemoryBarrier::default()
            .src_access_mask(Access::TRANSFER_WRITE)
            .dst_access_mask(Access::TRANSFER_READ | Access::TRANSFER_WRITE | Access::HOST_READ);
        let (from, to) = (Stage::TRANSFER, Stage::TRANSFER | Stage::HOST);
        // SAFETY: the pool is this thread's alone, and its last submission has finished.
        unsafe {
            self.device
                .reset_command_pool(commands.pool, Default::default())?;
            self.device
                .begin_command_buffer(commands.raw, &Default::default())?;
            body(commands.raw);
            self.device.cmd_pipeline_barrier(
                commands.raw,
                from,
                to,
                Default::default(),
                &[barrier],
                &[],
                &[],
            );
            self.device.end_command_buffer(commands.raw)?;
        }
        Ok(commands.raw)
    }

    pub fn record_fill(
        &self,
        commands: Commands,
        buffer: Buffer,
        byte: u8,
    ) -> VkResult<vk::CommandBuffer> {
        let word = u32::from_ne_bytes([byte; 4]);
        // SAFETY: the command buffer is recording, and the buffer is bound.
        self.record(commands, |it| unsafe {
            self.device
                .cmd_fill_buffer(it, buffer.raw, 0, vk::WHOLE_SIZE, word)
        })
    }

    pub fn filling(&self, buffer: Buffer, byte: u8) -> vk::CommandBuffer {
        self.record_fill(self.commands().unwrap(), buffer, byte)
            .unwrap()
    }

    /// Submits with timeline waits and signals, at most one of each.
    pub fn submit(
        &self,
        commands: vk::CommandBuffer,
        wait: Option<(vk::Semaphore, u64)>,
        signal: Option<(vk::Semaphore, u64)>,
        fence: vk::Fence,
    ) -> VkResult<()> {
        let ((wait, wait_value), (signal, signal_value)) = (wait.unzip(), signal.unzip());
        let stage = wait.map(|_| vk::PipelineStageFlags::TRANSFER);
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(wait_value.as_slice())
            .signal_semaphore_values(signal_value.as_slice());
        let info = vk::SubmitInfo::default()
            .wait_semaphores(wait.as_slice())
            .wait_dst_stage_mask(stage.as_slice())
            .command_buffers(std::slice::from_ref(&commands))
            .signal_semaphores(signal.as_slice())
            .push_next(&mut values);
        // SAFETY: the structure is valid, and the queue is locked.
        unsafe {
            self.device
                .queue_submit(*self.queue.lock().unwrap(), &[info], fence)
        }
    }

    pub fn submit_signalling(
        &self,
        commands: vk::CommandBuffer,
        timeline: vk::Semaphore,
        value: u64,
    ) -> VkResult<()> {
        self.submit(commands, None, Some((timeline, value)), vk::Fence::null())
    }

    pub fn wait(&self, timeline: vk::Semaphore, value: u64, timeout: u64) -> VkResult<()> {
        let (semaphores, values) = ([timeline], [value]);
        let info = vk::SemaphoreWaitInfo::default()
            .semaphores(&semaphores)
            .values(&values);
        // SAFETY: the semaphore is a live timeline.
        unsafe { self.device.wait_semaphores(&info, timeout) }
    }

    pub fn counter(&self, timeline: vk::Semaphore) -> VkResult<u64> {
        // SAFETY: the semaphore is a live timeline.
        unsafe { self.device.get_semaphore_counter_value(timeline) }
    }

    pub fn signal(&self, timeline: vk::Semaphore, value: u64) -> VkResult<()> {
        let info = vk::SemaphoreSignalInfo::default()
            .semaphore(timeline)
            .value(value);
        // SAFETY: the semaphore is a live timeline, below this value.
        unsafe { self.device.signal_semaphore(&info) }
    }

    pub fn wait_fence(&self, fence: vk::Fence, timeout: u64) -> VkResult<()> {
        // SAFETY: the fence is alive.
        unsafe { self.device.wait_for_fences(&[fence], true, timeout) }
    }

    pub fn queue_idle(&self) -> VkResult<()> {
        // SAFETY: the queue is locked.
        unsafe { self.device.queue_wait_idle(*self.queue.lock().unwrap()) }
    }

    pub fn device_idle(&self) -> VkResult<()> {
        let _queue = self.queue.lock();
        // SAFETY: the only queue is locked.
        unsafe { self.device.device_wait_idle() }
    }

    pub fn run(&self, body: impl FnOnce(vk::CommandBuffer)) -> VkResult<()> {
        self.submit(
            self.record(self.commands()?, body)?,
            None,
            None,
            vk::Fence::null(),
        )?;
        self.queue_idle()
    }

    pub fn copy(&self, from: Buffer, to: Buffer) -> VkResult<()> {
        let region = vk::BufferCopy::default().size(from.size);
        // SAFETY: the command buffer is recording, and the buffers have the same size.
        self.run(|it| unsafe { self.device.cmd_copy_buffer(it, from.raw, to.raw, &[region]) })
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
            assert!(
                self.shared || self.emulator.leaks().is_empty(),
                "{:?}",
                self.emulator.leaks()
            );
        }
    }
}

pub fn buffer_info(size: u64) -> vk::BufferCreateInfo<'static> {
    vk::BufferCreateInfo::default()
        .size(size)
        .usage(vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST)
}

pub const IMAGE_EXTENT: vk::Extent3D = vk::Extent3D {
    width: 8,
    height: 8,
    depth: 1,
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
