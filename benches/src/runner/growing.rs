//! Buffers that are replaced by longer ones, as a language model's caches are at each token.

use anyhow::{Result, ensure};

use super::{Script, Source};
use crate::contestants::Contestant;
use crate::workloads::Workload;

pub struct Caches<'a, C: Contestant> {
    source: &'a Source,
    step: usize,
    version: u64,
    /// What every one of them holds.
    model: Vec<u8>,
    buffers: Vec<C::Buffer>,
    lane: [C::Lane; 1],
}

impl<'a, C: Contestant> Caches<'a, C> {
    pub fn new(contestant: &C, workload: &Workload, source: &'a Source) -> Result<Self> {
        let (model, mut lane) = (vec![1; workload.buffers[0] as usize], [contestant.lane()?]);
        let buffers =
            workload.buffers.iter().map(|_| contestant.create_filled(&mut lane[0], &model));
        let (buffers, step) = (buffers.collect::<Result<_>>()?, workload.bytes_written() as usize);
        Ok(Self { source, step, version: 0, model, buffers, lane })
    }
}

impl<C: Contestant> Script<C> for Caches<'_, C> {
    fn frame(&mut self, contestant: &C) -> Result<()> {
        self.version += 1;
        let (end, tail) =
            (self.model.len() as u64, &self.source.for_frame(self.version)[..self.step]);
        self.model.extend(tail);
        let longer = self.buffers.iter().map(|_| contestant.create(self.model.len() as u64));
        let longer = longer.collect::<Result<Vec<_>>>()?;
        longer.iter().try_for_each(|it| contestant.write(&mut self.lane[0], it, end, tail))?;
        let copies = Vec::from_iter(self.buffers.iter().zip(&longer));
        contestant.wait(contestant.submit(&mut self.lane, &copies)?)?;
        self.buffers = longer;
        Ok(())
    }

    fn check(&mut self, contestant: &C) -> Result<()> {
        for buffer in &self.buffers {
            let mut seen = vec![0; self.model.len()];
            contestant.read(&mut self.lane[0], buffer, &mut seen)?;
            ensure!(seen == self.model, "a cache holds the wrong bytes");
        }
        Ok(())
    }
}
