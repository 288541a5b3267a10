//! Many writes in one call.

use bytemuck::NoUninit;

use super::Queue;
use super::write::upload;
use crate::api::buffer::Buffer;
use crate::error::{Result, in_call};
use crate::operations::{BufferKey, WaitMode, Write};
use crate::util::bytes;

/// One of the writes of [`Queue::write_buffers`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct BufferWrite<'a> {
    buffer: &'a Buffer,
    offset: u64,
    data: &'a [u8],
}

impl<'a> BufferWrite<'a> {
    /// The arguments of [`Queue::write_buffer`].
    #[inline]
    pub fn new<T: NoUninit>(buffer: &'a Buffer, offset: u64, data: &'a [T]) -> Self {
        Self { buffer, offset, data: bytes::of(data) }
    }
}

impl Write for BufferWrite<'_> {
    #[inline]
    fn key(&self) -> &BufferKey {
        &self.buffer.0.key
    }

    #[inline]
    fn offset(&self) -> u64 {
        self.offset
    }

    #[inline]
    fn data(&self) -> &[u8] {
        self.data
    }
}

impl Queue {
    /// Makes each write in turn, as [`write_buffer`](Self::write_buffer) would, to one buffer or many.
    ///
    /// It takes the library's lock once for each mebibyte of small ones, and fetches ahead. All are checked
    /// before any takes effect.
    ///
    /// ```
    /// # use vkstage::*;
    /// # let device = Device::new(&DeviceDescriptor::default())?;
    /// # let queue = device.queue();
    /// # let buffer = device.create_buffer(&BufferDescriptor::new(16, Usage::COPY_SRC | Usage::COPY_DST))?;
    /// queue.write_buffers(&[BufferWrite::new(&buffer, 12, &[1u32]), BufferWrite::new(&buffer, 0, &[2u32, 3])])?;
    /// assert_eq!(queue.read_buffer::<u32>(&buffer, ..)?, [2, 3, 0, 1]);
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    /// As for `write_buffer`. If staging runs out part way, [`bytes_written`](crate::Error::bytes_written)
    /// counts through the writes' data in order.
    pub fn write_buffers(&self, writes: &[BufferWrite<'_>]) -> Result<()> {
        let large = |&BufferWrite { buffer, offset, data }: &BufferWrite<'_>| {
            upload(buffer, offset..offset + data.len() as u64, data, WaitMode::Wait)
        };
        in_call!(("write_buffers"), {
            for (index, write) in writes.iter().enumerate() {
                self.check_write(write.buffer, write.offset, write.data)
                    .map_err(|error| write.name_in_error(index, error))?;
            }
            self.device.write_many(writes, large)
        })
    }
}
