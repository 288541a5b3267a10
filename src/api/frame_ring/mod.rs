//! Data that lives for one submission, written once, where the GPU reads it.

mod push;

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use smallvec::SmallVec;

pub use push::RingFrame;

use crate::api::buffer::{Buffer, RawBuffer};
use crate::api::device::Device;
use crate::api::encoder::CommandEncoder;
use crate::error::{Result, ensure, error, in_call};
use crate::operations::WaitMode;
use crate::submit::{BufferUse, Op};
use crate::sync::Serial;
use crate::types::{BufferDescriptor, Usage};
use crate::upload::{FrameId, FrameRanges, RingAllocator};
use crate::util::{Label, Range, WORD};
use crate::vulkan::HostPtr;

/// Enough for any vertex, index or texel.
const LEAST_ALIGNMENT: u64 = 16;

/// The argument of [`Device::create_frame_ring`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct FrameRingDescriptor<'a> {
    /// A name for errors, events and debug tools.
    pub label: Option<&'a str>,
    /// Its size in bytes, for life. Allow for the frames in flight, one more to fill, and the largest
    /// push again, since a push cannot wrap round the end. Each push is rounded up to the
    /// [alignment](FrameRing::alignment), which is at most 256.
    pub capacity: u64,
    /// How the GPU reads it: any of `VERTEX`, `INDEX`, `UNIFORM`, `STORAGE`, `INDIRECT` and `COPY_SRC`.
    pub usage: Usage,
    /// The range of a dynamic descriptor, if pushes can be shorter than it. The `VkBuffer` gets this
    /// many more zeros at its end, so that the range fits after any offset. By default it is 0.
    pub binding_size: u64,
}

impl<'a> FrameRingDescriptor<'a> {
    /// A ring of `capacity` bytes, with no label.
    pub fn new(capacity: u64, usage: Usage) -> Self {
        Self { label: None, capacity, usage, binding_size: 0 }
    }

    setters! {
        label: some &'a str,
        binding_size: u64,
    }
}

/// One mapped `VkBuffer` that each frame takes its uniforms and vertices from. The GPU reads them
/// where the CPU put them, with no copy and no barrier.
///
/// ```
/// # use vkstage::*;
/// # let device = Device::new(&DeviceDescriptor::default())?;
/// let ring = device.create_frame_ring(&FrameRingDescriptor::new(1 << 20, Usage::UNIFORM))?;
/// // Write a descriptor set once, with `ring.binding(16)`. Then, each frame:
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
pub struct FrameRing(Arc<RingInner>);

#[derive(Debug)]
struct RingInner {
    buffer: Buffer,
    host: HostPtr,
    capacity: u64,
    alignment: u64,
    /// Never held together with the state's lock.
    space: Mutex<RingAllocator>,
    space_returned: Condvar,
}

impl Device {
    /// Creates a frame ring, in unified memory or a resizable BAR where there is one. Elsewhere a
    /// small ring takes part of the small BAR, and a large one is in system memory. All of it is
    /// zeroed now.
    ///
    /// # Errors
    /// Validation, if the usage is empty or not one for reading, or the capacity is 0 or past
    /// [`max_buffer_size`](field@crate::Options::max_buffer_size). Out of memory, or device lost.
    pub fn create_frame_ring(&self, descriptor: &FrameRingDescriptor<'_>) -> Result<FrameRing> {
        let FrameRingDescriptor { label, capacity, usage, binding_size } = *descriptor;
        let (device, label) = (&self.inner, Label::new(label));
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
            let limit = device.options.max_buffer_size;
            ensure!(
                capacity > 0 && capacity.saturating_add(binding_size) <= limit,
                Validation,
                "capacity {capacity}, with binding_size {binding_size}, is not from 1 to max_buffer_size, {limit}; that is an option, which you can raise"
            );

            let alignment = usage.binding_alignment(&device.gpu.limits).max(LEAST_ALIGNMENT);
            let atoms = alignment.max(device.gpu.limits.atom);
            let (capacity, tail) = (round_up(capacity, atoms), round_up(binding_size, WORD));
            let size = capacity.saturating_add(tail);
            let purpose = device.with_memory(|it| it.frame_ring_purpose(size));
            let descriptor = BufferDescriptor::new(size, usage).dedicated(true);
            let buffer = Buffer(device.create_buffer_for(purpose, &descriptor, &label)?);
            let host = buffer
                .0
                .location
                .host
                .ok_or_else(|| error!(Unsupported, "the memory cannot be mapped"))?;
            // A descriptor reaches all of it, so none of it may be what the memory held before.
            buffer.0.write(0..size, &[], WaitMode::Wait)?;
            // A flush covers whole atoms, and must not reach a frame that the GPU is reading.
            let alignment = if host.coherent { alignment } else { atoms };
            let (space, space_returned) =
                (Mutex::new(RingAllocator::new(capacity)), Condvar::new());
            Ok(FrameRing(Arc::new(RingInner {
                buffer,
                host,
                capacity,
                alignment,
                space,
                space_returned,
            })))
        })
    }
}

impl FrameRing {
    /// The whole ring: a `VkBuffer` of its own, from offset 0, with its capacity rounded up.
    pub fn raw(&self) -> RawBuffer {
        self.0.buffer.raw_range(&(0..self.0.capacity))
    }

    /// The ring's first `size` bytes, to write a dynamic descriptor with.
    ///
    /// That range must fit after each offset that it is given. So it is at most the shortest push, or
    /// the [`binding_size`](field@FrameRingDescriptor::binding_size).
    pub fn binding(&self, size: u64) -> RawBuffer {
        self.0.buffer.raw_range(&(0..size.min(self.0.buffer.size())))
    }

    /// What each push starts at a multiple of, and takes a multiple of.
    pub fn alignment(&self) -> u64 {
        self.0.alignment
    }

    /// The address of the ring's first byte, for shaders. Add a push's offset to it.
    ///
    /// # Errors
    /// Unsupported, without [`buffer_device_address`](field@crate::Options::buffer_device_address).
    /// Device lost.
    pub fn device_address(&self) -> Result<ash::vk::DeviceAddress> {
        self.0.buffer.device_address()
    }
}

impl RingInner {
    /// Has bytes flushed with the next submit. Abandoned ones need that too, or their cache lines
    /// could land on the data of the memory's next owner.
    fn note_written(&self, pushes: u64, ranges: &[Range]) {
        self.buffer.0.device.note_pushes(&self.buffer.0, pushes, ranges);
    }
}

/// An absurd size stays absurd, and is refused later.
fn round_up(size: u64, unit: u64) -> u64 {
    size.checked_next_multiple_of(unit).unwrap_or(u64::MAX)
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
        let (commands, key) = (&mut self.commands, &ring.buffer.0);
        in_call!(("use_frame_ring of {}", key.label), {
            ring.buffer.0.check(&commands.device, Usage::empty())?;
            commands.device.gpu.check_not_lost()
        })?;
        let mut space = ring.space.lock();
        space.retire(commands.device.timeline.completed());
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
    ring: Arc<RingInner>,
    id: FrameId,
    /// The submission that reads it, or 0 if none does.
    pub serial: Serial,
}

impl OpenFrame {
    /// Ends the pushing, and has what was pushed flushed with the next submit.
    pub fn close(&self) {
        let copy = |it: &FrameRanges| {
            (it.pushes, SmallVec::<[_; 8]>::from_iter(it.ranges.iter().cloned()))
        };
        let pushed = self.ring.space.lock().close(self.id).map(copy);
        pushed.inspect(|(pushes, ranges)| self.ring.note_written(*pushes, ranges));
    }
}

impl Drop for OpenFrame {
    fn drop(&mut self) {
        self.close();
        self.ring.space.lock().end_frame(self.id, self.serial);
        self.ring.space_returned.notify_all();
    }
}
