//! The locks, every wait, and the order in which the parts are called.
//!
//! No part blocks, and none reaches into another. Each call of the API comes here, takes the lock,
//! and goes from part to part. The queue's lock is taken before the state's. Neither is held during
//! a wait, a large copy, or a call to allocate or free, until the device is being closed or is lost.
//! User code never runs under the state's.

mod allocate;
mod close;
mod create;
mod device;
mod load;
mod map;
mod push;
mod read;
mod submit;
mod write;
mod writer;

pub(crate) use allocate::WaitMode;
pub(crate) use create::{BufferInner, TextureInner};
pub(crate) use device::DeviceInner;
pub(crate) use load::{LoadState, LoadTarget, LoadedResource, LoaderInner, SourceFn};
pub(crate) use push::{OpenFrame, RingInner};
pub(crate) use submit::{EncodedCommands, RawHandleGuard};
pub use write::BufferWrite;
pub use writer::Writer;
