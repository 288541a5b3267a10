//! Checks what a batch uses against what other queues have written.
//!
//! Writes are stored only with the command buffer that makes them, and are collected only when a
//! batch is unordered with them. So while one queue does all the work, a submit does not look at
//! any range of a `CONCURRENT` resource.

use std::{collections::HashMap, mem, ops::Range};

use ash::vk::{self, Handle};

use super::{
    happens_before::{HappensBefore, VectorClock},
    ownership::OwnershipMap,
    range_map::RangeMap,
    recorded_uses::{AccessKind, RecordedUses},
};
use crate::emulator::{
    device::EmulatedDevice, object_table::ObjectId, schedule::submission::Batches,
};

/// Finds missing semaphores and missing ownership transfers between one device's emulated queues.
pub struct CrossQueueTracker {
    pub order: HappensBefore,
    recordings: HashMap<vk::CommandBuffer, RecordedUses>,
    pub owners: OwnershipMap,
}

impl CrossQueueTracker {
    pub fn new(queues: usize) -> Self {
        Self {
            order: HappensBefore::new(queues),
            recordings: HashMap::new(),
            owners: OwnershipMap::default(),
        }
    }

    pub fn recording(&mut self, commands: vk::CommandBuffer) -> &mut RecordedUses {
        self.recordings.entry(commands).or_default()
    }

    pub fn execute(&mut self, primary: vk::CommandBuffer, secondary: vk::CommandBuffer) {
        let taken = mem::take(self.recording(secondary));
        self.recording(primary).append(&taken);
        *self.recording(secondary) = taken;
    }

    /// Drops all that is known about an object. Call this whenever an object is destroyed.
    pub fn forget(&mut self, object: ObjectId) {
        if object.kind == vk::ObjectType::COMMAND_BUFFER {
            self.recordings.remove(&vk::CommandBuffer::from_raw(object.handle));
        }
        self.order.forget(object);
        self.owners.forget(object);
    }

    pub fn submit(
        &mut self,
        device: &EmulatedDevice,
        queue: vk::Queue,
        batches: Batches,
        fence: vk::Fence,
    ) {
        let name = device.queues.name(queue);
        batches.for_each_command_buffer(|commands| {
            let family = device.with_object(device.id(commands), |it| it.family);
            if let Some(family) = family.filter(|&it| it != name.family) {
                let commands = device.describe(device.id(commands));
                let rule =
                    format!("{name} cannot run {commands}, whose pool is of family {family}");
                device.gpu.violation("vkQueueSubmit", rule);
            }
        });
        self.order.submit(device.queues.position(queue), batches, fence);
        self.check_batches(device);
    }

    pub fn signal_from_host(
        &mut self,
        device: &EmulatedDevice,
        semaphore: vk::Semaphore,
        value: u64,
    ) {
        self.order.signal_from_host(semaphore, value);
        self.check_batches(device);
    }

    fn check_batches(&mut self, device: &EmulatedDevice) {
        while let Some((queue, clock, batch)) = self.order.next_batch() {
            let unordered = self.writes_not_before(&clock);
            let check = |commands| {
                self.check_uses(device, queue, commands, &unordered);
                let ran_in = &mut self.recording(commands).ran_in;
                ran_in.resize(clock.len(), 0);
                ran_in[queue] = clock[queue];
            };
            batch.with_borrowed(|batch| batch.for_each_command_buffer(check));
        }
    }

    /// The ranges written by batches that may still be running at `clock`, each with the position
    /// of the queue that writes it.
    fn writes_not_before(&self, clock: &VectorClock) -> RangeMap<usize> {
        let mut writes = RangeMap::default();
        for recording in self.recordings.values() {
            let mut batches = recording.ran_in.iter().zip(clock);
            if let Some(queue) = batches.position(|(ran_in, finished)| ran_in > finished) {
                for (what, ranges) in
                    recording.uses().filter(|(it, _)| it.access != AccessKind::Read)
                {
                    ranges.iter().for_each(|range| writes.set(what.resource, range, queue));
                }
            }
        }
        writes
    }

    /// Checks one command buffer's uses for unordered writes and for ownership. Each rule is
    /// reported at most once for each command and resource.
    fn check_uses(
        &mut self,
        device: &EmulatedDevice,
        queue: usize,
        commands: vk::CommandBuffer,
        unordered: &RangeMap<usize>,
    ) {
        let name = device.queues.name_at(queue);
        for (what, ranges) in
            self.recordings.get(&commands).into_iter().flat_map(RecordedUses::uses)
        {
            let report = |range: &Range<u64>, rule: String| {
                let part = describe_part(device, what.resource, range);
                device.gpu.violation(what.call, format!("{name} uses {part} {rule}"));
            };
            if !unordered.is_empty()
                && let Some((range, (_, writer))) = (ranges.iter())
                    .find_map(|it| Some((it, unordered.overlapping(what.resource, it).next()?)))
            {
                let writer = device.queues.name_at(writer);
                report(range, format!("with no semaphore or host wait after a write by {writer}"));
            }
            if what.is_exclusive {
                let flaws = (ranges.iter())
                    .filter_map(|it| Some((it, self.owners.apply_use(name.family, what, it)?)));
                // `reduce` keeps the first error but, unlike `next`, still applies every range.
                if let Some((range, flaw)) = flaws.reduce(|first, _| first) {
                    report(range, format!("without ownership: {flaw}"));
                }
            }
        }
    }
}

fn describe_part(device: &EmulatedDevice, resource: ObjectId, range: &Range<u64>) -> String {
    let part = match device.with_object(resource, |it| it.shape).flatten() {
        Some(shape) => shape.describe(range.start),
        None => format!("bytes {range:?}"),
    };
    format!("{part} of {}", device.describe(resource))
}
