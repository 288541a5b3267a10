//! Recording copy commands out of staging, which the queue and loaders both do.

use ash::vk;

use crate::upload::BufferRegion;
use crate::vulkan::Gpu;

/// Records copy commands out of staging, for the queue and for loaders. It keeps the vectors of
/// Vulkan regions, so that they are reused from one command to the next.
#[derive(Default)]
pub(super) struct CopyRecorder {
    buffer_regions: Vec<vk::BufferCopy>,
    image_regions: Vec<vk::BufferImageCopy>,
}

impl CopyRecorder {
    /// Records one `vkCmdCopyBuffer` for regions that all have the same source and destination.
    ///
    /// # Safety
    /// As for `vkCmdCopyBuffer`.
    pub unsafe fn copy_to_buffer(
        &mut self,
        gpu: &Gpu,
        commands: vk::CommandBuffer,
        group: &[BufferRegion],
    ) {
        self.buffer_regions.clear();
        self.buffer_regions.extend(group.iter().map(|it| vk::BufferCopy {
            src_offset: it.from.offset,
            dst_offset: it.to.offset,
            size: it.len,
        }));
        let (from, to) = (group[0].from.buffer, group[0].to.buffer);
        // SAFETY: by the contract.
        unsafe { gpu.device.cmd_copy_buffer(commands, from, to, &self.buffer_regions) };
    }

    /// Records one `vkCmdCopyBufferToImage`, and returns how many regions it has.
    ///
    /// # Safety
    /// As for `vkCmdCopyBufferToImage`, with the image in `TRANSFER_DST_OPTIMAL`.
    pub unsafe fn copy_to_image(
        &mut self,
        gpu: &Gpu,
        commands: vk::CommandBuffer,
        from: vk::Buffer,
        to: vk::Image,
        regions: impl Iterator<Item = vk::BufferImageCopy>,
    ) -> u64 {
        self.image_regions.clear();
        self.image_regions.extend(regions);
        let (layout, regions) = (vk::ImageLayout::TRANSFER_DST_OPTIMAL, &self.image_regions);
        // SAFETY: by the contract.
        unsafe { gpu.device.cmd_copy_buffer_to_image(commands, from, to, layout, regions) };
        regions.len() as u64
    }
}
