//! Detecting when two uses of a resource need a barrier between them.
//!
//! Barriers are global: each one orders all earlier commands before all later ones. They cut the
//! queue into *epochs*, and two uses need a barrier only if they fall in one epoch, share a byte,
//! and are not both reads. So one barrier serves any number of resources. A resource's uses carry
//! the number of their epoch, so a barrier makes them all out of date without visiting any.

use ash::vk::PipelineStageFlags as Stages;

use crate::util::{Range, RangeSet};

/// The pipeline stages in which memory is used, and whether the use writes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct AccessScope {
    pub stages: Stages,
    pub writes: bool,
}

impl AccessScope {
    pub const TRANSFER_READ: Self = Self::read(Stages::TRANSFER);
    pub const TRANSFER_WRITE: Self = Self::write(Stages::TRANSFER);
    pub const ANYTHING: Self = Self::write(Stages::ALL_COMMANDS);

    pub const fn read(stages: Stages) -> Self {
        let writes = false;
        Self { stages, writes }
    }

    pub const fn write(stages: Stages) -> Self {
        let writes = true;
        Self { stages, writes }
    }

    pub const fn union(self, other: Self) -> Self {
        Self {
            stages: Stages::from_raw(self.stages.as_raw() | other.stages.as_raw()),
            writes: self.writes | other.writes,
        }
    }
}

/// The ranges of one resource that were read and written, in the last epoch that used it. The
/// ranges are bytes for a buffer, and rows for a texture.
#[derive(Debug, Default)]
pub(crate) struct RecentUses {
    epoch: u64,
    read: RangeSet,
    written: RangeSet,
}

/// A summary of the uses of destroyed resources, whose memory may go to a new resource.
#[derive(Debug, Default)]
pub(crate) struct DroppedUses {
    /// The last epoch in which any of the resources was used.
    last_epoch: Option<u64>,
    /// Whether one of the resources was always in use, so that the engine may have used it without
    /// declaring the use.
    pub has_unknown_uses: bool,
}

impl DroppedUses {
    /// Adds the uses of a resource that is being destroyed.
    pub fn add(&mut self, uses: RecentUses) {
        let used = uses.read.range_count() + uses.written.range_count() > 0;
        self.last_epoch = self.last_epoch.max(used.then_some(uses.epoch));
    }
}

/// Tracks the queue's current epoch, and decides whether a use needs a barrier before it.
#[derive(Debug, Default)]
pub(crate) struct HazardTracker {
    epoch: u64,
    /// The union of all uses in this epoch, which is what the next barrier must wait for.
    since_barrier: AccessScope,
    /// Whether the next use needs a barrier, whichever resource and bytes it touches.
    is_barrier_required: bool,
}

impl HazardTracker {
    /// Whether a new use of `range` needs a barrier first. `uses` are the resource's earlier uses.
    pub fn needs_barrier(&self, uses: &RecentUses, range: &Range, scope: AccessScope) -> bool {
        self.is_barrier_required
            || uses.epoch == self.epoch
                && (uses.written.overlaps(range) || scope.writes && uses.read.overlaps(range))
    }

    /// Adds a use to the resource's `uses` and to the current epoch. The caller has already
    /// recorded any barrier that the use needs.
    pub fn note(&mut self, uses: &mut RecentUses, range: Range, scope: AccessScope) {
        if uses.epoch != self.epoch {
            uses.epoch = self.epoch;
            uses.read.clear();
            uses.written.clear();
        }
        if scope.writes {
            uses.written.insert(range);
        } else {
            uses.read.insert(range);
        }
        self.since_barrier = self.since_barrier.union(scope);
    }

    /// Requires a barrier before the next use, if a destroyed resource may have been used in this
    /// epoch. The next owner of its memory starts with no uses, so no conflict would be found.
    pub fn add_dropped_uses(&mut self, dropped_uses: &DroppedUses) {
        self.is_barrier_required |= dropped_uses.last_epoch == Some(self.epoch);
        if dropped_uses.has_unknown_uses {
            self.assume_unknown_uses();
        }
    }

    /// Makes the next use wait for all earlier commands in all stages. This is for when the queue
    /// may hold work that the tracker has not seen.
    pub fn assume_unknown_uses(&mut self) {
        self.since_barrier = AccessScope::ANYTHING;
        self.is_barrier_required = true;
    }

    /// Makes the next use wait for the uses noted so far, even if it overlaps none of them.
    pub fn require_barrier(&mut self) {
        self.is_barrier_required = true;
    }

    /// Whether anything has been used since the last barrier.
    pub fn has_uses(&self) -> bool {
        self.since_barrier != AccessScope::default()
    }

    /// Starts a new epoch. Returns what the barrier between the two epochs must wait for.
    pub fn barrier(&mut self) -> AccessScope {
        self.epoch += 1;
        self.is_barrier_required = false;
        std::mem::take(&mut self.since_barrier)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn asks_for_a_barrier_exactly_when_two_uses_conflict(
            commands in prop::collection::vec((0..3usize, 0..40u64, 1..8u64, any::<bool>(), 0..3u32), 0..80),
        ) {
            let mut hazards = HazardTracker::default();
            let mut resources: [RecentUses; 3] = Default::default();
            let mut epoch: Vec<(usize, Range, AccessScope)> = Vec::new();
            for (resource, start, len, writes, stage) in commands {
                let range = start..start + len;
                let scope = AccessScope { stages: Stages::from_raw(2 << stage), writes };
                let conflict = epoch.iter().any(|(other, bytes, earlier)| {
                    let overlaps = bytes.start < range.end && range.start < bytes.end;
                    *other == resource && overlaps && (writes || earlier.writes)
                });
                prop_assert_eq!(hazards.needs_barrier(&resources[resource], &range, scope), conflict);
                if conflict {
                    let all = epoch.drain(..).fold(AccessScope::default(), |all, u| all.union(u.2));
                    prop_assert_eq!(hazards.barrier(), all);
                }
                hazards.note(&mut resources[resource], range.clone(), scope);
                epoch.push((resource, range, scope));
            }
        }
    }

    #[test]
    fn a_forgotten_use_is_still_waited_for() {
        let (mut hazards, mut gone) = (HazardTracker::default(), RecentUses::default());
        let asks = |h: &HazardTracker| {
            h.needs_barrier(&RecentUses::default(), &(0..4), AccessScope::TRANSFER_WRITE)
        };
        let dropped_uses = |uses| {
            let mut dropped_uses = DroppedUses::default();
            dropped_uses.add(uses);
            dropped_uses
        };
        hazards.add_dropped_uses(&dropped_uses(RecentUses::default()));
        assert!(!asks(&hazards));
        hazards.note(&mut gone, 0..4, AccessScope::TRANSFER_READ);
        hazards.add_dropped_uses(&dropped_uses(gone));
        assert!(asks(&hazards));
        assert_eq!(hazards.barrier(), AccessScope::TRANSFER_READ);
        assert!(!asks(&hazards));
    }
}
