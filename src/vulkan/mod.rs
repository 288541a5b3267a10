//! Thin wrappers over the Vulkan driver and mapped memory. They know nothing of WebGPU's rules.
//!
//! [`Gpu`] is the device, which everything else that calls the driver holds. [`HostPtr`] is the
//! address through which the CPU copies bytes to and from mapped memory.

mod command_pool;
mod gpu;
mod host_ptr;
mod instance;
mod non_temporal;
pub(crate) mod pointers;
mod promoted;
mod scatter;
mod shutdown;
mod validation;

pub(crate) use command_pool::{CommandPool, CommandPoolCache};
pub(crate) use gpu::{
    Gpu, Limits, OwnedDevice, TransferQueue, driver_error, sharing_mode, supports_extension,
    until_idle_or_lost,
};
pub(crate) use host_ptr::{HeapCopy, HostPtr, StridedRows, zeroed_vec};
pub(crate) use instance::OwnedInstance;
pub(crate) use promoted::with_promoted_functions;
pub(crate) use scatter::ScatterPipeline;
pub(crate) use shutdown::{DeviceGuard, TrackedObject};
pub use validation::ValidationLog;
