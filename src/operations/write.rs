//! Writes that are small enough to copy under the lock, one at a time or many.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::allocate::{StagingGuard, StagingWait, WaitMode};
use super::create::BufferInner;
use super::device::{DeviceInner, DeviceState, StateGuard};
use crate::error::{Error, Result, ensure, error};
use crate::memory::Location;
use crate::resources::{CopyKind, TextureId, WritePath};
use crate::stats::{Decision, StagingReason, SubmitReason, WaitReason};
use crate::sync::Deadline;
use crate::texels::{SourceRows, TexelBox};
use crate::upload::{
    STREAM_FROM, StagingAllocation, StagingKind, StagingRequest, TextureRegion, Uploader,
};
use crate::util::{Label, Range, WORD};
use crate::vulkan::{DeviceGuard, HostPtr};

pub(crate) const CACHE_LINE: u64 = 64;
/// How many writes ahead a batch starts to fetch what it will touch.
const LOOK_AHEAD: usize = 12;
/// A longer list lets other threads have the lock each time that it has copied this much.
const LONGEST_HOLD: u64 = 1 << 20;

/// Whole words for a buffer, which has room for them.
pub(crate) trait Write {
    fn key(&self) -> &BufferInner;
    fn offset(&self) -> u64;
    fn data(&self) -> &[u8];

    /// Says which write of a list an error is about.
    #[cold]
    fn name_in_error(&self, index: usize, error: Error) -> Error {
        error.during(format_args!("write {index}, to {}", self.key().label))
    }

    /// Gets the copy's cache misses under way. Releasing the lock would have to wait for them.
    #[inline]
    fn prefetch(&self) {
        if let Some(host) = self.key().location.host {
            host.at(self.offset()).prefetch();
            host.at(self.offset() + (self.data().len() as u64).saturating_sub(1)).prefetch();
        }
    }
}

impl DeviceInner {
    /// The write is not empty.
    #[inline]
    pub fn write_small(&self, write: impl Write, wait_mode: WaitMode) -> Result<()> {
        self.gpu.check_not_lost()?;
        write.prefetch();
        let (len, run) = (write.data().len() as u64, [write]);
        // This frees nothing, so it needs none of what `StateGuard` does as it lets go.
        if try_write(&mut self.state.lock(), &run, len)? {
            return Ok(());
        }
        self.lock()?.write_in_a_new_chunk(&run, len, wait_mode)
    }

    /// Makes the writes in order, once all their buffers are found available. `large` makes those
    /// that are not small, with the lock released. An error counts the bytes of all that came before.
    pub fn write_many<W: Write>(
        &self,
        writes: &[W],
        large: impl Fn(&W) -> Result<()>,
    ) -> Result<()> {
        let mut state = self.lock()?;
        state.prepare_for(writes)?;
        let (mut start, mut done) = (0, 0);
        while let Some(first) = writes.get(start) {
            writes.get(start + LOOK_AHEAD).inspect(|later| later.prefetch());
            // Writes that carry on from one another are routed, tracked and queued as one.
            let (mut end, mut len) = (start + 1, first.data().len() as u64);
            while let Some(next) = writes.get(end)
                && std::ptr::eq(next.key(), first.key())
                && next.offset() == first.offset() + len
                && (len + 1..=self.cap.small_write).contains(&(len + next.data().len() as u64))
            {
                (end, len) = (end + 1, len + next.data().len() as u64);
            }
            let run = &writes[start..end];
            let written = match len {
                0 => Ok(()),
                _ if len > self.cap.small_write => state.unlocked(|| large(first)),
                _ => match try_write(&mut state, run, len) {
                    Ok(false) => state.write_in_a_new_chunk(run, len, WaitMode::Wait),
                    outcome => outcome.map(drop),
                },
            };
            written.map_err(|error| error.after_more_writing(done))?;
            if done % LONGEST_HOLD + len >= LONGEST_HOLD {
                state.unlocked(|| ());
            }
            (start, done) = (end, done + len);
        }
        Ok(())
    }
}

impl StateGuard<'_> {
    /// Space for a small write, which belongs to the next submission. Fill it before unlocking.
    pub fn take_from_chunk(&mut self, len: u64, align: u64) -> Result<(Location, HostPtr)> {
        let mut staging_wait = StagingWait::new(self, WaitMode::Wait);
        loop {
            match self.uploader.staging.take_from_chunk(len, align) {
                Some(space) => return Ok(space),
                None => self.open_chunk_or_wait(len, align, &mut staging_wait)?,
            }
        }
    }

    /// Checks the buffers. If their staging can fit at all, waits until it does, so that a timeout
    /// comes before the first byte.
    fn prepare_for(&mut self, writes: &[impl Write]) -> Result<()> {
        let mut staging_wait = StagingWait::new(self, WaitMode::Wait);
        loop {
            let (mut index, mut staged) = (0, 0);
            for same in writes.chunk_by(|a, b| std::ptr::eq(a.key(), b.key())) {
                let key = same[0].key();
                let route = self.resources.write_path(key.id, &key.location, false);
                let route = route.map_err(|error| same[0].name_in_error(index, error))?;
                index += same.len();
                if let WritePath::Staged(_) = route {
                    let space =
                        |write| (Write::data(write).len() as u64).next_multiple_of(CACHE_LINE);
                    staged += same.iter().map(space).sum::<u64>();
                }
            }
            let needs_room = (1..=self.device.cap.bulk_limit).contains(&staged);
            if !needs_room
                || self.staging_kind_for_write(staged)?.1
                || staging_wait.has_earlier_work_finished(self)
            {
                return Ok(());
            }
            self.wait_for_staging(&mut staging_wait)?;
        }
    }

    #[cold]
    fn write_in_a_new_chunk(
        &mut self,
        run: &[impl Write],
        len: u64,
        wait_mode: WaitMode,
    ) -> Result<()> {
        let mut staging_wait = StagingWait::new(self, wait_mode);
        // After a wait the buffer may be idle, and need no staging.
        while !try_write(self, run, len)? {
            self.open_chunk_or_wait(len, CACHE_LINE, &mut staging_wait)?;
        }
        Ok(())
    }

    fn open_chunk_or_wait(
        &mut self,
        len: u64,
        align: u64,
        staging_wait: &mut StagingWait,
    ) -> Result<()> {
        let (kind, _) = self.staging_kind_for_write(len)?;
        let request = StagingRequest { len: self.device.cap.block, unit: len, align, kind };
        let Some(lease) = self.try_allocate_staging(request, |_| false)? else {
            return self.wait_for_staging(staging_wait);
        };
        let serial = self.device.timeline.require_next_submit();
        let DeviceState { memory, uploader: Uploader { staging, .. }, .. } = &mut **self;
        staging.open_chunk(lease, serial, memory);
        Ok(())
    }
}

/// `run` is `len` bytes of one buffer, end to end. Says whether it is done; if not, the page is full.
#[inline(always)]
fn try_write(state: &mut DeviceState, run: &[impl Write], len: u64) -> Result<bool> {
    let (key, start) = (run[0].key(), run[0].offset());
    let route = route(state, key, false)?;
    let DeviceState { resources, memory, uploader: Uploader { staging, batch, .. }, .. } = state;
    let to = key.location.at(start);
    let (location, mut host) = match route {
        WritePath::Direct(host) => {
            resources.buffer(key.id).mark_written(start..start + len);
            (to, host.at(start))
        }
        WritePath::Staged(_) => {
            // A write that carries on from the last is packed against it, so that the two merge. Any
            // other starts a cache line, which bounds the batch to a region for each 64 bytes of cap.
            let align = if batch.buffers.is_continued_by(to.gpu) { WORD } else { CACHE_LINE };
            let Some((from, host)) = staging.take_from_chunk(len, align) else { return Ok(false) };
            batch.buffers.push_run(from.gpu, to.gpu, len, run.len() as u64);
            resources.queue_for_buffer(key.id, start..start + len);
            (from, host)
        }
    };
    for write in run {
        let (offset, size) = (write.offset(), write.data().len() as u64);
        // SAFETY: the bytes are new staging, or in a buffer that is idle and unmapped. Nothing else
        // touches either while the lock is held.
        unsafe { host.write(write.data()) };
        host = host.at(size);
        match route {
            WritePath::Direct(_) => {
                memory.stats.record(&key.label, Decision::DirectWrite { offset, size })
            }
            WritePath::Staged(reason) => {
                memory.stats.record(&key.label, Decision::StagedWrite { offset, size, reason })
            }
        }
    }
    host.fence();
    memory.mark_for_flush(&location, len);
    Ok(true)
}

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
    key: &'a BufferInner,
    kind: CopyKind,
    /// The first byte of the range.
    pub host: HostPtr,
    /// The bytes that a writer must fill before it drops this.
    writes: Range,
    _guard: DeviceGuard<'a>,
}

impl<'a> HostCopy<'a> {
    pub(super) fn begin(
        mut state: StateGuard<'a>,
        key: &'a BufferInner,
        kind: CopyKind,
        host: HostPtr,
        range: Range,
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
        let mut state = self.device.lock_even_if_lost();
        let DeviceState { resources, memory, .. } = &mut *state;
        let (key, offset, size) =
            (self.key, self.writes.start, self.writes.end - self.writes.start);
        if size > 0 {
            resources.buffer(key.id).mark_written(self.writes.clone());
            memory.stats.record(&key.label, Decision::DirectWrite { offset, size });
            memory.mark_for_flush(&key.location.at(offset), size);
        }
        resources.end_host_copy(key.id, self.kind);
        state.update_buffer(key.id, |_| ());
        self.device.changed.notify_all();
    }
}

impl DeviceInner {
    /// Starts a write of `range`, which is not empty.
    pub fn begin_write<'a>(
        &'a self,
        key: &'a BufferInner,
        range: Range,
        wait_mode: WaitMode,
    ) -> Result<Sink<'a>> {
        let mut state = self.lock()?;
        match route(&mut state, key, true)? {
            WritePath::Direct(host) => {
                HostCopy::begin(state, key, CopyKind::Write, host, range).map(Sink::Direct)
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
        let fill = |host| unsafe { pack(rows, 0..len, host) };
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
        let DeviceState { memory, .. } = &mut *state;
        memory.mark_for_flush(lease.location(), size);
        memory.stats.record(
            label,
            Decision::StagedWrite { offset, size, reason: StagingReason::InEncoder },
        );
        Ok(StagingGuard::new(self, lease))
    }

    /// Has the next submit flush what was pushed to a frame ring.
    pub fn note_pushes(&self, key: &BufferInner, pushes: u64, ranges: &[Range]) {
        let DeviceState { memory, .. } = &mut *self.lock_even_if_lost();
        ranges
            .iter()
            .for_each(|it| memory.mark_for_flush(&key.location.at(it.start), it.end - it.start));
        let size = ranges.iter().map(|it| it.end - it.start).sum();
        if pushes > 0 {
            memory.stats.record(&key.label, Decision::FramePushed { pushes, size });
        }
    }
}

#[inline]
pub(super) fn route(
    state: &mut DeviceState,
    key: &BufferInner,
    is_large: bool,
) -> Result<WritePath> {
    let route = state.resources.write_path(key.id, &key.location, is_large)?;
    if matches!(route, WritePath::Direct(host) if !host.coherent) {
        state.resources.buffer(key.id).invalidate(&mut state.memory)?;
    }
    Ok(route)
}

/// Has the next submission copy from staging into `range` of the buffer.
#[inline]
pub(super) fn queue_range(
    state: &mut DeviceState,
    key: &BufferInner,
    from: &Location,
    range: Range,
    reason: StagingReason,
) {
    let (offset, size) = (range.start, range.end - range.start);
    state.uploader.batch.buffers.push(from.gpu, key.location.gpu.plus(offset), size);
    state.resources.queue_for_buffer(key.id, range);
    state.memory.stats.record(&key.label, Decision::StagedWrite { offset, size, reason });
}

pub(crate) enum Target<'a> {
    Buffer { key: &'a BufferInner, start: u64, reason: StagingReason },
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
                state.will_memory_be_freed(),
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
                let DeviceState { memory, .. } = &mut **state;
                piece.host().fence();
                memory.mark_for_flush(piece.location(), piece.len());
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
            let DeviceState { memory, uploader: Uploader { staging, .. }, .. } = &mut **state;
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
        let DeviceState { resources, memory, uploader: Uploader { batch, .. }, .. } = &mut **self;
        memory.mark_for_flush(from, part.end - part.start);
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
                    memory.stats.record(resources.texture(id).label(), staged);
                    offset += size;
                }
            }
        }
        Ok(())
    }
}

impl DeviceInner {
    /// Queues a write of a box, which is not empty.
    #[cfg_attr(
        not(feature = "tracing"),
        expect(unused_variables, reason = "the label is for the span")
    )]
    pub fn write_texture(
        &self,
        id: TextureId,
        texels: TexelBox,
        rows: &SourceRows<'_>,
        label: &Label,
    ) -> Result<()> {
        let (len, target) = (texels.tight_size(), Target::Texture { id, texels });
        let lock = || {
            self.lock()
                .and_then(|mut state| state.resources.texture(id).check_alive().map(|()| state))
        };
        if len <= self.cap.small_write {
            let mut state = lock()?;
            let (from, host) = state.take_from_chunk(len, TexelBox::STAGING_ALIGNMENT)?;
            // SAFETY: the page just gave these bytes, and nothing reads them before a submit.
            unsafe { pack(rows, 0..len, host) };
            return state.queue(&target, &from, 0..len);
        }
        span!("write", label = label.get(), size = len);
        let mut upload = StagedWrite::begin(lock()?, target, len, WaitMode::Wait)?;
        while let Some((host, part)) = upload.next_piece()? {
            // SAFETY: the piece is this long, and ours alone until the next call.
            unsafe { pack(rows, part, host) };
        }
        Ok(())
    }
}

/// Copies a range of whole rows, with no padding between them.
///
/// # Safety
/// As for [`HostPtr::write`], for that many bytes.
pub(super) unsafe fn pack(rows: &SourceRows<'_>, part: Range, mut to: HostPtr) {
    for run in rows.runs(part) {
        // SAFETY: the runs add up to the range, which the contract covers.
        to = unsafe { to.write_rows(run) };
    }
    to.fence();
}

fn never_fits(len: u64, bulk_limit: u64) -> Error {
    error!(
        OutOfMemory,
        "{len} bytes cannot be staged at once: the staging cap leaves {bulk_limit} for one write"
    )
}
