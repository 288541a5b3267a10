//! What the library does for each call, in one file for each, to be read from top to bottom.
//!
//! | file | operation |
//! |---|---|
//! | `create` | creating and destroying buffers and textures |
//! | `write` | `write_buffer`, `write_texture` and their relatives |
//! | `push` | pushing to a frame ring |
//! | `load` | loading in the background |
//! | `map` | mapping and unmapping |
//! | `read` | reading back |
//! | `submit` | `submit` and `submit_raw` |
//! | `close` | closing, and what follows a loss or the last drop |
//!
//! They share `device`, which has the locks and the waits, `allocate`, which gets memory, and
//! `writer`. Only this module waits for the GPU or takes the device's locks, except that the API
//! lends the queue's lock to the user. It calls down into the four parts of the state, `resources`,
//! `upload`, `submit` and `memory`, and none of them calls back.
//!
//! Throughout the crate, *the engine* is the program's own Vulkan code, which shares the device and
//! the queue. A *serial* is the number of one of the library's submissions, and the value that it
//! signals on a timeline semaphore. *Queued writes* are staged writes that are not yet submitted.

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
