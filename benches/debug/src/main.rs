//! Times each bulk path of an unoptimised vkstage against plain copies of the same bytes, and exits
//! with 1 if one takes more than twice as long. docs/performance.md gives the method.

mod paths;

use std::hint::black_box;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use vkstage::ash::vk::MemoryPropertyFlags;
use vkstage::emulator::{Emulator, GpuLayout};
use vkstage::{Device, DeviceDescriptor};

use paths::{PATHS, Path, SIZE, Subject};

const TARGET: f64 = 2.0;
const ROUNDS: usize = 20;

fn main() -> Result<ExitCode> {
    ensure!(cfg!(debug_assertions), "this check is for a debug build");
    let layouts = [
        GpuLayout::builtin("intel")?,
        GpuLayout::builtin("nvidia")?.queue_families(&[]),
        GpuLayout::builtin("intel")?.without_types(MemoryPropertyFlags::HOST_CACHED),
    ];
    let emulators = layouts.into_iter().map(Emulator::new).collect::<Result<Vec<_>, _>>()?;
    println!("A debug build's time for {} MiB, over that of (so many) plain copies", SIZE >> 20);
    println!("{:44}{:>18}{:>18}{:>18}", "", "direct", "staged", "uncached");

    let data = Vec::from_iter((0..SIZE as u32 / 4).map(|word| word.wrapping_mul(0x9e37_79b9)));
    let data = Vec::from_iter(data.into_iter().flat_map(u32::to_le_bytes)).leak();
    let mut missed = 0;
    for path in PATHS {
        print!("{:44}", path.name);
        for (emulator, copies) in emulators.iter().zip(path.copies) {
            emulator.set_poison(false);
            let device = Device::new(&DeviceDescriptor::default().entry(emulator.entry()))?;
            let ratio = in_plain_copies(path, Subject::new(device, data)?).context(path.name)?;
            let ratio = ratio / f64::from(copies);
            missed += usize::from(ratio > TARGET);
            let verdict = if ratio > TARGET { "MISSED " } else { "" };
            print!("{:>18}", format!("{verdict}{ratio:.2} ({copies})"));
        }
        println!();
    }
    println!("\nEvery path's bytes were right. Over {TARGET} in a debug build: {missed}");
    Ok(ExitCode::from(u8::from(missed > 0)))
}

/// The path's best time over a plain copy's best. The two take turns, so both meet the same noise.
fn in_plain_copies(path: &Path, mut subject: Subject) -> Result<f64> {
    let (mut ours, mut plain) = (Duration::MAX, Duration::MAX);
    let mut copy = vec![0; SIZE];
    for round in 0..ROUNDS {
        subject.is_checked = round == 0;
        ours = ours.min((path.run)(&mut subject)?);
        subject.device.queue().submit([])?.wait()?;
        let start = Instant::now();
        black_box(&mut copy).copy_from_slice(subject.data);
        plain = plain.min(start.elapsed());
    }
    Ok(ours.div_duration_f64(plain))
}
