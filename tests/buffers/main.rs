//! The buffer API, on the real driver and on every built-in layout.

#[path = "../common/mod.rs"]
mod common;

mod basics;
