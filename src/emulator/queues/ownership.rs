//! Tracks which queue family owns each written range of the `EXCLUSIVE` resources.

use std::ops::Range;

use super::{
    range_map::RangeMap,
    recorded_uses::{AccessKind, BarrierTransition, ResourceUse},
};
use crate::emulator::object_table::ObjectId;

#[derive(Clone, Copy, PartialEq)]
enum Ownership {
    Family(u32),
    Released(BarrierTransition),
}

#[derive(Default)]
pub struct OwnershipMap {
    parts: RangeMap<Ownership>,
    /// A bit for each family that has bound a pipeline or begun a render pass.
    families_with_shaders: u32,
}

impl OwnershipMap {
    pub fn forget(&mut self, resource: ObjectId) {
        self.parts.clear(resource, &(0..u64::MAX));
    }

    /// Notes that `family` runs shaders or render passes. The emulator cannot see what those write,
    /// so from now on it assumes that `family` may have overwritten, and so come to own, any
    /// resource that they can write.
    pub fn note_shader_use(&mut self, family: u32) {
        self.families_with_shaders |= 1 << family;
    }

    /// Updates ownership for a use on `family`, and returns the rule that the use breaks, if any.
    /// An invalid use takes ownership too, so that one mistake is reported only once.
    pub fn apply_use(
        &mut self,
        family: u32,
        what: ResourceUse,
        range: &Range<u64>,
    ) -> Option<String> {
        let (id, ours) = (what.resource, Ownership::Family(family));
        let other = || self.parts.overlapping(id, range).map(|(_, it)| it).find(|&it| it != ours);
        let describe = |owner| match owner {
            Ownership::Family(owner) => format!("family {owner} wrote it and has not released it"),
            Ownership::Released(release) => {
                format!("it was released {release} and not acquired so")
            }
        };
        let flaw = match what.access {
            AccessKind::Replace => None,
            AccessKind::Release(transition) if transition.discards() => None,
            AccessKind::Acquire(it) if self.parts.is_all(id, range, Ownership::Released(it)) => {
                None
            }
            AccessKind::Acquire(transition) => {
                let instead = other().map(|it| format!(": {}", describe(it))).unwrap_or_default();
                Some(format!("no release matches its acquire {transition}{instead}"))
            }
            _ if what.is_shader_writable && self.families_with_shaders >> family & 1 == 1 => None,
            AccessKind::Read | AccessKind::Update | AccessKind::Release(_) => other().map(describe),
        };
        match what.access {
            AccessKind::Read if flaw.is_none() => {}
            AccessKind::Release(transition) => {
                self.parts.set(id, range, Ownership::Released(transition))
            }
            _ => self.parts.set(id, range, ours),
        }
        flaw
    }
}
