//! vkstage, with its default options.

use anyhow::{Context, Result};
use ash::vk;
use serde::Serialize;
use vkstage::emulator::{Emulator, GpuLayout};
use vkstage::{
    Access, Buffer, BufferDescriptor, BufferWrite, Device, DeviceDescriptor, FrameRing,
    FrameRingDescriptor, Queue, Submission, TexelCopyTextureInfo, Texture, TextureDescriptor,
    TextureUsage, Usage,
};

use super::{Contestant, Name, Needs, Painter, Writes};
use crate::workloads::Square;

const USAGE: Usage = Usage::VERTEX.union(Usage::COPY_SRC).union(Usage::COPY_DST);

/// What hardware charges for.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Calls {
    pub submits: f64,
    pub barriers: f64,
    /// Copies, fills, clears and dispatches.
    pub commands: f64,
    pub allocations: f64,
}

pub struct Ours {
    pub device: Device,
    queue: Queue,
    emulator: Option<Emulator>,
    ring: Option<FrameRing>,
}

impl Ours {
    /// `name` is direct or staged. To be counted, direct too runs on an emulator, of its own layout.
    pub fn new(name: Name, is_counted: bool) -> Result<Self> {
        Self::on(match name {
            // With a second queue, the emulator would spend its time checking each region against it.
            Name::Staged => Some(GpuLayout::builtin("nvidia")?.queue_families(&[])),
            _ if is_counted => Some(GpuLayout::from_device(&Device::new(&Default::default())?)),
            _ => None,
        })
    }

    pub fn on(layout: Option<GpuLayout>) -> Result<Self> {
        let mut descriptor = DeviceDescriptor::default();
        let emulator = layout.map(Emulator::new).transpose()?;
        if let Some(emulator) = &emulator {
            emulator.set_poison(false);
            descriptor = descriptor.entry(emulator.entry());
        }
        let device = Device::new(&descriptor)?;
        Ok(Self { queue: device.queue(), device, emulator, ring: None })
    }

    pub fn with_ring(self, needs: Needs) -> Result<Self> {
        let usage = Usage::VERTEX | Usage::UNIFORM | Usage::COPY_SRC;
        let ring =
            self.device.create_frame_ring(&FrameRingDescriptor::new(needs.buffer_bytes, usage))?;
        Ok(Self { ring: Some(ring), ..self })
    }
}

impl Contestant for Ours {
    type Buffer = Buffer;
    type Lane = ();
    type Ticket = Submission;

    fn lane(&self) -> Result<()> {
        Ok(())
    }

    fn create(&self, size: u64) -> Result<Buffer> {
        Ok(self.device.create_buffer(&BufferDescriptor::new(size, USAGE))?)
    }

    fn create_filled(&self, (): &mut (), data: &[u8]) -> Result<Buffer> {
        let descriptor = BufferDescriptor::new(data.len() as u64, USAGE).mapped_at_creation(true);
        let buffer = self.device.create_buffer(&descriptor)?;
        buffer.get_mapped_range_mut(..)?.copy_from_slice(data);
        buffer.unmap()?;
        Ok(buffer)
    }

    fn write(&self, (): &mut (), buffer: &Buffer, offset: u64, data: &[u8]) -> Result<()> {
        Ok(self.queue.write_buffer(buffer, offset, data)?)
    }

    fn submit(&self, _: &mut [()], copies: &[(&Buffer, &Buffer)]) -> Result<Submission> {
        let mut encoder = self.device.create_command_encoder();
        for (from, to) in copies {
            encoder.copy_buffer_to_buffer(from, 0, to, 0, None)?;
        }
        Ok(self.queue.submit([encoder.finish()?])?)
    }

    fn wait(&self, submission: Submission) -> Result<()> {
        Ok(submission.wait()?)
    }

    fn read(&self, (): &mut (), buffer: &Buffer, out: &mut [u8]) -> Result<()> {
        Ok(self.queue.read_buffer_into(buffer, 0, out)?)
    }

    fn write_at_once<'a>(
        &self,
        (): &mut (),
        buffers: &[Buffer],
        writes: impl Writes<'a>,
    ) -> Result<()> {
        let writes =
            writes.map(|(it, data)| BufferWrite::new(&buffers[it.buffer], it.offset, data));
        Ok(self.queue.write_buffers(&Vec::from_iter(writes))?)
    }

    fn stream<'a>(
        &self,
        (): &mut (),
        [_, copies]: [&[Buffer]; 2],
        writes: impl Writes<'a>,
    ) -> Result<Submission> {
        let ring = self.ring.as_ref().context("there is no ring")?;
        let mut encoder = self.device.create_command_encoder();
        let frame = encoder.use_frame_ring(ring)?;
        let declare =
            |copy| Ok((encoder.use_buffer(copy, .., Access::TRANSFER_WRITE)?, Vec::new()));
        let mut targets: Vec<_> = copies.iter().map(declare).collect::<Result<_>>()?;
        for (write, data) in writes {
            let (from, (to, regions)) = (frame.push(data)?, &mut targets[write.buffer]);
            regions.push(vk::BufferCopy {
                src_offset: from.offset,
                dst_offset: to.offset + write.offset,
                size: from.size,
            });
        }
        let (device, from) = (&self.device.raw().device, ring.raw().buffer);
        // SAFETY: the ring and the targets are declared, and the regions are disjoint and in bounds.
        unsafe {
            encoder.record_raw(|commands| {
                targets.iter().for_each(|(to, regions)| {
                    device.cmd_copy_buffer(commands, from, to.buffer, regions)
                });
            })
        }?;
        Ok(self.queue.submit([encoder.finish()?])?)
    }

    fn staging(&self) -> Option<u64> {
        Some(self.device.memory_report().staging().allocated)
    }

    fn calls(&self) -> Option<Calls> {
        let it = self.emulator.as_ref()?.counts();
        let transfers =
            it.copy_commands + it.image_copies + it.buffer_updates + it.fills + it.image_clears;
        Some(Calls {
            submits: it.submits as f64,
            barriers: it.barriers as f64,
            commands: (transfers + self.device.counters().scatter_dispatches) as f64,
            allocations: it.allocations as f64,
        })
    }
}

impl Painter for Ours {
    type Texture = Texture;

    fn create_texture(&self, side: u32, mips: u32) -> Result<Texture> {
        let usage = TextureUsage::COPY_SRC | TextureUsage::COPY_DST | TextureUsage::TEXTURE_BINDING;
        let descriptor = TextureDescriptor::new([side, side, 1], vk::Format::R8G8B8A8_UNORM, usage);
        Ok(self.device.create_texture(&descriptor.mip_level_count(mips))?)
    }

    fn write_square(
        &self,
        (): &mut (),
        texture: &Texture,
        square: &Square,
        data: &[u8],
    ) -> Result<()> {
        let (corner, size) = locate(texture, square);
        Ok(self.queue.write_texture(corner, data, Default::default(), size)?)
    }

    fn read_square(&self, (): &mut (), texture: &Texture, square: &Square) -> Result<Vec<u8>> {
        let (corner, size) = locate(texture, square);
        Ok(self.queue.read_texture(corner, size)?)
    }
}

fn locate<'a>(texture: &'a Texture, square: &Square) -> (TexelCopyTextureInfo<'a>, [u32; 3]) {
    let Square { mip, corner: [x, y], side, .. } = *square;
    (TexelCopyTextureInfo::new(texture).mip_level(mip).origin([x, y, 0]), [side, side, 1])
}
