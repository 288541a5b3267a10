//! Who has which bytes of a frame ring.

#![forbid(unsafe_code)]

use std::collections::VecDeque;

use slab::Slab;

use crate::memory::Suballocator;
use crate::sync::Serial;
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
    /// Oldest first.
    in_flight: VecDeque<(Serial, Range)>,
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
    pub fn take(&mut self, id: FrameId, size: u64) -> Option<Range> {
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
        let index = self.in_flight.partition_point(|(other, _)| *other <= serial);
        let (later, ranges) = (self.in_flight.len() - index, self.frames.remove(id.index).ranges);
        self.unsubmitted -= ranges.iter().map(|range| range.end - range.start).sum::<u64>();
        self.in_flight.extend(ranges.into_iter().map(|range| (serial, range)));
        if later > 0 {
            self.in_flight.make_contiguous()[index..].rotate_left(later);
        }
    }

    /// Frees what finished work had. Says whether there was any.
    pub fn retire(&mut self, completed: Serial) -> bool {
        let count = self.in_flight.partition_point(|(serial, _)| *serial <= completed);
        self.in_flight.drain(..count).for_each(|(_, range)| self.free.free(0, range));
        count > 0
    }

    pub fn oldest_in_flight(&self) -> Option<Serial> {
        self.in_flight.front().map(|(serial, _)| *serial)
    }

    pub fn unsubmitted(&self) -> u64 {
        self.unsubmitted
    }
}
