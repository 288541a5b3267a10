//! Reading back: in place where that is fast, and otherwise through staging.
//!
//! A read through staging submits a copy, waits for it, and copies the bytes out. A large one goes
//! in pieces through two allocations, so that the GPU fills one while the CPU empties the other.

use std::collections::VecDeque;
use std::sync::Arc;

use super::allocate::StagingGuard;
use super::create::{BufferInner, TextureInner};
use super::device::DeviceInner;
use super::write::HostCopy;
use crate::error::Result;
use crate::memory::BufferOffset;
use crate::resources::CopyKind;
use crate::stats::{Decision, SubmitReason, WaitReason};
use crate::submit::{BufferUse, CommandList, Op, SubmitRequest, TextureUse};
use crate::sync::{Deadline, Serial};
use crate::texels::TexelBox;
use crate::upload::{StagingAllocation, StagingKind, StagingRequest};
use crate::util::{Label, Range, WORD, align_outward};

/// Reading this much uncached unified memory takes some microseconds, which is less than a submit.
const FEW_UNCACHED_BYTES: u64 = 512;
/// If there is no memory for a piece this small, a read gives up.
const SMALLEST_PIECE: u64 = 16 << 10;

const FOR_READ: (SubmitReason, WaitReason) = (SubmitReason::Read, WaitReason::Read);

impl BufferInner {
    /// Fills `out` from `range`, as the buffer is after all writes and submits so far.
    pub fn read(&self, range: Range, out: &mut [u8]) -> Result<()> {
        span!("read", label = self.label.get(), size = out.len());
        if range.is_empty() || self.read_in_place(&range, out)? {
            return Ok(());
        }
        self.device.read_through_staging(out, WORD, |list, part, to| {
            let from = range.start + part.start..range.start + part.end;
            let op = Op::copy(self.at(from.start), to, part.end - part.start);
            list.push(op, [BufferUse::copy_source(self.id, from)], []);
        })
    }

    /// Fills `out` with no copy on the GPU, if that is possible and faster. Returns whether it did.
    fn read_in_place(&self, range: &Range, out: &mut [u8]) -> Result<bool> {
        let (device, offset, size) = (&self.device, range.start, out.len() as u64);
        let mut state = device.lock()?;
        let is_cheap = size <= FEW_UNCACHED_BYTES && state.memory.is_unified();
        let Some(host) = self.location.host.filter(|host| host.cached || is_cheap) else {
            return Ok(false);
        };
        let buffer = state.resources.buffer(self.id);
        if buffer.is_always_in_use {
            return Ok(false);
        }
        // An uncached read stands in for a copy, and comes after the buffer's last use as that would.
        let serial = if host.cached { buffer.last_write } else { buffer.last_use };
        let deadline = Deadline::after(device.options.read_timeout);
        state.unlocked(|| device.submit_and_wait(serial, FOR_READ, deadline))?;

        // Another thread may have written to the buffer, or mapped it, during the wait.
        let buffer = state.resources.buffer(self.id);
        buffer.check_available()?;
        if buffer.last_write > device.timeline.completed() || !buffer.is_readable() {
            return Ok(false);
        }
        // Bytes that were never written read as zeros, without being touched.
        let mut gaps = Vec::new();
        buffer.for_each_gap(&align_outward(range, WORD), |gap| gaps.push(gap));
        state.invalidate(self.id)?;
        state.note_event(&self.label, Decision::DirectRead { offset, size });
        let _copy = HostCopy::begin(state, self, CopyKind::Read, host, range.clone())?;

        let mut next = 0;
        for gap in gaps.into_iter().chain(std::iter::once(range.end..range.end)) {
            let [start, end] =
                [gap.start, gap.end].map(|at| (at.clamp(range.start, range.end) - offset) as usize);
            // SAFETY: these bytes are written, and the host copy keeps writers away and the memory
            // alive.
            unsafe { host.at(offset + next as u64).read(&mut out[next..start]) };
            out[start..end].fill(0);
            next = end;
        }
        Ok(true)
    }

    /// Fills `out` from the start of this buffer, which an encoder's read was copied to.
    ///
    /// # Safety
    /// The GPU has finished writing those bytes, and nothing else can reach the buffer.
    pub unsafe fn collect_read(&self, out: &mut [u8]) -> Result<()> {
        let mut state = self.device.lock()?;
        state.invalidate(self.id)?;
        state.note_event(&self.label, Decision::StagedRead { size: out.len() as u64 });
        state.unlocked(|| {
            span!("read", label = self.label.get(), size = out.len());
            // SAFETY: by the contract.
            self.location.host.inspect(|host| unsafe { host.read(out) })
        });
        Ok(())
    }
}

impl TextureInner {
    /// Fills `out` with the tight rows of a box that is not empty.
    pub fn read(&self, texels: TexelBox, out: &mut [u8]) -> Result<()> {
        span!("read", label = self.label.get(), size = texels.tight_size());
        let row_size = texels.row_size();
        self.device.read_through_staging(out, row_size, |list, bytes, mut to| {
            for part in texels.split(bytes.start / row_size..bytes.end / row_size) {
                list.push(
                    Op::copy_tight_rows(to, &part),
                    [],
                    [TextureUse::copy_source(self.id, &part)],
                );
                to = to.plus(part.tight_size());
            }
        })
    }
}

/// A piece of a read that has been submitted: its staging, its serial, and its part of the output.
type PieceInFlight<'a> = (StagingGuard, Serial, &'a mut [u8]);

impl DeviceInner {
    /// Fills `out`, which is not empty, in pieces that are multiples of `unit`. `add_copy` adds the
    /// commands that put one range of `out` in staging.
    fn read_through_staging(
        self: &Arc<Self>,
        out: &mut [u8],
        unit: u64,
        add_copy: impl Fn(&mut CommandList, Range, BufferOffset),
    ) -> Result<()> {
        let deadline = Deadline::after(self.options.read_timeout);
        let (piece, mut free) = self.allocate_for_read(out.len() as u64, unit, deadline)?;
        let mut in_flight = VecDeque::new();
        for (start, out) in (0..).step_by(piece as usize).zip(out.chunks_mut(piece as usize)) {
            if free.is_empty()
                && let Some(oldest) = in_flight.pop_front()
            {
                free.push(self.collect_piece(oldest, deadline)?);
            }
            let Some(mut staging) = free.pop() else { break };
            let mut lists = [CommandList::writing_staging()];
            add_copy(&mut lists[0], start..start + out.len() as u64, staging.location.gpu);
            staging.is_in_flight = true;
            let serial = self.submit(
                SubmitRequest::new(&mut lists, SubmitReason::Read),
                self.stall_deadline(),
            )?;
            in_flight.push_back((staging, serial, out));
        }
        in_flight.into_iter().try_for_each(|piece| self.collect_piece(piece, deadline).map(drop))
    }

    /// Chooses the size of a read's pieces, and allocates staging for one of them or two.
    fn allocate_for_read(
        self: &Arc<Self>,
        len: u64,
        unit: u64,
        deadline: Deadline,
    ) -> Result<(u64, Vec<StagingGuard>)> {
        let whole_units = |size: u64| (size / unit).max(1) * unit;
        let (mut piece, align) =
            (whole_units(self.cap.block).min(len), TexelBox::STAGING_ALIGNMENT);
        let mut state = self.lock()?;
        let optional = |len| StagingRequest { len, unit: len, align, kind: StagingKind::ReadAhead };
        let guarded = |pair: [Option<StagingAllocation>; 2]| {
            pair.into_iter().flatten().map(|it| StagingGuard::new(self, it)).collect()
        };
        if piece < len
            && let Some((_, last_write)) = state.uploader.staging.serials()
        {
            match [(); 2].map(|()| state.take_existing_staging(optional(piece))) {
                both @ [Some(_), Some(_)] => return Ok((piece, guarded(both))),
                some => some.into_iter().flatten().for_each(|it| state.free_staging(it, 0)),
            }
            // The read comes after those writes anyway, so it waits for their staging and adds none.
            state.unlocked(|| self.submit_and_wait(last_write, FOR_READ, deadline))?;
        }
        let first = loop {
            match state.allocate_staging(piece, align, StagingKind::Read) {
                // When memory is out, saving its data may be what a program most wants to do.
                Err(error) if error.is_out_of_memory() && piece > unit.max(SMALLEST_PIECE) => {
                    piece = whole_units(piece / 16)
                }
                first => break first?,
            }
        };
        // To wait for the second while holding the first could deadlock with another reader.
        let second =
            (piece < len).then(|| state.try_allocate_staging(optional(piece), |_| false).ok()?);
        Ok((piece, guarded([Some(first), second.flatten()])))
    }

    /// Waits for a piece and copies it out. Returns its staging, for the next piece.
    fn collect_piece(
        &self,
        (mut staging, serial, out): PieceInFlight,
        deadline: Deadline,
    ) -> Result<StagingGuard> {
        self.wait(serial, WaitReason::Read, deadline)?;
        staging.is_in_flight = false;
        let (mut state, size) = (self.lock()?, out.len() as u64);
        state.memory.invalidate(&staging.location, size, Label::NONE)?;
        state.note_event(Label::NONE, Decision::StagedRead { size });
        // SAFETY: the staging is ours alone, and the GPU has finished filling these bytes of it.
        state.unlocked(|| staging.location.host.inspect(|host| unsafe { host.read(out) }));
        drop(state);
        Ok(staging)
    }
}
