//! What is known about each buffer, from creation to its last use.

use super::mapping::MapStatus;
use super::reclaim::Garbage;
use super::{Interest, State};
use crate::error::{Result, ensure};
use crate::label::Label;
use crate::memory::{HeapCopy, Place, Span};
use crate::record::Decision;
use crate::track::{Range, Scope, Serial, Uses, Written, hull};

pub(crate) type BufferId = usize;

/// Stands for a buffer that was dropped with a write still queued. No buffer has this id.
const DROPPED: BufferId = BufferId::MAX;

/// Who has a piece of staging memory outside the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holder {
    /// For as long as they like, so it does not count against the cap.
    User,
    /// For the length of one call.
    Library,
}

pub(crate) struct BufferState {
    pub label: Label,
    pub place: Place,
    /// In whole words, so that the tail of an odd-sized buffer can be zeroed too.
    pub(super) size: u64,
    /// Taken when the memory is freed.
    pub(super) span: Option<Span>,
    /// Set if this is staging in the form of a buffer, which the user never sees.
    holder: Option<Holder>,

    pub(super) destroyed: bool,
    /// How many encoders have been given its raw handle.
    pins: usize,
    pub(super) map: MapStatus,
    pub(super) heap_copy: Option<Box<HeapCopy>>,
    pub(super) always_in_use: bool,
    pub(super) host_use: super::writes::HostUse,

    pub(super) written: Written,
    pub(super) uses: Uses,
    /// The last submission to use it. That is the next one, if it has a queued write.
    pub(super) last_use: Serial,
    pub last_write: Serial,
    /// Its place among the queued destinations, while it has a queued write.
    pub(super) destination_index: usize,
    /// Covers what the GPU wrote since the CPU last invalidated its cache.
    stale: Range,
}

impl BufferState {
    /// WebGPU's "available": the queue may use the buffer.
    #[inline]
    pub fn check_available(&self) -> Result<()> {
        self.check_not_destroyed()?;
        ensure!(
            matches!(self.map, MapStatus::Unmapped),
            Validation,
            "buffer {} {}",
            self.label,
            self.map
        );
        Ok(())
    }

    #[inline]
    pub fn check_not_destroyed(&self) -> Result<()> {
        ensure!(!self.destroyed, Validation, "buffer {} is destroyed", self.label);
        Ok(())
    }

    #[inline]
    pub(super) fn gpu_writes(&mut self, range: &Range, serial: Serial) {
        (self.last_use, self.last_write) = (serial, serial);
        self.stale = hull(&self.stale, range);
    }
}

impl State {
    pub fn add_buffer(
        &mut self,
        span: Span,
        size: u64,
        label: Label,
        holder: Option<Holder>,
    ) -> BufferId {
        self.hold_staging(&span, holder);
        self.buffers.insert(BufferState {
            label,
            place: span.place,
            size: size.next_multiple_of(Written::WORD),
            span: Some(span),
            holder,
            destroyed: false,
            pins: 0,
            map: MapStatus::Unmapped,
            heap_copy: None,
            always_in_use: false,
            host_use: Default::default(),
            written: Written::nothing(size),
            uses: Uses::default(),
            last_use: 0,
            last_write: 0,
            destination_index: 0,
            stale: 0..0,
        })
    }

    /// Returns a map request that this aborted, for the caller to wake.
    pub fn destroy_buffer(&mut self, id: BufferId, how: &str) -> Option<Interest> {
        let aborted = self.abort_map(id, how);
        self.buffers[id].destroyed = true;
        self.free_if_unreachable(id);
        aborted
    }

    /// Forgets a destroyed buffer, so that the next can have its id.
    pub fn remove_buffer(&mut self, id: BufferId) {
        let buffer = self.buffers.remove(id);
        if buffer.last_use > self.timeline.submitted() {
            self.queued.destinations[buffer.destination_index] = DROPPED;
        }
    }

    pub fn pin_buffer(&mut self, id: BufferId) -> Result<()> {
        self.buffers[id].check_not_destroyed()?;
        self.buffers[id].pins += 1;
        Ok(())
    }

    pub fn unpin_buffer(&mut self, id: BufferId) {
        self.buffers[id].pins -= 1;
        self.free_if_unreachable(id);
    }

    /// Counts the buffer as used by all raw commands and all the engine's own submits from now on.
    pub(super) fn make_always_in_use(&mut self, id: BufferId, scope: Scope) {
        let buffer = &mut self.buffers[id];
        self.bindless.count += usize::from(!std::mem::replace(&mut buffer.always_in_use, true));
        self.bindless.scope = self.bindless.scope.union(scope);
        self.hazards.forget(std::mem::take(&mut buffer.uses));
    }

    /// Makes what finished GPU work wrote to the buffer visible to the CPU.
    ///
    /// Writing needs this as much as reading: a flush sends whole atoms, stale neighbours included.
    #[inline]
    pub(super) fn invalidate(&mut self, id: BufferId) -> Result<()> {
        let BufferState { stale, place, label, .. } = &mut self.buffers[id];
        if !stale.is_empty() {
            self.memory.invalidate(
                &place.at(stale.start),
                stale.end - stale.start,
                label,
                &mut self.record,
            )?;
            *stale = 0..0;
        }
        Ok(())
    }

    /// Frees a destroyed buffer's memory once no view, pin or host copy is left, and the GPU is
    /// done.
    pub(super) fn free_if_unreachable(&mut self, id: BufferId) {
        let buffer = &mut self.buffers[id];
        if !buffer.destroyed
            || buffer.pins > 0
            || buffer.host_use.is_running()
            || buffer.map.view_count() > 0
        {
            return;
        }
        let Some(span) = buffer.span.take() else { return };
        let (holder, mut last_use) = (buffer.holder, buffer.last_use);
        buffer.heap_copy = None;
        self.hazards.forget(std::mem::take(&mut buffer.uses));
        if let Some(staging) = std::mem::take(&mut buffer.map).into_staging() {
            self.unhold_staging(&staging, Some(Holder::User));
            self.free_after(0, Garbage::Span(staging));
        }
        if std::mem::take(&mut self.buffers[id].always_in_use) {
            // The engine's own submits may have used it, and only a later serial covers those.
            self.bindless.count -= 1;
            if self.bindless.count == 0 {
                self.bindless.scope = Scope::default();
            }
            self.hazards.assume_anything();
            last_use = self.claim_next_serial();
            self.bindless.last_free = last_use;
        }
        if last_use > self.timeline.completed() && holder.is_none() {
            self.record.note(&self.buffers[id].label, Decision::FreeDeferred { serial: last_use });
        }
        self.unhold_staging(&span, holder);
        self.free_after(last_use, Garbage::Span(span));
    }

    pub(super) fn hold_staging(&mut self, span: &Span, holder: Option<Holder>) {
        match holder {
            Some(Holder::User) => self.staging.held_by_user += span.size,
            Some(Holder::Library) => self.staging.lent += 1,
            None => {}
        }
    }

    pub(super) fn unhold_staging(&mut self, span: &Span, holder: Option<Holder>) {
        match holder {
            Some(Holder::User) => self.staging.held_by_user -= span.size,
            Some(Holder::Library) => self.staging.lent -= 1,
            None => {}
        }
    }
}
