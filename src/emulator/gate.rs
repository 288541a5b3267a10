//! Parks the threads that come to a call, for as long as a test likes.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Gate {
    closed: Mutex<bool>,
    opened: Condvar,
    pub parked: AtomicUsize,
}

impl Gate {
    pub fn set_closed(&self, closed: bool) {
        *self.closed.lock() = closed;
        if !closed {
            self.opened.notify_all();
        }
    }

    /// The caller holds no lock.
    pub fn pass(&self) {
        let mut closed = self.closed.lock();
        if *closed {
            self.parked.fetch_add(1, SeqCst);
            // Not a loop: one opening frees the thread, even if the gate closes again at once.
            self.opened.wait(&mut closed);
            self.parked.fetch_sub(1, SeqCst);
        }
    }
}
