//! A ring of mappable staging buffers: the upload pattern that WebGPU programs write by hand. It is
//! like wgpu's `StagingBelt`.

use std::collections::VecDeque;
use std::ops::RangeBounds;

use bytemuck::Pod;

use super::buffer::Buffer;
use super::device::Device;
use super::encoder::{CommandBuffer, CommandEncoder};
use crate::api::buffer::{BufferViewMut, MapMode, MapRequest};
use crate::api::queue::Submission;
use crate::error::{ErrorKind, Result, ensure, error, in_call};
use crate::types::{BufferDescriptor, Usage};
use crate::util::UncheckedRange;

/// The alignment of each write in a buffer of the ring, which is enough for a view of any type.
const ALIGNMENT: u64 = 64;

/// A capped pool of `MAP_WRITE` buffers that are mapped again after each submit.
///
/// The ring hands out slices to write data in, and records copies from them in an encoder. Unlike
/// [`Queue::write_buffer`](crate::Queue::write_buffer), the ring always needs a copy on the GPU.
/// The buffers are the program's own, so they do not count against the device's staging cap.
///
/// ```
/// # use vkstage::*;
/// # let device = Device::new(&DeviceDescriptor::default())?;
/// # let buffer = device.create_buffer(
/// #     &BufferDescriptor::new(8, Usage::COPY_SRC | Usage::COPY_DST),
/// # )?;
/// let mut ring = StagingRing::new(&device, 1 << 20, 3 << 20);
/// for frame in 0..10u32 {
///     let mut encoder = device.create_command_encoder();
///     ring.write(&mut encoder, &buffer, ..)?.copy_from_slice(&[frame, 7]);
///     ring.submit([encoder.finish()?])?;
/// }
/// assert_eq!(device.queue().read_buffer::<u32>(&buffer, ..)?, [9, 7]);
/// # Ok::<(), Error>(())
/// ```
#[derive(Debug)]
pub struct StagingRing {
    device: Device,
    buffer_size: u64,
    cap: u64,
    /// The buffers that are mapped, each with how many of its bytes have been handed out.
    mapped: Vec<(Buffer, u64)>,
    /// The buffers that `finish` has unmapped, and that `recall` has not yet asked to map.
    unmapped: Vec<Buffer>,
    /// The buffers that `recall` has asked to map again, oldest first.
    returning: VecDeque<(Buffer, MapRequest)>,
}

impl StagingRing {
    /// An empty ring that makes buffers of `buffer_size` bytes as it needs them, up to `cap` bytes
    /// in all. A larger write gets a buffer of its own size.
    pub fn new(device: &Device, buffer_size: u64, cap: u64) -> Self {
        let buffer_size = buffer_size.min(cap) & !3;
        Self {
            device: device.without_allocator(),
            buffer_size,
            cap,
            mapped: Vec::new(),
            unmapped: Vec::new(),
            returning: VecDeque::new(),
        }
    }

    /// The size of all the ring's buffers together.
    pub fn allocated(&self) -> u64 {
        let mapped = self.mapped.iter().map(|(buffer, _)| buffer);
        let returning = self.returning.iter().map(|(buffer, _)| buffer);
        mapped.chain(&self.unmapped).chain(returning).map(Buffer::size).sum()
    }

    /// Records a copy to a byte range of `destination`, and returns the slice that it copies from.
    ///
    /// Fill the whole slice, since it still holds the data of earlier writes. At the cap, this
    /// waits for the oldest buffer to be mapped again.
    ///
    /// # Errors
    /// - Validation, as for [`CommandEncoder::clear_buffer`].
    /// - Operation, if the range is not a whole number of `T`s.
    /// - Out of memory, also if the writes since the last [`recall`](Self::recall) need more than
    ///   the cap.
    /// - Timeout, after the device's [`stall_timeout`](field@crate::Options::stall_timeout). Device
    ///   lost.
    pub fn write<T: Pod>(
        &mut self,
        encoder: &mut CommandEncoder,
        destination: &Buffer,
        range: impl RangeBounds<u64>,
    ) -> Result<BufferViewMut<T>> {
        in_call!(("StagingRing::write to {}", destination.0.label), {
            let extent =
                UncheckedRange::of_range(&range, destination.size(), ErrorKind::Validation)?
                    .aligned(4, 4)?;
            let (offset, size) = (extent.within(destination.size())?.start, extent.size);
            // Finding room can wait, allocate and evict, so every refusal comes before it.
            destination.0.check(&self.device.inner, Usage::COPY_DST)?;
            destination.0.check(&encoder.commands.device, Usage::COPY_DST)?;
            extent.count_of::<T>()?;
            let index = self.find_room(size)?;
            let (buffer, used) = &mut self.mapped[index];
            let start = used.next_multiple_of(ALIGNMENT);
            let view = buffer.get_mapped_range_mut(start..start + size)?;
            encoder.copy_buffer_to_buffer(buffer, start, destination, offset, size)?;
            // Even an empty copy needs its buffer unmapped, so it must count as a use.
            *used = start + size.max(1);
            Ok(view)
        })
    }

    /// [Finishes](Self::finish), submits, and [recalls](Self::recall).
    ///
    /// Pass every encoder that has been written to since the last submit: one that is left for
    /// later will be refused. To add semaphores, make the three calls yourself, with `submit_with`.
    ///
    /// # Errors
    /// Those of `finish` and of [`Queue::submit`](crate::Queue::submit). The command buffers are
    /// consumed even then, and the ring stays usable.
    pub fn submit(
        &mut self,
        command_buffers: impl IntoIterator<Item = CommandBuffer>,
    ) -> Result<Submission> {
        self.finish()?;
        let submission = self.device.queue().submit(command_buffers);
        // A failed recall must not hide the submit's result. The next recall tries the remaining
        // buffers again.
        let _ = self.recall();
        submission
    }

    /// Unmaps the buffers that were written. Call this before you submit the encoders yourself.
    ///
    /// # Errors
    /// Operation, if a slice from [`write`](Self::write) is still alive. Device lost.
    pub fn finish(&mut self) -> Result<()> {
        while let Some(index) = self.mapped.iter().position(|&(_, used)| used > 0) {
            in_call!(("StagingRing::finish"), self.mapped[index].0.unmap())?;
            self.unmapped.push(self.mapped.remove(index).0);
        }
        Ok(())
    }

    /// Asks to map the buffers that [`finish`](Self::finish) unmapped. Call this after you submit
    /// all the encoders yourself.
    ///
    /// # Errors
    /// Out of memory, or device lost.
    pub fn recall(&mut self) -> Result<()> {
        while let Some(buffer) = self.unmapped.first() {
            let request = in_call!(("StagingRing::recall"), buffer.map_async(MapMode::Write, ..))?;
            self.returning.push_back((self.unmapped.remove(0), request));
        }
        Ok(())
    }

    /// Returns the index of a mapped buffer with room for `size` bytes. If none has room, this
    /// takes back a buffer that the GPU has finished with, or else creates one. At the cap, it
    /// drops unused buffers that are too small, and then waits.
    fn find_room(&mut self, size: u64) -> Result<usize> {
        ensure!(
            size <= self.cap,
            OutOfMemory,
            "{size} bytes is more than the ring's cap of {}",
            self.cap
        );
        let new_size = size.max(self.buffer_size);
        loop {
            let has_room = |(buffer, used): &(Buffer, u64)| {
                used.next_multiple_of(ALIGNMENT) + size <= buffer.size()
            };
            if let Some(index) = self.mapped.iter().position(has_room) {
                return Ok(index);
            }
            if self.reuse_oldest(|request| request.is_ready())? {
                continue;
            }
            if new_size <= self.cap - self.allocated() {
                let descriptor =
                    BufferDescriptor::new(new_size, Usage::MAP_WRITE | Usage::COPY_SRC)
                        .label("staging ring")
                        .mapped_at_creation(true);
                self.mapped.push((self.device.create_buffer(&descriptor)?, 0));
            } else if let Some(too_small) = self.mapped.iter().position(|&(_, used)| used == 0) {
                self.mapped.remove(too_small);
            } else {
                let timeout = self.device.options().stall_timeout;
                if !self.reuse_oldest(|request| request.wait_timeout(timeout).map(|()| true))? {
                    return Err(error!(
                        OutOfMemory,
                        "all {} bytes of the ring hold writes that are not submitted and recalled",
                        self.cap
                    ));
                }
            }
        }
    }

    /// Runs `look` on the oldest map request, and moves its buffer to `mapped` if the map has
    /// finished. Returns `look`'s result, or false if there is no request.
    fn reuse_oldest(&mut self, look: impl FnOnce(&MapRequest) -> Result<bool>) -> Result<bool> {
        let Some((buffer, request)) = self.returning.pop_front() else { return Ok(false) };
        let outcome = look(&request);
        match buffer.map_state() {
            crate::MapState::Mapped => self.mapped.push((buffer, 0)),
            crate::MapState::Pending => self.returning.push_front((buffer, request)),
            // The map failed, so the buffer is dropped, and a new one can take its place.
            crate::MapState::Unmapped => {}
        }
        outcome
    }
}
