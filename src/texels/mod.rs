//! The arithmetic of textures: formats, mip levels, boxes of texels, and their rows in a buffer.
//!
//! Nothing here calls the driver. Throughout this module, a *block* is a format's texel block, a
//! *row* is a row of blocks, and an *image* is one array layer or one slice of a 3D texture. Rows
//! are *tight* when there is no padding between them.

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
