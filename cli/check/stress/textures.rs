//! The stress test's steps on textures. The model counts in texel blocks.

use std::array;
use std::ops::Range;

use anyhow::{Context, Result};
use fastrand::Rng;
use vkstage::ash::vk::Format;
use vkstage::{
    CommandEncoder, ErrorKind, Queue, TexelCopyBufferLayout, TexelCopyTextureInfo, Texture,
    TextureDescriptor, TextureDimension, TextureUsage,
};

use super::{Stress, TEXTURES, any_scale};
use crate::check::bytes::compare;

/// The formats to test, each with its block's size in bytes and side in texels. Every device
/// supports the first.
const FORMATS: [(Format, usize, usize); 9] = [
    (Format::R8G8B8A8_UNORM, 4, 1),
    (Format::R8_UNORM, 1, 1),
    (Format::R8G8_UNORM, 2, 1),
    (Format::B8G8R8A8_SRGB, 4, 1),
    (Format::E5B9G9R9_UFLOAT_PACK32, 4, 1),
    (Format::R16G16B16A16_UINT, 8, 1),
    (Format::R32G32B32A32_UINT, 16, 1),
    (Format::BC1_RGBA_UNORM_BLOCK, 8, 4),
    (Format::BC7_UNORM_BLOCK, 16, 4),
];

/// The largest extent, in blocks. Vulkan guarantees 3D images of 256 texels a side, and a texture
/// of this extent still fits in `MAX_SIZE`.
const MAX_EXTENT: [usize; 3] = [256, 256, 6];

pub struct ModelTexture {
    texture: Texture,
    block_size: usize,
    block_side: usize,
    levels: Vec<Level>,
}

struct Level {
    extent: [usize; 3],
    /// The level's contents, with no padding between rows.
    bytes: Vec<u8>,
}

/// A box of blocks in one level, and how its rows lie in a slice or a buffer.
struct Region {
    level: usize,
    origin: [usize; 3],
    size: [usize; 3],
    row_size: usize,
    offset: usize,
    row_pitch: usize,
    rows_per_image: usize,
}

impl Region {
    /// Leaves random gaps between rows and images.
    fn padded(self, rng: &mut Rng, row_alignment: usize) -> Self {
        let row_pitch = (self.row_size + rng.usize(..3)).next_multiple_of(row_alignment);
        Self { row_pitch, rows_per_image: self.size[1] + rng.usize(..2), ..self }
    }

    fn row_start(&self, y: usize, z: usize) -> usize {
        self.offset + (z * self.rows_per_image + y) * self.row_pitch
    }

    fn end(&self) -> usize {
        self.row_start(self.size[1] - 1, self.size[2] - 1) + self.row_size
    }

    fn layout(&self) -> TexelCopyBufferLayout {
        TexelCopyBufferLayout::default()
            .offset(self.offset as u64)
            .bytes_per_row(self.row_pitch as u32)
            .rows_per_image(self.rows_per_image as u32)
    }
}

impl ModelTexture {
    pub fn verify_all(&self, queue: &Queue) -> Result<()> {
        let mut levels = self.levels.iter().enumerate();
        levels.try_for_each(|(index, it)| self.verify(queue, &self.tight(index, [0; 3], it.extent)))
    }

    fn verify(&self, queue: &Queue, region: &Region) -> Result<()> {
        let mut expected = vec![0; region.end()];
        self.load(region, &mut expected);
        let (info, size) = self.in_texels(region);
        compare(&queue.read_texture(info, size)?, &expected).with_context(|| {
            let TexelCopyTextureInfo { texture: it, mip_level, origin, .. } = info;
            let whole = format!("{:?} {:?} {:?}", it.dimension(), it.format(), it.size());
            format!("{size:?} at {origin:?} in level {mip_level} of a {whole} texture")
        })
    }

    fn tight(&self, level: usize, origin: [usize; 3], size: [usize; 3]) -> Region {
        let (row_size, rows_per_image) = (size[0] * self.block_size, size[1]);
        Region { level, origin, size, row_size, offset: 0, row_pitch: row_size, rows_per_image }
    }

    /// Picks a random region. Each axis is often covered whole, to test that path too: the library
    /// does not zero a layer before a write that covers it.
    fn any_region(&self, rng: &mut Rng) -> Region {
        let level = if rng.bool() { 0 } else { rng.usize(..self.levels.len()) };
        let extent = self.levels[level].extent;
        let size = extent.map(|all| if rng.bool() { all } else { rng.usize(1..=all) });
        self.tight(level, array::from_fn(|axis| rng.usize(..=extent[axis] - size[axis])), size)
    }

    fn in_texels(&self, region: &Region) -> (TexelCopyTextureInfo<'_>, [u32; 3]) {
        let info = TexelCopyTextureInfo::new(&self.texture).mip_level(region.level as u32);
        (info.origin(texels(region.origin, self.block_side)), texels(region.size, self.block_side))
    }

    /// For each row of the region, its byte range in the mip level and its byte range in the slice
    /// or buffer.
    fn rows(&self, region: &Region) -> Vec<(Range<usize>, Range<usize>)> {
        let ([width, height, _], [left, top, front]) =
            (self.levels[region.level].extent, region.origin);
        let row = |start| start..start + region.row_size;
        let rows = (0..region.size[2]).flat_map(|z| (0..region.size[1]).map(move |y| (y, z)));
        rows.map(|(y, z)| {
            let block = ((front + z) * height + top + y) * width + left;
            (row(block * self.block_size), row(region.row_start(y, z)))
        })
        .collect()
    }

    fn load(&self, region: &Region, out: &mut [u8]) {
        for (inside, outside) in self.rows(region) {
            out[outside].copy_from_slice(&self.levels[region.level].bytes[inside]);
        }
    }

    fn store(&mut self, region: &Region, data: &[u8]) {
        for (inside, outside) in self.rows(region) {
            self.levels[region.level].bytes[inside].copy_from_slice(&data[outside]);
        }
    }
}

impl Stress {
    pub fn add_texture(&mut self) -> Result<()> {
        let mut format = FORMATS[self.rng.usize(..FORMATS.len())];
        // The validation layer miscalculates where compressed blocks lie, and so reports false
        // hazards between different mip levels.
        if self.validate && format.2 > 1 {
            format = FORMATS[0];
        }
        let model = match self.new_texture(format) {
            // Formats are optional.
            Err(error) if error.kind() == ErrorKind::Unsupported => self.new_texture(FORMATS[0]),
            model => model,
        };
        self.textures.push(model?);
        Ok(())
    }

    fn new_texture(
        &mut self,
        (format, block_size, block_side): (Format, usize, usize),
    ) -> vkstage::Result<ModelTexture> {
        let rng = &mut self.rng;
        let extent =
            MAX_EXTENT.map(|max| if rng.bool() { rng.usize(1..=max) } else { any_scale(rng, max) });
        let size = texels(extent, block_side);
        let is_3d = block_side == 1 && rng.u8(..3) == 0;
        let level_count = rng.u32(1..=size[0].max(size[1]).ilog2() + 1);
        let usage = TextureUsage::TEXTURE_BINDING | TextureUsage::COPY_SRC | TextureUsage::COPY_DST;
        let descriptor = TextureDescriptor::new(size, format, usage)
            .mip_level_count(level_count)
            .dimension(if is_3d { TextureDimension::D3 } else { TextureDimension::D2 });
        let level = |level: u32| {
            let [x, y, z] = size.map(|side| (side as usize >> level).max(1));
            let z = if is_3d { z } else { extent[2] };
            let extent = [x.div_ceil(block_side), y.div_ceil(block_side), z];
            Level { extent, bytes: vec![0; extent.iter().product::<usize>() * block_size] }
        };
        let (texture, levels) =
            (self.device.create_texture(&descriptor)?, (0..level_count).map(level).collect());
        Ok(ModelTexture { texture, block_size, block_side, levels })
    }

    pub fn replace_texture(&mut self) -> Result<()> {
        let old = self.textures.swap_remove(self.rng.usize(..TEXTURES));
        if self.rng.bool() {
            old.verify_all(&self.queue)?;
        }
        drop(old);
        self.add_texture()
    }

    pub fn write_texture(&mut self) -> Result<()> {
        let model = &mut self.textures[self.rng.usize(..TEXTURES)];
        let region = model.any_region(&mut self.rng).padded(&mut self.rng, 1);
        let data = self.random_bytes.take(&mut self.rng, region.end());
        model.store(&region, data);
        let (info, size) = model.in_texels(&region);
        Ok(self.queue.write_texture(info, data, region.layout(), size)?)
    }

    pub fn read_texture(&mut self) -> Result<()> {
        let model = &self.textures[self.rng.usize(..TEXTURES)];
        model.verify(&self.queue, &model.any_region(&mut self.rng))
    }

    pub fn copy_to_texture(&mut self, encoder: &mut CommandEncoder) -> Result<()> {
        let Some((texture, buffer, region)) = self.any_copy() else { return Ok(()) };
        let (model, source) = (&mut self.textures[texture], &self.buffers[buffer]);
        model.store(&region, &source.bytes);
        let (info, size) = model.in_texels(&region);
        Ok(encoder.copy_buffer_to_texture(&source.buffer, region.layout(), info, size)?)
    }

    pub fn copy_from_texture(&mut self, encoder: &mut CommandEncoder) -> Result<()> {
        let Some((texture, buffer, region)) = self.any_copy() else { return Ok(()) };
        let (model, target) = (&self.textures[texture], &mut self.buffers[buffer]);
        model.load(&region, &mut target.bytes);
        let (info, size) = model.in_texels(&region);
        Ok(encoder.copy_texture_to_buffer(info, &target.buffer, region.layout(), size)?)
    }

    /// Picks a random texture, a region of it, and a buffer that can hold the region. Returns the
    /// two indices and the region, or `None` if no buffer is large enough.
    fn any_copy(&mut self) -> Option<(usize, usize, Region)> {
        let texture = self.rng.usize(..TEXTURES);
        let model = &self.textures[texture];
        let region = model.any_region(&mut self.rng).padded(&mut self.rng, 256);
        let spare = |(index, it): (usize, &super::ModelBuffer)| {
            Some((index, it.bytes.len().checked_sub(region.end())?))
        };
        let (buffer, spare) =
            self.rng.choice(Vec::from_iter(self.buffers.iter().enumerate().filter_map(spare)))?;
        let offset = self.rng.usize(..=spare / model.block_size) * model.block_size;
        Some((texture, buffer, Region { offset, ..region }))
    }
}

fn texels([x, y, z]: [usize; 3], block_side: usize) -> [u32; 3] {
    [x * block_side, y * block_side, z].map(|side| side as u32)
}
