//! The texel block of each supported format: its width, height and size in bytes.
//!
//! Vulkan cannot be asked for these numbers, so they come from tables.

use ash::vk::Format as F;

use crate::error::{Result, error};

/// The unit in which a format is stored: one texel, or the rectangle of texels that a compressed
/// format encodes together.
///
/// ```
/// # use vkstage::{TexelBlock, ash::vk};
/// let block = TexelBlock::of(vk::Format::BC7_SRGB_BLOCK)?;
/// assert_eq!((block.width, block.height, block.size), (4, 4, 16));
/// assert_eq!(block.bytes_in([250, 130, 1]), 63 * 33 * 16);
/// # Ok::<(), vkstage::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct TexelBlock {
    /// Its width in texels.
    pub width: u32,
    /// Its height in texels.
    pub height: u32,
    /// Its size in bytes.
    pub size: u32,
}

/// The uncompressed formats. Vulkan gives similar formats consecutive numbers, so each entry is the
/// first and last format of a run, and the size of their texels in bytes.
#[rustfmt::skip]
const PLAIN: &[(F, F, u32)] = &[
    (F::R4G4_UNORM_PACK8, F::R4G4_UNORM_PACK8, 1),
    (F::R4G4B4A4_UNORM_PACK16, F::A1R5G5B5_UNORM_PACK16, 2),
    (F::R8_UNORM, F::R8_SRGB, 1),
    (F::R8G8_UNORM, F::R8G8_SRGB, 2),
    (F::R8G8B8A8_UNORM, F::A2B10G10R10_SINT_PACK32, 4),
    (F::R16_UNORM, F::R16_SFLOAT, 2),
    (F::R16G16_UNORM, F::R16G16_SFLOAT, 4),
    (F::R16G16B16A16_UNORM, F::R16G16B16A16_SFLOAT, 8),
    (F::R32_UINT, F::R32_SFLOAT, 4),
    (F::R32G32_UINT, F::R32G32_SFLOAT, 8),
    (F::R32G32B32A32_UINT, F::R32G32B32A32_SFLOAT, 16),
    (F::B10G11R11_UFLOAT_PACK32, F::E5B9G9R9_UFLOAT_PACK32, 4),
];

/// The BC, ETC2 and EAC formats, in runs as in `PLAIN`. Their blocks are all 4 x 4 texels.
#[rustfmt::skip]
const COMPRESSED: &[(F, F, u32)] = &[
    (F::BC1_RGB_UNORM_BLOCK, F::BC1_RGBA_SRGB_BLOCK, 8),
    (F::BC2_UNORM_BLOCK, F::BC3_SRGB_BLOCK, 16),
    (F::BC4_UNORM_BLOCK, F::BC4_SNORM_BLOCK, 8),
    (F::BC5_UNORM_BLOCK, F::BC7_SRGB_BLOCK, 16),
    (F::ETC2_R8G8B8_UNORM_BLOCK, F::ETC2_R8G8B8A1_SRGB_BLOCK, 8),
    (F::ETC2_R8G8B8A8_UNORM_BLOCK, F::ETC2_R8G8B8A8_SRGB_BLOCK, 16),
    (F::EAC_R11_UNORM_BLOCK, F::EAC_R11_SNORM_BLOCK, 8),
    (F::EAC_R11G11_UNORM_BLOCK, F::EAC_R11G11_SNORM_BLOCK, 16),
];

/// The widths and heights of ASTC's blocks, in the order of Vulkan's formats. Each shape has two
/// consecutive formats, UNORM and SRGB, and every block is 16 bytes.
#[rustfmt::skip]
const ASTC: &[[u32; 2]] = &[
    [4, 4], [5, 4], [5, 5], [6, 5], [6, 6], [8, 5], [8, 6], [8, 8],
    [10, 5], [10, 6], [10, 8], [10, 10], [12, 10], [12, 12],
];

impl TexelBlock {
    /// Returns the block of a format that vkstage supports, whether or not any device supports it.
    ///
    /// # Errors
    /// Unsupported, unless `format` is a BC, ETC2, EAC or ASTC format, or a colour format of Vulkan
    /// 1.0 whose texels are 1, 2, 4, 8 or 16 bytes with no 64-bit channel.
    pub fn of(format: F) -> Result<Self> {
        let size_in = |runs: &[(F, F, u32)]| {
            runs.iter().find(|run| (run.0..=run.1).contains(&format)).map(|run| run.2)
        };
        let astc = || {
            let index = format.as_raw().checked_sub(F::ASTC_4X4_UNORM_BLOCK.as_raw())?;
            Some((*ASTC.get(usize::try_from(index).ok()? / 2)?, 16))
        };
        let found = (size_in(PLAIN).map(|size| ([1, 1], size)))
            .or_else(|| size_in(COMPRESSED).map(|size| ([4, 4], size)))
            .or_else(astc);
        found.map(|([width, height], size)| Self { width, height, size }).ok_or_else(|| {
            error!(
                Unsupported,
                "{format:?} is not a colour or compressed format that vkstage can copy; give \
                 three-channel texels a fourth, and make depth images yourself"
            )
        })
    }

    /// Returns the bytes in a box of texels with no padding between its rows. A partial block
    /// counts as a whole block.
    pub fn bytes_in(self, [width, height, images]: [u32; 3]) -> u64 {
        let factors = [width.div_ceil(self.width), height.div_ceil(self.height), images, self.size];
        factors.into_iter().map(u64::from).fold(1, u64::saturating_mul)
    }

    pub(crate) fn is_compressed(self) -> bool {
        self.width > 1
    }

    /// Rounds the width and height of a box of texels up to whole blocks.
    pub(crate) fn round_up(self, [width, height, images]: [u32; 3]) -> [u32; 3] {
        [width.next_multiple_of(self.width), height.next_multiple_of(self.height), images]
    }

    /// Whether the x and y of an origin or a size are multiples of the block's width and height.
    pub(crate) fn divides(self, [x, y, _]: [u32; 3]) -> bool {
        x.is_multiple_of(self.width) && y.is_multiple_of(self.height)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A format's name spells its block out, so this checks every number against another source.
    #[test]
    fn each_block_is_what_the_formats_name_says() {
        let mut known = 0;
        for format in (-1..300).map(F::from_raw) {
            let Ok(block) = TexelBlock::of(format) else { continue };
            let name = format!("{format:?}");
            let words: Vec<_> = name.split('_').collect();
            let numbers = |word: &str| -> Vec<u32> {
                word.split(char::is_alphabetic).filter_map(|it| it.parse().ok()).collect()
            };
            let expected = match words[..] {
                ["ASTC", shape, ..] => (numbers(shape)[0], numbers(shape)[1], 16),
                ["BC1" | "BC4", ..] | ["ETC2", "R8G8B8" | "R8G8B8A1", ..] | ["EAC", "R11", ..] => {
                    (4, 4, 8)
                }
                [.., "BLOCK"] => (4, 4, 16),
                _ => (1, 1, numbers(words[0]).iter().sum::<u32>() / 8),
            };
            assert_eq!((block.width, block.height, block.size), expected, "{name}");
            assert!(block.size.is_power_of_two() && !name.starts_with(['D', 'S', 'X']), "{name}");
            known += 1;
        }
        assert_eq!(known, 87 + 16 + 10 + 28);
    }
}
