//! The shortest path from nothing to a shader's result: upload, dispatch, read back.
//!
//!     cargo run --example compute --features spirv

mod support;

use anyhow::{Result, ensure};
use support::{ComputePipeline, STORAGE, spirv};
use vkstage::{Access, BufferInitDescriptor, Device, DeviceDescriptor, Usage};

fn main() -> Result<()> {
    let device = Device::new(&DeviceDescriptor::default())?;
    let queue = device.queue();

    let numbers: Vec<u32> = (1..=10).collect();
    let usage = Usage::STORAGE | Usage::COPY_SRC;
    let buffer = device.create_buffer_init(&BufferInitDescriptor::new(&numbers, usage))?;

    // Say what the shader will do to the buffer. The barriers on both sides follow from this.
    let mut encoder = device.create_command_encoder();
    let raw = encoder.use_buffer(&buffer, .., Access::STORAGE_WRITE)?;

    // SAFETY: the shader touches only the declared buffer, and `read_buffer` waits for it to finish
    // before the pipeline and its bindings are dropped.
    let squares: Vec<u32> = unsafe {
        let square = ComputePipeline::new(&device.raw().device, spirv!("square.comp"), &[STORAGE])?;
        let bindings = square.layout.bindings(&[raw])?;
        encoder.record_raw(|commands| square.dispatch(commands, &bindings, &[], [1, 1, 1]))?;
        queue.submit([encoder.finish()?])?;
        queue.read_buffer(&buffer, ..)?
    };

    println!("{} squared {numbers:?} into {squares:?}", device.info().name);
    ensure!(squares.into_iter().eq(numbers.iter().map(|n| n * n)), "those are not the squares");
    Ok(())
}
