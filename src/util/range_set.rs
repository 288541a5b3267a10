//! A set of integers, kept as ranges that neither overlap nor touch.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::range::{Range, bounding_range};

/// A set of integers, such as the bytes of a buffer that commands have written.
///
/// Nearly every set is a single range, so the highest range is stored inline and needs no heap
/// allocation.
#[derive(Clone, Debug, Default)]
pub(crate) struct RangeSet {
    /// The ranges below `last`, as `end -> start`.
    lower: BTreeMap<u64, u64>,
    /// The highest range, which is empty only if the whole set is empty.
    last: Range,
}

impl RangeSet {
    pub fn range_count(&self) -> usize {
        self.lower.len() + usize::from(!self.last.is_empty())
    }

    pub fn clear(&mut self) {
        self.lower.clear();
        self.last = 0..0;
    }

    /// Adds `range` to the set, merged with any ranges that it overlaps or touches.
    pub fn insert(&mut self, mut range: Range) {
        if range.is_empty() {
            return;
        }
        if self.last.is_empty() || range.start > self.last.end {
            return self.push(range);
        }
        // A range that starts inside `last` cannot reach the ranges in `lower`.
        if range.start < self.last.start {
            while let Some((&end, &start)) = self.lower.range(range.start..).next()
                && start <= range.end
            {
                // The set already contains the range. Removing the entry only to put it back would
                // make the tree free and allocate nodes.
                if start <= range.start && range.end <= end {
                    return;
                }
                self.lower.remove(&end);
                range = start.min(range.start)..end.max(range.end);
            }
        }
        if range.end >= self.last.start {
            self.last = bounding_range(&self.last, &range);
        } else {
            self.lower.insert(range.end, range.start);
        }
    }

    /// Removes `range` from the set, and keeps the parts of other ranges that lie outside it.
    pub fn remove(&mut self, range: &Range) {
        let cut: Vec<Range> = self.overlapping(range).collect();
        for old in cut {
            if old == self.last {
                let below = self.lower.pop_last();
                self.last = below.map_or(0..0, |(end, start)| start..end);
            } else {
                self.lower.remove(&old.end);
            }
            self.insert(old.start..range.start);
            self.insert(range.end..old.end);
        }
    }

    pub fn overlaps(&self, range: &Range) -> bool {
        self.overlapping(range).next().is_some()
    }

    /// Iterates in order over the set's ranges that overlap `range`. They are not clipped to
    /// `range`.
    pub fn overlapping(&self, range: &Range) -> impl Iterator<Item = Range> + use<'_> {
        let Range { start, end } = *range;
        self.lower
            .range((Excluded(start), Unbounded))
            .map(|(&end, &start)| start..end)
            .chain((self.last.end > start).then(|| self.last.clone()))
            .take_while(move |held| start < end && held.start < end)
    }

    /// Calls `visit` on each part of `range` that is not in the set, in order.
    pub fn for_each_gap(&self, range: &Range, mut visit: impl FnMut(Range)) {
        let mut next = range.start;
        for held in self.overlapping(range) {
            if next < held.start {
                visit(next..held.start);
            }
            next = held.end;
        }
        if next < range.end {
            visit(next..range.end);
        }
    }

    /// Adds a range that lies above all the others and touches none of them.
    fn push(&mut self, range: Range) {
        let below = std::mem::replace(&mut self.last, range);
        if !below.is_empty() {
            self.lower.insert(below.end, below.start);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn agrees_with_an_array_of_flags(
            commands in prop::collection::vec((0..4, 0..64u64, 0..12u64), 0..60),
        ) {
            let mut set = RangeSet::default();
            let mut model = [false; 80];
            for (action, start, len) in commands {
                let range = start..start + len;
                let flags = &mut model[start as usize..(start + len) as usize];
                prop_assert_eq!(set.overlaps(&range), flags.contains(&true));

                let mut missing = Vec::new();
                set.for_each_gap(&range, |gap| missing.extend(gap));
                let unset = range.clone().filter(|&i| !flags[(i - start) as usize]);
                prop_assert_eq!(missing, unset.collect::<Vec<_>>());

                flags.fill(action != 0);
                if action != 0 { set.insert(range) } else { set.remove(&range) }
                let runs = model.chunk_by(|a, b| a == b).filter(|run| run[0]).count();
                prop_assert_eq!(set.range_count(), runs);
            }
        }
    }
}
