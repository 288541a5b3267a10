//! Runs a workload's frames on one contestant, and checks the bytes that result.

mod buffers;
mod growing;
mod textures;

use anyhow::Result;

use crate::contestants::{Calls, Contestant, Floor, Name, Ours, Painter, Peer};
use crate::workloads::{Frame, Workload};

/// Random bytes. Each frame takes them from another offset, so that a lost write cannot pass.
struct Source(Vec<u8>);

impl Source {
    const SHIFTS: u64 = 61;

    fn new(workload: &Workload) -> Self {
        let mut bytes = vec![0; (workload.bytes_written() + Self::SHIFTS * 64) as usize];
        fastrand::Rng::with_seed(2).fill(&mut bytes);
        Self(bytes)
    }

    fn for_frame(&self, frame: u64) -> &[u8] {
        &self.0[(frame % Self::SHIFTS * 64) as usize..]
    }
}

/// One kind of frame, with the resources that it keeps.
trait Script<C> {
    /// Untimed, before each round.
    fn prepare(&mut self, _contestant: &C) -> Result<()> {
        Ok(())
    }

    fn frame(&mut self, contestant: &C) -> Result<()>;

    /// Waits for the frames that are still in flight.
    fn settle(&mut self, _contestant: &C) -> Result<()> {
        Ok(())
    }

    /// Reads everything back, and compares it with what the last frame wrote.
    fn check(&mut self, contestant: &C) -> Result<()>;
}

/// A script and its contestant, whichever that is.
pub trait Run {
    fn prepare(&mut self) -> Result<()>;
    fn frame(&mut self) -> Result<()>;
    fn settle(&mut self) -> Result<()>;
    fn check(&mut self) -> Result<()>;
    fn staging(&self) -> Option<u64>;
    fn calls(&self) -> Option<Calls>;
}

/// The contestant is last, so that it outlives what was made from it.
impl<S: Script<C>, C: Contestant> Run for (S, C) {
    fn prepare(&mut self) -> Result<()> {
        self.0.prepare(&self.1)
    }

    fn frame(&mut self) -> Result<()> {
        self.0.frame(&self.1)
    }

    fn settle(&mut self) -> Result<()> {
        self.0.settle(&self.1)
    }

    fn check(&mut self) -> Result<()> {
        self.0.check(&self.1)
    }

    fn staging(&self) -> Option<u64> {
        self.1.staging()
    }

    fn calls(&self) -> Option<Calls> {
        self.1.calls()
    }
}

/// What all the contestants of a race share.
pub struct Course<'a> {
    device_name: &'a str,
    workload: &'a Workload,
    source: Source,
}

impl<'a> Course<'a> {
    pub fn new(device_name: &'a str, workload: &'a Workload) -> Self {
        Self { device_name, workload, source: Source::new(workload) }
    }

    /// `None` if the contestant cannot run the workload.
    pub fn start(&self, name: Name, is_counted: bool) -> Result<Option<Box<dyn Run + '_>>> {
        let (frame, needs) = (self.workload.frame, self.workload.needs());
        match (name, frame) {
            (Name::Direct | Name::Staged, Frame::Ring) => {
                self.with_buffers(Ours::new(name, is_counted)?.with_ring(needs)?)
            }
            (Name::Direct | Name::Staged, _) => self.with_anything(Ours::new(name, is_counted)?),
            (Name::WgpuQueue | Name::WgpuBelt, _) => {
                self.with_anything(Peer::new(self.device_name, needs, name == Name::WgpuBelt)?)
            }
            // The floor has no textures and no allocator, and must not write what the GPU is reading.
            (_, Frame::Texels(_) | Frame::Grow)
            | (Name::FloorDirect, Frame::Loop | Frame::Ring) => return Ok(None),
            _ => self.with_buffers(Floor::new(needs, name == Name::FloorStaged)?),
        }
        .map(Some)
    }

    fn with_buffers<C: Contestant + 'static>(&self, contestant: C) -> Result<Box<dyn Run + '_>> {
        Ok(Box::new((buffers::Buffers::new(&contestant, self.workload, &self.source)?, contestant)))
    }

    fn with_anything<C: Painter + 'static>(&self, contestant: C) -> Result<Box<dyn Run + '_>> {
        let Self { workload, source, .. } = self;
        Ok(match workload.frame {
            Frame::Texels(kind) => {
                Box::new((textures::Texels::new(&contestant, kind, source)?, contestant))
            }
            Frame::Grow => {
                Box::new((growing::Caches::new(&contestant, workload, source)?, contestant))
            }
            _ => self.with_buffers(contestant)?,
        })
    }
}
