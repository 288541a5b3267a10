//! The choice at the heart of `write_buffer`: straight into the buffer, or through staging.

use std::thread::{self, ThreadId};

use super::{BufferId, Shared, State};
use crate::error::Result;
use crate::label::Label;
use crate::memory::{HostPtr, Place};
use crate::record::{Decision, StagingReason};
use crate::track::{Range, Written};
use crate::upload::{Address, Shape};

/// The CPU copies that are running on a buffer with no lock held.
#[derive(Debug, Default)]
pub(super) struct HostUse {
    readers: u32,
    pub writer: Option<ThreadId>,
    /// A submit or a map is waiting for them to end, so no new one may start.
    pub awaited: bool,
}

impl HostUse {
    pub fn is_running(&self) -> bool {
        self.readers > 0 || self.writer.is_some()
    }
}

/// The right to copy to or from a buffer's memory with no lock held.
///
/// While it lives the memory stays allocated, nothing else on the CPU writes it, and submits that
/// use the buffer wait.
pub(crate) struct HostCopy<'a> {
    shared: &'a Shared,
    id: BufferId,
    /// The first byte of the range.
    pub host: HostPtr,
    /// The bytes that a writer must fill before it drops this.
    writes: Option<Range>,
}

impl HostCopy<'_> {
    /// Ends a write that has not touched a byte, so that none counts as written.
    pub fn abandon(mut self) {
        self.writes.iter_mut().for_each(|range| range.end = range.start);
    }
}

impl Drop for HostCopy<'_> {
    fn drop(&mut self) {
        self.host.fence();
        let mut state = self.shared.lock_even_if_lost();
        let host_use = &mut state.buffers[self.id].host_use;
        match self.writes.take() {
            Some(range) => {
                host_use.writer = None;
                if !range.is_empty() {
                    state.note_direct_write(self.id, range);
                }
            }
            None => host_use.readers -= 1,
        }
        state.host_copies -= 1;
        state.free_if_unreachable(self.id);
        self.shared.memory_returned();
    }
}

impl State {
    /// A write small enough to copy under the lock. Returns the space to wait for, if staging is
    /// full.
    ///
    /// `data` is not empty, and the caller has checked that it fits in the buffer.
    #[inline]
    pub fn write_small(&mut self, id: BufferId, offset: u64, data: &[u8]) -> Result<Option<Shape>> {
        let len = data.len() as u64;
        match self.route_write(id, false)? {
            Ok(host) => {
                // SAFETY: the range is in the buffer, which `route_write` found idle and unmapped,
                // and the lock keeps it so.
                unsafe { host.at(offset).write(data) };
                host.fence();
                self.note_direct_write(id, offset..offset + len);
            }
            Err(reason) => {
                let shape = Shape { len, unit: len, align: self.staging_alignment(id, offset) };
                let serial = self.timeline.submitted() + 1;
                let Some(from @ Place { host: Some(host), .. }) =
                    self.staging.take_small(shape, serial)
                else {
                    return Ok(Some(shape));
                };
                // SAFETY: the ring just leased these bytes, and nothing reads them before a submit.
                unsafe { host.write(data) };
                host.fence();
                self.memory.host_wrote(&from, len, &mut self.record);
                self.queue_write(&from, id, offset..offset + len, reason);
            }
        }
        Ok(None)
    }

    /// Starts a direct write of `range` that runs with no lock held, or says why it must be staged.
    pub fn begin_direct_write<'a>(
        &mut self,
        shared: &'a Shared,
        id: BufferId,
        range: Range,
    ) -> Result<Result<HostCopy<'a>, StagingReason>> {
        Ok(self.route_write(id, true)?.map(|host| {
            self.buffers[id].host_use.writer = Some(thread::current().id());
            self.host_copies += 1;
            HostCopy { shared, id, host: host.at(range.start), writes: Some(range) }
        }))
    }

    /// Starts a direct read, unless something is writing the buffer. Also gives the never-written
    /// parts of `range`, which read as zeros without being touched.
    pub fn begin_direct_read<'a>(
        &mut self,
        shared: &'a Shared,
        id: BufferId,
        range: &Range,
    ) -> Result<Option<(HostCopy<'a>, Vec<Range>)>> {
        let buffer = &self.buffers[id];
        buffer.check_available()?;
        let settled = buffer.last_write <= self.timeline.completed() && !buffer.always_in_use;
        let free = buffer.host_use.writer.is_none() && !buffer.host_use.awaited;
        let Some(host) = buffer.place.host.filter(|_| settled && free) else {
            return Ok(None);
        };
        self.invalidate(id)?;
        let buffer = &mut self.buffers[id];
        let mut gaps = Vec::new();
        let words = crate::track::round_out(range, Written::WORD);
        buffer.written.for_each_gap(&words, |gap| {
            gaps.push(gap.start.max(range.start)..gap.end.min(range.end))
        });
        buffer.host_use.readers += 1;
        self.host_copies += 1;
        Ok(Some((HostCopy { shared, id, host: host.at(range.start), writes: None }, gaps)))
    }

    /// Has the next submission copy from staging into `range` of the buffer.
    #[inline]
    pub fn queue_write(&mut self, from: &Place, id: BufferId, range: Range, reason: StagingReason) {
        let serial = self.claim_next_serial();
        let buffer = &mut self.buffers[id];
        if buffer.last_use != serial {
            buffer.destination_index = self.queued.destinations.len();
            self.queued.destinations.push(id);
        }
        let (offset, size) = (range.start, range.end - range.start);
        self.queued.writes.push(address(from), address(&buffer.place.at(offset)), size);
        buffer.gpu_writes(&range, serial);
        buffer.written.mark(range);
        self.record.note(&buffer.label, Decision::StagedWrite { offset, size, reason });
    }

    /// The caller has filled a staging buffer, for an encoder to copy to `range` of another.
    pub fn note_encoder_write(&mut self, staging: BufferId, destination: &Label, range: &Range) {
        let (offset, size) = (range.start, range.end - range.start);
        let buffer = &mut self.buffers[staging];
        buffer.written.mark(0..size);
        self.memory.host_wrote(&buffer.place, size, &mut self.record);
        self.record.note(
            destination,
            Decision::StagedWrite { offset, size, reason: StagingReason::InEncoder },
        );
    }

    /// A write that carries on from the last is packed against it, so that the two merge. Any other
    /// starts a cache line, which also bounds the batch to one region for each 64 bytes of the cap.
    #[inline]
    pub fn staging_alignment(&self, id: BufferId, offset: u64) -> u64 {
        let to = address(&self.buffers[id].place.at(offset));
        if self.queued.writes.is_continued_by(to) { Written::WORD } else { 64 }
    }

    /// The buffer's memory if the CPU may write it now. This never waits to make that so.
    #[inline]
    fn route_write(&mut self, id: BufferId, large: bool) -> Result<Result<HostPtr, StagingReason>> {
        let buffer = &self.buffers[id];
        buffer.check_available()?;
        let Some(host) = buffer.place.host else {
            return Ok(Err(StagingReason::NotHostVisible));
        };
        if buffer.always_in_use {
            return Ok(Err(StagingReason::AlwaysInUse));
        }
        if buffer.host_use.is_running() || buffer.host_use.awaited {
            return Ok(Err(StagingReason::OtherThread));
        }
        let last_use = buffer.last_use;
        if last_use > self.timeline.completed() {
            if last_use > self.timeline.submitted() {
                return Ok(Err(StagingReason::BehindQueuedWrite));
            }
            // Asking the driver can cost more than staging, so after a few "no"s it is asked
            // rarely.
            self.busy_writes = self.busy_writes.wrapping_add(1);
            let ask = large || self.busy_writes <= 8 || self.busy_writes.is_multiple_of(64);
            if !ask || last_use > self.timeline.refresh()? {
                return Ok(Err(StagingReason::InFlight));
            }
        }
        self.invalidate(id)?;
        Ok(Ok(host))
    }

    #[inline]
    fn note_direct_write(&mut self, id: BufferId, range: Range) {
        let buffer = &mut self.buffers[id];
        let (offset, size) = (range.start, range.end - range.start);
        buffer.written.mark(range);
        self.record.note(&buffer.label, Decision::DirectWrite { offset, size });
        self.memory.host_wrote(&buffer.place.at(offset), size, &mut self.record);
    }
}

#[inline]
fn address(place: &Place) -> Address {
    Address { block: place.block, offset: place.offset }
}
