//! Runs a workload's frames on one contestant, and checks the bytes that result.

use std::collections::VecDeque;

use anyhow::{Result, anyhow, ensure};

use crate::contestants::{Contestant, Floor, Name, Ours, Peer};
use crate::workloads::{Frame, Workload, Write};

/// Random bytes. Each frame takes them from another offset, so that a lost write cannot pass.
pub struct Source(Vec<u8>);

impl Source {
    const SHIFTS: u64 = 61;

    pub fn new(workload: &Workload) -> Self {
        let mut bytes = vec![0; (workload.bytes_written() + Self::SHIFTS * 64) as usize];
        fastrand::Rng::with_seed(2).fill(&mut bytes);
        Self(bytes)
    }

    fn for_frame(&self, frame: u64) -> &[u8] {
        &self.0[(frame % Self::SHIFTS * 64) as usize..]
    }
}

/// Pairs each write with its bytes, which lie end to end.
fn with_data<'a>(
    writes: &'a [Write],
    mut data: &'a [u8],
) -> impl Iterator<Item = (&'a Write, &'a [u8])> {
    writes.iter().map(move |write| {
        let (bytes, rest) = data.split_at(write.len as usize);
        data = rest;
        (write, bytes)
    })
}

pub trait Run {
    /// Untimed, before each round.
    fn prepare(&mut self) -> Result<()>;
    fn frame(&mut self) -> Result<()>;
    /// Waits for the frames that are still in flight.
    fn settle(&mut self) -> Result<()>;
    /// Reads everything back, and compares it with what the last frame wrote.
    fn check(&mut self) -> Result<()>;
    /// The staging memory that the contestant says that it has, if it can say.
    fn staging(&self) -> Option<u64>;
}

/// `None` if the contestant cannot run the workload.
pub fn start<'a>(
    name: Name,
    device_name: &str,
    workload: &'a Workload,
    source: &'a Source,
) -> Result<Option<Box<dyn Run + 'a>>> {
    let needs = workload.needs();
    let ours = |ours: &Ours| Some(ours.device.memory_report().staging().allocated);
    Ok(Some(match name {
        Name::Direct => Runner::boxed(Ours::direct()?, workload, source, ours)?,
        Name::Staged => Runner::boxed(Ours::staged()?, workload, source, ours)?,
        Name::WgpuQueue | Name::WgpuBelt => Runner::boxed(
            Peer::new(device_name, needs, name == Name::WgpuBelt)?,
            workload,
            source,
            |_| None,
        )?,
        // It would overwrite what the GPU is reading.
        Name::FloorDirect if workload.frame == Frame::Loop => return Ok(None),
        Name::FloorDirect | Name::FloorStaged => {
            Runner::boxed(Floor::new(needs, name == Name::FloorStaged)?, workload, source, |_| {
                None
            })?
        }
    }))
}

struct Runner<'a, C: Contestant> {
    workload: &'a Workload,
    source: &'a Source,
    /// Counts the times that the writes have been made.
    version: u64,
    buffers: Vec<C::Buffer>,
    /// Where the GPU copies the buffers to, in the frame loop.
    copies: Vec<C::Buffer>,
    lanes: Vec<C::Lane>,
    in_flight: VecDeque<C::Ticket>,
    out: Vec<u8>,
    staging: fn(&C) -> Option<u64>,
    /// Last, so that it outlives what was made from it.
    contestant: C,
}

impl<'a, C: Contestant + 'a> Runner<'a, C> {
    fn boxed(
        contestant: C,
        workload: &'a Workload,
        source: &'a Source,
        staging: fn(&C) -> Option<u64>,
    ) -> Result<Box<dyn Run + 'a>> {
        let threads = if let Frame::Write { threads } = workload.frame { threads } else { 1 };
        let lanes = (0..threads).map(|_| contestant.lane()).collect::<Result<_>>()?;
        let (buffers, copies, in_flight, out) = Default::default();
        let mut runner = Self {
            workload,
            source,
            version: 0,
            buffers,
            copies,
            lanes,
            in_flight,
            out,
            staging,
            contestant,
        };
        if !matches!(workload.frame, Frame::CreateFilled | Frame::CreateAndDrop) {
            runner.buffers = runner.create()?;
        }
        match workload.frame {
            Frame::Loop => runner.copies = runner.create()?,
            Frame::Read | Frame::WriteAndRead => runner.out = vec![0; workload.buffers[0] as usize],
            _ => {}
        }
        Ok(Box::new(runner))
    }

    fn create(&self) -> Result<Vec<C::Buffer>> {
        self.workload.buffers.iter().map(|&size| self.contestant.create(size)).collect()
    }

    fn next_data(&mut self) -> &'a [u8] {
        self.version += 1;
        self.source.for_frame(self.version)
    }

    fn create_filled(&mut self) -> Result<()> {
        for (_, data) in with_data(&self.workload.writes, self.next_data()) {
            self.buffers.push(self.contestant.create_filled(&mut self.lanes[0], data)?);
        }
        self.submit_and_wait()
    }

    fn write(&mut self) -> Result<()> {
        let (data, writes) = (self.next_data(), &self.workload.writes);
        let (contestant, buffers) = (&self.contestant, &self.buffers);
        let write_all = |lane: &mut C::Lane, writes: &[Write], data: &[u8]| {
            with_data(writes, data).try_for_each(|(write, data)| {
                contestant.write(lane, &buffers[write.buffer], write.offset, data)
            })
        };
        let [first, second] = &mut self.lanes[..] else {
            return write_all(&mut self.lanes[0], writes, data);
        };
        // The two halves are alike, so the second's bytes start half way.
        let (halves, later_data) =
            (writes.split_at(writes.len() / 2), &data[writes.len() / 2 * writes[0].len as usize..]);
        std::thread::scope(|scope| {
            let other = scope.spawn(|| write_all(second, halves.1, later_data));
            write_all(first, halves.0, data)?;
            other.join().map_err(|_| anyhow!("a writing thread panicked"))?
        })
    }

    fn submit_and_wait(&mut self) -> Result<()> {
        self.contestant.wait(self.contestant.submit(&mut self.lanes, &[])?)
    }

    fn read(&mut self) -> Result<()> {
        self.contestant.read(&mut self.lanes[0], &self.buffers[0], &mut self.out)
    }

    /// Compares the buffers with zeros that have had `writes` made to them.
    fn compare(&mut self, writes: &[Write]) -> Result<()> {
        let mut expected: Vec<_> =
            self.workload.buffers.iter().map(|&size| vec![0; size as usize]).collect();
        let mut seen = expected.clone();
        let buffers = if self.copies.is_empty() { &self.buffers } else { &self.copies };
        for (buffer, out) in buffers.iter().zip(&mut seen) {
            out.fill(0xee);
            self.contestant.read(&mut self.lanes[0], buffer, out)?;
        }
        if !C::ZEROES {
            expected.clone_from(&seen);
        }
        for (write, data) in with_data(writes, self.source.for_frame(self.version)) {
            expected[write.buffer][write.offset as usize..][..data.len()].copy_from_slice(data);
        }
        ensure!(seen == expected, "the buffers hold the wrong bytes");
        ensure!(self.out.is_empty() || self.out == expected[0], "the frame read the wrong bytes");
        Ok(())
    }
}

impl<'a, C: Contestant + 'a> Run for Runner<'a, C> {
    fn prepare(&mut self) -> Result<()> {
        if self.workload.frame == Frame::Read {
            self.write()?;
            self.submit_and_wait()?;
        }
        Ok(())
    }

    fn frame(&mut self) -> Result<()> {
        match self.workload.frame {
            Frame::Write { .. } => self.write().and_then(|()| self.submit_and_wait()),
            Frame::WriteAndRead => self.write().and_then(|()| self.read()),
            Frame::Read => self.read(),
            Frame::CreateFilled => self.create_filled().map(|()| self.buffers.clear()),
            Frame::CreateAndDrop => self.create().map(drop).and_then(|()| self.submit_and_wait()),
            Frame::Loop => {
                if self.in_flight.len() == 2 {
                    self.in_flight
                        .pop_front()
                        .map(|oldest| self.contestant.wait(oldest))
                        .transpose()?;
                }
                self.write()?;
                let copies: Vec<_> = self.buffers.iter().zip(&self.copies).collect();
                self.in_flight.push_back(self.contestant.submit(&mut self.lanes, &copies)?);
                Ok(())
            }
        }
    }

    fn settle(&mut self) -> Result<()> {
        self.in_flight.drain(..).try_for_each(|ticket| self.contestant.wait(ticket))
    }

    fn check(&mut self) -> Result<()> {
        let writes = &self.workload.writes;
        // These frames leave no buffers, so they are run again as far as the drop.
        match self.workload.frame {
            Frame::CreateFilled => self.create_filled()?,
            Frame::CreateAndDrop => {
                self.buffers = self.create()?;
                self.compare(&[])?;
                self.write()?;
                self.submit_and_wait()?;
            }
            _ => return self.compare(writes),
        }
        self.compare(writes)?;
        self.buffers.clear();
        self.submit_and_wait()
    }

    fn staging(&self) -> Option<u64> {
        (self.staging)(&self.contestant)
    }
}
