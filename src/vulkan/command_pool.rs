//! Command pools, and a cache that reuses them.
//!
//! A pool has one owner at a time, such as an encoder or a submission. Once its work has finished,
//! the whole pool is reset, and its command buffers and descriptor sets are handed out again.

use std::sync::Arc;

use ash::vk;

use super::gpu::Gpu;
use super::scatter::ScatterPipeline;
use super::shutdown::TrackedObject;
use crate::error::Result;

/// A `VkCommandPool`, with the command buffers and descriptor sets of the commands recorded in it.
///
/// The owner must keep the pool until the GPU has finished with those commands. Each encoder has
/// its own pool, which lets it record without a lock.
#[derive(Debug)]
pub(crate) struct CommandPool {
    gpu: Arc<Gpu>,
    pool: vk::CommandPool,
    buffers: Vec<vk::CommandBuffer>,
    /// How many of `buffers` have been handed out since the last reset.
    used: usize,
    /// Descriptor sets for the scatter shader. Each set has its own descriptor pool, because a
    /// submission seldom needs more than one.
    sets: Vec<(vk::DescriptorPool, vk::DescriptorSet)>,
    /// How many of `sets` have been handed out since the last reset.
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

    /// Discards the recorded commands, so that every command buffer and set can be used again.
    ///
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

    /// Returns an empty command buffer in the recording state, which can be submitted once.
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

    /// Returns a descriptor set for the scatter shader that nothing has used since the last reset.
    pub fn descriptor_set(&mut self, pipeline: &ScatterPipeline) -> Result<vk::DescriptorSet> {
        let (gpu, layouts) = (&self.gpu, [pipeline.set_layout]);
        if self.sets_used == self.sets.len() {
            let ty = vk::DescriptorType::STORAGE_BUFFER;
            let sizes =
                [vk::DescriptorPoolSize { ty, descriptor_count: ScatterPipeline::BINDINGS }];
            let info = vk::DescriptorPoolCreateInfo::default().max_sets(1).pool_sizes(&sizes);
            // SAFETY: the descriptor pool is new and has room for the set. If allocating the set
            // fails, nothing uses the pool, so it can be destroyed.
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

    /// Ends the recording of a command buffer.
    ///
    /// # Safety
    /// `buffer` came from `begin`, and is still recording, outside any render pass or query.
    pub unsafe fn end(&mut self, buffer: vk::CommandBuffer) -> Result<()> {
        // SAFETY: the contract covers the buffer's state, and `&mut self` synchronizes the pool.
        self.gpu.check("vkEndCommandBuffer", unsafe { self.gpu.device.end_command_buffer(buffer) })
    }
}

impl Drop for CommandPool {
    fn drop(&mut self) {
        // SAFETY: a submitted pool is kept in its submitter's in-flight queue until its serial
        // completes.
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
    /// The most pools that the cache keeps. Any further pool is destroyed when it is given back.
    const LIMIT: usize = 16;

    pub fn new(gpu: Arc<Gpu>, family: u32) -> Self {
        Self { gpu, family, spare: Vec::new() }
    }

    /// Returns a pool with nothing recorded in it: a cached pool after a reset, or else a new one.
    pub fn take(&mut self) -> Result<CommandPool> {
        let Some(mut pool) = self.spare.pop() else {
            return CommandPool::new(self.gpu.clone(), self.family);
        };
        // SAFETY: a pool's owner keeps it for as long as the GPU is using it, and the last owner
        // has given this pool back.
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
