//! Writes that are filled with no lock held: straight into a buffer, or into staging.

use std::sync::Arc;

use super::allocate::{StagingGuard, WaitMode};
use super::create::BufferKey;
use super::device::{DeviceInner, DeviceState, StateGuard};
use super::upload::{StagedWrite, Target};
use super::write::CACHE_LINE;
use crate::error::Result;
use crate::memory::Location;
use crate::resources::{CopyKind, WritePath};
use crate::stats::{Decision, StagingReason};
use crate::texels::{SourceRows, TexelBox};
use crate::upload::StagingKind;
use crate::util::{Label, Range};
use crate::vulkan::{DeviceGuard, HostPtr};

/// Where a write that is filled with no lock held goes.
#[expect(clippy::large_enum_variant, reason = "a box would be an allocation for each write")]
pub(crate) enum Sink<'a> {
    Direct(HostCopy<'a>),
    Staged(StagedWrite<'a>),
    Loaded(&'a mut (dyn Pieces + Send + Sync)),
}

/// Memory that a write fills in turn.
pub(crate) trait Pieces {
    /// Takes the last piece as filled, and gives the next: its first byte, and its part of the write.
    /// It is the caller's alone until the next call.
    fn next_piece(&mut self) -> Result<Option<(HostPtr, Range)>>;
}

/// The right to copy to or from a buffer's memory with no lock held.
///
/// While it lives the memory stays allocated, nothing else on the CPU writes it, and submits that
/// use the buffer wait.
pub(crate) struct HostCopy<'a> {
    device: &'a DeviceInner,
    key: &'a BufferKey,
    kind: CopyKind,
    /// The first byte of the range.
    pub host: HostPtr,
    /// The bytes that a writer must fill before it drops this.
    writes: Range,
    _guard: DeviceGuard<'a>,
}

impl<'a> HostCopy<'a> {
    pub(super) fn begin(
        state: &mut StateGuard<'a>,
        key: &'a BufferKey,
        kind: CopyKind,
        host: HostPtr,
        range: &Range,
    ) -> Result<Self> {
        let _guard = state.device.gpu.keep_open()?;
        state.resources.begin_host_copy(key.id, kind);
        let writes = if kind == CopyKind::Write { range.clone() } else { 0..0 };
        Ok(Self { device: state.device, key, kind, host: host.at(range.start), writes, _guard })
    }

    /// Ends a write that has not touched a byte, so that none counts as written.
    pub fn abandon(mut self) {
        self.writes = 0..0;
    }
}

impl Drop for HostCopy<'_> {
    fn drop(&mut self) {
        self.host.fence();
        let DeviceState { resources, memory, stats, .. } = &mut *self.device.lock_even_if_lost();
        let (key, offset, size) =
            (self.key, self.writes.start, self.writes.end - self.writes.start);
        if size > 0 {
            resources.buffer(key.id).mark_written(self.writes.clone());
            stats.record(&key.label, Decision::DirectWrite { offset, size });
            memory.mark_for_flush(&key.location.at(offset), size, stats);
        }
        resources.end_host_copy(key.id, self.kind, stats);
        self.device.changed.notify_all();
    }
}

impl DeviceInner {
    /// Starts a write of `range`, which is not empty.
    pub fn begin_write<'a>(
        &'a self,
        key: &'a BufferKey,
        range: Range,
        wait_mode: WaitMode,
    ) -> Result<Sink<'a>> {
        let mut state = self.lock()?;
        match route(&mut state, key, true)? {
            WritePath::Direct(host) => {
                HostCopy::begin(&mut state, key, CopyKind::Write, host, &range).map(Sink::Direct)
            }
            WritePath::Staged(reason) => {
                let target = Target::Buffer { key, start: range.start, reason };
                StagedWrite::begin(state, target, range.end - range.start, wait_mode)
                    .map(Sink::Staged)
            }
        }
    }

    /// Stages data for an encoder to copy to `offset` of the buffer with this label.
    pub fn stage_bytes(
        self: &Arc<Self>,
        data: &[u8],
        label: &Label,
        offset: u64,
    ) -> Result<StagingGuard> {
        // SAFETY: the lease is as long as the data, and new.
        self.stage(data.len() as u64, CACHE_LINE, label, offset, |host| unsafe { host.write(data) })
    }

    /// Stages tight rows for an encoder to copy to the texture with this label.
    pub fn stage_rows(
        self: &Arc<Self>,
        rows: &SourceRows<'_>,
        len: u64,
        label: &Label,
    ) -> Result<StagingGuard> {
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
    ) -> Result<StagingGuard> {
        span!("write", label = label.get(), size);
        let mut state = self.lock()?;
        let lease = state.allocate_staging(size, align, StagingKind::UserOwned)?;
        state.unlocked(|| fill(lease.host()));
        lease.host().fence();
        let DeviceState { memory, stats, .. } = &mut *state;
        memory.mark_for_flush(lease.location(), size, stats);
        stats.record(
            label,
            Decision::StagedWrite { offset, size, reason: StagingReason::InEncoder },
        );
        Ok(StagingGuard::new(self, lease))
    }

    /// Has the next submit flush what was pushed to a frame ring.
    pub fn note_pushes(&self, key: &BufferKey, pushes: u64, ranges: &[Range]) {
        let DeviceState { memory, stats, .. } = &mut *self.lock_even_if_lost();
        ranges.iter().for_each(|it| {
            memory.mark_for_flush(&key.location.at(it.start), it.end - it.start, stats)
        });
        let size = ranges.iter().map(|it| it.end - it.start).sum();
        if pushes > 0 {
            stats.record(&key.label, Decision::FramePushed { pushes, size });
        }
    }
}

#[inline]
pub(super) fn route(state: &mut DeviceState, key: &BufferKey, is_large: bool) -> Result<WritePath> {
    let route = state.resources.route(key.id, &key.location, is_large)?;
    if matches!(route, WritePath::Direct(host) if !host.coherent) {
        state.resources.buffer(key.id).invalidate(&state.memory, &mut state.stats)?;
    }
    Ok(route)
}

/// Has the next submission copy from staging into `range` of the buffer.
#[inline]
pub(super) fn queue_range(
    state: &mut DeviceState,
    key: &BufferKey,
    from: &Location,
    range: Range,
    reason: StagingReason,
) {
    let (offset, size) = (range.start, range.end - range.start);
    state.batch.buffers.push(from.gpu, key.location.gpu.plus(offset), size);
    state.resources.queue_for_buffer(key.id, range);
    state.stats.record(&key.label, Decision::StagedWrite { offset, size, reason });
}
