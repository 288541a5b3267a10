//! Plays a scenario on wgpu for `scripts/measure-browsers`, and prints in hex what each read gave.

use std::collections::HashMap;
use std::ops::BitOr;

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;
use serde_json::Value;
use wgpu::{Buffer, BufferUsages, CommandBuffer, CommandEncoder, MapMode, Texture, TextureUsages};

const TEXEL_BYTES: u32 = 4;

struct Player {
    device: wgpu::Device,
    queue: wgpu::Queue,
    buffers: HashMap<String, Buffer>,
    textures: HashMap<String, Texture>,
    encoded: HashMap<String, CommandBuffer>,
}

fn main() -> Result<()> {
    let path = std::env::args().nth(1).context("give a scenario's file")?;
    let scenario: Value = serde_json::from_slice(&std::fs::read(path)?)?;
    let mut descriptor = wgpu::InstanceDescriptor::new_without_display_handle();
    descriptor.backends = wgpu::Backends::VULKAN;
    descriptor.flags = wgpu::InstanceFlags::empty();
    let instance = wgpu::Instance::new(descriptor);
    let adapter = pollster::block_on(instance.request_adapter(&Default::default()))?;
    let (device, queue) = pollster::block_on(adapter.request_device(&Default::default()))?;
    let (buffers, textures, encoded) = Default::default();
    let mut player = Player { device, queue, buffers, textures, encoded };

    // Start-up work is over before the first step.
    player.submit([])?;
    player.wait()?;
    for step in field::<Vec<Value>>(&scenario, "steps")? {
        player.play(&step).with_context(|| step.to_string())?;
    }
    player.wait()
}

impl Player {
    fn play(&mut self, step: &Value) -> Result<()> {
        let offset = step["offset"].as_u64().unwrap_or(0);
        match field::<String>(step, "op")?.as_str() {
            "createBuffer" => {
                let usage = flags(step, BufferUsages::from_name)?;
                let buffer = self.device.create_buffer(&wgpu::BufferDescriptor {
                    mapped_at_creation: step["mappedAtCreation"] == true,
                    ..buffer_descriptor(field(step, "size")?, usage)
                });
                self.buffers.insert(field(step, "buffer")?, buffer);
            }
            "createTexture" => {
                let texture = self.device.create_texture(&wgpu::TextureDescriptor {
                    label: None,
                    size: extent(step)?,
                    mip_level_count: field(step, "mipLevelCount")?,
                    sample_count: 1,
                    dimension: wgpu::TextureDimension::D2,
                    format: wgpu::TextureFormat::Rgba8Unorm,
                    usage: flags(step, TextureUsages::from_name)?,
                    view_formats: &[],
                    texture_binding_view_dimension: None,
                });
                self.textures.insert(field(step, "texture")?, texture);
            }
            "writeBuffer" => {
                self.queue.write_buffer(
                    self.buffer(step, "buffer")?,
                    offset,
                    &data(&step["data"])?,
                );
            }
            "writeTexture" => {
                let (size, texels) = (extent(step)?, data(&step["data"])?);
                let rows = rows(size.width * TEXEL_BYTES);
                self.queue.write_texture(self.mip_level(step)?, &texels, rows, size);
            }
            "encode" => {
                let mut encoder = self.device.create_command_encoder(&Default::default());
                for copy in field::<Vec<Value>>(step, "commands")? {
                    encoder.copy_buffer_to_buffer(
                        self.buffer(&copy, "source")?,
                        field(&copy, "sourceOffset")?,
                        self.buffer(&copy, "destination")?,
                        field(&copy, "destinationOffset")?,
                        copy["size"].as_u64(),
                    );
                }
                self.encoded.insert(field(step, "commandBuffer")?, encoder.finish());
            }
            "submit" => {
                let names: Vec<String> = field(step, "commandBuffers")?;
                let list: Option<Vec<_>> = names.iter().map(|it| self.encoded.remove(it)).collect();
                self.submit(list.context("no such command buffer")?)?;
            }
            "mapAsync" => {
                let mode = if step["mode"] == "READ" { MapMode::Read } else { MapMode::Write };
                // A failed map shows as an error from the view.
                self.buffer(step, "buffer")?.map_async(mode, offset.., drop);
            }
            "awaitMap" => self.wait()?,
            "getMappedRange" => {
                let buffer = self.buffer(step, "buffer")?;
                let range = offset..step["size"].as_u64().map_or(buffer.size(), |it| offset + it);
                // wgpu's views are for writing or for reading, never both.
                match step.get("write") {
                    Some(it) => buffer.get_mapped_range_mut(range)?.copy_from_slice(&data(it)?),
                    None => print_hex(&buffer.get_mapped_range(range)?),
                }
            }
            "unmap" => self.buffer(step, "buffer")?.unmap(),
            "readBuffer" => {
                let from = self.buffer(step, "buffer")?;
                print_hex(&self.read(from.size(), |encoder, to| {
                    encoder.copy_buffer_to_buffer(from, 0, to, 0, None);
                })?);
            }
            "readTexture" => {
                let (from, size) = (self.mip_level(step)?, extent(step)?);
                let row = size.width * TEXEL_BYTES;
                let pitch = row.next_multiple_of(wgpu::COPY_BYTES_PER_ROW_ALIGNMENT);
                let padded = self.read((pitch * size.height).into(), |encoder, buffer| {
                    let to = wgpu::TexelCopyBufferInfo { buffer, layout: rows(pitch) };
                    encoder.copy_texture_to_buffer(from, to, size);
                })?;
                let rows = padded.chunks(pitch as usize).map(|it| &it[..row as usize]);
                print_hex(&Vec::from_iter(rows).concat());
            }
            other => bail!("WebGPU has no {other}"),
        }
        Ok(())
    }

    fn buffer(&self, step: &Value, key: &str) -> Result<&Buffer> {
        self.buffers.get(&field::<String>(step, key)?).context("no such buffer")
    }

    fn mip_level(&self, step: &Value) -> Result<wgpu::TexelCopyTextureInfo<'_>> {
        let texture = self.textures.get(&field::<String>(step, "texture")?);
        let mip_level = step["mipLevel"].as_u64().unwrap_or(0) as u32;
        let whole = texture.context("no such texture")?.as_image_copy();
        Ok(wgpu::TexelCopyTextureInfo { mip_level, ..whole })
    }

    /// WebGPU's only way to read: `copy` fills a new mappable buffer.
    fn read(&self, size: u64, copy: impl FnOnce(&mut CommandEncoder, &Buffer)) -> Result<Vec<u8>> {
        let usage = BufferUsages::MAP_READ | BufferUsages::COPY_DST;
        let buffer = self.device.create_buffer(&buffer_descriptor(size, usage));
        let mut encoder = self.device.create_command_encoder(&Default::default());
        copy(&mut encoder, &buffer);
        self.submit([encoder.finish()])?;
        buffer.map_async(MapMode::Read, .., drop);
        self.wait()?;
        Ok(buffer.get_mapped_range(..)?.to_vec())
    }

    fn submit(&self, list: impl IntoIterator<Item = CommandBuffer>) -> Result<()> {
        self.queue.submit(list).map(drop).context("wgpu refused the submit")
    }

    fn wait(&self) -> Result<()> {
        self.device.poll(wgpu::PollType::wait_indefinitely())?;
        Ok(())
    }
}

fn field<T: DeserializeOwned>(object: &Value, key: &str) -> Result<T> {
    T::deserialize(&object[key]).with_context(|| format!("bad \"{key}\""))
}

fn flags<F: BitOr<Output = F>>(step: &Value, by_name: fn(&str) -> Option<F>) -> Result<F> {
    let names: Vec<String> = field(step, "usage")?;
    let each = names.iter().map(|name| by_name(name));
    each.reduce(|all, one| Some(all? | one?)).flatten().context("bad \"usage\"")
}

fn extent(step: &Value) -> Result<wgpu::Extent3d> {
    let [width, height] = field(step, "size")?;
    Ok(wgpu::Extent3d { width, height, depth_or_array_layers: 1 })
}

fn buffer_descriptor(size: u64, usage: BufferUsages) -> wgpu::BufferDescriptor<'static> {
    wgpu::BufferDescriptor { label: None, size, usage, mapped_at_creation: false }
}

fn rows(pitch: u32) -> wgpu::TexelCopyBufferLayout {
    wgpu::TexelCopyBufferLayout { bytes_per_row: Some(pitch), ..Default::default() }
}

/// The case format's hex, or its seeded bytes.
fn data(value: &Value) -> Result<Vec<u8>> {
    if let Some(hex) = value.as_str() {
        let digits = hex.replace(' ', "");
        let byte = |pair| Ok(u8::from_str_radix(str::from_utf8(pair)?, 16)?);
        return digits.as_bytes().chunks(2).map(byte).collect();
    }
    let (seed, length): (u32, u32) = (field(value, "seed")?, field(value, "length")?);
    Ok((seed..seed + length).map(|it| (it.wrapping_mul(2_654_435_761) >> 24) as u8).collect())
}

fn print_hex(bytes: &[u8]) {
    println!("{}", String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))));
}
