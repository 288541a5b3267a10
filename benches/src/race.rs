//! One workload, on every contestant, in interleaved rounds.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::Serialize;

use crate::contestants::{Calls, Name};
use crate::memory;
use crate::runner::Course;
use crate::workloads::{Frame, Workload};

/// Each round times at least this many frames of each contestant, and for at least this long.
const MIN_FRAMES: usize = 10;
const MIN_TIME: Duration = Duration::from_millis(30);
/// Untimed, to bring back the caches that the last contestant took.
const WARM_UP_FRAMES: usize = 2;
/// How many times as long as its floor the frame ring may take.
const RING_OVER_FLOOR: f64 = 1.15;

#[derive(Debug, Serialize)]
pub struct Race {
    pub workload: &'static str,
    pub entries: Vec<Entry>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Entry {
    pub contestant: Name,
    pub frames: usize,
    pub median_ms: f64,
    pub p99_ms: f64,
    /// The median of the faster way through wgpu, over this one's.
    pub times_faster_than_peer: f64,
    pub target: Option<f64>,
    /// Its median over the floor's, where that has a target too.
    pub times_the_floor: Option<f64>,
    /// In a steady frame.
    pub calls: Option<Calls>,
    pub peak_resident_bytes: Option<u64>,
    pub staging_bytes: Option<u64>,
}

impl Entry {
    pub fn misses_target(&self) -> bool {
        let over_cap =
            self.staging_bytes.is_some_and(|bytes| bytes > vkstage::Options::default().staging_cap);
        over_cap
            || self.times_the_floor.is_some_and(|times| times > RING_OVER_FLOOR)
            || self.target.is_some_and(|target| self.times_faster_than_peer < target)
    }
}

pub fn run(workload: &Workload, device_name: &str, rounds: usize) -> Result<Vec<Entry>> {
    let course = Course::new(device_name, workload);
    let mut runs = Vec::new();
    for name in Name::ALL {
        runs.extend(course.start(name, false)?.map(|run| (name, run, Vec::new())));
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
    let mut best_of = |names: &[Name]| {
        let theirs = results.iter_mut().filter(|(name, _)| names.contains(name));
        theirs.map(|(_, times)| percentile(times, 50)).fold(f64::INFINITY, f64::min)
    };
    let (peer_ms, floor_ms) =
        (best_of(&[Name::WgpuQueue, Name::WgpuBelt]), best_of(&[Name::FloorStaged]));
    let entries = results.into_iter().map(|(contestant, mut times)| {
        let [peak_resident_bytes, staging_bytes] = memory_alone(contestant, &course)?;
        let median_ms = percentile(&mut times, 50);
        let ours = [Name::Staged, Name::Direct].iter().position(|&name| name == contestant);
        Ok(Entry {
            contestant,
            frames: times.len(),
            median_ms,
            p99_ms: percentile(&mut times, 99),
            times_faster_than_peer: peer_ms / median_ms,
            target: ours.map(|index| workload.targets[index]),
            times_the_floor: ours
                .filter(|_| workload.frame == Frame::Ring)
                .map(|_| median_ms / floor_ms),
            calls: ours.map(|_| count_calls(contestant, &course)).transpose()?,
            peak_resident_bytes,
            staging_bytes,
        })
    });
    entries.collect()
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
fn memory_alone(name: Name, course: &Course<'_>) -> Result<[Option<u64>; 2]> {
    let mut staging = None;
    let resident = memory::peak_resident(|| {
        let mut run = course.start(name, false)?.context("it ran before")?;
        run.prepare()?;
        for _ in 0..4 {
            run.frame()?;
            staging = staging.max(run.staging());
        }
        run.settle()
    })?;
    Ok([resident, staging])
}

/// The mean of some steady frames, as the driver sees them. Counting takes time, so it has a run of
/// its own.
fn count_calls(name: Name, course: &Course<'_>) -> Result<Calls> {
    const FRAMES: u32 = 4;
    let mut run = course.start(name, true)?.context("it ran before")?;
    run.prepare()?;
    let mut frames = || {
        (0..FRAMES).try_for_each(|_| run.frame())?;
        run.settle()?;
        run.calls().context("it is not counted")
    };
    let (before, after) = (frames()?, frames()?);
    let each = |count: fn(Calls) -> f64| (count(after) - count(before)) / f64::from(FRAMES);
    Ok(Calls {
        submits: each(|it| it.submits),
        barriers: each(|it| it.barriers),
        commands: each(|it| it.commands),
        allocations: each(|it| it.allocations),
    })
}
