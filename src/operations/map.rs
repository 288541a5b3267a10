//! Passing a buffer from the GPU to the CPU, and back.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::create::BufferInner;
use super::device::{DeviceInner, DeviceState, StateGuard};
use super::write::queue_range;
use crate::error::{Result, error};
use crate::resources::{BufferId, OpenView, PendingMap};
use crate::stats::{StagingReason, SubmitReason};
use crate::sync::{Completion, Deadline, Serial};
use crate::upload::StagingKind;
use crate::util::Range;
use crate::vulkan::HostPtr;

impl BufferInner {
    /// Maps all of a new buffer: in place if that suits, and otherwise in staging.
    pub fn map_at_creation(&self) -> Result<()> {
        let (key, is_mappable) = (self, self.usage.is_mappable());
        let mut state = self.device.lock()?;
        let size = state.resources.buffer(key.id).size();
        // With no cached memory anywhere, staging would only add a copy to the heap copy.
        let suits =
            |host: HostPtr| host.cached || is_mappable || !state.memory.has_cached_staging();
        let mut staging = match key.location.host.is_some_and(suits) {
            true => None,
            false => {
                Some(state.allocate_staging(size, HostPtr::ALIGN as u64, StagingKind::UserOwned)?)
            }
        };
        let DeviceState { resources, memory, .. } = &mut *state;
        let mapped = resources.buffer(key.id).map(0..size, true, &mut staging, &mut memory.stats);
        staging.into_iter().for_each(|lease| state.free_staging(lease, 0));
        mapped
    }
}

impl DeviceInner {
    /// Accepts a map request, once the buffer has no host copy running and no write queued.
    pub fn request_map(
        &self,
        id: BufferId,
        range: Range,
        writable: bool,
    ) -> Result<Arc<Completion>> {
        let deadline = self.stall_deadline();
        loop {
            let mut state = self.lock()?;
            let buffer = state.resources.buffer(id);
            buffer.check_available()?;
            let serial = buffer.last_use();
            if buffer.has_host_copy() {
                state.wait_for_host_copy(id, deadline)?;
            } else if serial > self.timeline.submitted() {
                state.unlocked(|| self.flush(SubmitReason::Map, deadline))?;
            } else {
                let completion = Arc::new(self.completion(Some(serial)));
                state.resources.request_map(
                    id,
                    PendingMap { range, writable, serial, completion: completion.clone() },
                );
                return Ok(completion);
            }
        }
    }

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

    /// Aborts a pending request, or gives a mapped buffer back to the GPU.
    pub fn unmap(&self, key: &BufferInner, keep_heap_copy: bool) -> Result<()> {
        let mut state = self.lock_even_if_lost();
        let aborted = state.abort_map(key.id, "unmapped");
        let was_staged = self.gpu.check_not_lost().and_then(|()| state.unmap(key, keep_heap_copy));
        let is_over_cap = state.uploader.staging.is_over_cap(&state.memory);
        drop(state);
        aborted.into_iter().for_each(Waker::wake);
        if was_staged? && is_over_cap {
            self.flush_if_possible(SubmitReason::StagingFull, Deadline::after(Duration::ZERO));
        }
        Ok(())
    }

    pub fn open_view(&self, id: BufferId, range: Range, mutable: bool) -> Result<OpenView> {
        let DeviceState { resources, memory, .. } = &mut *self.lock()?;
        resources.buffer(id).open_view(range, mutable, &mut memory.stats)
    }

    pub fn close_view(&self, id: BufferId, view: &OpenView, mutable: bool) {
        let mut state = self.lock_even_if_lost();
        let DeviceState { memory, .. } = &mut *state;
        if mutable || !view.gaps.is_empty() {
            memory.mark_for_flush(&view.location, view.range.end - view.range.start);
        }
        state.update_buffer(id, |buffer| buffer.close_view(view));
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

    /// Ends the buffer's pending request, if it has one, and returns its waker for the caller to wake.
    pub fn abort_map(&mut self, id: BufferId, how: &str) -> Option<Waker> {
        let completion = self.resources.take_map_request(id)?.completion;
        completion.abort(error!(Aborted, "the buffer was {how} before the map finished"))
    }

    fn resolve_map(&mut self, id: BufferId) {
        let Some(pending) = self.resources.take_map_request(id) else { return };
        let outcome = self.device.gpu.check_not_lost().and_then(|()| {
            let DeviceState { resources, memory, .. } = &mut **self;
            let buffer = resources.buffer(id);
            buffer.invalidate(memory)?;
            buffer.map(pending.range, pending.writable, &mut None, &mut memory.stats)
        });
        // The waker thread wakes its future, as the serial is reached or the device lost.
        pending.completion.set_outcome(outcome);
    }

    /// Says whether the buffer had been mapped in staging.
    fn unmap(&mut self, key: &BufferInner, keep_heap_copy: bool) -> Result<bool> {
        let Some((lease, viewed)) = self.resources.buffer(key.id).unmap(keep_heap_copy)? else {
            return Ok(false);
        };
        for range in viewed {
            let from = lease.location().at(range.start);
            queue_range(self, key, &from, range, StagingReason::MappedAtCreation);
        }
        let serial = self.resources.buffer(key.id).last_use();
        self.free_staging(lease, serial);
        Ok(true)
    }
}
