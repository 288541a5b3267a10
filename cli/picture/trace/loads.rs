//! The marks for a loader's work. A case's load is one piece, and finishes within its own step.

use vkstage::Decision;

use super::events::RECORDED_LANE;
use super::{InFlightSubmit, Trace};
use crate::picture::lanes::{Lane, QueueKind};
use crate::picture::mark::{Mark, MarkKind, size};

impl Trace<'_> {
    /// Draws the loader's write to staging. The gauge does not move, because a loader's staging
    /// does not count against the device's cap.
    pub(super) fn stage_load(&mut self, bytes: u64) {
        self.waiting += 1;
        let words = format!("the loader puts {} in its own staging", size(bytes));
        self.add(Mark::arrow(MarkKind::CpuCopy, Lane::Cpu, Lane::Staging, bytes, words));
    }

    pub(super) fn copy_load(&mut self, name: &str, bytes: u64, barriers: u64, queue: QueueKind) {
        self.loading_on = Some(queue);
        let lane = if queue == QueueKind::Main { RECORDED_LANE } else { Lane::Queue(queue) };
        let barrier = |words| Mark::symbol(MarkKind::Barrier, lane, format!("barrier: {words}"));
        let opening = (barriers > 0).then(|| barrier("a texture changes layout"));
        let closing = (barriers > 1).then(|| match queue {
            QueueKind::Main => barrier("a texture changes layout"),
            QueueKind::Transfer => barrier("this queue gives the texture up"),
        });
        let (to, words) = (self.resources.lane(name), format!("the GPU copies {}", size(bytes)));
        let copy = Mark::arrow(MarkKind::Merge, Lane::Staging, to, bytes, words);
        let commands = opening.into_iter().chain([copy.filling(self.whole(name))]).chain(closing);
        if queue == QueueKind::Main {
            return self.recorded.extend(commands);
        }

        // The program's queued writes go on waiting for the main queue.
        self.in_flight.push_back(InFlightSubmit { queue, serial: 0, staged: 0 });
        let submit = Mark::symbol(MarkKind::Submit, lane, "the loader submits");
        for mark in [submit].into_iter().chain(commands) {
            self.waiting -= usize::from(mark.kind == MarkKind::Merge);
            self.add(Mark { queue: Some(queue), ..mark });
        }
    }

    pub(super) fn end_load(&mut self, loaded: Decision) {
        match self.loading_on.take() {
            Some(queue) => self.wait(queue, u64::MAX, format!("the loader waits; {loaded}")),
            None => self.add(Mark::symbol(MarkKind::Note, Lane::Cpu, loaded)),
        }
    }
}
