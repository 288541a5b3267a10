//! A point on the queue's timeline.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use ash::vk;

use crate::error::{Result, in_call};
use crate::record::WaitReason;
use crate::top::Shared;
use crate::track::Serial;
use crate::vulkan::Deadline;
use crate::wakers::Interest;

/// Some submitted work, and all that came before it. [Wait](Self::wait) for it, `.await` it on any
/// executor, [ask](Self::is_done) without blocking, or just drop it.
#[derive(Debug)]
pub struct Submission {
    shared: Arc<Shared>,
    serial: Serial,
    /// Whether seeing it finish also ends the map requests that were waiting for it.
    ends_maps: bool,
    /// Set once this has been polled as a future.
    interest: Option<Interest>,
}

impl Submission {
    pub(crate) fn new(shared: Arc<Shared>, serial: Serial) -> Self {
        Self { shared, serial, ends_maps: false, interest: None }
    }

    pub(super) fn ending_maps(mut self) -> Self {
        self.ends_maps = true;
        self
    }

    /// Blocks until the work has finished. A fence that was submitted with it can still be pending.
    ///
    /// # Errors
    /// Device lost, or out of memory from the driver.
    pub fn wait(&self) -> Result<()> {
        self.wait_timeout(Duration::MAX)
    }

    /// Blocks until the work has finished, for at most `timeout`.
    ///
    /// # Errors
    /// Timeout. Otherwise as for [`wait`](Self::wait).
    pub fn wait_timeout(&self, timeout: Duration) -> Result<()> {
        let deadline = Deadline::after(timeout);
        in_call!(("wait"), self.shared.wait(self.serial, WaitReason::Requested, deadline))?;
        self.seen_done();
        Ok(())
    }

    /// Whether the work has finished. This never blocks.
    ///
    /// # Errors
    /// As for [`wait`](Self::wait).
    pub fn is_done(&self) -> Result<bool> {
        let done = in_call!(("is_done"), self.shared.timeline.has_reached(self.serial))?;
        if done {
            self.seen_done();
        }
        Ok(done)
    }

    /// The library's timeline semaphore, for the engine's other queues to wait on. Never signal it.
    ///
    /// It lives as long as the device, so keep a handle until those waits have finished.
    pub fn semaphore(&self) -> vk::Semaphore {
        self.shared.timeline.semaphore
    }

    /// The value that the [semaphore](Self::semaphore) reaches when the work has finished.
    pub fn value(&self) -> u64 {
        self.serial
    }

    fn seen_done(&self) {
        if self.ends_maps {
            self.shared.resolve_finished_maps();
        }
    }
}

impl Clone for Submission {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone(), interest: None, ..*self }
    }
}

impl Future for Submission {
    type Output = Result<()>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        let this = self.get_mut();
        let interest =
            *this.interest.get_or_insert_with(|| this.shared.wakers.interest_in(this.serial));
        this.shared.wakers.poll(interest, context, || this.is_done())
    }
}

impl Drop for Submission {
    fn drop(&mut self) {
        if let Some(interest) = self.interest {
            self.shared.wakers.remove(interest);
        }
    }
}
