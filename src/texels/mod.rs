//! The arithmetic of textures: formats, mip levels, boxes of texels, and their rows in a buffer.

#![forbid(unsafe_code)]

mod format;
mod geometry;
mod layout;
mod pieces;

pub use format::TexelBlock;
pub(crate) use geometry::{Geometry, TexelBox};
pub(crate) use layout::Rows;
pub use layout::TexelCopyBufferLayout;
pub use pieces::TexelOrder;
