//! Each frame's uniforms, read by the GPU where the CPU put them, with two frames in flight.
//!
//!     cargo run --example frame_ring --features spirv

mod support;

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use ash::vk;
use support::{ComputePipeline, DYNAMIC_STORAGE, DYNAMIC_UNIFORM, STORAGE, spirv};
use vkstage::{
    Access, Buffer, BufferDescriptor, BufferInitDescriptor, Device, DeviceDescriptor,
    FrameRingDescriptor, Submission, Usage,
};

const FRAMES: u32 = 100;
const IN_FLIGHT: usize = 2;
/// The shader adds 1 to this many numbers. Their 256 bytes suit any device's alignment.
const WORDS: u32 = 64;
const SIZE: u64 = 4 * WORDS as u64;

fn main() -> Result<()> {
    let device = Device::new(&DeviceDescriptor::default())?;
    let (queue, raw) = (device.queue(), &device.raw().device);

    // Room for the frames in flight, and one more to fill.
    let capacity = (IN_FLIGHT as u64 + 1) * SIZE;
    let ring = device.create_frame_ring(&FrameRingDescriptor::new(capacity, Usage::UNIFORM))?;
    // Written now, so that no frame has to zero its part. It is for shaders only: where the CPU can
    // read a buffer in place, each submit that writes it ends with a barrier.
    let zeros = vec![0u32; (FRAMES * WORDS) as usize];
    let results = device.create_buffer_init(&BufferInitDescriptor::new(&zeros, Usage::STORAGE))?;

    // The one descriptor write. Each binding is a frame's size, and its offset comes later.
    let mut windows = [ring.binding(SIZE), results.raw()?];
    windows[1].size = SIZE;
    // SAFETY: the kinds and buffers are the shader's, and `incremented` waits for every frame
    // before the pipeline and its bindings are dropped.
    let (increment, bindings) = unsafe {
        let kinds = [DYNAMIC_UNIFORM, DYNAMIC_STORAGE];
        let increment = ComputePipeline::new(raw, spirv!("increment_uniform.comp"), &kinds)?;
        let bindings = increment.layout.bindings(&windows)?;
        (increment, bindings)
    };

    let mut in_flight = VecDeque::<Submission>::new();
    let mut before = device.counters();
    for number in 0..FRAMES {
        if in_flight.len() == IN_FLIGHT {
            in_flight.pop_front().as_ref().map(Submission::wait).transpose()?;
        }
        let mut encoder = device.create_command_encoder();
        let frame = encoder.use_frame_ring(&ring)?;
        // Each frame writes its own range, so none depends on another.
        let start = u64::from(number) * SIZE;
        encoder.use_buffer(&results, start..start + SIZE, Access::STORAGE_WRITE)?;

        let numbers: [u32; WORDS as usize] = std::array::from_fn(|i| number * WORDS + i as u32);
        // SAFETY: the offsets move the bindings onto what was pushed and what was declared, and
        // the shader stays within them.
        unsafe {
            encoder.record_raw(|commands| -> Result<()> {
                let offsets = [frame.push(&numbers)?.offset as u32, start as u32];
                let compute = vk::PipelineBindPoint::COMPUTE;
                raw.cmd_bind_pipeline(commands, compute, *increment.pipeline);
                increment.layout.bind_at(commands, compute, &bindings, &offsets, &[]);
                raw.cmd_dispatch(commands, WORDS, 1, 1);
                Ok(())
            })??;
        }
        in_flight.push_back(queue.submit([encoder.finish()?])?);
        if number == 0 {
            // The first submit also carries the setting up.
            before = device.counters();
        }
    }
    let steady = device.counters().since(&before);

    // Two shaders have each added 1 to the numbers from 0 up.
    let seen = incremented(&device, &results)?;
    ensure!(seen.into_iter().eq(2..FRAMES * WORDS + 2), "the shader did not read what was pushed");

    let (pushed, copies) = (steady.bytes_pushed, steady.copy_commands + steady.scatter_dispatches);
    let (barriers, allocations) = (steady.barriers, steady.blocks_allocated);
    println!(
        "{}: {} steady frames pushed {pushed} bytes, with {copies} copies, {barriers} barriers and \
         {allocations} allocations",
        device.info().name,
        steady.submits
    );
    ensure!(pushed == u64::from(FRAMES - 1) * SIZE, "that is not what the frames pushed");
    ensure!([copies, barriers, allocations] == [0; 3], "a steady frame should need none of those");
    Ok(())
}

/// Each number of a buffer that only shaders can read, plus 1.
fn incremented(device: &Device, source: &Buffer) -> Result<Vec<u32>> {
    let usage = Usage::STORAGE | Usage::COPY_SRC;
    let readable = device.create_buffer(&BufferDescriptor::new(source.size(), usage))?;
    let mut encoder = device.create_command_encoder();
    let from = encoder.use_buffer(source, .., Access::STORAGE_READ)?;
    let to = encoder.use_buffer(&readable, .., Access::STORAGE_WRITE)?;
    // SAFETY: the shader touches one declared word of each buffer for each workgroup, and the read
    // waits for it before the pipeline and its bindings are dropped.
    unsafe {
        let copy =
            ComputePipeline::new(&device.raw().device, spirv!("increment.comp"), &[STORAGE; 2])?;
        let (bindings, groups) = (copy.layout.bindings(&[from, to])?, [from.size as u32 / 4, 1, 1]);
        encoder.record_raw(|commands| copy.dispatch(commands, &bindings, &[], groups))?;
        let request = encoder.read_buffer(&readable, ..)?;
        device.queue().submit([encoder.finish()?])?;
        Ok(request.wait()?)
    }
}
