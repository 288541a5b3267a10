//! vkstage, with its default options.

use anyhow::Result;
use vkstage::emulator::{Emulator, GpuLayout};
use vkstage::{Buffer, BufferDescriptor, Device, DeviceDescriptor, Queue, Submission, Usage};

use super::Contestant;

const USAGE: Usage = Usage::VERTEX.union(Usage::COPY_SRC).union(Usage::COPY_DST);

pub struct Ours {
    pub device: Device,
    queue: Queue,
}

impl Ours {
    pub fn direct() -> Result<Self> {
        Self::open(DeviceDescriptor::default())
    }

    pub fn staged() -> Result<Self> {
        let emulator = Emulator::new(GpuLayout::builtin("nvidia")?)?;
        emulator.set_poison(false);
        Self::open(DeviceDescriptor::default().entry(emulator.entry()))
    }

    fn open(descriptor: DeviceDescriptor<'_>) -> Result<Self> {
        let device = Device::new(&descriptor)?;
        Ok(Self { queue: device.queue(), device })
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
}
