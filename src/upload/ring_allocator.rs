//! Who has which bytes of a frame ring.

#![forbid(unsafe_code)]

use slab::Slab;

use crate::memory::Suballocator;
use crate::sync::{Serial, SerialQueue};
use crate::util::Range;

/// What has been pushed for one list of commands.
#[derive(Debug, Default)]
pub(crate) struct FrameRanges {
    /// Pushes that follow one another are merged.
    pub ranges: Vec<Range>,
    pub pushes: u64,
    /// With those that are still being filled.
    pub bytes: u64,
    /// Tells it from a later frame that has its place.
    number: u64,
    is_closed: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct FrameId {
    index: usize,
    number: u64,
}

/// Frames end in any order, so the ring is kept as free ranges and not as a head and a tail.
#[derive(Debug, Default)]
pub(crate) struct RingAllocator {
    free: Suballocator,
    frames: Slab<FrameRanges>,
    frames_begun: u64,
    in_flight: SerialQueue<Vec<Range>>,
    /// The bytes that are neither free nor in flight.
    unsubmitted: u64,
}

impl RingAllocator {
    pub fn new(capacity: u64) -> Self {
        let mut space = Self::default();
        space.free.free(0, 0..capacity);
        space
    }

    pub fn begin_frame(&mut self) -> FrameId {
        self.frames_begun += 1;
        let number = self.frames_begun;
        FrameId {
            index: self.frames.insert(FrameRanges { number, ..FrameRanges::default() }),
            number,
        }
    }

    /// The frame, if it can still be pushed to.
    pub fn open(&mut self, id: FrameId) -> Option<&mut FrameRanges> {
        self.frames.get_mut(id.index).filter(|frame| frame.number == id.number && !frame.is_closed)
    }

    /// Bytes for an open frame to fill. They must be kept or abandoned.
    pub fn allocate(&mut self, id: FrameId, size: u64) -> Option<Range> {
        let (_, start) = self.free.allocate(size, 1)?;
        self.frames[id.index].bytes += size;
        self.unsubmitted += size;
        Some(start..start + size)
    }

    /// Adds filled bytes to their frame, if it is still open. Says whether it was.
    pub fn keep(&mut self, id: FrameId, range: Range) -> bool {
        let Some(frame) = self.open(id) else { return false };
        frame.pushes += 1;
        match frame.ranges.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => frame.ranges.push(range),
        }
        true
    }

    pub fn abandon(&mut self, id: FrameId, range: Range) {
        let size = range.end - range.start;
        if let Some(frame) = self.open(id) {
            frame.bytes -= size;
        }
        self.unsubmitted -= size;
        self.free.free(0, range);
    }

    /// Takes no more pushes for the frame, and shows what it has, unless it was closed already.
    pub fn close(&mut self, id: FrameId) -> Option<&FrameRanges> {
        let frame = self.open(id)?;
        frame.is_closed = true;
        Some(frame)
    }

    /// Its bytes are free once `serial` completes, which for 0 is the next `retire`.
    pub fn end_frame(&mut self, id: FrameId, serial: Serial) {
        let ranges = self.frames.remove(id.index).ranges;
        self.unsubmitted -= ranges.iter().map(|range| range.end - range.start).sum::<u64>();
        if !ranges.is_empty() {
            self.in_flight.push(serial, ranges);
        }
    }

    /// Frees what finished work had. Says whether there was any.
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
