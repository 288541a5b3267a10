//! A device, and the things that the steps do with it.

use ash::{
    ext::{debug_utils, memory_budget},
    prelude::VkResult,
    vk::{self, MemoryPropertyFlags as Flags},
};

const SIZE: u64 = 256;

pub struct Gpu {
    /// Dropping it unloads the loader.
    _entry: ash::Entry,
    instance: ash::Instance,
    physical: vk::PhysicalDevice,
    device: ash::Device,
    debug: debug_utils::Device,
    /// The last queue family. The program never fetches the queues of the others.
    family: u32,
}

impl Gpu {
    pub fn open() -> Self {
        let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_1);
        let extensions = [debug_utils::NAME.as_ptr()];
        let info = vk::InstanceCreateInfo::default()
            .application_info(&application)
            .enabled_extension_names(&extensions);
        // SAFETY: the structures are valid, and ask for one queue of each family.
        unsafe {
            let entry = ash::Entry::load().unwrap();
            let instance = entry.create_instance(&info, None).unwrap();
            let physical = instance.enumerate_physical_devices().unwrap()[0];
            let count = instance.get_physical_device_queue_family_properties(physical).len() as u32;
            let queue = vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0]);
            let queues = Vec::from_iter((0..count).map(|it| queue.queue_family_index(it)));
            let extensions = [memory_budget::NAME.as_ptr()];
            let info = vk::DeviceCreateInfo::default()
                .queue_create_infos(&queues)
                .enabled_extension_names(&extensions);
            let device = instance.create_device(physical, &info, None).unwrap();
            let debug = debug_utils::Device::new(&instance, &device);
            Self { _entry: entry, instance, physical, device, debug, family: count - 1 }
        }
    }

    pub fn close(self) {
        // SAFETY: each step has waited for its work, and nothing uses these again.
        unsafe {
            self.device.destroy_device(None);
            self.instance.destroy_instance(None);
        }
    }

    pub fn name(&self) -> String {
        // SAFETY: the handle is live.
        let properties = unsafe { self.instance.get_physical_device_properties(self.physical) };
        properties.device_name_as_c_str().unwrap().to_string_lossy().into_owned()
    }

    pub fn usage_of_first_heap(&self) -> u64 {
        let mut budget = vk::PhysicalDeviceMemoryBudgetPropertiesEXT::default();
        let mut memory = vk::PhysicalDeviceMemoryProperties2::default().push_next(&mut budget);
        // SAFETY: the handle is live, and the device was opened with the extension.
        unsafe { self.instance.get_physical_device_memory_properties2(self.physical, &mut memory) };
        budget.heap_usage[0]
    }

    fn allocate(&self, flags: Flags, size: u64) -> VkResult<vk::DeviceMemory> {
        // SAFETY: the handle is live.
        let memory = unsafe { self.instance.get_physical_device_memory_properties(self.physical) };
        let index = memory.memory_types.iter().position(|it| it.property_flags.contains(flags));
        let info = vk::MemoryAllocateInfo::default().memory_type_index(index.unwrap() as u32);
        // SAFETY: the type exists.
        unsafe { self.device.allocate_memory(&info.allocation_size(size), None) }
    }

    fn mapped(&self, flags: Flags) -> (vk::DeviceMemory, *mut u32) {
        let memory = self.allocate(Flags::HOST_VISIBLE | flags, SIZE).unwrap();
        // SAFETY: the memory is host-visible and new.
        let word = unsafe { self.device.map_memory(memory, 0, SIZE, Default::default()) };
        (memory, word.unwrap().cast())
    }

    pub fn leak(&self, size: u64) -> VkResult<()> {
        self.set_name(self.allocate(Flags::DEVICE_LOCAL, size)?);
        Ok(())
    }

    fn set_name(&self, object: impl vk::Handle) {
        let info = vk::DebugUtilsObjectNameInfoEXT::default().object_handle(object);
        // SAFETY: callers pass a live object of this device.
        unsafe { self.debug.set_debug_utils_object_name(&info.object_name(c"terrain")) }.unwrap();
    }

    pub fn peek_at_new_memory(&self) -> u32 {
        let (memory, word) = self.mapped(Flags::HOST_CACHED);
        // SAFETY: the mapping holds a word, and is not used after it is freed.
        unsafe { (word.read(), self.device.free_memory(memory, None)).0 }
    }

    pub fn unmap_twice(&self) {
        let (memory, _) = self.mapped(Flags::empty());
        // SAFETY: the emulator catches the mistake before a driver sees it.
        unsafe {
            self.device.unmap_memory(memory);
            self.device.unmap_memory(memory);
            self.device.free_memory(memory, None);
        }
    }

    pub fn create_buffer_with_no_usage(&self) {
        // SAFETY: the software drivers accept it, and it is never used.
        unsafe {
            let created = self.device.create_buffer(&vk::BufferCreateInfo::default().size(4), None);
            self.device.destroy_buffer(created.unwrap_or_default(), None);
        }
    }

    pub fn flush(&self, memory: vk::DeviceMemory) {
        let range = vk::MappedMemoryRange::default().memory(memory).size(vk::WHOLE_SIZE);
        // SAFETY: all of the memory is mapped.
        unsafe { self.device.flush_mapped_memory_ranges(&[range]) }.unwrap();
    }

    /// Writes a word to cached memory, and returns what the GPU saw there.
    pub fn upload(&self, after_writing: impl FnOnce(&Self, vk::DeviceMemory)) -> u32 {
        let device = &self.device;
        let (source, written) = self.mapped(Flags::HOST_CACHED);
        let (destination, seen) = self.mapped(Flags::HOST_COHERENT);
        let usage = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
        // SAFETY: each buffer fits its memory, and the GPU is idle when the CPU uses either.
        unsafe {
            let [from, to] = [source, destination].map(|memory| {
                let info = vk::BufferCreateInfo::default().size(16).usage(usage);
                let buffer = device.create_buffer(&info, None).unwrap();
                assert!(device.get_buffer_memory_requirements(buffer).size <= SIZE);
                device.bind_buffer_memory(buffer, memory, 0).unwrap();
                buffer
            });
            written.write(0x1234_5678);
            after_writing(self, source);
            self.run(|commands| {
                device.cmd_copy_buffer(commands, from, to, &[vk::BufferCopy::default().size(4)]);
                device.cmd_fill_buffer(commands, to, 8, 8, 0);
            });
            let word = seen.read();
            for (buffer, memory) in [(from, source), (to, destination)] {
                device.destroy_buffer(buffer, None);
                device.free_memory(memory, None);
            }
            word
        }
    }

    /// Runs transfer commands, and waits until the host can see what they wrote.
    fn run(&self, record: impl FnOnce(vk::CommandBuffer)) {
        let device = &self.device;
        let to_host = [vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::TRANSFER_WRITE)
            .dst_access_mask(vk::AccessFlags::HOST_READ)];
        let (from, to) = (vk::PipelineStageFlags::TRANSFER, vk::PipelineStageFlags::HOST);
        // SAFETY: the device has this queue, and the pool is destroyed once that is idle.
        unsafe {
            let info = vk::CommandPoolCreateInfo::default().queue_family_index(self.family);
            let pool = device.create_command_pool(&info, None).unwrap();
            let info = vk::CommandBufferAllocateInfo::default().command_pool(pool);
            let list = device.allocate_command_buffers(&info.command_buffer_count(1)).unwrap();
            device.begin_command_buffer(list[0], &Default::default()).unwrap();
            record(list[0]);
            device.cmd_pipeline_barrier(list[0], from, to, Default::default(), &to_host, &[], &[]);
            device.end_command_buffer(list[0]).unwrap();
            let queue = device.get_device_queue(self.family, 0);
            self.set_name(queue);
            let submit = vk::SubmitInfo::default().command_buffers(&list);
            device.queue_submit(queue, &[submit], vk::Fence::null()).unwrap();
            device.queue_wait_idle(queue).unwrap();
            device.destroy_command_pool(pool, None);
        }
    }
}
