//! A staged write that is filled piece by piece, with no lock held.
//!
//! If all of it can fit, all is leased before a byte is written, so that running out of space
//! changes nothing. A larger one first waits for all earlier work, so that from then on it waits only
//! for its own pieces, and only when it has used its whole share of the cap.

use std::time::Duration;

use smallvec::SmallVec;

use super::allocate::{StagingWait, WaitMode, never_fits};
use super::create::BufferKey;
use super::device::{DeviceInner, DeviceState, StateGuard};
use super::writes::queue_range;
use crate::error::{Result, ensure};
use crate::memory::Location;
use crate::resources::TextureId;
use crate::stats::{Decision, StagingReason, SubmitReason, WaitReason};
use crate::sync::Deadline;
use crate::texels::TexelBox;
use crate::upload::{STREAM_FROM, StagingAllocation, StagingKind, StagingRequest, TextureRegion};
use crate::util::{Range, WORD};
use crate::vulkan::{DeviceGuard, HostPtr};

pub(crate) enum Target<'a> {
    Buffer { key: &'a BufferKey, start: u64, reason: StagingReason },
    Texture { id: TextureId, texels: TexelBox },
}

pub(crate) struct StagedWrite<'a> {
    device: &'a DeviceInner,
    target: Target<'a>,
    len: u64,
    /// Whether pieces are queued and submitted as they are filled, for the GPU to copy meanwhile.
    /// If not, those that were leased together are queued together, and other threads see all or none.
    streams: bool,
    /// Leased and not yet queued. So many of them have been handed out to be filled.
    pieces: SmallVec<[StagingAllocation; 12]>,
    handed_out: usize,
    /// How many of its bytes have got as far as each stage.
    allocated: u64,
    filled: u64,
    queued: u64,
    submitted: u64,
    _guard: DeviceGuard<'a>,
}

impl<'a> StagedWrite<'a> {
    pub(super) fn begin(
        mut state: StateGuard<'a>,
        target: Target<'a>,
        len: u64,
        wait_mode: WaitMode,
    ) -> Result<Self> {
        let (device, bulk_limit) = (state.device, state.device.cap.bulk_limit);
        // Where the CPU can reach the buffer, both copies share one bus, and each submit would need
        // a barrier to the host.
        let is_shared = matches!(target, Target::Buffer { key, .. } if key.location.host.is_some());
        let streams =
            len >= STREAM_FROM && wait_mode == WaitMode::Wait && (len > bulk_limit || !is_shared);
        let (pieces, handed_out, allocated, filled, queued, submitted) = Default::default();
        let mut this = Self {
            device,
            target,
            len,
            streams,
            pieces,
            handed_out,
            allocated,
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
        let (device, bulk_limit, unit) =
            (self.device, self.device.cap.bulk_limit, self.target.unit());
        if unit > bulk_limit || self.len > bulk_limit && wait_mode == WaitMode::DontWait {
            return Err(never_fits(if unit > bulk_limit { unit } else { self.len }, bulk_limit));
        }
        let mut staging_wait = StagingWait::new(state, wait_mode);
        while self.len <= bulk_limit {
            let (kind, fits) = state.staging_kind_for_write(self.len)?;
            if fits && self.allocate_up_to(self.len, kind, state)? {
                return Ok(());
            }
            self.free_staging(state);
            if wait_mode == WaitMode::Wait && staging_wait.has_earlier_work_finished(state) {
                break;
            }
            ensure!(
                state.will_staging_be_freed() || state.resources.dropped().last_serial().is_some(),
                OutOfMemory,
                "there is no staging for {} bytes at once, and none will come back",
                self.len
            );
            state.wait_for_staging(&mut staging_wait)?;
        }
        // An empty submission will do: it shows that nothing of the engine's is in the way.
        let (earlier, deadline) =
            (device.timeline.require_next_submit(), staging_wait.deadline(device));
        state.unlocked(|| {
            device.flush(SubmitReason::StagingFull, deadline)?;
            device.wait(earlier, WaitReason::StagingFull, deadline)
        })?;
        // All of its share at once, so that what it allocates does not depend on the GPU's speed.
        let (kind, _) = state.staging_kind_for_write(self.len)?;
        self.allocate_up_to(self.len, kind, state)?;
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
            state.free_staging(self.pieces.remove(0), device.timeline.require_next_submit());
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
        let mut staging_wait = StagingWait::new(state, WaitMode::Wait);
        if self.queued > 0 {
            staging_wait.reason = WaitReason::LargeWrite;
        }
        while self.pieces.is_empty() {
            state.reclaim()?;
            let (kind, _) = state.staging_kind_for_write(self.len)?;
            if !self.allocate_up_to(self.allocated + 1, kind, state)? {
                state.wait_for_staging(&mut staging_wait)?;
            }
        }
        Ok(())
    }

    /// Leases pieces until they reach `end`, and says whether they do. It does not wait.
    fn allocate_up_to(
        &mut self,
        end: u64,
        kind: StagingKind,
        state: &mut StateGuard<'_>,
    ) -> Result<bool> {
        let (unit, align) = (self.target.unit(), self.target.align());
        while self.allocated < end {
            let mut len = self.len - self.allocated;
            if self.streams {
                len = len.min(
                    self.device.cap.next_piece(self.allocated, self.len).next_multiple_of(unit),
                );
            }
            let Some(piece) =
                state.try_allocate_staging(StagingRequest { len, unit, align, kind }, |_| false)?
            else {
                return Ok(false);
            };
            self.allocated += piece.len();
            self.pieces.push(piece);
        }
        Ok(true)
    }

    fn free_staging(&mut self, state: &mut StateGuard<'_>) {
        for (index, piece) in self.pieces.drain(..).enumerate() {
            // Lines that are dirty in the CPU's cache could land on a read that has them next.
            if index < self.handed_out {
                let DeviceState { memory, stats, .. } = &mut **state;
                piece.host().fence();
                memory.mark_for_flush(piece.location(), piece.len(), stats);
            }
            state.free_staging(piece, 0);
        }
        (self.allocated, self.handed_out) = (self.queued, 0);
    }
}

impl Drop for StagedWrite<'_> {
    fn drop(&mut self) {
        if !self.pieces.is_empty() {
            self.free_staging(&mut self.device.lock_even_if_lost());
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
    pub fn staging_kind_for_write(&mut self, len: u64) -> Result<(StagingKind, bool)> {
        let ask = |state: &mut Self| {
            let next = state.device.timeline.submitted() + 1;
            let DeviceState { staging, memory, .. } = &mut **state;
            staging.staging_kind_for_write(len, next, memory)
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
                    batch.textures.push(TextureRegion { texture: id, texels, from, overwrites });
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
