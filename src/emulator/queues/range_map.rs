//! A map from ranges of resources to values.

use std::{collections::BTreeMap, ops::Range};

use crate::emulator::object_table::ObjectId;

/// Maps a resource and the start of a range to the range's end and value. Ranges never overlap.
pub struct RangeMap<T>(BTreeMap<(ObjectId, u64), (u64, T)>);

impl<T> Default for RangeMap<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Copy + PartialEq> RangeMap<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The entries that overlap `range`, unclipped and from last to first. `range` must not be
    /// empty.
    pub fn overlapping(
        &self,
        id: ObjectId,
        range: &Range<u64>,
    ) -> impl Iterator<Item = (Range<u64>, T)> {
        let before_end = self.0.range((id, 0)..(id, range.end)).rev();
        (before_end.map(|(&(_, start), &(end, value))| (start..end, value)))
            .take_while(|(it, _)| it.end > range.start)
    }

    /// Whether all of a range has this value.
    pub fn is_all(&self, id: ObjectId, range: &Range<u64>, value: T) -> bool {
        let reached = self.overlapping(id, range).try_fold(range.end, |reached, (it, found)| {
            (found == value && it.end >= reached).then_some(it.start)
        });
        reached.is_some_and(|start| start <= range.start)
    }

    /// Gives all of `range` this value. It does not allocate if the range has the value already.
    pub fn set(&mut self, id: ObjectId, range: &Range<u64>, value: T) {
        if !self.is_all(id, range, value) {
            self.clear(id, range);
            self.0.insert((id, range.start), (range.end, value));
        }
    }

    pub fn clear(&mut self, id: ObjectId, range: &Range<u64>) {
        while let Some((old, value)) = { self.overlapping(id, range).next() } {
            self.0.remove(&(id, old.start));
            for rest in [old.start..range.start, range.end..old.end] {
                if !rest.is_empty() {
                    self.0.insert((id, rest.start), (rest.end, value));
                }
            }
        }
    }
}
