//! Texture usages and descriptors, and WebGPU's rules for creating a texture.

use std::fmt;

use ash::vk;

use crate::error::{Result, ensure};
use crate::texels::{TexelBlock, TextureShape};

bitflags::bitflags! {
    /// What a texture may be used for, with the values of WebGPU's `GPUTextureUsage`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct TextureUsage: u32 {
        /// The texture can be copied from, and read by `read_texture`.
        const COPY_SRC = 0x1;
        /// The texture can be copied to, and written by `write_texture`.
        const COPY_DST = 0x2;
        /// The texture can be sampled.
        const TEXTURE_BINDING = 0x4;
        /// The texture can be a storage image.
        const STORAGE_BINDING = 0x8;
        /// The texture can be a colour attachment.
        const RENDER_ATTACHMENT = 0x10;
    }
}

impl TextureUsage {
    pub(crate) fn to_vulkan(self) -> vk::ImageUsageFlags {
        use vk::ImageUsageFlags as Flags;
        let pairs = [
            (Self::COPY_SRC, Flags::TRANSFER_SRC),
            (Self::COPY_DST, Flags::TRANSFER_DST),
            (Self::TEXTURE_BINDING, Flags::SAMPLED),
            (Self::STORAGE_BINDING, Flags::STORAGE),
            (Self::RENDER_ATTACHMENT, Flags::COLOR_ATTACHMENT),
        ];
        pairs
            .into_iter()
            .filter(|(usage, _)| self.contains(*usage))
            .fold(Flags::empty(), |all, (_, flag)| all | flag)
    }
}

impl fmt::Display for TextureUsage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        bitflags::parser::to_writer(self, f)
    }
}

/// What the third part of a texture's size counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TextureDimension {
    /// Array layers. A square texture with six or more can also be viewed as a cube.
    #[default]
    D2,
    /// Depth, which halves with each mip level.
    D3,
}

/// The argument of [`Device::create_texture`](crate::Device::create_texture) and
/// [`Device::import_texture`](crate::Device::import_texture).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct TextureDescriptor<'a> {
    /// A name for errors, events and debug tools.
    pub label: Option<&'a str>,
    /// Width, height, and array layers or depth.
    pub size: [u32; 3],
    /// A colour or compressed format: see [`TexelBlock::of`].
    ///
    /// The library goes by the format's properties. It turns on no `textureCompression` feature,
    /// since those only promise whole families of formats.
    pub format: vk::Format,
    /// What the texture may be used for.
    pub usage: TextureUsage,
    /// How many mip levels the texture has.
    pub mip_level_count: u32,
    /// Whether the texture is 2D or 3D.
    pub dimension: TextureDimension,
    /// Whether a compressed texture's size may end inside a block. Textures in files often do, but
    /// WebGPU forbids it. The size can then be anything, and a copy of a 2 x 2 mip level can be
    /// given as 2 x 2. The data is still whole blocks.
    pub partial_blocks: bool,
    /// As [`BufferDescriptor::must_fit`](field@crate::BufferDescriptor::must_fit).
    pub must_fit: bool,
}

impl<'a> TextureDescriptor<'a> {
    /// A 2D texture with one mip level and no label.
    pub fn new(size: [u32; 3], format: vk::Format, usage: TextureUsage) -> Self {
        Self {
            label: None,
            size,
            format,
            usage,
            mip_level_count: 1,
            dimension: TextureDimension::D2,
            partial_blocks: false,
            must_fit: false,
        }
    }

    setters! {
        label: some &'a str,
        mip_level_count: u32,
        dimension: TextureDimension,
        partial_blocks: bool,
        must_fit: bool,
    }

    /// The size in bytes of all the texture's mip levels and layers, with no padding between rows.
    /// This is how much data a [`Loader`](crate::Loader) takes.
    ///
    /// # Errors
    /// Validation or unsupported, if no device would create the texture.
    pub fn data_size(&self) -> Result<u64> {
        self.check().map(|shape| shape.tight_size())
    }

    /// Checks the rules that do not depend on the device, and returns the texture's shape.
    pub(crate) fn check(&self) -> Result<TextureShape> {
        let usage = self.usage;
        ensure!(!usage.is_empty(), Validation, "the usage is empty");
        ensure!(TextureUsage::all().contains(usage), Validation, "usage {usage} has unknown bits");
        let is_3d = self.dimension == TextureDimension::D3;
        let shape = TextureShape::new(self.format, self.size, self.mip_level_count, is_3d)?;
        let (size, TexelBlock { width, height, .. }) = (self.size, shape.block);
        ensure!(
            self.partial_blocks || shape.block.divides(size),
            Validation,
            "size {size:?} is not whole {width} x {height} blocks; set partial_blocks to allow that"
        );
        Ok(shape)
    }
}
