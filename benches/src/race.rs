//! One workload, on every contestant, in interleaved rounds.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::Serialize;

use crate::contestants::Name;
use crate::memory;
use crate::runner::{self, Source};
use crate::workloads::Workload;

/// Each round times at least this many frames of each contestant, and for at least this long.
const MIN_FRAMES: usize = 10;
const MIN_TIME: Duration = Duration::from_millis(30);
/// Untimed, to bring back the caches that the last contestant took.
const WARM_UP_FRAMES: usize = 2;

#[derive(Debug, Serialize)]
pub struct Race {
    pub workload: &'static str,
    pub entries: Vec<Entry>,
}

#[derive(Debug, Serialize)]
pub struct Entry {
    pub contestant: Name,
    pub frames: usize,
    pub median_ms: f64,
    pub p99_ms: f64,
    /// The median of the faster way through wgpu, over this one's.
    pub times_faster_than_peer: f64,
    pub target: Option<f64>,
    pub peak_resident_bytes: Option<u64>,
    pub staging_bytes: Option<u64>,
}

impl Entry {
    pub fn misses_target(&self) -> bool {
        let over_cap =
            self.staging_bytes.is_some_and(|bytes| bytes > vkstage::Options::default().staging_cap);
        over_cap || self.target.is_some_and(|target| self.times_faster_than_peer < target)
    }
}

pub fn run(workload: &Workload, device_name: &str, rounds: usize) -> Result<Race> {
    let source = Source::new(workload);
    let mut runs = Vec::new();
    for name in Name::ALL {
        runs.extend(
            runner::start(name, device_name, workload, &source)?.map(|run| (name, run, Vec::new())),
        );
    }
    for round in 0..rounds {
        // Each round starts with another contestant, so that none always follows the same one.
        for turn in 0..runs.len() {
            let index = (round + turn) % runs.len();
            let (name, run, times) = &mut runs[index];
            run.prepare()?;
            (0..WARM_UP_FRAMES).try_for_each(|_| run.frame())?;
            let (started, before) = (Instant::now(), times.len());
            while times.len() < before + MIN_FRAMES || started.elapsed() < MIN_TIME {
                times.push(milliseconds(|| run.frame())?);
            }
            run.settle()?;
            if round == 0 || round + 1 == rounds {
                run.check().with_context(|| format!("{}, by {}", workload.name, name.title()))?;
            }
        }
    }

    let mut results: Vec<_> = runs.into_iter().map(|(name, _, times)| (name, times)).collect();
    let peers =
        results.iter_mut().filter(|(name, _)| matches!(name, Name::WgpuQueue | Name::WgpuBelt));
    let peer_ms = peers.map(|(_, times)| percentile(times, 50)).fold(f64::INFINITY, f64::min);
    let entries = results.into_iter().map(|(contestant, mut times)| {
        let [peak_resident_bytes, staging_bytes] =
            memory_alone(contestant, device_name, workload, &source)?;
        let median_ms = percentile(&mut times, 50);
        Ok(Entry {
            contestant,
            frames: times.len(),
            median_ms,
            p99_ms: percentile(&mut times, 99),
            times_faster_than_peer: peer_ms / median_ms,
            target: [Name::Staged, Name::Direct]
                .iter()
                .position(|&name| name == contestant)
                .map(|index| workload.targets[index]),
            peak_resident_bytes,
            staging_bytes,
        })
    });
    Ok(Race { workload: workload.name, entries: entries.collect::<Result<_>>()? })
}

pub fn milliseconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(start.elapsed().as_secs_f64() * 1e3)
}

/// By nearest rank.
pub fn percentile(samples: &mut [f64], percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() * percent).div_ceil(100) - 1]
}

/// Peak memory cannot be told apart while the contestants take turns, so each runs again by itself.
/// Returns its resident peak, and the most staging that it reported after a frame.
fn memory_alone(
    name: Name,
    device_name: &str,
    workload: &Workload,
    source: &Source,
) -> Result<[Option<u64>; 2]> {
    let mut staging = None;
    let resident = memory::peak_resident(|| {
        let mut run =
            runner::start(name, device_name, workload, source)?.context("it ran before")?;
        run.prepare()?;
        for _ in 0..4 {
            run.frame()?;
            staging = staging.max(run.staging());
        }
        run.settle()
    })?;
    Ok([resident, staging])
}
