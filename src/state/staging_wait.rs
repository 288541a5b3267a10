//! Waiting at the staging cap.

use parking_lot::MutexGuard;

use super::{Shared, State};
use crate::error::{Result, ensure, error};
use crate::record::{SubmitReason, WaitReason};
use crate::vulkan::Deadline;

/// What a write does at the cap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Patience {
    Wait,
    Refuse,
}

/// One call's wait for staging. Its clock starts when it first has to wait.
pub(super) struct StagingWait<'a> {
    shared: &'a Shared,
    patience: Patience,
    deadline: Option<Deadline>,
}

impl<'a> StagingWait<'a> {
    pub fn new(shared: &'a Shared, patience: Patience) -> Self {
        Self { shared, patience, deadline: None }
    }

    /// Submits the queued writes, and waits for the oldest submission or for another thread.
    pub fn until_something_returns(&mut self, mut state: MutexGuard<'_, State>) -> Result<()> {
        let shared = self.shared;
        let full = || format!("staging is at its cap of {} bytes", shared.options.staging_cap);
        if self.patience == Patience::Refuse {
            drop(state);
            shared.flush_if_possible(SubmitReason::StagingFull);
            shared.gpu.check_not_lost()?;
            return Err(error!(Timeout, "{}, and the call would have to wait", full()));
        }
        let out_of_time = self.deadline.is_some_and(Deadline::has_passed);
        ensure!(
            !out_of_time,
            Timeout,
            "{}, and none came back within {:?}",
            full(),
            shared.options.stall_timeout
        );
        let deadline = *self.deadline.get_or_insert_with(|| shared.stall_deadline());

        // Other threads also learn of finished work, so go by what has been reclaimed.
        let oldest = state.reclaimed + 1;
        if oldest > state.latest_serial() {
            shared.wait_for_other_threads(&mut state, deadline);
            return Ok(());
        }
        drop(state);
        let waited = shared
            .flush(SubmitReason::StagingFull, deadline)
            .and_then(|_| shared.finish(oldest, WaitReason::StagingFull, deadline));
        waited.map_err(|error| error.during(full()))
    }
}
