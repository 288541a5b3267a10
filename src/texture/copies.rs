//! Moving texels to and from buffers and slices.

use std::sync::Arc;

use ash::vk::ImageLayout;
use bytemuck::{NoUninit, Pod};

use super::{Texture, TextureUsage};
use crate::buffer::{Buffer, Usage};
use crate::bytes::{self, Extent};
use crate::encoder::CommandEncoder;
use crate::error::{Result, in_call};
use crate::memory::zeroed_vec;
use crate::queue::Queue;
use crate::state::{BufferUse, Op, Patience, Reservation, Shared, TextureUse};
use crate::texels::{Pitch, TexelBox, TexelCopyBufferLayout};
use crate::track::Scope;
use crate::upload::Shape;

/// A multiple of every texel block, and large enough that the staging cap also bounds how many
/// texture writes can be queued.
const STAGING_ALIGNMENT: u64 = 256;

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

    fn check(
        &self,
        shared: &Arc<Shared>,
        direction: Direction,
        size: [u32; 3],
    ) -> Result<TexelBox> {
        let usage = if direction == Direction::IntoTexture {
            TextureUsage::COPY_DST
        } else {
            TextureUsage::COPY_SRC
        };
        self.texture.check(shared, usage)?;
        self.texture.0.geometry.check_box(self.mip_level, self.origin, size)
    }

    fn use_of(&self, texels: &TexelBox, direction: Direction) -> TextureUse {
        let (scope, layout) = match direction {
            Direction::IntoTexture => (Scope::TRANSFER_WRITE, ImageLayout::TRANSFER_DST_OPTIMAL),
            Direction::OutOfTexture => (Scope::TRANSFER_READ, ImageLayout::TRANSFER_SRC_OPTIMAL),
        };
        let overwrites = scope.writes && texels.covers_its_subresources();
        TextureUse {
            id: self.texture.0.id,
            subresources: texels.subresources(),
            scope,
            overwrites,
            layout,
            final_layout: layout,
        }
    }
}

impl CommandEncoder {
    /// Copies rows of texels from a buffer into a box of `size` in a texture.
    ///
    /// # Errors
    /// Validation, unless all of these hold:
    /// - both are of this device, and have `COPY_SRC` and `COPY_DST` usage;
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

    fn copy_texels(
        &mut self,
        buffer: &Buffer,
        layout: TexelCopyBufferLayout,
        info: TexelCopyTextureInfo<'_>,
        size: [u32; 3],
        direction: Direction,
    ) -> Result<()> {
        let commands = &mut self.commands;
        buffer.check(
            &commands.shared,
            if direction == Direction::IntoTexture { Usage::COPY_SRC } else { Usage::COPY_DST },
        )?;
        let texels = info.check(&commands.shared, direction, size)?;
        let pitch = layout.check_for_buffer(&texels, buffer.size())?;
        let (region, bytes) = match texels.tight_size() {
            0 => (Default::default(), 0..0),
            _ => (texels.region(&pitch)?, pitch.bytes.clone()),
        };
        let (op, buffer_use) = match direction {
            Direction::IntoTexture => {
                (Op::BufferToTexture(region), BufferUse::copy_source(buffer.0.id, bytes))
            }
            Direction::OutOfTexture => {
                // The gaps between padded rows are not written, so new ones must be zeroed.
                let overwrites = pitch.is_tight(&texels);
                (
                    Op::TextureToBuffer(region),
                    BufferUse { overwrites, ..BufferUse::copy_destination(buffer.0.id, bytes) },
                )
            }
        };
        commands.list.push(op, [buffer_use], [info.use_of(&texels, direction)]);
        commands.buffers.push(buffer.clone());
        commands.textures.push(info.texture.clone());
        Ok(())
    }
}

impl Queue {
    /// Writes rows of texels from `data` into a box of `size` in a texture.
    ///
    /// The default layout means tight rows, and no pitch or offset needs any alignment. The write
    /// is ordered, staged and capped as [`write_buffer`](Self::write_buffer) is.
    ///
    /// # Errors
    /// - Validation, if the texture is of another device, is destroyed or lacks `COPY_DST`; if the
    ///   box is not whole blocks within its mip level; or if its rows are not all within `data`.
    /// - Timeout, if no staging came back in time.
    /// - Out of memory, also for a single row of more than seven eighths of the staging cap.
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
            let texels = info.check(&self.shared, Direction::IntoTexture, size)?;
            let pitch = layout.check_for_data(&texels, data.len() as u64)?;
            self.shared.lock()?.textures[info.texture.0.id].check_alive()?;
            if texels.tight_size() == 0 {
                return Ok(());
            }
            let shape = Shape {
                len: texels.tight_size(),
                unit: texels.row_size(),
                align: STAGING_ALIGNMENT,
            };
            let mut reservation = Reservation::new(&self.shared, shape, Patience::Wait)?;
            let mut row = 0;
            while row < texels.row_count() {
                let staged = stage_rows(&mut reservation, info, &texels, row, data, &pitch);
                row = staged.map_err(|error| reservation.interrupted_by(error))?;
            }
            Ok(())
        })
    }

    /// Returns a box of `size` in a texture as tight rows, as it is after all writes and submits so
    /// far. This blocks until the GPU has caught up.
    ///
    /// # Errors
    /// - Validation, if the texture is of another device, is destroyed or lacks `COPY_SRC`, or if
    ///   the box is not whole blocks within its mip level.
    /// - Operation, if its bytes are not a whole number of `T`s.
    /// - Timeout, out of memory or device lost, as for [`read_buffer`](Self::read_buffer).
    pub fn read_texture<'a, T: Pod>(
        &self,
        source: impl Into<TexelCopyTextureInfo<'a>>,
        size: [u32; 3],
    ) -> Result<Vec<T>> {
        let info = source.into();
        in_call!(("read_texture of {}", info.texture.0.label), {
            let texels = info.check(&self.shared, Direction::OutOfTexture, size)?;
            self.shared.lock()?.textures[info.texture.0.id].check_alive()?;
            let mut out = zeroed_vec(Extent::new(0, texels.tight_size()).count_of::<T>()?)?;
            if out.is_empty() {
                return Ok(out);
            }
            let row_size = texels.row_size();
            self.read_through_staging(
                bytes::of_mut(&mut out),
                row_size,
                |list, bytes, staging| {
                    let mut offset = 0;
                    for part in texels.split(bytes.start / row_size..bytes.end / row_size) {
                        let to = BufferUse::copy_destination(
                            staging,
                            offset..offset + part.tight_size(),
                        );
                        offset = to.range.end;
                        list.push(
                            Op::TextureToBuffer(part.tight_region()),
                            [to],
                            [info.use_of(&part, Direction::OutOfTexture)],
                        );
                    }
                },
            )?;
            Ok(out)
        })
    }
}

/// Packs as many rows as the next piece holds, for their copy to be queued. Returns the row after
/// them.
fn stage_rows(
    reservation: &mut Reservation<'_>,
    info: TexelCopyTextureInfo<'_>,
    texels: &TexelBox,
    first: u64,
    data: &[u8],
    pitch: &Pitch,
) -> Result<u64> {
    let (host, len) = reservation.next_piece()?;
    let row_size = texels.row_size();
    let run = if pitch.is_tight(texels) { len } else { row_size };
    for offset in (0..len).step_by(run as usize) {
        let start = pitch.start_of(texels, first + offset / row_size) as usize;
        // SAFETY: the piece is a whole number of runs, and the reservation makes it ours alone.
        unsafe { host.at(offset).write(&data[start..start + run as usize]) };
    }
    reservation.commit(|state, piece, start| {
        state.textures[info.texture.0.id].check_alive()?;
        let mut offset = 0;
        for part in texels.split(start / row_size..(start + piece.len) / row_size) {
            let (region, size) =
                (part.tight_region().buffer_offset(piece.place.offset + offset), part.tight_size());
            let op = Op::StagingToTexture { source: piece.place.buffer, region, size };
            state.queue_texture_write(
                op,
                info.use_of(&part, Direction::IntoTexture),
                start + offset,
                size,
            );
            offset += size;
        }
        Ok(())
    })?;
    Ok(first + len / row_size)
}
