//! The libraries under test, behind one interface.

mod floor;
mod ours;
mod peer;

use anyhow::Result;
use serde::Serialize;

pub use floor::Floor;
pub use ours::Ours;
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
}
