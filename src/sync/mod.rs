//! Knowing when the GPU has finished, and waiting for it.
//!
//! Each submission has a [`Serial`], which it signals on a [`Timeline`] semaphore. A
//! [`SerialQueue`] keeps things until their serial completes. A [`Completion`] is what the program
//! polls, waits for or awaits, and [`Wakers`] wakes the futures that await one.

mod completion;
mod serial;
mod timeline;
mod wakers;

pub(crate) use completion::Completion;
pub(crate) use serial::{Serial, SerialQueue};
pub(crate) use timeline::{Deadline, Timeline};
pub(crate) use wakers::{Wakers, wake_catching_panic, wake_each};
