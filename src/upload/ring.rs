//! A ring allocator over one chunk of staging memory.
//!
//! Space is leased at the head and comes back at the tail, once the GPU has finished the submission
//! that reads it.

use std::collections::VecDeque;

use crate::track::{Range, Serial};

/// The serial of a lease that is still being filled, and so belongs to no submission yet.
pub(crate) const HELD: Serial = Serial::MAX;

/// The space that an upload needs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub len: u64,
    /// The upload can be cut at multiples of this: a word, or a row of texels.
    pub unit: u64,
    /// A power of two that each piece's offset is a multiple of.
    pub align: u64,
}

#[derive(Debug)]
struct Lease {
    end: u64,
    serial: Serial,
}

#[derive(Debug)]
pub(crate) struct Ring {
    capacity: u64,
    head: u64,
    tail: u64,
    /// Whether the head has gone round and is now behind the tail.
    wrapped: bool,
    /// Oldest first. Neighbours with one serial are merged, so there are few.
    leases: VecDeque<Lease>,
}

impl Ring {
    pub fn new(capacity: u64) -> Self {
        Self { capacity, head: 0, tail: 0, wrapped: false, leases: VecDeque::with_capacity(8) }
    }

    pub fn is_idle(&self) -> bool {
        self.leases.is_empty()
    }

    /// How much of an upload repeated calls to `take` would have space for.
    pub fn room(&self, shape: Shape) -> u64 {
        let whole_units = |free: Range| free.end.saturating_sub(free.start) / shape.unit;
        let [ahead, behind] = self.free(shape.align).map(whole_units);
        (ahead + behind) * shape.unit
    }

    /// Leases space for the upload until `serial` completes, or for as many units as fit.
    #[inline]
    pub fn take(&mut self, shape: Shape, serial: Serial) -> Option<Range> {
        let [ahead, behind] = self.free(shape.align);
        let wraps = ahead.end < ahead.start + shape.unit;
        let free = if wraps { behind } else { ahead };
        let len = match free.end - free.start {
            room if room >= shape.len => shape.len,
            room if room >= shape.unit => room - room % shape.unit,
            _ => return None,
        };
        self.wrapped |= wraps;
        self.head = free.start + len;
        let end = self.head;
        match self.leases.back_mut() {
            Some(last) if last.serial == serial && serial != HELD && !wraps => last.end = end,
            _ => self.leases.push_back(Lease { end, serial }),
        }
        Some(free.start..end)
    }

    /// Gives the [`HELD`] lease that ends at `end` the serial that it waits for.
    pub fn settle(&mut self, end: u64, serial: Serial) {
        let Some(index) = self.leases.iter().rposition(|lease| lease.end == end) else {
            return;
        };
        self.leases[index].serial = serial;
        let before = index.checked_sub(1).map(|index| &self.leases[index]);
        if before.is_some_and(|before| before.serial == serial && before.end < end) {
            self.leases.remove(index - 1);
        }
    }

    pub fn retire(&mut self, completed: Serial) {
        while let Some(oldest) = self.leases.front()
            && oldest.serial <= completed
        {
            self.wrapped &= oldest.end > self.tail;
            self.tail = oldest.end;
            self.leases.pop_front();
        }
        // Starting over keeps the space in one run, and the same bytes in the CPU's cache.
        if self.is_idle() {
            (self.head, self.tail, self.wrapped) = (0, 0, false);
        }
    }

    /// The free run at the head, and the one that wrapping round would reach.
    #[inline]
    fn free(&self, align: u64) -> [Range; 2] {
        let start = (self.head + align - 1) & !(align - 1);
        if self.wrapped { [start..self.tail, 0..0] } else { [start..self.capacity, 0..self.tail] }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const CAPACITY: u64 = 256;

    fn shape() -> impl Strategy<Value = Shape> {
        (1..8u64, 1..12u64, 0..5u32).prop_map(|(units, unit, align)| Shape {
            len: units * unit,
            unit,
            align: 1 << align,
        })
    }

    proptest! {
        #[test]
        fn never_leases_live_bytes_and_gets_them_all_back(
            steps in prop::collection::vec((0..7, shape()), 0..200),
        ) {
            let mut ring = Ring::new(CAPACITY);
            let mut live: Vec<(Range, Serial)> = Vec::new();
            let (mut next, mut completed) = (1, 0);
            for (action, shape) in steps {
                match action {
                    0..=2 => {
                        let serial = if action == 0 { HELD } else { next };
                        let room = ring.room(shape);
                        let got = ring.take(shape, serial);
                        prop_assert_eq!(got.is_some(), room > 0);
                        let Some(got) = got else { continue };
                        let len = got.end - got.start;
                        prop_assert!(got.end <= CAPACITY && got.start % shape.align == 0);
                        prop_assert!(0 < len && len <= shape.len.min(room) && len % shape.unit == 0);
                        prop_assert!(live.iter().all(|(r, _)| r.end <= got.start || got.end <= r.start));
                        live.push((got, serial));
                    }
                    3 => next += 1,
                    4 => if let Some((range, serial)) = live.iter_mut().find(|l| l.1 == HELD) {
                        *serial = if shape.unit == 1 { 0 } else { next };
                        ring.settle(range.end, *serial);
                    },
                    _ => {
                        completed = (completed + 1).min(next - 1);
                        ring.retire(completed);
                        live.retain(|(_, serial)| *serial > completed);
                    }
                }
            }
            for (range, _) in live.iter().filter(|(_, serial)| *serial == HELD) {
                ring.settle(range.end, next);
            }
            ring.retire(next);
            let all = Shape { len: CAPACITY, unit: CAPACITY, align: 1 };
            prop_assert_eq!(ring.take(all, next), Some(0..CAPACITY));
        }
    }

    #[test]
    fn one_submission_keeps_one_lease_however_many_writes_it_has() {
        let (len, unit, align) = (4, 4, 4);
        let mut ring = Ring::new(4096);
        for _ in 0..100 {
            ring.take(Shape { len, unit, align }, 1).unwrap();
            let held = ring.take(Shape { len, unit, align }, HELD).unwrap();
            ring.settle(held.end, 1);
        }
        assert_eq!(ring.leases.len(), 1);
    }
}
