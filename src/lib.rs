//! WebGPU's buffer model for programs that talk to Vulkan themselves.

#[cfg(feature = "emulator")]
pub mod emulator;
