//! Blocks the threads that make a certain call, until a test lets them go on.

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
    /// Parks the next `count` calls. A count of 0 wakes all the threads that are parked.
    pub fn park_next(&self, count: usize) {
        *self.to_park.lock() = count;
        if count == 0 {
            self.resumed.notify_all();
        }
    }

    /// Blocks this thread if more calls are to be parked. The caller must hold no lock.
    pub fn park_if_requested(&self) {
        let mut to_park = self.to_park.lock();
        if *to_park > 0 {
            *to_park -= 1;
            self.parked.fetch_add(1, SeqCst);
            // The wait is not in a loop, because one wake-up must free the thread even if the test
            // at once asks for more calls to be parked.
            self.resumed.wait(&mut to_park);
            self.parked.fetch_sub(1, SeqCst);
        }
    }
}
