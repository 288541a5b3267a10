//! What memory can be for, and which memory type was chosen for it.

use std::fmt;

/// What a piece of memory is for. Each purpose ranks the memory types in its own way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Purpose {
    /// A buffer that the GPU uses.
    Buffer,
    /// A buffer that the GPU uses, and that is mapped at creation.
    BufferMappedAtCreation,
    /// A buffer that the GPU uses, with
    /// [`Placement::ResizableBar`](crate::Placement::ResizableBar).
    BufferInResizableBar,
    /// A buffer with `MAP_READ` or `MAP_WRITE` usage.
    MappableBuffer,
    /// Staging that only the library writes.
    Staging,
    /// Staging that the user maps, or that the library reads back.
    MappedStaging,
    /// A texture.
    Texture,
    /// A [`FrameRing`](crate::FrameRing) that may go in the small BAR. Such a ring takes at most a
    /// sixteenth of that heap, and leaves the library holding at most a quarter of the heap.
    SmallFrameRing,
    /// Any other frame ring. Where there is no small BAR, small and large rings get the same
    /// memory.
    LargeFrameRing,
    /// A [`Loader`](crate::Loader)'s own staging.
    LoaderStaging,
}

impl Purpose {
    /// Every purpose.
    pub const ALL: &[Self] = &[
        Self::Buffer,
        Self::BufferMappedAtCreation,
        Self::BufferInResizableBar,
        Self::MappableBuffer,
        Self::Staging,
        Self::MappedStaging,
        Self::Texture,
        Self::SmallFrameRing,
        Self::LargeFrameRing,
        Self::LoaderStaging,
    ];
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Buffer => "GPU buffer",
            Self::BufferMappedAtCreation => "GPU buffer, mapped at creation",
            Self::BufferInResizableBar => "GPU buffer, resizable BAR",
            Self::MappableBuffer => "mappable buffer",
            Self::Staging => "upload staging",
            Self::MappedStaging => "mapped or readback staging",
            Self::Texture => "texture",
            Self::SmallFrameRing => "small frame ring",
            Self::LargeFrameRing => "large frame ring",
            Self::LoaderStaging => "loader staging",
        })
    }
}

/// A memory type that suits a [`Purpose`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryChoice {
    /// The index of the Vulkan memory type.
    pub memory_type: u32,
    /// Why the type suits the purpose, as text for people to read.
    pub reason: &'static str,
    /// Whether the type is system memory, used only when video memory is full.
    pub spill: bool,
}
