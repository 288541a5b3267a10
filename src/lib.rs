//! WebGPU's buffer model, for programs that talk to Vulkan themselves.
//!
//! Buffers start as zeros, map safely, and upload by the best path that the GPU has. An engine
//! keeps its own device, pipelines and swapchain.
//!
//! ```
//! use vkstage::{BufferDescriptor, Device, DeviceDescriptor, MapMode, Usage};
//!
//! let device = Device::new(&DeviceDescriptor::default())?;
//! let queue = device.queue();
//!
//! // Fill a new buffer through a map.
//! let mesh = device.create_buffer(
//!     &BufferDescriptor::new(16, Usage::VERTEX | Usage::COPY_SRC | Usage::COPY_DST)
//!         .label("mesh")
//!         .mapped_at_creation(true),
//! )?;
//! mesh.get_mapped_range_mut::<f32>(..8)?.copy_from_slice(&[1.0, 2.0]);
//! mesh.unmap()?;
//!
//! // Change it through the queue.
//! queue.write_buffer(&mesh, 8, &[3.0f32])?;
//!
//! // Copy it to a buffer that can be mapped for reading, and look.
//! let readback = device.create_buffer(&BufferDescriptor::new(16, Usage::MAP_READ | Usage::COPY_DST))?;
//! let mut encoder = device.create_command_encoder();
//! encoder.copy_buffer_to_buffer(&mesh, 0, &readback, 0, 16)?;
//! queue.submit([encoder.finish()?])?;
//!
//! readback.map_async(MapMode::Read, ..)?.wait()?;
//! assert_eq!(*readback.get_mapped_range::<f32>(..)?, [1.0, 2.0, 3.0, 0.0]);
//! # Ok::<(), vkstage::Error>(())
//! ```
//!
//! # The model
//!
//! A [`Buffer`] belongs to the GPU or to the CPU, never to both. [`map_async`](Buffer::map_async)
//! asks for it, and the [`MapRequest`] completes once the GPU has finished with it. Views are then
//! plain slices, and the queue refuses the buffer until [`unmap`](Buffer::unmap).
//!
//! The [`Queue`] is one timeline. Writes and submits take effect in the order that they are called,
//! whatever path the bytes take, and the library places the barriers.
//!
//! Offsets, sizes and ranges are in bytes. Every failure is an [`Error`] from the call that caused
//! it, and a refused call changes nothing. Handles are cheap to clone, can go to any thread, and
//! can be dropped in any order. An adopted `VkDevice` must outlive them all, unless
//! [`Device::close`] is called first.
//!
//! # Which call
//!
//! | to | use |
//! |---|---|
//! | update a buffer | [`Queue::write_buffer`], or [`try_write_buffer`](Queue::try_write_buffer) never to wait |
//! | make many small updates | [`Queue::write_buffers`] |
//! | give one frame its uniforms and vertices | a [`FrameRing`] |
//! | generate data with no copy of your own | [`Queue::write_buffer_with`], or a [`StagingRing`] for a slice |
//! | create a buffer with its data | [`Device::create_buffer_init`], or [map it at creation](field@BufferDescriptor::mapped_at_creation) |
//! | load buffers and textures in the background | a [`Loader`], and [`Device::video_memory_left`] to know when to stop |
//! | update a buffer between two commands | [`CommandEncoder::write_buffer`] |
//! | read it now | [`Queue::read_buffer`] |
//! | read it without blocking | [`CommandEncoder::read_buffer`], or a copy to a [`Usage::MAP_READ`] buffer, and [`Buffer::map_async`] |
//! | move texels | [`Queue::write_texture`], [`Queue::read_texture`], [`CommandEncoder::generate_mipmaps`], and the encoder's writes, reads and copies |
//! | live inside your own device | [`Device::from_raw`], [`Queue::lock`], [`Device::close`] |
//! | draw and dispatch, in your own submit | [`CommandEncoder::use_buffer`] and [`Queue::submit_raw`] |
//! | the same in the library's | [`CommandEncoder::record_raw`] and [`Queue::submit_with`] |
//! | see what happened, and why | [`Device::counters`], [`Device::record_events`], [`Device::memory_report`] |
//!
//! The crate's `docs` folder has a guide to integration, the guarantees, the differences from
//! WebGPU and wgpu, and a walk through each upload path.
//!
//! # Features
//!
//! None is on by default.
//!
//! - `emulator`: the `emulator` module, which gives the installed driver another GPU's memory.
//! - `tracing`: spans round submits, waits, allocations and large copies, for a profiler.
//! - `cli`: the `vkstage` binary.
//! - `spirv`, `shaders` and `viewer`: what the tests and examples need. They add nothing to the
//!   library. `spirv` uses an installed shader compiler, and `shaders` builds a bundled one.

#[macro_use]
mod util;

mod api;
#[cfg(feature = "emulator")]
pub mod emulator;
mod error;
mod memory;
mod operations;
mod resources;
mod stats;
mod submit;
mod sync;
mod texels;
mod types;
mod upload;
mod vulkan;

pub use {ash, bytemuck, gpu_allocator};

pub use api::{
    Access, Buffer, BufferView, BufferViewMut, CommandBuffer, CommandEncoder, Device,
    DeviceDescriptor, DeviceInfo, FrameRing, FrameRingDescriptor, Load, LoadProgress, LoadSource,
    Loader, MapMode, MapRequest, MapState, PowerPreference, Queue, QueueGuard, RawBuffer,
    RawDevice, ReadRequest, Requirements, RingFrame, StagingRing, Submission, TexelCopyTextureInfo,
    Texture, TextureAccess,
};
pub use error::{Error, ErrorKind, Result};
pub use memory::{HeapReport, MemoryReport, MemoryUse};
pub use operations::{BufferWrite, Writer};
pub use stats::{
    BarrierReason, Counters, Decision, Event, MapRoute, StagingReason, SubmitReason, WaitReason,
};
pub use texels::{TexelBlock, TexelCopyBufferLayout, TexelOrder};
pub use types::{
    BufferDescriptor, BufferInitDescriptor, LoaderDescriptor, MemoryChoice, Options, Placement,
    Purpose, SubmitDescriptor, TextureDescriptor, TextureDimension, TextureUsage, Usage,
};
pub use vulkan::ValidationLog;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../docs/integration.md")]
struct IntegrationGuide;

#[cfg(doctest)]
#[doc = include_str!("../docs/loading.md")]
struct LoadingGuide;
