//! The libraries under test, behind one interface.

mod floor;
mod ours;
mod peer;

use anyhow::Result;
use serde::Serialize;

use crate::workloads::{Square, Write};

pub use floor::Floor;
pub use ours::{Calls, Ours};
pub use peer::Peer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Name {
    Direct,
    Staged,
    WgpuQueue,
    WgpuBelt,
    FloorDirect,
    FloorStaged,
}

impl Name {
    pub const ALL: [Self; 6] = [
        Self::Direct,
        Self::Staged,
        Self::WgpuQueue,
        Self::WgpuBelt,
        Self::FloorDirect,
        Self::FloorStaged,
    ];

    pub fn title(self) -> &'static str {
        match self {
            Self::Direct => "vkstage, direct",
            Self::Staged => "vkstage, staged",
            Self::WgpuQueue => "wgpu, write_buffer",
            Self::WgpuBelt => "wgpu, StagingBelt",
            Self::FloorDirect => "floor, direct",
            Self::FloorStaged => "floor, staged",
        }
    }
}

/// What a workload will ask for, for those that allocate up front.
#[derive(Clone, Copy, Debug)]
pub struct Needs {
    pub buffer_bytes: u64,
    /// The most that one thread uploads or reads in a frame.
    pub bytes_per_frame: u64,
    pub frames_in_flight: u64,
}

/// A frame's writes, each with its bytes.
pub trait Writes<'a>: Iterator<Item = (&'a Write, &'a [u8])> {}

impl<'a, I: Iterator<Item = (&'a Write, &'a [u8])>> Writes<'a> for I {}

pub trait Contestant: Sync {
    type Buffer: Send + Sync;
    /// What one writing thread keeps to itself.
    type Lane: Send;
    type Ticket;

    /// Whether new buffers read as zeros.
    const ZEROES: bool = true;

    fn lane(&self) -> Result<Self::Lane>;
    fn create(&self, size: u64) -> Result<Self::Buffer>;
    /// Maps at creation, fills and unmaps.
    fn create_filled(&self, lane: &mut Self::Lane, data: &[u8]) -> Result<Self::Buffer>;
    fn write(
        &self,
        lane: &mut Self::Lane,
        buffer: &Self::Buffer,
        offset: u64,
        data: &[u8],
    ) -> Result<()>;
    /// Submits the lanes' writes, and then a whole-buffer copy for each pair.
    fn submit(
        &self,
        lanes: &mut [Self::Lane],
        copies: &[(&Self::Buffer, &Self::Buffer)],
    ) -> Result<Self::Ticket>;
    fn wait(&self, ticket: Self::Ticket) -> Result<()>;
    /// Submits the lane's writes, and fills `out` from the start of the buffer.
    fn read(&self, lane: &mut Self::Lane, buffer: &Self::Buffer, out: &mut [u8]) -> Result<()>;

    fn write_at_once<'a>(
        &self,
        lane: &mut Self::Lane,
        buffers: &[Self::Buffer],
        mut writes: impl Writes<'a>,
    ) -> Result<()> {
        writes.try_for_each(|(write, data)| {
            self.write(lane, &buffers[write.buffer], write.offset, data)
        })
    }

    /// Submits a frame in which the GPU reads the writes' bytes, and copies them to `copies`. That
    /// stands for drawing. Without a ring, the bytes get to the GPU by way of `buffers`.
    fn stream<'a>(
        &self,
        lane: &mut Self::Lane,
        [buffers, copies]: [&[Self::Buffer]; 2],
        writes: impl Writes<'a>,
    ) -> Result<Self::Ticket> {
        self.write_at_once(lane, buffers, writes)?;
        self.submit(std::slice::from_mut(lane), &Vec::from_iter(buffers.iter().zip(copies)))
    }

    /// The staging memory that it says that it has, if it can say.
    fn staging(&self) -> Option<u64> {
        None
    }

    /// What it has asked of the driver so far, if that is being counted.
    fn calls(&self) -> Option<Calls> {
        None
    }
}

/// A contestant with square RGBA textures.
pub trait Painter: Contestant {
    type Texture;

    fn create_texture(&self, side: u32, mips: u32) -> Result<Self::Texture>;
    fn write_square(
        &self,
        lane: &mut Self::Lane,
        texture: &Self::Texture,
        square: &Square,
        data: &[u8],
    ) -> Result<()>;
    /// Tight rows.
    fn read_square(
        &self,
        lane: &mut Self::Lane,
        texture: &Self::Texture,
        square: &Square,
    ) -> Result<Vec<u8>>;
}
