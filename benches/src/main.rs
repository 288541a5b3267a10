//! vkstage against wgpu and against hand-written Vulkan. docs/performance.md gives the method.

mod chart;
mod contestants;
mod crowding;
#[path = "../../tests/common/heap.rs"]
mod heap;
mod loading;
mod memory;
mod race;
mod runner;
mod scaling;
mod table;
mod workloads;

use std::io::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use serde::Serialize;

use crate::crowding::Crowding;
use crate::loading::Loading;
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
    /// Does everything this many times, and gives the median of each row.
    #[arg(long, default_value = "1")]
    runs: NonZeroUsize,
    /// Draws the ratios in an SVG file.
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

#[derive(Serialize)]
struct Results {
    device: String,
    software_driver: bool,
    races: Vec<Race>,
    loading: Vec<Loading>,
    scaling: Vec<Growth>,
    crowding: Vec<Crowding>,
    targets_missed: usize,
}

fn main() -> Result<ExitCode> {
    let arguments = Arguments::parse();
    let (rounds, runs) = (arguments.rounds.get(), arguments.runs.get());
    let wanted = |name: &str| arguments.filter.as_ref().is_none_or(|filter| name.contains(filter));
    let workloads: Vec<_> =
        workloads::all().into_iter().filter(|workload| wanted(workload.name)).collect();
    ensure!(
        !workloads.is_empty() || wanted(loading::NAME) || wanted("scaling"),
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
        loading: Vec::new(),
        scaling: Vec::new(),
        crowding: Vec::new(),
        targets_missed: 0,
    };
    for workload in &workloads {
        let ratio = |entry: &Entry| entry.times_faster_than_peer;
        let entries =
            medians(&repeat(runs, || race::run(workload, &results.device, rounds))?, ratio);
        let race = Race { workload: workload.name, entries };
        table::print_race(out, &race)?;
        results.targets_missed += race.entries.iter().filter(|entry| entry.misses_target()).count();
        results.races.push(race);
    }
    if wanted(loading::NAME) {
        let ratio = |row: &Loading| row.times_faster_than_peer;
        let all = repeat(runs, || loading::run(&results.device, rounds))?;
        results.loading = medians(&all, ratio);
        // A later run can reuse memory that `malloc` has kept, and so seem to need less.
        for (index, row) in results.loading.iter_mut().enumerate() {
            row.peak_resident_bytes =
                all.iter().filter_map(|run| run[index].peak_resident_bytes).max();
        }
        table::print_loading(out, &results.loading)?;
        results.targets_missed += results.loading.iter().filter(|row| row.misses_target()).count();
    }
    if wanted("scaling") {
        results.scaling = medians(&repeat(runs, || scaling::run(rounds))?, |row| row.time);
        table::print_scaling(out, &results.scaling)?;
        results.crowding = medians(&repeat(runs, || crowding::run(rounds))?, |row| row.time);
        table::print_crowding(out, &results.crowding)?;
        results.targets_missed += results.crowding.iter().filter(|row| row.misses_target()).count();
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
    if let Some(path) = &arguments.chart {
        let chart = chart::svg(&results.device, software_driver, &results.races)?;
        std::fs::write(path, chart).with_context(|| format!("writing {}", path.display()))?;
    }
    Ok(ExitCode::from(u8::from(arguments.check && results.targets_missed > 0)))
}

fn repeat<T>(runs: usize, measure: impl Fn() -> Result<T>) -> Result<Vec<T>> {
    (0..runs).map(|_| measure()).collect()
}

/// Each row comes from the run in which its `key` was the median.
fn medians<T: Clone>(runs: &[Vec<T>], key: fn(&T) -> f64) -> Vec<T> {
    let median = |row| {
        let mut versions = Vec::from_iter(runs.iter().map(|run| &run[row]));
        versions.sort_by(|a: &&T, b: &&T| key(a).total_cmp(&key(b)));
        versions[(versions.len() - 1) / 2].clone()
    };
    (0..runs[0].len()).map(|row: usize| median(row)).collect()
}
