//! Writes that are small enough to copy under the lock, one at a time or many.

use super::allocate::{StagingWait, WaitMode};
use super::create::BufferKey;
use super::device::{DeviceInner, DeviceState, StateGuard};
use super::writes::route;
use crate::error::{Error, Result};
use crate::memory::Location;
use crate::resources::WritePath;
use crate::stats::Decision;
use crate::upload::StagingRequest;
use crate::util::WORD;
use crate::vulkan::HostPtr;

pub(crate) const CACHE_LINE: u64 = 64;
/// How many writes ahead a batch starts to fetch what it will touch.
const LOOK_AHEAD: usize = 12;
/// A longer list lets other threads have the lock each time that it has copied this much.
const LONGEST_HOLD: u64 = 1 << 20;

/// Whole words for a buffer, which has room for them.
pub(crate) trait Write {
    fn key(&self) -> &BufferKey;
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
            match self.staging.take_from_chunk(len, align) {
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
                let route = self.resources.route(key.id, &key.location, false);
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
        let DeviceState { staging, memory, .. } = &mut **self;
        staging.open_chunk(lease, serial, memory);
        Ok(())
    }
}

/// `run` is `len` bytes of one buffer, end to end. Says whether it is done; if not, the page is full.
#[inline(always)]
fn try_write(state: &mut DeviceState, run: &[impl Write], len: u64) -> Result<bool> {
    let (key, start) = (run[0].key(), run[0].offset());
    let route = route(state, key, false)?;
    let DeviceState { resources, staging, batch, memory, stats, .. } = state;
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
                stats.record(&key.label, Decision::DirectWrite { offset, size })
            }
            WritePath::Staged(reason) => {
                stats.record(&key.label, Decision::StagedWrite { offset, size, reason })
            }
        }
    }
    host.fence();
    memory.mark_for_flush(&location, len, stats);
    Ok(true)
}
