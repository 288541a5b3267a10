//! Getting a lease of staging, and the one wait for it.

use std::sync::Arc;
use std::time::Duration;

use super::DeviceInner;
use super::locked::{DeviceState, StateGuard};
use crate::error::{Error, Result, ensure, error};
use crate::memory::Location;
use crate::stats::{SubmitReason, WaitReason};
use crate::sync::{Deadline, Serial};
use crate::upload::{StagingAllocation, StagingAttempt, StagingKind, StagingRequest};
use crate::vulkan::HostPtr;

/// What a call does when it could only go on by waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WaitMode {
    Wait,
    DontWait,
}

/// One call's wait for staging. Its clock starts when it first has to wait.
pub(super) struct StagingWait {
    pub reason: WaitReason,
    wait_mode: WaitMode,
    deadline: Option<Deadline>,
    /// The last submission that had staging when the call began.
    earlier: Serial,
}

impl StagingWait {
    pub fn new(state: &StateGuard<'_>, wait_mode: WaitMode) -> Self {
        Self {
            reason: WaitReason::StagingFull,
            wait_mode,
            deadline: None,
            earlier: state.staging.serials().map_or(0, |(_, last)| last),
        }
    }

    /// Whether all staging that was in flight when the call began has come back.
    pub fn has_earlier_work_finished(&self, state: &StateGuard<'_>) -> bool {
        state.staging.serials().is_none_or(|(first, _)| first > self.earlier)
    }

    pub fn deadline(&mut self, device: &DeviceInner) -> Deadline {
        *self.deadline.get_or_insert_with(|| device.stall_deadline())
    }
}

impl StateGuard<'_> {
    /// A lease, if there is one without waiting. With `may_exceed_cap` it may take staging past the cap.
    pub fn try_allocate_staging(
        &mut self,
        request: StagingRequest,
        may_exceed_cap: impl Fn(&Self) -> bool,
    ) -> Result<Option<StagingAllocation>> {
        let DeviceState { staging, memory, stats, .. } = &mut **self;
        if let Some(lease) = staging.take(request, memory, stats) {
            return Ok(Some(lease));
        }
        self.reclaim()?;
        loop {
            self.free_blocks();
            // If the user's mappings pin every block, there must still be a way forward.
            let may_exceed_cap = may_exceed_cap(self) || !self.will_staging_be_freed();
            let DeviceState { staging, memory, stats, .. } = &mut **self;
            let block = match staging.offer(request, may_exceed_cap, memory, stats) {
                StagingAttempt::Allocated(lease) => return Ok(Some(lease)),
                StagingAttempt::Full => return Ok(None),
                StagingAttempt::EvictedBlock => continue,
                StagingAttempt::NeedsBlock(request) => request,
            };
            let (allocation, error) = match self.allocate(&block, WaitMode::DontWait) {
                Ok(allocation) => (Some(allocation), None),
                Err(error) => (None, Some(error)),
            };
            let lease = self.staging.finish_growing(&block, request.kind, allocation);
            // With no memory to grow into, staging makes do with what it has.
            let may_pass =
                self.will_staging_be_freed() || self.resources.dropped().last_serial().is_some();
            return error
                .filter(|error| !(may_pass && error.is_out_of_memory()))
                .map_or(Ok(lease), Err);
        }
    }

    /// Submits the queued writes, and waits for the oldest staging to come back.
    pub fn wait_for_staging(&mut self, staging_wait: &mut StagingWait) -> Result<()> {
        let device = self.device;
        let full = || format!("staging is at its cap of {} bytes", device.cap.total);
        if staging_wait.wait_mode == WaitMode::DontWait {
            let at_once = Deadline::after(Duration::ZERO);
            self.unlocked(|| device.flush_if_possible(SubmitReason::StagingFull, at_once));
            device.gpu.check_not_lost()?;
            return Err(error!(Timeout, "{}, and the call would have to wait", full()));
        }
        ensure!(
            !staging_wait.deadline.is_some_and(Deadline::has_passed),
            Timeout,
            "{}, and none came back within {:?}",
            full(),
            device.options.stall_timeout
        );
        let deadline = staging_wait.deadline(device);
        let oldest = self.staging.serials().map(|(first, _)| first);
        match oldest.or(self.resources.dropped().last_serial()) {
            Some(serial) => self
                .unlocked(|| {
                    device.flush(SubmitReason::StagingFull, deadline)?;
                    device.wait(serial, staging_wait.reason, deadline)
                })
                .map_err(|error| error.during(full())),
            None => self.wait_for_other_threads(deadline),
        }
    }

    /// One lease of `len` bytes. For the user it goes past the cap once all earlier work has
    /// finished, since other threads may never stop writing.
    pub fn allocate_staging(
        &mut self,
        len: u64,
        align: u64,
        kind: StagingKind,
    ) -> Result<StagingAllocation> {
        let request = StagingRequest { len, unit: len.max(1), align, kind };
        let mut staging_wait = StagingWait::new(self, WaitMode::Wait);
        loop {
            let may_exceed_cap = |state: &Self| {
                kind == StagingKind::UserOwned && staging_wait.has_earlier_work_finished(state)
            };
            if let Some(lease) = self.try_allocate_staging(request, may_exceed_cap)? {
                return Ok(lease);
            }
            if kind == StagingKind::UserOwned {
                self.wait_for_staging(&mut staging_wait)?;
                continue;
            }
            self.staging.read_starts_waiting();
            let waited = self.wait_for_staging(&mut staging_wait);
            self.staging.read_stops_waiting();
            self.device.changed.notify_all();
            waited?;
        }
    }

    pub fn will_staging_be_freed(&self) -> bool {
        self.staging.is_draining() || self.memory.has_pending_driver_calls()
    }
}

/// A lease that the API holds. Dropping it gives it back.
#[derive(Debug)]
pub(crate) struct StagingGuard {
    device: Arc<DeviceInner>,
    lease: Option<StagingAllocation>,
    pub location: Location,
    pub host: HostPtr,
    /// Whether the GPU may be using it.
    is_in_flight: bool,
}

impl StagingGuard {
    pub(super) fn new(device: &Arc<DeviceInner>, lease: StagingAllocation) -> Self {
        let (location, host) = (*lease.location(), lease.host());
        Self { device: device.clone(), lease: Some(lease), location, host, is_in_flight: false }
    }

    /// Call it before a submit that uses the lease.
    pub fn will_be_submitted(&mut self) {
        self.is_in_flight = true;
    }

    /// Call it once that submission has completed.
    pub(super) fn has_finished(&mut self) {
        self.is_in_flight = false;
    }
}

impl Drop for StagingGuard {
    fn drop(&mut self) {
        let mut state = self.device.lock_even_if_lost();
        let serial = if self.is_in_flight { self.device.timeline.submitted() } else { 0 };
        self.lease.take().into_iter().for_each(|lease| state.free_staging(lease, serial));
    }
}

/// For a write that no wait could ever bring room for.
pub(super) fn never_fits(len: u64, bulk_limit: u64) -> Error {
    error!(
        OutOfMemory,
        "{len} bytes cannot be staged at once: the staging cap leaves {bulk_limit} for one write"
    )
}
