//! What an engine does with the raw device.

use std::cell::Cell;

use vkstage::ash::vk;
use vkstage::*;

use super::{FOREVER, rgba};

/// An image and a command buffer to lend to the library. Drop them after the work that uses them.
pub struct EnginesObjects {
    device: Device,
    pool: vk::CommandPool,
    _texture: Texture,
    /// It matches [`Self::image_descriptor`].
    pub image: vk::Image,
    /// It is empty, and can be pending any number of times at once.
    pub commands: vk::CommandBuffer,
}

impl EnginesObjects {
    pub fn image_descriptor() -> TextureDescriptor<'static> {
        rgba(4, 4)
    }

    pub fn new(device: &Device) -> Self {
        let texture = device.create_texture(&Self::image_descriptor()).unwrap();
        let (raw, family) = (&device.raw().device, device.raw().queue_family);
        // SAFETY: the pool and its command buffer are new, and so ours alone.
        let (pool, commands) = unsafe {
            let info = vk::CommandPoolCreateInfo::default().queue_family_index(family);
            let pool = raw.create_command_pool(&info, None).unwrap();
            let info = vk::CommandBufferAllocateInfo::default().command_pool(pool);
            let commands = raw.allocate_command_buffers(&info.command_buffer_count(1)).unwrap()[0];
            let usage = vk::CommandBufferUsageFlags::SIMULTANEOUS_USE;
            let info = vk::CommandBufferBeginInfo::default().flags(usage);
            raw.begin_command_buffer(commands, &info).unwrap();
            raw.end_command_buffer(commands).unwrap();
            (pool, commands)
        };
        let image = texture.raw().unwrap();
        Self { device: device.clone(), pool, _texture: texture, image, commands }
    }
}

impl Drop for EnginesObjects {
    fn drop(&mut self) {
        // SAFETY: the work that used the command buffer has finished, or the device is lost.
        unsafe { self.device.raw().device.destroy_command_pool(self.pool, None) };
    }
}

#[derive(Clone, Copy, Debug)]
pub enum GatedBy {
    /// A submission that the library knows about.
    SubmitWith,
    /// One that it cannot see.
    EnginesOwnSubmit,
}

/// Blocks the queue on a timeline semaphore that only [`open`](Self::open) signals.
pub struct Gate {
    device: Device,
    semaphore: vk::Semaphore,
    is_open: Cell<bool>,
}

impl Gate {
    pub fn close(device: &Device, by: GatedBy) -> Self {
        let (raw, stages) = (&device.raw().device, vk::PipelineStageFlags::ALL_COMMANDS);
        let mut kind =
            vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
        let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
        // SAFETY: the library's devices have timeline semaphores.
        let semaphore = unsafe { raw.create_semaphore(&info, None) }.unwrap();
        match by {
            GatedBy::SubmitWith => {
                let wait = SubmitDescriptor::default().wait_timeline(semaphore, 1, stages);
                // SAFETY: dropping the gate signals the semaphore, and waits before destroying it.
                unsafe { device.queue().submit_with(&wait, []) }.unwrap();
            }
            GatedBy::EnginesOwnSubmit => device.queue().with_lock(|queue| {
                let (semaphores, stages) = ([semaphore], [stages]);
                let mut values =
                    vk::TimelineSemaphoreSubmitInfo::default().wait_semaphore_values(&[1]);
                let info = vk::SubmitInfo::default()
                    .wait_semaphores(&semaphores)
                    .wait_dst_stage_mask(&stages)
                    .push_next(&mut values);
                // SAFETY: as above, and the queue's lock is held.
                unsafe { raw.queue_submit(queue, &[info], vk::Fence::null()) }.unwrap();
            }),
        }
        Self { device: device.clone(), semaphore, is_open: Cell::new(false) }
    }

    /// Lets the GPU go on, and waits for all its work.
    pub fn open(&self) {
        if self.is_open.replace(true) {
            return;
        }
        let raw = &self.device.raw().device;
        let info = vk::SemaphoreSignalInfo::default().semaphore(self.semaphore).value(1);
        // SAFETY: the semaphore is still at zero, and the queue's lock is held for the wait.
        self.device.queue().with_lock(|queue| unsafe {
            raw.signal_semaphore(&info).and_then(|()| raw.queue_wait_idle(queue)).unwrap();
        });
        self.device.wait_idle(FOREVER).unwrap();
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.open();
        // SAFETY: the queue is idle.
        unsafe { self.device.raw().device.destroy_semaphore(self.semaphore, None) };
    }
}
