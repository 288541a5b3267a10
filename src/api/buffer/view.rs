//! Views, which are slices of a mapped buffer.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, RangeBounds};

use bytemuck::{AnyBitPattern, Pod};

use super::Buffer;
use crate::error::{ErrorKind, Result, ensure, in_call};
use crate::resources::OpenView;
use crate::util::UncheckedRange;
use crate::vulkan::HostPtr;

impl Buffer {
    /// Views a range of a mapped buffer as a slice of `T`. The range is in bytes.
    ///
    /// A range with no end runs to the end of the buffer, not of the map. Dropping the view lets
    /// the range be viewed again.
    ///
    /// # Errors
    /// Operation, unless all of these hold:
    /// - the buffer is mapped, and the range lies within the map and overlaps no live view;
    /// - the range starts at a multiple of 8 and of `T`'s alignment, which is at most 64;
    /// - the range's size is a multiple of 4 and of `T`'s size, and `T`'s size is not zero.
    ///
    /// Device lost.
    pub fn get_mapped_range<T: AnyBitPattern>(
        &self,
        range: impl RangeBounds<u64>,
    ) -> Result<BufferView<T>> {
        in_call!(("get_mapped_range of {}", self.0.label), BufferView::open(self, &range, false))
    }

    /// Like [`get_mapped_range`](Self::get_mapped_range), for writing.
    ///
    /// # Errors
    /// As for `get_mapped_range`. Also operation, if the buffer is mapped for reading.
    pub fn get_mapped_range_mut<T: Pod>(
        &self,
        range: impl RangeBounds<u64>,
    ) -> Result<BufferViewMut<T>> {
        in_call!(
            ("get_mapped_range_mut of {}", self.0.label),
            BufferView::open(self, &range, true).map(BufferViewMut)
        )
    }
}

/// Part of a mapped buffer, which derefs to `[T]`.
///
/// The buffer cannot be unmapped while a view lives. The slice stays valid even if the buffer is
/// destroyed, its handles are dropped or the device is lost.
pub struct BufferView<T = u8> {
    buffer: Buffer,
    open: OpenView,
    len: usize,
    mutable: bool,
    elements: PhantomData<T>,
}

/// A [`BufferView`] that can be written.
pub struct BufferViewMut<T = u8>(BufferView<T>);

impl<T> BufferView<T> {
    /// Checks and registers a view of `range`, zeroes its never-written bytes, and fills the heap
    /// copy if the buffer is mapped for reading in uncached memory.
    fn open(buffer: &Buffer, range: &impl RangeBounds<u64>, mutable: bool) -> Result<Self> {
        let align = align_of::<T>();
        ensure!(
            align <= HostPtr::ALIGN,
            Operation,
            "a view's elements can be aligned to {} bytes, not {align}",
            HostPtr::ALIGN
        );
        let extent = UncheckedRange::of_range(range, buffer.size(), ErrorKind::Operation)?
            .aligned(align.max(8) as u64, 4)?;
        let range = extent.within(buffer.size())?;
        let len = extent.count_of::<T>()? as usize;
        let open = buffer.0.open_view(range, mutable)?;

        // Zeroing and copying can take long, so they run with no lock held. The view is registered,
        // so nothing else can touch its bytes.
        for gap in &open.gaps {
            // SAFETY: the gap is within this view of a mapped buffer, which the GPU has finished
            // with.
            unsafe { open.mapped.at(gap.start - open.range.start).zero(gap.end - gap.start) };
        }
        open.mapped.fence();
        if let Some(heap) = open.heap.filter(|_| !open.writable) {
            // SAFETY: this view alone has the range, in the Vulkan memory and in the heap copy, and
            // all of it is now initialised. The GPU wrote the bytes, so this one read of uncached
            // memory cannot be avoided.
            unsafe {
                open.mapped
                    .read(std::slice::from_raw_parts_mut(heap.as_ptr(), extent.size as usize))
            };
        }
        Ok(Self { buffer: buffer.clone(), open, len, mutable, elements: PhantomData })
    }

    /// The view's first element: in the heap copy if there is one, and otherwise in Vulkan memory.
    fn start(&self) -> *mut T {
        self.open.heap.unwrap_or(self.open.mapped).as_ptr().cast()
    }
}

impl<T> Drop for BufferView<T> {
    fn drop(&mut self) {
        let OpenView { mapped, heap, range, .. } = &self.open;
        if let Some(heap) = heap.filter(|_| self.mutable) {
            // SAFETY: this view still has the range to itself, in the Vulkan memory and in the heap
            // copy, and no borrow of the slice is left.
            unsafe {
                mapped.write(std::slice::from_raw_parts(
                    heap.as_ptr(),
                    (range.end - range.start) as usize,
                ))
            };
            mapped.fence();
        }
        self.buffer.0.close_view(&self.open, self.mutable);
    }
}

impl<T: AnyBitPattern> Deref for BufferView<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: `open` checked the size and alignment and initialised the bytes, and any bytes
        // are a valid `T`. While the view is registered its memory is not freed, the buffer cannot
        // be unmapped and so reach the GPU, and no other view overlaps it.
        unsafe { std::slice::from_raw_parts(self.start(), self.len) }
    }
}

impl<T: Pod> Deref for BufferViewMut<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T: Pod> DerefMut for BufferViewMut<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `BufferView::deref`. `&mut self` makes this the only borrow, and a `Pod`
        // has no padding that could leave bytes uninitialised.
        unsafe { std::slice::from_raw_parts_mut(self.0.start(), self.0.len) }
    }
}

impl<T: AnyBitPattern> AsRef<[T]> for BufferView<T> {
    fn as_ref(&self) -> &[T] {
        self
    }
}

impl<T: Pod> AsRef<[T]> for BufferViewMut<T> {
    fn as_ref(&self) -> &[T] {
        self
    }
}

impl<T: Pod> AsMut<[T]> for BufferViewMut<T> {
    fn as_mut(&mut self) -> &mut [T] {
        self
    }
}

impl<T> fmt::Debug for BufferView<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "view of bytes {:?} of {}", self.open.range, self.buffer.0.label)
    }
}

impl<T> fmt::Debug for BufferViewMut<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mutable {:?}", self.0)
    }
}
