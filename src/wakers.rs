//! Wakes futures when the GPU gets to their serial.
//!
//! Vulkan has no callbacks, so some thread must block on the semaphore. It starts the first time
//! that a future has to wait: a program that never awaits never has it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::error::{Result, attempt, error};
use crate::track::Serial;
use crate::vulkan::{Deadline, Timeline};

/// What one future is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Interest {
    pub serial: Serial,
    /// Tells apart the futures that wait for one serial.
    key: u64,
}

pub(crate) struct Wakers {
    inner: Arc<Inner>,
    next_key: AtomicU64,
}

struct Inner {
    /// Weak, because the thread can outlive the device by the length of a wake.
    timeline: Weak<Timeline>,
    list: Mutex<List>,
    changed: Condvar,
}

/// Cloning, waking and dropping a waker all run user code, so none is done under this lock.
#[derive(Default)]
struct List {
    waiting: BTreeMap<Interest, Waker>,
    thread: Option<JoinHandle<()>>,
    is_waking: bool,
    stopped: bool,
}

impl Wakers {
    pub fn new(timeline: &Arc<Timeline>) -> Self {
        let timeline = Arc::downgrade(timeline);
        let inner = Arc::new(Inner { timeline, list: Mutex::default(), changed: Condvar::new() });
        Self { inner, next_key: AtomicU64::new(0) }
    }

    pub fn interest_in(&self, serial: Serial) -> Interest {
        Interest { serial, key: self.next_key.fetch_add(1, Ordering::Relaxed) }
    }

    /// One poll of a future, which is over when `is_ready` says so or fails.
    pub fn poll(
        &self,
        interest: Interest,
        context: &Context<'_>,
        is_ready: impl Fn() -> Result<bool>,
    ) -> Poll<Result<()>> {
        let outcome = attempt(|| {
            if is_ready()? {
                return Ok(true);
            }
            self.register(interest, context.waker())?;
            // An abort that came before the waker was there would wake nothing.
            is_ready()
        });
        if outcome == Ok(false) {
            return Poll::Pending;
        }
        self.remove(interest);
        Poll::Ready(outcome.map(drop))
    }

    fn register(&self, interest: Interest, waker: &Waker) -> Result<()> {
        let waker = waker.clone();
        let mut list = self.inner.list.lock();
        if list.thread.is_none() {
            let inner = self.inner.clone();
            let spawned =
                thread::Builder::new().name("vkstage waker".into()).spawn(move || inner.run());
            list.thread = Some(spawned.map_err(|cause| {
                error!(OutOfMemory, "could not start the waker thread: {cause}")
            })?);
        }
        let replaced = list.waiting.insert(interest, waker);
        drop(list);
        drop(replaced);
        self.inner.changed.notify_one();
        Ok(())
    }

    pub fn remove(&self, interest: Interest) -> Option<Waker> {
        self.inner.list.lock().waiting.remove(&interest)
    }

    /// Wakes a future that has ended early. The caller holds no lock.
    pub fn wake(&self, interest: Option<Interest>) {
        if let Some(waker) = interest.and_then(|interest| self.remove(interest)) {
            waker.wake();
        }
    }

    pub fn stop(&self) {
        let mut list = self.inner.list.lock();
        list.stopped = true;
        // A waker may be waiting for a lock that our caller holds, or may be our caller.
        let thread = list.thread.take().filter(|_| !list.is_waking);
        drop(list);
        self.inner.changed.notify_one();
        if let Some(thread) = thread {
            let _ = thread.join();
        }
    }
}

impl Inner {
    fn run(&self) {
        let mut list = self.list.lock();
        while !list.stopped {
            if list.waiting.is_empty() {
                self.changed.wait(&mut list);
                continue;
            }
            let reached = MutexGuard::unlocked(&mut list, || self.wait_for_progress());
            let later =
                list.waiting.split_off(&Interest { serial: reached.saturating_add(1), key: 0 });
            let due = std::mem::replace(&mut list.waiting, later);
            list.is_waking = true;
            MutexGuard::unlocked(&mut list, || {
                for waker in due.into_values() {
                    // One executor's panic must not strand every other future.
                    let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| waker.wake()));
                }
            });
            list.is_waking = false;
        }
    }

    /// Returns the serial up to which futures should look again. After an error, that is all of
    /// them.
    fn wait_for_progress(&self) -> Serial {
        let Some(timeline) = self.timeline.upgrade() else { return Serial::MAX };
        let completed = timeline.completed();
        let is_due =
            self.list.lock().waiting.keys().next().is_none_or(|first| first.serial <= completed);
        if is_due {
            return completed;
        }
        // One serial at a time, so that a future that arrives with an earlier one is not kept
        // waiting.
        let stopped = || self.list.lock().stopped;
        match timeline.wait(completed + 1, Deadline::after(Duration::MAX), stopped) {
            Ok(()) => timeline.completed(),
            Err(_) => Serial::MAX,
        }
    }
}
