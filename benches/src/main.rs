//! vkstage against wgpu and against hand-written Vulkan. docs/performance.md gives the method.

mod contestants;
mod memory;
mod race;
mod runner;
mod scaling;
mod workloads;

use std::io::Write;
use std::num::NonZeroUsize;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Parser;
use serde::Serialize;

use crate::race::{Entry, Race};
use crate::scaling::Growth;

/// Times vkstage, wgpu and hand-written Vulkan on one driver.
#[derive(Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench")]
struct Arguments {
    /// Runs only the workloads whose names contain this. "scaling" names the growth checks.
    filter: Option<String>,
    /// Exits with 1 if a target is missed.
    #[arg(long)]
    check: bool,
    /// Prints the results as JSON, and moves the table to standard error.
    #[arg(long)]
    json: bool,
    /// How many turns each contestant gets.
    #[arg(long, default_value = "10")]
    rounds: NonZeroUsize,
}

#[derive(Serialize)]
struct Results {
    device: String,
    software_driver: bool,
    races: Vec<Race>,
    scaling: Vec<Growth>,
    targets_missed: usize,
}

fn main() -> Result<ExitCode> {
    let arguments = Arguments::parse();
    let rounds = arguments.rounds.get();
    let wanted = |name: &str| arguments.filter.as_ref().is_none_or(|filter| name.contains(filter));
    let workloads: Vec<_> =
        workloads::all().into_iter().filter(|workload| wanted(workload.name)).collect();
    ensure!(
        !workloads.is_empty() || wanted("scaling"),
        "no workload's name contains {:?}",
        arguments.filter.unwrap_or_default()
    );
    let out: &mut dyn Write =
        if arguments.json { &mut std::io::stderr() } else { &mut std::io::stdout() };

    let info = vkstage::Device::new(&Default::default())?.info().clone();
    let software_driver = info.device_type == ash::vk::PhysicalDeviceType::CPU;
    writeln!(out, "Device: {}", info.name)?;
    if software_driver {
        writeln!(
            out,
            "A software driver shows CPU cost and copies avoided, and nothing about a GPU or a PCIe bus."
        )?;
    }
    if !info.unified_memory {
        writeln!(out, "This device's memory is not unified, so \"direct\" is staged as well.")?;
    }

    let mut results = Results {
        device: info.name,
        software_driver,
        races: Vec::new(),
        scaling: Vec::new(),
        targets_missed: 0,
    };
    for workload in &workloads {
        let race = race::run(workload, &results.device, rounds)?;
        print_race(out, &race)?;
        results.targets_missed += race.entries.iter().filter(|entry| entry.misses_target()).count();
        results.races.push(race);
    }
    if wanted("scaling") {
        results.scaling = scaling::run(rounds)?;
        print_scaling(out, &results.scaling)?;
        results.targets_missed +=
            results.scaling.iter().filter(|growth| growth.misses_target()).count();
    }
    writeln!(
        out,
        "\nEvery contestant's bytes were right. Targets missed: {}",
        results.targets_missed
    )?;
    if arguments.json {
        println!("{}", serde_json::to_string_pretty(&results)?);
    }
    Ok(ExitCode::from(u8::from(arguments.check && results.targets_missed > 0)))
}

fn print_race(out: &mut dyn Write, race: &Race) -> Result<()> {
    let mebibytes = |bytes: Option<u64>| {
        bytes.map_or(String::new(), |bytes| format!("{:.1}", bytes as f64 / f64::from(1 << 20)))
    };
    writeln!(
        out,
        "\n{}\n{:22} median ms    p99 ms  x peer  target  peak MiB  staging MiB",
        race.workload, ""
    )?;
    for entry in &race.entries {
        let Entry { median_ms, p99_ms, times_faster_than_peer: ratio, .. } = entry;
        let target = entry.target.map_or(String::new(), |target| target.to_string());
        let (peak, staging) =
            (mebibytes(entry.peak_resident_bytes), mebibytes(entry.staging_bytes));
        let (title, verdict) = (entry.contestant.title(), verdict(entry.misses_target()));
        let line = format!(
            "  {title:20} {median_ms:9.4} {p99_ms:9.4} {ratio:7.2} {target:>7} {peak:>9} {staging:>12}{verdict}"
        );
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}

fn print_scaling(out: &mut dyn Write, rows: &[Growth]) -> Result<()> {
    let ([small, large], time, memory) =
        (scaling::COUNTS, scaling::MAX_TIME_GROWTH, scaling::MAX_MEMORY_GROWTH);
    writeln!(out, "\nFrom {small} to {large}: time may grow {time} times, and memory {memory}")?;
    writeln!(out, "{:58}       ms        ms   time  memory", "")?;
    for row in rows {
        let Growth { case, median_ms: [small, large], time, memory, .. } = row;
        let (title, verdict) = (row.contestant.title(), verdict(row.misses_target()));
        writeln!(
            out,
            "  {case:39} {title:15} {small:9.3} {large:9.3} {time:6.1} {memory:7.1}{verdict}"
        )?;
    }
    Ok(())
}

fn verdict(missed: bool) -> &'static str {
    if missed { "  MISSED" } else { "" }
}
