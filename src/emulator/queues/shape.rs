//! An image's size and texel blocks, and the parts of it that commands name.

use std::{array, ops::Range};

use ash::vk::{self, Format as F, ImageAspectFlags as Aspect};

use crate::emulator::queue_families::sides;

/// The bytes per texel or block, for runs of consecutive `VkFormat` values. Each entry gives the
/// last format of its run. For a format with depth and stencil, the size is that of the depth.
#[rustfmt::skip]
const BLOCK_BYTES: &[(F, u64)] = &[
    (F::R4G4_UNORM_PACK8, 1), (F::A1R5G5B5_UNORM_PACK16, 2), (F::R8_SRGB, 1), (F::R8G8_SRGB, 2),
    (F::B8G8R8_SRGB, 3), (F::A2B10G10R10_SINT_PACK32, 4), (F::R16_SFLOAT, 2), (F::R16G16_SFLOAT, 4),
    (F::R16G16B16_SFLOAT, 6), (F::R16G16B16A16_SFLOAT, 8), (F::R32_SFLOAT, 4), (F::R32G32_SFLOAT, 8),
    (F::R32G32B32_SFLOAT, 12), (F::R32G32B32A32_SFLOAT, 16), (F::R64_SFLOAT, 8),
    (F::R64G64_SFLOAT, 16), (F::R64G64B64_SFLOAT, 24), (F::R64G64B64A64_SFLOAT, 32),
    (F::E5B9G9R9_UFLOAT_PACK32, 4), (F::D16_UNORM, 2), (F::D32_SFLOAT, 4), (F::S8_UINT, 1),
    (F::D16_UNORM_S8_UINT, 2), (F::D32_SFLOAT_S8_UINT, 4), (F::BC1_RGBA_SRGB_BLOCK, 8),
    (F::BC3_SRGB_BLOCK, 16), (F::BC4_SNORM_BLOCK, 8), (F::BC7_SRGB_BLOCK, 16),
    (F::ETC2_R8G8B8A1_SRGB_BLOCK, 8), (F::ETC2_R8G8B8A8_SRGB_BLOCK, 16), (F::EAC_R11_SNORM_BLOCK, 8),
    (F::ASTC_12X12_SFLOAT_BLOCK, 16),
];

#[rustfmt::skip]
const ASTC_BLOCKS: [[u32; 2]; 14] = [
    [4, 4], [5, 4], [5, 5], [6, 5], [6, 6], [8, 5], [8, 6], [8, 8],
    [10, 5], [10, 6], [10, 8], [10, 10], [12, 10], [12, 12],
];

/// A format's block, in texels.
fn block(format: F) -> [u32; 3] {
    let within = |first: F, last: F| {
        (first..=last).contains(&format).then(|| (format.as_raw() - first.as_raw()) as usize)
    };
    let [width, height] = (within(F::BC1_RGB_UNORM_BLOCK, F::EAC_R11G11_SNORM_BLOCK).map(|_| 0))
        .or(within(F::ASTC_4X4_UNORM_BLOCK, F::ASTC_12X12_SRGB_BLOCK).map(|it| it / 2))
        .or(within(F::ASTC_4X4_SFLOAT_BLOCK, F::ASTC_12X12_SFLOAT_BLOCK))
        .map_or([1, 1], |index| ASTC_BLOCKS[index]);
    [width, height, 1]
}

/// Some texels of some layers of one mip level.
#[derive(Clone, Copy)]
pub struct ImageRegion {
    pub layers: vk::ImageSubresourceLayers,
    pub offset: [u32; 3],
    pub extent: [u32; 3],
}

impl ImageRegion {
    pub fn new(layers: vk::ImageSubresourceLayers, at: vk::Offset3D, extent: [u32; 3]) -> Self {
        Self { layers, offset: [at.x, at.y, at.z].map(i32::unsigned_abs), extent }
    }
}

pub fn subresources(layers: vk::ImageSubresourceLayers) -> vk::ImageSubresourceRange {
    vk::ImageSubresourceRange {
        aspect_mask: layers.aspect_mask,
        base_mip_level: layers.mip_level,
        level_count: 1,
        base_array_layer: layers.base_array_layer,
        layer_count: layers.layer_count,
    }
}

/// The range of `count` levels or layers from `first`, out of `all`. `count` may be one of the
/// `VK_REMAINING` constants.
fn span(first: u32, count: u32, all: u32) -> Range<u64> {
    first.into()..first.saturating_add(count).min(all).into()
}

/// An image's extent, mip levels, layers and texel block.
#[derive(Clone, Copy)]
pub struct ImageShape {
    size: [u32; 3],
    levels: u32,
    layers: u32,
    pub block: [u32; 3],
    /// The size of a block. It is 0 for the formats of later extensions, and the buffer's side of a
    /// copy is then not tracked.
    block_bytes: u64,
}

impl ImageShape {
    pub fn of(info: &vk::ImageCreateInfo) -> Self {
        Self {
            size: sides(info.extent),
            levels: info.mip_levels,
            layers: info.array_layers,
            block: block(info.format),
            block_bytes: BLOCK_BYTES.iter().find(|run| info.format <= run.0).map_or(0, |run| run.1),
        }
    }

    /// The indices of the subresources in `range`. Indices run through the layers of each mip level
    /// in turn, and then through them all again for the stencil aspect.
    pub fn subresource_indices(
        self,
        range: vk::ImageSubresourceRange,
    ) -> impl Iterator<Item = Range<u64>> {
        let layers = span(range.base_array_layer, range.layer_count, self.layers);
        let levels = span(range.base_mip_level, range.level_count, self.levels);
        [(!Aspect::STENCIL, 0), (Aspect::STENCIL, u64::from(self.levels))]
            .into_iter()
            .filter(move |&(aspects, _)| range.aspect_mask.intersects(aspects))
            .flat_map(move |(_, base)| base + levels.start..base + levels.end)
            .map(move |level| level * u64::from(self.layers))
            .map(move |first| first + layers.start..first + layers.end)
    }

    pub fn describe(self, number: u64) -> String {
        let (levels, layers) = (u64::from(self.levels), u64::from(self.layers));
        format!("mip level {}, layer {}", number / layers % levels, number % layers)
    }

    pub fn level_size(self, level: u32) -> [u32; 3] {
        self.size.map(|side| side.checked_shr(level).unwrap_or(0).max(1))
    }

    /// Whether `texels` respects a `minImageTransferGranularity`. On each axis it must start on a
    /// multiple of `granularity` blocks, and end on one or at the mip level's edge. Only 0 is a
    /// multiple of 0, so a granularity of 0 allows only whole levels.
    pub fn fits(self, texels: ImageRegion, granularity: [u32; 3]) -> bool {
        let size = self.level_size(texels.layers.mip_level);
        // Chroma planes may be smaller, so their edges are not known.
        let is_chroma = texels.layers.aspect_mask.intersects(Aspect::PLANE_1 | Aspect::PLANE_2);
        (0..3).all(|axis| {
            let unit = u64::from(granularity[axis]) * u64::from(self.block[axis]);
            let (offset, extent) = (u64::from(texels.offset[axis]), u64::from(texels.extent[axis]));
            // A copy between images of different formats or types can go past the edge, by part of
            // a block or because its depth counts layers.
            let reaches_edge = is_chroma || offset + extent >= size[axis].into();
            offset.is_multiple_of(unit) && (extent.is_multiple_of(unit) || reaches_edge)
        })
    }

    /// The extent in this image of a copy of `extent` texels from `source`.
    pub fn extent_from(self, source: Self, extent: [u32; 3]) -> [u32; 3] {
        array::from_fn(|it| extent[it].div_ceil(source.block[it]).saturating_mul(self.block[it]))
    }

    /// The offset and size of each row of blocks that a copy has in its buffer.
    pub fn rows(self, region: vk::BufferImageCopy) -> impl Iterator<Item = (u64, u64)> {
        let (extent, layers) = (region.image_extent, region.image_subresource);
        let bytes = if layers.aspect_mask == Aspect::STENCIL { 1 } else { self.block_bytes };
        let blocks = |texels: u32, axis: usize| u64::from(texels.div_ceil(self.block[axis]));
        let row_pitch = blocks(region.buffer_row_length.max(extent.width), 0) * bytes;
        let image_rows = blocks(region.buffer_image_height.max(extent.height), 1);
        let (row_size, rows) = (blocks(extent.width, 0) * bytes, blocks(extent.height, 1));
        let layers = span(layers.base_array_layer, layers.layer_count, self.layers);
        (0..layers.end.saturating_sub(layers.start) * u64::from(extent.depth))
            .flat_map(move |image| image * image_rows..image * image_rows + rows)
            .map(move |row| {
                (region.buffer_offset.saturating_add(row.saturating_mul(row_pitch)), row_size)
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_chroma_plane_fits_any_granularity() {
        let extent = vk::Extent3D { width: 1920, height: 1080, depth: 1 };
        let info =
            vk::ImageCreateInfo::default().format(F::G8_B8R8_2PLANE_420_UNORM).extent(extent);
        let fits = |aspect| {
            let layers = vk::ImageSubresourceLayers::default().aspect_mask(aspect);
            let quarter = ImageRegion { layers, offset: [0; 3], extent: [960, 540, 1] };
            ImageShape::of(&info).fits(quarter, [16, 16, 8])
        };
        assert_eq!([Aspect::PLANE_0, Aspect::PLANE_1].map(fits), [false, true]);
    }
}
