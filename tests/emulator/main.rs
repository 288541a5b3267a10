//! The emulator, driven by plain ash under the validation layer.

mod faults;
mod holding;
mod memory;
mod rig;
