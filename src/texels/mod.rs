//! The arithmetic of textures: formats, mip levels, boxes of texels, and their rows in a buffer.

#![forbid(unsafe_code)]

mod format;
mod layout;
mod pieces;
mod shape;

pub use format::TexelBlock;
pub(crate) use layout::SourceRows;
pub use layout::TexelCopyBufferLayout;
pub use pieces::TexelOrder;
pub(crate) use shape::{TexelBox, TextureShape};
