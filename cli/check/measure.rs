//! Times each path, and checks the bytes of every round.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fastrand::Rng;
use vkstage::{Counters, Device};

use super::bytes::{RandomBytes, compare};
use super::watchdog::PartLog;
use super::{Check, paths};
use crate::gpu::Gpu;

/// The first rounds allocate memory and fault its pages in, so they are checked but not timed.
const WARM_UP_ROUNDS: usize = 2;
pub const ROUNDS: usize = 5;

/// A path's median round.
pub struct Measurement {
    pub name: &'static str,
    pub bytes: usize,
    pub time: Duration,
    pub counters: Counters,
}

/// Runs the rounds of one path. Each path has a device of its own, so that it cannot reuse memory
/// that an earlier path allocated.
pub struct Rounds<'a> {
    pub device: &'a Device,
    name: &'static str,
    random_bytes: &'a RandomBytes,
    rng: &'a mut Rng,
    log: &'a PartLog<Measurement>,
}

/// Measures the time and the counters of the part of each round that belongs to the path.
pub struct Stopwatch<'a> {
    device: &'a Device,
    laps: Vec<(Duration, Counters)>,
}

pub fn run(check: Check, gpu: &Gpu, log: &PartLog<Measurement>) -> Result<()> {
    let rng = &mut Rng::with_seed(check.seed);
    let random_bytes = &RandomBytes::new(rng, paths::SIZE);
    for (name, path) in paths::ALL {
        log.doing(name);
        let device = &gpu.open_for_timing()?;
        match path(Rounds { device, name, random_bytes, rng, log }) {
            Ok(measurement) => log.passed(measurement),
            Err(error) => log.failed(error),
        }
    }
    Ok(())
}

impl Rounds<'_> {
    /// Each `round` sends `bytes` of new data to the GPU and back, and returns what arrived.
    pub fn run(
        self,
        bytes: usize,
        mut round: impl FnMut(&[u8], &mut Stopwatch<'_>) -> vkstage::Result<Vec<u8>>,
    ) -> Result<Measurement> {
        let mut stopwatch = Stopwatch { device: self.device, laps: Vec::new() };
        for _ in 0..WARM_UP_ROUNDS + ROUNDS {
            self.log.doing(self.name);
            let data = self.random_bytes.take(self.rng, bytes);
            compare(&round(data, &mut stopwatch)?, data)?;
        }
        let mut laps = Vec::from_iter(stopwatch.laps.into_iter().skip(WARM_UP_ROUNDS));
        laps.sort_by_key(|&(time, _)| time);
        let &(time, counters) = laps.get(ROUNDS / 2).context("the path was not timed")?;
        Ok(Measurement { name: self.name, bytes, time, counters })
    }
}

impl Stopwatch<'_> {
    /// Times `path` from an idle GPU until the GPU has finished what it asked for.
    pub fn time<T>(&mut self, path: impl FnOnce() -> vkstage::Result<T>) -> vkstage::Result<T> {
        self.device.wait_idle(Duration::MAX)?;
        let (before, start) = (self.device.counters(), Instant::now());
        let result = path()?;
        let submission = self.device.queue().on_submitted_work_done()?;
        // The counters are read first, because the wait below is the stopwatch's and not the
        // path's.
        let counters = self.device.counters().since(&before);
        submission.wait()?;
        self.laps.push((start.elapsed(), counters));
        Ok(result)
    }
}
