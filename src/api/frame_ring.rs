//! Frame rings, for data that lives for one submission. The CPU writes the data once, in the memory
//! that the GPU reads it from.

use std::sync::Arc;

use bytemuck::NoUninit;

use super::buffer::{Buffer, RawBuffer};
use super::device::Device;
use super::encoder::CommandEncoder;
use crate::error::{Result, ensure, in_call};
use crate::operations::{OpenFrame, RingInner, Writer};
use crate::submit::{BufferUse, Op};
use crate::types::Usage;
use crate::upload::FrameId;
use crate::util::{Label, bytes};

/// The argument of [`Device::create_frame_ring`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct FrameRingDescriptor<'a> {
    /// A name for errors, events and debug tools.
    pub label: Option<&'a str>,
    /// The ring's size in bytes, which never changes. Allow for the frames in flight, one more to
    /// fill, and the largest push again, since a push cannot wrap round the end. Each push is
    /// rounded up to the [alignment](FrameRing::alignment), which is at most 256.
    pub capacity: u64,
    /// How the GPU reads the ring: any of `VERTEX`, `INDEX`, `UNIFORM`, `STORAGE`, `INDIRECT` and
    /// `COPY_SRC`.
    pub usage: Usage,
    /// The range of a dynamic descriptor, if pushes can be shorter than that range. The `VkBuffer`
    /// gets this many more zeros at its end, so that the range fits after any offset. The default
    /// is 0.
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

impl Device {
    /// Creates a frame ring, in unified memory or a resizable BAR where there is one. Elsewhere a
    /// small ring takes part of the small BAR, and a large one is in system memory. This call
    /// zeroes the whole ring.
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
                "capacity {capacity}, with binding_size {binding_size}, is not from 1 to \
                 max_buffer_size, {limit}; that is an option, which you can raise"
            );
            device
                .create_frame_ring(capacity, binding_size, usage, &label)
                .map(|it| FrameRing(Arc::new(it)))
        })
    }
}

impl FrameRing {
    /// The whole ring: a `VkBuffer` of its own, from offset 0, with its capacity rounded up.
    pub fn raw(&self) -> RawBuffer {
        self.0.buffer.raw_range(&(0..self.0.capacity))
    }

    /// The ring's first `size` bytes, or all of it if that is less, to write a dynamic descriptor with.
    ///
    /// The descriptor's range must fit in the `VkBuffer` after each dynamic offset. So `size` must
    /// be no more than the shortest push, or no more than the
    /// [`binding_size`](field@FrameRingDescriptor::binding_size).
    pub fn binding(&self, size: u64) -> RawBuffer {
        self.0.buffer.raw_range(&(0..size.min(self.0.buffer.size)))
    }

    /// The alignment of each push's offset. The space that a push takes is rounded up to it too.
    pub fn alignment(&self) -> u64 {
        self.0.alignment
    }

    /// The address of the ring's first byte, for shaders. Add a push's offset to it.
    ///
    /// # Errors
    /// Unsupported, without [`buffer_device_address`](field@crate::Options::buffer_device_address).
    /// Device lost.
    pub fn device_address(&self) -> Result<ash::vk::DeviceAddress> {
        Buffer(self.0.buffer.clone()).device_address()
    }
}

impl CommandEncoder {
    /// Begins a frame of the ring for these commands, and returns the handle that pushes the
    /// frame's data.
    ///
    /// All raw commands of this encoder may read what is pushed, with no other declaration. None
    /// may write to the ring. The frame's space is freed when the commands have finished, or are
    /// dropped.
    ///
    /// Only raw commands can read the ring. With [`submit_raw`](crate::Queue::submit_raw), push the
    /// data before that call.
    ///
    /// # Errors
    /// Validation, if the ring is of another device. Device lost.
    pub fn use_frame_ring(&mut self, FrameRing(ring): &FrameRing) -> Result<RingFrame> {
        let (commands, key) = (&mut self.commands, &ring.buffer);
        in_call!(("use_frame_ring of {}", key.label), {
            ring.buffer.check(&commands.device, Usage::empty())?;
            commands.device.gpu.check_not_lost()
        })?;
        let frame @ OpenFrame { id, .. } = ring.begin_frame();
        // Declaring a use of no bytes keeps the ring's memory alive, and needs no barrier.
        commands.list.push(Op::Nothing, [BufferUse::copy_source(key.id, 0..0)], []);
        commands.frames.push(frame);
        Ok(RingFrame { ring: ring.clone(), id })
    }
}

/// One encoder's share of a [`FrameRing`], from
/// [`use_frame_ring`](crate::CommandEncoder::use_frame_ring).
///
/// A frame does not borrow the encoder. So it can be used inside
/// [`record_raw`](crate::CommandEncoder::record_raw), in the middle of a pass, and from many
/// threads. If a push fails in a pass, still end the pass.
#[derive(Clone, Debug)]
pub struct RingFrame {
    ring: Arc<RingInner>,
    id: FrameId,
}

impl RingFrame {
    /// Copies `data` into the ring, and returns where the copy is. The offset suits all the ring's
    /// usages.
    ///
    /// If the ring is full, this waits for its oldest frame.
    ///
    /// # Errors
    /// - Validation, if the frame's commands have been submitted or dropped.
    /// - Out of memory, if this frame would not fit in the ring by itself, or its earlier pushes
    ///   leave no free range that is long enough.
    /// - Timeout, after the [`stall_timeout`](field@crate::Options::stall_timeout). Device lost.
    #[inline]
    pub fn push<T: NoUninit>(&self, data: &[T]) -> Result<RawBuffer> {
        let data = bytes::of(data);
        self.push_with(data.len() as u64, |writer| writer.write(data))
    }

    /// Like [`push`](Self::push), for `size` bytes that `fill` makes as it goes. Bytes that `fill`
    /// leaves unwritten are zero. `fill` runs with no lock held.
    ///
    /// # Errors
    /// What `fill` returns, and then nothing is pushed. Otherwise as for `push`.
    pub fn push_with(
        &self,
        size: u64,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<()>,
    ) -> Result<RawBuffer> {
        let buffer = &self.ring.buffer;
        let offset =
            in_call!(("push to frame ring {}", buffer.label), self.ring.push(self.id, size, fill))?;
        Ok(buffer.raw_range(&(offset..offset + size)))
    }
}
