//! A command pool, and the command buffers that it hands out again after each reset.

use std::sync::Arc;

use ash::vk;

use super::gpu::Gpu;
use super::scatter::ScatterPipeline;
use super::shutdown::TrackedObject;
use crate::error::Result;

/// Its owner must keep it until the GPU has finished with what it recorded. Having a pool to itself
/// is what lets each encoder record with no lock.
#[derive(Debug)]
pub(crate) struct CommandPool {
    gpu: Arc<Gpu>,
    pool: vk::CommandPool,
    buffers: Vec<vk::CommandBuffer>,
    used: usize,
    /// For the scatter shader, each with a pool of its own. A submission seldom needs two.
    sets: Vec<(vk::DescriptorPool, vk::DescriptorSet)>,
    sets_used: usize,
}

impl CommandPool {
    fn new(gpu: Arc<Gpu>, family: u32) -> Result<Self> {
        let info = vk::CommandPoolCreateInfo::default()
            .flags(vk::CommandPoolCreateFlags::TRANSIENT)
            .queue_family_index(family);
        // SAFETY: the device has a queue of this family.
        let pool = gpu
            .check("vkCreateCommandPool", unsafe { gpu.device.create_command_pool(&info, None) })?;
        gpu.track(TrackedObject::CommandPool(pool));
        Ok(Self { gpu, pool, buffers: Vec::new(), used: 0, sets: Vec::new(), sets_used: 0 })
    }

    /// # Safety
    /// The GPU has finished with everything recorded so far.
    unsafe fn reset(&mut self) -> Result<()> {
        // SAFETY: nothing is pending, by the contract, and `&mut self` synchronizes the pool.
        let reset = unsafe {
            self.gpu.device.reset_command_pool(self.pool, vk::CommandPoolResetFlags::empty())
        };
        self.gpu.check("vkResetCommandPool", reset)?;
        (self.used, self.sets_used) = (0, 0);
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

    /// A set that nothing has used since the last reset.
    pub fn descriptor_set(&mut self, pipeline: &ScatterPipeline) -> Result<vk::DescriptorSet> {
        let (gpu, layouts) = (&self.gpu, [pipeline.set_layout]);
        if self.sets_used == self.sets.len() {
            let ty = vk::DescriptorType::STORAGE_BUFFER;
            let sizes =
                [vk::DescriptorPoolSize { ty, descriptor_count: ScatterPipeline::BINDINGS }];
            let info = vk::DescriptorPoolCreateInfo::default().max_sets(1).pool_sizes(&sizes);
            // SAFETY: the pool is new and has room for the set. If that fails, nothing uses it.
            unsafe {
                let pool = gpu.check(
                    "vkCreateDescriptorPool",
                    gpu.device.create_descriptor_pool(&info, None),
                )?;
                gpu.track(TrackedObject::DescriptorPool(pool));
                let info = vk::DescriptorSetAllocateInfo::default()
                    .descriptor_pool(pool)
                    .set_layouts(&layouts);
                let sets = gpu
                    .check("vkAllocateDescriptorSets", gpu.device.allocate_descriptor_sets(&info));
                self.sets.push((
                    pool,
                    sets.inspect_err(|_| gpu.destroy(TrackedObject::DescriptorPool(pool)))?[0],
                ));
            }
        }
        self.sets_used += 1;
        Ok(self.sets[self.sets_used - 1].1)
    }

    /// # Safety
    /// `buffer` came from `begin`, and is still recording, outside any render pass or query.
    pub unsafe fn end(&mut self, buffer: vk::CommandBuffer) -> Result<()> {
        // SAFETY: the contract covers the buffer's state, and `&mut self` synchronizes the pool.
        self.gpu.check("vkEndCommandBuffer", unsafe { self.gpu.device.end_command_buffer(buffer) })
    }
}

impl Drop for CommandPool {
    fn drop(&mut self) {
        // SAFETY: a submitted recorder is kept in the in-flight list until its serial completes.
        unsafe {
            self.gpu.destroy(TrackedObject::CommandPool(self.pool));
            self.sets
                .iter()
                .for_each(|&(pool, _)| self.gpu.destroy(TrackedObject::DescriptorPool(pool)));
        }
    }
}

/// The command pools of one queue family that are kept for reuse.
#[derive(Debug)]
pub(crate) struct CommandPoolCache {
    gpu: Arc<Gpu>,
    family: u32,
    spare: Vec<CommandPool>,
}

impl CommandPoolCache {
    const LIMIT: usize = 16;

    pub fn new(gpu: Arc<Gpu>, family: u32) -> Self {
        Self { gpu, family, spare: Vec::new() }
    }

    /// A pool with nothing recorded in it.
    pub fn take(&mut self) -> Result<CommandPool> {
        let Some(mut pool) = self.spare.pop() else {
            return CommandPool::new(self.gpu.clone(), self.family);
        };
        // SAFETY: a pool's owner keeps it for as long as the GPU is using it, and has given this one up.
        unsafe { pool.reset() }.map(|()| pool)
    }

    /// Takes back a pool whose work has finished, or was never submitted.
    pub fn recycle(&mut self, pool: CommandPool) {
        if self.spare.len() < Self::LIMIT {
            self.spare.push(pool);
        }
    }

    pub fn clear(&mut self) {
        self.spare.clear();
    }
}
