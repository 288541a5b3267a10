//! Moving texels to and from buffers and slices.

use std::sync::Arc;

use bytemuck::{NoUninit, Pod};

use super::Texture;
use crate::api::buffer::Buffer;
use crate::api::encoder::{CommandEncoder, ReadRequest};
use crate::api::queue::Queue;
use crate::error::{Result, in_call};
use crate::memory::BufferOffset;
use crate::operations::{DeviceInner, TextureInner};
use crate::submit::{BufferUse, Op, TextureUse};
use crate::texels::{SourceRows, TexelBox, TexelCopyBufferLayout};
use crate::types::{TextureUsage, Usage};
use crate::util::{UncheckedRange, bytes};
use crate::vulkan::zeroed_vec;

/// The texture's side of a copy. A plain `&Texture` converts to the corner of mip level 0.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
#[must_use]
pub struct TexelCopyTextureInfo<'a> {
    /// The texture.
    pub texture: &'a Texture,
    /// The mip level.
    pub mip_level: u32,
    /// The first texel: x, y, and array layer or z.
    pub origin: [u32; 3],
}

impl<'a> From<&'a Texture> for TexelCopyTextureInfo<'a> {
    fn from(texture: &'a Texture) -> Self {
        Self::new(texture)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    IntoTexture,
    OutOfTexture,
}

impl<'a> TexelCopyTextureInfo<'a> {
    /// The corner of mip level 0.
    pub fn new(texture: &'a Texture) -> Self {
        Self { texture, mip_level: 0, origin: [0; 3] }
    }

    setters! {
        mip_level: u32,
        origin: [u32; 3],
    }

    /// Checks the texture's device and usage, and returns the box of `size` that starts at the
    /// origin.
    fn check(
        &self,
        device: &Arc<DeviceInner>,
        direction: Direction,
        size: [u32; 3],
    ) -> Result<TexelBox> {
        let usage = if direction == Direction::IntoTexture {
            TextureUsage::COPY_DST
        } else {
            TextureUsage::COPY_SRC
        };
        self.texture.check(device, usage)?;
        let (TextureInner { shape, partial_blocks, .. }, Self { mip_level, origin, .. }) =
            (&*self.texture.0, *self);
        let size =
            if *partial_blocks { shape.with_edge_blocks(mip_level, origin, size) } else { size };
        shape.check_box(mip_level, origin, size)
    }
}

impl CommandEncoder {
    /// Copies rows of texels from a buffer into a box of `size` in a texture.
    ///
    /// # Errors
    /// Validation, unless all of these hold:
    /// - the source has `COPY_SRC` usage, the destination has `COPY_DST`, and both are of this
    ///   device;
    /// - the box is whole blocks, within its mip level;
    /// - the layout's offset is a multiple of the texel block's size, its pitches follow the rules
    ///   on [`TexelCopyBufferLayout`], and its rows are within the buffer.
    ///
    /// Unsupported, for a pitch of 2 GiB or more.
    pub fn copy_buffer_to_texture<'a>(
        &mut self,
        source: &Buffer,
        layout: TexelCopyBufferLayout,
        destination: impl Into<TexelCopyTextureInfo<'a>>,
        size: [u32; 3],
    ) -> Result<()> {
        let destination = destination.into();
        in_call!(
            ("copy_buffer_to_texture from {} to {}", source.0.label, destination.texture.0.label),
            self.copy_texels(source, layout, destination, size, Direction::IntoTexture)
        )
    }

    /// Copies a box of `size` in a texture to rows in a buffer. The bytes between rows are not
    /// changed.
    ///
    /// # Errors
    /// As for [`copy_buffer_to_texture`](Self::copy_buffer_to_texture).
    pub fn copy_texture_to_buffer<'a>(
        &mut self,
        source: impl Into<TexelCopyTextureInfo<'a>>,
        destination: &Buffer,
        layout: TexelCopyBufferLayout,
        size: [u32; 3],
    ) -> Result<()> {
        let source = source.into();
        in_call!(
            ("copy_texture_to_buffer from {} to {}", source.texture.0.label, destination.0.label),
            self.copy_texels(destination, layout, source, size, Direction::OutOfTexture)
        )
    }

    /// Writes rows of texels at this point among the commands. [`Queue::write_texture`] would take
    /// effect before all of them.
    ///
    /// The write runs in the same submission as these commands, so the waits of
    /// [`submit_with`](Queue::submit_with) cover it. This call is therefore the way to write to an
    /// acquired swapchain image. The data is copied into staging now, and until it is submitted it
    /// may go past the staging cap.
    ///
    /// # Errors
    /// - Validation, as for `Queue::write_texture`, except that a destroyed texture is refused at
    ///   submit.
    /// - Timeout, if earlier staging was not freed in time. Out of memory, or device lost.
    pub fn write_texture<'a, T: NoUninit>(
        &mut self,
        destination: impl Into<TexelCopyTextureInfo<'a>>,
        data: &[T],
        layout: TexelCopyBufferLayout,
        size: [u32; 3],
    ) -> Result<()> {
        let (info, commands) = (destination.into(), &mut self.commands);
        let TextureInner { id, label, .. } = &*info.texture.0;
        in_call!(("write_texture to {label} in an encoder"), {
            let texels = info.check(&commands.device, Direction::IntoTexture, size)?;
            let rows = SourceRows::new(bytes::of(data), layout, texels)?;
            let mut op = Op::Nothing;
            if texels.tight_size() > 0 {
                let staging = info.texture.0.stage_for_encoder(&rows, texels.tight_size())?;
                op = Op::copy_tight_rows(staging.location.gpu, &texels);
                commands.staging.push(staging);
            }
            commands.list.push(op, [], [TextureUse::copy_destination(*id, &texels)]);
            commands.textures.push(info.texture.0.clone());
            Ok(())
        })
    }

    /// Reads a box of `size` in a texture as tight rows, as it is at this point among the commands.
    /// Otherwise this is like [`read_buffer`](Self::read_buffer).
    ///
    /// # Errors
    /// - Validation, if the texture is of another device or lacks `COPY_SRC`, or if the box is not
    ///   whole blocks within its mip level.
    /// - Operation, if the box's bytes are not a whole number of `T`s.
    /// - Out of memory, or device lost.
    pub fn read_texture<'a, T: Pod>(
        &mut self,
        source: impl Into<TexelCopyTextureInfo<'a>>,
        size: [u32; 3],
    ) -> Result<ReadRequest<T>> {
        let info = source.into();
        let TextureInner { id, label, .. } = &*info.texture.0;
        in_call!(("read_texture of {label} in an encoder"), {
            let texels = info.check(&self.commands.device, Direction::OutOfTexture, size)?;
            let (request, to) = self.begin_read(texels.tight_size(), label)?;
            let op = Op::copy_tight_rows(request.readback.0.at(0), &texels);
            self.commands.list.push(op, [to], [TextureUse::copy_source(*id, &texels)]);
            self.commands.textures.push(info.texture.0.clone());
            Ok(request)
        })
    }

    /// Checks and records a copy between a buffer and a texture, in either direction.
    fn copy_texels(
        &mut self,
        buffer: &Buffer,
        layout: TexelCopyBufferLayout,
        info: TexelCopyTextureInfo<'_>,
        size: [u32; 3],
        direction: Direction,
    ) -> Result<()> {
        let commands = &mut self.commands;
        buffer.0.check(
            &commands.device,
            if direction == Direction::IntoTexture { Usage::COPY_SRC } else { Usage::COPY_DST },
        )?;
        let texels = info.check(&commands.device, direction, size)?;
        let pitch = layout.check_for_buffer(&texels, buffer.size())?;
        let (id, texture, size) =
            (buffer.0.id, info.texture.0.id, pitch.bytes.end - pitch.bytes.start);
        let (op, bytes) = if texels.tight_size() == 0 {
            (Op::Nothing, 0..0)
        } else {
            let BufferOffset { buffer, offset } = buffer.0.at(pitch.bytes.start);
            let region = texels.region(&pitch)?.buffer_offset(offset);
            (Op::CopyTexels { buffer, region, size }, pitch.bytes.clone())
        };
        let (buffer_use, texture_use) = match direction {
            Direction::IntoTexture => {
                (BufferUse::copy_source(id, bytes), TextureUse::copy_destination(texture, &texels))
            }
            Direction::OutOfTexture => {
                // The gaps between padded rows are not written, so the copy does not count as an
                // overwrite. Any never-written bytes there must still be zeroed.
                let overwrites = pitch.is_tight(&texels);
                let to = BufferUse { overwrites, ..BufferUse::copy_destination(id, bytes) };
                (to, TextureUse::copy_source(texture, &texels))
            }
        };
        commands.list.push(op, [buffer_use], [texture_use]);
        commands.buffers.push(buffer.0.clone());
        commands.textures.push(info.texture.0.clone());
        Ok(())
    }
}

impl Queue {
    /// Writes rows of texels from `data` into a box of `size` in a texture.
    ///
    /// The default layout means tight rows, with no padding between them, and no pitch or offset
    /// needs any alignment. The write is ordered, staged and capped as
    /// [`write_buffer`](Self::write_buffer) is. So the library may submit it at any time: for an
    /// acquired swapchain image, use [`CommandEncoder::write_texture`].
    ///
    /// # Errors
    /// - Validation, if the texture is of another device, is destroyed or lacks `COPY_DST`; if the
    ///   box is not whole blocks within its mip level; or if its rows are not all within `data`.
    /// - Timeout, if no staging was freed in time.
    /// - Out of memory, also for a single row that is longer than all but one of the staging cap's
    ///   whole blocks. A staging block is an eighth of the cap, and at most 16 MiB. So the longest
    ///   row is about seven eighths of a cap of up to 128 MiB.
    /// - Device lost.
    pub fn write_texture<'a, T: NoUninit>(
        &self,
        destination: impl Into<TexelCopyTextureInfo<'a>>,
        data: &[T],
        layout: TexelCopyBufferLayout,
        size: [u32; 3],
    ) -> Result<()> {
        let (info, data) = (destination.into(), bytes::of(data));
        in_call!(("write_texture to {}", info.texture.0.label), {
            let texels = info.check(&self.device, Direction::IntoTexture, size)?;
            info.texture.0.write(texels, &SourceRows::new(data, layout, texels)?)
        })
    }

    /// Returns a box of `size` in a texture as tight rows, as it is after all writes and submits so
    /// far. This blocks until the GPU has caught up.
    ///
    /// # Errors
    /// - Validation, if the texture is of another device, is destroyed or lacks `COPY_SRC`, or if
    ///   the box is not whole blocks within its mip level.
    /// - Operation, if the box's bytes are not a whole number of `T`s.
    /// - Timeout, out of memory or device lost, as for [`read_buffer`](Self::read_buffer).
    pub fn read_texture<'a, T: Pod>(
        &self,
        source: impl Into<TexelCopyTextureInfo<'a>>,
        size: [u32; 3],
    ) -> Result<Vec<T>> {
        let info = source.into();
        in_call!(("read_texture of {}", info.texture.0.label), {
            let texels = info.check(&self.device, Direction::OutOfTexture, size)?;
            info.texture.0.with_state(|it| it.check_alive())?;
            let mut out = zeroed_vec(UncheckedRange::new(0, texels.tight_size()).count_of::<T>()?)?;
            if !out.is_empty() {
                info.texture.0.read(texels, bytes::of_mut(&mut out))?;
            }
            Ok(out)
        })
    }
}
