//! Each way to get bytes to the GPU, and each way back.

use anyhow::Result;
use vkstage::ash::vk;
use vkstage::{
    Buffer, BufferDescriptor, BufferInitDescriptor, CommandEncoder, Device, MapMode, StagingRing,
    Texture, TextureDescriptor, TextureUsage, Usage,
};

use super::loads;
use super::measure::{Measurement, Rounds};

const EXTENT: [u32; 3] = [2048, 2048, 1];
/// The bytes that a path moves: 16 MiB, which fills a texture of `EXTENT`.
pub const SIZE: usize = (EXTENT[0] * EXTENT[1] * 4) as usize;
pub const USAGE: Usage = Usage::VERTEX.union(Usage::COPY_SRC).union(Usage::COPY_DST);

type PathFn = fn(Rounds<'_>) -> Result<Measurement>;

pub const ALL: [(&str, PathFn); 14] = [
    ("write_buffer", write_buffer),
    ("write_buffer, 64 B each", small_writes),
    ("write_buffer_with", write_buffer_with),
    ("encoder.write_buffer", encoder_write_buffer),
    ("create_buffer_init", create_buffer_init),
    ("mapped at creation", mapped_at_creation),
    ("MAP_WRITE and a copy", map_write),
    ("StagingRing", staging_ring),
    ("write_texture", write_texture),
    ("load_buffer, 4 at once", loads::buffers),
    ("load_texture, mipped", loads::mipped_texture),
    ("read_buffer", read_buffer),
    ("a copy and MAP_READ", map_read),
    ("read_texture", read_texture),
];

fn write_buffer(rounds: Rounds<'_>) -> Result<Measurement> {
    let queue = rounds.device.queue();
    update(rounds, SIZE, |buffer, data| queue.write_buffer(buffer, 0, data))
}

fn small_writes(rounds: Rounds<'_>) -> Result<Measurement> {
    const COUNT: usize = 4096;
    let queue = rounds.device.queue();
    update(rounds, COUNT * 64, |buffer, data| {
        // An odd stride visits every 64-byte slot once, and this one never writes next to the
        // previous write.
        let mut offsets = (0..COUNT).map(|index| index * 1237 % COUNT * 64);
        offsets.try_for_each(|at| queue.write_buffer(buffer, at as u64, &data[at..at + 64]))
    })
}

fn write_buffer_with(rounds: Rounds<'_>) -> Result<Measurement> {
    let queue = rounds.device.queue();
    update(rounds, SIZE, |buffer, data| queue.write_buffer_with(buffer, .., |to| to.write(data)))
}

fn encoder_write_buffer(rounds: Rounds<'_>) -> Result<Measurement> {
    let device = rounds.device;
    update(rounds, SIZE, |buffer, data| submit(device, |it| it.write_buffer(buffer, 0, data)))
}

fn create_buffer_init(rounds: Rounds<'_>) -> Result<Measurement> {
    let device = rounds.device;
    upload(rounds, SIZE, |data| device.create_buffer_init(&BufferInitDescriptor::new(data, USAGE)))
}

fn mapped_at_creation(rounds: Rounds<'_>) -> Result<Measurement> {
    let device = rounds.device;
    let descriptor = BufferDescriptor::new(SIZE as u64, USAGE).mapped_at_creation(true);
    upload(rounds, SIZE, |data| {
        let buffer = device.create_buffer(&descriptor)?;
        buffer.get_mapped_range_mut(..)?.copy_from_slice(data);
        buffer.unmap()?;
        Ok(buffer)
    })
}

fn map_write(rounds: Rounds<'_>) -> Result<Measurement> {
    let device = rounds.device;
    let source = new_buffer(device, SIZE, Usage::MAP_WRITE | Usage::COPY_SRC)?;
    update(rounds, SIZE, |buffer, data| {
        source.map_async(MapMode::Write, ..)?.wait()?;
        source.get_mapped_range_mut(..)?.copy_from_slice(data);
        source.unmap()?;
        submit(device, |encoder| encoder.copy_buffer_to_buffer(&source, 0, buffer, 0, None))
    })
}

fn staging_ring(rounds: Rounds<'_>) -> Result<Measurement> {
    let device = rounds.device;
    let mut ring = StagingRing::new(device, SIZE as u64, 2 * SIZE as u64);
    update(rounds, SIZE, |buffer, data| {
        let mut encoder = device.create_command_encoder();
        ring.write(&mut encoder, buffer, ..)?.copy_from_slice(data);
        ring.submit([encoder.finish()?]).map(drop)
    })
}

fn write_texture(rounds: Rounds<'_>) -> Result<Measurement> {
    let (queue, texture) = (rounds.device.queue(), new_texture(rounds.device)?);
    rounds.run(SIZE, |data, stopwatch| {
        stopwatch.time(|| queue.write_texture(&texture, data, Default::default(), EXTENT))?;
        queue.read_texture(&texture, EXTENT)
    })
}

fn read_buffer(rounds: Rounds<'_>) -> Result<Measurement> {
    let queue = rounds.device.queue();
    read_back(rounds, |buffer| queue.read_buffer(buffer, ..))
}

fn map_read(rounds: Rounds<'_>) -> Result<Measurement> {
    let device = rounds.device;
    let target = new_buffer(device, SIZE, Usage::MAP_READ | Usage::COPY_DST)?;
    read_back(rounds, |buffer| {
        submit(device, |encoder| encoder.copy_buffer_to_buffer(buffer, 0, &target, 0, None))?;
        target.map_async(MapMode::Read, ..)?.wait()?;
        let seen = target.get_mapped_range(..)?.to_vec();
        target.unmap()?;
        Ok(seen)
    })
}

fn read_texture(rounds: Rounds<'_>) -> Result<Measurement> {
    let (queue, texture) = (rounds.device.queue(), new_texture(rounds.device)?);
    rounds.run(SIZE, |data, stopwatch| {
        queue.write_texture(&texture, data, Default::default(), EXTENT)?;
        stopwatch.time(|| queue.read_texture(&texture, EXTENT))
    })
}

/// Measures `fill`, which returns a buffer that holds the data.
fn upload(
    rounds: Rounds<'_>,
    size: usize,
    mut fill: impl FnMut(&[u8]) -> vkstage::Result<Buffer>,
) -> Result<Measurement> {
    let queue = rounds.device.queue();
    rounds.run(size, |data, stopwatch| queue.read_buffer(&stopwatch.time(|| fill(data))?, ..))
}

/// Measures `write`, on a buffer that lasts through the rounds.
fn update(
    rounds: Rounds<'_>,
    size: usize,
    mut write: impl FnMut(&Buffer, &[u8]) -> vkstage::Result<()>,
) -> Result<Measurement> {
    let buffer = new_buffer(rounds.device, size, USAGE)?;
    upload(rounds, size, |data| write(&buffer, data).map(|()| buffer.clone()))
}

fn read_back(
    rounds: Rounds<'_>,
    read: impl Fn(&Buffer) -> vkstage::Result<Vec<u8>>,
) -> Result<Measurement> {
    let (queue, buffer) = (rounds.device.queue(), new_buffer(rounds.device, SIZE, USAGE)?);
    rounds.run(SIZE, |data, stopwatch| {
        queue.write_buffer(&buffer, 0, data)?;
        stopwatch.time(|| read(&buffer))
    })
}

/// Submits what `record` puts in an encoder.
pub fn submit(
    device: &Device,
    record: impl FnOnce(&mut CommandEncoder) -> vkstage::Result<()>,
) -> vkstage::Result<()> {
    let mut encoder = device.create_command_encoder();
    record(&mut encoder)?;
    device.queue().submit([encoder.finish()?]).map(drop)
}

pub fn new_buffer(device: &Device, size: usize, usage: Usage) -> vkstage::Result<Buffer> {
    device.create_buffer(&BufferDescriptor::new(size as u64, usage))
}

fn new_texture(device: &Device) -> vkstage::Result<Texture> {
    let usage = TextureUsage::TEXTURE_BINDING | TextureUsage::COPY_SRC | TextureUsage::COPY_DST;
    device.create_texture(&TextureDescriptor::new(EXTENT, vk::Format::R8G8B8A8_UNORM, usage))
}
