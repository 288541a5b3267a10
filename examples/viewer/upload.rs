//! Seven ways to get a frame's vertices to the GPU.
//!
//! None of them records a barrier, picks a memory type or asks whether the GPU still needs a
//! buffer.

use anyhow::Result;
use vkstage::{
    Buffer, BufferDescriptor, CommandEncoder, Device, FrameRing, FrameRingDescriptor, MapMode,
    StagingRing, Usage,
};

use crate::renderer::FRAMES_IN_FLIGHT;
use crate::scene::{Geometry, Scene};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Method {
    #[value(alias = "1")]
    WriteBuffer = 1,
    #[value(alias = "2")]
    MappedAtCreation,
    #[value(alias = "3")]
    NewStaging,
    #[value(alias = "4")]
    RemappedStaging,
    #[value(alias = "5")]
    StagingRing,
    #[value(alias = "6")]
    Compute,
    #[value(alias = "7")]
    FrameRing,
}

impl Method {
    pub fn description(self) -> &'static str {
        match self {
            Self::WriteBuffer => "write_buffer",
            Self::MappedAtCreation => "new buffer, mapped at creation",
            Self::NewStaging => "new staging buffer each frame",
            Self::RemappedStaging => "one staging buffer, re-mapped",
            Self::StagingRing => "staging ring",
            Self::Compute => "compute shader, indirect draw",
            Self::FrameRing => "frame ring",
        }
    }

    /// Whether it copies through buffers of the program's own, which the library's count of staged
    /// bytes leaves out.
    pub fn has_own_staging(self) -> bool {
        matches!(self, Self::NewStaging | Self::RemappedStaging | Self::StagingRing)
    }
}

const STAGING: Usage = Usage::MAP_WRITE.union(Usage::COPY_SRC);

/// What the methods keep from frame to frame.
pub struct Uploader {
    device: Device,
    /// A vertex buffer for each frame in flight, so that the first is always idle.
    destinations: Vec<Buffer>,
    staging: Buffer,
    ring: StagingRing,
    /// Made at first use, because all of it is allocated and zeroed at once.
    frame_ring: Option<FrameRing>,
    capacity: u64,
}

impl Uploader {
    /// Makes room for `capacity` bytes a frame.
    pub fn new(device: &Device, capacity: u64) -> Result<Self> {
        let create = |usage, label| {
            device.create_buffer(&BufferDescriptor::new(capacity, usage).label(label))
        };
        Ok(Self {
            device: device.clone(),
            destinations: (0..FRAMES_IN_FLIGHT)
                .map(|_| create(Usage::VERTEX | Usage::COPY_DST, "vertices"))
                .collect::<Result<_, _>>()?,
            staging: create(STAGING, "re-mapped staging")?,
            ring: StagingRing::new(device, capacity, FRAMES_IN_FLIGHT as u64 * capacity),
            frame_ring: None,
            capacity,
        })
    }

    /// Makes the scene's vertices ready for the commands that `encoder` records next. Submit it
    /// before the next call.
    pub fn upload(
        &mut self,
        method: Method,
        scene: &dyn Scene,
        encoder: &mut CommandEncoder,
    ) -> Result<Geometry> {
        self.destinations.rotate_left(1);
        let data = scene.vertices();
        let vertices = match method {
            Method::WriteBuffer => self.write_buffer(data)?,
            Method::MappedAtCreation => self.mapped_at_creation(data, Usage::VERTEX)?,
            Method::NewStaging => self.new_staging(data, encoder)?,
            Method::RemappedStaging => self.remapped_staging(data, encoder)?,
            Method::StagingRing => self.staging_ring(data, encoder)?,
            // Method 6. Upload no vertices at all. A shader makes them, and counts them for an
            // indirect draw. See scene/generator.rs.
            Method::Compute => return scene.generate(encoder),
            Method::FrameRing => return self.frame_ring(data, encoder),
        };
        Ok(Geometry::Uploaded { vertices, size: data.len() as u64 })
    }

    /// Method 1. Let the library choose. An idle buffer in unified memory is written in place, and
    /// any other goes through staging that is reused.
    fn write_buffer(&self, data: &[u8]) -> Result<Buffer> {
        let vertices = self.destinations[0].clone();
        self.device.queue().write_buffer(&vertices, 0, data)?;
        Ok(vertices)
    }

    /// Method 2. Make a new buffer each frame. It can be dropped as soon as its draw is recorded:
    /// the library frees it when the GPU is done.
    fn mapped_at_creation(&self, data: &[u8], usage: Usage) -> Result<Buffer> {
        let descriptor = BufferDescriptor::new(data.len() as u64, usage).mapped_at_creation(true);
        let buffer = self.device.create_buffer(&descriptor.label("one frame's vertices"))?;
        buffer.get_mapped_range_mut(..)?.copy_from_slice(data);
        buffer.unmap()?;
        Ok(buffer)
    }

    /// Method 3. Make a new staging buffer each frame, and have the GPU copy from it.
    fn new_staging(&self, data: &[u8], encoder: &mut CommandEncoder) -> Result<Buffer> {
        let vertices = self.destinations[0].clone();
        let staging = self.mapped_at_creation(data, STAGING)?;
        encoder.copy_buffer_to_buffer(&staging, 0, &vertices, 0, None)?;
        Ok(vertices)
    }

    /// Method 4. Keep one staging buffer. Mapping it waits until the last frame has finished.
    fn remapped_staging(&self, data: &[u8], encoder: &mut CommandEncoder) -> Result<Buffer> {
        let (vertices, size) = (self.destinations[0].clone(), data.len() as u64);
        self.staging.map_async(MapMode::Write, ..size)?.wait()?;
        self.staging.get_mapped_range_mut(..size)?.copy_from_slice(data);
        self.staging.unmap()?;
        encoder.copy_buffer_to_buffer(&self.staging, 0, &vertices, 0, size)?;
        Ok(vertices)
    }

    /// Method 5. Keep a few staging buffers, and fill one while the GPU still has another.
    fn staging_ring(&mut self, data: &[u8], encoder: &mut CommandEncoder) -> Result<Buffer> {
        let (vertices, size) = (self.destinations[0].clone(), data.len() as u64);
        // The last frame has been submitted, so its buffer can be asked back.
        self.ring.recall()?;
        self.ring.write(encoder, &vertices, ..size)?.copy_from_slice(data);
        self.ring.finish()?;
        Ok(vertices)
    }

    /// Method 7. Put the vertices where the GPU can read them, and draw from there with no copy.
    /// The camera then goes the same way: see renderer/mod.rs.
    fn frame_ring(&mut self, data: &[u8], encoder: &mut CommandEncoder) -> Result<Geometry> {
        let room = (FRAMES_IN_FLIGHT as u64 + 1) * self.capacity;
        let descriptor = FrameRingDescriptor::new(room, Usage::VERTEX).label("vertex ring");
        let ring = match &mut self.frame_ring {
            Some(ring) => ring,
            none => none.insert(self.device.create_frame_ring(&descriptor)?),
        };
        Ok(Geometry::Pushed { vertices: encoder.use_frame_ring(ring)?.push(data)? })
    }
}
