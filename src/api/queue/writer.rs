//! A write that is filled with no lock held, from front to back.

use std::fmt;

use bytemuck::NoUninit;

use crate::api::buffer::Buffer;
use crate::error::{Error, Result, ensure};
use crate::operations::{Pieces, Sink, WaitMode};
use crate::util::{Range, bytes};
use crate::vulkan::HostPtr;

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
    /// The bytes of `range` that come after the open piece. A direct write is a single piece.
    later: u64,
    /// `None` once the write is over, and for an empty range.
    sink: Option<Sink<'a>>,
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

    /// Replaces `range`, which is whole words of the buffer, with what `fill` writes and then
    /// zeros.
    pub(super) fn run(
        buffer: &'a Buffer,
        range: Range,
        wait_mode: WaitMode,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<()>,
    ) -> Result<()> {
        span!("write", label = buffer.label(), size = range.end - range.start);
        let mut writer = Self::begin(buffer, range, wait_mode)?;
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
            Self { range: 0..size, next: host, room: size, later: 0, sink: None, failure: None };
        let filled = fill(&mut writer).and(writer.finish());
        host.fence();
        filled
    }

    /// Fills pieces of `size` bytes in all with what `fill` writes and then zeros. If it fails, the
    /// last that it wrote to is never taken as filled.
    pub(crate) fn run_over(
        pieces: &'a mut (dyn Pieces + Send + Sync),
        size: u64,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<()>,
    ) -> Result<()> {
        let sink = Some(Sink::Loaded(pieces));
        let mut writer = Self {
            range: 0..size,
            next: HostPtr::DANGLING,
            room: 0,
            later: size,
            sink,
            failure: None,
        };
        fill(&mut writer).inspect_err(|_| writer.abandon())?;
        writer.finish()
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

    fn begin(buffer: &'a Buffer, range: Range, wait_mode: WaitMode) -> Result<Self> {
        let (device, key, len) = (&*buffer.0.device, &buffer.0, range.end - range.start);
        let sink = match len {
            0 => key.with_state(|it| it.check_available()).map(|()| None),
            _ => device.begin_write(key, range.clone(), wait_mode).map(Some),
        }?;
        let (next, room) = match &sink {
            Some(Sink::Direct(copy)) => (copy.host, len),
            _ => (HostPtr::DANGLING, 0),
        };
        Ok(Self { range, next, room, later: len - room, sink, failure: None })
    }

    #[inline]
    fn append(&mut self, data: &[u8]) {
        debug_assert!(data.len() as u64 <= self.room);
        // SAFETY: callers stay within `room`, and the open piece is ours alone, by the sink or by `fill`'s contract.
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
        let next = match &mut self.sink {
            Some(Sink::Staged(upload)) => Some(upload.next_piece()),
            Some(Sink::Loaded(pieces)) => Some(pieces.next_piece()),
            Some(Sink::Direct(_)) | None => None,
        };
        match next {
            Some(Ok(Some((host, part)))) => {
                (self.next, self.room) = (host, part.end - part.start);
                self.later -= self.room;
            }
            Some(Ok(None)) => self.sink = None,
            Some(Err(error)) => (self.sink, self.failure) = (None, Some(error)),
            None => {}
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Ends a write with no effect. If it goes to a buffer that anything can see, it has touched no byte.
    fn abandon(&mut self) {
        if let Some(Sink::Direct(copy)) = self.sink.take() {
            copy.abandon();
        }
        self.room = 0;
    }

    /// Zeroes the rest, and lets the write take effect. A second call does nothing.
    fn finish(&mut self) -> Result<()> {
        loop {
            // SAFETY: as in `append`.
            unsafe { self.next.zero(std::mem::take(&mut self.room)) };
            self.turn_to_next_piece()?;
            if self.room == 0 {
                self.sink = None;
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
