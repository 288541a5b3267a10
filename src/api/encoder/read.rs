//! Reads that are recorded in an encoder, run in its submit, and are collected later.

use std::future::Future;
use std::marker::PhantomData;
use std::ops::RangeBounds;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytemuck::Pod;

use super::CommandEncoder;
use crate::api::buffer::Buffer;
use crate::error::{ErrorKind, Result, ensure, in_call};
use crate::stats::WaitReason;
use crate::submit::{BufferUse, Op};
use crate::sync::{Completion, Deadline};
use crate::types::{BufferDescriptor, Usage};
use crate::util::{Label, UncheckedRange, bytes};
use crate::vulkan::zeroed_vec;

impl CommandEncoder {
    /// Reads a byte range of the buffer as it is at this point among the commands.
    ///
    /// Unlike [`Queue::read_buffer`](crate::Queue::read_buffer), this call does not wait for the
    /// bytes. The copy runs with the encoder's commands, and the request has the bytes once the
    /// commands have finished. This call waits only if memory is short, as
    /// [`create_buffer`](crate::Device::create_buffer) does.
    ///
    /// ```
    /// # use vkstage::*;
    /// # let device = Device::new(&DeviceDescriptor::default())?;
    /// # let picked = device.create_buffer_init(
    /// #     &BufferInitDescriptor::new(&[7u32], Usage::COPY_SRC),
    /// # )?;
    /// let mut encoder = device.create_command_encoder();
    /// let request = encoder.read_buffer::<u32>(&picked, ..)?;
    /// device.queue().submit([encoder.finish()?])?;
    /// // Some frames later, when `request.is_ready()?` says so:
    /// assert_eq!(request.wait()?, [7]);
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    /// - Validation, if the buffer is of another device or lacks [`Usage::COPY_SRC`], or the range
    ///   is not within it. The range needs no alignment.
    /// - Operation, if the range is not a whole number of `T`s.
    /// - Out of memory, or device lost.
    pub fn read_buffer<T: Pod>(
        &mut self,
        buffer: &Buffer,
        range: impl RangeBounds<u64>,
    ) -> Result<ReadRequest<T>> {
        let key = &buffer.0;
        in_call!(("read_buffer of {} in an encoder", key.label), {
            buffer.0.check(&self.commands.device, Usage::COPY_SRC)?;
            let extent = UncheckedRange::of_range(&range, buffer.size(), ErrorKind::Validation)?;
            let range = extent.within(buffer.size())?;
            let (request, to) = self.begin_read(extent.size, &key.label)?;
            let op = Op::copy(buffer.0.at(range.start), request.readback.0.at(0), extent.size);
            self.commands.list.push(op, [BufferUse::copy_source(key.id, range), to], []);
            self.commands.buffers.push(buffer.0.clone());
            Ok(request)
        })
    }

    /// Creates a readback buffer of `size` bytes. Returns the request that owns the buffer, and the
    /// use to list with the copy into it.
    pub(crate) fn begin_read<T>(
        &mut self,
        size: u64,
        label: &Label,
    ) -> Result<(ReadRequest<T>, BufferUse)> {
        UncheckedRange::new(0, size).count_of::<T>()?;
        let (commands, usage) = (&mut self.commands, Usage::MAP_READ | Usage::COPY_DST);
        let readback =
            Buffer(commands.device.create_buffer(&BufferDescriptor::new(size, usage), label)?);
        // Nothing reads the padding in the buffer's last word. Counting the padding as overwritten
        // saves zeroing it first.
        let to = BufferUse::copy_destination(readback.0.id, 0..size.next_multiple_of(4));
        commands.buffers.push(readback.0.clone());
        let completion = Arc::new(commands.device.completion(None));
        commands.reads.push(completion.clone());
        Ok((ReadRequest { readback, completion, elements: PhantomData }, to))
    }
}

/// A read that an encoder has recorded. Once its commands are submitted, [wait](Self::wait) for it,
/// `.await` it on any executor, or [ask](Self::is_ready) without blocking.
///
/// The request's memory is pooled with the memory of mappable buffers, outside the staging cap, and
/// is freed when the request is dropped.
#[derive(Debug)]
#[must_use = "the bytes are lost unless they are asked for"]
pub struct ReadRequest<T = u8> {
    pub(crate) readback: Buffer,
    completion: Arc<Completion>,
    elements: PhantomData<fn() -> T>,
}

impl<T: Pod> ReadRequest<T> {
    /// Whether the bytes have arrived. This never blocks.
    ///
    /// # Errors
    /// Aborted, if the encoder's commands were dropped or their submit failed. Out of memory, or
    /// device lost.
    pub fn is_ready(&self) -> Result<bool> {
        self.in_call(|| self.completion.is_ready())
    }

    /// Blocks until the bytes have arrived, and returns them. This can be called more than once.
    ///
    /// # Errors
    /// Timeout, if the encoder's commands are not submitted within the
    /// [`stall_timeout`](field@crate::Options::stall_timeout). Otherwise as for
    /// [`is_ready`](Self::is_ready).
    pub fn wait(&self) -> Result<Vec<T>> {
        self.wait_timeout(Duration::MAX)
    }

    /// Like [`wait`](Self::wait), for at most `timeout`.
    ///
    /// # Errors
    /// Timeout, after which the request can be waited for again. Otherwise as for `wait`.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<Vec<T>> {
        self.in_call(|| {
            self.finish(timeout)?;
            let mut out = zeroed_vec(self.readback.size() / size_of::<T>() as u64)?;
            self.copy_to(&mut out).map(|()| out)
        })
    }

    /// Like [`wait`](Self::wait), but fills `out`.
    ///
    /// # Errors
    /// Operation, if `out` is not the size of the read. Otherwise as for `wait`.
    pub fn wait_into(&self, out: &mut [T]) -> Result<()> {
        self.in_call(|| {
            let (room, size) = (size_of_val(out) as u64, self.readback.size());
            ensure!(room == size, Operation, "the slice has {room} bytes, and the read has {size}");
            self.finish(Duration::MAX).and_then(|()| self.copy_to(out))
        })
    }

    /// Blocks until the read's commands have been submitted and have finished.
    fn finish(&self, timeout: Duration) -> Result<()> {
        let (device, deadline) = (&self.readback.0.device, Deadline::after(timeout));
        // The caller may be the very thread that has yet to submit, so the wait for the submit
        // always has a limit.
        let limit = timeout.min(device.options.stall_timeout);
        self.completion.wait_for_serial_or_outcome(Deadline::after(limit));
        device.wait_for(&self.completion, WaitReason::Read, deadline)?;
        ensure!(
            self.completion.is_ready()?,
            Timeout,
            "its commands were not submitted within {limit:?}; submit them first"
        );
        Ok(())
    }

    /// Copies the bytes out of the readback buffer. The read must have finished.
    fn copy_to(&self, out: &mut [T]) -> Result<()> {
        // SAFETY: the request keeps the buffer, nothing else can reach it, and its copy has
        // finished.
        unsafe { self.readback.0.collect_read(bytes::of_mut(out)) }
    }

    fn in_call<R>(&self, body: impl FnOnce() -> Result<R>) -> Result<R> {
        in_call!(("the read of {}", self.readback.0.label), body())
    }
}

impl<T: Pod> Future for ReadRequest<T> {
    type Output = Result<Vec<T>>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.completion
            .poll(context, || self.is_ready())
            .map(|ready| ready.and_then(|()| self.wait()))
    }
}

impl<T> Drop for ReadRequest<T> {
    fn drop(&mut self) {
        self.completion.take_waker();
    }
}
