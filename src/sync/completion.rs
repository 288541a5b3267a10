//! The end of an asynchronous operation: a submission, a map, a read or a load.
//!
//! Each such operation has a [`Completion`], which the program can poll, wait for or await. A
//! completion ends in whichever of three ways comes first:
//!
//! - The GPU reaches its serial. A read has no serial until its commands are submitted, and a load
//!   never has one.
//! - Another call gives it an outcome, as `unmap` does to abort a map, and a loader does to hand
//!   over a buffer.
//! - The device is lost or closed. [`Completion::is_ready`] turns the loss into an outcome, and
//!   everything that sleeps on a completion wakes up to call that method.

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::{Condvar, Mutex};

use super::serial::Serial;
use super::timeline::{Deadline, Timeline};
use super::wakers::{WakerKey, Wakers};
use crate::error::{Error, Result, attempt};

/// Tracks whether one operation has ended, and how. `T` is the value that a successful outcome
/// carries, such as a loaded buffer.
///
/// A method that returns a waker leaves the caller to wake or drop it once no lock is held, because
/// both waking and dropping run user code.
pub(crate) struct Completion<T = ()> {
    timeline: Arc<Timeline>,
    wakers: Arc<Wakers>,
    state: Mutex<CompletionState<T>>,
    /// Signalled when the completion gets a serial or an outcome.
    changed: Condvar,
}

struct CompletionState<T> {
    serial: Option<Serial>,
    outcome: Option<Result<T>>,
    /// The key in [`Wakers`] of the future that awaits the completion, if one does.
    waker: Option<WakerKey>,
}

impl<T: Clone> Completion<T> {
    pub fn new(timeline: &Arc<Timeline>, wakers: &Arc<Wakers>, serial: Option<Serial>) -> Self {
        let state = Mutex::new(CompletionState { serial, outcome: None, waker: None });
        Self { timeline: timeline.clone(), wakers: wakers.clone(), state, changed: Condvar::new() }
    }

    /// The submission that the completion waits for, if that is known.
    pub fn serial(&self) -> Option<Serial> {
        self.state.lock().serial
    }

    /// The outcome, if a call or a lost device has given the completion one.
    pub fn outcome(&self) -> Option<Result<T>> {
        self.state.lock().outcome.clone()
    }

    pub fn has_outcome(&self) -> bool {
        self.state.lock().outcome.is_some()
    }

    /// Sets the serial to wait for, once the driver has accepted the submission.
    #[must_use]
    pub fn set_serial(&self, serial: Serial) -> Option<Waker> {
        self.state.lock().serial = Some(serial);
        self.notify()
    }

    /// Gives the completion an outcome, unless it has one already.
    #[must_use]
    pub fn end(&self, outcome: Result<T>) -> Option<Waker> {
        self.set_outcome(outcome);
        self.notify()
    }

    /// Ends the completion with `reason`, or with a device-lost error if the device is known to be
    /// lost.
    #[must_use]
    pub fn abort(&self, reason: Error) -> Option<Waker> {
        self.end(self.timeline.gpu.check_not_lost().and(Err(reason)))
    }

    /// Like [`end`](Self::end), but wakes nothing, so the caller may hold locks. Use it only when
    /// the completion's serial is reached or its device is lost, since both wake the waiters
    /// anyway.
    pub fn set_outcome(&self, outcome: Result<T>) {
        let mut state = self.state.lock();
        if state.outcome.is_none() {
            state.outcome = Some(outcome);
        }
    }

    /// Whether the completion has ended with success. This never blocks.
    ///
    /// An error is the completion's final outcome, unless the driver ran out of memory when it was
    /// asked for the semaphore's value. A later call may then succeed.
    pub fn is_ready(&self) -> Result<bool> {
        let mut state = self.state.lock();
        if state.outcome.is_none() {
            let reached = match state.serial {
                Some(serial) => self.timeline.has_reached(serial),
                None => self.timeline.gpu.check_not_lost().map(|()| false),
            };
            match reached {
                Err(lost) if self.timeline.gpu.is_lost() => state.outcome = Some(Err(lost)),
                reached => return reached,
            }
        }
        match &state.outcome {
            Some(Err(error)) => Err(error.clone()),
            _ => Ok(true),
        }
    }

    /// Blocks until the completion has a serial or an outcome, the device is lost, or the deadline
    /// passes. The caller then waits for the serial itself, through the device, which counts the
    /// wait in its statistics and frees what the finished work held.
    pub fn wait_for_serial_or_outcome(&self, deadline: Deadline) {
        let is_open =
            |state: &mut CompletionState<T>| state.serial.is_none() && state.outcome.is_none();
        while !self.timeline.gpu.is_lost() && !deadline.has_passed() {
            let slept =
                self.changed.wait_while_for(&mut self.state.lock(), is_open, deadline.next_slice());
            if !slept.timed_out() {
                return;
            }
            self.timeline.probe_for_loss();
        }
    }

    /// Polls the future that awaits the completion. `is_ready` is the future's own form of
    /// [`Self::is_ready`], which names the call in an error and may have more to do at the end.
    pub fn poll(
        &self,
        context: &Context<'_>,
        is_ready: impl Fn() -> Result<bool>,
    ) -> Poll<Result<()>> {
        let ready = attempt(|| {
            if is_ready()? {
                return Ok(true);
            }
            self.set_waker(context.waker())?;
            // An outcome that came before the waker was stored has woken nothing, so check again.
            is_ready()
        });
        if ready == Ok(false) {
            return Poll::Pending;
        }
        self.take_waker();
        Poll::Ready(ready.map(drop))
    }

    /// Stores the waker of the future that awaits the completion, in place of any earlier one.
    fn set_waker(&self, waker: &Waker) -> Result<()> {
        self.wakers.start_thread()?;
        // The earlier waker is dropped after the lock is released, since its drop runs user code.
        let (waker, _earlier) = (waker.clone(), self.take_waker());
        let mut state = self.state.lock();
        state.waker = Some(self.wakers.insert(state.serial, waker));
        Ok(())
    }

    /// Wakes the threads that are blocked on the completion, and returns its future's waker.
    fn notify(&self) -> Option<Waker> {
        self.changed.notify_all();
        self.take_waker()
    }
}

impl<T> Completion<T> {
    /// Removes the waker of the future that awaits the completion. A future calls this when it is
    /// dropped.
    pub fn take_waker(&self) -> Option<Waker> {
        let key = self.state.lock().waker.take()?;
        self.wakers.remove(key)
    }

    /// Replaces any outcome with `outcome`, and returns the old one. A `Load` that is dropped calls
    /// this to release the resource that its outcome holds.
    pub fn replace_outcome(&self, outcome: Result<T>) -> Option<Result<T>> {
        self.state.lock().outcome.replace(outcome)
    }
}

impl<T> fmt::Debug for Completion<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Completion").finish_non_exhaustive()
    }
}
