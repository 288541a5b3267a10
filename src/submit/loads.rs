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
pub(crate) struct LoadCommands {
    pub commands: vk::CommandBuffer,
    pub summary: Decision,
    /// The loader's own timeline. Whichever submit takes the commands signals `serial` on it.
    pub timeline: Arc<Timeline>,
    pub serial: Serial,
}

impl LoadCommands {
    pub fn is_submitted(&self) -> bool {
        self.timeline.submitted() >= self.serial
    }
}

impl Submitter {
    /// Lists a rider, unless it is or was listed. Says whether it still waits, though the program has
    /// asked for no submit within `patience`.
    pub fn offer(&mut self, load: &LoadCommands, submit_after: Duration) -> bool {
        if load.is_submitted() {
            return false;
        }
        if !self.pending_loads.iter().any(|other| other.commands == load.commands) {
            self.pending_loads.push(load.clone());
            self.timeline.require_next_submit();
        }
        self.last_request.is_none_or(|(time, _)| time.elapsed() >= submit_after)
    }

    pub fn withdraw(&mut self, load: &LoadCommands) {
        self.pending_loads.retain(|other| other.commands != load.commands);
    }

    pub fn note_request(&mut self) {
        self.last_request = Some((Instant::now(), thread::current().id()));
    }

    /// If this thread is the one that submits, riders need not wait for it while it waits for them.
    pub fn expect_no_request(&mut self) {
        self.last_request.take_if(|(_, thread)| *thread == thread::current().id());
    }
}
