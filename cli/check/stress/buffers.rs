//! The stress test's steps on buffers.

use std::ops::Range;

use anyhow::{Context, Result};
use fastrand::Rng;
use vkstage::{
    Buffer, BufferDescriptor, BufferInitDescriptor, CommandEncoder, MapMode, MapRequest, Queue,
    Usage,
};

use super::{BUFFERS, MAX_SIZE, Stress, any_scale};
use crate::check::bytes::compare;
use crate::check::paths::{new_buffer, submit};

const USAGES: [Usage; 4] = [Usage::VERTEX, Usage::UNIFORM, Usage::STORAGE, Usage::empty()];
const READBACKS_IN_FLIGHT: usize = 2;

/// A buffer, and the bytes that it should hold.
pub struct ModelBuffer {
    pub buffer: Buffer,
    pub bytes: Vec<u8>,
}

/// A map that is left pending while later steps change its source.
pub struct Readback {
    request: MapRequest,
    copy: ModelBuffer,
}

/// A write of `data` to `range` of a buffer, which has been applied to the model but not yet to the
/// device.
struct PlannedWrite {
    buffer: Buffer,
    range: Range<u64>,
    data: Vec<u8>,
}

impl ModelBuffer {
    pub fn verify_all(&self, queue: &Queue) -> Result<()> {
        self.verify(queue, 0..self.bytes.len())
    }

    fn verify(&self, queue: &Queue, range: Range<usize>) -> Result<()> {
        compare(&queue.read_buffer(&self.buffer, wide(&range))?, &self.bytes[range.clone()])
            .with_context(|| format!("bytes {range:?} of a buffer of {}", self.bytes.len()))
    }
}

impl Readback {
    pub fn verify(self) -> Result<()> {
        self.request.wait()?;
        compare(&self.copy.buffer.get_mapped_range(..)?, &self.copy.bytes)
            .context("the map of an earlier step")
    }
}

impl Stress {
    pub fn add_buffer(&mut self) -> Result<()> {
        let mut bytes = vec![0; 4 * any_scale(&mut self.rng, MAX_SIZE / 4)];
        let usage = USAGES[self.rng.usize(..USAGES.len())] | Usage::COPY_SRC | Usage::COPY_DST;
        let descriptor = BufferDescriptor::new(bytes.len() as u64, usage);
        let buffer = match self.rng.u8(..4) {
            0 => {
                bytes = self.random_bytes.take(&mut self.rng, bytes.len()).to_vec();
                self.device.create_buffer_init(&BufferInitDescriptor::new(&bytes, usage))?
            }
            1 => {
                let buffer = self.device.create_buffer(&descriptor.mapped_at_creation(true))?;
                let mut range = any_range(&mut self.rng, bytes.len());
                range.start -= range.start % 8;
                let mut view = buffer.get_mapped_range_mut(wide(&range))?;
                compare(&view, &bytes[range.clone()]).context("a new buffer's map")?;
                view.copy_from_slice(self.random_bytes.take(&mut self.rng, range.len()));
                bytes[range].copy_from_slice(&view);
                drop(view);
                buffer.unmap()?;
                buffer
            }
            _ => self.device.create_buffer(&descriptor)?,
        };
        self.buffers.push(ModelBuffer { buffer, bytes });
        Ok(())
    }

    pub fn replace_buffer(&mut self) -> Result<()> {
        let old = self.buffers.swap_remove(self.rng.usize(..BUFFERS));
        // Reading a buffer waits for the GPU, so some buffers are not read, in order to drop them
        // while they are in flight.
        match self.rng.u8(..4) {
            0 | 1 => old.verify_all(&self.queue)?,
            2 => old.buffer.destroy(),
            _ => {}
        }
        drop(old);
        self.add_buffer()
    }

    pub fn write_buffer(&mut self) -> Result<()> {
        let PlannedWrite { buffer, range, data } = self.any_write();
        Ok(self.queue.write_buffer(&buffer, range.start, &data)?)
    }

    /// Makes many small writes close together, so that some touch, some overlap and some leave
    /// gaps.
    pub fn write_small_pieces(&mut self) -> Result<()> {
        let (index, window) = self.any_part();
        let ModelBuffer { buffer, bytes } = &mut self.buffers[index];
        for _ in 0..self.rng.usize(2..40) {
            let start = window.start + 4 * self.rng.usize(..window.len().min(2048) / 4);
            let end = window.end.min(start + 4 * self.rng.usize(1..=32));
            bytes[start..end].copy_from_slice(self.random_bytes.take(&mut self.rng, end - start));
            self.queue.write_buffer(buffer, start as u64, &bytes[start..end])?;
        }
        Ok(())
    }

    pub fn write_buffer_with(&mut self) -> Result<()> {
        let PlannedWrite { buffer, range, data } = self.any_write();
        let (head, tail) = data.split_at(self.rng.usize(..=data.len()));
        Ok(self.queue.write_buffer_with(&buffer, range, |to| to.write(head).and(to.write(tail)))?)
    }

    pub fn map_write(&mut self) -> Result<()> {
        let PlannedWrite { buffer, range, data } = self.any_write();
        let source = new_buffer(&self.device, data.len(), Usage::MAP_WRITE | Usage::COPY_SRC)?;
        source.map_async(MapMode::Write, ..)?.wait()?;
        source.get_mapped_range_mut(..)?.copy_from_slice(&data);
        source.unmap()?;
        Ok(submit(&self.device, |it| {
            it.copy_buffer_to_buffer(&source, 0, &buffer, range.start, None)
        })?)
    }

    pub fn read_buffer(&mut self) -> Result<()> {
        let (index, range) = self.any_part();
        self.buffers[index].verify(&self.queue, range)
    }

    pub fn map_read(&mut self) -> Result<()> {
        let (index, range) = self.any_part();
        let source = &self.buffers[index];
        let buffer = new_buffer(&self.device, range.len(), Usage::MAP_READ | Usage::COPY_DST)?;
        submit(&self.device, |encoder| {
            encoder.copy_buffer_to_buffer(
                &source.buffer,
                range.start as u64,
                &buffer,
                0,
                buffer.size(),
            )
        })?;
        let request = buffer.map_async(MapMode::Read, ..)?;
        let copy = ModelBuffer { buffer, bytes: source.bytes[range].to_vec() };
        self.readbacks.push_back(Readback { request, copy });
        let due = self.readbacks.len().saturating_sub(READBACKS_IN_FLIGHT);
        self.readbacks.drain(..due).try_for_each(Readback::verify)
    }

    pub fn copy_buffer(&mut self, encoder: &mut CommandEncoder) -> Result<()> {
        let (from, range) = self.any_part();
        let to = (from + self.rng.usize(1..BUFFERS)) % BUFFERS;
        let [source, target] = self.buffers.get_disjoint_mut([from, to])?;
        let len = range.len().min(target.bytes.len());
        let at = 4 * self.rng.usize(..=(target.bytes.len() - len) / 4);
        target.bytes[at..][..len].copy_from_slice(&source.bytes[range.start..][..len]);
        let [start, at, len] = [range.start, at, len].map(|it| it as u64);
        Ok(encoder.copy_buffer_to_buffer(&source.buffer, start, &target.buffer, at, len)?)
    }

    pub fn clear_buffer(&mut self, encoder: &mut CommandEncoder) -> Result<()> {
        let (index, range) = self.any_part();
        let ModelBuffer { buffer, bytes } = &mut self.buffers[index];
        // `fill` goes a byte at a time in a debug build.
        bytes[range.clone()].copy_from_slice(&vec![0; range.len()]);
        Ok(encoder.clear_buffer(buffer, wide(&range))?)
    }

    pub fn write_in_encoder(&mut self, encoder: &mut CommandEncoder) -> Result<()> {
        let PlannedWrite { buffer, range, data } = self.any_write();
        Ok(encoder.write_buffer(&buffer, range.start, &data)?)
    }

    pub fn write_through_ring(&mut self, encoder: &mut CommandEncoder) -> Result<()> {
        let PlannedWrite { buffer, range, data } = self.any_write();
        self.ring.write(encoder, &buffer, range)?.copy_from_slice(&data);
        Ok(())
    }

    /// Picks a random buffer and a random range of it. Returns the buffer's index and the range.
    fn any_part(&mut self) -> (usize, Range<usize>) {
        let index = self.rng.usize(..BUFFERS);
        (index, any_range(&mut self.rng, self.buffers[index].bytes.len()))
    }

    fn any_write(&mut self) -> PlannedWrite {
        let (index, range) = self.any_part();
        let ModelBuffer { buffer, bytes } = &mut self.buffers[index];
        let data = self.random_bytes.take(&mut self.rng, range.len());
        bytes[range.clone()].copy_from_slice(data);
        PlannedWrite { buffer: buffer.clone(), range: wide(&range), data: data.to_vec() }
    }
}

/// A random range of one or more whole words within `size` bytes. It is often the whole size.
fn any_range(rng: &mut Rng, size: usize) -> Range<usize> {
    let len = if rng.u8(..4) == 0 { size } else { 4 * any_scale(rng, size / 4) };
    let start = 4 * rng.usize(..=(size - len) / 4);
    start..start + len
}

fn wide(range: &Range<usize>) -> Range<u64> {
    range.start as u64..range.end as u64
}
