//! Getting space in the staging ring for one write.

use smallvec::SmallVec;

use super::staging_wait::StagingWait;
use super::{Patience, Shared, State};
use crate::error::{Error, Result, ensure, error};
use crate::memory::HostPtr;
use crate::record::{SubmitReason, WaitReason};
use crate::track::Serial;
use crate::upload::{Piece, Shape};

/// How many pieces a write that is larger than the ring gets ahead of the GPU. It has to wait for
/// the GPU in any case, and with a short lead the same few pieces go round within the CPU's cache.
const MAX_LEAD: usize = 6;

/// Staging space for one upload, which the holder fills piece by piece with no lock held.
///
/// If the whole upload can fit, all of it is reserved before a byte is written, so that running out
/// of space changes nothing. A larger one first waits for all earlier work, so that from then on it
/// waits only for its own pieces.
///
/// Pieces that were reserved together are queued together, so other threads see all or none of
/// them. The exception is an upload that is large enough to overlap.
pub(crate) struct Reservation<'a> {
    shared: &'a Shared,
    /// How many bytes have been queued, and what is left.
    queued: u64,
    rest: Shape,
    small: bool,
    /// Whether to submit each piece at once, so that the GPU copies it while the next is filled.
    overlap: bool,
    /// The serials of the last pieces that were committed, oldest first.
    recent: [Serial; MAX_LEAD],
    /// Reserved and not yet queued, and how many of those have been filled.
    pieces: SmallVec<[Piece; 16]>,
    filled: usize,
}

impl<'a> Reservation<'a> {
    /// Smaller uploads gain less from overlapping than the extra submits cost.
    const OVERLAP_FROM: u64 = 8 << 20;
    /// Small enough that the GPU starts early, and that a piece is filled within the CPU's cache.
    const OVERLAPPED_PIECE: u64 = 2 << 20;

    pub fn new(shared: &'a Shared, shape: Shape, patience: Patience) -> Result<Self> {
        let small = shape.len <= shared.small_write_limit;
        let overlap = shape.len >= Self::OVERLAP_FROM && patience == Patience::Wait;
        let (recent, pieces) = ([0; MAX_LEAD], SmallVec::new());
        let mut this =
            Self { shared, queued: 0, rest: shape, small, overlap, recent, pieces, filled: 0 };
        let mut wait = StagingWait::new(shared, patience);
        let (mut earlier_work, mut trimmed) = (None, false);
        loop {
            let mut state = shared.lock()?;
            let limit = state.staging.large_write_limit();
            let can_fit = shape.len <= limit;
            ensure!(
                shape.unit <= limit && (can_fit || patience == Patience::Wait),
                OutOfMemory,
                "{} bytes cannot be staged at once: the staging cap leaves {limit} for one write",
                if shape.unit > limit { shape.unit } else { shape.len }
            );
            if can_fit && state.make_ring_room(shape, small)? {
                this.lend(&mut state, shape.len);
                return Ok(this);
            }
            if patience == Patience::Wait {
                // An empty submission will do: it shows that nothing of the engine's is in the way.
                let earlier = *earlier_work.get_or_insert_with(|| state.claim_next_serial());
                if earlier <= shared.timeline.completed() {
                    drop(state);
                    this.next_piece()?;
                    return Ok(this);
                }
            } else if !state.will_get_memory_back() {
                ensure!(
                    !std::mem::replace(&mut trimmed, true),
                    OutOfMemory,
                    "there is no staging for {} bytes at once, and none will come back",
                    shape.len
                );
                // Idle chunks of odd sizes may be all that is in the way.
                state.trim()?;
                continue;
            }
            wait.until_something_returns(state)?;
        }
    }

    /// The next piece to fill, as its first byte and length. Some of the upload must be left.
    pub fn next_piece(&mut self) -> Result<(HostPtr, u64)> {
        let mut wait = StagingWait::new(self.shared, Patience::Wait);
        loop {
            if let Some(piece) = self.pieces.get(self.filled) {
                let host = piece
                    .place
                    .host
                    .ok_or_else(|| error!(Unsupported, "staging memory cannot be mapped"))?;
                return Ok((host, piece.len));
            }
            let mut state = self.shared.lock()?;
            if state.reclaim()? < self.recent[0] && self.overlap {
                drop(state);
                // Letting it catch up half way means half as many waits.
                let (serial, deadline) = (self.recent[MAX_LEAD / 2], self.shared.stall_deadline());
                self.shared.finish(serial, WaitReason::LargeWrite, deadline)?;
            } else if state
                .make_ring_room(Shape { len: self.rest.unit, ..self.rest }, self.small)?
            {
                self.lend(&mut state, self.rest.unit);
            } else {
                wait.until_something_returns(state)?;
            }
        }
    }

    /// Says that the piece from `next_piece` is filled. When it is time, `queue` gets each filled
    /// piece and its offset in the upload, to queue its copy.
    pub fn commit(
        &mut self,
        mut queue: impl FnMut(&mut State, &Piece, u64) -> Result<()>,
    ) -> Result<()> {
        self.pieces[self.filled].place.host.inspect(|host| host.fence());
        self.filled += 1;
        if self.filled < self.pieces.len() && !self.overlap {
            return Ok(());
        }
        let mut guard = self.shared.lock()?;
        let state = &mut *guard;
        let serial = state.claim_next_serial();
        while self.filled > 0 {
            queue(state, &self.pieces[0], self.queued)?;
            let piece = self.pieces.remove(0);
            state.memory.host_wrote(&piece.place, piece.len, &mut state.record);
            state.staging.settle(piece, serial);
            self.filled -= 1;
            self.queued += piece.len;
            self.rest.len -= piece.len;
        }
        self.recent.rotate_left(1);
        self.recent[MAX_LEAD - 1] = serial;
        drop(guard);
        self.shared.memory_returned();
        if self.overlap {
            self.shared.flush_if_possible(SubmitReason::LargeWrite);
        }
        Ok(())
    }

    /// Adds to an error how much of the upload had taken effect.
    pub fn interrupted_by(&self, error: Error) -> Error {
        error.after_writing(self.queued)
    }

    /// Takes pieces until they hold `at_least` bytes, for which the caller has made room.
    fn lend(&mut self, state: &mut State, at_least: u64) {
        let Shape { len, unit, align } = self.rest;
        // A piece that also ends aligned leaves no padding, which the room would not have counted.
        let step = unit << align.trailing_zeros().saturating_sub(unit.trailing_zeros());
        let largest =
            if self.overlap { (Self::OVERLAPPED_PIECE / step).max(1) * step } else { len };
        let mut lent = 0;
        while lent < at_least
            && let Some(piece) =
                state.staging.lend(Shape { len: largest.min(len - lent), ..self.rest }, self.small)
        {
            lent += piece.len;
            self.pieces.push(piece);
        }
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        if !self.pieces.is_empty() {
            let mut state = self.shared.lock_even_if_lost();
            self.pieces.drain(..).for_each(|piece| state.staging.settle(piece, 0));
            self.shared.memory_returned();
        }
    }
}

impl Shared {
    /// Blocks until the ring has had room for a small write.
    #[cold]
    pub fn write_small_when_there_is_room(
        &self,
        id: super::BufferId,
        offset: u64,
        data: &[u8],
        patience: Patience,
    ) -> Result<()> {
        let mut wait = StagingWait::new(self, patience);
        loop {
            let mut state = self.lock()?;
            let Some(shape) = state.write_small(id, offset, data)? else { return Ok(()) };
            if !state.make_ring_room(shape, true)? {
                wait.until_something_returns(state)?;
            } else if state.write_small(id, offset, data)?.is_none() {
                return Ok(());
            }
        }
    }
}

impl State {
    /// Reclaims and grows until the ring has room for all of `shape`. Says whether it has.
    fn make_ring_room(&mut self, shape: Shape, small: bool) -> Result<bool> {
        if self.staging.room(shape, small) >= shape.len {
            return Ok(true);
        }
        let completed = self.reclaim()?;
        let mut trimmed = false;
        while self.staging.room(shape, small) < shape.len {
            match self.staging.grow(
                &mut self.memory,
                &mut self.record,
                shape.unit,
                small,
                completed,
            ) {
                Ok(true) => {}
                Ok(false) => return Ok(false),
                // With no memory to grow into, the ring makes do with what it has.
                Err(error) if error.is_out_of_memory() => {
                    if self.will_get_memory_back() || self.staging.room(shape, small) > 0 {
                        return Ok(false);
                    }
                    if std::mem::replace(&mut trimmed, true) {
                        return Err(error);
                    }
                    self.trim()?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }

    fn will_get_memory_back(&self) -> bool {
        self.last_serial_holding_memory().is_some() || self.staging.lent > 0
    }
}
