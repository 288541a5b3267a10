//! What an engine does with the raw device.

use vkstage::ash::vk;
use vkstage::*;

use super::rgba;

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
