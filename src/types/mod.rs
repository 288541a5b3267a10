//! The plain data that users pass in: descriptors, usages and options, each with its checks.

mod buffer;
mod loader;
mod memory_choice;
mod options;
mod submit;
mod texture;

pub use buffer::{BufferDescriptor, BufferInitDescriptor, Placement, Usage};
pub use loader::LoaderDescriptor;
pub use memory_choice::{MemoryChoice, Purpose};
pub use options::Options;
pub use submit::SubmitDescriptor;
pub use texture::{TextureDescriptor, TextureDimension, TextureUsage};
