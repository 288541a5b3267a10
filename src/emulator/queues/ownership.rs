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
pub struct Owners(RangeMap<Owner>);

impl Owners {
    pub fn forget(&mut self, resource: Id) {
        self.0.clear(resource, &(0..u64::MAX));
    }

    /// Follows a use on `family`, and says what is wrong with it. A wrong use takes ownership too,
    /// so that one mistake is reported once.
    pub fn follow(&mut self, family: u32, what: Use, range: &Range<u64>) -> Option<String> {
        let (id, ours) = (what.resource, Owner::Family(family));
        let other = || self.0.overlapping(id, range).map(|(_, it)| it).find(|&it| it != ours);
        let describe = |owner| match owner {
            Owner::Family(owner) => format!("family {owner} wrote it and has not released it"),
            Owner::Released(release) => format!("it was released {release} and not acquired so"),
        };
        let flaw = match what.access {
            Access::Replace => None,
            Access::Release(handover) if handover.discards() => None,
            Access::Acquire(it) if self.0.is_all(id, range, Owner::Released(it)) => None,
            Access::Acquire(handover) => {
                let instead = other().map(|it| format!(": {}", describe(it))).unwrap_or_default();
                Some(format!("no release matches its acquire {handover}{instead}"))
            }
            Access::Read | Access::Update | Access::Release(_) => other().map(describe),
        };
        match what.access {
            Access::Read if flaw.is_none() => {}
            Access::Release(handover) => self.0.set(id, range, Owner::Released(handover)),
            _ => self.0.set(id, range, ours),
        }
        flaw
    }
}
