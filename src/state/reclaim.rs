//! Getting memory back: when the GPU finishes, when it has been idle, and on request.

use std::time::Instant;

use super::{State, TextureId};
use crate::error::Result;
use crate::memory::{Age, Request, Span};
use crate::track::Serial;
use crate::vulkan::Recorder;

const MAX_SPARE_RECORDERS: usize = 16;

pub(super) enum Garbage {
    Span(Span),
    Texture(TextureId),
}

impl State {
    /// Finds a span without waiting. New memory is the last resort.
    pub fn allocate(&mut self, request: &Request<'_>) -> Result<Span> {
        match self.reuse(request)? {
            Some(span) => Ok(span),
            None => self.memory.allocate(request, &mut self.record),
        }
    }

    /// Frees whatever was waiting for GPU work that has finished.
    pub fn reclaim(&mut self) -> Result<Serial> {
        let completed = self.timeline.refresh()?;
        self.reclaimed = completed;
        self.staging.retire(completed);
        self.free_garbage(completed);
        while self.in_flight.front().is_some_and(|(serial, _)| *serial <= completed) {
            if let Some((_, recorder)) = self.in_flight.pop_front() {
                self.keep_recorder(recorder);
            }
        }
        Ok(completed)
    }

    /// Reclaims, and gives back what has been idle for long. Runs at each submit, poll and wait.
    pub fn maintain(&mut self) -> Result<()> {
        self.reclaim()?;
        let (now, timeout) = (self.memory.age(Instant::now()), self.options.idle_timeout);
        self.staging.stamp(now);
        self.release_idle(|age| age.is_old(now, timeout));
        Ok(())
    }

    /// Reclaims, and gives back everything that is idle.
    pub fn trim(&mut self) -> Result<()> {
        self.reclaim()?;
        self.release_unneeded_zeros();
        self.release_idle(|_| true);
        self.spare_recorders.clear();
        self.buffers.shrink_to_fit();
        Ok(())
    }

    /// A recorder with nothing in it.
    pub fn take_recorder(&mut self) -> Result<Recorder> {
        let Some(mut recorder) = self.spare_recorders.pop() else {
            return Recorder::new(self.gpu.clone());
        };
        // SAFETY: a recorder becomes spare only when its work has finished or was never submitted.
        unsafe { recorder.reset() }?;
        Ok(recorder)
    }

    /// The last serial that some memory is waiting for, if any is.
    pub(super) fn last_serial_holding_memory(&self) -> Option<Serial> {
        let garbage = self.garbage.last_key_value().map_or(0, |(serial, _)| *serial);
        Some(garbage.max(self.staging.last_use)).filter(|&serial| serial > self.reclaimed)
    }

    pub(super) fn reuse(&mut self, request: &Request<'_>) -> Result<Option<Span>> {
        if let Some(span) = self.memory.reuse(request, &mut self.record) {
            return Ok(Some(span));
        }
        self.reclaim()?;
        Ok(self.memory.reuse(request, &mut self.record))
    }

    pub(super) fn keep_recorder(&mut self, recorder: Recorder) {
        if self.spare_recorders.len() < MAX_SPARE_RECORDERS {
            self.spare_recorders.push(recorder);
        }
    }

    pub(super) fn free_after(&mut self, serial: Serial, garbage: Garbage) {
        if serial <= self.timeline.completed() {
            return self.free(garbage);
        }
        if matches!(&garbage, Garbage::Span(span) if self.memory.is_staging(span)) {
            self.staging.last_use = self.staging.last_use.max(serial);
        }
        self.garbage.entry(serial).or_default().push(garbage);
    }

    pub(super) fn free_garbage(&mut self, completed: Serial) {
        while let Some(entry) = self.garbage.first_entry()
            && *entry.key() <= completed
        {
            entry.remove().into_iter().for_each(|garbage| self.free(garbage));
        }
    }

    fn free(&mut self, garbage: Garbage) {
        match garbage {
            Garbage::Span(span) => {
                let is_staging = self.memory.is_staging(&span);
                self.memory.free(span, &mut self.record);
                if is_staging {
                    // What the user held may have been past the cap, and must not stay warm there.
                    self.staging.make_budget(&mut self.memory, &mut self.record, 0);
                }
            }
            Garbage::Texture(id) => self.free_texture(id),
        }
    }

    fn release_idle(&mut self, is_old: impl Fn(Age) -> bool) {
        let had_staging = self.memory.staging_bytes() > 0;
        self.staging.release_old(&mut self.memory, &mut self.record, &is_old);
        self.memory.release_old(&mut self.record, &is_old);
        // With no staging left, the lists that grew to describe it can go as well.
        if had_staging && self.memory.staging_bytes() == 0 && !self.queued.serial_claimed {
            self.queued = Default::default();
            self.scratch = Default::default();
        }
    }
}
