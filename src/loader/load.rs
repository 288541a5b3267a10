//! A load, as its handle and the loader's threads see it.

use std::fmt;
use std::future::Future;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Loader;
use super::desk::Desk;
use crate::buffer::Buffer;
use crate::error::{Error, Result, ensure, error, in_call};
use crate::label::Label;
use crate::texture::Texture;
use crate::top::Shared;

/// A buffer or a texture on its way. [Wait](Self::wait) for it, `.await` it on any executor, or
/// [ask](Self::is_ready) without blocking. It ends once, and then always gives the same answer.
///
/// Dropping it cancels the load. Its memory is freed once the GPU has finished the copies it has. A
/// load that has finished is a handle to its resource, so drop it too when you evict that.
#[must_use = "dropping a load cancels it"]
pub struct Load<T> {
    ticket: Arc<Ticket>,
    pick: fn(Resource) -> Option<T>,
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
    closings: u64,
    state: Mutex<State>,
    ended: Condvar,
}

/// Dropping either part runs code that takes locks, so that is not done under this one.
#[derive(Default)]
struct State {
    outcome: Option<Result<Resource>>,
    waker: Option<Waker>,
}

impl<T> Load<T> {
    pub(super) fn new(
        ticket: Arc<Ticket>,
        pick: fn(Resource) -> Option<T>,
        loader: Loader,
    ) -> Self {
        Self { ticket, pick, loader }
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
        self.outcome(Duration::ZERO).transpose().map(|it| it.is_some())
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
        let (Desk { shared, settings, .. }, stall) =
            (&*self.loader.0.desk, self.loader.0.desk.shared.options.stall_timeout);
        let (limit, hint) = if shared.queue.is_owned_by_current_thread() {
            (timeout.min(stall), "; leave submit_raw, or release the queue's lock first")
        } else if self.loader.0.is_this_thread() {
            (timeout.min(stall), "; a source or a waker must not wait for its own loader")
        } else {
            (timeout, "")
        };
        if limit >= settings.submit_after && self.ticket.state.lock().outcome.is_none() {
            shared.note_wait_for_load();
        }
        self.outcome(limit).unwrap_or_else(|| {
            let LoadProgress { done, total } = self.progress();
            self.ticket.named(Err(error!(
                Timeout,
                "only {done} of {total} bytes arrived within {limit:?}{hint}"
            )))
        })
    }

    fn outcome(&self, timeout: Duration) -> Option<Result<T>> {
        let mut state = self.ticket.state.lock();
        if !timeout.is_zero() {
            self.ticket.ended.wait_while_for(&mut state, |it| it.outcome.is_none(), timeout);
        }
        state.outcome.clone()?.map(self.pick).transpose()
    }
}

impl<T> Future for Load<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let waker = context.waker().clone();
        let _earlier = self.ticket.state.lock().waker.replace(waker);
        self.outcome(Duration::ZERO).map_or(Poll::Pending, Poll::Ready)
    }
}

impl<T> Drop for Load<T> {
    fn drop(&mut self) {
        let cancelled =
            State { outcome: Some(Err(error!(Aborted, "it was cancelled"))), waker: None };
        let _earlier = std::mem::replace(&mut *self.ticket.state.lock(), cancelled);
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
    pub fn new(shared: &Shared, label: Label, size: u64) -> Self {
        let (fetched, done, state, ended) = Default::default();
        Self { label, size, fetched, done, closings: shared.closings(), state, ended }
    }

    /// An error if there is no point in going on.
    pub fn check_wanted(&self, shared: &Shared) -> Result<()> {
        shared.gpu.check_not_lost()?;
        ensure!(shared.closings() == self.closings, Aborted, "the device is being closed");
        ensure!(self.state.lock().outcome.is_none(), Aborted, "the load is over");
        Ok(())
    }

    pub fn succeed(&self, resource: Resource) {
        self.end(Ok(resource));
    }

    pub fn fail(&self, error: Error) {
        self.end(self.named(Err(
            error.after_loading(self.fetched.load(Ordering::Relaxed).min(self.size), self.size),
        )));
    }

    fn named<T>(&self, result: Result<T>) -> Result<T> {
        in_call!(("the load of {}", self.label), result)
    }

    fn end(&self, outcome: Result<Resource>) {
        let mut state = self.state.lock();
        if state.outcome.is_some() {
            return drop(state);
        }
        state.outcome = Some(outcome);
        let waker = state.waker.take();
        drop(state);
        self.ended.notify_all();
        // One executor's panic must not strand the other loads.
        let _ = catch_unwind(AssertUnwindSafe(|| waker.map(Waker::wake)));
    }
}
