//! Submissions: points on the queue's timeline that a program can wait for.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use ash::vk;

use crate::error::{Result, in_call};
use crate::operations::DeviceInner;
use crate::stats::WaitReason;
use crate::sync::{Completion, Deadline, Serial};

/// Some submitted work, and all that came before it. [Wait](Self::wait) for it, `.await` it on any
/// executor, [ask](Self::is_done) without blocking, or just drop it.
#[derive(Debug)]
pub struct Submission {
    device: Arc<DeviceInner>,
    serial: Serial,
    /// Whether to resolve the finished map requests once this submission is seen to finish, as
    /// `on_submitted_work_done` promises.
    ends_maps: bool,
    completion: Completion,
}

impl Submission {
    pub(crate) fn new(device: Arc<DeviceInner>, serial: Serial) -> Self {
        Self { completion: device.completion(Some(serial)), device, serial, ends_maps: false }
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
        in_call!(("wait"), self.device.wait(self.serial, WaitReason::Requested, deadline))?;
        self.seen_done();
        Ok(())
    }

    /// Whether the work has finished. This never blocks.
    ///
    /// # Errors
    /// As for [`wait`](Self::wait).
    pub fn is_done(&self) -> Result<bool> {
        let done = in_call!(("is_done"), self.completion.is_ready())?;
        if done {
            self.seen_done();
        }
        Ok(done)
    }

    /// The library's timeline semaphore, for the engine's other queues to wait on. Never signal it.
    ///
    /// The semaphore lives as long as the device, so keep a handle to the device until those waits
    /// have finished.
    pub fn semaphore(&self) -> vk::Semaphore {
        self.device.timeline.semaphore
    }

    /// The value that the [semaphore](Self::semaphore) reaches when the work has finished.
    pub fn value(&self) -> u64 {
        self.serial
    }

    fn seen_done(&self) {
        if self.ends_maps {
            self.device.resolve_finished_maps();
        }
    }
}

impl Clone for Submission {
    fn clone(&self) -> Self {
        let completion = self.device.completion(Some(self.serial));
        Self { device: self.device.clone(), completion, ..*self }
    }
}

impl Future for Submission {
    type Output = Result<()>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        self.completion.poll(context, || self.is_done())
    }
}

impl Drop for Submission {
    fn drop(&mut self) {
        self.completion.take_waker();
    }
}
