//! Resources that are *always in use*. The engine cannot list their uses, so it makes one
//! declaration that lasts for the resource's life.

use std::sync::Arc;

use ash::vk;

use super::CommandEncoder;
use super::access::{Access, TextureAccess};
use crate::api::buffer::{Buffer, RawBuffer};
use crate::api::texture::Texture;
use crate::error::{Result, ensure, in_call};
use crate::operations::DeviceInner;

impl Buffer {
    /// Declares, for the rest of the buffer's life, that any work on the queue may use the buffer
    /// in this way. This is for bindless and device-address buffers, whose uses the engine cannot
    /// list.
    ///
    /// This call submits the queued writes, and zeroes what was never written. From then on, raw
    /// commands and the engine's own submits to this queue can use the buffer without declaring it.
    /// Keep a handle until the last commands that use it have been submitted. To declare many
    /// buffers in one submit, use [`CommandEncoder::use_buffer_always`].
    ///
    /// The buffer's reads and writes are then always staged, and writes take effect at the
    /// library's next submit. If the access writes, there is a barrier between any two runs of raw
    /// commands.
    ///
    /// # Errors
    /// Validation, if the buffer lacks the usage, has `MAP_READ` or `MAP_WRITE`, or is mapped or
    /// destroyed. Otherwise as for [`Queue::submit`](crate::Queue::submit).
    pub fn use_always(&self, access: Access) -> Result<RawBuffer> {
        in_call!(
            ("use_always of {}", self.0.label),
            submit_alone(&self.0.device, |encoder| encoder.declare_buffer_always(self, access))
        )
    }
}

impl Texture {
    /// Like [`Buffer::use_always`], for a texture in a descriptor array. The texture is in the
    /// access's layout for all raw commands that do not declare another, and for all the engine's
    /// own submits: the library restores that layout after each write, read or copy. When the
    /// texture is dropped, its memory outlives whatever the engine has submitted by then.
    ///
    /// # Errors
    /// Validation, if the texture lacks the usage or is destroyed, or the access ends in another
    /// layout or overwrites. Otherwise as for [`Queue::submit`](crate::Queue::submit).
    pub fn use_always(&self, access: TextureAccess) -> Result<vk::Image> {
        in_call!(
            ("use_always of {}", self.0.label),
            submit_alone(&self.0.device, |encoder| encoder.declare_texture_always(self, access))
        )
    }
}

impl CommandEncoder {
    /// [`Buffer::use_always`] with no submit of its own. The declaration takes effect at the end of
    /// the submit that has these commands.
    ///
    /// # Errors
    /// Validation, as for `use_always`, or if the buffer is of another device. Whether the buffer
    /// is mapped or destroyed is checked at submit.
    pub fn use_buffer_always(&mut self, buffer: &Buffer, access: Access) -> Result<RawBuffer> {
        in_call!(
            ("use_buffer_always of {}", buffer.0.label),
            self.declare_buffer_always(buffer, access)
        )
    }

    /// [`Texture::use_always`] with no submit of its own. The declaration takes effect at the end
    /// of the submit that has these commands. Any number of textures share one barrier.
    ///
    /// # Errors
    /// Validation, as for `use_always`, or if the texture is of another device. Whether the texture
    /// is destroyed is checked at submit.
    pub fn use_texture_always(
        &mut self,
        texture: &Texture,
        access: TextureAccess,
    ) -> Result<vk::Image> {
        in_call!(
            ("use_texture_always of {}", texture.0.label),
            self.declare_texture_always(texture, access)
        )
    }

    /// Checks the access, and adds the buffer to those that are always in use after this submit.
    fn declare_buffer_always(&mut self, buffer: &Buffer, access: Access) -> Result<RawBuffer> {
        let (commands, whole) = (&mut self.commands, 0..buffer.size());
        access.check(buffer, &commands.device)?;
        ensure!(
            !buffer.usage().is_mappable(),
            Validation,
            "a MAP_READ or MAP_WRITE buffer cannot be always in use, as it could never be mapped"
        );
        commands.always_buffers.push(access.use_of(buffer, whole.clone()));
        commands.buffers.push(buffer.0.clone());
        Ok(buffer.0.raw_range(&whole))
    }

    /// Checks the access, and adds the texture to those that are always in use after this submit.
    fn declare_texture_always(
        &mut self,
        texture: &Texture,
        access: TextureAccess,
    ) -> Result<vk::Image> {
        let commands = &mut self.commands;
        texture.check(&commands.device, access.usage)?;
        ensure!(
            access.layout == access.final_layout && access.overwritten.is_none(),
            Validation,
            "the access of a texture that is always in use cannot end in another layout, or \
             overwrite mip levels"
        );
        commands.always_textures.push(access.use_of(texture));
        commands.textures.push(texture.0.clone());
        Ok(texture.0.image)
    }
}

/// Runs `declare` on a new encoder, and submits that encoder.
fn submit_alone<R>(
    device: &Arc<DeviceInner>,
    declare: impl FnOnce(&mut CommandEncoder) -> Result<R>,
) -> Result<R> {
    let mut encoder = CommandEncoder::new(device.clone());
    let raw = declare(&mut encoder)?;
    device.submit_commands(&mut [encoder.commands], None, None)?;
    Ok(raw)
}
