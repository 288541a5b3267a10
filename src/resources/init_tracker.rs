//! Which bytes of a buffer have ever been written.
//!
//! WebGPU buffers start as zeros, but most are overwritten before anything reads them. So nothing
//! is cleared at creation. A read first asks here for the *gaps*, which are the parts that were
//! never written, and only the gaps are zeroed.

use crate::util::{Range, RangeSet, WORD};

/// The set of one buffer's bytes that have been written.
///
/// Ranges are in whole 4-byte words, the unit of every WebGPU buffer write and of
/// `vkCmdFillBuffer`.
#[derive(Debug)]
pub(crate) struct InitTracker {
    size: u64,
    form: Form,
}

/// How the written bytes are stored. A tracker starts with ranges, and changes form as it fills.
#[derive(Debug)]
enum Form {
    /// The written ranges, while there are few of them.
    Ranges(RangeSet),
    /// One bit for each word, set if the word is written. A buffer with many scattered writes
    /// changes to this form, which bounds their cost in time and memory.
    Bits {
        bits: Vec<u64>,
        /// How many words are not yet written.
        unset: u64,
    },
    /// Every byte is written, so nothing needs to be stored.
    All,
}

impl InitTracker {
    /// The tracker changes to bits once it has more than one range for this many bytes of buffer. A
    /// range takes about 32 bytes of tree, and so do the bits for a kibibyte.
    const BYTES_PER_RANGE: u64 = 1024;

    pub fn new(size: u64) -> Self {
        Self { size: size.next_multiple_of(WORD), form: Form::Ranges(RangeSet::default()) }
    }

    /// Whether every byte of the buffer has been written.
    pub fn is_all(&self) -> bool {
        matches!(self.form, Form::All)
    }

    /// Marks `range` as written.
    pub fn mark(&mut self, range: Range) {
        if !self.is_all() {
            self.mark_in_part(range);
        }
    }

    /// Marks `range` as never written, for a write or a zeroing that will not happen after all.
    pub fn unmark(&mut self, range: Range) {
        match &mut self.form {
            Form::Ranges(ranges) => ranges.remove(&range),
            Form::Bits { bits, unset } => {
                for (index, mask) in masks(&range) {
                    *unset += u64::from((bits[index] & mask).count_ones());
                    bits[index] &= !mask;
                }
            }
            Form::All => {
                *self = Self::new(self.size);
                self.mark(0..range.start);
                self.mark(range.end..self.size);
            }
        }
    }

    /// Visits the never-written parts of `range`, in order.
    pub fn for_each_gap(&self, range: &Range, mut visit: impl FnMut(Range)) {
        match &self.form {
            Form::Ranges(ranges) => ranges.for_each_gap(range, visit),
            Form::Bits { bits, .. } => {
                let (mut word, end) = (range.start / WORD, range.end / WORD);
                loop {
                    let gap_start = find(bits, word..end, false);
                    if gap_start == end {
                        break;
                    }
                    word = find(bits, gap_start..end, true);
                    visit(gap_start * WORD..word * WORD);
                }
            }
            Form::All => {}
        }
    }

    /// Visits the written parts of `range`, in order.
    pub fn for_each_written(&self, range: &Range, mut visit: impl FnMut(Range)) {
        let mut next = range.start;
        let mut skip = |gap: Range| {
            if next < gap.start {
                visit(next..gap.start);
            }
            next = gap.end;
        };
        self.for_each_gap(range, &mut skip);
        skip(range.end..range.end);
    }

    /// Marks `range` in a buffer that is not yet all written, and changes form if that is now due.
    fn mark_in_part(&mut self, range: Range) {
        debug_assert!((range.start | range.end).is_multiple_of(WORD));
        let whole = 0..self.size;
        match &mut self.form {
            Form::Ranges(ranges) => {
                ranges.insert(range);
                let count = ranges.range_count() as u64;
                if count == 1 && ranges.overlapping(&whole).eq([whole]) {
                    self.form = Form::All;
                } else if count > 1 + self.size / Self::BYTES_PER_RANGE {
                    self.switch_to_bits();
                }
            }
            Form::Bits { bits, unset } => {
                *unset -= set_bits(bits, &range);
                if *unset == 0 {
                    self.form = Form::All;
                }
            }
            Form::All => {}
        }
    }

    fn switch_to_bits(&mut self) {
        let words = self.size / WORD;
        let mut dense = Self {
            size: self.size,
            form: Form::Bits { bits: vec![0; words.div_ceil(64) as usize], unset: words },
        };
        self.for_each_written(&(0..self.size), |range| dense.mark(range));
        *self = dense;
    }
}

/// The bits that stand for a byte range, as an index and a mask for each `u64` that holds some.
fn masks(bytes: &Range) -> impl DoubleEndedIterator<Item = (usize, u64)> {
    let (start, end) = (bytes.start / WORD, bytes.end / WORD);
    let below = |bit: u64| u64::MAX.checked_shl(bit.min(64) as u32).map_or(!0, |m| !m);
    (start / 64..end.div_ceil(64)).map(move |index| {
        let base = index * 64;
        let mask = below(end - base) & !below(start.saturating_sub(base));
        (index as usize, mask)
    })
}

/// Sets the bits of a byte range, and returns how many of them were clear.
fn set_bits(bits: &mut [u64], bytes: &Range) -> u64 {
    let (mut masks, mut newly_set) = (masks(bytes), 0);
    let (first, last) = (masks.next(), masks.next_back());
    for (index, mask) in first.into_iter().chain(last) {
        newly_set += u64::from((!bits[index] & mask).count_ones());
        bits[index] |= mask;
    }
    if let (Some((mut index, _)), Some((last, _))) = (first, last) {
        // This is a `while` loop because an iterator is several times slower in a debug build.
        while index + 1 < last {
            index += 1;
            newly_set += bits[index].count_zeros() as u64;
            bits[index] = !0;
        }
    }
    newly_set
}

/// The index of the first bit in `within` that equals `value`, or `within.end` if none does.
fn find(bits: &[u64], within: Range, value: bool) -> u64 {
    let bytes = within.start * WORD..within.end * WORD;
    let mut hits = masks(&bytes).map(|(index, mask)| {
        let matching = if value { bits[index] } else { !bits[index] };
        (index as u64, matching & mask)
    });
    hits.find(|&(_, hit)| hit != 0)
        .map_or(within.end, |(index, hit)| index * 64 + u64::from(hit.trailing_zeros()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn agrees_with_an_array_of_flags(
            words in 1..2000u64,
            commands in prop::collection::vec((0..6, any::<u64>(), 0..200u64), 0..80),
        ) {
            let mut written = InitTracker::new(words * 4);
            let mut model = vec![false; words as usize];
            for (action, start, len) in commands {
                let start = start % words;
                let end = (start + len).min(words);
                let flags = &mut model[start as usize..end as usize];

                let (mut gaps, mut seen) = (0, vec![None; flags.len()]);
                let mut paint = |range: Range, value| {
                    let words = range.start / 4 - start..range.end / 4 - start;
                    words.for_each(|word| seen[word as usize] = Some(value));
                };
                written.for_each_gap(&(start * 4..end * 4), |gap| { gaps += 1; paint(gap, false) });
                written.for_each_written(&(start * 4..end * 4), |range| paint(range, true));
                prop_assert_eq!(seen, flags.iter().copied().map(Some).collect::<Vec<_>>());
                prop_assert_eq!(gaps, flags.chunk_by(|a, b| a == b).filter(|run| !run[0]).count());

                flags.fill(action != 0);
                let bytes = start * 4..end * 4;
                if action != 0 { written.mark(bytes) } else { written.unmark(bytes) }
            }
        }
    }

    #[test]
    fn scattered_writes_become_bits_and_then_nothing_at_all() {
        let mut written = InitTracker::new(4096);
        (0..4096).step_by(8).for_each(|at| written.mark(at..at + 4));
        assert!(matches!(written.form, Form::Bits { unset: 512, .. }));
        (4..4096).step_by(8).for_each(|at| written.mark(at..at + 4));
        assert!(matches!(written.form, Form::All));
    }
}
