//! Filling a frame.

use std::sync::Arc;

use bytemuck::NoUninit;
use parking_lot::MutexGuard;

use super::RingInner;
use crate::api::buffer::RawBuffer;
use crate::error::{Error, Result, ensure, error, in_call};
use crate::operations::Writer;
use crate::stats::{SubmitReason, WaitReason};
use crate::upload::FrameId;
use crate::util::{Range, bytes};

/// One encoder's share of a [`FrameRing`](super::FrameRing), from
/// [`use_frame_ring`](crate::CommandEncoder::use_frame_ring).
///
/// It does not borrow the encoder. So it can be used inside
/// [`record_raw`](crate::CommandEncoder::record_raw), in the middle of a pass, and from many threads.
/// If a push fails in a pass, still end the pass.
#[derive(Clone, Debug)]
pub struct RingFrame {
    pub(super) ring: Arc<RingInner>,
    pub(super) id: FrameId,
}

/// Bytes that are being filled. If they are dropped, by an error or a panic, they go back.
struct PendingPush<'a> {
    frame: &'a RingFrame,
    range: Range,
}

impl RingFrame {
    /// Copies `data` into the ring, and returns where it is. That offset suits all the ring's usages.
    ///
    /// If the ring is full, this waits for its oldest frame.
    ///
    /// # Errors
    /// - Validation, if the frame's commands have been submitted or dropped.
    /// - Out of memory, if this frame would not fit in the ring by itself, or its earlier pushes leave
    ///   no run that is long enough.
    /// - Timeout, after the [`stall_timeout`](field@crate::Options::stall_timeout). Device lost.
    #[inline]
    pub fn push<T: NoUninit>(&self, data: &[T]) -> Result<RawBuffer> {
        let data = bytes::of(data);
        self.push_with(data.len() as u64, |writer| writer.write(data))
    }

    /// Like [`push`](Self::push), for `size` bytes that `fill` makes as it goes. What it leaves
    /// unwritten is zero. It runs with no lock held.
    ///
    /// # Errors
    /// What `fill` returns, and then nothing is pushed. Otherwise as for `push`.
    pub fn push_with(
        &self,
        size: u64,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<()>,
    ) -> Result<RawBuffer> {
        let ring = &*self.ring;
        in_call!(("push to frame ring {}", ring.buffer.0.label), {
            let claim = PendingPush { frame: self, range: self.find_room(size)? };
            let _guard = ring.buffer.0.device.gpu.keep_open()?;
            let (range, host) = (claim.range.clone(), ring.host.at(claim.range.start));
            // SAFETY: the claim makes these bytes ours alone, and the GPU has finished with them.
            unsafe { Writer::fill(host, size, fill) }?;
            if !ring.space.lock().keep(self.id, range.clone()) {
                return Err(frame_is_over());
            }
            std::mem::forget(claim);
            Ok(ring.buffer.raw_range(&(range.start..range.start + size)))
        })
    }

    fn find_room(&self, size: u64) -> Result<Range> {
        let (ring, device) = (&*self.ring, &*self.ring.buffer.0.device);
        // Even an empty push gets some bytes, so that its offset is a valid one.
        let size = size.max(1).saturating_add(ring.alignment - 1) & !(ring.alignment - 1);
        let (capacity, mut deadline) = (ring.capacity, None);
        let mut space = ring.space.lock();
        loop {
            device.gpu.check_not_lost()?;
            let own = space.open(self.id).ok_or_else(frame_is_over)?.bytes;
            let needed = own.saturating_add(size);
            ensure!(
                needed <= capacity,
                OutOfMemory,
                "the frame needs {needed} bytes, and the ring's capacity is {capacity}; make it larger"
            );
            if let Some(range) = space.take(self.id, size) {
                return Ok(range);
            }
            if space.retire(device.timeline.refresh()?) {
                continue;
            }
            let deadline = *deadline.get_or_insert_with(|| device.stall_deadline());
            let full = || format!("all {capacity} bytes of the ring are in use");
            if let Some(serial) = space.oldest_in_flight() {
                let waited = MutexGuard::unlocked(&mut space, || {
                    device.flush_and_wait(
                        serial,
                        (SubmitReason::FrameRingFull, WaitReason::FrameRingFull),
                        deadline,
                    )
                });
                waited.map_err(|error| error.during(full()))?;
                continue;
            }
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
            if ring.space_returned.wait_for(&mut space, deadline.next_slice()).timed_out() {
                device.timeline.probe_for_loss();
            }
        }
    }
}

impl Drop for PendingPush<'_> {
    fn drop(&mut self) {
        let RingFrame { ring, id } = self.frame;
        ring.host.fence();
        ring.note_written(0, std::slice::from_ref(&self.range));
        ring.space.lock().abandon(*id, self.range.clone());
        ring.space_returned.notify_all();
    }
}

#[cold]
fn frame_is_over() -> Error {
    error!(
        Validation,
        "the frame's commands have been submitted or dropped; call use_frame_ring for each encoder"
    )
}
