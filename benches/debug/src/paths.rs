//! The calls that move many bytes at once.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use vkstage::ash::vk;
use vkstage::*;

pub const SIZE: usize = 16 << 20;

const COPY: Usage = Usage::COPY_SRC.union(Usage::COPY_DST);

pub struct Path {
    pub name: &'static str,
    /// How many times the timed calls must pass over the bytes, on direct, staged and uncached
    /// memory. Zeroing is a pass, and so is a software driver's copy that the calls wait for.
    pub copies: [u32; 3],
    pub run: fn(&mut Subject) -> Result<Duration>,
}

const fn path(
    name: &'static str,
    copies: [u32; 3],
    run: fn(&mut Subject) -> Result<Duration>,
) -> Path {
    Path { name, copies, run }
}

pub const PATHS: &[Path] = &[
    path("write_buffer", [1; 3], |it| it.write(|| it.queue.write_buffer(&it.buffer, 0, it.data))),
    path("write_buffers", [1; 3], |it| {
        it.write(|| it.queue.write_buffers(&[BufferWrite::new(&it.buffer, 0, it.data)]))
    }),
    path("write_buffer_with", [1; 3], |it| {
        it.write(|| it.queue.write_buffer_with(&it.buffer, .., |writer| writer.write(it.data)))
    }),
    path("write_buffer, over scattered small writes", [1; 3], over_scattered_writes),
    path("write_buffer in an encoder", [1; 3], in_an_encoder),
    path("create_buffer_init", [1; 3], |it| {
        it.create(|| it.device.create_buffer_init(&BufferInitDescriptor::new(it.data, COPY)))
    }),
    path("mapped at creation", [2, 2, 3], mapped_at_creation),
    path("map for writing", [1, 1, 2], map_for_writing),
    path("map for reading", [1, 1, 2], map_for_reading),
    path("frame ring push", [1; 3], push),
    path("write_texture, tight rows", [1; 3], |it| write_texture(it, 2048, 0)),
    path("write_texture, padded rows of 8 KiB", [1; 3], |it| write_texture(it, 2048, 256)),
    path("write_texture, padded rows of 1 KiB", [1; 3], |it| write_texture(it, 256, 256)),
    path("write_texture, padded rows of 256 B", [1; 3], |it| write_texture(it, 64, 256)),
    path("read_buffer_into", [1, 2, 2], |it| read(it, SIZE)),
    path("read_buffer_into, never written", [1, 2, 2], |it| read(it, 0)),
    path("read_buffer in an encoder", [2; 3], read_in_an_encoder),
    path("read_texture", [3; 3], read_texture),
    path("load_buffer from a slice", [1, 2, 1], |it| load(it, LoadSource::slice(it.data))),
    path("load_buffer from a reader", [2, 3, 2], |it| load(it, LoadSource::reader(it.data))),
    path("load_buffer from a file", [1, 2, 1], |it| {
        load(it, LoadSource::file(it.file.clone(), 0..SIZE as u64))
    }),
    path("load_texture from a slice", [2; 3], load_texture),
];

/// A device, and what one path keeps from round to round.
pub struct Subject {
    pub device: Device,
    pub data: &'static [u8],
    /// Whether this round reads its result back.
    pub is_checked: bool,
    queue: Queue,
    buffer: Buffer,
    mappable: Option<Buffer>,
    ring: FrameRing,
    loader: Loader,
    file: Arc<File>,
    out: Vec<u8>,
}

impl Subject {
    pub fn new(device: Device, data: &'static [u8]) -> Result<Self> {
        let mut file = tempfile::tempfile()?;
        file.write_all(data)?;
        Ok(Self {
            data,
            is_checked: true,
            queue: device.queue(),
            buffer: device.create_buffer(&descriptor(COPY))?,
            mappable: None,
            ring: device
                .create_frame_ring(&FrameRingDescriptor::new(SIZE as u64, Usage::VERTEX))?,
            loader: device.create_loader(&LoaderDescriptor::default())?,
            file: Arc::new(file),
            out: vec![1; SIZE],
            device,
        })
    }

    /// Times a call that gives a buffer with the data in it.
    fn create(&self, call: impl FnOnce() -> vkstage::Result<Buffer>) -> Result<Duration> {
        let (buffer, time) = timed(call)?;
        self.check(&buffer).map(|()| time)
    }

    /// Times a call that writes the data to the subject's buffer.
    fn write(&self, call: impl FnOnce() -> vkstage::Result<()>) -> Result<Duration> {
        self.create(|| call().map(|()| self.buffer.clone()))
    }

    fn check(&self, buffer: &Buffer) -> Result<()> {
        let is_right =
            !self.is_checked || self.queue.read_buffer::<u8>(buffer, ..SIZE as u64)? == self.data;
        ensure!(is_right, "the buffer has the wrong bytes");
        Ok(())
    }

    fn mappable(&mut self, usage: Usage) -> Result<Buffer> {
        match &self.mappable {
            Some(buffer) => Ok(buffer.clone()),
            None => {
                Ok(self.mappable.insert(self.device.create_buffer(&descriptor(usage))?).clone())
            }
        }
    }
}

fn timed<T>(call: impl FnOnce() -> vkstage::Result<T>) -> Result<(T, Duration)> {
    let start = Instant::now();
    Ok((call()?, start.elapsed()))
}

fn descriptor(usage: Usage) -> BufferDescriptor<'static> {
    BufferDescriptor::new(SIZE as u64, usage)
}

/// An array of square RGBA8 layers that holds all the data.
fn texture_descriptor(side: u32) -> TextureDescriptor<'static> {
    let size = [side, side, SIZE as u32 / 4 / side / side];
    let usage = TextureUsage::COPY_SRC | TextureUsage::COPY_DST;
    TextureDescriptor::new(size, vk::Format::R8G8B8A8_UNORM, usage)
}

/// After many small writes, the library has a bit for each word of a buffer that is not yet full.
fn over_scattered_writes(it: &mut Subject) -> Result<Duration> {
    if it.is_checked {
        it.buffer = it.device.create_buffer(&BufferDescriptor::new(SIZE as u64 + 4, COPY))?;
        for offset in (0..SIZE as u64).step_by(512) {
            it.queue.write_buffer(&it.buffer, offset, &[0u32])?;
        }
    }
    it.write(|| it.queue.write_buffer(&it.buffer, 0, it.data))
}

fn in_an_encoder(it: &mut Subject) -> Result<Duration> {
    let mut encoder = it.device.create_command_encoder();
    let ((), time) = timed(|| encoder.write_buffer(&it.buffer, 0, it.data))?;
    it.queue.submit([encoder.finish()?])?;
    it.check(&it.buffer).map(|()| time)
}

fn mapped_at_creation(it: &mut Subject) -> Result<Duration> {
    it.create(|| {
        let buffer = it.device.create_buffer(&descriptor(COPY).mapped_at_creation(true))?;
        buffer.get_mapped_range_mut(..)?.copy_from_slice(it.data);
        buffer.unmap().map(|()| buffer)
    })
}

fn map_for_writing(it: &mut Subject) -> Result<Duration> {
    let buffer = it.mappable(Usage::MAP_WRITE | Usage::COPY_SRC)?;
    it.create(|| {
        buffer.map_async(MapMode::Write, ..)?.wait()?;
        buffer.get_mapped_range_mut(..)?.copy_from_slice(it.data);
        buffer.unmap().map(|()| buffer)
    })
}

fn map_for_reading(it: &mut Subject) -> Result<Duration> {
    let buffer = it.mappable(Usage::MAP_READ | Usage::COPY_DST)?;
    it.queue.write_buffer(&buffer, 0, it.data)?;
    it.queue.submit([])?.wait()?;
    let ((), time) = timed(|| {
        buffer.map_async(MapMode::Read, ..)?.wait()?;
        it.out.copy_from_slice(&buffer.get_mapped_range(..)?);
        buffer.unmap()
    })?;
    ensure!(it.out == it.data, "the view has the wrong bytes");
    Ok(time)
}

/// Only raw commands can read a ring, so this path alone is not read back.
fn push(it: &mut Subject) -> Result<Duration> {
    let mut encoder = it.device.create_command_encoder();
    let (_, time) = timed(|| encoder.use_frame_ring(&it.ring)?.push(it.data))?;
    it.queue.submit([encoder.finish()?])?.wait()?;
    Ok(time)
}

fn write_texture(it: &mut Subject, side: u32, padding: u32) -> Result<Duration> {
    let (descriptor, row) = (texture_descriptor(side), 4 * side as usize);
    if it.is_checked {
        it.out = Vec::from_iter(it.data.chunks(row)).join(&vec![0; padding as usize][..]);
    }
    let texture = it.device.create_texture(&descriptor)?;
    let layout = TexelCopyBufferLayout::default().bytes_per_row(4 * side + padding);
    let ((), time) = timed(|| it.queue.write_texture(&texture, &it.out, layout, descriptor.size))?;
    check_texture(it, &texture, descriptor.size).map(|()| time)
}

fn check_texture(it: &Subject, texture: &Texture, size: [u32; 3]) -> Result<()> {
    let is_right = !it.is_checked || it.queue.read_texture::<u8>(texture, size)? == it.data;
    ensure!(is_right, "the texture has the wrong bytes");
    Ok(())
}

/// Reads a new buffer, of which the first `written` bytes have been written.
fn read(it: &mut Subject, written: usize) -> Result<Duration> {
    let buffer = it.device.create_buffer(&descriptor(COPY))?;
    it.queue.write_buffer(&buffer, 0, &it.data[..written])?;
    it.queue.submit([])?.wait()?;
    let ((), time) = timed(|| it.queue.read_buffer_into(&buffer, 0, &mut it.out))?;
    let (data, zeros) = it.out.split_at(written);
    ensure!(data == &it.data[..written] && zeros == vec![0; zeros.len()], "wrong bytes were read");
    Ok(time)
}

fn read_in_an_encoder(it: &mut Subject) -> Result<Duration> {
    it.queue.write_buffer(&it.buffer, 0, it.data)?;
    it.queue.submit([])?.wait()?;
    let ((), time) = timed(|| {
        let mut encoder = it.device.create_command_encoder();
        let request = encoder.read_buffer(&it.buffer, ..)?;
        it.queue.submit([encoder.finish()?])?;
        request.wait_into(&mut it.out)
    })?;
    ensure!(it.out == it.data, "wrong bytes were read");
    Ok(time)
}

fn read_texture(it: &mut Subject) -> Result<Duration> {
    let descriptor = texture_descriptor(2048);
    let texture = it.device.create_texture(&descriptor)?;
    it.queue.write_texture(&texture, it.data, Default::default(), descriptor.size)?;
    it.queue.submit([])?.wait()?;
    let (texels, time) = timed(|| it.queue.read_texture::<u8>(&texture, descriptor.size))?;
    ensure!(texels == it.data, "wrong bytes were read");
    Ok(time)
}

fn load(it: &Subject, source: LoadSource) -> Result<Duration> {
    it.create(|| it.loader.load_buffer(&descriptor(COPY), source)?.wait())
}

fn load_texture(it: &mut Subject) -> Result<Duration> {
    let (descriptor, source) = (texture_descriptor(2048), LoadSource::slice(it.data));
    let (texture, time) =
        timed(|| it.loader.load_texture(&descriptor, TexelOrder::MipMajor, source)?.wait())?;
    check_texture(it, &texture, descriptor.size).map(|()| time)
}
