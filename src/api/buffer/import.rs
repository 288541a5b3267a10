//! Buffers that the engine made itself.

use std::sync::Arc;

use ash::vk;

use super::{Buffer, BufferInner};
use crate::api::device::Device;
use crate::error::{Result, ensure, in_call};
use crate::memory::BufferOffset;
use crate::types::BufferDescriptor;
use crate::util::Label;

impl Device {
    /// Wraps the bytes of the engine's buffer that start at `offset`. The library never destroys it.
    ///
    /// Its contents are kept, and its reads and writes are always staged. The library's commands are
    /// ordered after and before the engine's own submits to this queue. Of the descriptor, only the
    /// label, the size and the usages count.
    ///
    /// # Errors
    /// Validation, if the usage is empty or has `MAP_READ` or `MAP_WRITE`, it is mapped at creation,
    /// or the offset is not a multiple of 16 and of the device's alignment for that usage. Device
    /// lost.
    ///
    /// # Safety
    /// - The buffer is of this device, has memory bound, and can be used on this queue. It has those
    ///   bytes and at least those usages, and no other import covers any of the bytes.
    /// - It lives until the last submission that uses the result finishes, queued writes included,
    ///   and is not used through the result after that.
    pub unsafe fn import_buffer(
        &self,
        buffer: vk::Buffer,
        offset: u64,
        descriptor: &BufferDescriptor<'_>,
    ) -> Result<Buffer> {
        let (device, label, size) = (&self.inner, Label::new(descriptor.label), descriptor.size);
        in_call!(("import_buffer {label}"), {
            let (usage, raw_usage) = descriptor.usages(&device.gpu)?;
            ensure!(
                !usage.is_mappable() && !descriptor.mapped_at_creation,
                Validation,
                "an imported buffer cannot be mapped; use write_buffer and read_buffer"
            );
            // A copy to or from a texture starts at a multiple of its block, in the `VkBuffer`.
            let alignment = usage.binding_alignment(&device.gpu.limits).max(16);
            ensure!(
                offset.is_multiple_of(alignment),
                Validation,
                "offset {offset} is not a multiple of {alignment}"
            );
            ensure!(
                offset.saturating_add(size) <= i64::MAX as u64,
                Validation,
                "offset {offset} + size {size} is past the end of any buffer"
            );
            let key = device.import_buffer(BufferOffset { buffer, offset }, size, &label)?;
            Ok(Buffer(Arc::new(BufferInner {
                device: device.clone(),
                key,
                size,
                usage,
                raw_usage,
            })))
        })
    }
}
