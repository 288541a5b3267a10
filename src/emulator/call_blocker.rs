//! Parks the threads that come to a call, for as long as a test likes.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct CallBlocker {
    /// How many more calls to park.
    to_park: Mutex<usize>,
    resumed: Condvar,
    pub parked: AtomicUsize,
}

impl CallBlocker {
    pub fn park_next(&self, count: usize) {
        *self.to_park.lock() = count;
        if count == 0 {
            self.resumed.notify_all();
        }
    }

    /// The caller holds no lock.
    pub fn park_if_requested(&self) {
        let mut to_park = self.to_park.lock();
        if *to_park > 0 {
            *to_park -= 1;
            self.parked.fetch_add(1, SeqCst);
            // Not a loop: one opening frees the thread, even if the gate closes again at once.
            self.resumed.wait(&mut to_park);
            self.parked.fetch_sub(1, SeqCst);
        }
    }
}
