//! Where a load's bytes come from.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::sync::Arc;

use bytemuck::NoUninit;

use crate::error::{Result, ensure, error};
use crate::operations::{SourceFn, Writer};

/// The size of the heap buffer that a reader fills. It is small enough to stay in the CPU's cache
/// until it is copied out.
const READER_CHUNK: usize = 64 << 10;

/// The bytes of one load. They are fetched on one of the loader's threads, and the source is
/// dropped there.
#[must_use]
pub struct LoadSource {
    /// How many bytes the source has, if that is known before it runs.
    size: Option<u64>,
    pub(super) fill: Box<SourceFn>,
}

impl LoadSource {
    /// Data in memory, such as a `Vec`, an `Arc<[T]>` or a `&'static [T]`. The data must be exactly
    /// the resource's size.
    pub fn slice<T: NoUninit>(data: impl AsRef<[T]> + Send + 'static) -> Self {
        let size = Some(size_of_val(data.as_ref()) as u64);
        Self { size, fill: Box::new(move |writer, _| writer.write(data.as_ref())) }
    }

    /// Data that `fill` makes as it goes, as in
    /// [`write_buffer_with`](crate::Queue::write_buffer_with). Bytes that `fill` leaves unwritten
    /// are zero. If `fill` fails or panics, the load fails. Once the load is cancelled, writes to
    /// the [`Writer`] soon fail.
    pub fn with(fill: impl FnOnce(&mut Writer<'_>) -> Result<()> + Send + 'static) -> Self {
        Self { size: None, fill: Box::new(|writer, _| fill(writer)) }
    }

    /// The next bytes of a stream, such as a decompressor. The load fails if the stream ends early.
    ///
    /// The bytes pass through a 64 KiB buffer on the heap, since a reader that was given staging
    /// could see what the staging held before.
    pub fn reader(mut reader: impl Read + Send + 'static) -> Self {
        let fill = move |writer: &mut Writer<'_>, mut left: u64| {
            let mut chunk = vec![0; left.min(READER_CHUNK as u64) as usize];
            while left > 0 {
                let room = left.min(chunk.len() as u64) as usize;
                let count =
                    read_some(format_args!("the reader"), || reader.read(&mut chunk[..room]))?
                        .min(room);
                writer.write(&chunk[..count])?;
                left -= count as u64;
            }
            Ok(())
        };
        Self { size: None, fill: Box::new(fill) }
    }

    /// A byte range of a file, which must be exactly the resource's size. The bytes are read
    /// straight into staging or the buffer. Any number of loads can share an `Arc<File>`.
    #[cfg(any(unix, windows))]
    pub fn file(file: impl Into<Arc<File>>, range: Range<u64>) -> Self {
        Self::file_ranges(file, [range])
    }

    /// Like [`file`](Self::file), for several ranges in turn, such as the mip levels of a KTX2
    /// file.
    #[cfg(any(unix, windows))]
    pub fn file_ranges(
        file: impl Into<Arc<File>>,
        ranges: impl IntoIterator<Item = Range<u64>>,
    ) -> Self {
        let (file, ranges) = (file.into(), Vec::from_iter(ranges));
        let sizes = ranges.iter().map(|range| range.end.saturating_sub(range.start));
        let size = Some(sizes.fold(0, u64::saturating_add));
        let fill = move |writer: &mut Writer<'_>, _| {
            for Range { mut start, end } in ranges {
                while start < end {
                    let read = |out: &mut [u8]| {
                        read_some(format_args!("the file, at byte {start},"), || {
                            read_at(&file, out, start)
                        })
                    };
                    // SAFETY: the operating system only writes to the slice.
                    start += unsafe { writer.append_in_place(end - start, read) }?;
                }
            }
            Ok(())
        };
        Self { size, fill: Box::new(fill) }
    }

    /// Checks that the source has `needed` bytes, if its size is known.
    pub(super) fn check_size(&self, needed: u64) -> Result<()> {
        let size = self.size.unwrap_or(needed);
        ensure!(
            size == needed,
            Validation,
            "the source has {size} bytes, and the resource takes {needed}, with any mip levels \
             and layers"
        );
        Ok(())
    }
}

impl fmt::Debug for LoadSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadSource").field("size", &self.size).finish_non_exhaustive()
    }
}

/// Reads at least one byte, and tries again if interrupted. The end of the data is an error. `what`
/// names the source in errors.
fn read_some(
    what: fmt::Arguments<'_>,
    mut read: impl FnMut() -> io::Result<usize>,
) -> Result<usize> {
    loop {
        return match read() {
            Ok(0) => Err(error!(Io, "{what} has no more")),
            Err(cause) if cause.kind() == ErrorKind::Interrupted => continue,
            outcome => outcome.map_err(|cause| error!(Io, "{what} could not be read: {cause}")),
        };
    }
}

#[cfg(unix)]
fn read_at(file: &File, out: &mut [u8], offset: u64) -> io::Result<usize> {
    std::os::unix::fs::FileExt::read_at(file, out, offset)
}

#[cfg(windows)]
fn read_at(file: &File, out: &mut [u8], offset: u64) -> io::Result<usize> {
    std::os::windows::fs::FileExt::seek_read(file, out, offset)
}
