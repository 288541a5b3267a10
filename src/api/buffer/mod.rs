//! Buffers: creating, importing and destroying them, and their raw Vulkan handles.

mod mapping;
mod view;

use std::fmt;
use std::sync::Arc;

use ash::vk;

pub use mapping::{MapMode, MapRequest, MapState};
pub use view::{BufferView, BufferViewMut};

use crate::api::device::Device;
use crate::error::{Result, ensure, in_call};
use crate::memory::BufferOffset;
use crate::operations::{BufferInner, DeviceInner, WaitMode};
use crate::types::{BufferDescriptor, BufferInitDescriptor, Usage};
use crate::util::{Label, Range, WORD};

/// Bytes on the GPU, which start as zeros.
///
/// Clones are handles to the same buffer. The buffer's memory is freed when the last handle is
/// dropped, or at [`destroy`](Self::destroy), and in either case not before the GPU has finished
/// with it.
#[derive(Clone)]
pub struct Buffer(pub(crate) Arc<BufferInner>);

/// A buffer, or a range of it, as Vulkan sees it. Small buffers share a `VkBuffer`, so always use
/// the offset.
///
/// The `VkBuffer` allows transfers and storage use and, unless the buffer is mappable, vertex,
/// index, indirect and uniform use and any device address. Anything more takes
/// [`raw_usage`](BufferDescriptor::raw_usage).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct RawBuffer {
    /// The Vulkan buffer.
    pub buffer: vk::Buffer,
    /// Where the bytes start in the `VkBuffer`. A whole buffer's offset is a multiple of 64. For a
    /// uniform, storage or texel buffer, it is also a multiple of the device's offset alignment for
    /// that usage. For an acceleration structure it is a multiple of 256.
    pub offset: u64,
    /// How many bytes there are.
    pub size: u64,
}

/// Vulkan does not allow a descriptor of no bytes, so do not write one for an empty buffer.
impl From<RawBuffer> for vk::DescriptorBufferInfo {
    fn from(raw: RawBuffer) -> Self {
        Self { buffer: raw.buffer, offset: raw.offset, range: raw.size }
    }
}

impl Device {
    /// Creates a buffer of zeros. The zeroing is lazy, and costs nothing until something reads the
    /// bytes.
    ///
    /// # Errors
    /// - Range, if the buffer is mapped at creation and the size is not a multiple of 4.
    /// - Validation, if the usage is empty or not allowed, the alignment is not a power of two, or
    ///   the size is past [`max_buffer_size`](field@crate::Options::max_buffer_size).
    /// - Unsupported, for a raw usage that the options or the memory types rule out, or an
    ///   [alignment](field@BufferDescriptor::alignment) that the driver cannot give the buffer's
    ///   address.
    /// - Timeout, if mapping the buffer needs staging, and staging stayed at its cap for too long.
    /// - Out of memory, or device lost.
    pub fn create_buffer(&self, descriptor: &BufferDescriptor<'_>) -> Result<Buffer> {
        let label = Label::new(descriptor.label);
        in_call!(("create_buffer {label}"), self.create_checked(descriptor, &label))
    }

    /// Creates a buffer that holds some data, by the same path as a write. Nothing is zeroed first.
    ///
    /// # Errors
    /// Validation or unsupported, as for [`create_buffer`](Self::create_buffer). Timeout, if
    /// staging stayed at its cap for too long. Out of memory, or device lost.
    pub fn create_buffer_init(&self, descriptor: &BufferInitDescriptor<'_>) -> Result<Buffer> {
        let BufferInitDescriptor { label, contents, usage, .. } = *descriptor;
        let label = Label::new(label);
        in_call!(("create_buffer_init {label}"), {
            let size = (contents.len() as u64).next_multiple_of(WORD);
            let buffer = self.create_checked(&descriptor.empty(size), &label)?;
            if usage.contains(Usage::MAP_WRITE)
                && buffer.0.location.host.is_some_and(|host| !host.cached)
            {
                // Views of uncached memory show a copy on the heap. The data must go through that
                // copy, or later maps would not show it.
                buffer.0.map_at_creation()?;
                // Dropping the view writes every byte from the heap copy, so none needs zeroing
                // first.
                buffer.0.update(|it| it.mark_written(0..size));
                buffer.get_mapped_range_mut(..)?[..contents.len()].copy_from_slice(contents);
                buffer.unmap()?;
            } else {
                buffer
                    .0
                    .write(0..size, contents, WaitMode::Wait)
                    .map_err(crate::Error::without_progress)?;
            }
            Ok(buffer)
        })
    }

    #[inline]
    fn create_checked(&self, descriptor: &BufferDescriptor<'_>, label: &Label) -> Result<Buffer> {
        let descriptor = descriptor.check(&self.inner.gpu, &self.inner.options)?;
        self.inner.create_buffer(&descriptor, label).map(Buffer)
    }
}

impl Buffer {
    /// The size in bytes.
    pub fn size(&self) -> u64 {
        self.0.size
    }

    /// What the buffer may be used for.
    pub fn usage(&self) -> Usage {
        self.0.usage
    }

    /// The label that the buffer was created with.
    pub fn label(&self) -> Option<&str> {
        self.0.label.get()
    }

    /// Frees the memory as soon as the GPU and any live views are done with it.
    ///
    /// A pending map request is aborted, and the queue refuses the buffer from now on. Work that
    /// was submitted earlier is not disturbed. Destroying the buffer again does nothing.
    pub fn destroy(&self) {
        self.0.destroy(false);
    }

    /// The whole buffer's raw form, for writing descriptor sets. The handle and the offset never
    /// change.
    ///
    /// Having the handle is not enough to use the buffer. Declare each use, with
    /// [`use_buffer`](crate::CommandEncoder::use_buffer) or [`use_always`](Self::use_always).
    /// Without a declaration the buffer's bytes may be garbage, and a lazy clear may come after
    /// your writes.
    ///
    /// # Errors
    /// Validation, if the buffer is destroyed. Device lost.
    pub fn raw(&self) -> Result<RawBuffer> {
        in_call!(("raw of {}", self.0.label), {
            self.0.with_state(|it| it.check_not_destroyed())?;
            Ok(self.0.raw_range(&(0..self.size())))
        })
    }

    /// The Vulkan usage flags that raw commands may rely on for this buffer.
    pub(crate) fn vulkan_usage(&self) -> vk::BufferUsageFlags {
        let BufferInner { device, location, usage, raw_usage, .. } = &*self.0;
        let has_address =
            device.gpu.device_address && !usage.is_mappable() && !location.is_imported();
        let address = has_address.then_some(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS);
        usage.to_vulkan() | *raw_usage | address.unwrap_or_default()
    }
}

impl BufferInner {
    /// The `VkBuffer`, offset and size of a byte range of this buffer.
    pub(crate) fn raw_range(&self, range: &Range) -> RawBuffer {
        let BufferOffset { buffer, offset } = self.at(range.start);
        RawBuffer { buffer, offset, size: range.end - range.start }
    }

    /// Checks that the buffer is of this device, and has all of `usage`.
    #[inline]
    pub(crate) fn check(&self, device: &Arc<DeviceInner>, usage: Usage) -> Result<()> {
        let BufferInner { label, usage: has, .. } = self;
        ensure!(
            Arc::ptr_eq(&self.device, device),
            Validation,
            "buffer {label} belongs to another device"
        );
        ensure!(
            has.contains(usage),
            Validation,
            "buffer {label} needs usage {}, and has {has}",
            usage - *has
        );
        Ok(())
    }
}

/// Handles are equal if they are to the same buffer.
impl PartialEq for Buffer {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Buffer {}

impl std::hash::Hash for Buffer {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        Arc::as_ptr(&self.0).hash(hasher);
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Device {
    /// Wraps the bytes of the engine's buffer that start at `offset`. The library never destroys
    /// the `VkBuffer`.
    ///
    /// The buffer's contents are kept, and its reads and writes are always staged. Barriers order
    /// the library's commands after the engine's earlier submits to this queue, and before its
    /// later ones. Of the descriptor, only the label, the size and the usages count.
    ///
    /// # Errors
    /// Validation, if the usage is empty or has `MAP_READ` or `MAP_WRITE`, the descriptor is mapped
    /// at creation, or the offset is not a multiple of 16 and of the device's alignment for that
    /// usage. Unsupported, for the raw usage `SHADER_DEVICE_ADDRESS` without the
    /// `buffer_device_address` option. Device lost.
    ///
    /// # Safety
    /// - The buffer is of this device, has memory bound, and can be used on this queue. It has the
    ///   descriptor's size in bytes after `offset`, and at least the descriptor's usages, and no
    ///   other import covers any of the bytes.
    /// - The `VkBuffer` lives until the last submission that uses the returned [`Buffer`] finishes,
    ///   queued writes included, and is not used through the `Buffer` after that.
    pub unsafe fn import_buffer(
        &self,
        buffer: vk::Buffer,
        offset: u64,
        descriptor: &BufferDescriptor<'_>,
    ) -> Result<Buffer> {
        let (device, label, size) = (&self.inner, Label::new(descriptor.label), descriptor.size);
        in_call!(("import_buffer {label}"), {
            let descriptor @ BufferDescriptor { usage, .. } = descriptor.normalized(&device.gpu)?;
            ensure!(
                !usage.is_mappable() && !descriptor.mapped_at_creation,
                Validation,
                "an imported buffer cannot be mapped; use write_buffer and read_buffer"
            );
            // A copy to or from a texture must start at a multiple of the texel block's size in the
            // `VkBuffer`, so the offset is aligned to at least 16.
            let alignment = usage.binding_alignment(&device.gpu.limits).max(16);
            ensure!(
                offset.is_multiple_of(alignment),
                Validation,
                "offset {offset} is not a multiple of {alignment}"
            );
            ensure!(
                offset.saturating_add(size) <= i64::MAX as u64,
                Validation,
                "offset {offset} + size {size} is past the end of any buffer"
            );
            device.import_buffer(BufferOffset { buffer, offset }, &descriptor, &label).map(Buffer)
        })
    }
}
