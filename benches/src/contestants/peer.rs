//! wgpu, by `Queue::write_buffer` or by `StagingBelt`.

use anyhow::{Context, Result};
use wgpu::util::StagingBelt;
use wgpu::{Buffer, BufferUsages, CommandEncoder, SubmissionIndex, Texture, TextureUsages};

use super::{Contestant, Needs, Painter};
use crate::workloads::Square;

pub struct Peer {
    device: wgpu::Device,
    queue: wgpu::Queue,
    /// The belt's chunk size, if writes go through one.
    belt_chunk: Option<u64>,
}

pub struct Lane {
    belt: Option<StagingBelt>,
    encoder: Option<CommandEncoder>,
    /// Kept from one read to the next, as a careful user would.
    readback: Option<Buffer>,
}

impl Peer {
    pub fn new(device_name: &str, needs: Needs, use_belt: bool) -> Result<Self> {
        let mut descriptor = wgpu::InstanceDescriptor::new_without_display_handle();
        descriptor.backends = wgpu::Backends::VULKAN;
        descriptor.flags = wgpu::InstanceFlags::empty();
        let adapters = pollster::block_on(
            wgpu::Instance::new(descriptor).enumerate_adapters(wgpu::Backends::VULKAN),
        );
        let adapter = adapters.into_iter().find(|adapter| adapter.get_info().name == device_name);
        let adapter = adapter.with_context(|| format!("wgpu does not offer {device_name}"))?;
        let (device, queue) = pollster::block_on(adapter.request_device(&Default::default()))?;
        // A chunk should hold a good part of a frame; a larger write gets one of its own.
        let belt_chunk = use_belt.then_some(needs.bytes_per_frame.clamp(64 << 10, 1 << 20));
        Ok(Self { device, queue, belt_chunk })
    }

    fn buffer(&self, size: u64, usage: BufferUsages, mapped_at_creation: bool) -> Buffer {
        self.device.create_buffer(&wgpu::BufferDescriptor {
            label: None,
            size,
            usage,
            mapped_at_creation,
        })
    }

    fn encoder<'a>(&self, slot: &'a mut Option<CommandEncoder>) -> &'a mut CommandEncoder {
        slot.get_or_insert_with(|| self.device.create_command_encoder(&Default::default()))
    }
}

const USAGE: BufferUsages =
    BufferUsages::VERTEX.union(BufferUsages::COPY_SRC).union(BufferUsages::COPY_DST);

impl Contestant for Peer {
    type Buffer = Buffer;
    type Lane = Lane;
    type Ticket = SubmissionIndex;

    fn lane(&self) -> Result<Lane> {
        let belt = self.belt_chunk.map(|size| StagingBelt::new(self.device.clone(), size));
        Ok(Lane { belt, encoder: None, readback: None })
    }

    fn create(&self, size: u64) -> Result<Buffer> {
        Ok(self.buffer(size, USAGE, false))
    }

    fn create_filled(&self, _: &mut Lane, data: &[u8]) -> Result<Buffer> {
        let buffer = self.buffer(data.len() as u64, USAGE, true);
        buffer.get_mapped_range_mut(..)?.copy_from_slice(data);
        buffer.unmap();
        Ok(buffer)
    }

    fn write(&self, lane: &mut Lane, buffer: &Buffer, offset: u64, data: &[u8]) -> Result<()> {
        match &mut lane.belt {
            Some(belt) => {
                let size = wgpu::BufferSize::new(data.len() as u64).context("an empty write")?;
                belt.write_buffer(self.encoder(&mut lane.encoder), buffer, offset, size)
                    .copy_from_slice(data);
            }
            None => self.queue.write_buffer(buffer, offset, data),
        }
        Ok(())
    }

    fn submit(&self, lanes: &mut [Lane], copies: &[(&Buffer, &Buffer)]) -> Result<SubmissionIndex> {
        let last = lanes.last_mut().context("no lanes")?;
        for (from, to) in copies {
            self.encoder(&mut last.encoder).copy_buffer_to_buffer(from, 0, to, 0, None);
        }
        lanes.iter_mut().filter_map(|lane| lane.belt.as_mut()).for_each(StagingBelt::finish);
        let index = self
            .queue
            .submit(lanes.iter_mut().filter_map(|lane| Some(lane.encoder.take()?.finish())));
        lanes.iter_mut().filter_map(|lane| lane.belt.as_mut()).for_each(StagingBelt::recall);
        index.context("wgpu refused the submit")
    }

    fn wait(&self, index: SubmissionIndex) -> Result<()> {
        self.device.poll(wgpu::PollType::Wait { submission_index: Some(index), timeout: None })?;
        Ok(())
    }

    fn read(&self, lane: &mut Lane, buffer: &Buffer, out: &mut [u8]) -> Result<()> {
        let size = out.len() as u64;
        let readback = lane.readback.take().filter(|readback| readback.size() == size);
        let readback = readback.unwrap_or_else(|| {
            self.buffer(size, BufferUsages::MAP_READ | BufferUsages::COPY_DST, false)
        });
        let index = self.submit(std::slice::from_mut(lane), &[(buffer, &readback)])?;
        // A failed map shows as an error from the view below.
        readback.map_async(wgpu::MapMode::Read, .., drop);
        self.wait(index)?;
        out.copy_from_slice(&readback.get_mapped_range(..)?);
        readback.unmap();
        lane.readback = Some(readback);
        Ok(())
    }
}

impl Painter for Peer {
    type Texture = Texture;

    fn create_texture(&self, side: u32, mip_level_count: u32) -> Result<Texture> {
        Ok(self.device.create_texture(&wgpu::TextureDescriptor {
            label: None,
            size: extent(side),
            mip_level_count,
            sample_count: 1,
            dimension: wgpu::TextureDimension::D2,
            format: wgpu::TextureFormat::Rgba8Unorm,
            usage: TextureUsages::COPY_SRC
                | TextureUsages::COPY_DST
                | TextureUsages::TEXTURE_BINDING,
            view_formats: &[],
            texture_binding_view_dimension: None,
        }))
    }

    fn write_square(
        &self,
        lane: &mut Lane,
        texture: &Texture,
        square: &Square,
        data: &[u8],
    ) -> Result<()> {
        let (to, size, row) = (corner(texture, square), extent(square.side), square.row_size());
        let Some(belt) = &mut lane.belt else {
            self.queue.write_texture(to, data, rows(0, row), size);
            return Ok(());
        };
        let pitch = row.next_multiple_of(ROW_ALIGNMENT);
        let bytes = |count: usize| wgpu::BufferSize::new(count as u64).context("an empty write");
        let slice = belt.allocate(bytes(pitch * square.side as usize)?, bytes(8)?);
        let mut view = slice.get_mapped_range_mut()?;
        for (index, bytes) in data.chunks(row).enumerate() {
            view.slice(index * pitch..index * pitch + row).copy_from_slice(bytes);
        }
        let from = wgpu::TexelCopyBufferInfo {
            buffer: slice.buffer(),
            layout: rows(slice.offset(), pitch),
        };
        self.encoder(&mut lane.encoder).copy_buffer_to_texture(from, to, size);
        Ok(())
    }

    fn read_square(&self, lane: &mut Lane, texture: &Texture, square: &Square) -> Result<Vec<u8>> {
        let pitch = square.row_size().next_multiple_of(ROW_ALIGNMENT);
        let mut padded = vec![0; pitch * square.side as usize];
        let buffer = self.create(padded.len() as u64)?;
        let to = wgpu::TexelCopyBufferInfo { buffer: &buffer, layout: rows(0, pitch) };
        self.encoder(&mut lane.encoder).copy_texture_to_buffer(
            corner(texture, square),
            to,
            extent(square.side),
        );
        self.read(lane, &buffer, &mut padded)?;
        Ok(padded.chunks(pitch).flat_map(|row| &row[..square.row_size()]).copied().collect())
    }
}

const ROW_ALIGNMENT: usize = wgpu::COPY_BYTES_PER_ROW_ALIGNMENT as usize;

fn extent(side: u32) -> wgpu::Extent3d {
    wgpu::Extent3d { width: side, height: side, depth_or_array_layers: 1 }
}

fn rows(offset: u64, pitch: usize) -> wgpu::TexelCopyBufferLayout {
    wgpu::TexelCopyBufferLayout { offset, bytes_per_row: Some(pitch as u32), rows_per_image: None }
}

fn corner<'a>(texture: &'a Texture, square: &Square) -> wgpu::TexelCopyTextureInfo<'a> {
    let origin = wgpu::Origin3d { x: square.corner[0], y: square.corner[1], z: 0 };
    wgpu::TexelCopyTextureInfo { mip_level: square.mip, origin, ..texture.as_image_copy() }
}
