//! Reading back in one call: in place where that is fast, and otherwise through staging.

use std::collections::VecDeque;
use std::ops::RangeBounds;

use bytemuck::Pod;

use super::Queue;
use crate::buffer::{Buffer, Usage};
use crate::bytes::{self, Extent};
use crate::error::{ErrorKind, Result, ensure, in_call};
use crate::label::Label;
use crate::memory::zeroed_vec;
use crate::record::{Decision, SubmitReason, WaitReason};
use crate::state::{BufferId, BufferUse, CommandList, Holder, Op, Patience, Work};
use crate::track::Range;
use crate::vulkan::Deadline;

/// With no memory for a piece this small, a read gives up.
const SMALL_PIECE: u64 = 16 << 10;

impl Queue {
    /// Returns a byte range of the buffer, as it is after all writes and submits so far.
    ///
    /// This blocks until the GPU has caught up. Where the memory is host-visible and cached, the
    /// CPU reads it in place. The range needs no alignment.
    ///
    /// # Errors
    /// - Validation, if the buffer is of another device, has neither [`Usage::COPY_SRC`] nor
    ///   [`Usage::MAP_READ`], or is mapped, pending or destroyed; or if the range is not within it.
    /// - Operation, if the range is not a whole number of `T`s.
    /// - Timeout, after [`read_timeout`](field@crate::Options::read_timeout), or if no staging came
    ///   back under the cap.
    /// - Out of memory, or device lost.
    pub fn read_buffer<T: Pod>(
        &self,
        buffer: &Buffer,
        range: impl RangeBounds<u64>,
    ) -> Result<Vec<T>> {
        in_call!(("read_buffer of {}", buffer.0.label), {
            let extent = Extent::of_range(&range, buffer.size(), ErrorKind::Validation)?;
            let range = self.check_read(buffer, extent)?;
            let mut out = zeroed_vec(extent.count_of::<T>()?)?;
            self.read_bytes(buffer, range, bytes::of_mut(&mut out))?;
            Ok(out)
        })
    }

    /// Like [`read_buffer`](Self::read_buffer), but fills `out`, from a byte offset in the buffer.
    ///
    /// # Errors
    /// As for `read_buffer`. If the driver fails or the wait times out, `out` may be partly filled.
    pub fn read_buffer_into<T: Pod>(
        &self,
        buffer: &Buffer,
        offset: u64,
        out: &mut [T],
    ) -> Result<()> {
        in_call!(("read_buffer_into from {}", buffer.0.label), {
            let out = bytes::of_mut(out);
            let range = self.check_read(buffer, Extent::new(offset, out.len() as u64))?;
            self.read_bytes(buffer, range, out)
        })
    }

    /// Fills `out` piece by piece, each a multiple of `unit`. `copy` records the commands that put
    /// a range of `out` at the start of a staging buffer.
    pub(crate) fn read_through_staging(
        &self,
        out: &mut [u8],
        unit: u64,
        copy: impl Fn(&mut CommandList, Range, BufferId),
    ) -> Result<()> {
        let shared = &self.shared;
        let deadline = Deadline::after(shared.options.read_timeout);
        let whole_units = |size: u64| (size / unit).max(1) * unit;
        let mut piece = whole_units(shared.readback_piece_size()).min(out.len() as u64);
        let mut free = loop {
            match Buffer::staging(shared, piece, Holder::Library, Patience::Wait) {
                // Saving its data is what a program may most want to do when memory is out.
                Err(error) if error.is_out_of_memory() && piece > unit.max(SMALL_PIECE) => {
                    piece = whole_units(piece / 16)
                }
                first => break vec![first?],
            }
        };
        if piece < out.len() as u64 {
            // With a second, the GPU fills one while the CPU empties the other. Waiting for it
            // while holding the first could deadlock with another reader.
            free.extend(Buffer::staging(shared, piece, Holder::Library, Patience::Refuse));
        }

        let collect = |(staging, out): (Buffer, &mut [u8])| {
            let size = out.len() as u64;
            ensure!(
                self.read_in_place(&staging, &(0..size), out, deadline)?,
                Unsupported,
                "staging memory cannot be mapped"
            );
            shared.lock()?.record.note(Label::NONE, Decision::StagedRead { size });
            Ok(staging)
        };
        let mut in_flight = VecDeque::new();
        for (start, out) in (0..).step_by(piece as usize).zip(out.chunks_mut(piece as usize)) {
            if free.is_empty() {
                free.extend(in_flight.pop_front().map(collect).transpose()?);
            }
            let Some(staging) = free.pop() else { break };
            let mut lists = [CommandList::default()];
            copy(&mut lists[0], start..start + out.len() as u64, staging.0.id);
            shared.submit(Work::new(&mut lists, SubmitReason::Read), shared.stall_deadline())?;
            in_flight.push_back((staging, out));
        }
        in_flight.into_iter().try_for_each(|piece| collect(piece).map(drop))
    }

    fn check_read(&self, buffer: &Buffer, extent: Extent) -> Result<Range> {
        buffer.check(
            &self.shared,
            if buffer.usage().contains(Usage::MAP_READ) {
                Usage::MAP_READ
            } else {
                Usage::COPY_SRC
            },
        )?;
        self.shared.lock()?.buffers[buffer.0.id].check_available()?;
        extent.within(buffer.size())
    }

    fn read_bytes(&self, buffer: &Buffer, range: Range, out: &mut [u8]) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let (offset, size) = (range.start, out.len() as u64);
        let is_cached = buffer.0.place.host.is_some_and(|host| host.cached);
        if is_cached
            && self.read_in_place(
                buffer,
                &range,
                out,
                Deadline::after(self.shared.options.read_timeout),
            )?
        {
            self.shared.lock()?.record.note(&buffer.0.label, Decision::DirectRead { offset, size });
            return Ok(());
        }
        self.read_through_staging(out, 4, |list, part, staging| {
            let from = BufferUse::copy_source(buffer.0.id, offset + part.start..offset + part.end);
            list.push(
                Op::Copy,
                [from, BufferUse::copy_destination(staging, 0..part.end - part.start)],
                [],
            );
        })
    }

    /// Waits for the GPU's writes, and copies with no lock held. Says no if more writes came since.
    fn read_in_place(
        &self,
        buffer: &Buffer,
        range: &Range,
        out: &mut [u8],
        deadline: Deadline,
    ) -> Result<bool> {
        let (shared, id) = (&*self.shared, buffer.0.id);
        let last_write = shared.lock()?.buffers[id].last_write;
        if last_write > shared.timeline.submitted() {
            // `deadline` is for the GPU, and may be none. Waits for other threads always have one.
            shared.flush(SubmitReason::Read, shared.stall_deadline())?;
        }
        shared.finish(last_write, WaitReason::Read, deadline)?;
        let begun = shared.lock()?.begin_direct_read(shared, id, range)?;
        let Some((copy, gaps)) = begun else { return Ok(false) };

        let mut next = 0;
        for gap in gaps.into_iter().chain(std::iter::once(range.end..range.end)) {
            let [start, end] = [gap.start, gap.end].map(|at| (at - range.start) as usize);
            // SAFETY: these bytes are written, and the host copy keeps writers away and the memory
            // alive.
            unsafe { copy.host.at(next as u64).read(&mut out[next..start]) };
            out[start..end].fill(0);
            next = end;
        }
        Ok(true)
    }
}
