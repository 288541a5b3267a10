//! Reading back: in place where that is fast, and otherwise through staging.

use std::collections::VecDeque;
use std::sync::Arc;

use super::allocate::StagingGuard;
use super::create::BufferInner;
use super::device::{DeviceInner, DeviceState};
use super::write::HostCopy;
use crate::error::Result;
use crate::memory::BufferOffset;
use crate::resources::CopyKind;
use crate::stats::{Decision, SubmitReason, WaitReason};
use crate::submit::{CommandList, SubmitRequest};
use crate::sync::{Deadline, Serial};
use crate::texels::TexelBox;
use crate::upload::{StagingAllocation, StagingKind, StagingRequest, Uploader};
use crate::util::{Label, Range, WORD, align_outward};

/// Reading this much uncached memory takes some microseconds, which is less than a submit does.
/// That does not hold across a bus.
const FEW_UNCACHED_BYTES: u64 = 512;
/// With no memory for a piece this small, a read gives up.
const SMALL_PIECE: u64 = 16 << 10;

const FOR_READ: (SubmitReason, WaitReason) = (SubmitReason::Read, WaitReason::Read);

impl DeviceInner {
    /// Fills `out` from `range` of the buffer with no copy on the GPU, if that can be done and pays.
    /// Says whether it did.
    pub fn read_in_place(&self, key: &BufferInner, range: &Range, out: &mut [u8]) -> Result<bool> {
        let (offset, size) = (range.start, out.len() as u64);
        let mut state = self.lock()?;
        let is_cheap = size <= FEW_UNCACHED_BYTES && state.memory.is_unified();
        let Some(host) = key.location.host.filter(|host| host.cached || is_cheap) else {
            return Ok(false);
        };
        let buffer = state.resources.buffer(key.id);
        if buffer.is_always_in_use() {
            return Ok(false);
        }
        // An uncached read stands in for a copy, and comes after the buffer's last use as that would.
        let serial = if host.cached { buffer.last_write() } else { buffer.last_use() };
        state.unlocked(|| {
            self.flush_and_wait(serial, FOR_READ, Deadline::after(self.options.read_timeout))
        })?;

        let DeviceState { resources, memory, .. } = &mut *state;
        let buffer = resources.buffer(key.id);
        buffer.check_available()?;
        if buffer.last_write() > self.timeline.completed() || !buffer.is_readable() {
            return Ok(false);
        }
        buffer.invalidate(memory)?;
        memory.stats.record(&key.label, Decision::DirectRead { offset, size });
        // What was never written reads as zeros without being touched.
        let mut gaps = Vec::new();
        buffer.for_each_gap(&align_outward(range, WORD), |gap| gaps.push(gap));
        let copy = HostCopy::begin(&mut state, key, CopyKind::Read, host, range)?;
        drop(state);

        let mut next = 0;
        for gap in gaps.into_iter().chain(std::iter::once(range.end..range.end)) {
            let [start, end] =
                [gap.start, gap.end].map(|at| (at.clamp(range.start, range.end) - offset) as usize);
            // SAFETY: these bytes are written, and the host copy keeps writers away and the memory
            // alive.
            unsafe { copy.host.at(next as u64).read(&mut out[next..start]) };
            out[start..end].fill(0);
            next = end;
        }
        Ok(true)
    }

    /// Fills `out`, which is not empty, piece by piece. Each is a multiple of `unit`. `copy` records
    /// the commands that put a range of `out` at an address.
    pub fn read_through_staging(
        self: &Arc<Self>,
        out: &mut [u8],
        unit: u64,
        copy: impl Fn(&mut CommandList, Range, BufferOffset),
    ) -> Result<()> {
        let deadline = Deadline::after(self.options.read_timeout);
        let (piece, mut free) = self.allocate_for_read(out.len() as u64, unit, deadline)?;
        let mut in_flight = VecDeque::new();
        for (start, out) in (0..).step_by(piece as usize).zip(out.chunks_mut(piece as usize)) {
            if free.is_empty() {
                free.extend(
                    in_flight.pop_front().map(|it| self.collect(it, deadline)).transpose()?,
                );
            }
            let Some(mut staging) = free.pop() else { break };
            let mut lists = [CommandList::writing_staging()];
            copy(&mut lists[0], start..start + out.len() as u64, staging.location.gpu);
            staging.will_be_submitted();
            let serial = self.submit(
                SubmitRequest::new(&mut lists, SubmitReason::Read),
                self.stall_deadline(),
            )?;
            in_flight.push_back((staging, serial, out));
        }
        in_flight.into_iter().try_for_each(|piece| self.collect(piece, deadline).map(drop))
    }

    /// Fills `out` from the start of a buffer that an encoder's read was copied to.
    ///
    /// # Safety
    /// The GPU has finished writing those bytes, and the caller keeps the buffer alive and unchanged.
    pub unsafe fn collect_read(&self, key: &BufferInner, out: &mut [u8]) -> Result<()> {
        let mut state = self.lock()?;
        let DeviceState { resources, memory, .. } = &mut *state;
        resources.buffer(key.id).invalidate(memory)?;
        memory.stats.record(&key.label, Decision::StagedRead { size: out.len() as u64 });
        state.unlocked(|| {
            span!("read", label = key.label.get(), size = out.len());
            // SAFETY: by the contract.
            key.location.host.inspect(|host| unsafe { host.read(out) })
        });
        Ok(())
    }

    /// The size of a piece, and staging for one or two.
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
        let want = |len| StagingRequest { len, unit: len, align, kind: StagingKind::ReadAhead };
        let leased = |leases: [Option<StagingAllocation>; 2]| {
            leases.into_iter().flatten().map(|it| StagingGuard::new(self, it)).collect()
        };
        if piece < len
            && let Some((_, earlier)) = state.uploader.staging.serials()
        {
            let DeviceState { memory, uploader: Uploader { staging, .. }, .. } = &mut *state;
            match [(); 2].map(|()| staging.take_existing(want(piece), memory)) {
                both @ [Some(_), Some(_)] => return Ok((piece, leased(both))),
                some => some.into_iter().flatten().for_each(|lease| state.free_staging(lease, 0)),
            }
            // It comes after those writes anyway, so it can have their staging and not grow.
            state.unlocked(|| self.flush_and_wait(earlier, FOR_READ, deadline))?;
        }
        let first = loop {
            match state.allocate_staging(piece, align, StagingKind::Read) {
                // Saving its data is what a program may most want to do when memory is out.
                Err(error) if error.is_out_of_memory() && piece > unit.max(SMALL_PIECE) => {
                    piece = whole_units(piece / 16)
                }
                first => break first?,
            }
        };
        // With a second, the GPU fills one while the CPU empties the other. Waiting for it while
        // holding the first could deadlock with another reader.
        let second = (piece < len)
            .then(|| state.try_allocate_staging(want(piece), |_| false).ok().flatten());
        Ok((piece, leased([Some(first), second.flatten()])))
    }

    fn collect(
        &self,
        (mut staging, serial, out): (StagingGuard, Serial, &mut [u8]),
        deadline: Deadline,
    ) -> Result<StagingGuard> {
        self.wait(serial, WaitReason::Read, deadline)?;
        staging.has_finished();
        let size = out.len() as u64;
        let mut state = self.lock()?;
        let DeviceState { memory, .. } = &mut *state;
        memory.invalidate(&staging.location, size, Label::NONE)?;
        memory.stats.record(Label::NONE, Decision::StagedRead { size });
        // SAFETY: the lease is ours alone, and the GPU has finished filling these bytes of it.
        state.unlocked(|| unsafe { staging.host.read(out) });
        drop(state);
        Ok(staging)
    }
}
