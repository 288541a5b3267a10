//! How the staging cap is shared out, and how a large write is cut into pieces.

/// Small enough that the GPU starts early.
const FIRST_PIECE: u64 = 2 << 20;

/// The staging cap, and the sizes that follow from it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StagingCap {
    pub total: u64,
    /// A block of staging: an eighth of the cap, in whole pages.
    pub block: u64,
    /// What bulk uploads may have between them. The rest is kept for frame-sized writes.
    pub bulk_limit: u64,
    /// The largest write that is copied under the lock.
    pub small_write: u64,
}

/// Who else has staging, as one write sees it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Contention {
    /// The bytes that all writes and reads have, and the part of that which is this thread's.
    pub allocated: u64,
    pub own: u64,
    /// Whether other threads have been writing lately.
    pub has_others: bool,
    pub has_waiting_read: bool,
}

impl StagingCap {
    pub fn new(total: u64) -> Self {
        let block = (total / 8).min(16 << 20) & !0xfff;
        let (bulk_limit, small_write) = ((total / block - 1) * block, (block / 4).min(64 << 10));
        Self { total, block, bulk_limit, small_write }
    }

    /// How much may be leased in all, once a write of `len` bytes has its part.
    pub(super) fn allowance(self, len: u64, contention: Contention) -> u64 {
        let (reserve, nearly_all) = (self.total - self.bulk_limit, self.total - self.total / 256);
        let is_second_of_two = contention.own <= len + reserve
            && len <= self.bulk_limit
            && contention.allocated + len <= nearly_all;
        match contention {
            // A thread that has little is not the one that filled staging, and must not pay for it.
            _ if contention.own + len <= reserve => self.total,
            // A busy writer would take each block as it drained, and the read would never get one.
            Contention { has_waiting_read: true, .. } => 0,
            Contention { has_others: true, .. } => self.bulk_limit,
            // With nobody to keep the rest for, a lone thread's frames need not wait.
            _ if len <= self.small_write => self.total,
            _ if is_second_of_two => nearly_all,
            _ => self.bulk_limit,
        }
    }

    /// The next piece of a streamed write of `len` bytes, after `done`. Each is as large as all
    /// before it, so a write that fits takes at most six submits. Four to a share keep the GPU fed.
    pub fn next_piece(self, done: u64, len: u64) -> u64 {
        done.max(len.min(self.bulk_limit) / 16).min(self.bulk_limit / 4).max(FIRST_PIECE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Writes of one size from one thread, with nothing finishing. Gives the bytes that get through.
    fn filled(cap: StagingCap, len: u64, has_others: bool) -> u64 {
        let contention =
            |own| Contention { allocated: own, own, has_others, ..Contention::default() };
        (0..).map(|n| n * len).find(|&own| own + len > cap.allowance(len, contention(own))).unwrap()
    }

    #[test]
    fn bulk_writes_of_any_size_leave_room_for_another_threads_frame() {
        let cap = StagingCap::new(32 * MIB);
        for len in [4096, 64 << 10, MIB, 4 * MIB, 14 * MIB, 16 * MIB, 28 * MIB] {
            let allocated = filled(cap, len, true);
            let newcomer = Contention { allocated, has_others: true, ..Contention::default() };
            assert!(
                allocated + len > cap.bulk_limit
                    && allocated + 4 * MIB <= cap.allowance(4 * MIB, newcomer)
            );
        }
    }

    #[test]
    fn a_lone_thread_has_two_video_frames_in_flight() {
        for (total, frame) in [(32 * MIB, 2560 * 1440 * 4), (64 * MIB, 3840 * 2160 * 4)] {
            assert_eq!(filled(StagingCap::new(total), frame, false), 2 * frame);
        }
        assert_eq!(filled(StagingCap::new(32 * MIB), MIB, false), 28 * MIB);
    }

    #[test]
    fn pieces_grow_to_a_quarter_of_the_share() {
        let cuts = std::iter::successors(Some(0), |&done| {
            Some(done + StagingCap::new(32 * MIB).next_piece(done, 256 * MIB))
        });
        assert!(cuts.map(|done| done / MIB).take(6).eq([0, 2, 4, 8, 15, 22]));
    }
}
