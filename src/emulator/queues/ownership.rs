//! Which queue family owns what has been written to `EXCLUSIVE` resources.

use std::ops::Range;

use super::{
    range_map::RangeMap,
    recording::{Access, Handover, Use},
};
use crate::emulator::ledger::Id;

#[derive(Clone, Copy, PartialEq)]
enum Owner {
    Family(u32),
    Released(Handover),
}

#[derive(Default)]
pub struct Owners {
    parts: RangeMap<Owner>,
    /// A bit for each family that has bound a pipeline or begun a render pass.
    shading: u32,
}

impl Owners {
    pub fn forget(&mut self, resource: Id) {
        self.parts.clear(resource, &(0..u64::MAX));
    }

    /// What shaders and render passes write is not seen. From now on `family` may have replaced
    /// anything that they can write, and so come to own it.
    pub fn note_shading(&mut self, family: u32) {
        self.shading |= 1 << family;
    }

    /// Follows a use on `family`, and says what is wrong with it. A wrong use takes ownership too,
    /// so that one mistake is reported once.
    pub fn follow(&mut self, family: u32, what: Use, range: &Range<u64>) -> Option<String> {
        let (id, ours) = (what.resource, Owner::Family(family));
        let other = || self.parts.overlapping(id, range).map(|(_, it)| it).find(|&it| it != ours);
        let describe = |owner| match owner {
            Owner::Family(owner) => format!("family {owner} wrote it and has not released it"),
            Owner::Released(release) => format!("it was released {release} and not acquired so"),
        };
        let flaw = match what.access {
            Access::Replace => None,
            Access::Release(handover) if handover.discards() => None,
            Access::Acquire(it) if self.parts.is_all(id, range, Owner::Released(it)) => None,
            Access::Acquire(handover) => {
                let instead = other().map(|it| format!(": {}", describe(it))).unwrap_or_default();
                Some(format!("no release matches its acquire {handover}{instead}"))
            }
            _ if what.is_shader_writable && self.shading >> family & 1 == 1 => None,
            Access::Read | Access::Update | Access::Release(_) => other().map(describe),
        };
        match what.access {
            Access::Read if flaw.is_none() => {}
            Access::Release(handover) => self.parts.set(id, range, Owner::Released(handover)),
            _ => self.parts.set(id, range, ours),
        }
        flaw
    }
}
