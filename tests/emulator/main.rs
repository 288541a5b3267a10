//! The emulator, driven by plain ash under the validation layer.

mod counts;
mod faults;
mod habits;
mod holding;
mod identity;
mod layouts;
mod memory;
mod odd_drivers;
mod overhead;
#[cfg(target_os = "linux")]
mod presenting;
mod queues;
mod rig;
