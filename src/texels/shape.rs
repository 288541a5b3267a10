//! A texture's shape, and the boxes of texels within it that copies read and write.
//!
//! A *row* is a row of texel blocks, and an *image* is one array layer or one slice of a 3D
//! texture. All the rows of a texture are numbered in one sequence, so that the library can track
//! parts of a texture with plain ranges, as it does the bytes of a buffer.

use ash::vk;

use super::format::TexelBlock;
use super::layout::LinearLayout;
use crate::error::{Result, ensure};
use crate::util::{Range, bounding_range};

/// A texture's format, size and number of mip levels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TextureShape {
    pub format: vk::Format,
    pub block: TexelBlock,
    /// Width, height, and depth or array layers.
    pub size: [u32; 3],
    pub mip_levels: u32,
    pub is_3d: bool,
}

impl TextureShape {
    /// The largest width, height, depth or layer count that the library accepts on any device.
    const MAX_SIDE: u32 = 1 << 16;

    /// Makes a shape, and checks WebGPU's rules for a texture's size and mip levels. The rule that
    /// the size is a whole number of blocks is left to the caller.
    pub fn new(format: vk::Format, size: [u32; 3], mip_levels: u32, is_3d: bool) -> Result<Self> {
        let (block, [width, height, depth]) = (TexelBlock::of(format)?, size);
        ensure!(
            size.iter().all(|side| (1..=Self::MAX_SIDE).contains(side)),
            Validation,
            "each part of size {size:?} must be from 1 to {}",
            Self::MAX_SIDE
        );
        let most = width.max(height).max(if is_3d { depth } else { 1 }).ilog2() + 1;
        ensure!(
            (1..=most).contains(&mip_levels),
            Validation,
            "size {size:?} has from 1 to {most} mip levels, not {mip_levels}"
        );
        Ok(Self { format, block, size, mip_levels, is_3d })
    }

    /// The number of array layers, which is 1 for a 3D texture.
    pub fn layers(&self) -> u32 {
        if self.is_3d { 1 } else { self.size[2] }
    }

    /// The bytes in all the texture's mip levels and layers, with no padding.
    pub fn tight_size(&self) -> u64 {
        self.levels().map(|(level, _)| level.tight_size()).sum()
    }

    /// Returns the range of all the texture's rows. They are numbered through every image of mip
    /// level 0, then every image of level 1, and so on. The library tracks which parts of a texture
    /// are written, and which are in use, by these numbers.
    pub fn rows(&self) -> Range {
        0..self.levels().last().map_or(0, |(_, rows)| rows.end)
    }

    /// Returns the range of rows that the given mip levels occupy.
    pub fn rows_of(&self, levels: std::ops::Range<u32>) -> Range {
        let wanted = self.levels().filter(|(level, _)| levels.contains(&level.mip_level));
        wanted.fold(0..0, |all, (_, rows)| bounding_range(&all, &rows))
    }

    /// Iterates over the mip levels, and gives each as a box with its range of rows.
    pub fn levels(&self) -> impl Iterator<Item = (TexelBox, Range)> + use<> {
        let (shape, mut next) = (*self, 0);
        (0..self.mip_levels).map(move |mip_level| {
            let size = shape.physical_size(mip_level);
            let level = TexelBox { shape, mip_level, origin: [0; 3], size };
            let start = next;
            next += level.row_count();
            (level, start..next)
        })
    }

    /// Converts a range of the texture's rows into full-width boxes, in order.
    pub fn boxes(&self, rows: Range) -> impl Iterator<Item = TexelBox> + use<> {
        self.levels().flat_map(move |(level, all)| {
            let [start, end] = [rows.start, rows.end].map(|row| row.clamp(all.start, all.end));
            level.split(start - all.start..end - all.start)
        })
    }

    /// Widens a range of rows to cover the whole of every subresource that it touches.
    pub fn align_outward(&self, rows: &Range) -> Range {
        self.levels().fold(rows.clone(), |rows, (level, all)| {
            let unit = if self.is_3d { level.row_count() } else { level.rows_per_image() };
            let round = |row: u64, up: u64| match all.contains(&row) {
                true => all.start + (row - all.start + up) / unit * unit,
                false => row,
            };
            round(rows.start, 0)..round(rows.end, unit - 1)
        })
    }

    /// Returns the subresource range of the whole image, for barriers.
    ///
    /// The layer count is `REMAINING_ARRAY_LAYERS` because, with `maintenance9`, a count of 1 would
    /// mean only one slice of a 3D image.
    pub fn whole(&self) -> vk::ImageSubresourceRange {
        vk::ImageSubresourceRange::default()
            .aspect_mask(vk::ImageAspectFlags::COLOR)
            .level_count(self.mip_levels)
            .layer_count(vk::REMAINING_ARRAY_LAYERS)
    }

    /// Returns the blit that fills all of mip level `level` from all of the level before it.
    pub fn blit_to(&self, level: u32) -> vk::ImageBlit {
        let side = |mip_level| {
            let size = self.physical_size(mip_level);
            let whole = TexelBox { shape: *self, mip_level, origin: [0; 3], size }.tight_region();
            let vk::Extent3D { width, height, depth } = whole.image_extent;
            let end = vk::Offset3D { x: width as i32, y: height as i32, z: depth as i32 };
            (whole.image_subresource, [vk::Offset3D::default(), end])
        };
        let ((src_subresource, src_offsets), (dst_subresource, dst_offsets)) =
            (side(level - 1), side(level));
        vk::ImageBlit { src_subresource, src_offsets, dst_subresource, dst_offsets }
    }

    /// Checks WebGPU's rules for the texture's side of a copy, and returns the box that is copied.
    pub fn check_box(&self, mip_level: u32, origin: [u32; 3], size: [u32; 3]) -> Result<TexelBox> {
        ensure!(
            mip_level < self.mip_levels,
            Validation,
            "mip level {mip_level} is past the texture's mip level count, {}",
            self.mip_levels
        );
        let limit = self.physical_size(mip_level);
        ensure!(
            (0..3)
                .all(|axis| u64::from(origin[axis]) + u64::from(size[axis])
                    <= u64::from(limit[axis])),
            Validation,
            "origin {origin:?} + size {size:?} is past mip level {mip_level}'s {limit:?}"
        );
        let TexelBlock { width, height, .. } = self.block;
        ensure!(
            self.block.divides(origin) && self.block.divides(size),
            Validation,
            "origin {origin:?} and size {size:?} are not whole {width} x {height} blocks; only a \
             texture with partial_blocks takes a box that ends inside one, at the level's edge"
        );
        Ok(TexelBox { shape: *self, mip_level, origin, size })
    }

    /// Returns a box's size, rounded up to whole blocks along each axis where the box ends exactly
    /// at the edge of its mip level.
    pub fn with_edge_blocks(&self, mip_level: u32, origin: [u32; 3], size: [u32; 3]) -> [u32; 3] {
        let (edge, whole) = (self.logical_size(mip_level), self.physical_size(mip_level));
        std::array::from_fn(|axis| match origin[axis].checked_add(size[axis]) {
            Some(end) if end == edge[axis] => whole[axis] - origin[axis],
            _ => size[axis],
        })
    }

    /// Returns a mip level's size in texels as Vulkan counts it, which can end inside a block.
    pub fn logical_size(&self, mip_level: u32) -> [u32; 3] {
        let [width, height, depth] = self.size.map(|side| side.unbounded_shr(mip_level).max(1));
        [width, height, if self.is_3d { depth } else { self.size[2] }]
    }

    /// Returns a mip level's size in texels as WebGPU counts it for copies: rounded up to whole
    /// blocks.
    fn physical_size(&self, mip_level: u32) -> [u32; 3] {
        self.block.round_up(self.logical_size(mip_level))
    }
}

/// A box of texels within one mip level, made of whole blocks.
///
/// `origin` and `size` are in texels. Their third element counts images: array layers, or the
/// slices of a 3D texture.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TexelBox {
    pub shape: TextureShape,
    pub mip_level: u32,
    pub origin: [u32; 3],
    pub size: [u32; 3],
}

impl TexelBox {
    /// The alignment of a box's first row in staging. The value is a multiple of every texel
    /// block's size, and is large enough that the staging cap also bounds how many writes can be
    /// queued.
    pub const STAGING_ALIGNMENT: u64 = 256;

    /// The bytes in one row of the box's blocks.
    pub fn row_size(&self) -> u64 {
        let block = self.shape.block;
        u64::from(self.size[0] / block.width) * u64::from(block.size)
    }

    pub fn rows_per_image(&self) -> u64 {
        u64::from(self.size[1] / self.shape.block.height)
    }

    pub fn images(&self) -> u64 {
        u64::from(self.size[2])
    }

    pub fn row_count(&self) -> u64 {
        self.rows_per_image() * self.images()
    }

    /// The bytes in the box, with no padding between its rows.
    pub fn tight_size(&self) -> u64 {
        self.row_size() * self.row_count()
    }

    /// Returns the range from the box's first row to its last, in the numbering of
    /// [`TextureShape::rows`]. If the box has parts of several images, the range also includes the
    /// rows between those parts.
    pub fn rows(&self) -> Range {
        let Some((level, all)) =
            self.shape.levels().nth(self.mip_level as usize).filter(|_| self.tight_size() > 0)
        else {
            return 0..0;
        };
        let [_, y, z] = self.origin.map(u64::from);
        let start = all.start + z * level.rows_per_image() + y / u64::from(self.shape.block.height);
        start..start + (self.images() - 1) * level.rows_per_image() + self.rows_per_image()
    }

    /// Returns the array layers that the box touches. A 3D texture has only layer 0.
    pub fn layers(&self) -> std::ops::Range<u32> {
        if self.shape.is_3d { 0..1 } else { self.origin[2]..self.origin[2] + self.size[2] }
    }

    pub fn subresources(&self) -> vk::ImageSubresourceRange {
        let level = self.shape.whole().base_mip_level(self.mip_level).level_count(1);
        level.base_array_layer(self.layers().start).layer_count(self.layers().len() as u32)
    }

    /// Whether two boxes share a texel. The caller ensures that they are in the same mip level.
    pub fn overlaps(&self, other: &Self) -> bool {
        // The tests are joined with `&` to avoid branches, which the processor cannot predict when
        // the boxes are neighbours.
        let overlaps_on =
            |axis| (other.end(axis) > self.origin[axis]) & (self.end(axis) > other.origin[axis]);
        overlaps_on(0) & overlaps_on(1) & overlaps_on(2)
    }

    /// Whether `other` lies entirely within this box. The caller ensures that the two are in the
    /// same mip level.
    pub fn contains(&self, other: &Self) -> bool {
        (0..3).all(|axis| {
            self.origin[axis] <= other.origin[axis] && other.end(axis) <= self.end(axis)
        })
    }

    pub fn end(&self, axis: usize) -> u32 {
        self.origin[axis] + self.size[axis]
    }

    /// Whether the box includes every texel of each subresource that it touches.
    pub fn covers_its_subresources(&self) -> bool {
        let axes = if self.shape.is_3d { 3 } else { 2 };
        self.size[..axes] == self.shape.physical_size(self.mip_level)[..axes]
    }

    /// Converts a range of this box's rows, counted from 0 through all of its images, into at most
    /// three boxes: the end of one image, some whole images, and the start of another.
    pub fn split(&self, mut rows: Range) -> impl Iterator<Item = Self> + use<> {
        let (whole, per_image, block_height) =
            (*self, self.rows_per_image(), self.shape.block.height);
        std::iter::from_fn(move || {
            let left = rows.end.checked_sub(rows.start).filter(|&left| left > 0)?;
            let (image, row) = (rows.start / per_image, rows.start % per_image);
            let (height, images) = if row == 0 && left >= per_image {
                (per_image, left / per_image)
            } else {
                (left.min(per_image - row), 1)
            };
            rows.start += height * images;
            let [x, y, z] = whole.origin;
            Some(Self {
                origin: [x, y + row as u32 * block_height, z + image as u32],
                size: [whole.size[0], height as u32 * block_height, images as u32],
                ..whole
            })
        })
    }

    /// Returns the copy region between this box, which must not be empty, and rows with no padding
    /// at buffer offset 0. The extent is clipped to the mip level's edge, as Vulkan requires.
    pub fn tight_region(&self) -> vk::BufferImageCopy {
        let ([x, y, z], [width, height, depth]) = (self.origin, self.size);
        let limit = self.shape.logical_size(self.mip_level);
        let ((z, depth), (layer, layers)) =
            if self.shape.is_3d { ((z, depth), (0, 1)) } else { ((0, 1), (z, depth)) };
        let subresource = vk::ImageSubresourceLayers::default()
            .aspect_mask(vk::ImageAspectFlags::COLOR)
            .mip_level(self.mip_level)
            .base_array_layer(layer)
            .layer_count(layers);
        vk::BufferImageCopy::default()
            .buffer_row_length(width)
            .buffer_image_height(height)
            .image_subresource(subresource)
            .image_offset(vk::Offset3D { x: x as i32, y: y as i32, z: z as i32 })
            .image_extent(vk::Extent3D {
                width: width.min(limit[0] - x),
                height: height.min(limit[1] - y),
                depth,
            })
    }

    /// Returns the copy region between this box and rows that are spaced as in `pitch`. The buffer
    /// offset is 0, as in [`tight_region`](Self::tight_region).
    pub fn region(&self, pitch: &LinearLayout) -> Result<vk::BufferImageCopy> {
        let TexelBlock { width, height, size } = self.shape.block;
        let [width, height, block_size] = [width, height, size].map(u64::from);
        // WebGPU allows any row pitch for a single row, and any image pitch for a single image.
        // Vulkan might refuse such a value, so the tight one is used instead.
        let row = if self.row_count() > 1 { pitch.bytes_per_row } else { self.row_size() };
        let rows = if self.images() > 1 { pitch.rows_per_image } else { self.rows_per_image() };
        let (row_length, image_height) = (row / block_size * width, rows * height);
        ensure!(
            row.max(image_height) <= i32::MAX as u64,
            Unsupported,
            "Vulkan cannot step over rows of {row} bytes, or images of {rows} rows"
        );
        Ok(self
            .tight_region()
            .buffer_row_length(row_length as u32)
            .buffer_image_height(image_height as u32))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn splitting_gives_each_row_once_and_in_order(
            (height, images) in (1..6u32, 1..6u32),
            (a, b) in (0..40u64, 0..40u64),
        ) {
            let format = vk::Format::BC1_RGB_UNORM_BLOCK;
            let shape = TextureShape::new(format, [16, 32, 8], 1, false).unwrap();
            let whole = shape.check_box(0, [4, 8, 2], [8, height * 4, images]).unwrap();
            let [a, b] = [a, b].map(|row| row.min(whole.row_count()));
            let mut seen = Vec::new();
            prop_assert!(whole.split(a.min(b)..a.max(b)).count() <= 3);
            for part in whole.split(a.min(b)..a.max(b)) {
                let ([_, y, z], [_, rows, layers]) = (part.origin, part.size);
                for z in z..z + layers {
                    seen.extend((y..y + rows).step_by(4).map(|y| u64::from((z - 2) * height + (y - 8) / 4)));
                }
            }
            prop_assert_eq!(seen, (a.min(b)..a.max(b)).collect::<Vec<_>>());
        }

        #[test]
        fn rows_and_boxes_name_the_same_texels(is_3d in any::<bool>(), a in 0..200u64, b in 0..200u64) {
            let format = vk::Format::BC1_RGB_UNORM_BLOCK;
            let shape = TextureShape::new(format, [20, 44, 5], 6, is_3d).unwrap();
            let [a, b] = [a, b].map(|row| row % shape.rows().end);
            let rows = a.min(b)..a.max(b) + 1;
            let seen = shape.boxes(rows.clone()).flat_map(|part| part.rows());
            prop_assert!(seen.eq(rows.clone()));

            let whole = shape.align_outward(&rows);
            prop_assert!(whole.start <= rows.start && rows.end <= whole.end);
            prop_assert!(shape.boxes(whole.clone()).all(|part| part.covers_its_subresources()));
            let touched = |rows| -> std::collections::BTreeSet<_> {
                let layers = |part: TexelBox| part.layers().map(move |layer| (part.mip_level, layer));
                shape.boxes(rows).flat_map(layers).collect()
            };
            prop_assert_eq!(touched(whole), touched(rows));
        }
    }
}
