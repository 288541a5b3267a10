//! Allocating the bytes of a frame ring.
//!
//! Each encoder that uses a ring has a *frame*, which collects the ranges that are pushed for its
//! commands. A frame is open until its commands are submitted or dropped. Its ranges are freed
//! together, when its submission has finished. `operations/push.rs` does the writing and waiting.

#![forbid(unsafe_code)]

use slab::Slab;

use crate::memory::Suballocator;
use crate::sync::{Serial, SerialQueue};
use crate::util::Range;

/// The ranges that have been pushed to one frame.
#[derive(Debug, Default)]
pub(crate) struct FrameRanges {
    /// The ranges that have been filled. Adjacent pushes are merged into one range.
    pub ranges: Vec<Range>,
    pub pushes: u64,
    /// The bytes that the frame has allocated, including pushes that are still being filled.
    pub bytes: u64,
    /// The frame's unique number, which tells it from a later frame with the same slab index.
    number: u64,
    is_closed: bool,
}

/// Identifies a frame. An id that outlives its frame never matches a later one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FrameId {
    index: usize,
    number: u64,
}

/// Tracks which bytes of a ring are free, in a frame, or in flight.
///
/// Frames end in any order, so the ring is kept as free ranges and not as a head and a tail.
#[derive(Debug, Default)]
pub(crate) struct RingAllocator {
    free: Suballocator,
    frames: Slab<FrameRanges>,
    frames_begun: u64,
    /// The ranges of the frames that have ended, each waiting for its submission to finish.
    in_flight: SerialQueue<Vec<Range>>,
    /// The bytes that are neither free nor in flight.
    unsubmitted: u64,
}

impl RingAllocator {
    pub fn new(capacity: u64) -> Self {
        let mut ring = Self::default();
        ring.free.free(0, 0..capacity);
        ring
    }

    pub fn begin_frame(&mut self) -> FrameId {
        self.frames_begun += 1;
        let number = self.frames_begun;
        FrameId {
            index: self.frames.insert(FrameRanges { number, ..FrameRanges::default() }),
            number,
        }
    }

    /// Looks up a frame. Returns `None` if it is closed or has ended, and so takes no more pushes.
    pub fn open(&mut self, id: FrameId) -> Option<&mut FrameRanges> {
        self.frames.get_mut(id.index).filter(|frame| frame.number == id.number && !frame.is_closed)
    }

    /// Allocates bytes for a push to an open frame. The caller must pass the range to
    /// [`keep`](Self::keep) or [`abandon`](Self::abandon).
    pub fn allocate(&mut self, id: FrameId, size: u64) -> Option<Range> {
        let (_, start) = self.free.allocate(size, 1)?;
        self.frames[id.index].bytes += size;
        self.unsubmitted += size;
        Some(start..start + size)
    }

    /// Adds a filled range to its frame. Returns false if the frame is no longer open, and the
    /// caller must then abandon the range.
    pub fn keep(&mut self, id: FrameId, range: Range) -> bool {
        let Some(frame) = self.open(id) else { return false };
        frame.pushes += 1;
        match frame.ranges.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => frame.ranges.push(range),
        }
        true
    }

    /// Frees the range of a push that did not complete.
    pub fn abandon(&mut self, id: FrameId, range: Range) {
        let size = range.end - range.start;
        if let Some(frame) = self.open(id) {
            frame.bytes -= size;
        }
        self.unsubmitted -= size;
        self.free.free(0, range);
    }

    /// Closes a frame to further pushes. Returns its ranges, unless it was closed already.
    pub fn close(&mut self, id: FrameId) -> Option<&FrameRanges> {
        let frame = self.open(id)?;
        frame.is_closed = true;
        Some(frame)
    }

    /// Ends a frame. Its bytes are freed by the first [`retire`](Self::retire) after `serial`
    /// completes. A frame that was never submitted has serial 0, which is always complete.
    pub fn end_frame(&mut self, id: FrameId, serial: Serial) {
        let ranges = self.frames.remove(id.index).ranges;
        self.unsubmitted -= ranges.iter().map(|range| range.end - range.start).sum::<u64>();
        if !ranges.is_empty() {
            self.in_flight.push(serial, ranges);
        }
    }

    /// Frees the ranges of the submissions up to `completed`. Returns whether there were any.
    pub fn retire(&mut self, completed: Serial) -> bool {
        let mut has_freed = false;
        while let Some(ranges) = self.in_flight.pop_completed(completed) {
            ranges.into_iter().for_each(|range| self.free.free(0, range));
            has_freed = true;
        }
        has_freed
    }

    pub fn oldest_in_flight(&self) -> Option<Serial> {
        self.in_flight.first_serial()
    }

    pub fn unsubmitted(&self) -> u64 {
        self.unsubmitted
    }
}
