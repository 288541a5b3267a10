//! The frames that write and read a fixed set of buffers.

use std::collections::VecDeque;

use anyhow::{Result, anyhow, ensure};

use super::{Script, Source};
use crate::contestants::{Contestant, Writes};
use crate::workloads::{Frame, Workload, Write};

/// Pairs each write with its bytes, which lie end to end.
fn with_data<'a>(writes: &'a [Write], mut data: &'a [u8]) -> impl Writes<'a> {
    writes.iter().map(move |write| {
        let (bytes, rest) = data.split_at(write.len as usize);
        data = rest;
        (write, bytes)
    })
}

pub struct Buffers<'a, C: Contestant> {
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
}

impl<'a, C: Contestant> Buffers<'a, C> {
    pub fn new(contestant: &C, workload: &'a Workload, source: &'a Source) -> Result<Self> {
        let threads = if let Frame::Write { threads } = workload.frame { threads } else { 1 };
        let lanes = (0..threads).map(|_| contestant.lane()).collect::<Result<_>>()?;
        let (buffers, copies, in_flight, out) = Default::default();
        let mut runner =
            Self { workload, source, version: 0, buffers, copies, lanes, in_flight, out };
        if !matches!(workload.frame, Frame::CreateFilled | Frame::CreateAndDrop) {
            runner.buffers = runner.create(contestant)?;
        }
        match workload.frame {
            Frame::Loop | Frame::Ring => runner.copies = runner.create(contestant)?,
            Frame::Read | Frame::WriteAndRead => runner.out = vec![0; workload.buffers[0] as usize],
            _ => {}
        }
        Ok(runner)
    }

    fn create(&self, contestant: &C) -> Result<Vec<C::Buffer>> {
        self.workload.buffers.iter().map(|&size| contestant.create(size)).collect()
    }

    fn next_data(&mut self) -> &'a [u8] {
        self.version += 1;
        self.source.for_frame(self.version)
    }

    fn create_filled(&mut self, contestant: &C) -> Result<()> {
        for (_, data) in with_data(&self.workload.writes, self.next_data()) {
            self.buffers.push(contestant.create_filled(&mut self.lanes[0], data)?);
        }
        self.submit_and_wait(contestant)
    }

    fn write(&mut self, contestant: &C) -> Result<()> {
        let (data, writes) = (self.next_data(), &self.workload.writes);
        let buffers = &self.buffers;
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

    fn submit_and_wait(&mut self, contestant: &C) -> Result<()> {
        contestant.wait(contestant.submit(&mut self.lanes, &[])?)
    }

    fn wait_for_frame_before_last(&mut self, contestant: &C) -> Result<()> {
        let finished = self.in_flight.len().saturating_sub(1);
        self.in_flight.drain(..finished).try_for_each(|ticket| contestant.wait(ticket))
    }

    fn read(&mut self, contestant: &C) -> Result<()> {
        contestant.read(&mut self.lanes[0], &self.buffers[0], &mut self.out)
    }

    /// Compares the buffers with zeros that have had `writes` made to them.
    fn compare(&mut self, contestant: &C, writes: &[Write]) -> Result<()> {
        let mut expected: Vec<_> =
            self.workload.buffers.iter().map(|&size| vec![0; size as usize]).collect();
        let mut seen = expected.clone();
        let buffers = if self.copies.is_empty() { &self.buffers } else { &self.copies };
        for (buffer, out) in buffers.iter().zip(&mut seen) {
            out.fill(0xee);
            contestant.read(&mut self.lanes[0], buffer, out)?;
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

impl<C: Contestant> Script<C> for Buffers<'_, C> {
    fn prepare(&mut self, contestant: &C) -> Result<()> {
        if self.workload.frame == Frame::Read {
            self.write(contestant)?;
            self.submit_and_wait(contestant)?;
        }
        Ok(())
    }

    fn frame(&mut self, contestant: &C) -> Result<()> {
        match self.workload.frame {
            Frame::Write { .. } => {
                self.write(contestant).and_then(|()| self.submit_and_wait(contestant))
            }
            Frame::WriteAndRead => self.write(contestant).and_then(|()| self.read(contestant)),
            Frame::Read => self.read(contestant),
            Frame::CreateFilled => self.create_filled(contestant).map(|()| self.buffers.clear()),
            Frame::CreateAndDrop => {
                self.create(contestant).map(drop).and_then(|()| self.submit_and_wait(contestant))
            }
            Frame::Loop => {
                self.wait_for_frame_before_last(contestant)?;
                self.write(contestant)?;
                let copies: Vec<_> = self.buffers.iter().zip(&self.copies).collect();
                self.in_flight.push_back(contestant.submit(&mut self.lanes, &copies)?);
                Ok(())
            }
            Frame::Ring => {
                self.wait_for_frame_before_last(contestant)?;
                let writes = with_data(&self.workload.writes, self.next_data());
                self.in_flight.push_back(contestant.stream(
                    &mut self.lanes[0],
                    [&self.buffers, &self.copies],
                    writes,
                )?);
                Ok(())
            }
            Frame::WriteAtOnce => {
                let writes = with_data(&self.workload.writes, self.next_data());
                contestant.write_at_once(&mut self.lanes[0], &self.buffers, writes)?;
                self.submit_and_wait(contestant)
            }
            Frame::Grow | Frame::Texels(_) => Err(anyhow!("that frame has a script of its own")),
        }
    }

    fn settle(&mut self, contestant: &C) -> Result<()> {
        self.in_flight.drain(..).try_for_each(|ticket| contestant.wait(ticket))
    }

    fn check(&mut self, contestant: &C) -> Result<()> {
        let writes = &self.workload.writes;
        // These frames leave no buffers, so they are run again as far as the drop.
        match self.workload.frame {
            Frame::CreateFilled => self.create_filled(contestant)?,
            Frame::CreateAndDrop => {
                self.buffers = self.create(contestant)?;
                self.compare(contestant, &[])?;
                self.write(contestant)?;
                self.submit_and_wait(contestant)?;
            }
            _ => return self.compare(contestant, writes),
        }
        self.compare(contestant, writes)?;
        self.buffers.clear();
        self.submit_and_wait(contestant)
    }
}
