//! The state of the engine's own submits inside `submit_raw`.
//!
//! The engine's own `vkQueueSubmit` signals no serial of the library's. So the resources that the
//! engine declared stay in use until the library's *next* submission, whose signal covers all
//! earlier work on the queue. The barrier that must follow the engine's commands is left to that
//! submission as well.
//!
//! ```text
//! Idle ── library submits for submit_raw ──> Running ── closure ends ──> AwaitingNextSubmit
//!  ^                                                                             │
//!  └──────────────────────────── library submits again ──────────────────────────┘
//! ```

use super::barriers::ClosingBarrier;
use crate::error::{Result, ensure};

/// The state of the engine's submits inside `submit_raw`. It changes only under both of the
/// device's locks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum RawSubmitState {
    /// A serial covers everything that the engine has submitted inside `submit_raw`.
    #[default]
    Idle,
    /// The closure is running. The library must not submit, because its serial would then complete
    /// before work that the closure has yet to submit.
    Running(DeferredBarrier),
    /// The closure has ended, and no submission of the library's has followed it yet.
    AwaitingNextSubmit(DeferredBarrier),
}

/// The closing barrier that `submit_raw` leaves to the library's next submission.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DeferredBarrier {
    pub(super) barrier: ClosingBarrier,
    /// Whether the engine's next submit outside `submit_raw` needs the barrier. The library is not
    /// told of such a submit, so it must submit the barrier as soon as the closure ends.
    pub(super) is_urgent: bool,
}

impl RawSubmitState {
    /// Notes that the driver has accepted one of the library's submissions. `deferred` is given if
    /// `submit_raw`'s closure runs next.
    pub(super) fn library_submitted(&mut self, deferred: Option<DeferredBarrier>) {
        *self = deferred.map_or(Self::Idle, Self::Running);
    }

    /// Notes that the closure has returned or panicked. Returns false if none was running.
    pub fn closure_ended(&mut self) -> bool {
        let Self::Running(deferred) = *self else { return false };
        *self = Self::AwaitingNextSubmit(deferred);
        true
    }

    pub fn is_idle(self) -> bool {
        matches!(self, Self::Idle)
    }

    pub fn is_running(self) -> bool {
        matches!(self, Self::Running(_))
    }

    /// Refuses a call that would submit. Only the closure's own thread can get this error, because
    /// the caller holds the queue's lock.
    pub fn check_not_running(self) -> Result<()> {
        ensure!(
            !self.is_running(),
            Operation,
            "the library cannot submit from inside submit_raw; make this call before or after it"
        );
        Ok(())
    }

    /// The barrier that the library's next submission owes. It is empty in the state `Idle`.
    pub(super) fn deferred(self) -> DeferredBarrier {
        match self {
            Self::Idle => DeferredBarrier::default(),
            Self::Running(deferred) | Self::AwaitingNextSubmit(deferred) => deferred,
        }
    }
}
