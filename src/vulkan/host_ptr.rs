//! Pointers into mapped memory, and the CPU's copies through them.
//!
//! Mapped memory may be uncached, and may still hold another resource's bytes. So the library
//! copies through a raw [`HostPtr`], which also carries the memory's caching and coherence.

use std::ptr::NonNull;

use super::non_temporal;
use crate::error::{Result, error};

/// An address in mapped memory, or in a [`HeapCopy`]. The pointer owns nothing, so its user must
/// keep the memory alive.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HostPtr {
    ptr: NonNull<u8>,
    /// Whether the memory is `HOST_CACHED`. Uncached memory is write-combined: reading it is slow,
    /// and stores to it need a [`fence`](Self::fence).
    pub cached: bool,
    /// Whether the memory is `HOST_COHERENT`. In other memory, writes need a flush and reads need
    /// an invalidate.
    pub coherent: bool,
}

// SAFETY: this is only an address. Every access through it is an `unsafe fn` whose contract rules
// out races, and a Vulkan mapping is not tied to a thread.
unsafe impl Send for HostPtr {}
// SAFETY: as for `Send`.
unsafe impl Sync for HostPtr {}

impl HostPtr {
    /// The alignment of every buffer's first byte. Vulkan guarantees at least this alignment for a
    /// mapping.
    pub const ALIGN: usize = 64;

    /// A placeholder that is valid only for accesses of zero bytes.
    pub const DANGLING: Self = Self { ptr: NonNull::dangling(), cached: true, coherent: true };

    pub fn new(ptr: NonNull<u8>, cached: bool, coherent: bool) -> Self {
        Self { ptr, cached, coherent }
    }

    /// Returns the address that is `offset` bytes further on.
    #[inline]
    pub fn at(self, offset: u64) -> Self {
        let ptr = self.ptr.map_addr(|address| address.saturating_add(offset as usize));
        Self { ptr, ..self }
    }

    pub fn as_ptr(self) -> *mut u8 {
        self.ptr.as_ptr()
    }

    /// Copies `data` to this address. Call [`fence`](Self::fence) after the last of a series of
    /// writes.
    ///
    /// # Safety
    /// `data.len()` bytes from this address are mapped, and neither the GPU nor any thread is using
    /// them.
    #[inline]
    pub unsafe fn write(self, data: &[u8]) {
        // SAFETY: by the contract the bytes are valid and ours alone, so `data` cannot overlap
        // them.
        unsafe { non_temporal::copy(data.as_ptr(), self.as_ptr(), data.len()) }
    }

    /// Copies the rows to this address with no padding between them, and returns the address after
    /// the last row. Call [`fence`](Self::fence) after the last of a series of writes.
    ///
    /// # Safety
    /// As for [`write`](Self::write), for the bytes of all the rows.
    pub unsafe fn write_rows(self, StridedRows { data, row_size, stride }: StridedRows) -> Self {
        if data.len() == row_size {
            // SAFETY: the same contract.
            unsafe { self.write(data) };
            return self.at(row_size as u64);
        }
        let (first, to, mut read, mut written) = (data.as_ptr(), self.as_ptr(), 0, 0);
        let last = data.len() - row_size;
        // In a debug build a call costs as much as copying a short row. So this loop has no
        // iterator, and uses `copy`, whose checks are cheaper than `copy_nonoverlapping`'s.
        while read <= last {
            // SAFETY: the row is within `data`, and the contract covers its destination.
            unsafe { std::ptr::copy(first.wrapping_add(read), to.wrapping_add(written), row_size) };
            read += stride;
            written += row_size;
        }
        self.at(written as u64)
    }

    /// Writes `len` zeros at this address. Call [`fence`](Self::fence) after the last of a series
    /// of writes.
    ///
    /// # Safety
    /// As for [`write`](Self::write), for `len` bytes.
    pub unsafe fn zero(self, len: u64) {
        // SAFETY: by the contract the bytes are valid and ours alone.
        unsafe { self.as_ptr().write_bytes(0, len as usize) }
    }

    /// Fills `out` with the bytes at this address.
    ///
    /// # Safety
    /// `out.len()` bytes from this address are mapped and initialised, and nothing is writing them.
    pub unsafe fn read(self, out: &mut [u8]) {
        // SAFETY: by the contract the bytes are valid and nothing is writing them, so `out` cannot
        // overlap them.
        unsafe { self.as_ptr().copy_to_nonoverlapping(out.as_mut_ptr(), out.len()) }
    }

    /// Starts to load the cache line at this address, on x86-64. A prefetch is only a hint, so the
    /// address need not be valid.
    #[inline]
    pub fn prefetch(self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch needs only SSE, never faults, and has no effect that a program can
        // see.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(self.as_ptr().cast());
        }
    }

    /// Drains this core's write-combining buffers, if the memory is uncached. Afterwards any thread
    /// may submit work that reads the written bytes.
    ///
    /// Releasing a lock is not guaranteed to drain these buffers, so the thread that wrote must
    /// call this itself.
    #[inline]
    pub fn fence(self) {
        if !self.cached {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `sfence` needs only SSE, which every x86-64 processor has.
            unsafe {
                std::arch::x86_64::_mm_sfence();
            }
            #[cfg(not(target_arch = "x86_64"))]
            std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
        }
    }
}

/// Rows of `row_size` bytes that start `stride` bytes apart. `data` starts with the first row and
/// ends with the last.
#[derive(Clone, Copy)]
pub(crate) struct StridedRows<'a> {
    pub data: &'a [u8],
    pub row_size: usize,
    pub stride: usize,
}

/// Zeroed memory on the process's heap, which a mapped buffer's views use in place of uncached
/// device memory. The library hands out slices only over cached memory.
#[derive(Debug)]
pub(crate) struct HeapCopy {
    /// The owner of the memory. The vector is never accessed again, so that `start` stays valid for
    /// writes.
    _bytes: Vec<u8>,
    /// The first byte of the copy, aligned to [`HostPtr::ALIGN`].
    pub start: HostPtr,
}

impl HeapCopy {
    pub fn new(size: u64) -> Result<Self> {
        let mut bytes = zeroed_vec::<u8>(size + HostPtr::ALIGN as u64)?;
        let padding = bytes.as_ptr().addr().wrapping_neg() % HostPtr::ALIGN;
        let start = HostPtr::new(NonNull::from(&mut bytes[padding..]).cast(), true, true);
        Ok(Self { _bytes: bytes, start })
    }
}

/// Allocates a vector of `len` zeroed elements. Unlike `vec![0; len]`, this returns an error
/// instead of aborting when memory runs out.
pub(crate) fn zeroed_vec<T: bytemuck::Zeroable>(len: u64) -> Result<Vec<T>> {
    let vec = usize::try_from(len).ok().and_then(|len| bytemuck::try_zeroed_vec(len).ok());
    vec.ok_or_else(|| {
        error!(
            OutOfMemory,
            "the process's heap has no room for {len} elements of {} bytes",
            size_of::<T>()
        )
    })
}
