//! The counters and events that say what the library decided, and why.
//!
//! Every [`Decision`] is passed to the counters. A decision is also kept as an [`Event`], if the
//! program has turned events on. The program collects events itself and gives no callback, so no
//! user code runs under a lock.

#![forbid(unsafe_code)]

mod counters;
mod decision;
mod display;

use std::fmt;

pub use counters::Counters;
pub use decision::{BarrierReason, Decision, MapRoute, StagingReason, SubmitReason, WaitReason};

use crate::util::Label;

/// A [`Decision`], and the buffer or texture that it was about.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Event {
    /// What the library did, and why.
    pub decision: Decision,
    label: Label,
}

impl Event {
    /// The label of the buffer or texture, if the event is about one that has a label.
    pub fn label(&self) -> Option<&str> {
        self.label.get()
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.label().is_some() {
            write!(f, "{}: ", self.label)?;
        }
        self.decision.fmt(f)
    }
}

/// A device's counters, and the events that the program has not yet collected.
#[derive(Debug, Default)]
pub(crate) struct Stats {
    pub counters: Counters,
    /// Whether the program has asked for decisions to be kept as events.
    pub listening: bool,
    events: Vec<Event>,
    /// How many events have been discarded since the last collection, because `events` was full.
    dropped: u64,
}

impl Stats {
    /// The most events that are kept, which bounds their memory if the program never collects them.
    const MAX_EVENTS: usize = 1 << 18;

    /// Counts a decision, and keeps it as an event if events are on.
    ///
    /// This function is always inlined, so that with events off a call costs only an addition or
    /// two.
    #[inline(always)]
    pub fn record(&mut self, label: &Label, decision: Decision) {
        self.counters.count(&decision);
        if self.listening {
            self.keep(label, decision);
        }
    }

    /// Removes and returns the events so far. If any were discarded, a final event says how many.
    pub fn take_events(&mut self) -> Vec<Event> {
        let count = std::mem::take(&mut self.dropped);
        if count > 0 {
            let decision = Decision::EventsDropped { count };
            self.events.push(Event { decision, label: Label::default() });
        }
        std::mem::take(&mut self.events)
    }

    /// Stores an event, or counts it as dropped if there is no room.
    #[cold]
    fn keep(&mut self, label: &Label, decision: Decision) {
        if self.events.len() < Self::MAX_EVENTS {
            self.events.push(Event { decision, label: label.clone() });
        } else {
            self.dropped += 1;
        }
    }
}
