//! A load, as its handle and the loader's threads see it.

use std::fmt;
use std::future::Future;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use super::Loader;
use super::desk::Desk;
use crate::api::buffer::Buffer;
use crate::api::texture::Texture;
use crate::error::{Error, Result, ensure, error};
use crate::operations::DeviceInner;
use crate::sync::{Completion, Deadline, wake_catching_panic};
use crate::util::Label;

/// A buffer or a texture on its way. [Wait](Self::wait) for it, `.await` it on any executor, or
/// [ask](Self::is_ready) without blocking. It ends once, and then always gives the same answer.
///
/// Dropping it cancels the load. Its memory is freed once the GPU has finished the copies it has. A
/// load that has finished is a handle to its resource, so drop it too when you evict that.
#[must_use = "dropping a load cancels it"]
pub struct Load<T> {
    ticket: Arc<Ticket>,
    pick: fn(Resource) -> Option<T>,
    /// The error as it was first reported. A source that still runs must not change its byte count.
    error: OnceLock<Error>,
    loader: Loader,
}

/// How far a [`Load`] has come, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LoadProgress {
    /// Those that are in the resource.
    pub done: u64,
    /// Those that it takes.
    pub total: u64,
}

#[derive(Clone)]
pub(super) enum Resource {
    Buffer(Buffer),
    Texture(Texture),
}

/// Where a load's outcome is left. The first one stands.
pub(super) struct Ticket {
    pub label: Label,
    pub size: u64,
    /// The bytes that the source has given, and those that have arrived.
    pub fetched: AtomicU64,
    pub done: AtomicU64,
    close_attempts: u64,
    completion: Completion<Resource>,
}

impl<T> Load<T> {
    pub(super) fn new(
        ticket: Arc<Ticket>,
        pick: fn(Resource) -> Option<T>,
        loader: Loader,
    ) -> Self {
        Self { ticket, pick, error: OnceLock::new(), loader }
    }

    /// How far it has come. This never blocks.
    pub fn progress(&self) -> LoadProgress {
        let total = self.ticket.size;
        LoadProgress { done: self.ticket.done.load(Ordering::Relaxed).min(total), total }
    }

    /// Whether [`wait`](Self::wait) would give the resource at once. This never blocks.
    ///
    /// # Errors
    /// As for `wait`.
    pub fn is_ready(&self) -> Result<bool> {
        let Ticket { completion, fetched, size, .. } = &*self.ticket;
        completion.is_ready().map_err(|error| {
            let given = fetched.load(Ordering::Relaxed).min(*size);
            self.error.get_or_init(|| self.named(error.after_loading(given, *size))).clone()
        })
    }

    /// Blocks until all the data is there, and returns the resource. It can be called again.
    ///
    /// # Errors
    /// [`bytes_written`](Error::bytes_written) says how much the source had given.
    /// - Io, if a file or a reader ended early, or could not be read. Whatever a closure returns.
    /// - Aborted, if the source panicked, or the device was being closed.
    /// - Validation or unsupported, for a texture that this device cannot have.
    /// - Timeout, after the [`stall_timeout`](field@crate::Options::stall_timeout), if this thread has
    ///   the queue's lock or is the loader's own, since the loader needs both. The load goes on.
    /// - Out of memory, or device lost.
    pub fn wait(&self) -> Result<T> {
        self.wait_timeout(Duration::MAX)
    }

    /// Like [`wait`](Self::wait), for at most `timeout`.
    ///
    /// # Errors
    /// Timeout, after which the load goes on. Otherwise as for `wait`.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<T> {
        let (Desk { device, settings, .. }, stall) =
            (&*self.loader.0.desk, self.loader.0.desk.device.options.stall_timeout);
        let (limit, hint) = if device.queue.is_owned_by_current_thread() {
            (timeout.min(stall), "; leave submit_raw, or release the queue's lock first")
        } else if self.loader.0.is_this_thread() {
            (timeout.min(stall), "; a source or a waker must not wait for its own loader")
        } else {
            (timeout, "")
        };
        if limit >= settings.submit_after && !self.ticket.completion.has_outcome() {
            device.note_wait_for_load();
        }
        self.ticket.completion.wait_for_serial_or_outcome(Deadline::after(limit));
        let outcome = self.is_ready()?.then(|| self.ticket.completion.outcome()?.ok());
        outcome.flatten().and_then(self.pick).ok_or_else(|| {
            let LoadProgress { done, total } = self.progress();
            self.named(error!(
                Timeout,
                "only {done} of {total} bytes arrived within {limit:?}{hint}"
            ))
        })
    }

    fn named(&self, error: Error) -> Error {
        error.during(format_args!("the load of {}", self.ticket.label))
    }
}

impl<T> Future for Load<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let ready = self.ticket.completion.poll(context, || self.is_ready());
        ready.map(|ready| ready.and_then(|()| self.wait()))
    }
}

impl<T> Drop for Load<T> {
    fn drop(&mut self) {
        self.ticket.completion.replace_outcome(Err(error!(Aborted, "it was cancelled")));
        self.ticket.completion.take_waker();
    }
}

impl<T> fmt::Debug for Load<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "load of {}, {:?}", self.ticket.label, self.progress())
    }
}

impl Resource {
    pub fn buffer(self) -> Option<Buffer> {
        if let Self::Buffer(buffer) = self { Some(buffer) } else { None }
    }

    pub fn texture(self) -> Option<Texture> {
        if let Self::Texture(texture) = self { Some(texture) } else { None }
    }
}

impl Ticket {
    pub fn new(device: &DeviceInner, label: Label, size: u64) -> Self {
        let (fetched, done) = Default::default();
        Self {
            label,
            size,
            fetched,
            done,
            close_attempts: device.close_attempts(),
            completion: device.completion(None),
        }
    }

    /// An error if there is no point in going on.
    pub fn check_wanted(&self, device: &DeviceInner) -> Result<()> {
        device.gpu.check_not_lost()?;
        ensure!(
            device.close_attempts() == self.close_attempts,
            Aborted,
            "the device is being closed"
        );
        ensure!(!self.completion.has_outcome(), Aborted, "the load is over");
        Ok(())
    }

    pub fn succeed(&self, resource: Resource) {
        self.completion.end(Ok(resource)).into_iter().for_each(wake_catching_panic);
    }

    pub fn fail(&self, error: Error) {
        self.completion.end(Err(error)).into_iter().for_each(wake_catching_panic);
    }
}
