//! All staging, under one cap. Writes, mappings and reads each take a [`StagingAllocation`] of it.
//!
//! A lease is a span like any other, which comes back when its submission finishes. Small writes
//! share one, the *page*, and take their bytes from it by moving an offset.

use crate::error::Result;
use crate::memory::{Allocation, AllocationRequest, Location, Memory, ResourceKind, size_class};
use crate::sync::{Serial, SerialQueue};
use crate::types::Purpose;
use crate::util::Label;
use crate::vulkan::HostPtr;

/// For how many submissions after two threads have written they both count as active.
const CONTENTION_LASTS: Serial = 256;

/// What a lease is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StagingKind {
    /// Part of a write. It is cut short to keep all leases within `allowance` bytes.
    Write {
        allowance: u64,
    },
    Read,
    /// A read's second piece. It only saves time, so nothing makes way for it.
    ReadAhead,
    /// Filled by the user, for as long as they like. It counts against the cap once it is back.
    UserOwned,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct StagingRequest {
    pub len: u64,
    /// Any multiple of this will do: a word, a row of texels, or all of it.
    pub unit: u64,
    pub align: u64,
    pub kind: StagingKind,
}

/// Staging that one call or one user has to itself, until it goes to [`StagingAllocator::free_staging`].
#[derive(Debug)]
#[must_use]
pub(crate) struct StagingAllocation {
    allocation: Allocation,
    len: u64,
    /// The bytes that it keeps from others, if it is the user's.
    user_owned: Option<u64>,
    thread: usize,
}

impl StagingAllocation {
    #[inline]
    pub fn location(&self) -> &Location {
        self.allocation.location()
    }

    /// Its first byte. Only types that can be mapped are ranked for staging.
    #[inline]
    pub fn host(&self) -> HostPtr {
        self.location().host.unwrap_or(HostPtr::DANGLING)
    }

    pub fn len(&self) -> u64 {
        self.len
    }
}

/// What staging can do for a [`StagingRequest`] at the moment.
pub(crate) enum StagingAttempt {
    Allocated(StagingAllocation),
    /// The cap has room for a new block. It is kept for the caller, until [`StagingAllocator::finish_growing`].
    NeedsBlock(AllocationRequest<'static>),
    /// A warm block has been given up. Ask again once it is freed.
    EvictedBlock,
    Full,
}

#[derive(Debug)]
pub(crate) struct StagingAllocator {
    cap: StagingCap,
    /// With how much of it is taken, and the submission that it is for.
    chunk: Option<(StagingAllocation, u64, Serial)>,
    /// Oldest first.
    in_flight: SerialQueue<StagingAllocation>,
    /// The bytes of leases that count against the cap, and of those that the user holds.
    allocated: u64,
    user_owned: u64,
    /// How many leases running calls have, and will give back.
    in_running_calls: usize,
    /// The bytes of blocks that are being allocated.
    growing: u64,
    /// How many reads are waiting for staging. While any is, bulk writes get none.
    pub waiting_reads: usize,
    /// The last thread to write, and the serial at which it took over from another.
    writer: Option<usize>,
    writer_changed: Option<Serial>,
}

impl StagingAllocator {
    pub fn new(cap: StagingCap) -> Self {
        Self {
            cap,
            chunk: None,
            in_flight: SerialQueue::default(),
            allocated: 0,
            user_owned: 0,
            in_running_calls: 0,
            growing: 0,
            waiting_reads: 0,
            writer: None,
            writer_changed: None,
        }
    }

    /// Space for a small write, if the page has it. `align` is a power of two.
    #[inline]
    pub fn take_from_chunk(&mut self, len: u64, align: u64) -> Option<(Location, HostPtr)> {
        let (chunk, used, serial) = self.chunk.as_mut()?;
        let start = *used + ((chunk.location().gpu.offset + *used).wrapping_neg() & (align - 1));
        if start + len > chunk.len {
            return None;
        }
        *used = start + len;
        let (space, serial) = ((chunk.location().at(start), chunk.host().at(start)), *serial);
        self.note_writer(serial);
        Some(space)
    }

    /// Makes a lease the page for the submission that will have `serial`.
    pub fn open_chunk(&mut self, staging: StagingAllocation, serial: Serial, memory: &mut Memory) {
        self.close_chunk(memory);
        self.in_running_calls -= 1;
        self.chunk = Some((staging, 0, serial));
    }

    /// Keeps what was taken from the page for its submission, and frees the rest.
    pub fn close_chunk(&mut self, memory: &mut Memory) {
        if let Some((mut chunk, used, serial)) = self.chunk.take() {
            memory.shorten(&mut chunk.allocation, used);
            self.allocated -= chunk.len - used;
            chunk.len = used;
            self.keep_until(serial, chunk);
        }
    }

    /// The term on which this thread may lease for a write of `len` bytes, and whether that leaves
    /// room for all of it. `next` is the serial of the next submission.
    pub fn allowance_for_write(
        &mut self,
        len: u64,
        next: Serial,
        memory: &mut Memory,
    ) -> (StagingKind, bool) {
        self.close_chunk(memory);
        self.note_writer(next);
        let (allocated, has_waiting_read) = (self.allocated + self.growing, self.waiting_reads > 0);
        let allowance = if allocated + len <= self.cap.bulk_limit && !has_waiting_read {
            self.cap.bulk_limit
        } else {
            let own = self.in_flight.iter().filter(|(_, staging)| staging.thread == this_thread());
            let own = own.map(|(_, staging)| staging.len).sum();
            let has_others = self.writer_changed.is_some_and(|at| next < at + CONTENTION_LASTS);
            self.cap.allowance(len, Contention { allocated, own, has_others, has_waiting_read })
        };
        (StagingKind::Write { allowance }, allocated + len <= allowance)
    }

    /// A lease in memory of the best type that there is already.
    pub fn take_existing(
        &mut self,
        wanted: StagingRequest,
        memory: &mut Memory,
    ) -> Option<StagingAllocation> {
        self.close_chunk(memory);
        let request = self.request(wanted)?;
        let allocation = memory.suballocate(&request, *memory.ranking(request.purpose).first()?)?;
        Some(self.make_allocation(allocation, &request, wanted.kind))
    }

    /// A lease, or the next step towards one. With `may_exceed_cap`, the cap does not stop a new block.
    pub fn try_allocate(
        &mut self,
        wanted: StagingRequest,
        may_exceed_cap: bool,
        memory: &mut Memory,
    ) -> StagingAttempt {
        if let Some(staging) = self.take_existing(wanted, memory) {
            return StagingAttempt::Allocated(staging);
        }
        let Some(request) = self.request(wanted) else { return StagingAttempt::Full };
        let block = self.block_for(wanted.unit);
        if !self.has_budget(block, memory) {
            if wanted.kind == StagingKind::ReadAhead {
                return StagingAttempt::Full;
            }
            // Any type will do for a write. Using the reads' blocks saves trading them each frame.
            if request.purpose == Purpose::Staging
                && let Some(allocation) = memory.suballocate_in_any_type(&request)
            {
                return StagingAttempt::Allocated(self.make_allocation(
                    allocation,
                    &request,
                    wanted.kind,
                ));
            }
            if memory.evict_staging_block() {
                return StagingAttempt::EvictedBlock;
            }
            if !may_exceed_cap {
                return StagingAttempt::Full;
            }
        }
        self.growing += self.growth(&request, wanted.kind);
        StagingAttempt::NeedsBlock(request)
    }

    /// Ends an [`StagingAttempt::NeedsBlock`], with the span that came of it.
    pub fn finish_growing(
        &mut self,
        request: &AllocationRequest<'_>,
        kind: StagingKind,
        allocation: Result<Allocation>,
    ) -> Result<StagingAllocation> {
        self.growing -= self.growth(request, kind);
        Ok(self.make_allocation(allocation?, request, kind))
    }

    /// Takes a lease back. It is reused once `serial` completes, which may be already.
    pub fn free_after(&mut self, staging: StagingAllocation, serial: Serial) {
        if let Some(user_owned) = staging.user_owned {
            self.user_owned -= user_owned;
            self.allocated += staging.len;
        } else {
            self.in_running_calls -= 1;
        }
        self.keep_until(serial, staging);
    }

    /// Frees the leases that finished work was using.
    pub fn retire(&mut self, completed: Serial, memory: &mut Memory) {
        while let Some(staging) = self.in_flight.pop_completed(completed) {
            self.allocated -= staging.len;
            memory.free(staging.allocation);
        }
    }

    /// The first and the last submission that staging is waiting for.
    pub fn serials(&self) -> Option<(Serial, Serial)> {
        let chunk = self.chunk.as_ref().map(|&(_, _, serial)| serial);
        let first = self.in_flight.first_serial().or(chunk)?;
        Some((first, chunk.or(self.in_flight.last_serial())?))
    }

    /// Whether waiting would bring any staging back.
    pub fn will_free_any(&self) -> bool {
        self.serials().is_some() || self.in_running_calls > 0 || self.growing > 0
    }

    pub fn is_over_cap(&self, memory: &Memory) -> bool {
        !self.has_budget(0, memory)
    }

    fn request(
        &self,
        StagingRequest { len, unit, align, kind }: StagingRequest,
    ) -> Option<AllocationRequest<'static>> {
        let (size, purpose) = match kind {
            StagingKind::Write { allowance } => {
                let room = allowance.saturating_sub(self.allocated + self.growing);
                (Some(len.min(room - room % unit)).filter(|&size| size > 0)?, Purpose::Staging)
            }
            StagingKind::Read | StagingKind::ReadAhead | StagingKind::UserOwned => {
                (len, Purpose::MappedStaging)
            }
        };
        let kind = ResourceKind::Staging { block: self.block_for(unit) };
        Some(AllocationRequest {
            unit,
            kind,
            ..AllocationRequest::buffer(size, align, purpose, Label::NONE)
        })
    }

    fn block_for(&self, unit: u64) -> u64 {
        self.cap.block.max(size_class(unit))
    }

    /// What a new block for the request will count against the cap.
    fn growth(&self, request: &AllocationRequest<'_>, kind: StagingKind) -> u64 {
        match kind {
            StagingKind::UserOwned => self.cap.block.saturating_sub(request.size),
            _ => self.block_for(request.unit),
        }
    }

    fn has_budget(&self, more: u64, memory: &Memory) -> bool {
        memory.staging_bytes() + self.growing + more - self.user_owned <= self.cap.total
    }

    fn make_allocation(
        &mut self,
        allocation: Allocation,
        request: &AllocationRequest<'_>,
        kind: StagingKind,
    ) -> StagingAllocation {
        let len = request.size.min(allocation.size() - allocation.size() % request.unit);
        let user_owned = (kind == StagingKind::UserOwned).then(|| allocation.footprint());
        if let Some(user_owned) = user_owned {
            self.user_owned += user_owned;
        } else {
            self.allocated += len;
            self.in_running_calls += 1;
        }
        StagingAllocation { allocation, len, user_owned, thread: this_thread() }
    }

    /// Neighbours that come back together are merged, so the list is short however many calls.
    fn keep_until(&mut self, serial: Serial, mut staging: StagingAllocation) {
        if let Some(last) = self.in_flight.last_for(serial).filter(|it| it.thread == staging.thread)
        {
            match last.allocation.absorb(staging.allocation) {
                Some(apart) => staging.allocation = apart,
                None => return last.len += staging.len,
            }
        }
        self.in_flight.push(serial, staging);
    }

    #[inline]
    fn note_writer(&mut self, serial: Serial) {
        if self.writer.replace(this_thread()).is_some_and(|last| last != this_thread()) {
            self.writer_changed = Some(serial);
        }
    }
}

/// Tells living threads apart, at less cost than `thread::current`.
#[inline]
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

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
