//! Whether one texture costs more when there are very many.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use vkstage::{Texture, TextureAccess};

use crate::contestants::{Name, Ours, Painter};
use crate::race::{milliseconds, percentile};
use crate::workloads::shuffled;

pub const MAX_GROWTH: f64 = 4.0;

#[derive(Clone, Debug, Serialize)]
pub struct Crowding {
    pub case: &'static str,
    pub contestant: Name,
    /// For each texture, in the easy case and in the crowded one.
    pub median_us: [f64; 2],
    pub time: f64,
}

impl Crowding {
    pub fn misses_target(&self) -> bool {
        self.time >= MAX_GROWTH
    }
}

/// The microseconds for each texture, in the easy case and in the crowded one.
type Body = fn(&Ours) -> Result<[f64; 2]>;

const CASES: [(&str, Body); 2] = [
    ("declare 250 for a pass, then 16,000", declare),
    ("make 20,000, drop half, make more", refill),
];

fn declare(ours: &Ours) -> Result<[f64; 2]> {
    let textures = (0..16_000).map(|_| ours.create_texture(4, 1)).collect::<Result<Vec<_>>>()?;
    let pass = |textures: &[Texture]| -> Result<f64> {
        let time = milliseconds(|| {
            let mut encoder = ours.device.create_command_encoder();
            textures
                .iter()
                .try_for_each(|it| encoder.use_texture(it, TextureAccess::SAMPLED).map(drop))?;
            // SAFETY: it records nothing.
            unsafe { encoder.record_raw(drop) }?;
            Ok(ours.device.queue().submit([encoder.finish()?]).map(drop)?)
        })?;
        ours.device.wait_idle(Duration::MAX)?;
        Ok(1e3 * time / textures.len() as f64)
    };
    // Each is timed the second time, when the textures have been cleared and the caches are warm.
    let steady = |textures| pass(textures).and_then(|_| pass(textures));
    Ok([steady(&textures[..250])?, steady(&textures)?])
}

fn refill(ours: &Ours) -> Result<[f64; 2]> {
    let mut sides = fastrand::Rng::with_seed(3);
    let mut make = |textures: &mut Vec<Texture>, count: u32| -> Result<f64> {
        let time = milliseconds(|| {
            (0..count).try_for_each(|_| {
                ours.create_texture(sides.u32(4..48), 1).map(|it| textures.push(it))
            })
        })?;
        Ok(1e3 * time / f64::from(count))
    };
    let mut textures = Vec::new();
    let fresh = make(&mut textures, 20_000)?;
    textures = shuffled(textures);
    textures.truncate(10_000);
    Ok([fresh, make(&mut textures, 10_000)?])
}

pub fn run(rounds: usize) -> Result<Vec<Crowding>> {
    let mut results = Vec::new();
    for (case, body) in CASES {
        for contestant in [Name::Direct, Name::Staged] {
            let ours = Ours::new(contestant, false)?;
            let times = (0..rounds).map(|_| body(&ours)).collect::<Result<Vec<_>>>()?;
            let median_us = [0, 1]
                .map(|index| percentile(&mut Vec::from_iter(times.iter().map(|it| it[index])), 50));
            results.push(Crowding {
                case,
                contestant,
                median_us,
                time: median_us[1] / median_us[0],
            });
        }
    }
    Ok(results)
}
