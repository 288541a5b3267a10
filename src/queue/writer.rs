//! A write that is filled with no lock held, from front to back.

use std::fmt;

use bytemuck::NoUninit;

use crate::buffer::Buffer;
use crate::bytes;
use crate::error::{Error, Result, ensure};
use crate::memory::HostPtr;
use crate::record::StagingReason;
use crate::state::{HostCopy, Patience, Reservation};
use crate::track::{Range, Written};
use crate::upload::Shape;

/// Where [`Queue::write_buffer_with`](crate::Queue::write_buffer_with) puts its data.
///
/// It can only append. It gives out no slice, because the memory may hold someone else's old bytes,
/// may be write-combined and so very slow to read, and may come in several pieces.
pub struct Writer<'a> {
    buffer: &'a Buffer,
    range: Range,
    /// The next byte of the open piece, and how many it has left.
    next: HostPtr,
    room: u64,
    /// The part of `range` that the open piece is for. All before it is filled.
    piece: Range,
    /// One of these is set, unless the range is empty. A direct write is a single piece.
    direct: Option<HostCopy<'a>>,
    staged: Option<(Reservation<'a>, StagingReason)>,
    /// Once a piece cannot be had or queued, the write is over.
    failure: Option<Error>,
}

impl<'a> Writer<'a> {
    /// How many more bytes the range has room for.
    pub fn remaining(&self) -> u64 {
        self.range.end - self.piece.end + self.room
    }

    /// Appends one value.
    ///
    /// # Errors
    /// As for [`write`](Self::write).
    #[inline]
    pub fn push<T: NoUninit>(&mut self, value: T) -> Result<()> {
        self.write(&[value])
    }

    /// Appends every value that `values` yields.
    ///
    /// # Errors
    /// As for [`write`](Self::write), at the first value that fails.
    #[inline]
    pub fn extend<T: NoUninit>(&mut self, values: impl IntoIterator<Item = T>) -> Result<()> {
        values.into_iter().try_for_each(|value| self.push(value))
    }

    /// Appends a slice.
    ///
    /// # Errors
    /// Range, if it does not fit, and then none of it is written. In a write too large to stage at
    /// once, also timeout, out of memory or device lost.
    #[inline]
    pub fn write<T: NoUninit>(&mut self, data: &[T]) -> Result<()> {
        let data = bytes::of(data);
        if data.len() as u64 > self.room {
            return self.write_across_pieces(data);
        }
        self.append(data);
        Ok(())
    }

    /// Replaces `range`, which is whole words of the buffer, with what `fill` writes and then
    /// zeros.
    pub(super) fn run(
        buffer: &'a Buffer,
        range: Range,
        patience: Patience,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut writer = Self::begin(buffer, range, patience)?;
        let filled = fill(&mut writer);
        let size = writer.range.end - writer.range.start;
        match filled {
            Err(error) if writer.remaining() == size => {
                writer.abandon();
                Err(error)
            }
            _ => writer.finish().and(filled.map_err(|error| error.after_writing(size))),
        }
    }

    fn begin(buffer: &'a Buffer, range: Range, patience: Patience) -> Result<Self> {
        let (shared, id, len) = (&*buffer.0.shared, buffer.0.id, range.end - range.start);
        let (mut direct, mut staged) = (None, None);
        let mut state = shared.lock()?;
        state.buffers[id].check_available()?;
        if len > 0 {
            match state.begin_direct_write(shared, id, range.clone())? {
                Ok(copy) => direct = Some(copy),
                Err(reason) => {
                    let shape = Shape {
                        len,
                        unit: Written::WORD,
                        align: state.staging_alignment(id, range.start),
                    };
                    drop(state);
                    staged = Some((Reservation::new(shared, shape, patience)?, reason));
                }
            }
        }
        let (next, room) = direct.as_ref().map_or((HostPtr::DANGLING, 0), |copy| (copy.host, len));
        let piece = range.start..range.start + room;
        Ok(Self { buffer, range, next, room, piece, direct, staged, failure: None })
    }

    #[inline]
    fn append(&mut self, data: &[u8]) {
        debug_assert!(data.len() as u64 <= self.room);
        // SAFETY: callers stay within `room`, and the host copy or the reservation makes the open
        // piece ours alone.
        unsafe { self.next.write(data) };
        self.next = self.next.at(data.len() as u64);
        self.room -= data.len() as u64;
    }

    #[cold]
    fn write_across_pieces(&mut self, mut data: &[u8]) -> Result<()> {
        let (len, remaining) = (data.len() as u64, self.remaining());
        ensure!(
            len <= remaining,
            Range,
            "{len} more bytes do not fit in the {remaining} that are left"
        );
        while !data.is_empty() {
            if self.room == 0 {
                self.turn_to_next_piece()?;
            }
            let (now, later) = data.split_at(data.len().min(self.room as usize));
            self.append(now);
            data = later;
        }
        Ok(())
    }

    /// Hands over the open piece, which is full, and opens the next if there is one.
    fn turn_to_next_piece(&mut self) -> Result<()> {
        let Some((reservation, reason)) = &mut self.staged else {
            return self.failure.clone().map_or(Ok(()), Err);
        };
        let (id, start, piece) = (self.buffer.0.id, self.range.start, &mut self.piece);
        let turned = crate::error::attempt(|| {
            if !piece.is_empty() {
                reservation.commit(|state, from, offset| {
                    state.buffers[id].check_available()?;
                    let to = start + offset..start + offset + from.len;
                    state.queue_write(&from.place, id, to, *reason);
                    Ok(())
                })?;
                piece.start = piece.end;
            }
            if piece.end < self.range.end {
                (self.next, self.room) = reservation.next_piece()?;
                piece.end += self.room;
            }
            Ok(())
        });
        if let Err(error) = turned {
            self.failure = Some(reservation.interrupted_by(error));
            self.staged = None;
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Ends a write that has not touched a byte, with no effect.
    fn abandon(&mut self) {
        self.direct.take().into_iter().for_each(HostCopy::abandon);
        (self.staged, self.room) = (None, 0);
    }

    /// Zeroes the rest, and lets the write take effect. A second call does nothing.
    fn finish(&mut self) -> Result<()> {
        loop {
            // SAFETY: as in `append`.
            unsafe { self.next.zero(std::mem::take(&mut self.room)) };
            self.turn_to_next_piece()?;
            if self.room == 0 {
                (self.direct, self.staged) = (None, None);
                return Ok(());
            }
        }
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        // After a panic in `fill`, the range must still not show what the memory held before.
        let _ = self.finish();
    }
}

impl fmt::Debug for Writer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer")
            .field("range", &self.range)
            .field("remaining", &self.remaining())
            .finish_non_exhaustive()
    }
}
