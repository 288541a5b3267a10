//! What the latest frames cost.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Times are the median of this many frames, which keeps them steady enough to read.
const WINDOW: usize = 31;

/// The CPU's part in one frame's vertices.
pub struct Sample {
    pub mesh_time: Duration,
    pub upload_time: Duration,
    pub bytes_staged: u64,
}

#[derive(Default)]
pub struct Stats(VecDeque<(Instant, Sample)>);

impl Stats {
    pub fn add(&mut self, sample: Sample) {
        if self.0.len() == WINDOW {
            self.0.pop_front();
        }
        self.0.push_back((Instant::now(), sample));
    }

    pub fn report(&self) -> [(&'static str, String); 4] {
        let instants = self.0.iter().map(|&(instant, _)| instant);
        let intervals = instants.clone().zip(instants.skip(1)).map(|(last, next)| next - last);
        let samples = self.0.iter().map(|(_, sample)| sample);
        let staged = self.0.back().map_or(0, |(_, sample)| sample.bytes_staged);
        [
            ("frame time", median(intervals)),
            ("mesh time", median(samples.clone().map(|sample| sample.mesh_time))),
            ("upload time", median(samples.map(|sample| sample.upload_time))),
            ("staged", format!("{staged} bytes")),
        ]
    }
}

fn median(times: impl Iterator<Item = Duration>) -> String {
    let mut times: Vec<_> = times.collect();
    times.sort_unstable();
    let median = times.get(times.len() / 2);
    median.map_or("-".into(), |time| format!("{:.2} ms", time.as_secs_f64() * 1e3))
}
