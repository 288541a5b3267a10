//! Command encoders, which record commands to submit later, and their buffer copies, clears and
//! writes.

mod access;
mod always;
mod flags;
mod raw;
mod read;

use std::collections::HashMap;
use std::fmt;
use std::ops::RangeBounds;
use std::sync::Arc;

use bytemuck::NoUninit;

pub use access::{Access, TextureAccess};
pub use read::ReadRequest;

use crate::api::buffer::Buffer;
use crate::error::{ErrorKind, Result, ensure, in_call};
use crate::operations::{DeviceInner, EncodedCommands};
use crate::resources::TextureId;
use crate::submit::{BufferUse, Op, TextureUse};
use crate::types::Usage;
use crate::util::{Range, UncheckedRange, bytes};

/// Records a list of commands. The commands run in order, with barriers wherever they need them.
///
/// Each call checks its arguments at once. A call that is refused adds nothing, and the encoder can
/// go on. Whether a resource is mapped or destroyed is checked at submit.
pub struct CommandEncoder {
    pub(crate) commands: EncodedCommands,
    /// The buffer uses that have been declared for the next raw commands.
    declared_buffers: Vec<BufferUse>,
    /// The mip levels that the next raw commands are declared to overwrite.
    declared_overwrites: Vec<TextureUse>,
    /// The textures that have been declared for the next raw commands, each once and as a whole.
    declared_textures: Vec<TextureUse>,
    /// The index of each texture in `declared_textures`.
    declared_at: HashMap<TextureId, usize>,
}

/// A finished list of commands, for [`Queue::submit`](crate::Queue::submit).
///
/// A command buffer keeps its buffers and textures alive. Dropping it unsubmitted has no effect on
/// them.
#[must_use = "commands do nothing until they are submitted"]
pub struct CommandBuffer {
    pub(crate) commands: EncodedCommands,
}

impl CommandEncoder {
    pub(crate) fn new(device: Arc<DeviceInner>) -> Self {
        let commands = EncodedCommands::new(device);
        let (declared_buffers, declared_overwrites, declared_textures, declared_at) =
            Default::default();
        Self { commands, declared_buffers, declared_overwrites, declared_textures, declared_at }
    }

    /// Copies `size` bytes from one buffer to another. A `size` of `None` means the rest of the
    /// source.
    ///
    /// # Errors
    /// Validation, unless the buffers are different, of this device, and have [`Usage::COPY_SRC`]
    /// and [`Usage::COPY_DST`]; and the offsets and size are multiples of 4 that fit in them.
    pub fn copy_buffer_to_buffer(
        &mut self,
        source: &Buffer,
        source_offset: u64,
        destination: &Buffer,
        destination_offset: u64,
        size: impl Into<Option<u64>>,
    ) -> Result<()> {
        in_call!(("copy_buffer_to_buffer from {} to {}", source.0.label, destination.0.label), {
            let size = size.into().unwrap_or(source.size().saturating_sub(source_offset));
            let from = self
                .check(source, Usage::COPY_SRC, UncheckedRange::new(source_offset, size))
                .map_err(|e| e.during("source"))?;
            let to = self
                .check(destination, Usage::COPY_DST, UncheckedRange::new(destination_offset, size))
                .map_err(|e| e.during("destination"))?;
            ensure!(
                source != destination,
                Validation,
                "the source and the destination are the same buffer"
            );
            let op = Op::copy(source.0.at(from.start), destination.0.at(to.start), size);
            let uses = [
                BufferUse::copy_source(source.0.id, from),
                BufferUse::copy_destination(destination.0.id, to),
            ];
            self.commands.list.push(op, uses, []);
            self.commands.buffers.extend([source.0.clone(), destination.0.clone()]);
            Ok(())
        })
    }

    /// Fills a byte range of the buffer with zeros.
    ///
    /// # Errors
    /// Validation, unless the buffer is of this device and has [`Usage::COPY_DST`], and the range
    /// is within it and starts and ends at multiples of 4.
    pub fn clear_buffer(&mut self, buffer: &Buffer, range: impl RangeBounds<u64>) -> Result<()> {
        in_call!(("clear_buffer of {}", buffer.0.label), {
            let extent = UncheckedRange::of_range(&range, buffer.size(), ErrorKind::Validation)?;
            let range = self.check(buffer, Usage::COPY_DST, extent)?;
            self.commands.list.push(
                if range.is_empty() { Op::Nothing } else { Op::Clear },
                [BufferUse::copy_destination(buffer.0.id, range)],
                [],
            );
            self.commands.buffers.push(buffer.0.clone());
            Ok(())
        })
    }

    /// Writes `data` to the buffer at this point among the commands.
    /// [`Queue::write_buffer`](crate::Queue::write_buffer) would take effect before all of them.
    ///
    /// The data is copied into staging now. Until it is submitted, it may go past the staging cap.
    ///
    /// # Errors
    /// - Operation, if the data's size in bytes is not a multiple of 4.
    /// - Validation, as for [`clear_buffer`](Self::clear_buffer).
    /// - Timeout, if earlier staging was not freed in time. Out of memory, or device lost.
    pub fn write_buffer<T: NoUninit>(
        &mut self,
        buffer: &Buffer,
        offset: u64,
        data: &[T],
    ) -> Result<()> {
        in_call!(("write_buffer to {} in an encoder", buffer.0.label), {
            let data = bytes::of(data);
            let size = data.len() as u64;
            ensure!(
                size.is_multiple_of(4),
                Operation,
                "the data's {size} bytes are not a multiple of 4; pad it, as create_buffer_init \
                 does"
            );
            let to = self.check(buffer, Usage::COPY_DST, UncheckedRange::new(offset, size))?;
            if size == 0 {
                return self.clear_buffer(buffer, to);
            }
            let commands = &mut self.commands;
            let staging = buffer.0.stage_for_encoder(offset, data)?;
            let op = Op::copy(staging.location.gpu, buffer.0.at(offset), size);
            commands.list.push(op, [BufferUse::copy_destination(buffer.0.id, to)], []);
            commands.buffers.push(buffer.0.clone());
            commands.staging.push(staging);
            Ok(())
        })
    }

    /// Ends the recording, and returns the commands to submit.
    ///
    /// Uses that were declared with no raw commands after them still take effect, at the end. Use
    /// such a declaration to make resources ready for another queue, or to leave an image ready to
    /// present. The declaration does not cover the engine's own submits to this queue, which need
    /// [`submit_raw`](crate::Queue::submit_raw).
    ///
    /// # Errors
    /// Device lost.
    pub fn finish(mut self) -> Result<CommandBuffer> {
        in_call!(("finish"), self.commands.device.gpu.check_not_lost())?;
        // No raw commands follow these declarations, perhaps because recording them failed. So the
        // mip levels are not overwritten, and must be zeroed as usual.
        self.declared_overwrites.clear();
        if !self.declared_buffers.is_empty() || !self.declared_textures.is_empty() {
            self.push_raw(None);
        }
        Ok(CommandBuffer { commands: self.commands })
    }

    /// Checks the buffer's device and usage, and that `extent` is within the buffer and aligned to
    /// 4.
    fn check(&self, buffer: &Buffer, usage: Usage, extent: UncheckedRange) -> Result<Range> {
        buffer.0.check(&self.commands.device, usage)?;
        extent.aligned(4, 4)?.within(buffer.size())
    }
}

impl fmt::Debug for CommandEncoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CommandEncoder").finish_non_exhaustive()
    }
}

impl fmt::Debug for CommandBuffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CommandBuffer").finish_non_exhaustive()
    }
}
