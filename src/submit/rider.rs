//! A loader's copies, waiting for the next submission to carry them.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use ash::vk;

use super::Submitter;
use crate::record::Decision;
use crate::track::Serial;

/// Its commands touch nothing that the library tracks, so they need no barrier.
#[derive(Debug)]
pub(crate) struct Rider {
    pub commands: vk::CommandBuffer,
    pub summary: Decision,
    /// Set under the state's lock, by the submission that takes it.
    pub serial: OnceLock<Serial>,
}

impl Rider {
    pub fn new(commands: vk::CommandBuffer, summary: Decision) -> Self {
        Self { commands, summary, serial: OnceLock::new() }
    }
}

impl Submitter {
    /// Lists a rider, unless it is or was listed. Says whether it still waits, though the program has
    /// asked for no submit within `patience`.
    pub fn offer(&mut self, rider: &Arc<Rider>, patience: Duration) -> bool {
        if rider.serial.get().is_some() {
            return false;
        }
        if !self.riders.iter().any(|other| Arc::ptr_eq(other, rider)) {
            self.riders.push(rider.clone());
            self.timeline.claim_next();
        }
        self.last_request.is_none_or(|(time, _)| time.elapsed() >= patience)
    }

    pub fn withdraw(&mut self, rider: &Arc<Rider>) {
        self.riders.retain(|other| !Arc::ptr_eq(other, rider));
    }

    pub fn note_request(&mut self) {
        self.last_request = Some((Instant::now(), thread::current().id()));
    }

    /// If this thread is the one that submits, riders need not wait for it while it waits for them.
    pub fn expect_no_request(&mut self) {
        self.last_request.take_if(|(_, thread)| *thread == thread::current().id());
    }
}
