//! Wakes futures when the GPU reaches their serial, or the device is lost or closed.
//!
//! Vulkan has no callbacks, so some thread must block on the timeline semaphore. That thread starts
//! the first time that a future has to wait, so a program that never awaits never has it.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::serial::Serial;
use super::timeline::{Deadline, Timeline};
use crate::error::{Result, error};

/// The serial that a waker waits for, and a number that tells it from others with that serial.
pub(crate) type WakerKey = (Serial, u64);

/// Stands for the serial of a future that waits for another thread, and not for the GPU.
const NO_SERIAL: Serial = Serial::MAX;

/// The wakers of one device's pending futures, and the thread that wakes them.
pub(crate) struct Wakers {
    /// This is weak because the thread can outlive the device, while it finishes waking a future.
    timeline: Weak<Timeline>,
    state: Mutex<WakerState>,
    /// Signalled when a waker is inserted, or the thread must stop.
    changed: Condvar,
}

/// The state behind the lock of [`Wakers`]. Cloning, waking and dropping a waker all run user code,
/// so none of them is done under this lock.
#[derive(Default)]
struct WakerState {
    waiting: BTreeMap<WakerKey, Waker>,
    /// How many wakers have ever been inserted, which makes each key unique.
    inserted: u64,
    thread: Option<JoinHandle<()>>,
    /// Whether the thread is running wakers, and so must not be joined.
    is_waking: bool,
    is_stopped: bool,
}

impl Wakers {
    pub fn new(timeline: &Arc<Timeline>) -> Arc<Self> {
        let (timeline, state, changed) =
            (Arc::downgrade(timeline), Mutex::default(), Condvar::new());
        Arc::new(Self { timeline, state, changed })
    }

    /// Starts the thread, unless it is running. Call this before [`insert`](Self::insert).
    pub fn start_thread(self: &Arc<Self>) -> Result<()> {
        let mut state = self.state.lock();
        if state.thread.is_none() {
            let this = self.clone();
            let spawned =
                thread::Builder::new().name("vkstage waker".into()).spawn(move || this.run());
            state.thread = Some(spawned.map_err(|cause| {
                error!(OutOfMemory, "could not start the waker thread: {cause}")
            })?);
        }
        Ok(())
    }

    /// Keeps a waker until the GPU reaches `serial`, if there is one, or the device is lost.
    pub fn insert(&self, serial: Option<Serial>, waker: Waker) -> WakerKey {
        let mut state = self.state.lock();
        state.inserted += 1;
        let key = (serial.unwrap_or(NO_SERIAL), state.inserted);
        state.waiting.insert(key, waker);
        self.changed.notify_one();
        key
    }

    pub fn remove(&self, key: WakerKey) -> Option<Waker> {
        self.state.lock().waiting.remove(&key)
    }

    /// Wakes every future now, on this thread. `close` calls this.
    pub fn wake_all(&self) {
        let waiting = std::mem::take(&mut self.state.lock().waiting);
        waiting.into_values().for_each(wake_catching_panic);
    }

    /// Ends the thread, when the device's last handle is dropped.
    pub fn stop_thread(&self) {
        let mut state = self.state.lock();
        state.is_stopped = true;
        // A thread that is running a waker is not joined. The waker may be waiting for a lock that
        // the caller holds, or may itself be the caller.
        let thread = state.thread.take().filter(|_| !state.is_waking);
        drop(state);
        self.changed.notify_one();
        // The thread catches its wakers' panics, so the join has no error to give.
        thread.map(JoinHandle::join);
    }

    /// The waker thread's loop: waits for the earliest serial, and wakes the futures that are due.
    fn run(&self) {
        let mut state = self.state.lock();
        let mut next_probe = Instant::now() + Deadline::SLICE;
        while !state.is_stopped {
            let Some(&(first, _)) = state.waiting.keys().next() else {
                self.changed.wait(&mut state);
                continue;
            };
            // No future waits for the GPU, so only probe for a lost device, once in each slice.
            // Each poll of a future wakes this thread, and must not postpone the probe.
            if first == NO_SERIAL && Instant::now() < next_probe {
                self.changed.wait_until(&mut state, next_probe);
                continue;
            }
            next_probe = Instant::now() + Deadline::SLICE;
            let reached = MutexGuard::unlocked(&mut state, || self.wait_for_progress(first));
            let later = state.waiting.split_off(&(reached, u64::MAX));
            let due = std::mem::replace(&mut state.waiting, later);
            state.is_waking = true;
            MutexGuard::unlocked(&mut state, || due.into_values().for_each(wake_catching_panic));
            state.is_waking = false;
        }
    }

    /// Waits for the GPU to move towards `first`, the earliest serial that a future waits for.
    /// Returns the serial up to which futures must be woken. After an error, all of them must be.
    fn wait_for_progress(&self, first: Serial) -> Serial {
        let Some(timeline) = self.timeline.upgrade() else { return Serial::MAX };
        let waited = if first == NO_SERIAL {
            timeline.probe_for_loss();
            timeline.gpu.check_not_lost()
        } else {
            // Wait for one serial at a time, since a future with an earlier serial than `first` may
            // be inserted meanwhile.
            let next = first.min(timeline.completed() + 1);
            timeline.wait(next, Deadline::NEVER, || self.state.lock().is_stopped)
        };
        waited.map_or(Serial::MAX, |()| timeline.completed())
    }
}

/// Wakes futures on the program's thread. If a waker panics, the others are woken before the panic
/// goes on to the caller.
pub(crate) fn wake_each(wakers: impl IntoIterator<Item = Waker>) {
    let wake = |waker: Waker| catch_unwind(AssertUnwindSafe(|| waker.wake())).err();
    let first_panic = Vec::from_iter(wakers).into_iter().filter_map(wake).reduce(|first, _| first);
    if let Some(panic) = first_panic.filter(|_| !thread::panicking()) {
        resume_unwind(panic);
    }
}

/// Wakes a future and discards any panic. This is for code that wakes many futures, where one
/// executor's panic must not leave the others waiting.
pub(crate) fn wake_catching_panic(waker: Waker) {
    // The panic's message has been printed, and there is no caller to pass it to.
    let _ = catch_unwind(AssertUnwindSafe(|| waker.wake()));
}
