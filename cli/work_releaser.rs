//! Holds an emulated GPU's submissions, and releases each one only when the library waits for it.
//!
//! A software driver finishes small submissions almost at once. Without this, whether a buffer is
//! still in flight at the next call would be a race, and so would the path that the library takes.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use vkstage::emulator::Emulator;
use vkstage::{Decision, Device, Event, SubmitReason};

const POLL_INTERVAL: Duration = Duration::from_micros(200);

/// Releases held work on demand. The library waits inside its own calls, so a separate thread polls
/// the device's events to find those waits.
pub struct WorkReleaser {
    state: Arc<Mutex<ReleaserState>>,
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

struct ReleaserState {
    device: Device,
    emulator: Emulator,
    events: Vec<Event>,
    /// The serial of the last submission that was released.
    released: u64,
}

impl WorkReleaser {
    /// Starts holding work. The device must be new, and must be recording events.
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

    /// Returns the device's events. Use this in place of [`Device::take_events`], because the
    /// releaser's thread has already taken some of them.
    pub fn take_events(&self) -> Vec<Event> {
        let mut state = self.state.lock();
        state.catch_up();
        std::mem::take(&mut state.events)
    }
}

impl ReleaserState {
    /// Takes the device's new events, and releases the submissions that they wait for.
    fn catch_up(&mut self) {
        for event in self.device.take_events() {
            // A loader waits for each of its own submissions without a `Waited` event, so those are
            // released at once.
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
        // These calls fail only if the thread has panicked, and then the panic has been printed.
        let _ = self.stop.send(());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
