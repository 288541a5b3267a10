//! Works out which batches are guaranteed to finish before which others, from semaphores and from
//! the waits that the host has made.
//!
//! Each queue, each signal and the host has a [`VectorClock`], which counts the batches of each
//! queue that happen before it. The clocks depend only on the program's calls, so holding work does
//! not change them.

use std::collections::{HashMap, VecDeque};

use ash::vk::{self, Handle};
use smallvec::{SmallVec, smallvec};

use crate::emulator::{
    object_table::ObjectId,
    schedule::submission::{Batches, OwnedBatch, SemaphoreOp},
};

/// Room for this many batches in flight is made at once, so that steady frames do not allocate.
const USUAL_DEPTH: usize = 64;

/// A count of batches for each queue, indexed by the queue's position in `DeviceQueues`.
pub type VectorClock = SmallVec<[u64; 4]>;

fn join(clock: &mut VectorClock, other: &VectorClock) {
    clock.iter_mut().zip(other).for_each(|(ours, theirs)| *ours = *theirs.max(ours));
}

/// A submitted batch that has no clock yet. It gets one once the signals that it waits for, and the
/// earlier batches of its queue, have theirs.
struct UnorderedBatch {
    queue: usize,
    /// The host's clock at the submit call.
    seen: VectorClock,
    batch: OwnedBatch,
}

/// A timeline semaphore's signal values with their clocks, starting from the last signal that the
/// host knows to have happened.
struct TimelineSignals(VecDeque<(u64, VectorClock)>);

impl TimelineSignals {
    /// The clock of the first signal that reaches `value`.
    fn reaching(&self, value: u64) -> Option<&VectorClock> {
        self.0.iter().find(|signal| signal.0 >= value).map(|(_, clock)| clock)
    }

    fn signal(&mut self, value: u64, clock: &VectorClock, host: &VectorClock) {
        let is_past =
            |(_, clock): &(u64, VectorClock)| clock.iter().zip(host).all(|(it, seen)| it <= seen);
        while self.0.get(1).is_some_and(is_past) {
            self.0.pop_front();
        }
        // The host can signal a lower value than one that a queue has yet to reach.
        self.0.insert(self.0.partition_point(|it| it.0 <= value), (value, clock.clone()));
    }
}

/// The vector clocks of one device.
pub struct HappensBefore {
    host: VectorClock,
    queues: Vec<VectorClock>,
    timelines: HashMap<vk::Semaphore, TimelineSignals>,
    /// The last signal of each binary semaphore, and of each fence.
    binaries: HashMap<vk::Semaphore, VectorClock>,
    fences: HashMap<vk::Fence, VectorClock>,
    submitted: VecDeque<UnorderedBatch>,
}

impl HappensBefore {
    pub fn new(queues: usize) -> Self {
        Self {
            host: smallvec![0; queues],
            queues: vec![smallvec![0; queues]; queues],
            timelines: HashMap::new(),
            binaries: HashMap::new(),
            fences: HashMap::new(),
            submitted: VecDeque::new(),
        }
    }

    pub fn add_timeline(&mut self, semaphore: vk::Semaphore, value: u64) {
        let mut signals = VecDeque::with_capacity(USUAL_DEPTH);
        signals.push_back((value, smallvec![0; self.queues.len()]));
        self.timelines.insert(semaphore, TimelineSignals(signals));
    }

    pub fn forget(&mut self, object: ObjectId) {
        if object.kind == vk::ObjectType::SEMAPHORE {
            self.timelines.remove(&vk::Semaphore::from_raw(object.handle));
            self.binaries.remove(&vk::Semaphore::from_raw(object.handle));
        } else if object.kind == vk::ObjectType::FENCE {
            self.fences.remove(&vk::Fence::from_raw(object.handle));
        }
    }

    pub fn submit(&mut self, queue: usize, batches: Batches, fence: vk::Fence) {
        let submitted = |batch| UnorderedBatch { queue, seen: self.host.clone(), batch };
        self.submitted.extend(batches.copy_batches(fence).map(submitted));
    }

    pub fn signal_from_host(&mut self, semaphore: vk::Semaphore, value: u64) {
        if let Some(timeline) = self.timelines.get_mut(&semaphore) {
            timeline.signal(value, &self.host, &self.host);
        }
    }

    /// Removes the oldest batch whose waits all have a matching signal, and advances the clocks
    /// past it. Returns the position of its queue, its clock and the batch.
    pub fn next_batch(&mut self) -> Option<(usize, VectorClock, OwnedBatch)> {
        let has_signal = |semaphore, value| {
            self.timelines.get(&semaphore).is_none_or(|it| it.reaching(value).is_some())
        };
        let position = self.submitted.iter().enumerate().position(|(position, it)| {
            !self.submitted.range(..position).any(|ahead| ahead.queue == it.queue)
                && it.batch.with_borrowed(|batch| batch.all_waits(has_signal))
        })?;
        let UnorderedBatch { queue, seen, batch } = self.submitted.remove(position)?;
        let clock = &mut self.queues[queue];
        join(clock, &seen);
        clock[queue] += 1;
        let follow = |operation| match operation {
            SemaphoreOp::Wait(semaphore, value) => {
                let timeline = self.timelines.get(&semaphore).and_then(|it| it.reaching(value));
                timeline.or(self.binaries.get(&semaphore)).inspect(|signal| join(clock, signal));
            }
            SemaphoreOp::Signal(semaphore, value) => match self.timelines.get_mut(&semaphore) {
                Some(timeline) => timeline.signal(value, clock, &self.host),
                None => drop(self.binaries.insert(semaphore, clock.clone())),
            },
        };
        batch.with_borrowed(|batch| batch.for_each_semaphore(follow));
        if !batch.fence.is_null() {
            self.fences.insert(batch.fence, clock.clone());
        }
        Some((queue, clock.clone(), batch))
    }

    pub fn observe_value(&mut self, semaphore: vk::Semaphore, value: u64) {
        if let Some(signal) = self.timelines.get(&semaphore).and_then(|it| it.reaching(value)) {
            join(&mut self.host, signal);
        }
    }

    pub fn observe_fence(&mut self, fence: vk::Fence) {
        if let Some(signal) = self.fences.get(&fence) {
            join(&mut self.host, signal);
        }
    }

    pub fn observe_queue(&mut self, queue: usize) {
        join(&mut self.host, &self.queues[queue]);
    }

    pub fn observe_all(&mut self) {
        self.queues.iter().for_each(|queue| join(&mut self.host, queue));
    }
}
