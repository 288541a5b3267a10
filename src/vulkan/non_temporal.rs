//! Large copies with non-temporal stores, which bypass the CPU's caches.
//!
//! An ordinary store first reads its cache line in, which evicts another line. The read and the
//! eviction are both wasted when megabytes go to a GPU, since the CPU will not read those bytes
//! again.

/// The smallest copy that uses non-temporal stores. A smaller destination may well be in the cache
/// already, and then a plain copy is faster.
const MIN_LEN: usize = 2 << 20;

/// Copies `len` bytes like `copy_nonoverlapping`, with non-temporal stores if the copy is large and
/// the processor has AVX. Any non-temporal stores are fenced before this returns.
///
/// # Safety
/// As for [`std::ptr::copy_nonoverlapping`].
#[inline]
pub(super) unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    #[cfg(target_arch = "x86_64")]
    if len >= MIN_LEN && is_x86_feature_detected!("avx") {
        // SAFETY: the same contract, and the processor has the feature.
        return unsafe { avx::copy(from, to, len) };
    }
    // SAFETY: the same contract.
    unsafe { std::ptr::copy_nonoverlapping(from, to, len) }
}

#[cfg(target_arch = "x86_64")]
mod avx {
    use std::arch::asm;
    use std::ptr::copy_nonoverlapping;

    const CACHE_LINE: usize = 64;

    /// Copies the whole cache lines of the destination with non-temporal stores, and its two ends
    /// with ordinary ones.
    ///
    /// # Safety
    /// As for [`copy_nonoverlapping`], and the processor has AVX.
    pub unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
        let head = (to.addr().wrapping_neg() % CACHE_LINE).min(len);
        let tail = len - (len - head) % CACHE_LINE;
        // SAFETY: every access is within `len`, and `head` aligns the lines.
        unsafe {
            copy_nonoverlapping(from, to, head);
            if head < tail {
                stream_lines(from.add(head), to.add(head), tail - head);
            }
            copy_nonoverlapping(from.add(tail), to.add(tail), len - tail);
        }
    }

    /// Copies whole cache lines with non-temporal stores, and then fences the stores so that they
    /// come before whatever the thread does next.
    ///
    /// The loop is in assembly so that it is just as fast in a debug build, where each intrinsic
    /// would be a function call.
    ///
    /// # Safety
    /// As for [`copy`]. `to` is aligned to a cache line, and `len` is a positive multiple of one.
    unsafe fn stream_lines(from: *const u8, to: *mut u8, len: usize) {
        // SAFETY: the loop reads and writes exactly `len` bytes, and its stores are aligned, by the
        // contract. The C ABI's clobbers cover every vector register that `vzeroupper` changes.
        unsafe {
            asm!(
                "2:",
                "vmovdqu ymm0, [rsi]",
                "vmovdqu ymm1, [rsi + 32]",
                "vmovntdq [rdi], ymm0",
                "vmovntdq [rdi + 32], ymm1",
                "add rsi, 64",
                "add rdi, 64",
                "sub rcx, 64",
                "jnz 2b",
                "sfence",
                "vzeroupper",
                inout("rsi") from => _,
                inout("rdi") to => _,
                inout("rcx") len => _,
                clobber_abi("sysv64"),
                options(nostack),
            );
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
        let source = bytes(MIN_LEN + 200);
        for (len, skip) in
            [MIN_LEN - 1, MIN_LEN, MIN_LEN + 1, MIN_LEN + 127].into_iter().zip([0, 1, 33, 63])
        {
            assert_plain(copy, &source[skip..][..len], 64 - skip);
        }
    }

    #[test]
    #[cfg(target_arch = "x86_64")]
    fn every_alignment_and_length_matches_a_plain_copy() {
        let source = bytes(400);
        let chosen = if is_x86_feature_detected!("avx") { avx::copy as Copy } else { copy };
        for (from, to) in (0..64).flat_map(|from| (0..64).map(move |to| (from, to))) {
            (0..=260).for_each(|len| assert_plain(chosen, &source[from..][..len], to));
        }
    }
}
