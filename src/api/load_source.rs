//! Where a load's bytes come from.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::sync::Arc;

use bytemuck::NoUninit;

use crate::error::{Result, ensure, error};
use crate::operations::{SourceFn, Writer};

/// Small enough to stay in the CPU's cache on its way through.
const READER_CHUNK: usize = 64 << 10;

/// The bytes of one load. They are fetched on one of the loader's threads, and the source is dropped
/// there.
#[must_use]
pub struct LoadSource {
    size: Option<u64>,
    pub(super) fill: Box<SourceFn>,
}

impl LoadSource {
    /// Data in memory, such as a `Vec`, an `Arc<[T]>` or a `&'static [T]`, of just the resource's size.
    pub fn slice<T: NoUninit>(data: impl AsRef<[T]> + Send + 'static) -> Self {
        let size = Some(size_of_val(data.as_ref()) as u64);
        Self { size, fill: Box::new(move |writer, _| writer.write(data.as_ref())) }
    }

    /// Data that `fill` makes as it goes, as in
    /// [`write_buffer_with`](crate::Queue::write_buffer_with). What it leaves unwritten is zero. If it
    /// fails or panics, so does the load. Once the load is cancelled, its writes soon fail.
    pub fn with(fill: impl FnOnce(&mut Writer<'_>) -> Result<()> + Send + 'static) -> Self {
        Self { size: None, fill: Box::new(|writer, _| fill(writer)) }
    }

    /// The next bytes of a stream, such as a decompressor. It is an error if that ends early.
    ///
    /// They pass through 64 KiB on the heap, since a reader could look at what staging held before.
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

    /// A byte range of a file, of just the resource's size. It is read straight into staging or the
    /// buffer. Any number of loads can share an `Arc<File>`.
    #[cfg(any(unix, windows))]
    pub fn file(file: impl Into<Arc<File>>, range: Range<u64>) -> Self {
        Self::file_ranges(file, [range])
    }

    /// Like [`file`](Self::file), for several ranges in turn, such as the mip levels of a KTX2 file.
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
                    // SAFETY: the system only writes to the slice.
                    start += unsafe { writer.append_in_place(end - start, read) }?;
                }
            }
            Ok(())
        };
        Self { size, fill: Box::new(fill) }
    }

    pub(super) fn check_size(&self, needed: u64) -> Result<()> {
        let size = self.size.unwrap_or(needed);
        ensure!(
            size == needed,
            Validation,
            "the source has {size} bytes, and the resource takes {needed}, with any mip levels and layers"
        );
        Ok(())
    }
}

impl fmt::Debug for LoadSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadSource").field("size", &self.size).finish_non_exhaustive()
    }
}

/// At least one byte.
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
