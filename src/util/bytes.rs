//! Turns the caller's typed slices into bytes, and checks the caller's offsets and sizes.
//!
//! Offsets and sizes can have any value, so a range that would overflow gives an error, not a
//! panic.

use std::fmt;
use std::ops::{Bound, RangeBounds};

use bytemuck::{NoUninit, Pod};

use super::range::Range;
use crate::error::{Error, ErrorKind, Result};

/// Views a slice as bytes. A slice of a zero-sized type has no bytes.
#[inline]
pub(crate) fn of<T: NoUninit>(data: &[T]) -> &[u8] {
    bytemuck::try_cast_slice(data).unwrap_or_default()
}

/// Views a mutable slice as bytes. A slice of a zero-sized type has no bytes.
pub(crate) fn of_mut<T: Pod>(data: &mut [T]) -> &mut [u8] {
    bytemuck::try_cast_slice_mut(data).unwrap_or_default()
}

/// An offset and a size as the caller gave them, not yet checked against a buffer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct UncheckedRange {
    pub offset: u64,
    pub size: u64,
    /// The kind of error that a failed check of alignment or bounds returns. WebGPU specifies the
    /// kind for each call.
    kind: ErrorKind,
}

impl UncheckedRange {
    /// Makes a range whose failed checks are validation errors.
    #[inline]
    pub fn new(offset: u64, size: u64) -> Self {
        Self { offset, size, kind: ErrorKind::Validation }
    }

    /// Converts Rust range bounds, and fails if they are backwards. A range with no end stops at
    /// `total`.
    pub fn of_range(range: &impl RangeBounds<u64>, total: u64, kind: ErrorKind) -> Result<Self> {
        // No buffer is `u64::MAX` bytes long, so a bound that saturates is still out of range.
        let offset = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => total.max(offset),
        };
        let size = end.checked_sub(offset);
        let size = size.ok_or_else(|| {
            Error::new(kind, format_args!("the range {offset}..{end} is backwards"))
        })?;
        Ok(Self { offset, size, kind })
    }

    /// Checks that the offset and the size are multiples of the given numbers.
    #[inline]
    pub fn aligned(self, offset_multiple: u64, size_multiple: u64) -> Result<Self> {
        let Self { offset, size, .. } = self;
        if !offset.is_multiple_of(offset_multiple) {
            return Err(
                self.error(format_args!("offset {offset} is not a multiple of {offset_multiple}"))
            );
        }
        if !size.is_multiple_of(size_multiple) {
            return Err(
                self.error(format_args!("size {size} is not a multiple of {size_multiple}"))
            );
        }
        Ok(self)
    }

    /// Checks that the range lies within a buffer of `buffer_size` bytes, and returns the range.
    #[inline]
    pub fn within(self, buffer_size: u64) -> Result<Range> {
        let Self { offset, size, .. } = self;
        match offset.checked_add(size) {
            Some(end) if end <= buffer_size => Ok(offset..end),
            _ => Err(self.error(format_args!(
                "offset {offset} + size {size} is past the buffer's {buffer_size} bytes"
            ))),
        }
    }

    /// Checks that the bytes are a whole number of `T`s, and returns that number.
    pub fn count_of<T>(self) -> Result<u64> {
        let (size, element) = (self.size, size_of::<T>() as u64);
        match size.checked_rem(element) {
            Some(0) => Ok(size / element),
            _ => Err(Error::new(
                ErrorKind::Operation,
                format_args!(
                    "size {size} is not a whole number of {element}-byte `{}`s",
                    std::any::type_name::<T>()
                ),
            )),
        }
    }

    fn error(self, message: fmt::Arguments<'_>) -> Error {
        Error::new(self.kind, message)
    }
}
