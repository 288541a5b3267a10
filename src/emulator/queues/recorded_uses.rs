//! What the commands in one command buffer do to buffers and images.

use std::{fmt, ops::Range};

use ash::vk;

use super::happens_before::VectorClock;
use crate::emulator::object_table::ObjectId;

/// A barrier's source and destination queue families and, for an image, its old and new layouts. A
/// release and its matching acquire have equal transitions.
#[derive(Clone, Copy, PartialEq)]
pub struct BarrierTransition {
    pub families: [u32; 2],
    pub layouts: Option<[vk::ImageLayout; 2]>,
}

impl BarrierTransition {
    /// Whether the transition is from `UNDEFINED`, and so discards the image's contents.
    pub fn discards(self) -> bool {
        self.layouts.is_some_and(|[old, new]| old == vk::ImageLayout::UNDEFINED && new != old)
    }
}

impl fmt::Display for BarrierTransition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "from family {} to {}", self.families[0], self.families[1])?;
        self.layouts.map_or(Ok(()), |[old, new]| write!(f, " ({old:?} to {new:?})"))
    }
}

/// How a command uses a range of a resource.
#[derive(Clone, Copy, PartialEq)]
pub enum AccessKind {
    Read,
    /// A write that keeps some of what was there.
    Update,
    /// A write that keeps nothing.
    Replace,
    Release(BarrierTransition),
    Acquire(BarrierTransition),
}

/// What one command does to one resource.
#[derive(Clone, Copy)]
pub struct ResourceUse {
    pub call: &'static str,
    pub resource: ObjectId,
    pub is_exclusive: bool,
    pub is_shader_writable: bool,
    pub access: AccessKind,
}

/// The resource uses of one command buffer. The vectors are reused from one recording to the next,
/// so that a steady frame does not allocate.
#[derive(Default)]
pub struct RecordedUses {
    /// Each use, with the indices of its entries in `ranges`.
    uses: Vec<(ResourceUse, Range<usize>)>,
    /// Byte ranges of a buffer, or ranges of an image's subresource indices. No range is empty.
    ranges: Vec<Range<u64>>,
    /// For each queue, the number of the last batch that ran this command buffer, or 0.
    pub ran_in: VectorClock,
}

impl RecordedUses {
    /// Starts a new recording. The old writes can be forgotten, because a command buffer may be
    /// reused only after the host has seen its work finish.
    pub fn clear(&mut self) {
        self.uses.clear();
        self.ranges.clear();
        self.ran_in.clear();
    }

    pub fn add(&mut self, what: ResourceUse, ranges: impl IntoIterator<Item = Range<u64>>) {
        let first = self.ranges.len();
        for range in ranges.into_iter().filter(|range| !range.is_empty()) {
            match self.ranges[first..].last_mut() {
                Some(last) if last.end == range.start => last.end = range.end,
                _ => self.ranges.push(range),
            }
        }
        self.uses.push((what, first..self.ranges.len()));
    }

    pub fn append(&mut self, other: &Self) {
        other.uses().for_each(|(what, ranges)| self.add(what, ranges.iter().cloned()));
    }

    pub fn uses(&self) -> impl Iterator<Item = (ResourceUse, &[Range<u64>])> {
        self.uses.iter().map(|(what, part)| (*what, &self.ranges[part.clone()]))
    }
}
