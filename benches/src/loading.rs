//! Loading a level from a file that is in the system's cache.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use vkstage::emulator::GpuLayout;
use vkstage::{BufferDescriptor, LoadSource, LoaderDescriptor, Options, Usage};

use crate::contestants::{Contestant, Name, Needs, Ours, Peer};
use crate::memory;
use crate::race::{milliseconds, percentile};

pub const NAME: &str = "load 512 MiB from a cached file";
pub const TARGET: f64 = 2.0;
const FILE_SIZE: u64 = 512 << 20;
const BUFFER_SIZE: u64 = 16 << 20;

#[derive(Clone, Debug, Serialize)]
pub struct Loading {
    pub contestant: Name,
    pub median_ms: f64,
    pub times_faster_than_peer: f64,
    /// The most in any round, beyond what the open device had.
    pub peak_resident_bytes: Option<u64>,
    /// Only vkstage's are counted.
    pub submits: Option<u64>,
}

impl Loading {
    pub fn misses_target(&self) -> bool {
        let most = FILE_SIZE + Options::default().staging_cap;
        matches!(self.contestant, Name::Direct | Name::Staged)
            && (self.times_faster_than_peer < TARGET || self.peak_resident_bytes > Some(most))
    }
}

/// Each round has a new device, since a level seldom finds its memory warm.
pub fn run(device_name: &str, rounds: usize) -> Result<Vec<Loading>> {
    let (file, mut data) = (tempfile::NamedTempFile::new()?, vec![0; FILE_SIZE as usize]);
    fastrand::Rng::with_seed(4).fill(&mut data);
    std::fs::write(&file, &data)?;

    let names = [Name::Direct, Name::Staged, Name::WgpuQueue, Name::WgpuBelt];
    let mut results = names.map(|name| (name, Vec::new(), None, None));
    for turn in 0..rounds * names.len() {
        let (name, times, peak, submits) = &mut results[(turn + turn / names.len()) % names.len()];
        let (time, resident) = if matches!(name, Name::Direct | Name::Staged) {
            let ours = Ours::on(
                (*name == Name::Staged).then(|| GpuLayout::builtin("nvidia")).transpose()?,
            )?;
            measure(&ours, &data, || {
                let buffers = with_loader(&ours, file.path());
                *submits = Some(ours.device.counters().submits);
                buffers
            })?
        } else {
            let needs =
                Needs { buffer_bytes: FILE_SIZE, bytes_per_frame: FILE_SIZE, frames_in_flight: 1 };
            let peer = Peer::new(device_name, needs, *name == Name::WgpuBelt)?;
            measure(&peer, &data, || with_writes(&peer, file.path()))?
        };
        times.push(time);
        *peak = resident.max(*peak);
    }

    let results = results
        .map(|(name, mut times, peak, submits)| (name, percentile(&mut times, 50), peak, submits));
    let peer_ms = results[2].1.min(results[3].1);
    let row = |(contestant, median_ms, peak_resident_bytes, submits)| Loading {
        contestant,
        median_ms,
        times_faster_than_peer: peer_ms / median_ms,
        peak_resident_bytes,
        submits,
    };
    Ok(results.map(row).into())
}

/// Times `load`, and then checks what it loaded.
fn measure<C: Contestant>(
    contestant: &C,
    data: &[u8],
    load: impl FnOnce() -> Result<Vec<C::Buffer>>,
) -> Result<(f64, Option<u64>)> {
    let (mut time, mut buffers) = (0.0, Vec::new());
    let resident = memory::peak_resident(|| {
        time = milliseconds(|| load().map(|loaded| buffers = loaded))?;
        Ok(())
    })?;
    let (mut lane, mut seen) = (contestant.lane()?, vec![0; BUFFER_SIZE as usize]);
    for (index, expected) in data.chunks(BUFFER_SIZE as usize).enumerate() {
        contestant.read(
            &mut lane,
            buffers.get(index).context("a buffer is missing")?,
            &mut seen,
        )?;
        ensure!(seen == expected, "buffer {index} holds the wrong bytes");
    }
    Ok((time, resident))
}

fn with_loader(ours: &Ours, path: &Path) -> Result<Vec<vkstage::Buffer>> {
    let (file, loader) = (
        Arc::new(std::fs::File::open(path)?),
        ours.device.create_loader(&LoaderDescriptor::default())?,
    );
    let descriptor = BufferDescriptor::new(BUFFER_SIZE, Usage::VERTEX | Usage::COPY_SRC);
    let start =
        |at| loader.load_buffer(&descriptor, LoadSource::file(file.clone(), at..at + BUFFER_SIZE));
    let loads =
        (0..FILE_SIZE).step_by(BUFFER_SIZE as usize).map(start).collect::<Result<Vec<_>, _>>()?;
    Ok(loads.iter().map(vkstage::Load::wait).collect::<Result<_, _>>()?)
}

/// It submits after each buffer, so that the GPU copies meanwhile and staging is reused.
fn with_writes<C: Contestant>(contestant: &C, path: &Path) -> Result<Vec<C::Buffer>> {
    let (data, mut lanes, mut buffers) = (std::fs::read(path)?, [contestant.lane()?], Vec::new());
    for bytes in data.chunks(BUFFER_SIZE as usize) {
        let buffer = contestant.create(BUFFER_SIZE)?;
        contestant.write(&mut lanes[0], &buffer, 0, bytes)?;
        contestant.submit(&mut lanes, &[])?;
        buffers.push(buffer);
    }
    contestant.wait(contestant.submit(&mut lanes, &[])?)?;
    Ok(buffers)
}
