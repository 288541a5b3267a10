//! Cuts a whole texture into boxes, or *pieces*, that a loader can stage and copy one at a time.
//!
//! The pieces come in the order of the source's bytes, so a file is read from start to end. They
//! respect the queue's `minImageTransferGranularity`, which can be coarse on a transfer queue.

use super::shape::{TexelBox, TextureShape};

/// The order of a texture's mip levels and layers in one run of bytes. For a texture with one
/// layer, or a 3D texture, the two orders are the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TexelOrder {
    /// Every layer of mip level 0, then every layer of level 1, as in KTX2's index of levels.
    #[default]
    MipMajor,
    /// Every mip level of layer 0, then every level of layer 1, as in DDS.
    LayerMajor,
}

impl TextureShape {
    /// Returns the bytes of staging that a piece may need, however small a size is asked of
    /// [`pieces`](Self::pieces). This is the smallest piece of mip level 0 that the queue's
    /// `minImageTransferGranularity` allows.
    pub fn smallest_possible_piece(&self, granularity: [u32; 3]) -> u64 {
        self.levels()
            .next()
            .map_or(0, |(level, _)| level.least_rows(granularity) * level.row_size())
    }

    /// Cuts the whole texture into boxes, in the given order. Each box respects `granularity`, and
    /// has at most `size` bytes unless the granularity or a single row forces more.
    pub fn pieces(
        &self,
        order: TexelOrder,
        granularity: [u32; 3],
        size: u64,
    ) -> impl Iterator<Item = TexelBox> + use<> {
        let (shape, by_layer) = (*self, order == TexelOrder::LayerMajor && !self.is_3d);
        let runs = (0..if by_layer { self.layers() } else { 1 }).flat_map(move |layer| {
            shape.levels().map(move |(mut level, _)| {
                if by_layer {
                    (level.origin[2], level.size[2]) = (layer, 1);
                }
                level
            })
        });
        runs.flat_map(move |run| run.cut(granularity, size))
    }
}

impl TexelBox {
    /// Returns the number of rows in the smallest piece that `granularity` allows of this box,
    /// which is made of whole subresources. Only a piece at the end of a subresource may be
    /// shorter.
    fn least_rows(&self, granularity: [u32; 3]) -> u64 {
        // A granularity of zero allows only whole mip levels. For a compressed format the
        // granularity is in blocks, as rows are.
        let [_, rows, slices] = granularity.map(|it| if it == 0 { u64::MAX } else { it.into() });
        match slices.min(self.images()) {
            slices @ 2.. if self.shape.is_3d => slices * self.rows_per_image(),
            _ => rows.min(self.rows_per_image()),
        }
    }

    /// Cuts a box of whole subresources into pieces of whole rows, as [`TextureShape::pieces`]
    /// describes.
    fn cut(self, granularity: [u32; 3], size: u64) -> impl Iterator<Item = Self> {
        let (per_image, least_rows) = (self.rows_per_image(), self.least_rows(granularity));
        let rows_that_fit = (size / self.row_size()).max(least_rows);
        // A piece is either whole images or part of one image, since any other run of rows would
        // not be a box.
        let (unit, group) = if rows_that_fit >= per_image {
            (least_rows.max(per_image), self.row_count())
        } else {
            (least_rows, per_image)
        };
        let step = rows_that_fit - rows_that_fit % unit;
        let groups = (0..self.row_count()).step_by(group as usize);
        groups.flat_map(move |first| {
            let starts = (first..first + group).step_by(step as usize);
            starts.flat_map(move |start| self.split(start..(start + step).min(first + group)))
        })
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::Format;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;

    proptest! {
        #[test]
        fn pieces_cover_the_texture_in_order_and_keep_to_the_granularity(
            format in select(&[Format::R8_UINT, Format::BC1_RGB_UNORM_BLOCK, Format::ASTC_8X5_UNORM_BLOCK]),
            size in [1..200u32, 1..200u32, 1..20u32],
            (is_3d, by_layer) in any::<(bool, bool)>(),
            granularity in select(&[[1, 1, 1], [16, 16, 8], [8, 8, 1], [0, 0, 0]]),
            most in 1..30_000u64,
        ) {
            let levels = size[0].max(size[1]).ilog2() + 1;
            let shape = TextureShape::new(format, size, levels, is_3d).unwrap();
            let order = if by_layer { TexelOrder::LayerMajor } else { TexelOrder::MipMajor };
            let mut seen = Vec::new();
            for piece in shape.pieces(order, granularity, most) {
                prop_assert!(piece.tight_size() <= most.max(shape.smallest_possible_piece(granularity)));
                let level = shape.block.round_up(shape.logical_size(piece.mip_level));
                let steps = [granularity[0] * shape.block.width, granularity[1] * shape.block.height, granularity[2]];
                for axis in 0..if is_3d { 3 } else { 2 } {
                    let is_on_grid = |at: u32| at.is_multiple_of(steps[axis]);
                    prop_assert!(is_on_grid(piece.origin[axis]), "{piece:?}");
                    prop_assert!(is_on_grid(piece.end(axis)) || piece.end(axis) == level[axis], "{piece:?}");
                }
                seen.extend(piece.rows());
            }
            let mut expected = Vec::from_iter(shape.rows());
            if by_layer && !is_3d {
                expected.sort_by_key(|&row| shape.boxes(row..row + 1).next().unwrap().origin[2]);
            }
            prop_assert_eq!(seen, expected);
        }
    }
}
