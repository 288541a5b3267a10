//! Thin owners of Vulkan objects. They know nothing of WebGPU's rules.

mod gpu;
mod instance;
mod life;
pub(crate) mod pointers;
mod promoted;
mod recorder;
mod scatter;
mod validation;

pub(crate) use gpu::{
    Gpu, Limits, OwnedDevice, TransferQueue, driver_error, sharing_mode, supports_extension,
    until_idle_or_lost,
};
pub(crate) use instance::OwnedInstance;
pub(crate) use life::{Tracked, Visit};
pub(crate) use promoted::with_promoted_functions;
pub(crate) use recorder::Recorder;
pub(crate) use scatter::ScatterPipeline;
pub use validation::ValidationLog;
