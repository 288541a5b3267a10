//! The staging ring as a whole: a few chunks that come and go, under one cap.
//!
//! Staging that a user fills at leisure (a buffer mapped at creation, or a write recorded in an
//! encoder) would block a ring's tail, so it is allocated like any buffer. The cap covers both.

use std::time::Instant;

use super::ring::{HELD, Ring, Shape};
use crate::error::Result;
use crate::label::Label;
use crate::memory::{Age, Memory, Place, Purpose, Request, Span};
use crate::record::Record;
use crate::track::Serial;

#[derive(Debug)]
struct Chunk {
    span: Span,
    ring: Ring,
    /// One chunk is kept from large uploads, so that small writes never wait behind them.
    small_only: bool,
    last_used: Age,
    used_since_stamp: bool,
}

/// Part of a chunk, leased to a thread that fills it with no lock held.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece {
    pub place: Place,
    pub len: u64,
}

#[derive(Debug)]
pub(crate) struct Staging {
    cap: u64,
    chunks: Vec<Chunk>,
    /// Where the last small write went. The next tries there first, so that they can merge.
    current: usize,
    /// Bytes that the user holds, which the cap does not count.
    pub held_by_user: u64,
    /// Pieces and readback buffers that a running call will give back.
    pub lent: usize,
    /// Reads that are waiting for a chunk to go idle, so that they can have its share of the cap.
    pub reads_waiting: usize,
    /// The last submission that reads or writes any staging memory.
    pub last_use: Serial,
}

impl Staging {
    pub fn new(cap: u64) -> Self {
        Self {
            cap,
            chunks: Vec::new(),
            current: 0,
            held_by_user: 0,
            lent: 0,
            reads_waiting: 0,
            last_use: 0,
        }
    }

    /// An eighth of the cap, in whole pages.
    pub fn chunk_size(cap: u64) -> u64 {
        (cap / 8).min(16 << 20) & !0xfff
    }

    /// The largest write that is copied under the lock, and may use any chunk.
    pub fn small_write_limit(cap: u64) -> u64 {
        (Self::chunk_size(cap) / 4).min(64 << 10)
    }

    /// The most that one large upload can ever have staged at once.
    pub fn large_write_limit(&self) -> u64 {
        let chunk = Self::chunk_size(self.cap);
        (self.cap / chunk - 1) * chunk
    }

    pub fn is_over_cap(&self, memory: &Memory) -> bool {
        !self.has_budget(memory, 0)
    }

    /// Leases space for a whole small write until `serial` completes.
    #[inline]
    pub fn take_small(&mut self, shape: Shape, serial: Serial) -> Option<Place> {
        for index in std::iter::once(self.current).chain(0..self.chunks.len()) {
            let is_open = index < self.chunks.len() && self.is_open(index, true);
            if is_open && let Some(range) = self.chunks[index].ring.take(shape, serial) {
                let chunk = &mut self.chunks[index];
                chunk.used_since_stamp = true;
                (self.current, self.last_use) = (index, serial);
                return Some(chunk.span.place.at(range.start));
            }
        }
        None
    }

    /// Lends space for the start of an upload, until `settle`. First fit lets later chunks go idle.
    pub fn lend(&mut self, shape: Shape, small: bool) -> Option<Piece> {
        let piece = (0..self.chunks.len()).find_map(|index| {
            let chunk = self.is_open(index, small).then(|| &mut self.chunks[index])?;
            let range = chunk.ring.take(shape, HELD)?;
            chunk.used_since_stamp = true;
            Some(Piece { place: chunk.span.place.at(range.start), len: range.end - range.start })
        })?;
        self.lent += 1;
        Some(piece)
    }

    /// Takes a piece back. It is reused once `serial` completes.
    pub fn settle(&mut self, piece: Piece, serial: Serial) {
        self.lent -= 1;
        self.last_use = self.last_use.max(serial);
        let mut chunks = self.chunks.iter_mut();
        if let Some(chunk) = chunks.find(|chunk| chunk.span.place.block == piece.place.block) {
            chunk.ring.settle(piece.place.offset + piece.len, serial);
        }
    }

    /// How much of an upload `lend` has space for now.
    pub fn room(&self, shape: Shape, small: bool) -> u64 {
        let open = (0..self.chunks.len()).filter(|&index| self.is_open(index, small));
        open.map(|index| self.chunks[index].ring.room(shape)).sum()
    }

    /// Whether waiting would bring any staging memory back.
    pub fn is_draining(&self, completed: Serial) -> bool {
        self.last_use > completed || self.lent > 0
    }

    /// Adds a chunk that holds at least `unit` bytes, if the cap allows it.
    pub fn grow(
        &mut self,
        memory: &mut Memory,
        record: &mut Record,
        unit: u64,
        small: bool,
        completed: Serial,
    ) -> Result<bool> {
        let usual = Self::chunk_size(self.cap);
        let size = usual.max(unit);
        if unit > usual {
            self.release_idle(memory, record, |chunk| chunk.span.size < unit);
        }
        let has_small_chunk = self.chunks.iter().any(|chunk| chunk.small_only);
        let headroom = if small || has_small_chunk { 0 } else { usual };
        // If the user's mappings pin all the other blocks, the ring must still be able to exist.
        let stuck =
            self.chunks.iter().all(|c| c.small_only && !small) && !self.is_draining(completed);
        let for_reads = if self.reads_waiting > 0 { usual } else { 0 };
        if !self.free_budget(memory, record, size + headroom + for_reads) && !stuck {
            return Ok(false);
        }
        let request = Request {
            size,
            min_size: unit,
            purpose: Purpose::Staging,
            dedicated: true,
            label: Label::NONE,
        };
        let span = memory.allocate(&request, record)?;
        self.chunks.push(Chunk {
            ring: Ring::new(span.size),
            span,
            small_only: small && !has_small_chunk,
            last_used: memory.age(Instant::now()),
            used_since_stamp: true,
        });
        Ok(true)
    }

    /// Frees idle staging of either sort until `bytes` more fit under the cap. Says if they do.
    pub fn make_budget(&mut self, memory: &mut Memory, record: &mut Record, bytes: u64) -> bool {
        while !self.free_budget(memory, record, bytes) {
            let Some(idle) = self.chunks.iter().rposition(|chunk| chunk.ring.is_idle()) else {
                return false;
            };
            memory.release(self.chunks.remove(idle).span, record);
            self.current = 0;
        }
        true
    }

    pub fn retire(&mut self, completed: Serial) {
        for chunk in &mut self.chunks {
            chunk.ring.retire(completed);
        }
    }

    /// Dates the chunks used since the last call, which keeps the clock off the per-write path.
    pub fn stamp(&mut self, now: Age) {
        for chunk in self.chunks.iter_mut().filter(|c| c.used_since_stamp) {
            (chunk.last_used, chunk.used_since_stamp) = (now, false);
        }
        self.current = 0;
    }

    /// Gives back the idle chunks whose last use was long enough ago.
    pub fn release_old(
        &mut self,
        memory: &mut Memory,
        record: &mut Record,
        is_old: impl Fn(Age) -> bool,
    ) {
        self.release_idle(memory, record, |chunk| is_old(chunk.last_used));
    }

    /// A busy ring refills each chunk as fast as it drains, so one is closed while a read waits.
    #[inline]
    fn is_open(&self, index: usize, small: bool) -> bool {
        if self.chunks[index].small_only {
            return small;
        }
        self.reads_waiting == 0 || self.chunks[index + 1..].iter().any(|chunk| !chunk.small_only)
    }

    fn release_idle(
        &mut self,
        memory: &mut Memory,
        record: &mut Record,
        pick: impl Fn(&Chunk) -> bool,
    ) {
        for chunk in self.chunks.extract_if(.., |chunk| chunk.ring.is_idle() && pick(chunk)) {
            memory.release(chunk.span, record);
            self.current = 0;
        }
    }

    /// Like `make_budget`, but leaves the ring's own chunks alone.
    fn free_budget(&self, memory: &mut Memory, record: &mut Record, bytes: u64) -> bool {
        while !self.has_budget(memory, bytes) {
            if !memory.release_an_empty_staging_block(record) {
                return false;
            }
        }
        true
    }

    fn has_budget(&self, memory: &Memory, bytes: u64) -> bool {
        memory.staging_bytes() - self.held_by_user + bytes <= self.cap
    }
}
