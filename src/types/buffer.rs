//! Buffer usages and descriptors, and WebGPU's rules for creating a buffer.

use std::fmt;

use ash::vk::{self, BufferUsageFlags as RawUsage};
use bytemuck::NoUninit;

use super::options::Options;
use crate::error::{Result, ensure};
use crate::util::bytes;
use crate::vulkan::{Gpu, Limits};

bitflags::bitflags! {
    /// What a buffer may be used for, with the values of WebGPU's `GPUBufferUsage`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Usage: u32 {
        /// The buffer can be mapped for reading. Its only other usage can be `COPY_DST`.
        const MAP_READ = 0x1;
        /// The buffer can be mapped for writing. Its only other usage can be `COPY_SRC`.
        const MAP_WRITE = 0x2;
        /// The buffer can be copied from, and read by `read_buffer`.
        const COPY_SRC = 0x4;
        /// The buffer can be copied to, cleared, and written by `write_buffer`.
        const COPY_DST = 0x8;
        /// The buffer can hold indices.
        const INDEX = 0x10;
        /// The buffer can hold vertices.
        const VERTEX = 0x20;
        /// The buffer can be a uniform buffer.
        const UNIFORM = 0x40;
        /// The buffer can be a storage buffer.
        const STORAGE = 0x80;
        /// The buffer can hold the arguments of indirect draws and dispatches.
        const INDIRECT = 0x100;
        /// The buffer can receive query results.
        const QUERY_RESOLVE = 0x200;
    }
}

/// Each Vulkan usage flag that WebGPU has a name for, with that name.
const EQUIVALENTS: [(RawUsage, Usage); 7] = [
    (RawUsage::TRANSFER_SRC, Usage::COPY_SRC),
    (RawUsage::TRANSFER_DST, Usage::COPY_DST),
    (RawUsage::INDEX_BUFFER, Usage::INDEX),
    (RawUsage::VERTEX_BUFFER, Usage::VERTEX),
    (RawUsage::UNIFORM_BUFFER, Usage::UNIFORM),
    (RawUsage::STORAGE_BUFFER, Usage::STORAGE),
    (RawUsage::INDIRECT_BUFFER, Usage::INDIRECT),
];

impl Usage {
    pub(crate) fn to_vulkan(self) -> RawUsage {
        let own = EQUIVALENTS.iter().filter(|(_, usage)| self.contains(*usage));
        own.fold(RawUsage::empty(), |all, &(flag, _)| all | flag)
    }

    pub(crate) fn is_mappable(self) -> bool {
        self.intersects(Self::MAP_READ | Self::MAP_WRITE)
    }

    /// The alignment that an offset needs, to be bound for all of these usages.
    pub(crate) fn binding_alignment(self, limits: &Limits) -> u64 {
        let alignments = [
            (Self::INDEX, 2),
            (Self::VERTEX | Self::INDIRECT | Self::QUERY_RESOLVE, 4),
            (Self::UNIFORM, limits.uniform_alignment),
            (Self::STORAGE, limits.storage_alignment),
        ];
        let needed = alignments.into_iter().filter(|(usage, _)| self.intersects(*usage));
        needed.map(|(_, alignment)| alignment).max().unwrap_or(1)
    }

    /// Checks that all the bits are known, and that a map usage is combined only as WebGPU allows.
    fn check(self) -> Result<()> {
        ensure!(Self::all().contains(self), Validation, "usage {self} has unknown bits");
        let rules = [
            (Self::MAP_READ, Self::COPY_DST, "copy to a second buffer, or use read_buffer"),
            (
                Self::MAP_WRITE,
                Self::COPY_SRC,
                "for data that shaders read where the CPU wrote it use a FrameRing, and otherwise \
                 write_buffer",
            ),
        ];
        for (map, copy, remedy) in rules {
            ensure!(
                !self.contains(map) || (map | copy).contains(self),
                Validation,
                "{map} goes only with {copy}, and the usage is {self}; {remedy}"
            );
        }
        Ok(())
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        bitflags::parser::to_writer(self, f)
    }
}

/// Which memory a buffer prefers. The choice affects only speed, and never what a program sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Placement {
    /// The memory that is fastest for the GPU.
    #[default]
    Auto,
    /// Video memory that the CPU can write, on a discrete GPU with a resizable BAR. Writes to the
    /// buffer are then direct while it is idle. Anywhere else this is the same as `Auto`.
    ResizableBar,
}

/// The argument of [`Device::create_buffer`](crate::Device::create_buffer).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct BufferDescriptor<'a> {
    /// A name for errors, events and debug tools.
    pub label: Option<&'a str>,
    /// The size in bytes.
    pub size: u64,
    /// What the buffer may be used for.
    pub usage: Usage,
    /// Whether the buffer starts out mapped for writing, which any usage allows. The size must then
    /// be a multiple of 4.
    pub mapped_at_creation: bool,
    /// Whether the buffer gets a `VkBuffer` of its own, of exactly its size rounded up to 4 bytes.
    /// Otherwise it may share a `VkBuffer` with other buffers.
    pub dedicated: bool,
    /// Which memory the buffer prefers.
    pub placement: Placement,
    /// A power of two that both the buffer's offset and its device address are a multiple of, such
    /// as `minAccelerationStructureScratchOffsetAlignment`. The offset always has the alignment
    /// that [`RawBuffer::offset`](crate::RawBuffer::offset) describes as well.
    ///
    /// Where the driver's allocation has a less aligned address, the buffer gets a `VkBuffer` of
    /// its own. If that `VkBuffer` cannot be aligned either, creating the buffer fails as
    /// unsupported.
    pub alignment: u64,
    /// Whether creating the buffer fails, with an out-of-memory error, where it would otherwise
    /// spill to system memory or go past the driver's budget. See
    /// [`Device::video_memory_left`](crate::Device::video_memory_left).
    pub must_fit: bool,
    pub(crate) raw_usage: RawUsage,
}

/// Defines the `raw_usage` setter, which both buffer descriptors have.
macro_rules! raw_usage_setter {
    () => {
        /// Adds Vulkan usage, for what WebGPU has no name for: acceleration structures and their
        /// inputs, shader binding tables, texel buffers, conditional rendering, descriptor buffers.
        /// The buffer is packed with others that have the same flags.
        ///
        /// A flag that has an equivalent in [`Usage`] counts as that equivalent. So all of a ported
        /// buffer's flags can go here, and the descriptor's `usage` can be empty.
        ///
        /// # Safety
        /// The device has enabled the extensions and features that Vulkan asks of these flags.
        pub unsafe fn raw_usage(mut self, raw_usage: vk::BufferUsageFlags) -> Self {
            self.raw_usage = raw_usage;
            self
        }
    };
}

impl<'a> BufferDescriptor<'a> {
    /// A buffer of `size` bytes, with no label, that is not mapped.
    pub fn new(size: u64, usage: Usage) -> Self {
        Self {
            label: None,
            size,
            usage,
            mapped_at_creation: false,
            dedicated: false,
            placement: Placement::Auto,
            alignment: 1,
            must_fit: false,
            raw_usage: RawUsage::empty(),
        }
    }

    setters! {
        label: some &'a str,
        mapped_at_creation: bool,
        dedicated: bool,
        placement: Placement,
        alignment: u64,
        must_fit: bool,
    }

    raw_usage_setter!();

    /// Checks WebGPU's rules for creating a buffer. Returns the descriptor
    /// [normalized](Self::normalized).
    #[inline]
    pub(crate) fn check(&self, gpu: &Gpu, options: &Options) -> Result<BufferDescriptor<'static>> {
        let Self { size, mapped_at_creation, alignment, .. } = *self;
        ensure!(
            !mapped_at_creation || size.is_multiple_of(4),
            Range,
            "size {size} is not a multiple of 4, as it must be for a buffer mapped at creation"
        );
        let normalized = self.normalized(gpu)?;
        let (limit, most) = (options.max_buffer_size, gpu.limits.max_buffer_size);
        ensure!(
            size <= limit,
            Validation,
            "size {size} is past max_buffer_size, {limit}; that is an option, and this device \
             allows {most}"
        );
        ensure!(
            alignment.is_power_of_two(),
            Validation,
            "alignment {alignment} is not a power of two"
        );
        Ok(normalized)
    }

    /// Checks the usages, and returns the descriptor in the form that operations take: with no
    /// label, and with each raw flag that has an equivalent in [`Usage`] moved to `usage`.
    #[inline]
    pub(crate) fn normalized(&self, gpu: &Gpu) -> Result<BufferDescriptor<'static>> {
        let (mut usage, mut rest) = (self.usage, self.raw_usage);
        ensure!(!usage.is_empty() || !rest.is_empty(), Validation, "the usage is empty");
        if !rest.is_empty() {
            usage.extend(EQUIVALENTS.iter().filter(|it| rest.contains(it.0)).map(|it| it.1));
            rest &= !usage.to_vulkan();
            ensure!(
                rest.is_empty() || !usage.is_mappable(),
                Validation,
                "a mappable buffer cannot have the raw usage {rest:?}; fill it with write_buffer"
            );
            ensure!(
                gpu.device_address || !rest.contains(RawUsage::SHADER_DEVICE_ADDRESS),
                Unsupported,
                "SHADER_DEVICE_ADDRESS needs the buffer_device_address option"
            );
        }
        usage.check().map(|()| BufferDescriptor { label: None, usage, raw_usage: rest, ..*self })
    }
}

/// The argument of [`Device::create_buffer_init`](crate::Device::create_buffer_init).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct BufferInitDescriptor<'a> {
    /// A name for errors, events and debug tools.
    pub label: Option<&'a str>,
    /// The buffer's data. The buffer's size is the data's length, padded with zeros to a multiple
    /// of 4.
    pub contents: &'a [u8],
    /// What the buffer may be used for. `COPY_DST` is not needed.
    pub usage: Usage,
    /// As [`BufferDescriptor::dedicated`](field@BufferDescriptor::dedicated).
    pub dedicated: bool,
    /// Which memory the buffer prefers.
    pub placement: Placement,
    /// As [`BufferDescriptor::alignment`](field@BufferDescriptor::alignment).
    pub alignment: u64,
    /// As [`BufferDescriptor::must_fit`](field@BufferDescriptor::must_fit).
    pub must_fit: bool,
    raw_usage: RawUsage,
}

impl<'a> BufferInitDescriptor<'a> {
    /// A buffer that holds `contents`, with no label.
    pub fn new<T: NoUninit>(contents: &'a [T], usage: Usage) -> Self {
        Self {
            label: None,
            contents: bytes::of(contents),
            usage,
            dedicated: false,
            placement: Placement::Auto,
            alignment: 1,
            must_fit: false,
            raw_usage: RawUsage::empty(),
        }
    }

    setters! {
        label: some &'a str,
        dedicated: bool,
        placement: Placement,
        alignment: u64,
        must_fit: bool,
    }

    raw_usage_setter!();

    /// The descriptor of a buffer with the same settings, but with `size` bytes and no contents.
    pub(crate) fn empty(&self, size: u64) -> BufferDescriptor<'a> {
        let Self { label, usage, dedicated, placement, alignment, must_fit, raw_usage, .. } = *self;
        BufferDescriptor {
            label,
            size,
            usage,
            mapped_at_creation: false,
            dedicated,
            placement,
            alignment,
            must_fit,
            raw_usage,
        }
    }
}
