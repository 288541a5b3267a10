//! A plain ash program lends its device to vkstage, and has it to itself again afterwards.
//!
//!     cargo run --example adopt_device --features spirv

mod support;

use anyhow::{Result, ensure};
use ash::vk;
use support::{ComputePipeline, Headless, Owned, STORAGE, spirv};
use vkstage::{Access, BufferDescriptor, Device, Options, RawDevice, Usage};

fn main() -> Result<()> {
    let options = Options::default();
    let needs = Device::requirements(&options);
    // SAFETY: the device is new, and all that is made from it is dropped first.
    let engine = unsafe {
        Headless::new(needs.api_version, |instance, gpu, info| {
            Ok(needs.create_device(instance, gpu, info, None)?)
        })
    }?;
    // SAFETY: the shader has one storage buffer, and the pipeline is dropped before the engine.
    let square =
        unsafe { ComputePipeline::new(&engine.device, spirv!("square.comp"), &[STORAGE]) }?;

    let raw = RawDevice::new(
        engine.instance.clone(),
        engine.gpu,
        engine.device.clone(),
        engine.queue,
        engine.family,
    );
    // SAFETY: the engine has the requirements on, outlives `device`, and leaves the queue alone.
    let device = unsafe { Device::from_raw(raw, &options) }?;

    let numbers: Vec<u32> = (1..=10).collect();
    let squares = run(&device, &square, &numbers)?;
    println!("{} squared {numbers:?} into {squares:?}", device.info().name);
    ensure!(squares.into_iter().eq(numbers.iter().map(|n| n * n)), "those are not the squares");

    // This frees all that vkstage made, and nothing of the engine's.
    drop(device);
    submit_and_wait(&engine)?;
    println!("vkstage is gone, and the engine's device still works");
    Ok(())
}

/// Runs the engine's pipeline over a buffer of vkstage's.
fn run(device: &Device, pipeline: &ComputePipeline, numbers: &[u32]) -> Result<Vec<u32>> {
    let queue = device.queue();
    let usage = Usage::STORAGE | Usage::COPY_SRC | Usage::COPY_DST;
    let buffer =
        device.create_buffer(&BufferDescriptor::new(size_of_val(numbers) as u64, usage))?;
    queue.write_buffer(&buffer, 0, numbers)?;

    let mut encoder = device.create_command_encoder();
    let raw = encoder.use_buffer(&buffer, .., Access::STORAGE_WRITE)?;
    let groups = [numbers.len().div_ceil(64) as u32, 1, 1];
    // SAFETY: the shader touches only the declared buffer, and `read_buffer` waits for it to finish
    // before the bindings are dropped.
    unsafe {
        let bindings = pipeline.layout.bindings(&[raw])?;
        encoder.record_raw(|commands| pipeline.dispatch(commands, &bindings, &[], groups))?;
        queue.submit([encoder.finish()?])?;
        Ok(queue.read_buffer(&buffer, ..)?)
    }
}

fn submit_and_wait(Headless { device, queue, .. }: &Headless) -> Result<()> {
    // SAFETY: nothing else is using the queue, and the fence lives until it is signalled.
    unsafe {
        let fence = Owned::new(device, device.create_fence(&Default::default(), None)?);
        device.queue_submit(*queue, &[vk::SubmitInfo::default()], *fence)?;
        Ok(device.wait_for_fences(&[*fence], true, u64::MAX)?)
    }
}
