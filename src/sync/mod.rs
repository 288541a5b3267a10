//! Knowing when the GPU has finished, and waiting for it.

mod completion;
mod serial;
mod timeline;
mod wakers;

pub(crate) use completion::Completion;
pub(crate) use serial::{Serial, SerialQueue};
pub(crate) use timeline::{Deadline, Timeline};
pub(crate) use wakers::{Wakers, wake_catching_panic, wake_each};
