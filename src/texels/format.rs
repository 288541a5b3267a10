//! The texel block of each supported format: WebGPU's colour and BC formats.

use ash::vk::Format as F;

use crate::error::{Result, error};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Format {
    pub raw: F,
    /// The bytes in a block, which is one texel unless the format is compressed.
    pub block_size: u32,
    /// A block's width and height in texels.
    pub block_side: u32,
}

/// Each group of formats, with its block's size and side.
#[rustfmt::skip]
const FORMATS: &[(u32, u32, &[F])] = &[
    (1, 1, &[F::R8_UNORM, F::R8_SNORM, F::R8_UINT, F::R8_SINT]),
    (2, 1, &[F::R8G8_UNORM, F::R8G8_SNORM, F::R8G8_UINT, F::R8G8_SINT]),
    (2, 1, &[F::R16_UNORM, F::R16_SNORM, F::R16_UINT, F::R16_SINT, F::R16_SFLOAT]),
    (4, 1, &[F::R8G8B8A8_UNORM, F::R8G8B8A8_SRGB, F::R8G8B8A8_SNORM, F::R8G8B8A8_UINT, F::R8G8B8A8_SINT]),
    (4, 1, &[F::B8G8R8A8_UNORM, F::B8G8R8A8_SRGB]),
    (4, 1, &[F::R16G16_UNORM, F::R16G16_SNORM, F::R16G16_UINT, F::R16G16_SINT, F::R16G16_SFLOAT]),
    (4, 1, &[F::R32_UINT, F::R32_SINT, F::R32_SFLOAT]),
    (4, 1, &[F::A2B10G10R10_UNORM_PACK32, F::A2B10G10R10_UINT_PACK32, F::A2R10G10B10_UNORM_PACK32]),
    (4, 1, &[F::B10G11R11_UFLOAT_PACK32, F::E5B9G9R9_UFLOAT_PACK32]),
    (8, 1, &[F::R16G16B16A16_UNORM, F::R16G16B16A16_SNORM, F::R16G16B16A16_SFLOAT]),
    (8, 1, &[F::R16G16B16A16_UINT, F::R16G16B16A16_SINT]),
    (8, 1, &[F::R32G32_UINT, F::R32G32_SINT, F::R32G32_SFLOAT]),
    (16, 1, &[F::R32G32B32A32_UINT, F::R32G32B32A32_SINT, F::R32G32B32A32_SFLOAT]),
    (8, 4, &[F::BC1_RGB_UNORM_BLOCK, F::BC1_RGB_SRGB_BLOCK, F::BC1_RGBA_UNORM_BLOCK, F::BC1_RGBA_SRGB_BLOCK]),
    (8, 4, &[F::BC4_UNORM_BLOCK, F::BC4_SNORM_BLOCK]),
    (16, 4, &[F::BC2_UNORM_BLOCK, F::BC2_SRGB_BLOCK, F::BC3_UNORM_BLOCK, F::BC3_SRGB_BLOCK]),
    (16, 4, &[F::BC5_UNORM_BLOCK, F::BC5_SNORM_BLOCK, F::BC6H_UFLOAT_BLOCK, F::BC6H_SFLOAT_BLOCK]),
    (16, 4, &[F::BC7_UNORM_BLOCK, F::BC7_SRGB_BLOCK]),
];

impl Format {
    pub fn new(raw: F) -> Result<Self> {
        let group = FORMATS.iter().find(|(_, _, formats)| formats.contains(&raw));
        group.map(|&(block_size, block_side, _)| Self { raw, block_size, block_side }).ok_or_else(
            || error!(Unsupported, "{raw:?} is not one of WebGPU's colour or BC formats"),
        )
    }

    pub fn is_compressed(self) -> bool {
        self.block_side > 1
    }
}
