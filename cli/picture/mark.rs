//! One row of one GPU's timeline.

use std::ops::Range;

use super::lanes::{Lane, QueueKind};
use super::strip::Strip;

/// The kind of event that a mark shows.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum MarkKind {
    Create,
    Map,
    CpuCopy,
    /// The GPU's copy of the writes that were waiting in staging.
    Merge,
    GpuCopy,
    GpuRead,
    Zero,
    Cache,
    Barrier,
    Submit,
    Wait,
    Note,
    Failure,
}

impl MarkKind {
    /// The kind's CSS class, and its name in a summary.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Create => ("create", "created"),
            Self::Map => ("map", "mapped"),
            Self::CpuCopy => ("cpu-copy", "CPU copy"),
            Self::Merge => ("merge", "copy of queued writes"),
            Self::GpuCopy => ("gpu-copy", "GPU copy"),
            Self::GpuRead => ("gpu-read", "read in place"),
            Self::Zero => ("zero", "zeroed"),
            Self::Cache => ("cache", "flush or invalidate"),
            Self::Barrier => ("barrier", "barrier"),
            Self::Submit => ("submit", "submission"),
            Self::Wait => ("wait", "wait"),
            Self::Note => ("note", "refusal or other event"),
            Self::Failure => ("failure", "FAILED"),
        }
    }
}

/// One event, drawn as an arrow between two lanes or as a symbol on one lane.
#[derive(Clone)]
pub struct Mark {
    pub kind: MarkKind,
    pub from: Lane,
    pub to: Lane,
    /// The queue that performs the event, if the GPU does.
    pub queue: Option<QueueKind>,
    pub bytes: u64,
    pub words: String,
    /// The ranges that the event creates or fills in the resource of lane `to`.
    pub ranges: Vec<Range<u64>>,
    /// That resource's contents after the event, which `strip::paint` fills in.
    pub strip: Option<Strip>,
    pub after: PendingWork,
}

/// The work that is outstanding after a mark. It is drawn as bars and lines down to the next mark.
#[derive(Clone, Default)]
pub struct PendingWork {
    /// The writes in staging that wait for a submit.
    pub waiting: usize,
    /// The bytes of staged writes that the GPU is not known to have copied.
    pub staged: u64,
    /// The queues that have work which is not known to be finished.
    pub busy: Vec<QueueKind>,
}

impl Mark {
    pub fn arrow(kind: MarkKind, from: Lane, to: Lane, bytes: u64, words: impl ToString) -> Self {
        let (queue, ranges, strip, after) = Default::default();
        Self { kind, from, to, queue, bytes, words: words.to_string(), ranges, strip, after }
    }

    pub fn symbol(kind: MarkKind, lane: Lane, words: impl ToString) -> Self {
        Self::arrow(kind, lane, lane, 0, words)
    }

    pub fn filling(mut self, range: Range<u64>) -> Self {
        self.ranges.push(range);
        self
    }
}

pub fn size(bytes: u64) -> String {
    let (shift, unit) = match bytes {
        0..1024 => (0, "B"),
        1024..0x10_0000 => (10, "KiB"),
        _ => (20, "MiB"),
    };
    let decimals = usize::from(bytes.trailing_zeros() < shift);
    format!("{:.decimals$} {unit}", bytes as f64 / f64::from(1 << shift))
}

pub fn count(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
