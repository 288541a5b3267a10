//! Runs the built `viewer` example as a user would, under validation, and looks at what it draws.
//!
//! Plain `scripts/test` builds the example. With `--test viewer`, build it first:
//! `scripts/test --no-run`.

#![cfg(target_os = "linux")]

#[path = "../common/pass.rs"]
mod pass;
#[path = "../common/xvfb.rs"]
mod xvfb;

mod flags;
mod meshing;
mod methods;
mod picture;
mod program;
mod screen;
mod window;
