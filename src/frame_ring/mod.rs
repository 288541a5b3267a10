//! Data that lives for one submission, written once, where the GPU reads it.

mod push;
mod space;

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

pub use push::RingFrame;

use self::space::{FrameId, Space};
use crate::buffer::{Buffer, RawBuffer, Usage};
use crate::device::Device;
use crate::encoder::CommandEncoder;
use crate::error::{Result, ensure, error, in_call};
use crate::host::HostPtr;
use crate::label::Label;
use crate::queue::upload;
use crate::submit::{BufferUse, Op};
use crate::top::Patience;
use crate::track::Serial;

/// Enough for any vertex, index or texel.
const LEAST_ALIGNMENT: u64 = 16;

/// The argument of [`Device::create_frame_ring`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct FrameRingDescriptor<'a> {
    /// A name for errors, events and debug tools.
    pub label: Option<&'a str>,
    /// Its size in bytes, for life. Allow for the frames in flight, and one more to fill.
    pub capacity: u64,
    /// How the GPU reads it: any of `VERTEX`, `INDEX`, `UNIFORM`, `STORAGE`, `INDIRECT` and `COPY_SRC`.
    pub usage: Usage,
}

impl<'a> FrameRingDescriptor<'a> {
    /// A ring of `capacity` bytes, with no label.
    pub fn new(capacity: u64, usage: Usage) -> Self {
        Self { label: None, capacity, usage }
    }

    setters! {
        label: some &'a str,
    }
}

/// One mapped `VkBuffer` that each frame takes its uniforms and vertices from. The GPU reads them
/// where the CPU put them, with no copy and no barrier.
///
/// ```
/// # use vkstage::*;
/// # let device = Device::new(&DeviceDescriptor::default())?;
/// let ring = device.create_frame_ring(&FrameRingDescriptor::new(1 << 20, Usage::UNIFORM))?;
/// // Write a descriptor set once, with `ring.raw().buffer`. Then, each frame:
/// let mut encoder = device.create_command_encoder();
/// let frame = encoder.use_frame_ring(&ring)?;
/// let colour = frame.push(&[1.0f32, 0.5, 0.0, 1.0])?;
/// // Record raw commands with `colour.offset` as the dynamic offset.
/// device.queue().submit([encoder.finish()?])?;
/// # Ok::<(), Error>(())
/// ```
///
/// Clones are handles to the same ring.
#[derive(Clone, Debug)]
pub struct FrameRing(Arc<Ring>);

#[derive(Debug)]
struct Ring {
    buffer: Buffer,
    host: HostPtr,
    alignment: u64,
    /// Never held together with the state's lock.
    space: Mutex<Space>,
    space_returned: Condvar,
}

impl Device {
    /// Creates a frame ring, in unified memory or a resizable BAR where there is one. Elsewhere a
    /// small ring takes part of the small BAR, and a large one is in system memory.
    ///
    /// # Errors
    /// Validation, if the usage is empty or not one for reading, or the capacity is 0 or past
    /// [`max_buffer_size`](field@crate::Options::max_buffer_size). Out of memory, or device lost.
    pub fn create_frame_ring(&self, descriptor: &FrameRingDescriptor<'_>) -> Result<FrameRing> {
        let FrameRingDescriptor { label, capacity, usage } = *descriptor;
        let (shared, label) = (&self.shared, Label::new(label));
        in_call!(("create_frame_ring {label}"), {
            let reads = Usage::VERTEX
                | Usage::INDEX
                | Usage::UNIFORM
                | Usage::STORAGE
                | Usage::INDIRECT
                | Usage::COPY_SRC;
            ensure!(
                !usage.is_empty() && reads.contains(usage),
                Validation,
                "the usage must be some of {reads}, and is \"{usage}\""
            );
            let limit = shared.options.max_buffer_size;
            ensure!(
                (1..=limit).contains(&capacity),
                Validation,
                "capacity {capacity} is not from 1 to max_buffer_size, {limit}"
            );

            let alignment = usage.binding_alignment(&shared.gpu.limits).max(LEAST_ALIGNMENT);
            let capacity = capacity.next_multiple_of(alignment);
            let purpose = shared.frame_ring_purpose(capacity);
            let buffer = Buffer::allocate(shared, capacity, usage, purpose, true, &label)?;
            let host = buffer
                .0
                .key
                .place
                .host
                .ok_or_else(|| error!(Unsupported, "the memory cannot be mapped"))?;
            // A descriptor reaches all of it, so none of it may be what the memory held before.
            upload(&buffer, 0..capacity, &[], Patience::Wait)?;
            let (space, space_returned) = (Mutex::new(Space::new(capacity)), Condvar::new());
            Ok(FrameRing(Arc::new(Ring { buffer, host, alignment, space, space_returned })))
        })
    }
}

impl FrameRing {
    /// The whole ring, for writing descriptor sets. It has a `VkBuffer` of its own, at offset 0. The
    /// size is the capacity, rounded up to the [alignment](Self::alignment).
    pub fn raw(&self) -> RawBuffer {
        self.0.buffer.raw_range(&(0..self.0.buffer.size()))
    }

    /// What each push starts at a multiple of, and takes a multiple of.
    pub fn alignment(&self) -> u64 {
        self.0.alignment
    }
}

impl CommandEncoder {
    /// Begins a frame of the ring for these commands, and returns what to push its data with.
    ///
    /// All raw commands of this encoder may read what is pushed, with no other declaration. None may
    /// write to the ring. The space comes back when the commands have finished, or are dropped.
    ///
    /// # Errors
    /// Validation, if the ring is of another device. Device lost.
    pub fn use_frame_ring(&mut self, FrameRing(ring): &FrameRing) -> Result<RingFrame> {
        let (commands, key) = (&mut self.commands, &ring.buffer.0.key);
        in_call!(("use_frame_ring of {}", key.label), {
            ring.buffer.check(&commands.shared, Usage::empty())?;
            commands.shared.gpu.check_not_lost()
        })?;
        let mut space = ring.space.lock();
        space.retire(commands.shared.timeline.completed());
        let id = space.begin_frame();
        // A use of no bytes keeps the memory alive, and needs no barrier.
        commands.list.push(Op::Nothing, [BufferUse::copy_source(key.id, 0..0)], []);
        commands.frames.push(OpenFrame { ring: ring.clone(), id, serial: 0 });
        Ok(RingFrame { ring: ring.clone(), id })
    }
}

/// A frame, as its commands hold it. Dropping it ends the frame.
#[derive(Debug)]
pub(crate) struct OpenFrame {
    ring: Arc<Ring>,
    id: FrameId,
    /// The submission that reads it, or 0 if none does.
    pub serial: Serial,
}

impl OpenFrame {
    /// Ends the pushing, and has what was pushed flushed with the next submit.
    pub fn close(&self) {
        let mut space = self.ring.space.lock();
        let pushed = space.close(self.id);
        let (pushes, ranges) =
            (pushed.pushes, smallvec::SmallVec::<[_; 8]>::from_iter(pushed.ranges.iter().cloned()));
        drop(space);
        let buffer = &self.ring.buffer.0;
        buffer.shared.note_pushes(&buffer.key, pushes, &ranges);
    }
}

impl Drop for OpenFrame {
    fn drop(&mut self) {
        self.ring.space.lock().end_frame(self.id, self.serial);
        self.ring.space_returned.notify_all();
    }
}
