//! The library inside an engine: real shaders, raw commands, semaphores, textures and futures, on
//! the real driver and on every built-in layout.

#[path = "../common/mod.rs"]
mod common;
mod kit;
#[path = "../../examples/support/mod.rs"]
mod support;

mod adopting;
mod alignment;
mod barriers;
mod bindless;
mod build_script;
mod closing;
mod delivery;
mod descriptor_buffer;
mod futures;
mod opening;
mod own_submits;
mod raw_commands;
mod raw_usage;
mod ray_tracing;
mod scatter;
mod semaphores;
mod shaders;
#[cfg(feature = "tracing")]
mod spans;
mod textures;
mod writes;
