//! Pushing to a frame ring: data that lives for one submission, written where the GPU reads it.
//!
//! A ring is one mapped buffer. Each encoder that uses it has a frame, which takes bytes from the ring
//! and frees them when its submission completes. A push needs no staging, copy or barrier, and takes
//! only the ring's own lock, which is never held together with the state's.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};
use smallvec::SmallVec;

use super::allocate::WaitMode;
use super::create::BufferInner;
use super::device::DeviceInner;
use super::writer::Writer;
use crate::error::{Error, Result, ensure, error};
use crate::stats::{Decision, SubmitReason, WaitReason};
use crate::sync::Serial;
use crate::types::{BufferDescriptor, Usage};
use crate::upload::{FrameId, FrameRanges, RingAllocator};
use crate::util::{Label, Range, WORD};
use crate::vulkan::HostPtr;

/// What the handles of a frame ring share.
#[derive(Debug)]
pub(crate) struct RingInner {
    pub buffer: Arc<BufferInner>,
    host: HostPtr,
    pub capacity: u64,
    /// What each push starts at a multiple of, and takes a multiple of.
    pub alignment: u64,
    space: Mutex<RingAllocator>,
    space_freed: Condvar,
}

/// A frame of a ring, as its commands hold it. Dropping it ends the frame.
#[derive(Debug)]
pub(crate) struct OpenFrame {
    ring: Arc<RingInner>,
    pub id: FrameId,
    is_closed: bool,
    /// The last submission that reads the frame, or 0 if none does.
    pub serial: Serial,
}

/// Bytes of a ring that are being filled. If they are dropped, by an error or a panic, they are freed.
struct PendingPush<'a> {
    ring: &'a RingInner,
    frame: FrameId,
    range: Range,
}

impl DeviceInner {
    /// Creates a ring of at least `capacity` bytes, with `tail` more that no push ever takes.
    pub fn create_frame_ring(
        self: &Arc<Self>,
        capacity: u64,
        tail: u64,
        usage: Usage,
        label: &Label,
    ) -> Result<RingInner> {
        /// This is enough for any vertex, index or texel.
        const LEAST_ALIGNMENT: u64 = 16;
        // An absurd size stays absurd, and creating the buffer refuses it.
        let round_up = |size: u64, unit| size.checked_next_multiple_of(unit).unwrap_or(u64::MAX);
        let alignment = usage.binding_alignment(&self.gpu.limits).max(LEAST_ALIGNMENT);
        let atoms = alignment.max(self.gpu.limits.atom);
        let capacity = round_up(capacity, atoms);
        let size = capacity.saturating_add(round_up(tail, WORD));
        let purpose = self.with_memory(|it| it.frame_ring_purpose(size));
        let descriptor = BufferDescriptor::new(size, usage).dedicated(true);
        let buffer = self.create_buffer_for(purpose, &descriptor, label)?;
        let host = buffer.location.mapped()?;
        // A descriptor reaches the whole ring, so none of it may be what the memory held before.
        buffer.write(0..size, &[], WaitMode::Wait)?;
        // A flush covers whole atoms, and must not reach a frame that the GPU is reading.
        let alignment = if host.coherent { alignment } else { atoms };
        let (space, space_freed) = (Mutex::new(RingAllocator::new(capacity)), Condvar::new());
        Ok(RingInner { buffer, host, capacity, alignment, space, space_freed })
    }
}

impl RingInner {
    pub fn begin_frame(self: &Arc<Self>) -> OpenFrame {
        let mut space = self.space.lock();
        space.retire(self.buffer.device.timeline.completed());
        OpenFrame { ring: self.clone(), id: space.begin_frame(), is_closed: false, serial: 0 }
    }

    /// Adds `size` bytes to a frame: what `fill` writes, and then zeros. Returns their offset.
    pub fn push(
        &self,
        frame: FrameId,
        size: u64,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<()>,
    ) -> Result<u64> {
        let push = PendingPush { ring: self, frame, range: self.allocate(frame, size)? };
        let (_guard, offset) = (self.buffer.device.gpu.keep_open()?, push.range.start);
        // SAFETY: these bytes are allocated to this push alone, and the GPU has finished with them.
        unsafe { Writer::fill(self.host.at(offset), size, fill) }?;
        if !self.space.lock().keep(frame, push.range.clone()) {
            return Err(frame_is_over());
        }
        std::mem::forget(push);
        Ok(offset)
    }

    /// Finds room for a push. If the ring is full, waits for the oldest frame to be freed.
    fn allocate(&self, frame: FrameId, size: u64) -> Result<Range> {
        let (device, capacity, mut deadline) = (&*self.buffer.device, self.capacity, None);
        // Even an empty push gets some bytes, so that its offset is a valid one.
        let size = size.max(1).saturating_add(self.alignment - 1) & !(self.alignment - 1);
        let mut space = self.space.lock();
        loop {
            device.gpu.check_not_lost()?;
            let own = space.open(frame).ok_or_else(frame_is_over)?.bytes;
            let needed = own.saturating_add(size);
            ensure!(
                needed <= capacity,
                OutOfMemory,
                "the frame needs {needed} bytes, and the ring's capacity is {capacity}; make it larger"
            );
            if let Some(range) = space.allocate(frame, size) {
                return Ok(range);
            }
            if space.retire(device.timeline.refresh()?) {
                continue;
            }
            let deadline = *deadline.get_or_insert_with(|| device.stall_deadline());
            let full = || format!("all {capacity} bytes of the ring are in use");
            if let Some(serial) = space.oldest_in_flight() {
                let reasons = (SubmitReason::FrameRingFull, WaitReason::FrameRingFull);
                MutexGuard::unlocked(&mut space, || {
                    device.submit_and_wait(serial, reasons, deadline)
                })
                .map_err(|error| error.during(full()))?;
                continue;
            }
            // Nothing is in flight, so only another encoder's frame can free any more.
            ensure!(
                space.unsubmitted() > own,
                OutOfMemory,
                "the frame needs {needed} bytes, and its earlier pushes leave no run of {size} in the ring's {capacity}; make it larger"
            );
            ensure!(
                !deadline.has_passed(),
                Timeout,
                "{}, and other encoders' frames were not submitted within {:?}",
                full(),
                deadline.timeout
            );
            if self.space_freed.wait_for(&mut space, deadline.next_slice()).timed_out() {
                device.timeline.probe_for_loss();
            }
        }
    }

    /// Has the next submit flush ranges that the CPU wrote, and counts the pushes that were kept.
    fn finish_writing(&self, pushes: u64, ranges: &[Range]) {
        let BufferInner { device, location, label, .. } = &*self.buffer;
        let (mut state, len) = (device.lock_even_if_lost(), |it: &Range| it.end - it.start);
        ranges.iter().for_each(|it| state.memory.mark_for_flush(&location.at(it.start), len(it)));
        if pushes > 0 {
            state.note_event(
                label,
                Decision::FramePushed { pushes, size: ranges.iter().map(len).sum() },
            );
        }
    }
}

impl OpenFrame {
    /// Refuses further pushes, and has the next submit flush those that were made.
    pub fn close(&mut self) {
        if !std::mem::replace(&mut self.is_closed, true) {
            let copy = |it: &FrameRanges| {
                (it.pushes, SmallVec::<[_; 8]>::from_iter(it.ranges.iter().cloned()))
            };
            let pushed = self.ring.space.lock().close(self.id).map(copy);
            pushed.inspect(|(pushes, ranges)| self.ring.finish_writing(*pushes, ranges));
        }
    }
}

impl Drop for OpenFrame {
    fn drop(&mut self) {
        self.close();
        self.ring.space.lock().end_frame(self.id, self.serial);
        self.ring.space_freed.notify_all();
    }
}

impl Drop for PendingPush<'_> {
    fn drop(&mut self) {
        // Abandoned bytes are flushed too, or their cache lines could land on the next frame's data.
        self.ring.host.fence();
        self.ring.finish_writing(0, std::slice::from_ref(&self.range));
        self.ring.space.lock().abandon(self.frame, self.range.clone());
        self.ring.space_freed.notify_all();
    }
}

#[cold]
fn frame_is_over() -> Error {
    error!(
        Validation,
        "the frame's commands have been submitted or dropped; call use_frame_ring for each encoder"
    )
}
