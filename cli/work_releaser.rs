//! Makes an emulated GPU as slow as it may be: a submission finishes only when a call waits for it.
//!
//! A software driver finishes small jobs at once, or nearly. Whether a buffer is still in flight at
//! the next call would then be a race, and so would the path that the library takes.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use vkstage::emulator::Emulator;
use vkstage::{Decision, Device, Event, SubmitReason};

const POLL_INTERVAL: Duration = Duration::from_micros(200);

/// Waits happen deep inside calls, so another thread watches the device's events for them.
pub struct WorkReleaser {
    state: Arc<Mutex<ReleaserState>>,
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

struct ReleaserState {
    device: Device,
    emulator: Emulator,
    events: Vec<Event>,
    /// The serial of the last submission that was let go.
    released: u64,
}

impl WorkReleaser {
    /// The device is new, and is recording events.
    pub fn start(device: &Device, emulator: Emulator) -> io::Result<Self> {
        emulator.hold();
        // A load is waited for in its own step, so holding its queue would change nothing.
        if let Some((_, family)) = device.raw().transfer_queue {
            emulator.resume_queue(family, 0);
        }
        let state =
            ReleaserState { device: device.clone(), emulator, events: Vec::new(), released: 0 };
        let state = Arc::new(Mutex::new(state));
        let (stop, stopped) = mpsc::channel();
        let thread_state = state.clone();
        let thread = thread::Builder::new().name("work releaser".into()).spawn(move || {
            while stopped.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                thread_state.lock().catch_up();
            }
            thread_state.lock().emulator.resume();
        })?;
        Ok(Self { state, stop, thread: Some(thread) })
    }

    /// Use this in place of [`Device::take_events`].
    pub fn take_events(&self) -> Vec<Event> {
        let mut state = self.state.lock();
        state.catch_up();
        std::mem::take(&mut state.events)
    }
}

impl ReleaserState {
    fn catch_up(&mut self) {
        for event in self.device.take_events() {
            // A loader waits for each submission of its own, with no event.
            if let Decision::Waited { serial, .. }
            | Decision::Submitted { serial, reason: SubmitReason::Load, .. } = event.decision
                && serial > self.released
            {
                self.emulator.release((serial - self.released) as usize);
                self.released = serial;
            }
            self.events.push(event);
        }
    }
}

impl Drop for WorkReleaser {
    fn drop(&mut self) {
        // Either fails only if the thread has panicked, and it has said so itself.
        let _ = self.stop.send(());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
