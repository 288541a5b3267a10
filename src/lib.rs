//! WebGPU's buffer model for programs that talk to Vulkan themselves.

#[macro_use]
mod setters;

mod buffer;
mod bytes;
mod device;
#[cfg(feature = "emulator")]
pub mod emulator;
mod encoder;
mod error;
mod label;
mod memory;
mod options;
mod queue;
mod record;
mod staging_ring;
mod state;
mod texels;
mod texture;
mod track;
mod upload;
mod vulkan;

pub use {ash, bytemuck, gpu_allocator};

pub use buffer::{
    Buffer, BufferDescriptor, BufferInitDescriptor, BufferView, BufferViewMut, MapMode, MapRequest,
    MapState, Placement, RawBuffer, Usage,
};
pub use device::{Device, DeviceDescriptor, DeviceInfo, RawDevice, Requirements};
pub use encoder::{Access, CommandBuffer, CommandEncoder, TextureAccess};
pub use error::{Error, ErrorKind, Result};
pub use memory::{HeapReport, MemoryChoice, MemoryReport, MemoryUse, Purpose};
pub use options::Options;
pub use queue::{Queue, Submission, SubmitDescriptor, Writer};
pub use record::{
    BarrierReason, Counters, Decision, Event, MapRoute, StagingReason, SubmitReason, WaitReason,
};
pub use staging_ring::StagingRing;
pub use texels::TexelCopyBufferLayout;
pub use texture::{
    TexelCopyTextureInfo, Texture, TextureDescriptor, TextureDimension, TextureUsage,
};
pub use vulkan::ValidationLog;
