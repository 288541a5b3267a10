//! How the rows of a box of texels are laid out in a buffer or a slice, and WebGPU's rules for
//! that.
//!
//! The caller's rows may have padding between them. `write_texture` drops the padding as it copies
//! the rows into staging, where they are *tight*.

use super::shape::TexelBox;
use crate::error::{Result, ensure, error};
use crate::util::Range;
use crate::vulkan::StridedRows;

/// Where a copy's rows of texels are in a buffer or a slice.
///
/// A row is a row of blocks, so four texels high in a BC format. An image is one array layer, or
/// one slice of a 3D texture.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct TexelCopyBufferLayout {
    /// The first byte of the first row.
    pub offset: u64,
    /// The bytes from the start of one row to the start of the next.
    ///
    /// A copy to or from a buffer needs this value if there is more than one row, and the value
    /// must be a multiple of 256. `write_texture` needs no such multiple, and takes `None` to mean
    /// rows with no padding.
    pub bytes_per_row: Option<u32>,
    /// The rows from the start of one image to the start of the next.
    ///
    /// A copy to or from a buffer needs this value if there is more than one image.
    pub rows_per_image: Option<u32>,
}

/// A [`TexelCopyBufferLayout`] that has been checked against its box of texels and the size of its
/// data, with the defaults filled in.
#[derive(Clone, Debug)]
pub(crate) struct LinearLayout {
    /// The range of the data from the first byte of the first row to the last byte of the last row.
    pub bytes: Range,
    /// The bytes from the start of one row to the start of the next.
    pub bytes_per_row: u64,
    pub rows_per_image: u64,
}

impl TexelCopyBufferLayout {
    setters! {
        offset: u64,
        bytes_per_row: some u32,
        rows_per_image: some u32,
    }

    /// Checks WebGPU's rules for the buffer's side of a copy between a buffer and a texture.
    pub(crate) fn check_for_buffer(
        &self,
        texels: &TexelBox,
        buffer_size: u64,
    ) -> Result<LinearLayout> {
        let (offset, block_size) = (self.offset, texels.shape.block.size);
        ensure!(
            offset.is_multiple_of(block_size.into()),
            Validation,
            "offset {offset} is not a multiple of the {block_size}-byte texel block"
        );
        match self.bytes_per_row {
            Some(row) => ensure!(
                row.is_multiple_of(256),
                Validation,
                "bytes_per_row {row} is not a multiple of 256"
            ),
            None => ensure!(
                texels.rows_per_image() <= 1 && texels.images() <= 1,
                Validation,
                "a copy of more than one row needs bytes_per_row"
            ),
        }
        ensure!(
            self.rows_per_image.is_some() || texels.images() <= 1,
            Validation,
            "a copy of more than one image needs rows_per_image"
        );
        self.check_for_data(texels, buffer_size)
    }

    /// Checks the rules of WebGPU's "validating linear texture data". A missing `bytes_per_row` or
    /// `rows_per_image` means that there is no padding.
    fn check_for_data(&self, texels: &TexelBox, data_size: u64) -> Result<LinearLayout> {
        let (row_size, rows) = (texels.row_size(), texels.rows_per_image());
        let row = self.bytes_per_row.map_or(row_size, u64::from);
        let rows_per_image = self.rows_per_image.map_or(rows, u64::from);
        ensure!(
            row >= row_size,
            Validation,
            "bytes_per_row {row} is less than a row's {row_size} bytes"
        );
        ensure!(
            rows_per_image >= rows,
            Validation,
            "rows_per_image {rows_per_image} is less than the copy's {rows} rows"
        );

        let last_image = rows.checked_sub(1).map_or(0, |earlier| earlier * row + row_size);
        let needed = texels.images().checked_sub(1).map_or(0, |earlier| {
            u128::from(earlier) * u128::from(row * rows_per_image) + u128::from(last_image)
        });
        let offset = self.offset;
        let end = u64::try_from(u128::from(offset) + needed).ok().filter(|&end| end <= data_size);
        let end = end.ok_or_else(|| {
            error!(
                Validation,
                "offset {offset} + the copy's {needed} bytes is past the {data_size} bytes of the \
                 buffer or slice"
            )
        })?;
        Ok(LinearLayout { bytes: offset..end, bytes_per_row: row, rows_per_image })
    }
}

impl LinearLayout {
    /// Whether there is no padding between any of the box's rows or images.
    pub fn is_tight(&self, texels: &TexelBox) -> bool {
        self.bytes.end - self.bytes.start == texels.tight_size()
    }
}

/// The source of a texture write: the caller's slice, and where the rows of a box are within it.
pub(crate) struct SourceRows<'a> {
    data: &'a [u8],
    texels: TexelBox,
    pitch: LinearLayout,
}

impl<'a> SourceRows<'a> {
    /// Checks that `layout` is valid for the box, and that `data` holds all of its rows.
    pub fn new(data: &'a [u8], layout: TexelCopyBufferLayout, texels: TexelBox) -> Result<Self> {
        Ok(Self { data, texels, pitch: layout.check_for_data(&texels, data.len() as u64)? })
    }

    /// Returns the source rows for one part of the write, as one run of rows for each image that
    /// the part reaches. Data with no padding at all is returned as a single long row.
    ///
    /// `tight` gives the part as a range of bytes, counted as if the rows had no padding. The range
    /// must be whole rows, and must not be empty.
    pub fn runs(&self, tight: Range) -> impl Iterator<Item = StridedRows<'a>> {
        let Self { data, texels, pitch } = self;
        let (row_size, per_image) = (texels.row_size(), texels.rows_per_image());
        let (mut next, end) = (tight.start / row_size, tight.end / row_size);
        std::iter::from_fn(move || {
            let left = end.checked_sub(next).filter(|&left| left > 0)?;
            let (image, row) = (next / per_image, next % per_image);
            let (count, row_size, stride) = match pitch.is_tight(texels) {
                true => (left, left * row_size, left * row_size),
                false => (left.min(per_image - row), row_size, pitch.bytes_per_row),
            };
            next += count;
            let start =
                pitch.bytes.start + (image * pitch.rows_per_image + row) * pitch.bytes_per_row;
            let len = (count - 1) * pitch.bytes_per_row + texels.row_size();
            let data = &data[start as usize..][..len as usize];
            Some(StridedRows { data, row_size: row_size as usize, stride: stride as usize })
        })
    }
}
