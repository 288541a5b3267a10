//! How vkstage's time and memory grow with ten times the writes, buffers or ranges.

use anyhow::Result;
use serde::Serialize;
use vkstage::{Buffer, BufferDescriptor, Usage};

use crate::contestants::{Contestant, Name, Ours};
use crate::heap::heap_use;
use crate::race::{milliseconds, percentile};
use crate::workloads::shuffled;

pub const COUNTS: [u64; 2] = [10_000, 100_000];
pub const MAX_TIME_GROWTH: f64 = 15.0;
pub const MAX_MEMORY_GROWTH: f64 = 11.0;

#[derive(Clone, Debug, Serialize)]
pub struct Growth {
    pub case: &'static str,
    pub contestant: Name,
    pub median_ms: [f64; 2],
    pub time: f64,
    /// Of the peak of the Rust heap, plus the Vulkan memory allocated.
    pub memory: f64,
}

impl Growth {
    pub fn misses_target(&self) -> bool {
        self.time > MAX_TIME_GROWTH || self.memory > MAX_MEMORY_GROWTH
    }
}

/// Does something with each index in turn. Returns the buffers, to be dropped after the submit.
type Body = fn(&Ours, &[u64]) -> Result<Vec<Buffer>>;

const CASES: [(&str, bool, Body); 6] = [
    ("adjacent writes", false, |ours, order| write_each(ours, order, 64)),
    ("overlapping writes, shuffled", true, |ours, order| write_each(ours, order, 32)),
    ("scattered writes, shuffled", true, |ours, order| write_each(ours, order, 128)),
    ("gaps zeroed between shuffled writes", true, zero_gaps),
    ("views of one mapping, shuffled", true, view_each),
    ("buffers, written and dropped shuffled", true, many_buffers),
];

fn write_each(ours: &Ours, order: &[u64], stride: u64) -> Result<Vec<Buffer>> {
    let buffer = ours.create(order.len() as u64 * stride + 64)?;
    order.iter().try_for_each(|index| ours.write(&mut (), &buffer, index * stride, &[1; 64]))?;
    Ok(vec![buffer])
}

fn zero_gaps(ours: &Ours, order: &[u64]) -> Result<Vec<Buffer>> {
    let mut buffers = write_each(ours, order, 128)?;
    buffers.push(ours.create(buffers[0].size())?);
    ours.submit(&mut [], &[(&buffers[0], &buffers[1])])?;
    Ok(buffers)
}

fn view_each(ours: &Ours, order: &[u64]) -> Result<Vec<Buffer>> {
    let descriptor =
        BufferDescriptor::new(order.len() as u64 * 128, Usage::VERTEX).mapped_at_creation(true);
    let buffer = ours.device.create_buffer(&descriptor)?;
    for index in order {
        buffer.get_mapped_range_mut::<u8>(index * 128..index * 128 + 64)?.fill(1);
    }
    buffer.unmap()?;
    Ok(vec![buffer])
}

fn many_buffers(ours: &Ours, order: &[u64]) -> Result<Vec<Buffer>> {
    let mut buffers =
        order.iter().map(|_| ours.create(64).map(Some)).collect::<Result<Vec<_>>>()?;
    let shuffled: Vec<_> =
        order.iter().filter_map(|&index| buffers[index as usize].take()).collect();
    shuffled.iter().try_for_each(|buffer| ours.write(&mut (), buffer, 0, &[1; 64]))?;
    Ok(shuffled)
}

/// Returns the Vulkan memory that was allocated before the buffers were dropped.
fn frame(ours: &Ours, body: Body, order: &[u64]) -> Result<u64> {
    let _buffers = body(ours, order)?;
    ours.wait(ours.submit(&mut [], &[])?)?;
    Ok(ours.device.memory_report().total().allocated)
}

pub fn run(rounds: usize) -> Result<Vec<Growth>> {
    let mut results = Vec::new();
    for (case, shuffle, body) in CASES {
        for contestant in [Name::Direct, Name::Staged] {
            let orders = COUNTS
                .map(|count| Vec::from_iter(0..count))
                .map(|order| if shuffle { shuffled(order) } else { order });
            let devices = [Ours::new(contestant, false)?, Ours::new(contestant, false)?];
            let (mut memory, mut times) = ([0.0; 2], [Vec::new(), Vec::new()]);
            for size in 0..2 {
                let mut vulkan = Ok(0);
                let heap = heap_use(|| vulkan = frame(&devices[size], body, &orders[size]));
                memory[size] = vulkan? as f64 + heap.peak as f64;
            }
            for size in (0..2).cycle().take(2 * rounds) {
                let timed = || frame(&devices[size], body, &orders[size]).map(drop);
                timed()?;
                for _ in 0..3 {
                    times[size].push(milliseconds(timed)?);
                }
            }
            let median_ms = times.map(|mut times| percentile(&mut times, 50));
            results.push(Growth {
                case,
                contestant,
                median_ms,
                time: median_ms[1] / median_ms[0],
                memory: memory[1] / memory[0],
            });
        }
    }
    Ok(results)
}
