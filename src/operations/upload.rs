//! A staged write that is filled piece by piece, with no lock held.
//!
//! If all of it can fit, all is leased before a byte is written, so that running out of space
//! changes nothing. A larger one first waits for all earlier work, so that from then on it waits only
//! for its own pieces, and only when it has used its whole share of the cap.

use std::time::Duration;

use smallvec::SmallVec;

use super::DeviceInner;
use super::buffers::BufferKey;
use super::leases::{Stall, WaitMode, never_fits};
use super::locked::{DeviceState, StateGuard};
use super::writes::queue_range;
use crate::error::{Result, ensure};
use crate::memory::Location;
use crate::resources::TextureId;
use crate::stats::{Decision, StagingReason, SubmitReason, WaitReason};
use crate::sync::Deadline;
use crate::texels::TexelBox;
use crate::upload::{Lease, STREAM_FROM, Term, TexelWrite, Want};
use crate::util::{Range, WORD};
use crate::vulkan::{DeviceGuard, HostPtr};

pub(crate) enum Target<'a> {
    Buffer { key: &'a BufferKey, start: u64, reason: StagingReason },
    Texture { id: TextureId, texels: TexelBox },
}

pub(crate) struct Upload<'a> {
    device: &'a DeviceInner,
    target: Target<'a>,
    len: u64,
    /// Whether pieces are queued and submitted as they are filled, for the GPU to copy meanwhile.
    /// If not, those that were leased together are queued together, and other threads see all or none.
    streams: bool,
    /// Leased and not yet queued. So many of them have been handed out to be filled.
    pieces: SmallVec<[Lease; 12]>,
    handed_out: usize,
    /// How many of its bytes have got as far as each stage.
    leased: u64,
    filled: u64,
    queued: u64,
    submitted: u64,
    _guard: DeviceGuard<'a>,
}

impl<'a> Upload<'a> {
    pub(super) fn begin(
        mut state: StateGuard<'a>,
        target: Target<'a>,
        len: u64,
        wait_mode: WaitMode,
    ) -> Result<Self> {
        let (device, share) = (state.device, state.device.cap.share);
        // Where the CPU can reach the buffer, both copies share one bus, and each submit would need
        // a barrier to the host.
        let is_shared = matches!(target, Target::Buffer { key, .. } if key.location.host.is_some());
        let streams =
            len >= STREAM_FROM && wait_mode == WaitMode::Wait && (len > share || !is_shared);
        let (pieces, handed_out, leased, filled, queued, submitted) = Default::default();
        let mut this = Self {
            device,
            target,
            len,
            streams,
            pieces,
            handed_out,
            leased,
            filled,
            queued,
            submitted,
            _guard: device.gpu.keep_open()?,
        };
        let outcome = this.reserve(&mut state, wait_mode);
        // Dropping an upload takes the lock.
        drop(state);
        outcome.map(|()| this)
    }

    /// Takes the last piece as filled, and gives the next: its first byte, and its part of the write.
    /// An error says how many bytes had taken effect.
    pub fn next_piece(&mut self) -> Result<Option<(HostPtr, Range)>> {
        self.advance().map_err(|error| error.after_writing(self.queued))?;
        Ok(self.pieces.get(self.handed_out).map(|piece| {
            let start = self.filled;
            (self.handed_out, self.filled) = (self.handed_out + 1, start + piece.len());
            (piece.host(), start..self.filled)
        }))
    }

    fn reserve(&mut self, state: &mut StateGuard<'_>, wait_mode: WaitMode) -> Result<()> {
        let (device, share, unit) = (self.device, self.device.cap.share, self.target.unit());
        if unit > share || self.len > share && wait_mode == WaitMode::DontWait {
            return Err(never_fits(if unit > share { unit } else { self.len }, share));
        }
        let mut stall = Stall::new(state, wait_mode);
        while self.len <= share {
            let (term, fits) = state.term_for_write(self.len)?;
            if fits && self.lease_up_to(self.len, term, state)? {
                return Ok(());
            }
            self.give_back(state);
            if wait_mode == WaitMode::Wait && stall.has_outlasted_earlier_work(state) {
                break;
            }
            ensure!(
                state.will_get_staging_back() || state.resources.dropped().last_serial().is_some(),
                OutOfMemory,
                "there is no staging for {} bytes at once, and none will come back",
                self.len
            );
            state.wait_for_staging(&mut stall)?;
        }
        // An empty submission will do: it shows that nothing of the engine's is in the way.
        let (earlier, deadline) = (device.timeline.claim_next(), stall.deadline(device));
        state.unlocked(|| {
            device.flush(SubmitReason::StagingFull, deadline)?;
            device.wait(earlier, WaitReason::StagingFull, deadline)
        })?;
        // All of its share at once, so that what it allocates does not depend on the GPU's speed.
        let (term, _) = state.term_for_write(self.len)?;
        self.lease_up_to(self.len, term, state)?;
        self.wait_for_a_piece(state)
    }

    fn advance(&mut self) -> Result<()> {
        let has_filled_all = self.handed_out == self.pieces.len();
        if self.handed_out == 0 || !(self.streams || has_filled_all) {
            return Ok(());
        }
        self.pieces[..self.handed_out].iter().for_each(|piece| piece.host().fence());
        let (device, mut state) = (self.device, self.device.lock()?);
        while self.handed_out > 0 {
            let end = self.queued + self.pieces[0].len();
            state.queue(&self.target, self.pieces[0].location(), self.queued..end)?;
            state.give_back(self.pieces.remove(0), device.timeline.claim_next());
            (self.handed_out, self.queued) = (self.handed_out - 1, end);
        }
        if self.queued == self.len {
            return Ok(());
        }
        if self.streams
            && self.queued - self.submitted >= device.cap.next_piece(self.submitted, self.len)
        {
            let at_once = Deadline::after(Duration::ZERO);
            state.unlocked(|| device.flush_if_possible(SubmitReason::LargeWrite, at_once));
            self.submitted = self.queued;
        }
        self.wait_for_a_piece(&mut state)
    }

    /// One piece at a time, so that a GPU that keeps up has the same few go round in the CPU's cache.
    fn wait_for_a_piece(&mut self, state: &mut StateGuard<'_>) -> Result<()> {
        let mut stall = Stall::new(state, WaitMode::Wait);
        if self.queued > 0 {
            stall.reason = WaitReason::LargeWrite;
        }
        while self.pieces.is_empty() {
            state.reclaim()?;
            let (term, _) = state.term_for_write(self.len)?;
            if !self.lease_up_to(self.leased + 1, term, state)? {
                state.wait_for_staging(&mut stall)?;
            }
        }
        Ok(())
    }

    /// Leases pieces until they reach `end`, and says whether they do. It does not wait.
    fn lease_up_to(&mut self, end: u64, term: Term, state: &mut StateGuard<'_>) -> Result<bool> {
        let (unit, align) = (self.target.unit(), self.target.align());
        while self.leased < end {
            let mut len = self.len - self.leased;
            if self.streams {
                len = len
                    .min(self.device.cap.next_piece(self.leased, self.len).next_multiple_of(unit));
            }
            let Some(piece) = state.try_lease(Want { len, unit, align, term }, |_| false)? else {
                return Ok(false);
            };
            self.leased += piece.len();
            self.pieces.push(piece);
        }
        Ok(true)
    }

    fn give_back(&mut self, state: &mut StateGuard<'_>) {
        for (index, piece) in self.pieces.drain(..).enumerate() {
            // Lines that are dirty in the CPU's cache could land on a read that has them next.
            if index < self.handed_out {
                let DeviceState { memory, stats, .. } = &mut **state;
                piece.host().fence();
                memory.mark_for_flush(piece.location(), piece.len(), stats);
            }
            state.give_back(piece, 0);
        }
        (self.leased, self.handed_out) = (self.queued, 0);
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        if !self.pieces.is_empty() {
            self.give_back(&mut self.device.lock_even_if_lost());
        }
    }
}

impl Target<'_> {
    /// What a write can be cut at multiples of.
    fn unit(&self) -> u64 {
        match self {
            Self::Buffer { .. } => WORD,
            Self::Texture { texels, .. } => texels.row_size(),
        }
    }

    fn align(&self) -> u64 {
        match self {
            Self::Buffer { .. } => WORD,
            Self::Texture { .. } => TexelBox::STAGING_ALIGNMENT,
        }
    }
}

impl StateGuard<'_> {
    /// How much this thread may lease for a write of `len` bytes, and whether all of it fits in that.
    pub fn term_for_write(&mut self, len: u64) -> Result<(Term, bool)> {
        let ask = |state: &mut Self| {
            let next = state.device.timeline.submitted() + 1;
            let DeviceState { staging, memory, .. } = &mut **state;
            staging.term_for_write(len, next, memory)
        };
        match ask(self) {
            (_, false) => self.reclaim().map(|()| ask(self)),
            fits => Ok(fits),
        }
    }

    /// Has the next submission copy a part of a write, which the CPU has put at `from`.
    pub(super) fn queue(
        &mut self,
        target: &Target<'_>,
        from: &Location,
        part: Range,
    ) -> Result<()> {
        let DeviceState { resources, memory, batch, stats, .. } = &mut **self;
        memory.mark_for_flush(from, part.end - part.start, stats);
        match *target {
            Target::Buffer { key, start, reason } => {
                resources.buffer(key.id).check_available()?;
                queue_range(self, key, from, start + part.start..start + part.end, reason);
            }
            Target::Texture { id, texels } => {
                resources.texture(id).check_alive()?;
                resources.queue_for_texture(id);
                let (overwrites, row) = (texels.covers_its_subresources(), texels.row_size());
                let mut offset = part.start;
                for texels in texels.split(part.start / row..part.end / row) {
                    let (from, size) = (from.gpu.plus(offset - part.start), texels.tight_size());
                    batch.boxes.push(TexelWrite { texture: id, texels, from, overwrites });
                    let staged =
                        Decision::StagedWrite { offset, size, reason: StagingReason::Texture };
                    stats.record(resources.texture(id).label(), staged);
                    offset += size;
                }
            }
        }
        Ok(())
    }
}
