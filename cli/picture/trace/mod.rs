//! Follows the bytes of one run, and gives the marks of each step.
//!
//! The library's events say what happened. The calls add only what no event has: the two ends of
//! an encoded copy, and what the program itself does with a view or a frame ring.

mod calls;
mod events;
mod loads;

use std::collections::{HashMap, HashSet, VecDeque};
use std::ops::Range;

use vkstage::{Decision, DeviceInfo, StagingReason};

use super::lanes::{Lane, QueueKind, ResourceLanes};
use super::mark::{Mark, PendingWork};
use crate::case::Case;
use crate::replay::Run;

/// The state that is carried from step to step while one run is turned into marks.
struct Trace<'a> {
    resources: &'a ResourceLanes<'a>,
    info: &'a DeviceInfo,
    marks: Vec<Mark>,
    /// The marks of recorded commands. They are kept until the submit and drawn after it, which is
    /// when the commands run.
    recorded: Vec<Mark>,
    queued: Vec<QueuedWrite>,
    waiting: usize,
    queued_bytes: u64,
    in_flight: VecDeque<InFlightSubmit>,
    in_flight_bytes: u64,
    /// How many pieces the latest staged write has had.
    pieces: u64,
    /// Why the last two writes were staged. A reason is printed only when it changes.
    reasons: [Option<StagingReason>; 2],
    /// The buffers that are mapped for reading. What a program writes to their views is discarded.
    mapped_for_reading: HashSet<&'a str>,
    mapped_in_staging: HashSet<&'a str>,
    strip_extents: HashMap<&'a str, calls::StripExtent>,
    /// The marks of the copy commands in each command buffer that has not been submitted.
    encoded: HashMap<&'a str, Vec<Mark>>,
    /// The marks of the copies that this step submits, until their `Copied` events use them.
    copies: VecDeque<Mark>,
    /// The queue that copies this step's load.
    loading_on: Option<QueueKind>,
}

struct QueuedWrite {
    to: Lane,
    range: Range<u64>,
    bytes: u64,
    is_texture: bool,
}

struct InFlightSubmit {
    queue: QueueKind,
    serial: u64,
    staged: u64,
}

/// The queues that have a lane.
pub fn queues(run: &Run<'_>) -> Vec<QueueKind> {
    let mut events = run.steps.iter().flat_map(|step| &step.events);
    let has_transfers =
        events.any(|it| matches!(it.decision, Decision::LoadsCopied { transfer_queue: true, .. }));
    [QueueKind::Main].into_iter().chain(has_transfers.then_some(QueueKind::Transfer)).collect()
}

pub fn marks(case: &Case, run: &Run<'_>, resources: &ResourceLanes<'_>) -> Vec<Vec<Mark>> {
    let mut trace = Trace {
        resources,
        info: &run.info,
        marks: Vec::new(),
        recorded: Vec::new(),
        queued: Vec::new(),
        waiting: 0,
        queued_bytes: 0,
        in_flight: VecDeque::new(),
        in_flight_bytes: 0,
        pieces: 0,
        reasons: [None; 2],
        mapped_for_reading: HashSet::new(),
        mapped_in_staging: HashSet::new(),
        strip_extents: HashMap::new(),
        encoded: HashMap::new(),
        copies: VecDeque::new(),
        loading_on: None,
    };
    let steps = case.steps.iter().zip(&run.steps).map(|(step, ran)| {
        trace.before(&step.call, ran);
        ran.events.iter().for_each(|event| trace.event(event, &step.call));
        trace.after(step, ran);
        // Commands that were recorded but not submitted have not run, so they are not drawn.
        trace.recorded.clear();
        std::mem::take(&mut trace.marks)
    });
    steps.collect()
}

impl Trace<'_> {
    fn add(&mut self, mark: Mark) {
        self.marks.push(Mark { after: self.pending(), ..mark });
    }

    fn pending(&self) -> PendingWork {
        let mut busy = Vec::from_iter(self.in_flight.iter().map(|it| it.queue));
        // `dedup` is enough, because a load's submission is always the last in the list.
        busy.dedup();
        PendingWork {
            waiting: self.waiting,
            staged: self.queued_bytes + self.in_flight_bytes,
            busy,
        }
    }
}
