//! A loader's copies, waiting for the next submission to carry them.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use ash::vk;

use super::Submitter;
use crate::stats::Decision;
use crate::sync::{Serial, Timeline};

/// A loader's copy commands. Their targets have no other user yet, so they need no barrier.
#[derive(Clone, Debug)]
pub(crate) struct Rider {
    pub commands: vk::CommandBuffer,
    pub summary: Decision,
    /// The loader's own timeline. Whichever submit takes the commands signals `serial` on it.
    pub timeline: Arc<Timeline>,
    pub serial: Serial,
}

impl Rider {
    pub fn is_submitted(&self) -> bool {
        self.timeline.submitted() >= self.serial
    }
}

impl Submitter {
    /// Lists a rider, unless it is or was listed. Says whether it still waits, though the program has
    /// asked for no submit within `patience`.
    pub fn offer(&mut self, rider: &Rider, submit_after: Duration) -> bool {
        if rider.is_submitted() {
            return false;
        }
        if !self.riders.iter().any(|other| other.commands == rider.commands) {
            self.riders.push(rider.clone());
            self.timeline.claim_next();
        }
        self.last_request.is_none_or(|(time, _)| time.elapsed() >= submit_after)
    }

    pub fn withdraw(&mut self, rider: &Rider) {
        self.riders.retain(|other| other.commands != rider.commands);
    }

    pub fn note_request(&mut self) {
        self.last_request = Some((Instant::now(), thread::current().id()));
    }

    /// If this thread is the one that submits, riders need not wait for it while it waits for them.
    pub fn expect_no_request(&mut self) {
        self.last_request.take_if(|(_, thread)| *thread == thread::current().id());
    }
}
