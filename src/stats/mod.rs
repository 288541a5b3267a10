//! The one record of what the library decided, and why.
//!
//! Every decision moves the counters. It is also kept as an event, if someone has asked for those.
//! Events are collected by the reader and not sent to a callback, so no user code runs under a
//! lock.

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

#[derive(Debug, Default)]
pub(crate) struct Stats {
    pub counters: Counters,
    pub listening: bool,
    events: Vec<Event>,
    dropped: u64,
}

impl Stats {
    const MAX_EVENTS: usize = 1 << 18;

    /// Always inlined, so that with no listener all that is left is an addition or two.
    #[inline(always)]
    pub fn record(&mut self, label: &Label, decision: Decision) {
        self.counters.count(&decision);
        if self.listening {
            self.keep(label, decision);
        }
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        let count = std::mem::take(&mut self.dropped);
        if count > 0 {
            let decision = Decision::EventsDropped { count };
            self.events.push(Event { decision, label: Label::default() });
        }
        std::mem::take(&mut self.events)
    }

    #[cold]
    fn keep(&mut self, label: &Label, decision: Decision) {
        if self.events.len() < Self::MAX_EVENTS {
            self.events.push(Event { decision, label: label.clone() });
        } else {
            self.dropped += 1;
        }
    }
}
