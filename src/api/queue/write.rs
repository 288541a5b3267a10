//! `write_buffer` and its relatives.

use std::ops::RangeBounds;

use bytemuck::NoUninit;

use super::Queue;
use crate::api::buffer::Buffer;
use crate::error::{ErrorKind, Result, ensure, error, in_call};
use crate::operations::{BufferInner, BufferWrite, WaitMode, Writer};
use crate::types::Usage;
use crate::util::{Range, UncheckedRange, bytes};

impl Queue {
    /// Writes `data` to the buffer at a byte offset. The data is copied before this returns.
    /// For a single value, pass `&[value]`.
    ///
    /// The write comes after all work submitted so far, and before all that is submitted later,
    /// even if the later work was encoded before the write. If the CPU can reach the buffer and the
    /// GPU is not using it, the data goes straight in. Otherwise it is staged, for the GPU to copy
    /// at the next submit. At the [staging cap](field@crate::Options::staging_cap), this submits
    /// the queued writes and waits.
    ///
    /// # Errors
    /// - Operation, if the data's size in bytes is not a multiple of 4.
    /// - Validation, if the buffer is of another device, lacks [`Usage::COPY_DST`], or is mapped,
    ///   pending or destroyed; or if the offset is not a multiple of 4, or the data does not fit.
    /// - Timeout, if no staging was freed within the
    ///   [`stall_timeout`](field@crate::Options::stall_timeout).
    /// - Out of memory, or device lost.
    #[inline]
    pub fn write_buffer<T: NoUninit>(
        &self,
        buffer: &Buffer,
        offset: u64,
        data: &[T],
    ) -> Result<()> {
        in_call!(
            ("write_buffer to {}", buffer.0.label),
            self.write_bytes(buffer, offset, bytes::of(data), WaitMode::Wait)
        )
    }

    /// WebGPU's long form of [`write_buffer`](Self::write_buffer): writes `size` elements of
    /// `data`, from element `data_offset`. A `size` of `None` means the rest.
    ///
    /// # Errors
    /// Operation, if those elements are not all in `data`. Otherwise as for `write_buffer`.
    pub fn write_buffer_elements<T: NoUninit>(
        &self,
        buffer: &Buffer,
        offset: u64,
        data: &[T],
        data_offset: u64,
        size: impl Into<Option<u64>>,
    ) -> Result<()> {
        in_call!(("write_buffer to {}", buffer.0.label), {
            let len = data.len() as u64;
            let size = size.into().unwrap_or(len.saturating_sub(data_offset));
            let end = data_offset.checked_add(size).filter(|&end| end <= len);
            let end = end.ok_or_else(|| {
                error!(
                    Operation,
                    "data offset {data_offset} + size {size} is past the data's {len} elements"
                )
            })?;
            self.write_bytes(
                buffer,
                offset,
                bytes::of(&data[data_offset as usize..end as usize]),
                WaitMode::Wait,
            )
        })
    }

    /// Like [`write_buffer`](Self::write_buffer), but it never waits: it writes all the data or
    /// none.
    ///
    /// # Errors
    /// - Timeout, if staging is at its cap. The queued writes have been submitted, so staging will
    ///   be freed.
    /// - Out of memory, if the data must be staged, and no wait would bring room for all of it at
    ///   once.
    /// - Otherwise as for `write_buffer`.
    pub fn try_write_buffer<T: NoUninit>(
        &self,
        buffer: &Buffer,
        offset: u64,
        data: &[T],
    ) -> Result<()> {
        in_call!(
            ("try_write_buffer to {}", buffer.0.label),
            self.write_bytes(buffer, offset, bytes::of(data), WaitMode::DontWait)
        )
    }

    /// Like [`write_buffer`](Self::write_buffer), for data that `fill` makes as it goes. The data
    /// goes straight into staging or into the buffer itself, with no copy on the heap and no
    /// zeroing first.
    ///
    /// The whole byte range is replaced, and what `fill` leaves unwritten becomes zero. The range
    /// is replaced if `fill` fails or panics too, except that an error before its first byte
    /// changes nothing.
    ///
    /// `fill` runs with no lock held, but must not use this buffer, and other threads' submits that
    /// need the buffer may wait for it. While `fill` writes straight into the buffer, a submit or a
    /// map from inside `fill` that needs the buffer is an operation error. If the queued writes are
    /// waiting for `fill`, a load goes out in a submit of its own.
    ///
    /// ```
    /// # use vkstage::*;
    /// # let device = Device::new(&DeviceDescriptor::default())?;
    /// # let queue = device.queue();
    /// # let buffer = device.create_buffer(
    /// #     &BufferDescriptor::new(20, Usage::COPY_SRC | Usage::COPY_DST),
    /// # )?;
    /// queue.write_buffer_with(&buffer, .., |writer| writer.extend((1..=3u32).map(|n| n * n)))?;
    /// assert_eq!(queue.read_buffer::<u32>(&buffer, ..)?, [1, 4, 9, 0, 0]);
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    /// What `fill` returns. Otherwise as for `write_buffer`, except that a size which is not a
    /// multiple of 4 is a validation error.
    pub fn write_buffer_with(
        &self,
        buffer: &Buffer,
        range: impl RangeBounds<u64>,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<()>,
    ) -> Result<()> {
        in_call!(("write_buffer_with to {}", buffer.0.label), {
            buffer.0.check(&self.device, Usage::COPY_DST)?;
            let range = UncheckedRange::of_range(&range, buffer.size(), ErrorKind::Validation)?
                .aligned(4, 4)?
                .within(buffer.size())?;
            buffer.0.write_with(range, WaitMode::Wait, fill)
        })
    }

    fn write_bytes(
        &self,
        buffer: &Buffer,
        offset: u64,
        data: &[u8],
        wait_mode: WaitMode,
    ) -> Result<()> {
        buffer.0.write(self.check_write(&buffer.0, offset, data)?, data, wait_mode)
    }

    /// Checks WebGPU's rules for a write, and returns the range that it covers. Whether the buffer
    /// is mapped or destroyed is checked later, under the lock.
    #[inline(always)]
    fn check_write(&self, buffer: &BufferInner, offset: u64, data: &[u8]) -> Result<Range> {
        let size = data.len() as u64;
        ensure!(
            size.is_multiple_of(4),
            Operation,
            "the data's {size} bytes are not a multiple of 4; pad it, as create_buffer_init does"
        );
        buffer.check(&self.device, Usage::COPY_DST)?;
        UncheckedRange::new(offset, size).aligned(4, 4)?.within(buffer.size)
    }
}

impl<'a> BufferWrite<'a> {
    /// A write with the same arguments as [`Queue::write_buffer`].
    #[inline]
    pub fn new<T: NoUninit>(buffer: &'a Buffer, offset: u64, data: &'a [T]) -> Self {
        Self { buffer: &buffer.0, offset, data: bytes::of(data) }
    }
}

impl Queue {
    /// Makes each write in turn, as [`write_buffer`](Self::write_buffer) would, to one buffer or
    /// many.
    ///
    /// This is faster than separate calls: it takes the library's lock once for each mebibyte of
    /// small writes, and prefetches the memory of later writes. All the writes are checked before
    /// any takes effect.
    ///
    /// ```
    /// # use vkstage::*;
    /// # let device = Device::new(&DeviceDescriptor::default())?;
    /// # let queue = device.queue();
    /// # let buffer = device.create_buffer(
    /// #     &BufferDescriptor::new(16, Usage::COPY_SRC | Usage::COPY_DST),
    /// # )?;
    /// queue.write_buffers(&[
    ///     BufferWrite::new(&buffer, 12, &[1u32]),
    ///     BufferWrite::new(&buffer, 0, &[2u32, 3]),
    /// ])?;
    /// assert_eq!(queue.read_buffer::<u32>(&buffer, ..)?, [2, 3, 0, 1]);
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    /// As for `write_buffer`. If staging runs out part way,
    /// [`bytes_written`](crate::Error::bytes_written) counts through the writes' data in order.
    pub fn write_buffers(&self, writes: &[BufferWrite<'_>]) -> Result<()> {
        in_call!(("write_buffers"), {
            for (index, write) in writes.iter().enumerate() {
                self.check_write(write.buffer, write.offset, write.data)
                    .map_err(|error| write.name_in_error(index, error))?;
            }
            self.device.write_many(writes)
        })
    }
}
