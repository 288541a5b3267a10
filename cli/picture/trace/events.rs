//! The marks that come from the library's events.

use vkstage::{BarrierReason, Decision, Event, MapRoute, StagingReason};

use super::{InFlightSubmit, QueuedWrite, Trace};
use crate::case::Call;
use crate::picture::lanes::Lane::{self, Cpu, Staging};
use crate::picture::lanes::QueueKind;
use crate::picture::mark::{Mark, MarkKind, size as amount};

/// A placeholder for the lane of a recorded command. It is replaced at submit, when the queue is
/// known.
pub(super) const RECORDED_LANE: Lane = Lane::Queue(QueueKind::Main);

impl<'a> Trace<'a> {
    pub(super) fn event(&mut self, event: &'a Event, call: &'a Call) {
        let decision = event.decision;
        let name = event.label().or(call.resource()).unwrap_or_default();
        let lane = self.resources.lane(name);
        let zeros = |from, to, offset, size: u64, verb: &str| {
            let words = format!("{verb} {} at {offset}", amount(size));
            Mark::arrow(MarkKind::Zero, from, to, size, words).filling(offset..offset + size)
        };
        match decision {
            Decision::DirectWrite { offset, size, .. } => match call {
                Call::CreateFrameRing { .. } => {
                    self.add(zeros(Cpu, lane, offset, size, "the CPU zeroes"));
                }
                _ => {
                    let words = format!("writes {} directly", amount(size));
                    let mark = Mark::arrow(MarkKind::CpuCopy, Cpu, lane, size, words);
                    self.add(mark.filling(offset..offset + size));
                }
            },
            Decision::StagedWrite { size, reason: StagingReason::Loader, .. } => {
                self.stage_load(size)
            }
            Decision::LoadsCopied { size, barriers, transfer_queue, .. } => {
                let queue = if transfer_queue { QueueKind::Transfer } else { QueueKind::Main };
                self.copy_load(name, size, barriers, queue);
            }
            Decision::Loaded { .. } => self.end_load(decision),
            Decision::StagedWrite { offset, size, reason, .. } => {
                let (range, is_texture) = match call {
                    Call::WriteTexture { texels, .. } => (self.rows(name, texels), true),
                    _ => (offset..offset + size, false),
                };
                self.stage(QueuedWrite { to: lane, range, bytes: size, is_texture }, reason);
            }
            Decision::DirectRead { size, .. } => {
                let words = format!("reads {} directly", amount(size));
                self.add(Mark::arrow(MarkKind::CpuCopy, lane, Cpu, size, words));
            }
            Decision::StagedRead { size, .. } => {
                let words = format!("reads {} from staging", amount(size));
                self.add(Mark::arrow(MarkKind::CpuCopy, Staging, Cpu, size, words));
            }
            Decision::Mapped { route, .. } => {
                if route == MapRoute::Staging {
                    self.mapped_in_staging.insert(name);
                } else {
                    self.mapped_in_staging.remove(name);
                }
                self.add(Mark::symbol(MarkKind::Map, self.viewed(name), format!("mapped {route}")));
            }
            Decision::ZeroedOnCpu { offset, size, .. } => {
                self.add(zeros(Cpu, self.viewed(name), offset, size, "the CPU zeroes"));
            }
            Decision::Flushed { .. } => {
                self.add(Mark::symbol(MarkKind::Cache, Cpu, "flushes the CPU's cache"));
            }
            Decision::Invalidated { .. } => {
                self.add(Mark::symbol(MarkKind::Cache, Cpu, "invalidates the CPU's cache"));
            }

            Decision::ZeroedOnGpu { offset, size, .. } => {
                self.recorded.push(zeros(RECORDED_LANE, lane, offset, size, "the GPU zeroes"));
            }
            Decision::Cleared { offset, size, .. } => {
                self.recorded.push(zeros(RECORDED_LANE, lane, offset, size, "the GPU clears"));
            }
            Decision::TextureZeroed { mip_level, .. } => {
                let words = format!("the GPU zeroes mip level {mip_level}");
                let mark = Mark::arrow(MarkKind::Zero, RECORDED_LANE, lane, 0, words);
                self.recorded.push(mark.filling(self.level(name, mip_level)));
            }
            Decision::WritesCopied { .. } | Decision::WritesScattered { .. } => {
                self.merge(decision)
            }
            Decision::Copied { size, .. } => {
                // A copy that the case did not encode is the library's own, for a read.
                let read = || Mark::arrow(MarkKind::GpuCopy, lane, Staging, size, "");
                let copy = self.copies.pop_front().unwrap_or_else(read);
                let words = format!("the GPU copies {}", amount(size));
                self.recorded.push(Mark { words, ..copy });
            }
            Decision::FramePushed { size, .. } => {
                let words = format!("the GPU reads {} in place", amount(size));
                self.recorded.push(Mark::arrow(
                    MarkKind::GpuRead,
                    lane,
                    RECORDED_LANE,
                    size,
                    words,
                ));
            }
            Decision::Barrier { reason, .. } => {
                let words = match reason {
                    BarrierReason::Hazard => "barrier: after earlier commands".to_owned(),
                    BarrierReason::LayoutChange => "barrier: a texture changes layout".to_owned(),
                    BarrierReason::Host => "barrier: so that the CPU can see it".to_owned(),
                    _ => decision.to_string(),
                };
                self.recorded.push(Mark::symbol(MarkKind::Barrier, RECORDED_LANE, words));
            }

            Decision::Submitted { serial, .. } => self.submit(QueueKind::Main, serial, decision),
            Decision::Waited { serial, .. } => self.wait(QueueKind::Main, serial, decision),

            // Memory blocks are not drawn, because they move no bytes and their sizes depend on the
            // driver. Copied zeros have already been drawn from their `ZeroedOnGpu` events.
            Decision::MemoryChosen { .. }
            | Decision::BlockAllocated { .. }
            | Decision::BlockFreed { .. }
            | Decision::ZerosCopied { .. } => {}
            _ => self.add(Mark::symbol(MarkKind::Note, Cpu, decision)),
        }
    }

    fn stage(&mut self, write: QueuedWrite, reason: StagingReason) {
        let bytes = write.bytes;
        self.queued_bytes += bytes;
        self.queued.push(write);
        if reason == StagingReason::MappedAtCreation {
            // The program put the bytes there itself.
            self.waiting += 1;
            let words = format!("queues {} for the next submit", amount(bytes));
            return self.add(Mark::symbol(MarkKind::Map, Staging, words));
        }
        // The pieces of one write are one arrow, unless something comes between them.
        let earlier =
            self.marks.pop_if(|mark| mark.kind == MarkKind::CpuCopy && mark.to == Staging);
        if earlier.is_none() {
            self.waiting += 1;
            self.pieces = 0;
            self.reasons = [self.reasons[1], Some(reason)];
        }
        self.pieces += 1;
        let bytes = bytes + earlier.map_or(0, |mark| mark.bytes);
        let mut words = format!("stages {}", amount(bytes));
        if self.pieces > 1 {
            words += &format!(" as {} writes", self.pieces);
        }
        if self.reasons[0] != self.reasons[1] {
            words += &format!(": {reason}");
        }
        self.add(Mark::arrow(MarkKind::CpuCopy, Cpu, Staging, bytes, words));
    }

    /// Draws the copy of the queued writes, with one arrow to each destination's lane. The
    /// library's event for buffer writes comes before its event for texture writes.
    fn merge(&mut self, decision: Decision) {
        let is_texture = self.queued.iter().all(|write| write.is_texture);
        let mut arrows = Vec::<Mark>::new();
        for write in self.queued.extract_if(.., |write| write.is_texture == is_texture) {
            let index = arrows.iter().position(|arrow| arrow.to == write.to).unwrap_or_else(|| {
                arrows.push(Mark::arrow(MarkKind::Merge, Staging, write.to, 0, ""));
                arrows.len() - 1
            });
            arrows[index].bytes += write.bytes;
            arrows[index].ranges.push(write.range);
        }
        match arrows.first_mut() {
            Some(first) => first.words = decision.to_string(),
            // If some writes were copied and some scattered, the copy's event has already drawn the
            // arrows for both.
            None => arrows.push(Mark::symbol(MarkKind::Note, RECORDED_LANE, decision)),
        }
        self.recorded.append(&mut arrows);
    }

    fn submit(&mut self, queue: QueueKind, serial: u64, decision: Decision) {
        let (lane, staged) = (Lane::Queue(queue), std::mem::take(&mut self.queued_bytes));
        self.in_flight.push_back(InFlightSubmit { queue, serial, staged });
        self.in_flight_bytes += staged;
        self.queued.clear();
        self.add(Mark { queue: Some(queue), ..Mark::symbol(MarkKind::Submit, lane, decision) });
        let place = |end| if end == RECORDED_LANE { lane } else { end };
        for mark in std::mem::take(&mut self.recorded) {
            if mark.kind == MarkKind::Merge {
                self.waiting = 0;
            }
            self.add(Mark {
                from: place(mark.from),
                to: place(mark.to),
                queue: Some(queue),
                ..mark
            });
        }
        self.waiting = 0;
    }

    pub(super) fn wait(&mut self, queue: QueueKind, serial: u64, words: impl ToString) {
        self.in_flight.retain(|it| it.queue != queue || it.serial > serial);
        self.in_flight_bytes = self.in_flight.iter().map(|it| it.staged).sum();
        self.add(Mark::arrow(MarkKind::Wait, Lane::Queue(queue), Cpu, 0, words));
    }
}
