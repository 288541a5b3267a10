//! A write that is filled with no lock held, from front to back.

use std::fmt;

use bytemuck::NoUninit;

use crate::error::{Error, Result, ensure};
use crate::util::{Range, bytes};
use crate::vulkan::HostPtr;

/// Mapped memory that a [`Writer`] fills one piece at a time.
pub(crate) trait Pieces {
    /// Takes the last piece as filled, and gives the next: its first byte, and its part of the write.
    /// That memory is the caller's alone until the next call.
    fn next_piece(&mut self) -> Result<Option<(HostPtr, Range)>>;
}

/// Where [`Queue::write_buffer_with`](crate::Queue::write_buffer_with),
/// [`RingFrame::push_with`](crate::RingFrame::push_with) and [`LoadSource::with`](crate::LoadSource::with) put their data.
///
/// It can only append. It gives out no slice, because the memory may hold someone else's old bytes,
/// may be write-combined and so very slow to read, and may come in several pieces.
pub struct Writer<'a> {
    range: Range,
    /// The next byte of the open piece, and how many it has left.
    next: HostPtr,
    room: u64,
    /// How many bytes of `range` come after the open piece.
    later: u64,
    /// Where more pieces come from. This is `None` if there are no more.
    pieces: Option<&'a mut (dyn Pieces + Send + Sync)>,
    /// Once a piece cannot be had or queued, the write is over.
    failure: Option<Error>,
}

impl<'a> Writer<'a> {
    /// How many more bytes the range has room for.
    pub fn remaining(&self) -> u64 {
        self.later + self.room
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

    /// A writer of `range` that opens its first piece when it first has a byte for it.
    pub(crate) fn new(range: Range, pieces: Option<&'a mut (dyn Pieces + Send + Sync)>) -> Self {
        let later = range.end - range.start;
        Self { range, next: HostPtr::DANGLING, room: 0, later, pieces, failure: None }
    }

    /// Fills `size` bytes of mapped memory with what `fill` writes and then zeros.
    ///
    /// # Safety
    /// Those bytes are mapped, and neither the GPU nor any other thread is using them.
    #[inline]
    pub(crate) unsafe fn fill(
        host: HostPtr,
        size: u64,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut writer =
            Self { range: 0..size, next: host, room: size, later: 0, pieces: None, failure: None };
        let filled = fill(&mut writer).and(writer.finish());
        host.fence();
        filled
    }

    /// Lends `read` the next bytes, up to `most`, and appends as many as it says that it wrote.
    ///
    /// # Safety
    /// `read` does not look at them, nor let other code: they may be another resource's.
    pub(crate) unsafe fn append_in_place(
        &mut self,
        most: u64,
        read: impl FnOnce(&mut [u8]) -> Result<usize>,
    ) -> Result<u64> {
        if self.room == 0 {
            self.turn_to_next_piece()?;
        }
        let room = most.min(self.room);
        // SAFETY: the open piece is mapped and ours alone, and memory from a driver always holds something.
        let out = unsafe { std::slice::from_raw_parts_mut(self.next.as_ptr(), room as usize) };
        let count = room.min(read(out)? as u64);
        (self.next, self.room) = (self.next.at(count), self.room - count);
        Ok(count)
    }

    #[inline]
    fn append(&mut self, data: &[u8]) {
        debug_assert!(data.len() as u64 <= self.room);
        // SAFETY: callers stay within `room`, and the open piece is ours alone, by the contract of `Pieces` or `fill`.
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
        match self.pieces.as_mut().map(|it| it.next_piece()) {
            Some(Ok(Some((host, part)))) => {
                (self.next, self.room) = (host, part.end - part.start);
                self.later -= self.room;
            }
            Some(Ok(None)) => self.pieces = None,
            Some(Err(error)) => (self.pieces, self.failure) = (None, Some(error)),
            None => {}
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Ends the write where it is. The open piece, if there is one, is never taken as filled.
    pub(crate) fn abandon(mut self) {
        (self.pieces, self.room) = (None, 0);
    }

    /// Zeroes the rest, and lets the write take effect. A second call does nothing.
    pub(crate) fn finish(&mut self) -> Result<()> {
        loop {
            // SAFETY: as in `append`.
            unsafe { self.next.zero(std::mem::take(&mut self.room)) };
            self.turn_to_next_piece()?;
            if self.room == 0 {
                self.pieces = None;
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
