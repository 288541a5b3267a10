//! What users call. Each call checks WebGPU's rules, and hands the work to an operation.

mod buffer;
mod device;
mod encoder;
mod frame_ring;
mod load_source;
mod loader;
mod queue;
mod staging_ring;
mod texture;

pub use buffer::{Buffer, BufferView, BufferViewMut, MapMode, MapRequest, MapState, RawBuffer};
pub use device::{Device, DeviceDescriptor, DeviceInfo, PowerPreference, RawDevice, Requirements};
pub use encoder::{Access, CommandBuffer, CommandEncoder, ReadRequest, TextureAccess};
pub use frame_ring::{FrameRing, FrameRingDescriptor, RingFrame};
pub use load_source::LoadSource;
pub use loader::{Load, LoadProgress, Loader};
pub use queue::{Queue, QueueGuard, Submission};
pub use staging_ring::StagingRing;
pub use texture::{TexelCopyTextureInfo, Texture};
