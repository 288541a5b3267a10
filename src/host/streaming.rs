//! Copies whose stores go round the cache.
//!
//! An ordinary store first reads its line in, and then pushes something else out. Neither is any use
//! when megabytes go to a GPU.

/// Below this the destination may well be in the cache already, and a plain copy wins.
const FROM: usize = 2 << 20;

/// Like `copy_nonoverlapping`. The stores are finished when it returns.
///
/// # Safety
/// As for [`std::ptr::copy_nonoverlapping`].
#[inline]
pub(super) unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    #[cfg(target_arch = "x86_64")]
    if len >= FROM && is_x86_feature_detected!("avx2") {
        // SAFETY: the same contract, and the processor has the feature.
        return unsafe { avx2::copy(from, to, len) };
    }
    // SAFETY: the same contract.
    unsafe { std::ptr::copy_nonoverlapping(from, to, len) }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::{__m256i, _mm_sfence, _mm256_loadu_si256, _mm256_stream_si256};
    use std::ptr::copy_nonoverlapping;

    const LINE: usize = 64;

    /// # Safety
    /// As for [`copy_nonoverlapping`].
    #[target_feature(enable = "avx2")]
    pub unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
        // Only whole lines are streamed: part of one would be read in after all.
        let head = (to.addr().wrapping_neg() % LINE).min(len);
        let tail = len - (len - head) % LINE;
        // SAFETY: every access is within `len`, and each streamed store is aligned by `head`. The
        // fence comes before anything else can touch those bytes.
        unsafe {
            copy_nonoverlapping(from, to, head);
            for offset in (head..tail).step_by(LINE) {
                let (from, to) =
                    (from.add(offset).cast::<__m256i>(), to.add(offset).cast::<__m256i>());
                let halves = [_mm256_loadu_si256(from), _mm256_loadu_si256(from.add(1))];
                _mm256_stream_si256(to, halves[0]);
                _mm256_stream_si256(to.add(1), halves[1]);
            }
            _mm_sfence();
            copy_nonoverlapping(from.add(tail), to.add(tail), len - tail);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Copy = unsafe fn(*const u8, *mut u8, usize);

    fn assert_plain(copy: Copy, source: &[u8], to: usize) {
        let mut seen = vec![0; to + source.len() + 64];
        let mut expected = seen.clone();
        expected[to..][..source.len()].copy_from_slice(source);
        // SAFETY: the vector has room, and the caller has checked for any feature.
        unsafe { copy(source.as_ptr(), seen.as_mut_ptr().add(to), source.len()) };
        assert!(seen == expected, "{} bytes to offset {to}", source.len());
    }

    fn bytes(len: usize) -> Vec<u8> {
        (0..len).map(|index| (index % 251 + 1) as u8).collect()
    }

    #[test]
    fn lengths_on_each_side_of_the_threshold_match_a_plain_copy() {
        let source = bytes(FROM + 200);
        for (len, skip) in [FROM - 1, FROM, FROM + 1, FROM + 127].into_iter().zip([0, 1, 33, 63]) {
            assert_plain(copy, &source[skip..][..len], 64 - skip);
        }
    }

    #[test]
    #[cfg(target_arch = "x86_64")]
    fn every_alignment_and_length_matches_a_plain_copy() {
        let source = bytes(400);
        let chosen = if is_x86_feature_detected!("avx2") { avx2::copy as Copy } else { copy };
        for (from, to) in (0..64).flat_map(|from| (0..64).map(move |to| (from, to))) {
            (0..=260).for_each(|len| assert_plain(chosen, &source[from..][..len], to));
        }
    }
}
