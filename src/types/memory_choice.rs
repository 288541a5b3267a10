//! What memory can be for, and which memory type was chosen for it.

use std::fmt;

/// What a piece of memory is for. Each purpose ranks the memory types in its own way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Purpose {
    /// A buffer that the GPU uses.
    Buffer,
    /// The same, mapped at creation.
    BufferMappedAtCreation,
    /// The same, with [`Placement::ResizableBar`](crate::Placement::ResizableBar).
    BufferInResizableBar,
    /// A buffer with `MAP_READ` or `MAP_WRITE` usage.
    MappableBuffer,
    /// Staging that only the library writes.
    Staging,
    /// Staging that the user maps, or that the library reads back.
    MappedStaging,
    /// A texture.
    Texture,
    /// A [`FrameRing`](crate::FrameRing) of up to a sixteenth of the small BAR, while the library has
    /// less than a quarter of that.
    SmallFrameRing,
    /// Any other. Where there is no small BAR, the two are alike.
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

    /// Whether this is for a buffer that shaders use, which is any but a mappable one or staging.
    pub(crate) fn is_for_gpu_buffer(self) -> bool {
        use Purpose::*;
        !matches!(self, MappableBuffer | Staging | MappedStaging | LoaderStaging | Texture)
    }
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
    /// Why it suits, in words for people.
    pub reason: &'static str,
    /// Whether it is system memory, used only when video memory is full.
    pub spill: bool,
}
