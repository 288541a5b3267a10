//! Mapping: passing a buffer from the GPU to the CPU, and back.
//!
//! Memory is mapped in Vulkan's sense for as long as it lives. So WebGPU's "map" only has to wait for
//! the buffer's last submission, and to invalidate the CPU's cache if the memory is not coherent.

use std::sync::Arc;
use std::task::Waker;

use super::create::BufferInner;
use super::device::{DeviceInner, DeviceState, StateGuard};
use crate::error::{Result, error};
use crate::resources::{BufferId, OpenView, PendingMap};
use crate::stats::{StagingReason, SubmitReason};
use crate::sync::{Completion, Deadline, Serial};
use crate::types::Usage;
use crate::upload::StagingKind;
use crate::util::{Range, WORD};
use crate::vulkan::HostPtr;

impl BufferInner {
    /// Maps all of a new buffer: in place if that suits, and otherwise in staging.
    pub fn map_at_creation(&self) -> Result<()> {
        let (mut state, size) = (self.device.lock()?, self.size.next_multiple_of(WORD));
        // Views of uncached memory go through a heap copy. If staging is uncached too, it saves nothing.
        let suits = |host: HostPtr| {
            host.cached || self.usage.is_mappable() || !state.memory.has_cached_staging()
        };
        let mut staging = match self.location.host.is_some_and(suits) {
            true => None,
            false => {
                Some(state.allocate_staging(size, HostPtr::ALIGN as u64, StagingKind::UserOwned)?)
            }
        };
        let DeviceState { resources, memory, .. } = &mut *state;
        let mapped = resources.buffer(self.id).map(0..size, true, &mut staging, &mut memory.stats);
        staging.into_iter().for_each(|unused| state.free_staging(unused, 0));
        mapped
    }

    /// Accepts a map request, once the buffer has no host copy running and no write queued. The
    /// request stays pending until [`resolve_map`](DeviceInner::resolve_map) or a poll ends it.
    pub fn request_map(&self, range: Range, writable: bool) -> Result<Arc<Completion>> {
        let (device, deadline) = (&self.device, self.device.stall_deadline());
        loop {
            let mut state = device.lock()?;
            let buffer = state.resources.buffer(self.id);
            buffer.check_available()?;
            let serial = buffer.last_use;
            if buffer.has_host_copy() {
                state.wait_for_host_copy(self.id, deadline)?;
            } else if serial > device.timeline.submitted() {
                state.unlocked(|| device.submit_queued_writes(SubmitReason::Map, deadline))?;
            } else {
                let completion = Arc::new(device.completion(Some(serial)));
                let pending =
                    PendingMap { range, writable, serial, completion: completion.clone() };
                state.resources.request_map(self.id, pending);
                return Ok(completion);
            }
        }
    }

    /// Grants a view of a mapped range. The caller must zero its gaps before anyone sees them.
    pub fn open_view(&self, range: Range, mutable: bool) -> Result<OpenView> {
        let state = &mut *self.device.lock()?;
        state.resources.buffer(self.id).open_view(range, mutable, &mut state.memory.stats)
    }

    pub fn close_view(&self, view: &OpenView, mutable: bool) {
        let mut state = self.device.lock_even_if_lost();
        if mutable || !view.gaps.is_empty() {
            state.memory.mark_for_flush(&view.location, view.range.end - view.range.start);
        }
        state.update_buffer(self.id, |buffer| buffer.close_view(view));
    }

    /// Aborts a pending request, or gives a mapped buffer back to the GPU.
    pub fn unmap(&self) -> Result<()> {
        let (device, mut state) = (&self.device, self.device.lock_even_if_lost());
        let waker = state.abort_map(self.id, "unmapped");
        let was_staged = device.gpu.check_not_lost().and_then(|()| state.unmap(self));
        let is_over_cap = state.is_staging_over_cap();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
        // The mapping's staging now counts against the cap, and only a submit can free it.
        if was_staged? && is_over_cap {
            device.submit_if_possible(SubmitReason::StagingFull, Deadline::now());
        }
        Ok(())
    }
}

impl DeviceInner {
    /// Ends a request whose serial has completed, or whose device is lost, unless it is over already.
    pub fn resolve_map(&self, id: BufferId, completion: &Arc<Completion>) {
        let mut state = self.lock_even_if_lost();
        if state.resources.is_map_request(id, completion) {
            state.resolve_map(id);
        }
    }

    pub fn resolve_finished_maps(&self) {
        self.lock_even_if_lost().resolve_finished_maps();
    }
}

impl StateGuard<'_> {
    /// Ends every request that no longer has anything to wait for.
    pub fn resolve_finished_maps(&mut self) {
        let device = self.device;
        let reached = if device.gpu.is_lost() { Serial::MAX } else { device.timeline.completed() };
        while let Some(id) = self.resources.first_map_request(reached) {
            self.resolve_map(id);
        }
    }

    /// Aborts the buffer's pending request, if it has one. Returns its waker, to wake after unlocking.
    pub fn abort_map(&mut self, id: BufferId, how: &str) -> Option<Waker> {
        let completion = self.resources.take_map_request(id)?.completion;
        completion.abort(error!(Aborted, "the buffer was {how} before the map finished"))
    }

    /// Maps the buffer, or fails its request if the device is lost.
    fn resolve_map(&mut self, id: BufferId) {
        let Some(pending) = self.resources.take_map_request(id) else { return };
        let outcome = self.device.gpu.check_not_lost().and_then(|()| {
            self.invalidate(id)?;
            let DeviceState { resources, memory, .. } = &mut **self;
            resources.buffer(id).map(pending.range, pending.writable, &mut None, &mut memory.stats)
        });
        // The serial is reached or the device is lost, so the waker thread or `close` wakes the future.
        pending.completion.set_outcome(outcome);
    }

    /// Unmaps the buffer. If it was mapped in staging, queues the copies from there, and returns true.
    fn unmap(&mut self, buffer: &BufferInner) -> Result<bool> {
        // Later maps for writing must show the contents, and reading them from uncached memory is slow.
        let keep_heap_copy = buffer.usage.contains(Usage::MAP_WRITE);
        let Some((staging, viewed)) = self.resources.buffer(buffer.id).unmap(keep_heap_copy)?
        else {
            return Ok(false);
        };
        for range in viewed {
            let from = staging.location().at(range.start);
            self.queue_buffer_copy(buffer, &from, range, StagingReason::MappedAtCreation);
        }
        let serial = self.resources.buffer(buffer.id).last_use;
        self.free_staging(staging, serial);
        Ok(true)
    }
}
