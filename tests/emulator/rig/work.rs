//! Recording, submitting and waiting.

use std::sync::Mutex;

use ash::{prelude::VkResult, vk};

use super::{Buffer, Commands, Rig, WHOLE_IMAGE};

impl Rig {
    pub fn commands(&self) -> VkResult<Commands> {
        self.commands_for(0)
    }

    pub fn commands_for(&self, family: u32) -> VkResult<Commands> {
        let info = vk::CommandPoolCreateInfo::default().queue_family_index(family);
        // SAFETY: the structures are valid, and the pool is this thread's alone.
        unsafe {
            let pool = self.device.create_command_pool(&info, None)?;
            self.own(pool, ash::Device::destroy_command_pool);
            let info =
                vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
            Ok(Commands { pool, raw: self.device.allocate_command_buffers(&info)?[0] })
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
            self.device.reset_command_pool(commands.pool, Default::default())?;
            self.device.begin_command_buffer(commands.raw, &Default::default())?;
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
            self.device.cmd_fill_buffer(it, buffer.raw, 0, vk::WHOLE_SIZE, word)
        })
    }

    pub fn filling(&self, buffer: Buffer, byte: u8) -> vk::CommandBuffer {
        self.record_fill(self.commands().unwrap(), buffer, byte).unwrap()
    }

    /// Submits with timeline waits and signals, at most one of each.
    pub fn submit(
        &self,
        commands: vk::CommandBuffer,
        wait: Option<(vk::Semaphore, u64)>,
        signal: Option<(vk::Semaphore, u64)>,
        fence: vk::Fence,
    ) -> VkResult<()> {
        self.submit_to(&self.queue, commands, wait, signal, fence)
    }

    pub fn submit_to(
        &self,
        queue: &Mutex<vk::Queue>,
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
        unsafe { self.device.queue_submit(*queue.lock().unwrap(), &[info], fence) }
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
        let info = vk::SemaphoreWaitInfo::default().semaphores(&semaphores).values(&values);
        // SAFETY: the semaphore is a live timeline.
        unsafe { self.device.wait_semaphores(&info, timeout) }
    }

    pub fn counter(&self, timeline: vk::Semaphore) -> VkResult<u64> {
        // SAFETY: the semaphore is a live timeline.
        unsafe { self.device.get_semaphore_counter_value(timeline) }
    }

    pub fn signal(&self, timeline: vk::Semaphore, value: u64) -> VkResult<()> {
        let info = vk::SemaphoreSignalInfo::default().semaphore(timeline).value(value);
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
        // SAFETY: the rig's queue is locked, and tests leave any others alone meanwhile.
        unsafe { self.device.device_wait_idle() }
    }

    pub fn run(&self, body: impl FnOnce(vk::CommandBuffer)) -> VkResult<()> {
        self.submit(self.record(self.commands()?, body)?, None, None, vk::Fence::null())?;
        self.queue_idle()
    }

    pub fn change_layout(
        &self,
        commands: vk::CommandBuffer,
        image: vk::Image,
        [from, to]: [vk::ImageLayout; 2],
    ) {
        let all = vk::PipelineStageFlags2::ALL_COMMANDS;
        let barriers = [vk::ImageMemoryBarrier2::default()
            .image(image)
            .subresource_range(WHOLE_IMAGE)
            .old_layout(from)
            .new_layout(to)
            .src_stage_mask(all)
            .dst_stage_mask(all)];
        let info = vk::DependencyInfo::default().image_memory_barriers(&barriers);
        // SAFETY: the command buffer is recording, and the image is bound.
        unsafe { self.device.cmd_pipeline_barrier2(commands, &info) };
    }

    pub fn copy(&self, from: Buffer, to: Buffer) -> VkResult<()> {
        let region = vk::BufferCopy::default().size(from.size);
        // SAFETY: the command buffer is recording, and the buffers have the same size.
        self.run(|it| unsafe { self.device.cmd_copy_buffer(it, from.raw, to.raw, &[region]) })
    }
}
