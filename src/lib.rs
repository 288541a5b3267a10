//! WebGPU's buffer model, for programs that talk to Vulkan themselves.
//!
//! Buffers start as zeros, map safely, and upload by the best path that the GPU has. vkstage owns
//! memory and moves bytes, and leaves pipelines, descriptors and swapchains to you. These pages
//! call your own Vulkan code **the engine**. The engine shares a device and a queue with the
//! library: [`Device::new`] opens a device, and [`Device::from_raw`] adopts the engine's.
//!
//! # Three ways to upload
//!
//! ## `write_buffer`, for data that stays
//!
//! Use [`Queue::write_buffer`] to change a buffer that lasts from frame to frame, such as a mesh or
//! a table of materials. If in doubt, start here. The data goes straight in if the CPU can reach
//! the buffer and the GPU is not using it. Otherwise the data is staged, and the next submit copies
//! it. [`Queue::write_texture`] is the call for textures.
//!
//! ```
//! # use vkstage::*;
//! # let device = Device::new(&DeviceDescriptor::default())?;
//! let mesh = device.create_buffer(&BufferDescriptor::new(16, Usage::VERTEX | Usage::COPY_DST))?;
//! device.queue().write_buffer(&mesh, 0, &[1.0f32, 2.0])?;
//! # Ok::<(), Error>(())
//! ```
//!
//! ## The frame ring, for data that lasts one frame
//!
//! Use a [`FrameRing`] for uniforms and vertices that are made anew for each frame. The GPU reads
//! them where the CPU wrote them, with no staging, copy or barrier. Their space is reused once the
//! frame's commands have finished.
//!
//! ```
//! # use vkstage::*;
//! # let device = Device::new(&DeviceDescriptor::default())?;
//! let ring = device.create_frame_ring(&FrameRingDescriptor::new(1 << 20, Usage::UNIFORM))?;
//! // Each frame:
//! let mut encoder = device.create_command_encoder();
//! let colour = encoder.use_frame_ring(&ring)?.push(&[1.0f32, 0.5, 0.0, 1.0])?;
//! // Record draws with `colour.offset` as the dynamic offset.
//! device.queue().submit([encoder.finish()?])?;
//! # Ok::<(), Error>(())
//! ```
//!
//! ## The loader, for assets that no frame should wait for
//!
//! Use a [`Loader`] to create buffers and textures from files or other large data while you go on
//! drawing. A loader has its own threads and staging, and copies on a transfer queue if the device
//! has one. You get the resource once all its data has arrived.
//!
//! ```
//! # use vkstage::*;
//! # let device = Device::new(&DeviceDescriptor::default())?;
//! let loader = device.create_loader(&LoaderDescriptor::default())?;
//! let descriptor = BufferDescriptor::new(8, Usage::VERTEX);
//! let load = loader.load_buffer(&descriptor, LoadSource::slice(vec![1.0f32, 2.0]))?;
//! // Go on drawing until `load.is_ready()?` is true. Then:
//! let mesh: Buffer = load.wait()?;
//! # Ok::<(), Error>(())
//! ```
//!
//! # The other calls
//!
//! | to | use |
//! |---|---|
//! | create a buffer with data | [`Device::create_buffer_init`], or [map it at creation][mapped] |
//! | write many small ranges | [`Queue::write_buffers`] |
//! | write and never wait | [`Queue::try_write_buffer`] |
//! | generate data in place | [`Queue::write_buffer_with`], or a [`StagingRing`] for a slice |
//! | write between two commands | [`CommandEncoder::write_buffer`], and its `write_texture` |
//! | fill mip levels | [`CommandEncoder::generate_mipmaps`] |
//! | read back now | [`Queue::read_buffer`], [`Queue::read_texture`] |
//! | read back without blocking | [`CommandEncoder::read_buffer`], [`Buffer::map_async`] |
//! | draw in your own submit | [`CommandEncoder::use_buffer`] and [`Queue::submit_raw`] |
//! | draw in the library's submit | [`CommandEncoder::record_raw`] and [`Queue::submit_with`] |
//! | share your own device | [`Device::from_raw`], [`Queue::lock`], [`Device::close`] |
//! | watch memory | [`Device::video_memory_left`], [`Device::memory_report`] |
//! | see what happened, and why | [`Device::counters`], [`Device::record_events`] |
//!
//! [mapped]: field@BufferDescriptor::mapped_at_creation
//!
//! # The model
//!
//! A [`Buffer`] belongs to the GPU or to the CPU, never to both. [`map_async`](Buffer::map_async)
//! asks for the buffer on the CPU's behalf, and the [`MapRequest`] completes once the GPU has
//! finished with the buffer. Views of the buffer are then plain slices, and the queue refuses the
//! buffer until [`unmap`](Buffer::unmap).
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
//! let readback =
//!     device.create_buffer(&BufferDescriptor::new(16, Usage::MAP_READ | Usage::COPY_DST))?;
//! let mut encoder = device.create_command_encoder();
//! encoder.copy_buffer_to_buffer(&mesh, 0, &readback, 0, 16)?;
//! queue.submit([encoder.finish()?])?;
//!
//! readback.map_async(MapMode::Read, ..)?.wait()?;
//! assert_eq!(*readback.get_mapped_range::<f32>(..)?, [1.0, 2.0, 3.0, 0.0]);
//! # Ok::<(), vkstage::Error>(())
//! ```
//!
//! The [`Queue`] is one timeline. Writes and submits take effect in the order that they are called,
//! whatever path the bytes take, and the library places the barriers.
//!
//! Offsets, sizes and ranges are in bytes. Every failure is an [`Error`] from the call that caused
//! it, and a refused call changes nothing. Handles are cheap to clone, can go to any thread, and
//! can be dropped in any order. An adopted `VkDevice` must outlive all the handles, unless
//! [`Device::close`] is called first.
//!
//! The crate's `docs` folder has a guide to integration, the guarantees, the differences from
//! WebGPU and wgpu, and a walk through each upload path.
//!
//! # Features
//!
//! No feature is on by default.
//!
//! - `emulator`: the `emulator` module, which gives the installed driver another GPU's memory.
//! - `tracing`: spans round submits, waits, allocations and large copies, for a profiler.
//! - `cli`: the `vkstage` binary.
//!
//! Four more features are for the tests and examples. They add nothing to the library, except that
//! the viewer's two turn `emulator` on.
//!
//! - `spirv`: compiles the shaders with an installed `glslangValidator` or `glslc`.
//! - `shaders`: compiles the shaders with a bundled compiler, which takes minutes to build.
//! - `viewer-spirv`: the windowed example, with an installed shader compiler.
//! - `viewer`: the windowed example, with the bundled shader compiler.

// A map of src/. A call enters at `api`, which hands it to one file of `operations`. Start reading
// at operations/mod.rs.
//
//   api/          what users call; checks WebGPU's rules
//   types/        the descriptors, usages and options that users pass in
//   operations/   the steps of each call; the code that takes the device's locks and waits
//
// The operations call the four parts of the device's state:
//
//   resources/    what is known about each buffer and texture
//   upload/       staging, and the copies that are queued for the next submit
//   submit/       barriers, zeroing and command recording
//   memory/       memory type ranking, suballocation and the block cache
//
// The rest supports them:
//
//   sync/         serials, the timeline semaphore, and the completions behind waits and futures
//   stats/        counters and events
//   texels/       the arithmetic of formats, mip levels and rows
//   vulkan/       thin wrappers over the driver
//   util/         small tools that know nothing of Vulkan
//   error.rs      the error type and its macros
//
// emulator/ is apart from the library, and presents another GPU's memory over the real driver.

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
