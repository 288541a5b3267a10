//! Allocating staging memory, all of it under one cap.
//!
//! Writes, mappings and reads each take a [`StagingAllocation`]. It is suballocated from a block
//! like any other memory, and is freed when the submission that uses it has finished. Small writes
//! share one allocation, the *chunk*, and take their bytes from it by advancing an offset.
//!
//! Two limits apply. The staging blocks together stay within [`StagingCap::total`], apart from the
//! bytes that the user holds. And each write may bring all threads' staging only up to a *total
//! limit*. For a *bulk* write, whose thread would then have more than one block in flight, that limit
//! is lower, which leaves room for other threads' frames and reads.
//!
//! Nothing here waits or allocates a block. A [`StagingAttempt`] tells the caller when it must.

use crate::error::Result;
use crate::memory::{Allocation, AllocationRequest, Location, Memory, ResourceKind, size_class};
use crate::sync::{Serial, SerialQueue};
use crate::types::Purpose;
use crate::util::Label;
use crate::vulkan::HostPtr;

/// For how many submissions staging counts as contended, after a write has followed one from a
/// different thread.
const CONTENTION_LASTS: Serial = 256;

/// What a staging allocation is for, which decides its memory type and how the cap applies to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StagingKind {
    /// A write, or a piece of one. The allocation is cut short, if need be, to keep the total of
    /// all staging that counts against the cap within `total_limit` bytes.
    Write { total_limit: u64 },
    /// A piece of a read, which the GPU fills and the CPU then copies out.
    Read,
    /// Extra staging that lets a read overlap two pieces. It only saves time, so no block is
    /// evicted for it and it never exceeds the cap.
    ReadAhead,
    /// Staging that the user holds for as long as they like, in a mapping or an encoder. It counts
    /// against the cap only once it has been given back, since no wait could free it before then.
    UserOwned,
}

/// A request for staging. The allocation may be shorter than `len`, unless `unit` is `len` too.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StagingRequest {
    pub len: u64,
    /// What the allocation's length must be a multiple of: a word, a row of texels, or all of
    /// `len`.
    pub unit: u64,
    pub align: u64,
    pub kind: StagingKind,
}

/// Staging that one call or one user has to itself, until it is passed to
/// [`StagingAllocator::free_after`].
#[derive(Debug)]
#[must_use]
pub(crate) struct StagingAllocation {
    allocation: Allocation,
    /// The usable length, which may be less than the size of `allocation`.
    len: u64,
    /// For [`StagingKind::UserOwned`], how many bytes of its block the allocation keeps from
    /// others.
    user_owned: Option<u64>,
    /// The thread that made the allocation, as given by [`this_thread`].
    thread: usize,
}

impl StagingAllocation {
    #[inline]
    pub fn location(&self) -> &Location {
        self.allocation.location()
    }

    /// The mapped address of the first byte. Staging always has one, because only memory types that
    /// can be mapped are ranked for staging.
    #[inline]
    pub fn host(&self) -> HostPtr {
        self.location().host.unwrap_or(HostPtr::DANGLING)
    }

    pub fn len(&self) -> u64 {
        self.len
    }
}

/// The result of [`StagingAllocator::try_allocate`]: staging, or what the caller must do next.
pub(crate) enum StagingAttempt {
    Allocated(StagingAllocation),
    /// The caller must allocate a new block with this request. The block's bytes are reserved under
    /// the cap until the caller calls [`StagingAllocator::finish_growing`].
    NeedsBlock(AllocationRequest<'static>),
    /// A cached block was evicted to make room under the cap. The caller must free it and ask
    /// again.
    EvictedBlock,
    /// The cap or the write's allowance is reached. The caller must wait for staging to be freed.
    Full,
}

/// Hands out staging under the cap, and keeps each allocation until the GPU has finished with it.
#[derive(Debug)]
pub(crate) struct StagingAllocator {
    cap: StagingCap,
    /// The allocation that small writes share, how many of its bytes they have taken, and the
    /// serial of the submission that will copy from it.
    chunk: Option<(StagingAllocation, u64, Serial)>,
    /// The allocations that have been given back, each waiting for its submission to finish.
    in_flight: SerialQueue<StagingAllocation>,
    /// The bytes of the allocations that count against the cap, including the chunk and
    /// `in_flight`.
    allocated: u64,
    /// The bytes that the user holds, which do not count against the cap.
    user_owned: u64,
    /// How many allocations are held by calls that are still running, and so will be given back.
    in_running_calls: usize,
    /// The bytes that are reserved under the cap for blocks which are being allocated.
    growing: u64,
    /// How many reads are waiting for staging. While any read waits, bulk writes get no staging.
    pub waiting_reads: usize,
    /// The last thread that staged a write.
    writer: Option<usize>,
    /// The serial at which a write last followed one from a different thread.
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

    /// Takes `len` bytes from the chunk for a small write. Returns `None` if no chunk is open or it
    /// has no room. `align` is a power of two.
    #[inline]
    pub fn take_from_chunk(&mut self, len: u64, align: u64) -> Option<(Location, HostPtr)> {
        let (chunk, used, serial) = self.chunk.as_mut()?;
        let start = *used + ((chunk.location().gpu.offset + *used).wrapping_neg() & (align - 1));
        if start + len > chunk.len {
            return None;
        }
        *used = start + len;
        let (taken, serial) = ((chunk.location().at(start), chunk.host().at(start)), *serial);
        self.note_writer(serial);
        Some(taken)
    }

    /// Makes `staging` the chunk for the submission that will have `serial`, closing any earlier
    /// one.
    pub fn open_chunk(&mut self, staging: StagingAllocation, serial: Serial, memory: &mut Memory) {
        self.close_chunk(memory);
        self.in_running_calls -= 1;
        self.chunk = Some((staging, 0, serial));
    }

    /// Closes the chunk. The bytes that writes took from it are kept until its submission finishes,
    /// and the rest is freed now.
    pub fn close_chunk(&mut self, memory: &mut Memory) {
        if let Some((mut chunk, used, serial)) = self.chunk.take() {
            memory.shorten(&mut chunk.allocation, used);
            self.allocated -= chunk.len - used;
            chunk.len = used;
            self.keep_until(serial, chunk);
        }
    }

    /// Works out this thread's allowance for a write of `len` bytes. Returns the kind of staging to
    /// ask for, and whether the allowance has room for the whole write. `next` is the serial of the
    /// next submission.
    ///
    /// The chunk is closed first, so that its unused bytes do not count.
    pub fn total_limit_for_write(
        &mut self,
        len: u64,
        next: Serial,
        memory: &mut Memory,
    ) -> (StagingKind, bool) {
        self.close_chunk(memory);
        self.note_writer(next);
        let (allocated, has_waiting_read) = (self.allocated + self.growing, self.waiting_reads > 0);
        let total_limit = if allocated + len <= self.cap.bulk_limit && !has_waiting_read {
            self.cap.bulk_limit
        } else {
            let own = self.in_flight.iter().filter(|(_, staging)| staging.thread == this_thread());
            let own = own.map(|(_, staging)| staging.len).sum();
            let has_others = self.writer_changed.is_some_and(|at| next < at + CONTENTION_LASTS);
            self.cap.total_limit(len, Contention { allocated, own, has_others, has_waiting_read })
        };
        (StagingKind::Write { total_limit }, allocated + len <= total_limit)
    }

    /// Allocates from an existing block of the best memory type, if one has room. The chunk is
    /// closed first, so that its unused bytes can be used.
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

    /// Allocates from an existing block, or else says what the caller must do next. With
    /// `may_exceed_cap`, the cap does not prevent a new block.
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
        if !self.has_room_under_cap(block, memory) {
            if wanted.kind == StagingKind::ReadAhead {
                return StagingAttempt::Full;
            }
            // A write can use any memory type of staging. Using the blocks that reads have left
            // saves freeing one block and allocating another in every frame that does both.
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

    /// Ends a [`StagingAttempt::NeedsBlock`] with the result of the caller's allocation, and
    /// releases the bytes that were reserved for the block.
    pub fn finish_growing(
        &mut self,
        request: &AllocationRequest<'_>,
        kind: StagingKind,
        allocation: Result<Allocation>,
    ) -> Result<StagingAllocation> {
        self.growing -= self.growth(request, kind);
        Ok(self.make_allocation(allocation?, request, kind))
    }

    /// Takes an allocation back. Its memory is freed by the first [`retire`](Self::retire) after
    /// `serial` completes.
    pub fn free_after(&mut self, staging: StagingAllocation, serial: Serial) {
        if let Some(user_owned) = staging.user_owned {
            self.user_owned -= user_owned;
            self.allocated += staging.len;
        } else {
            self.in_running_calls -= 1;
        }
        self.keep_until(serial, staging);
    }

    /// Frees the allocations of the submissions up to `completed`.
    pub fn retire(&mut self, completed: Serial, memory: &mut Memory) {
        while let Some(staging) = self.in_flight.pop_completed(completed) {
            self.allocated -= staging.len;
            memory.free(staging.allocation);
        }
    }

    /// The first and the last submission that any staging is waiting for, counting the chunk.
    pub fn serials(&self) -> Option<(Serial, Serial)> {
        let chunk = self.chunk.as_ref().map(|&(_, _, serial)| serial);
        let first = self.in_flight.first_serial().or(chunk)?;
        Some((first, chunk.or(self.in_flight.last_serial())?))
    }

    /// Whether waiting could make staging available: some is in flight or held by a running call,
    /// or a block is being allocated.
    pub fn will_free_any(&self) -> bool {
        self.serials().is_some() || self.in_running_calls > 0 || self.growing > 0
    }

    /// Whether the staging blocks, less the bytes that the user holds, exceed the cap.
    pub fn is_over_cap(&self, memory: &Memory) -> bool {
        !self.has_room_under_cap(0, memory)
    }

    /// Turns a request for staging into a request for memory. A write is cut short to fit its
    /// allowance, and gets `None` if not even one unit fits.
    fn request(
        &self,
        StagingRequest { len, unit, align, kind }: StagingRequest,
    ) -> Option<AllocationRequest<'static>> {
        let (size, purpose) = match kind {
            StagingKind::Write { total_limit } => {
                let room = total_limit.saturating_sub(self.allocated + self.growing);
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

    /// The size of a new block: the usual size, unless one `unit` needs more.
    fn block_for(&self, unit: u64) -> u64 {
        self.cap.block.max(size_class(unit))
    }

    /// How many bytes a new block for the request will count against the cap. The bytes that the
    /// user will hold do not count.
    fn growth(&self, request: &AllocationRequest<'_>, kind: StagingKind) -> u64 {
        match kind {
            StagingKind::UserOwned => self.cap.block.saturating_sub(request.size),
            _ => self.block_for(request.unit),
        }
    }

    /// Whether the staging blocks can grow by `more` bytes and stay within the cap.
    fn has_room_under_cap(&self, more: u64, memory: &Memory) -> bool {
        memory.staging_bytes() + self.growing + more - self.user_owned <= self.cap.total
    }

    /// Wraps newly allocated memory as staging, and adds it to the totals.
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

    /// Keeps an allocation until `serial` completes. It is merged into the previous one if they are
    /// adjacent and have the same serial and thread, so `in_flight` stays short however many calls
    /// there are.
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

    /// Notes that this thread is writing, in order to detect when several threads share staging.
    #[inline]
    fn note_writer(&mut self, serial: Serial) {
        if self.writer.replace(this_thread()).is_some_and(|last| last != this_thread()) {
            self.writer_changed = Some(serial);
        }
    }
}

/// A number that differs between any two living threads: the address of a thread-local. It costs
/// less to get than `thread::current`.
#[inline]
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

/// The least size of a streamed write's piece. It is small, so that the GPU starts copying early.
const MIN_PIECE: u64 = 2 << 20;

/// The staging cap, and the sizes that follow from it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StagingCap {
    pub total: u64,
    /// The size of a staging block: an eighth of the cap up to 16 MiB, in multiples of 4 KiB.
    pub block: u64,
    /// How much staging bulk writes may hold between them: all the cap's blocks but one. The rest
    /// is reserved for the small writes of a frame.
    pub bulk_limit: u64,
    /// The size of the largest write that is copied under the lock, through the chunk if staged.
    pub small_write: u64,
}

/// Who holds staging and who wants it, as seen by the thread that is about to write.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Contention {
    /// The bytes that all writes and reads hold, with those reserved for new blocks.
    pub allocated: u64,
    /// The bytes of this thread's own staging that are in flight.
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

    /// The most staging that may be allocated in total, by all threads, once a write of `len` bytes
    /// has been given its own. A write that would go past this has to wait.
    pub(super) fn total_limit(self, len: u64, contention: Contention) -> u64 {
        let (reserve, nearly_all) = (self.total - self.bulk_limit, self.total - self.total / 256);
        // A write may use the reserve if its thread has only about one such write in flight. Two
        // large video frames then fit, and one is filled while the GPU copies the other.
        let is_second_of_two = contention.own <= len + reserve
            && len <= self.bulk_limit
            && contention.allocated + len <= nearly_all;
        match contention {
            // A thread that holds little did not fill the staging, and must not wait because of it.
            _ if contention.own + len <= reserve => self.total,
            // Bulk writes would take each block as it was freed, and the read would never get one.
            Contention { has_waiting_read: true, .. } => 0,
            Contention { has_others: true, .. } => self.bulk_limit,
            // No other thread needs the reserve, so a lone thread's small writes may use it.
            _ if len <= self.small_write => self.total,
            _ if is_second_of_two => nearly_all,
            _ => self.bulk_limit,
        }
    }

    /// The size of the next piece of a streamed write of `len` bytes, of which `done` are staged.
    ///
    /// Each piece is as large as all before it together, so a write within `bulk_limit` takes at
    /// most six submits. Pieces stop growing at a quarter of `bulk_limit`, so that the GPU has some
    /// to copy while the CPU fills another.
    pub fn next_piece(self, done: u64, len: u64) -> u64 {
        done.max(len.min(self.bulk_limit) / 16).min(self.bulk_limit / 4).max(MIN_PIECE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// How many bytes one thread can stage in writes of `len` bytes, if the GPU finishes nothing.
    fn filled(cap: StagingCap, len: u64, has_others: bool) -> u64 {
        let contention =
            |own| Contention { allocated: own, own, has_others, ..Contention::default() };
        (0..)
            .map(|n| n * len)
            .find(|&own| own + len > cap.total_limit(len, contention(own)))
            .unwrap()
    }

    #[test]
    fn bulk_writes_of_any_size_leave_room_for_another_threads_frame() {
        let cap = StagingCap::new(32 * MIB);
        for len in [4096, 64 << 10, MIB, 4 * MIB, 14 * MIB, 16 * MIB, 28 * MIB] {
            let allocated = filled(cap, len, true);
            let newcomer = Contention { allocated, has_others: true, ..Contention::default() };
            assert!(
                allocated + len > cap.bulk_limit
                    && allocated + 4 * MIB <= cap.total_limit(4 * MIB, newcomer)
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
