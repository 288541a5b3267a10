//! The way of a write to a buffer: route it, then copy it straight in, or stage it and queue it.

use std::sync::Arc;

use super::leases::Stall;
use super::locked::{Locked, State};
use super::upload::Target;
use super::{BufferKey, Leased, Patience, Shared, Upload};
use crate::error::Result;
use crate::host::HostPtr;
use crate::label::Label;
use crate::memory::Place;
use crate::record::{Decision, StagingReason};
use crate::resources::{CopyKind, Route};
use crate::texels::{Rows, TexelBox};
use crate::track::{Range, Written};
use crate::upload::{Term, Want};

const CACHE_LINE: u64 = 64;

/// Where a write that is filled with no lock held goes.
#[expect(clippy::large_enum_variant, reason = "a box would be an allocation for each write")]
pub(crate) enum Sink<'a> {
    Direct(HostCopy<'a>),
    Staged(Upload<'a>),
}

/// The right to copy to or from a buffer's memory with no lock held.
///
/// While it lives the memory stays allocated, nothing else on the CPU writes it, and submits that
/// use the buffer wait.
pub(crate) struct HostCopy<'a> {
    shared: &'a Shared,
    key: &'a BufferKey,
    kind: CopyKind,
    /// The first byte of the range.
    pub host: HostPtr,
    /// The bytes that a writer must fill before it drops this.
    writes: Range,
}

impl<'a> HostCopy<'a> {
    pub(super) fn begin(
        state: &mut Locked<'a>,
        key: &'a BufferKey,
        kind: CopyKind,
        host: HostPtr,
        range: &Range,
    ) -> Self {
        state.resources.begin_host_copy(key.id, kind);
        let writes = if kind == CopyKind::Write { range.clone() } else { 0..0 };
        Self { shared: state.shared, key, kind, host: host.at(range.start), writes }
    }

    /// Ends a write that has not touched a byte, so that none counts as written.
    pub fn abandon(mut self) {
        self.writes = 0..0;
    }
}

impl Drop for HostCopy<'_> {
    fn drop(&mut self) {
        self.host.fence();
        let state = &mut *self.shared.lock_even_if_lost();
        if !self.writes.is_empty() {
            note_direct_write(state, self.key, self.writes.clone());
        }
        state.resources.end_host_copy(self.key.id, self.kind, &mut state.record);
        self.shared.changed.notify_all();
    }
}

impl Shared {
    /// A write small enough to copy under the lock. `data` is not empty, and fits in the buffer.
    #[inline]
    pub fn write_small(
        &self,
        key: &BufferKey,
        offset: u64,
        data: &[u8],
        patience: Patience,
    ) -> Result<()> {
        self.gpu.check_not_lost()?;
        // This frees nothing, so it needs none of what `Locked` does as it lets go.
        if try_write_small(&mut self.state.lock(), key, offset, data)? {
            return Ok(());
        }
        self.write_small_on_a_new_page(key, offset, data, patience)
    }

    /// Starts a write of `range`, which is not empty.
    pub fn begin_write<'a>(
        &'a self,
        key: &'a BufferKey,
        range: Range,
        patience: Patience,
    ) -> Result<Sink<'a>> {
        let mut state = self.lock()?;
        match route(&mut state, key, true)? {
            Route::Direct(host) => {
                Ok(Sink::Direct(HostCopy::begin(&mut state, key, CopyKind::Write, host, &range)))
            }
            Route::Staged(reason) => {
                let target = Target::Buffer { key, start: range.start, reason };
                Upload::begin(state, target, range.end - range.start, patience).map(Sink::Staged)
            }
        }
    }

    /// Stages data for an encoder to copy to `offset` of the buffer with this label.
    pub fn stage_bytes(
        self: &Arc<Self>,
        data: &[u8],
        label: &Label,
        offset: u64,
    ) -> Result<Leased> {
        // SAFETY: the lease is as long as the data, and new.
        self.stage(data.len() as u64, CACHE_LINE, label, offset, |host| unsafe { host.write(data) })
    }

    /// Stages tight rows for an encoder to copy to the texture with this label.
    pub fn stage_rows(
        self: &Arc<Self>,
        rows: &Rows<'_>,
        len: u64,
        label: &Label,
    ) -> Result<Leased> {
        // SAFETY: the lease is as long as the rows, and new.
        let fill = |host| unsafe { super::textures::pack(rows, 0..len, host) };
        self.stage(len, TexelBox::STAGING_ALIGNMENT, label, 0, fill)
    }

    fn stage(
        self: &Arc<Self>,
        size: u64,
        align: u64,
        label: &Label,
        offset: u64,
        fill: impl FnOnce(HostPtr),
    ) -> Result<Leased> {
        let mut state = self.lock()?;
        let lease = state.lease_whole(size, align, Term::Held)?;
        state.unlocked(|| fill(lease.host()));
        lease.host().fence();
        let State { memory, record, .. } = &mut *state;
        memory.host_wrote(lease.place(), size, record);
        record
            .note(label, Decision::StagedWrite { offset, size, reason: StagingReason::InEncoder });
        Ok(Leased::new(self, lease))
    }

    #[cold]
    fn write_small_on_a_new_page(
        &self,
        key: &BufferKey,
        offset: u64,
        data: &[u8],
        patience: Patience,
    ) -> Result<()> {
        let (mut state, len) = (self.lock()?, data.len() as u64);
        let mut stall = Stall::new(&state, patience);
        // After each wait the buffer may be idle, and need no staging.
        while !try_write_small(&mut state, key, offset, data)? {
            if let Some((from, host)) = state.try_new_page(len, CACHE_LINE)? {
                // The page has given these bytes whatever the buffer has become meanwhile.
                let reason = match route(&mut state, key, false)? {
                    Route::Staged(reason) => reason,
                    Route::Direct(_) => continue,
                };
                // SAFETY: the page just gave these bytes, and nothing reads them before a submit.
                unsafe { stage_small(&mut state, key, offset, data, (from, host), reason) };
                return Ok(());
            }
            state.wait_for_staging(&mut stall)?;
        }
        Ok(())
    }
}

impl Locked<'_> {
    /// Space for a small write, which belongs to the next submission. Fill it before unlocking.
    pub fn take_from_page(
        &mut self,
        len: u64,
        align: u64,
        patience: Patience,
    ) -> Result<(Place, HostPtr)> {
        let mut stall = Stall::new(self, patience);
        loop {
            if let Some(space) = self.staging.take_from_page(len, align) {
                return Ok(space);
            }
            if let Some(space) = self.try_new_page(len, align)? {
                return Ok(space);
            }
            self.wait_for_staging(&mut stall)?;
        }
    }

    fn try_new_page(&mut self, len: u64, align: u64) -> Result<Option<(Place, HostPtr)>> {
        let (term, _) = self.term_for_write(len)?;
        let want = Want { len: self.shared.cap.block, unit: len, align, term };
        let Some(lease) = self.try_lease(want, |_| false)? else { return Ok(None) };
        let serial = self.shared.timeline.claim_next();
        let State { staging, memory, .. } = &mut **self;
        staging.open_page(lease, serial, memory);
        Ok(staging.take_from_page(len, align))
    }
}

/// Says whether it is done. If not, the page has no room.
#[inline]
fn try_write_small(state: &mut State, key: &BufferKey, offset: u64, data: &[u8]) -> Result<bool> {
    let len = data.len() as u64;
    match route(state, key, false)? {
        Route::Direct(host) => {
            // SAFETY: the range is in the buffer, which is idle and unmapped, and the lock keeps it so.
            unsafe { host.at(offset).write(data) };
            host.fence();
            note_direct_write(state, key, offset..offset + len);
        }
        Route::Staged(reason) => {
            // A write that carries on from the last is packed against it, so that the two merge. Any
            // other starts a cache line, which bounds the batch to a region for each 64 bytes of cap.
            let carries_on = state.batch.ranges.is_continued_by(key.place.gpu.plus(offset));
            let align = if carries_on { Written::WORD } else { CACHE_LINE };
            let Some(space) = state.staging.take_from_page(len, align) else { return Ok(false) };
            // SAFETY: the page just gave these bytes, and nothing reads them before a submit.
            unsafe { stage_small(state, key, offset, data, space, reason) };
        }
    }
    Ok(true)
}

/// # Safety
/// `space` is staging for `data`, and nothing else is using it.
#[inline]
unsafe fn stage_small(
    state: &mut State,
    key: &BufferKey,
    offset: u64,
    data: &[u8],
    (from, host): (Place, HostPtr),
    reason: StagingReason,
) {
    // SAFETY: by the contract.
    unsafe { host.write(data) };
    host.fence();
    state.memory.host_wrote(&from, data.len() as u64, &mut state.record);
    queue_range(state, key, &from, offset..offset + data.len() as u64, reason);
}

#[inline]
fn route(state: &mut State, key: &BufferKey, worth_asking: bool) -> Result<Route> {
    let route = state.resources.route(key.id, &key.place, worth_asking)?;
    if matches!(route, Route::Direct(host) if !host.coherent) {
        state.resources.buffer(key.id).invalidate(&state.memory, &mut state.record)?;
    }
    Ok(route)
}

/// Has the next submission copy from staging into `range` of the buffer.
#[inline]
pub(super) fn queue_range(
    state: &mut State,
    key: &BufferKey,
    from: &Place,
    range: Range,
    reason: StagingReason,
) {
    let (offset, size) = (range.start, range.end - range.start);
    state.batch.ranges.push(from.gpu, key.place.gpu.plus(offset), size);
    state.resources.queue_for_buffer(key.id, range);
    state.record.note(&key.label, Decision::StagedWrite { offset, size, reason });
}

#[inline]
fn note_direct_write(state: &mut State, key: &BufferKey, range: Range) {
    let (offset, size) = (range.start, range.end - range.start);
    state.resources.buffer(key.id).mark_written(range);
    state.record.note(&key.label, Decision::DirectWrite { offset, size });
    state.memory.host_wrote(&key.place.at(offset), size, &mut state.record);
}
