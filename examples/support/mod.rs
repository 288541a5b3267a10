//! The part of an engine that vkstage leaves to you, in plain ash. The examples and tests share it.

#![allow(dead_code, unused_imports, reason = "each program uses a part of this")]

mod compute;
mod headless;
mod layout;
mod owned;
mod shader;
mod wave;

pub use compute::ComputePipeline;
pub use headless::Headless;
pub use layout::{
    Bindings, DYNAMIC_STORAGE, DYNAMIC_UNIFORM, PipelineLayout, SAMPLED, STORAGE, UNIFORM,
};
pub use owned::{Destroy, Owned};
pub use shader::shader_module;
pub(crate) use shader::spirv;
pub use wave::{Position, Wave, WavePipeline};
