//! Writing to buffers and textures: `write_buffer`, `write_texture` and their relatives.
//!
//! A write is **direct** if the CPU can reach the buffer and nothing else is using it, as is usual on
//! a GPU with unified memory. The bytes are copied straight in. Any other write is **staged**: the
//! bytes go to host-visible staging, and a copy is queued for the start of the next submission.
//!
//! How that is done depends on the size. At the default staging cap of 32 MiB:
//!
//! | size | its staging | is queued |
//! |---|---|---|
//! | up to 64 KiB | the next bytes of a chunk that small writes share, filled under the lock | at once |
//! | under 8 MiB | all allocated before the first byte, and filled with no lock | all together |
//! | up to 28 MiB | all allocated before the first byte | piece by piece, with submits between |
//! | more | 28 MiB once all earlier work has finished, then more as it is freed | piece by piece |
//!
//! A write of up to 28 MiB is still queued all together if its buffer is host-visible, or if it is a
//! `try_write_buffer`.

use std::sync::Arc;

use smallvec::SmallVec;

use super::allocate::{StagingGuard, StagingWait, WaitMode};
use super::create::{BufferInner, TextureInner};
use super::device::{DeviceInner, DeviceState, StateGuard};
use super::writer::{Pieces, Writer};
use crate::error::{Error, Result, ensure, error};
use crate::memory::Location;
use crate::resources::{CopyKind, TextureId, WritePath};
use crate::stats::{Decision, StagingReason, SubmitReason, WaitReason};
use crate::sync::Deadline;
use crate::texels::{SourceRows, TexelBox};
use crate::upload::{StagingAllocation, StagingKind, StagingRequest, TextureRegion, Uploader};
use crate::util::{Label, Range, WORD};
use crate::vulkan::{DeviceGuard, HostPtr};

/// Small writes start on a cache line of staging, so the cap also bounds how many can be queued.
const CACHE_LINE: u64 = 64;
/// How many writes ahead a list of writes starts to prefetch.
const LOOK_AHEAD: usize = 12;
/// A list of writes lets other threads have the lock each time that it has copied this many bytes.
const LONGEST_HOLD: u64 = 1 << 20;
/// A smaller write gains less from overlapping with the GPU's copy than the extra submits cost.
const STREAM_FROM: u64 = 8 << 20;

/// One of the writes of [`Queue::write_buffers`](crate::Queue::write_buffers).
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct BufferWrite<'a> {
    pub(crate) buffer: &'a BufferInner,
    pub(crate) offset: u64,
    pub(crate) data: &'a [u8],
}

impl BufferInner {
    /// Fills `range`, which is whole words of the buffer, with `data` and then zeros.
    #[inline]
    pub fn write(&self, range: Range, data: &[u8], mode: WaitMode) -> Result<()> {
        let (device, len) = (&*self.device, range.end - range.start);
        if len == 0 || len > device.cap.small_write || len != data.len() as u64 {
            return self.write_with(range, mode, |writer| writer.write(data));
        }
        device.gpu.check_not_lost()?;
        let run = [BufferWrite { buffer: self, offset: range.start, data }];
        run[0].prefetch();
        // This frees nothing, so it takes the bare lock, which is cheaper than a `StateGuard`.
        if device.state.lock().try_small_write(&run, len)? {
            return Ok(());
        }
        device.lock()?.write_in_a_new_chunk(&run, len, mode)
    }

    /// Replaces `range`, which is whole words of the buffer, with what `fill` writes and then zeros.
    /// No lock is held while `fill` runs. Large writes come here too.
    pub fn write_with(
        &self,
        range: Range,
        mode: WaitMode,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<()>,
    ) -> Result<()> {
        let len = range.end - range.start;
        span!("write", label = self.label.get(), size = len);
        let (mut direct, mut staged);
        let pieces: Option<&mut (dyn Pieces + Send + Sync)> = if len == 0 {
            self.with_state(|it| it.check_available()).map(|()| None)?
        } else {
            let mut state = self.device.lock()?;
            match state.write_path(self, true)? {
                WritePath::Direct(host) => {
                    direct = HostCopy::begin(state, self, CopyKind::Write, host, range.clone())?;
                    Some(&mut direct)
                }
                WritePath::Staged(reason) => {
                    let target = WriteTarget::Buffer { buffer: self, start: range.start, reason };
                    staged = StagedWrite::begin(state, target, len, mode)?;
                    Some(&mut staged)
                }
            }
        };
        let mut writer = Writer::new(range, pieces);
        match fill(&mut writer) {
            // An error before the first byte changes nothing.
            Err(error) if writer.remaining() == len => {
                writer.abandon();
                Err(error)
            }
            filled => writer.finish().and(filled.map_err(|error| error.after_writing(len))),
        }
    }

    /// Puts `data` in staging, for an encoder to copy to `offset` at a point among its commands.
    pub fn stage_for_encoder(&self, offset: u64, data: &[u8]) -> Result<StagingGuard> {
        // SAFETY: the staging is new, and as long as the data.
        let fill = |host: HostPtr| unsafe { host.write(data) };
        self.device.stage_for_encoder(&self.label, offset, data.len() as u64, CACHE_LINE, fill)
    }
}

impl TextureInner {
    /// Queues a write of a box. It is always staged, since only the GPU knows how texels are tiled.
    pub fn write(&self, texels: TexelBox, rows: &SourceRows) -> Result<()> {
        let (len, target) = (texels.tight_size(), WriteTarget::Texture { id: self.id, texels });
        let lock = || {
            let mut state = self.device.lock()?;
            state.resources.texture(self.id).check_alive().map(|()| state)
        };
        if len == 0 {
            return lock().map(drop);
        }
        if len <= self.device.cap.small_write {
            let (mut state, align) = (lock()?, TexelBox::STAGING_ALIGNMENT);
            let mut wait = StagingWait::new(&state, WaitMode::Wait);
            loop {
                if let Some((from, host)) = state.uploader.staging.take_from_chunk(len, align) {
                    // SAFETY: these bytes of the chunk are new, and nothing reads them before a submit.
                    unsafe { pack_rows(rows, 0..len, host) };
                    return state.queue_copy(&target, &from, 0..len);
                }
                state.open_chunk_or_wait(len, align, &mut wait)?;
            }
        }
        span!("write", label = self.label.get(), size = len);
        let mut write = StagedWrite::begin(lock()?, target, len, WaitMode::Wait)?;
        while let Some((host, part)) = write.next_piece()? {
            // SAFETY: the piece is this long, and ours alone until the next call.
            unsafe { pack_rows(rows, part, host) };
        }
        Ok(())
    }

    /// Puts `len` bytes of tight rows in staging, for an encoder to copy at a point among its commands.
    pub fn stage_for_encoder(&self, rows: &SourceRows, len: u64) -> Result<StagingGuard> {
        // SAFETY: the staging is new, and as long as the rows.
        let fill = |host| unsafe { pack_rows(rows, 0..len, host) };
        self.device.stage_for_encoder(&self.label, 0, len, TexelBox::STAGING_ALIGNMENT, fill)
    }
}

/// Copies a range of whole rows, with no padding between them. `finish_host_write` must follow.
///
/// # Safety
/// As for [`HostPtr::write`], for that many bytes.
unsafe fn pack_rows(rows: &SourceRows, part: Range, to: HostPtr) {
    // SAFETY: the runs add up to the range, which the contract covers.
    rows.runs(part).fold(to, |to, run| unsafe { to.write_rows(run) });
}

impl DeviceInner {
    /// Makes the writes in order, once all their buffers are found to be available. An error counts
    /// the bytes of the writes that came before it.
    pub fn write_many(&self, writes: &[BufferWrite]) -> Result<()> {
        let mut state = self.lock()?;
        state.check_and_wait_for_room(writes)?;
        let (mut start, mut done) = (0, 0);
        while let Some(&BufferWrite { buffer, offset, data }) = writes.get(start) {
            writes.get(start + LOOK_AHEAD).inspect(|later| later.prefetch());
            // Small writes that carry on from one another are tracked and queued as one.
            let (mut end, mut len) = (start + 1, data.len() as u64);
            while let Some(next) = writes.get(end)
                && std::ptr::eq(next.buffer, buffer)
                && next.offset == offset + len
                && (len + 1..=self.cap.small_write).contains(&(len + next.data.len() as u64))
            {
                (end, len) = (end + 1, len + next.data.len() as u64);
            }
            let run = &writes[start..end];
            let written = match len {
                0 => Ok(()),
                _ if len > self.cap.small_write => {
                    state.unlocked(|| buffer.write(offset..offset + len, data, WaitMode::Wait))
                }
                _ => match state.try_small_write(run, len) {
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

    /// Allocates `size` bytes of staging for an encoder to keep, and has `fill` fill them.
    fn stage_for_encoder(
        self: &Arc<Self>,
        label: &Label,
        offset: u64,
        size: u64,
        align: u64,
        fill: impl FnOnce(HostPtr),
    ) -> Result<StagingGuard> {
        span!("write", label = label.get(), size);
        let mut state = self.lock()?;
        let staging = state.allocate_staging(size, align, StagingKind::UserOwned)?;
        state.unlocked(|| fill(staging.host()));
        state.finish_host_write(staging.location(), size);
        state.note_event(
            label,
            Decision::StagedWrite { offset, size, reason: StagingReason::InEncoder },
        );
        Ok(StagingGuard::new(self, staging))
    }
}

impl BufferWrite<'_> {
    /// Says in an error which write of a list it is about.
    #[cold]
    pub(crate) fn name_in_error(&self, index: usize, error: Error) -> Error {
        error.during(format_args!("write {index}, to {}", self.buffer.label))
    }

    /// Starts the cache misses of a direct write early, since releasing the lock has to wait for them.
    #[inline]
    fn prefetch(&self) {
        if let Some(host) = self.buffer.location.host {
            host.at(self.offset).prefetch();
            host.at(self.offset + (self.data.len() as u64).saturating_sub(1)).prefetch();
        }
    }
}

impl DeviceState {
    /// Chooses between a direct write and a staged one, and gets the buffer ready for a direct one.
    #[inline]
    fn write_path(&mut self, buffer: &BufferInner, is_large: bool) -> Result<WritePath> {
        let path = self.resources.write_path(buffer.id, &buffer.location, is_large)?;
        if matches!(path, WritePath::Direct(host) if !host.coherent) {
            self.invalidate(buffer.id)?;
        }
        Ok(path)
    }

    /// Makes a small write under the lock. `run` is one or more writes that lie end to end in one
    /// buffer, and come to `len` bytes. Returns false if they must be staged and the chunk is full.
    #[inline(always)]
    fn try_small_write(&mut self, run: &[BufferWrite], len: u64) -> Result<bool> {
        let (buffer, start) = (run[0].buffer, run[0].offset);
        let (path, to) = (self.write_path(buffer, false)?, buffer.location.at(start));
        let (location, mut host) = match path {
            WritePath::Direct(host) => {
                self.resources.buffer(buffer.id).mark_written(start..start + len);
                (to, host.at(start))
            }
            WritePath::Staged(_) => {
                // A write that carries on from the last is packed against it, so that the two merge.
                let Uploader { staging, batch, .. } = &mut self.uploader;
                let align = if batch.buffers.is_continued_by(to.gpu) { WORD } else { CACHE_LINE };
                let Some((from, host)) = staging.take_from_chunk(len, align) else {
                    return Ok(false);
                };
                batch.buffers.push_run(from.gpu, to.gpu, len, run.len() as u64);
                self.resources.queue_for_buffer(buffer.id, start..start + len);
                (from, host)
            }
        };
        for &BufferWrite { offset, data, .. } in run {
            let (label, size) = (&buffer.label, data.len() as u64);
            // SAFETY: the bytes are new staging, or in a buffer that is idle and unmapped. Nothing else
            // touches either while the lock is held.
            unsafe { host.write(data) };
            host = host.at(size);
            match path {
                WritePath::Direct(_) => {
                    self.note_event(label, Decision::DirectWrite { offset, size })
                }
                WritePath::Staged(reason) => {
                    self.note_event(label, Decision::StagedWrite { offset, size, reason })
                }
            }
        }
        self.finish_host_write(&location, len);
        Ok(true)
    }

    /// Queues the copy of one part of a write, which this thread has put in staging at `from`.
    fn queue_copy(&mut self, target: &WriteTarget, from: &Location, part: Range) -> Result<()> {
        self.finish_host_write(from, part.end - part.start);
        match *target {
            WriteTarget::Buffer { buffer, start, reason } => {
                self.resources.buffer(buffer.id).check_available()?;
                self.queue_buffer_copy(buffer, from, start + part.start..start + part.end, reason);
            }
            WriteTarget::Texture { id, texels } => {
                self.resources.texture(id).check_alive()?;
                self.resources.queue_for_texture(id);
                let (overwrites, row) = (texels.covers_its_subresources(), texels.row_size());
                let (texture, reason) = (self.resources.texture(id), StagingReason::Texture);
                let mut offset = part.start;
                for texels in texels.split(part.start / row..part.end / row) {
                    let (from, size) = (from.gpu.plus(offset - part.start), texels.tight_size());
                    let image = texture.image;
                    self.uploader.batch.textures.push(TextureRegion {
                        image,
                        texture: id,
                        texels,
                        from,
                        overwrites,
                    });
                    self.memory
                        .stats
                        .record(&texture.label, Decision::StagedWrite { offset, size, reason });
                    offset += size;
                }
            }
        }
        Ok(())
    }

    /// Has the next submission copy from staging into `range` of the buffer.
    pub fn queue_buffer_copy(
        &mut self,
        buffer: &BufferInner,
        from: &Location,
        range: Range,
        reason: StagingReason,
    ) {
        let (offset, size) = (range.start, range.end - range.start);
        self.uploader.batch.buffers.push(from.gpu, buffer.at(offset), size);
        self.resources.queue_for_buffer(buffer.id, range);
        self.note_event(&buffer.label, Decision::StagedWrite { offset, size, reason });
    }

    /// Has bytes that this thread wrote to mapped memory reach the GPU by the next submit. Bytes that
    /// are abandoned need this too, or their cache lines could land on the memory's next owner.
    #[inline]
    pub fn finish_host_write(&mut self, location: &Location, len: u64) {
        location.host.inspect(|host| host.fence());
        self.memory.mark_for_flush(location, len);
    }
}

impl StateGuard<'_> {
    /// Makes a small write that found the chunk full.
    #[cold]
    fn write_in_a_new_chunk(
        &mut self,
        run: &[BufferWrite],
        len: u64,
        mode: WaitMode,
    ) -> Result<()> {
        let mut wait = StagingWait::new(self, mode);
        // After a wait the buffer may be idle, and need no staging.
        while !self.try_small_write(run, len)? {
            self.open_chunk_or_wait(len, CACHE_LINE, &mut wait)?;
        }
        Ok(())
    }

    /// Opens a chunk with room for at least `len` bytes or, at the cap, waits for staging.
    fn open_chunk_or_wait(&mut self, len: u64, align: u64, wait: &mut StagingWait) -> Result<()> {
        let (kind, _) = self.staging_limit_for(len)?;
        let request = StagingRequest { len: self.device.cap.block, unit: len, align, kind };
        let Some(chunk) = self.try_allocate_staging(request, |_| false)? else {
            return self.wait_for_staging(wait);
        };
        let (serial, state) = (self.device.timeline.require_next_submit(), &mut **self);
        state.uploader.staging.open_chunk(chunk, serial, &mut state.memory);
        Ok(())
    }

    /// Checks the buffers of a list of writes. If the list's staging can fit under the cap at all, waits
    /// until it does, so that a timeout comes before the first byte.
    fn check_and_wait_for_room(&mut self, writes: &[BufferWrite]) -> Result<()> {
        let mut wait = StagingWait::new(self, WaitMode::Wait);
        loop {
            let (mut index, mut staged) = (0, 0);
            for same in writes.chunk_by(|a, b| std::ptr::eq(a.buffer, b.buffer)) {
                let path =
                    self.resources.write_path(same[0].buffer.id, &same[0].buffer.location, false);
                if let WritePath::Staged(_) = path.map_err(|it| same[0].name_in_error(index, it))? {
                    let sizes = same.iter().map(|it| it.data.len() as u64);
                    staged += sizes.map(|size| size.next_multiple_of(CACHE_LINE)).sum::<u64>();
                }
                index += same.len();
            }
            if staged == 0 || staged > self.device.cap.bulk_limit {
                return Ok(());
            }
            let (_, fits) = self.staging_limit_for(staged)?;
            if fits || wait.has_earlier_work_finished(self) {
                return Ok(());
            }
            self.wait_for_staging(&mut wait)?;
        }
    }

    /// How much of the cap this thread may use for a write of `len` bytes, and whether all of it fits.
    /// If it does not, the driver is asked whether more work has finished.
    fn staging_limit_for(&mut self, len: u64) -> Result<(StagingKind, bool)> {
        let timeline = &self.device.timeline;
        let ask = |state: &mut DeviceState| {
            state.uploader.staging.total_limit_for_write(
                len,
                timeline.submitted() + 1,
                &mut state.memory,
            )
        };
        match ask(self) {
            (_, false) => self.reclaim().map(|()| ask(self)),
            fits => Ok(fits),
        }
    }
}

/// A copy between the CPU and a buffer's own memory that runs with no lock held: a direct write that is
/// not small, or a direct read.
///
/// While it lives, the memory stays allocated, other writes to the buffer are staged, and submits that
/// use the buffer wait. Dropping it completes the write.
pub(super) struct HostCopy<'a> {
    buffer: &'a BufferInner,
    kind: CopyKind,
    /// The buffer's first byte.
    host: HostPtr,
    range: Range,
    /// Whether a `Writer` has been given the range, and so will fill all of it.
    is_opened: bool,
    _guard: DeviceGuard<'a>,
}

impl<'a> HostCopy<'a> {
    /// Marks the buffer as having a host copy, and releases the lock.
    pub fn begin(
        mut state: StateGuard<'a>,
        buffer: &'a BufferInner,
        kind: CopyKind,
        host: HostPtr,
        range: Range,
    ) -> Result<Self> {
        let _guard = state.device.gpu.keep_open()?;
        state.resources.begin_host_copy(buffer.id, kind);
        Ok(Self { buffer, kind, host, range, is_opened: false, _guard })
    }
}

/// A direct write is a single piece.
impl Pieces for HostCopy<'_> {
    fn next_piece(&mut self) -> Result<Option<(HostPtr, Range)>> {
        let is_first = !std::mem::replace(&mut self.is_opened, true);
        Ok(is_first.then(|| (self.host.at(self.range.start), self.range.clone())))
    }
}

impl Drop for HostCopy<'_> {
    fn drop(&mut self) {
        let BufferInner { device, id, location, label, .. } = self.buffer;
        let mut state = device.lock_even_if_lost();
        state.resources.end_host_copy(*id, self.kind);
        if self.is_opened {
            let (offset, size) = (self.range.start, self.range.end - self.range.start);
            state.resources.buffer(*id).mark_written(self.range.clone());
            state.note_event(label, Decision::DirectWrite { offset, size });
            state.finish_host_write(&location.at(offset), size);
        }
        // The buffer may have been destroyed during the copy.
        state.update_buffer(*id, |_| ());
        device.changed.notify_all();
    }
}

/// Where a staged write goes.
enum WriteTarget<'a> {
    Buffer { buffer: &'a BufferInner, start: u64, reason: StagingReason },
    Texture { id: TextureId, texels: TexelBox },
}

impl WriteTarget<'_> {
    /// What the size of each piece must be a multiple of, and what its start in staging must be.
    fn unit_and_alignment(&self) -> (u64, u64) {
        match self {
            Self::Buffer { .. } => (WORD, WORD),
            Self::Texture { texels, .. } => (texels.row_size(), TexelBox::STAGING_ALIGNMENT),
        }
    }
}

/// A staged write that is filled piece by piece, with no lock held.
///
/// If all of it can fit under the cap, all its staging is allocated before a byte is written, so that a
/// timeout changes nothing. A larger write first waits for all earlier work. From then on it waits
/// only for its own pieces, and only when they fill the part of the cap that bulk writes may use.
struct StagedWrite<'a> {
    device: &'a DeviceInner,
    target: WriteTarget<'a>,
    len: u64,
    /// Whether pieces are queued and submitted as they are filled, for the GPU to copy meanwhile.
    /// If not, those that were allocated together are queued together, and other threads see all or none.
    streams: bool,
    /// The staging that is allocated and not yet queued. The first few have been opened,
    /// which is to say that they have gone to be filled.
    pieces: SmallVec<[StagingAllocation; 12]>,
    opened_pieces: usize,
    progress: WriteProgress,
    _guard: DeviceGuard<'a>,
}

/// How many bytes of a staged write have reached each stage.
#[derive(Default)]
struct WriteProgress {
    allocated: u64,
    opened: u64,
    queued: u64,
    submitted: u64,
}

impl<'a> StagedWrite<'a> {
    /// Allocates the first staging, waiting for it if need be, and releases the lock.
    fn begin(
        mut state: StateGuard<'a>,
        target: WriteTarget<'a>,
        len: u64,
        mode: WaitMode,
    ) -> Result<Self> {
        let device = state.device;
        // Where the CPU can reach the buffer, its copy and the GPU's share one bus, and each submit
        // would need a barrier to the host. So such a write streams only if it must.
        let is_host_visible =
            matches!(target, WriteTarget::Buffer { buffer, .. } if buffer.location.host.is_some());
        let streams = len >= STREAM_FROM
            && mode == WaitMode::Wait
            && (len > device.cap.bulk_limit || !is_host_visible);
        let (_guard, (pieces, opened_pieces, progress)) =
            (device.gpu.keep_open()?, Default::default());
        let mut write =
            Self { device, target, len, streams, pieces, opened_pieces, progress, _guard };
        let reserved = write.reserve(&mut state, mode);
        // Dropping a write takes the lock.
        drop(state);
        reserved.map(|()| write)
    }

    /// Allocates all the staging that the write needs, or failing that all that it may have.
    fn reserve(&mut self, state: &mut StateGuard, mode: WaitMode) -> Result<()> {
        let (device, limit) = (self.device, self.device.cap.bulk_limit);
        let (unit, _) = self.target.unit_and_alignment();
        let too_large = |len| {
            error!(
                OutOfMemory,
                "{len} bytes cannot be staged at once: the staging cap leaves {limit} for one write"
            )
        };
        if unit > limit {
            return Err(too_large(unit));
        }
        if self.len > limit && mode == WaitMode::DontWait {
            return Err(too_large(self.len));
        }
        let mut wait = StagingWait::new(state, mode);
        if self.len <= limit && self.reserve_all(state, mode, &mut wait)? {
            return Ok(());
        }
        // The write will have to wait part way through. So it makes sure now, while a timeout still
        // changes nothing, that the queue is not blocked. An empty submission is enough to show that.
        let (earlier, deadline) = (device.timeline.require_next_submit(), wait.deadline(device));
        state.unlocked(|| {
            device.submit_queued_writes(SubmitReason::StagingFull, deadline)?;
            device.wait(earlier, WaitReason::StagingFull, deadline)
        })?;
        // It takes all that it may at once, so that what it allocates does not depend on the GPU's speed.
        let (kind, _) = state.staging_limit_for(self.len)?;
        self.allocate_up_to(self.len, kind, state)?;
        self.wait_for_a_piece(state)
    }

    /// Waits until all the write's staging can be allocated together. Other threads may never leave
    /// room for that, so once all earlier work has finished, this gives up and returns false.
    fn reserve_all(
        &mut self,
        state: &mut StateGuard,
        mode: WaitMode,
        wait: &mut StagingWait,
    ) -> Result<bool> {
        loop {
            let (kind, fits) = state.staging_limit_for(self.len)?;
            if fits && self.allocate_up_to(self.len, kind, state)? {
                return Ok(true);
            }
            self.free_pieces(state);
            if mode == WaitMode::Wait && wait.has_earlier_work_finished(state) {
                return Ok(false);
            }
            ensure!(
                state.will_memory_be_freed(),
                OutOfMemory,
                "there is no staging for {} bytes at once, and none will come back",
                self.len
            );
            state.wait_for_staging(wait)?;
        }
    }

    /// Queues the pieces that have been filled, submits if enough is queued, and makes sure that there
    /// is a piece to fill next.
    fn queue_filled_pieces(&mut self) -> Result<()> {
        if self.opened_pieces == 0 || !(self.streams || self.opened_pieces == self.pieces.len()) {
            return Ok(());
        }
        let (device, mut state, done) = (self.device, self.device.lock()?, &mut self.progress);
        while self.opened_pieces > 0 {
            let end = done.queued + self.pieces[0].len();
            state.queue_copy(&self.target, self.pieces[0].location(), done.queued..end)?;
            state.free_staging(self.pieces.remove(0), device.timeline.require_next_submit());
            (self.opened_pieces, done.queued) = (self.opened_pieces - 1, end);
        }
        if done.queued == self.len {
            return Ok(());
        }
        if self.streams
            && done.queued - done.submitted >= device.cap.next_piece(done.submitted, self.len)
        {
            state.unlocked(|| device.submit_if_possible(SubmitReason::LargeWrite, Deadline::now()));
            done.submitted = done.queued;
        }
        self.wait_for_a_piece(&mut state)
    }

    /// Allocates one piece if the write has none. Taking no more lets a GPU that keeps up send the
    /// same few round, and those stay in the CPU's cache.
    fn wait_for_a_piece(&mut self, state: &mut StateGuard) -> Result<()> {
        let mut wait = StagingWait::new(state, WaitMode::Wait);
        if self.progress.queued > 0 {
            wait.reason = WaitReason::LargeWrite;
        }
        while self.pieces.is_empty() {
            state.reclaim()?;
            let (kind, _) = state.staging_limit_for(self.len)?;
            // Reaching one byte further takes one more piece.
            if !self.allocate_up_to(self.progress.allocated + 1, kind, state)? {
                state.wait_for_staging(&mut wait)?;
            }
        }
        Ok(())
    }

    /// Allocates pieces until they reach byte `end` of the write, and returns whether they do. This
    /// does not wait.
    fn allocate_up_to(
        &mut self,
        end: u64,
        kind: StagingKind,
        state: &mut StateGuard,
    ) -> Result<bool> {
        let ((unit, align), allocated) =
            (self.target.unit_and_alignment(), &mut self.progress.allocated);
        while *allocated < end {
            let mut len = self.len - *allocated;
            if self.streams {
                len = len
                    .min(self.device.cap.next_piece(*allocated, self.len).next_multiple_of(unit));
            }
            let request = StagingRequest { len, unit, align, kind };
            let Some(piece) = state.try_allocate_staging(request, |_| false)? else {
                return Ok(false);
            };
            *allocated += piece.len();
            self.pieces.push(piece);
        }
        Ok(true)
    }

    /// Frees the staging that has not been queued.
    fn free_pieces(&mut self, state: &mut StateGuard) {
        for (index, piece) in self.pieces.drain(..).enumerate() {
            if index < self.opened_pieces {
                state.finish_host_write(piece.location(), piece.len());
            }
            state.free_staging(piece, 0);
        }
        (self.progress.allocated, self.opened_pieces) = (self.progress.queued, 0);
    }
}

/// An error says how many bytes had taken effect.
impl Pieces for StagedWrite<'_> {
    fn next_piece(&mut self) -> Result<Option<(HostPtr, Range)>> {
        if let Err(error) = self.queue_filled_pieces() {
            // The caller's closure may go on for a long time, and must not keep the staging meanwhile.
            self.free_pieces(&mut self.device.lock_even_if_lost());
            return Err(error.after_writing(self.progress.queued));
        }
        Ok(self.pieces.get(self.opened_pieces).map(|piece| {
            let start = self.progress.opened;
            (self.opened_pieces, self.progress.opened) =
                (self.opened_pieces + 1, start + piece.len());
            (piece.host(), start..self.progress.opened)
        }))
    }
}

impl Drop for StagedWrite<'_> {
    fn drop(&mut self) {
        if !self.pieces.is_empty() {
            self.free_pieces(&mut self.device.lock_even_if_lost());
        }
    }
}
