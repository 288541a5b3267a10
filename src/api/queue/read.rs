//! Reading back in one call: in place where that is fast, and otherwise through staging.

use std::ops::RangeBounds;

use bytemuck::Pod;

use super::Queue;
use crate::api::buffer::Buffer;
use crate::error::{ErrorKind, Result, in_call};
use crate::types::Usage;
use crate::util::{Range, UncheckedRange, bytes};
use crate::vulkan::zeroed_vec;

impl Queue {
    /// Returns a byte range of the buffer, as it is after all writes and submits so far.
    ///
    /// This blocks until the GPU has caught up. The CPU reads host-visible memory in place: any
    /// amount of cached memory, and up to 512 bytes of uncached unified memory. The range needs no
    /// alignment.
    ///
    /// # Errors
    /// - Validation, if the buffer is of another device, has neither [`Usage::COPY_SRC`] nor
    ///   [`Usage::MAP_READ`], or is mapped, pending or destroyed; or if the range is not within it.
    /// - Operation, if the range is not a whole number of `T`s.
    /// - Timeout, after [`read_timeout`](field@crate::Options::read_timeout), or if staging stayed
    ///   at its cap for too long.
    /// - Out of memory, or device lost.
    pub fn read_buffer<T: Pod>(
        &self,
        buffer: &Buffer,
        range: impl RangeBounds<u64>,
    ) -> Result<Vec<T>> {
        in_call!(("read_buffer of {}", buffer.0.label), {
            let extent = UncheckedRange::of_range(&range, buffer.size(), ErrorKind::Validation)?;
            let range = self.check_read(buffer, extent)?;
            let mut out = zeroed_vec(extent.count_of::<T>()?)?;
            buffer.0.read(range, bytes::of_mut(&mut out))?;
            Ok(out)
        })
    }

    /// Like [`read_buffer`](Self::read_buffer), but fills `out`, from a byte offset in the buffer.
    ///
    /// # Errors
    /// As for `read_buffer`. If the driver fails or the wait times out, `out` may be partly filled.
    pub fn read_buffer_into<T: Pod>(
        &self,
        buffer: &Buffer,
        offset: u64,
        out: &mut [T],
    ) -> Result<()> {
        in_call!(("read_buffer_into from {}", buffer.0.label), {
            let out = bytes::of_mut(out);
            let range = self.check_read(buffer, UncheckedRange::new(offset, out.len() as u64))?;
            buffer.0.read(range, out)
        })
    }

    /// Checks that the buffer can be read now, and that `extent` is within it.
    fn check_read(&self, buffer: &Buffer, extent: UncheckedRange) -> Result<Range> {
        buffer.0.check(
            &self.device,
            if buffer.usage().contains(Usage::MAP_READ) {
                Usage::MAP_READ
            } else {
                Usage::COPY_SRC
            },
        )?;
        buffer.0.with_state(|it| it.check_available())?;
        extent.within(buffer.size())
    }
}
