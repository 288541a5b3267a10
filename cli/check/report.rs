//! The check's report, short enough to paste into a bug report, and its JSON form.

use std::env::consts::{ARCH, OS};
use std::io::{self, Write};

use serde_json::{Value, json};

use super::measure::{Measurement, ROUNDS};
use super::watchdog::PartResults;
use super::{Check, DeviceUnderTest, GpuResults};
use crate::{families, info, text_layout};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const BUILD: &str = if cfg!(debug_assertions) { "debug" } else { "release" };
/// The most failures to print for each part. One fault in a driver can fail hundreds of cases.
const FAILURES_SHOWN: usize = 3;

pub fn print(out: &mut impl Write, check: Check, checked: &[GpuResults]) -> io::Result<()> {
    let validated = if check.validate { ", with validation" } else { "" };
    writeln!(out, "vkstage {VERSION}, {BUILD} build, {OS} {ARCH}, seed {}{validated}", check.seed)?;
    for GpuResults { tested, conformance, stress, paths } in checked {
        writeln!(out)?;
        print_device(out, tested)?;
        writeln!(out)?;
        print_part(out, conformance, "cases")?;
        print_part(out, stress, "steps")?;
        print_part(out, paths, "paths")?;
        print_measurements(out, &paths.passes)?;
    }
    match checked.iter().all(GpuResults::passed) {
        true => writeln!(out, "\nPASSED: every byte was right."),
        false => writeln!(out, "\nFAILED"),
    }
}

fn print_device(out: &mut impl Write, tested: &DeviceUnderTest) -> io::Result<()> {
    let DeviceUnderTest { info, driver, .. } = tested;
    writeln!(out, "device  {}, {:?}", info.name, info.device_type)?;
    writeln!(out, "driver  {driver}")?;
    for (index, family) in tested.families.iter().enumerate() {
        writeln!(out, "{:<8}{family}", if index == 0 { "queues" } else { "" })?;
    }
    writeln!(out, "memory  {}", info::memory_model(info))?;
    for (index, heap) in (0..).zip(info.memory.memory_heaps_as_slice()) {
        let types = info.memory.memory_types_as_slice().iter().enumerate();
        let types = types.filter(|(_, it)| it.heap_index == index);
        let types = types.map(|(index, it)| format!("{index}={:#x}", it.property_flags.as_raw()));
        let types = Vec::from_iter(types).join(" ");
        writeln!(out, "        heap {index}: {}; types {types}", info::heap_text(heap))?;
    }
    if is_emulated(tested) {
        writeln!(
            out,
            "This GPU is emulated: it shows the paths that the GPU takes, but not its speed."
        )?;
    }
    if driver.software {
        writeln!(
            out,
            "This driver is software: the times show CPU cost, and say nothing about a GPU."
        )?;
    }
    Ok(())
}

fn print_part<T>(out: &mut impl Write, part: &PartResults<T>, unit: &str) -> io::Result<()> {
    let PartResults { name, total, passes, failures } = part;
    writeln!(out, "{name:<12} {:<7} {} of {total} {unit}", part.verdict(), passes.len())?;
    for failure in failures.iter().take(FAILURES_SHOWN) {
        text_layout::paragraph(out, "  - ", failure)?;
    }
    match failures.len().saturating_sub(FAILURES_SHOWN) {
        0 => Ok(()),
        more => writeln!(out, "  and {more} more, which --json lists"),
    }
}

fn print_measurements(out: &mut impl Write, measurements: &[Measurement]) -> io::Result<()> {
    if measurements.is_empty() {
        return Ok(());
    }
    let title = format!("median of {ROUNDS} rounds");
    writeln!(
        out,
        "\n{title:<24}    KiB       ms    GB/s  copies  submits  barriers  waits  allocations"
    )?;
    for Measurement { name, bytes, time, counters } in measurements {
        let seconds = time.as_secs_f64();
        writeln!(
            out,
            "{name:<24} {:>6} {:>8.2} {:>7.2} {:>7} {:>8} {:>9} {:>6} {:>12}",
            bytes >> 10,
            seconds * 1e3,
            *bytes as f64 / seconds / 1e9,
            counters.copy_commands,
            counters.submits,
            counters.barriers,
            counters.waits,
            counters.blocks_allocated,
        )?;
    }
    Ok(())
}

pub fn json(check: Check, checked: &[GpuResults]) -> Value {
    json!({
        "version": VERSION,
        "build": BUILD,
        "os": OS,
        "arch": ARCH,
        "seed": check.seed,
        "passed": checked.iter().all(GpuResults::passed),
        "gpus": checked.iter().map(gpu_json).collect::<Value>(),
    })
}

fn gpu_json(checked: &GpuResults) -> Value {
    let DeviceUnderTest { gpu, info, driver, families } = &checked.tested;
    let measurement = |Measurement { name, bytes, time, counters }: &Measurement| {
        let counters: Value = counters.iter().collect();
        json!({ "path": name, "bytes": bytes, "seconds": time.as_secs_f64(), "counters": counters })
    };
    json!({
        "gpu": gpu.name,
        "device": info::device_json(info),
        "queue_families": families::json(families),
        "driver": {
            "name": driver.name,
            "info": driver.info,
            "version": driver.version,
            "vulkan": driver.vulkan,
        },
        "software": driver.software,
        "emulated": is_emulated(&checked.tested),
        "passed": checked.passed(),
        "conformance": part_json(&checked.conformance),
        "stress": part_json(&checked.stress),
        "paths": part_json(&checked.paths),
        "measurements": checked.paths.passes.iter().map(measurement).collect::<Value>(),
    })
}

fn part_json<T>(part: &PartResults<T>) -> Value {
    json!({ "total": part.total, "right": part.passes.len(), "failures": part.failures })
}

/// Whether the device is emulated. Its name is checked too, because an emulator may be standing in
/// for the system's driver.
fn is_emulated(tested: &DeviceUnderTest) -> bool {
    tested.gpu.layout.is_some() || tested.info.name.contains("(emulated on ")
}
