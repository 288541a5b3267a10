//! Three animated scenes in a window, with their vertices uploaded in seven ways.
//!
//! ```text
//! cargo run --release --example viewer --features viewer
//! ```
//!
//! Start reading at upload.rs, which has the seven methods, and viewer.rs, which has the frame.
//! docs/viewer.md lists the keys and flags.

mod args;
mod gpu;
mod handles;
mod renderer;
mod scene;
mod stats;
#[path = "../support/mod.rs"]
mod support;
mod swapchain;
mod upload;
mod viewer;
mod window;

use std::process::ExitCode;

use anyhow::Result;

use args::Args;
use gpu::Gpu;
use viewer::Viewer;

fn main() -> ExitCode {
    match run(&Args::from_command_line()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &Args) -> Result<()> {
    let gpu = Gpu::new(args.gpu.as_deref(), args.validate)?;
    let outcome = if args.headless { run_headless(args, &gpu) } else { window::run(args, &gpu) };
    // The device is gone by now, so this covers its teardown too.
    outcome.and(gpu.check())
}

fn run_headless(args: &Args, gpu: &Gpu) -> Result<()> {
    let mut viewer = Viewer::new(&gpu.open(None)?, args)?;
    for _ in 0..args.frames.unwrap_or(1) {
        viewer.draw(args.size)?;
    }
    viewer.finish(args.screenshot.as_deref())
}
