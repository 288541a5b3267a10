//! The paths through a loader, which copies on the transfer queue if the device has one.

use std::time::Duration;

use anyhow::Result;
use vkstage::ash::vk;
use vkstage::{
    BufferDescriptor, Device, Load, LoadSource, Loader, LoaderDescriptor, TexelCopyTextureInfo,
    TexelOrder, TextureDescriptor, TextureUsage,
};

use super::measure::{Measurement, Rounds};
use super::paths::{SIZE, USAGE};

pub fn buffers(rounds: Rounds<'_>) -> Result<Measurement> {
    // The boundaries of the four buffers. The small ones share a submit, and the last takes
    // several.
    const EDGES: [usize; 5] = [0, 4, 1000, 100_000, SIZE];
    let (queue, loader) = (rounds.device.queue(), new_loader(rounds.device)?);
    let start = |part: Vec<u8>| {
        let descriptor = BufferDescriptor::new(part.len() as u64, USAGE);
        loader.load_buffer(&descriptor, LoadSource::slice(part))
    };
    rounds.run(SIZE, |data, stopwatch| {
        let parts = Vec::from_iter(EDGES.windows(2).map(|ends| data[ends[0]..ends[1]].to_vec()));
        let buffers = stopwatch.time(|| {
            let loads = parts.into_iter().map(start).collect::<vkstage::Result<Vec<_>>>()?;
            loads.iter().map(Load::wait).collect::<vkstage::Result<Vec<_>>>()
        })?;
        joined(buffers.iter().map(|buffer| queue.read_buffer(buffer, ..)))
    })
}

pub fn mipped_texture(rounds: Rounds<'_>) -> Result<Measurement> {
    const LEVELS: u32 = 11;
    // Level 0 is loaded in two pieces. The sizes are odd so that levels end off any queue's image
    // transfer granularity.
    let extent = |level: u32| [1500 >> level, 1101 >> level, 1];
    let bytes = (0..LEVELS).map(|level| 4 * extent(level).iter().product::<u32>() as usize).sum();
    let usage = TextureUsage::TEXTURE_BINDING | TextureUsage::COPY_SRC;
    let descriptor = TextureDescriptor::new(extent(0), vk::Format::R8G8B8A8_UNORM, usage)
        .mip_level_count(LEVELS);
    let (queue, loader) = (rounds.device.queue(), new_loader(rounds.device)?);
    rounds.run(bytes, |data, stopwatch| {
        let source = LoadSource::slice(data.to_vec());
        let texture = stopwatch
            .time(|| loader.load_texture(&descriptor, TexelOrder::MipMajor, source)?.wait())?;
        joined((0..LEVELS).map(|level| {
            queue.read_texture(TexelCopyTextureInfo::new(&texture).mip_level(level), extent(level))
        }))
    })
}

/// Creates a loader that submits at once. No frames are submitted here, so waiting for a frame's
/// submit to take the copies along would only add to the time.
fn new_loader(device: &Device) -> vkstage::Result<Loader> {
    device.create_loader(&LoaderDescriptor::default().submit_after(Duration::ZERO))
}

fn joined(reads: impl Iterator<Item = vkstage::Result<Vec<u8>>>) -> vkstage::Result<Vec<u8>> {
    Ok(reads.collect::<vkstage::Result<Vec<_>>>()?.concat())
}
