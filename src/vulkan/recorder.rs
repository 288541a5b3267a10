//! A command pool, and the command buffers that it hands out again after each reset.

use std::sync::Arc;

use ash::vk;

use super::Gpu;
use crate::error::Result;

/// Its owner must keep it until the GPU has finished with what it recorded. Having a pool to itself
/// is what lets each encoder record with no lock.
#[derive(Debug)]
pub(crate) struct Recorder {
    gpu: Arc<Gpu>,
    pool: vk::CommandPool,
    buffers: Vec<vk::CommandBuffer>,
    used: usize,
}

impl Recorder {
    pub fn new(gpu: Arc<Gpu>) -> Result<Self> {
        let info = vk::CommandPoolCreateInfo::default()
            .flags(vk::CommandPoolCreateFlags::TRANSIENT)
            .queue_family_index(gpu.queue_families[0]);
        // SAFETY: the device has a queue of this family.
        let pool = gpu
            .check("vkCreateCommandPool", unsafe { gpu.device.create_command_pool(&info, None) })?;
        Ok(Self { gpu, pool, buffers: Vec::new(), used: 0 })
    }

    /// # Safety
    /// The GPU has finished with everything recorded so far.
    pub unsafe fn reset(&mut self) -> Result<()> {
        // SAFETY: nothing is pending, by the contract, and `&mut self` synchronizes the pool.
        let reset = unsafe {
            self.gpu.device.reset_command_pool(self.pool, vk::CommandPoolResetFlags::empty())
        };
        self.gpu.check("vkResetCommandPool", reset)?;
        self.used = 0;
        Ok(())
    }

    /// A fresh command buffer, in the recording state.
    pub fn begin(&mut self) -> Result<vk::CommandBuffer> {
        let gpu = &self.gpu;
        if self.used == self.buffers.len() {
            let info = vk::CommandBufferAllocateInfo::default()
                .command_pool(self.pool)
                .command_buffer_count(1);
            // SAFETY: `&mut self` synchronizes the pool.
            let allocated = unsafe { gpu.device.allocate_command_buffers(&info) };
            self.buffers.extend(gpu.check("vkAllocateCommandBuffers", allocated)?);
        }
        let buffer = self.buffers[self.used];
        self.used += 1;
        let info = vk::CommandBufferBeginInfo::default()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        // SAFETY: the buffer has not been begun since it was allocated or its pool was reset.
        gpu.check("vkBeginCommandBuffer", unsafe {
            gpu.device.begin_command_buffer(buffer, &info)
        })?;
        Ok(buffer)
    }

    /// # Safety
    /// `buffer` came from `begin`, and is still recording, outside any render pass or query.
    pub unsafe fn end(&mut self, buffer: vk::CommandBuffer) -> Result<()> {
        // SAFETY: the contract covers the buffer's state, and `&mut self` synchronizes the pool.
        self.gpu.check("vkEndCommandBuffer", unsafe { self.gpu.device.end_command_buffer(buffer) })
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        // SAFETY: a submitted recorder is kept in the in-flight list until its serial completes.
        unsafe { self.gpu.device.destroy_command_pool(self.pool, None) };
    }
}
