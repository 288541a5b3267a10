//! Which queue family owns what has been written to `EXCLUSIVE` resources.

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

    /// What shaders and render passes write is not seen. From now on `family` may have replaced
    /// anything that they can write, and so come to own it.
    pub fn note_shader_use(&mut self, family: u32) {
        self.families_with_shaders |= 1 << family;
    }

    /// Follows a use on `family`, and says what is wrong with it. A wrong use takes ownership too,
    /// so that one mistake is reported once.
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
